"""`edgeopf provision`."""

import argparse
import re
from pathlib import Path

from edgeopf import formats
from edgeopf._core.methods import NODE_METHODS
from edgeopf.cli.frame import say
from edgeopf.fleet.provision.deployment import Areas, Choices, provision
from edgeopf.grid import build
from edgeopf.text import printable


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
        metavar="N|MAP.csv|buses",
        type=_areas,
        help="N nodes in all; or rows of bus,node; or a node for each bus (the default)",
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


def _areas(text: str) -> Areas:
    if re.fullmatch(r"[+-]?[0-9]{1,12}", text):
        return int(text)
    return "buses" if text == "buses" else Path(text)


def run(args: argparse.Namespace) -> int:
    grid = build(formats.load_case(args.case, "provision"))
    changes = {key: value for key in Choices._fields if (value := getattr(args, key)) is not None}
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
