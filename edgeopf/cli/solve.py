"""`edgeopf solve`."""

import argparse
from pathlib import Path
from typing import get_args

from edgeopf import formats, solver
from edgeopf._core.paper.agent import DEFAULT_PENALTY
from edgeopf.cli import options
from edgeopf.cli.frame import say
from edgeopf.cli.progress import ProgressLine
from edgeopf.files import write_atomically
from edgeopf.grid import Grid
from edgeopf.report.text import summary
from edgeopf.result import Result
from edgeopf.view import Form, Method


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    how = parser.add_argument_group("how to solve")
    how.add_argument("--method", choices=get_args(Method), default="newton", help="default: newton")
    options.add_transport(how)
    how.add_argument(
        "--start", metavar="RESULT.json", type=Path, help="start from an earlier result"
    )
    paper = parser.add_argument_group("for --method paper alone")
    paper.add_argument("--form", choices=get_args(Form), help="of the voltages; default: rect")
    paper.add_argument(
        "--penalty",
        metavar="RHO",
        type=float,
        help=f"on disagreement, per hour and p.u. squared; default: {DEFAULT_PENALTY:g}",
    )
    options.add_feeder(parser)
    options.add_output(parser, "write .json, .csv tables, a solved .m case or .dss edits")


def run(args: argparse.Namespace) -> int:
    settings = solver.choose_settings(args.method, args.form, args.penalty, args.max_iterations)
    transport = solver.choose_transport(args.transport, args.broker)
    options.check_destinations(args, {"the case": args.case})
    limits = options.feeder_options(args)
    case = formats.load(args.case, unbalanced=args.unbalanced)
    if args.out:
        formats.check_output(args.out, case)
    grid = solver.prepare(case, settings, limits)
    for notice in grid.notices:
        say(f"warning: {notice}")
    with ProgressLine(settings.method) as progress:
        result = solver.solve_grid(
            grid,
            settings,
            transport=transport,
            broker=args.broker,
            start=args.start,
            progress=progress,
        )
    for note in result.notes:
        if note not in grid.notices:
            say(f"note: {note}")
    try:  # the files come first, as a reader may close the pipe; if they fail, it is still printed
        if args.out:
            for notice in formats.write_result(result, case, args.out):
                say(f"warning: {notice}")
        if args.report:
            write_report(args.report, result, grid)
    finally:
        print(result.to_json() if args.json else summary(result))
    return 0 if result.status == "optimal" else 1


def write_report(path: Path, result: Result, grid: Grid) -> None:
    """Write a result's HTML page."""
    from edgeopf.report.solution import solution_page  # its layout needs scipy, a slow import

    write_atomically(path, solution_page(result, grid))
