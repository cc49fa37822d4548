"""`edgeopf schedule`."""

import argparse
from pathlib import Path

from edgeopf import formats, solver
from edgeopf.cli import options
from edgeopf.cli.frame import say
from edgeopf.cli.progress import ProgressLine
from edgeopf.errors import InputError
from edgeopf.files import write_atomically
from edgeopf.formats.tables import paths_beside
from edgeopf.plan.problem import pose_plan
from edgeopf.plan.scheduler import check_final_charge, solve_plan
from edgeopf.profile.reader import read_profile
from edgeopf.report.schedule_page import schedule_page
from edgeopf.report.schedule_text import summary


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_case(parser)
    parser.add_argument(
        "profile",
        metavar="PROFILE.csv",
        type=Path,
        help="a row for each period, with the columns time, load, solar and price",
    )
    how = parser.add_argument_group("how to plan")
    how.add_argument(
        "--final-charge",
        metavar="PERCENT",
        type=float,
        help="the least that each battery ends with; default: what it began with",
    )
    options.add_transport(how)
    options.add_feeder(parser)
    options.add_output(parser, "write .json, or .csv tables")


def run(args: argparse.Namespace) -> int:
    settings = solver.choose_settings("newton", None, None, args.max_iterations)
    transport = solver.choose_transport(args.transport, args.broker)
    check_final_charge(args.final_charge)
    _check_destinations(args)
    limits = options.feeder_options(args)
    profile = read_profile(args.profile)
    case = formats.load(args.case, unbalanced=args.unbalanced)
    if args.out:
        formats.check_output(args.out, case, of_schedule=True)
    problem = pose_plan(case, profile, limits, args.final_charge)
    for notice in problem.notices:
        say(f"warning: {notice}")
    with ProgressLine(settings.method) as progress:
        schedule = solve_plan(problem, settings, transport, args.broker, progress)
    for note in schedule.notes:
        if note not in problem.notices:
            say(f"note: {note}")
    try:  # as in `solve`, the files come first
        if args.out:
            formats.write_result(schedule, case, args.out)
        if args.report:
            write_atomically(args.report, schedule_page(schedule, problem.grid))
    finally:
        print(schedule.to_json() if args.json else summary(schedule))
    return 0 if schedule.status == "optimal" else 1


def _check_destinations(args: argparse.Namespace) -> None:
    options.check_destinations(args, {"the case": args.case, "the profile": args.profile})
    if args.out and args.profile.resolve() in map(Path.resolve, paths_beside(args.out)):
        raise InputError(f"{args.profile}: a table of --out would overwrite the profile")
