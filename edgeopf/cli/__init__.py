"""The `edgeopf` command.

Each subcommand is a module here with `configure(parser)` and `run(args) -> int`. Only the one
that is asked for is imported, so a node never loads numpy.
"""

import argparse
import sys
from collections.abc import Sequence
from importlib import import_module

import edgeopf
from edgeopf.cli.frame import guarded

COMMANDS = {
    "demo": "solve a bundled feeder over MQTT, with one process for each bus",
    "solve": "solve a case",
    "schedule": "plan batteries and generators over a profile",
    "convert": "write a case as plain MATPOWER literals",
    "provision": "write the configs and credentials of a field deployment",
    "probe": "show what a node would make of a meter or an inverter",
    "node": "run one device's controller",
    "monitor": "watch a running deployment",
    "bench": "measure the kernels on this device",
}

EXIT_STATUSES = (
    "Exit status: 0 optimal; 1 infeasible or not converged; 2 bad input or usage; "
    "3 a broker, a node or a device failed."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    return guarded("edgeopf", lambda: _dispatch(words))


def _dispatch(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="edgeopf", description=edgeopf.__doc__, epilog=EXIT_STATUSES, allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"edgeopf {edgeopf.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False
        )
        if words[:1] == [name]:
            module = import_module(f"{__name__}.{name}")
            module.configure(command)
            command.set_defaults(run_command=module.run)
    if not words:
        parser.print_help(sys.stderr)
        return 2
    args = parser.parse_args(words)
    status: int = args.run_command(args)
    return status
