"""`edgeopf convert`: write any case as plain MATPOWER literals."""

import argparse
from pathlib import Path

from edgeopf import formats
from edgeopf.cli.frame import say
from edgeopf.errors import InputError
from edgeopf.grid import build


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "case", metavar="CASE", help="a MATPOWER .m or .mat file, or a pandapower .json file"
    )
    parser.add_argument("out", metavar="OUT.m", type=Path, help="the file to write")


def run(args: argparse.Namespace) -> int:
    case = formats.load_case(args.case, "convert")
    try:
        remarks = build(case).notices
    except InputError as error:  # plain literals are the easiest form in which to mend a case
        remarks = (*case.notices, *error.problems, "the case cannot be solved as it stands")
    for remark in (*remarks, *formats.save(case, args.out)):
        say(f"warning: {remark}")
    counts = f"{len(case.bus)} buses, {len(case.gen)} generators, {len(case.branch)} branches"
    say(f"wrote {args.out}: {counts}")
    return 0
