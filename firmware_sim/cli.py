"""The `edgeopf-hil` command."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import edgeopf
from edgeopf._core.methods import NODE_METHODS
from edgeopf.cli.frame import guarded, say
from edgeopf.errors import InputError
from edgeopf.files import write_atomically
from edgeopf.text import printable

if TYPE_CHECKING:
    from firmware_sim.scenario.model import Scenario

BUNDLED = {path.stem: path for path in sorted(Path(__file__).with_name("scenarios").glob("*.toml"))}
DEFAULT_SCENARIO, DEFAULT_FOR_OPENDSS = "sunny-day", "unbalanced-exact"
EXIT_STATUSES = (
    "Exit status: 0 passed; 1 a criterion failed; 2 bad input or usage; "
    "3 a broker, a node or a device failed."
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    args = _parser().parse_args(argv)
    return guarded("edgeopf-hil", lambda: _run(args))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="edgeopf-hil",
        description="Test edgeopf's nodes against a simulated grid, through Modbus.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"edgeopf {edgeopf.__version__}")
    run = parser.add_subparsers(metavar="COMMAND", dest="command", required=True).add_parser(
        "run",
        help="play a scenario",
        description="Play a scenario. Options take the place of the scenario's own values.",
        epilog=EXIT_STATUSES,
        allow_abbrev=False,
    )
    add = run.add_argument
    add("case", nargs="?", type=Path, metavar="CASE", help="the grid (default: the demo feeder)")
    add("--scenario", metavar="FILE.toml", help=f"a scenario file, or one of: {', '.join(BUNDLED)}")
    add("--profile", type=Path, metavar="FILE.csv", help="load and sun over time")
    add("--step-minutes", type=float, metavar="N", help="the length of a step")
    add(
        "--areas",
        metavar="devices|N|MAP.csv|buses",
        help="devices for a node at the substation and at each inverter, buses for one at each "
        "bus, a number of nodes, or a CSV map of bus to node (default: devices on an OpenDSS "
        "feeder, or else buses)",
    )
    add("--vmin", type=float, metavar="PU", help="an OpenDSS feeder's band (default: 0.95)")
    add("--vmax", type=float, metavar="PU", help="the same (default: 1.05)")
    add("--seed", type=int, metavar="N", help="of the noise, and of the plant's errors")
    add("--method", choices=NODE_METHODS, help="the nodes' method")
    add("--broker", metavar="URL", help="a broker to use, or embedded or mosquitto to start one")
    add(
        "--configs",
        type=Path,
        metavar="DIR",
        default=Path("external-nodes"),
        help="where the configs of external nodes go (default: %(default)s)",
    )
    add("--logs", type=Path, metavar="DIR", help="keep the logs of the nodes there")
    add("--check", action="store_true", help="check the inputs and list the steps; start nothing")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--report", type=Path, metavar="FILE.html", help="write the result as one page")
    return parser


def _run(args: argparse.Namespace) -> int:
    from firmware_sim.results import report

    scenario = _read(args)
    for notice in scenario.notices:
        say(f"note: {notice}")
    if args.check:
        print(*map(printable, report.plan(scenario)), sep="\n")
        return 0
    from firmware_sim.bench import play
    from firmware_sim.network.nodes import make_folder

    if args.logs:
        make_folder(args.logs)
    result = play(
        scenario, args.configs, args.logs, say, lambda step: say(report.progress_line(step))
    )
    if args.json:
        print(json.dumps(result.to_dict(), indent=1, allow_nan=False))
    else:
        print(*map(printable, report.summary(result)), sep="\n")
    if args.report:
        write_atomically(args.report, report.html(result))
    return 0 if result.passed else 1


def _read(args: argparse.Namespace) -> "Scenario":
    from edgeopf.cli.options import check_destination
    from edgeopf.fleet.provision import areas
    from firmware_sim.scenario.reader import read_scenario

    if args.case and args.case.suffix.lower() == ".toml" and not args.scenario:
        args.case, args.scenario = None, str(args.case)
    is_script = args.case and args.case.suffix.lower() == ".dss"
    name = args.scenario or (DEFAULT_FOR_OPENDSS if is_script else DEFAULT_SCENARIO)
    path = BUNDLED.get(name, Path(name))
    if not path.suffix and not path.exists():
        raise InputError(f"{name}: neither a file nor a bundled scenario ({', '.join(BUNDLED)})")
    if args.check and (args.json or args.report):
        raise InputError("--check runs nothing, so it has no --json or --report")
    if args.report:
        check_destination(args.report)
        if args.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{args.report}: a report's name ends in .html")
    split = args.areas and areas.parse(args.areas)
    overrides: dict[str, Any] = {
        "case": args.case and str(args.case.absolute()),
        "profile": args.profile and str(args.profile.absolute()),
        "time.step_minutes": args.step_minutes,
        "areas": str(split.absolute()) if isinstance(split, Path) else split,
        "vmin": args.vmin,
        "vmax": args.vmax,
        "firmware.seed": args.seed,
        "method": args.method,
        "network.broker": args.broker,
    }
    return read_scenario(
        path, {key: value for key, value in overrides.items() if value is not None}
    )
