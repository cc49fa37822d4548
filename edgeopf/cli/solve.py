"""`edgeopf solve`."""

import argparse
from pathlib import Path
from typing import get_args

from edgeopf import formats, solver
from edgeopf._core.paper.agent import DEFAULT_PENALTY
from edgeopf.cli.frame import say
from edgeopf.cli.progress import ProgressLine
from edgeopf.errors import InputError
from edgeopf.files import write_atomically
from edgeopf.grid import Grid
from edgeopf.grid.feeder_options import DEFAULT_BAND, FeederOptions, checked
from edgeopf.report.text import summary
from edgeopf.result import Result
from edgeopf.view import Form, Method

FEEDER_FLAGS = (
    ("--vmin", "PU", f"the band's lower edge; default: {DEFAULT_BAND[0]}"),
    ("--vmax", "PU", f"the band's upper edge; default: {DEFAULT_BAND[1]}"),
    ("--max-line-loading", "PERCENT", "of each line's normal rating; default: no limit"),
    ("--max-transformer-loading", "PERCENT", "the same for transformers"),
    ("--max-unbalance", "PERCENT", "negative- over positive-sequence voltage"),
    ("--source-price", "PRICE", "per MWh drawn at the source; default: 1"),
    ("--curtailment-price", "PRICE", "per MWh of sun that is not used; default: 0"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        type=Path,
        help="MATPOWER's .m or .mat, pandapower's .json or OpenDSS's .dss",
    )
    how = parser.add_argument_group("how to solve")
    how.add_argument("--method", choices=get_args(Method), default="newton", help="default: newton")
    how.add_argument(
        "--transport",
        choices=get_args(solver.Transport),
        help="all buses in this process (the default), or one process each, over MQTT",
    )
    how.add_argument(
        "--broker", metavar="URL", help="use this MQTT broker, such as mqtt://localhost:1883"
    )
    how.add_argument(
        "--start", metavar="RESULT.json", type=Path, help="start from an earlier result"
    )
    how.add_argument("--max-iterations", metavar="N", type=int, help="give up after N iterations")
    paper = parser.add_argument_group("for --method paper alone")
    paper.add_argument("--form", choices=get_args(Form), help="of the voltages; default: rect")
    paper.add_argument(
        "--penalty",
        metavar="RHO",
        type=float,
        help=f"on disagreement, per hour and p.u. squared; default: {DEFAULT_PENALTY:g}",
    )
    _configure_feeder(parser.add_argument_group("for unbalanced feeders alone"))
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    output.add_argument(
        "--out",
        metavar="FILE",
        type=Path,
        help="write .json, .csv tables, a solved .m case or .dss edits",
    )
    output.add_argument("--report", metavar="FILE.html", type=Path, help="write an HTML page")


def _configure_feeder(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--unbalanced", action="store_true", help="solve a pandapower network by phase"
    )
    for flag, metavar, text in FEEDER_FLAGS:
        group.add_argument(flag, metavar=metavar, type=float, help=text)


def run(args: argparse.Namespace) -> int:
    settings = solver.choose_settings(args.method, args.form, args.penalty, args.max_iterations)
    transport = solver.choose_transport(args.transport, args.broker)
    _check_destinations(args)
    options = checked(FeederOptions(*(getattr(args, name) for name in FeederOptions._fields)))
    case = formats.load(args.case, unbalanced=args.unbalanced)
    if args.out:
        formats.check_output(args.out, case)
    grid = solver.prepare(case, settings, options)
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


def check_destination(path: Path) -> None:
    """Refuse a file that cannot be written before a long solve, and not after it."""
    if path.is_dir():
        raise InputError(f"{path}: cannot write it: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write it: there is no folder {path.parent}")


def _check_destinations(args: argparse.Namespace) -> None:
    taken = {"the case": args.case}
    for role, path in (("--out", args.out), ("--report", args.report)):
        if path is None:
            continue
        check_destination(path)
        for other_role, other in taken.items():
            if path.resolve() == other.resolve():
                raise InputError(f"{path}: {role} would overwrite {other_role}")
        taken[role] = path
