"""`edgeopf provision`."""

import argparse
from pathlib import Path

from edgeopf import formats, solver
from edgeopf._core.methods import NODE_METHODS
from edgeopf.cli.frame import say
from edgeopf.cli.options import FEEDER_FLAGS
from edgeopf.fleet.provision import areas
from edgeopf.fleet.provision.deployment import Choices, provision, remembered
from edgeopf.grid import Feeder
from edgeopf.grid.feeder_options import FeederOptions, checked
from edgeopf.grid.storage import has_batteries
from edgeopf.plan.field import field_grid
from edgeopf.plan.scheduler import check_final_charge
from edgeopf.text import printable
from edgeopf.view import Settings


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", type=Path, help="any case that `solve` reads")
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder to write or update")
    parser.add_argument(
        "--broker", metavar="URL", required=True, help="as the devices reach it: mqtts://HOST:PORT"
    )
    parser.add_argument("--insecure", action="store_true", help="no TLS, credentials or ACLs")
    parser.add_argument(
        "--renew",
        metavar="NAME",
        action="append",
        default=[],
        help="revoke and replace the credential of a node, or of monitor, operator or broker",
    )
    usual = Choices()
    add = parser.add_argument_group("remembered in DIR for later runs").add_argument
    add(
        "--areas",
        metavar="devices|N|MAP.csv|buses",
        type=areas.parse,
        help="a node at the substation and at each bus with something to dispatch; N nodes in all; "
        "rows of bus,node; or a node for each bus (the default)",
    )
    add("--method", choices=NODE_METHODS, help=f"default: {usual.method}")
    for flag, field, meaning in (
        ("--period", "period_seconds", "from one solve to the next"),
        ("--timeout", "timeout_seconds", "of silence before a neighbour is lost"),
    ):
        default = f"default: {getattr(usual, field):g}"
        add(flag, dest=field, metavar="SECONDS", type=float, help=f"{meaning}; {default}")
    add("--prefix", help=f"of every topic; default: {usual.prefix}")
    add("--broker-dir", metavar="PATH", help="where DIR/broker will be installed; default: there")
    add(
        "--acl-plugin", metavar="PATH", help="of mosquitto_acl_file.so, for Mosquitto 2.1 and later"
    )
    add = parser.add_argument_group("to plan batteries; remembered too").add_argument
    add(
        "--horizon",
        dest="horizon_hours",
        metavar="HOURS",
        type=float,
        help="how far ahead the nodes plan; default: 0, which is not at all",
    )
    add(
        "--plan-step",
        dest="plan_step_minutes",
        metavar="MINUTES",
        type=float,
        help=f"the length of a plan's periods; default: {usual.plan_step_minutes:g}",
    )
    add(
        "--final-charge",
        metavar="PERCENT",
        type=_number,
        default=argparse.SUPPRESS,
        help="the least that each battery ends a plan with; `default`: its charge in the case",
    )
    title = "for unbalanced feeders alone; remembered too, until one is given as `default`"
    add = parser.add_argument_group(title).add_argument
    add(
        "--unbalanced",
        action=argparse.BooleanOptionalAction,
        help="read a pandapower network by phase",
    )
    for flag, metavar, text in FEEDER_FLAGS:
        add(flag, metavar=metavar, type=_number, default=argparse.SUPPRESS, help=text)


def _number(text: str) -> float | None:
    try:
        return None if text == "default" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor `default`") from None


def run(args: argparse.Namespace) -> int:
    given, last = vars(args), remembered(args.folder)
    changes = {key: given[key] for key in Choices._fields if given.get(key) is not None}
    limits = {key: given[key] for key in FeederOptions._fields if key in given}
    # What is remembered of a feeder does not stand in the way of a balanced case.
    unbalanced = changes.get("unbalanced", last.unbalanced and args.case.suffix.lower() == ".json")
    case = formats.load(args.case, unbalanced=unbalanced)
    options = last.feeder if isinstance(case, Feeder) else FeederOptions()
    options = checked(options._replace(**limits))
    final_charge = given.get("final_charge", last.final_charge)
    check_final_charge(final_charge)
    if changes.get("horizon_hours", last.horizon_hours):
        grid = field_grid(case, options, final_charge)
    else:
        grid = solver.prepare(case, Settings(changes.get("method", last.method)), options)
        if has_batteries(case):
            say("warning: the nodes plan the case's batteries only with --horizon")
    changes |= {"unbalanced": unbalanced, "feeder": options, "final_charge": final_charge}
    configs, outcome = provision(
        grid,
        args.folder,
        args.broker,
        insecure=args.insecure,
        split=args.areas,
        renew=args.renew,
        **changes,
    )
    for note in (*grid.notices, *outcome.notes):
        say(f"warning: {note}")
    if outcome.unchanged:  # these are the files to carry to the devices
        for verb, names in (("wrote", outcome.written), ("removed", outcome.removed)):
            for name in names:
                print(verb, name)
    first = configs[0]
    summary = (
        f"{args.folder}: {len(grid.views):,} buses on {len(configs):,} nodes, "
        f"{first.settings.method} every {first.timing.period_seconds:g} s through {first.broker}"
    )
    print(printable(summary))
    print(
        f"files: {len(outcome.written):,} written, {len(outcome.removed):,} removed, "
        f"{outcome.unchanged:,} unchanged"
    )
    return 0
