"""A bench day on OpenDSS feeders that differ from their models, with real nodes and Mosquitto.

    python -m benchmarks.bench_days [FEEDER.dss ...] [--seeds N ...] [--held] [--keep DIR]

Each day is the bundled scenario `unbalanced`; without files, on the demo feeder. The exit status is
1 if a day misses one of that scenario's criteria.
"""

import argparse
import json
import sys
from pathlib import Path

from edgeopf.demo import UNBALANCED
from firmware_sim.bench import play
from firmware_sim.cli import BUNDLED
from firmware_sim.results import report
from firmware_sim.results.run import RunResult
from firmware_sim.scenario.model import MAX_PERIODS_PER_STEP
from firmware_sim.scenario.reader import read_scenario

HEADER = (
    *("Feeder", "Seed", "Nodes", "Houses moved", "Excess without control, p.u."),
    *("With control: measured", "not measured", "Solar, % of the ideal"),
    *("Tap moves: without control", "with control", "Steps that took all periods", "Seconds"),
)


def day(feeder: Path, seed: int, held: bool, logs: Path | None) -> RunResult:
    overrides = {
        "case": str(feeder.absolute()),
        "firmware.seed": seed,
        "plant.controls": not held,
        "network.broker": "mosquitto",
        "time.timeout_seconds": 20,  # all nodes share this machine's cores
    }
    scenario = read_scenario(BUNDLED["unbalanced"], overrides)
    return play(scenario, Path(), logs, say, lambda step: say(report.progress_line(step)))


def say(line: str) -> None:
    print(line, file=sys.stderr)


def figures(result: RunResult) -> list[str]:
    free, held = result.totals["uncontrolled"], result.totals["controlled"]
    values = (
        (result.scenario.firmware.seed, 0),
        (result.scenario.node_count, 0),
        (len(result.scenario.plant.differences.moves), 0),
        (free.max_voltage_excess_pu, 4),
        (held.max_measured_excess_pu, 4),
        (held.max_unmeasured_excess_pu, 4),
        (result.solar_percent, 1),
        (free.tap_moves, 0),
        (held.tap_moves, 0),
        (sum(step.periods == MAX_PERIODS_PER_STEP for step in result.steps), 0),
        (result.wall_seconds, 0),
    )
    return ["n/a" if value is None else f"{value:.{decimals}f}" for value, decimals in values]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("feeders", nargs="*", type=Path, default=[UNBALANCED])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1], metavar="N")
    parser.add_argument("--held", action="store_true", help="hold the taps as the file has them")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="for reports, JSON and logs")
    args = parser.parse_args()
    print("|", " | ".join(HEADER), "|\n|---" + "|--:" * (len(HEADER) - 1) + "|")
    passed = True
    for feeder in args.feeders:
        for seed in args.seeds:
            folder = args.keep and args.keep / f"{feeder.stem}-{seed}{'-held' * args.held}"
            result = day(feeder, seed, args.held, folder)
            name = feeder.stem + ", taps held" * args.held
            print("|", " | ".join([name, *figures(result)]), "|", flush=True)
            say("\n".join(report.summary(result)))
            if folder:
                (folder / "day.html").write_text(report.html(result), encoding="utf-8")
                (folder / "day.json").write_text(json.dumps(result.to_dict(), indent=1))
            passed &= result.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
