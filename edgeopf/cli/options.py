"""The options that `solve` and `schedule` share."""

import argparse
from pathlib import Path
from typing import get_args

from edgeopf import solver
from edgeopf.errors import InputError
from edgeopf.grid.feeder_options import DEFAULT_BAND, FeederOptions, checked

FEEDER_FLAGS = (
    ("--vmin", "PU", f"the band's lower edge; default: {DEFAULT_BAND[0]}"),
    ("--vmax", "PU", f"the band's upper edge; default: {DEFAULT_BAND[1]}"),
    ("--max-line-loading", "PERCENT", "of each line's normal rating; default: no limit"),
    ("--max-transformer-loading", "PERCENT", "the same for transformers"),
    ("--max-unbalance", "PERCENT", "negative- over positive-sequence voltage"),
    ("--source-price", "PRICE", "per MWh drawn at the source; default: 1"),
    ("--curtailment-price", "PRICE", "per MWh of sun that is not used; default: 0"),
)


def add_case(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case",
        metavar="CASE",
        type=Path,
        help="MATPOWER's .m or .mat, pandapower's .json or OpenDSS's .dss",
    )


def add_transport(how: argparse._ArgumentGroup) -> None:
    how.add_argument(
        "--transport",
        choices=get_args(solver.Transport),
        help="all buses in this process (the default), or one process each, over MQTT",
    )
    how.add_argument(
        "--broker", metavar="URL", help="use this MQTT broker, such as mqtt://localhost:1883"
    )
    how.add_argument("--max-iterations", metavar="N", type=int, help="give up after N iterations")


def add_feeder(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for unbalanced feeders alone")
    group.add_argument(
        "--unbalanced", action="store_true", help="solve a pandapower network by phase"
    )
    for flag, metavar, text in FEEDER_FLAGS:
        group.add_argument(flag, metavar=metavar, type=float, help=text)


def feeder_options(args: argparse.Namespace) -> FeederOptions:
    return checked(FeederOptions(*(getattr(args, name) for name in FeederOptions._fields)))


def add_output(parser: argparse.ArgumentParser, out_help: str) -> None:
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON in place of the summary")
    output.add_argument("--out", metavar="FILE", type=Path, help=out_help)
    output.add_argument("--report", metavar="FILE.html", type=Path, help="write an HTML page")


def check_destination(path: Path) -> None:
    """Refuse a file that cannot be written before a long solve, and not after it."""
    if path.is_dir():
        raise InputError(f"{path}: cannot write it: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"{path}: cannot write it: there is no folder {path.parent}")


def check_destinations(args: argparse.Namespace, inputs: dict[str, Path]) -> None:
    """`inputs` has the files that are read, each under its role."""
    taken = dict(inputs)
    for role, path in (("--out", args.out), ("--report", args.report)):
        if path is None:
            continue
        check_destination(path)
        for other_role, other in taken.items():
            if path.resolve() == other.resolve():
                raise InputError(f"{path}: {role} would overwrite {other_role}")
        taken[role] = path
