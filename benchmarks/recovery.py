"""How soon a 33-bus feeder is back at its optimum after a fault, with one process for each bus.

    python -m benchmarks.recovery [--method newton|admm] [--period SECONDS] [--lossy]

The time runs from the fault's end, such as the command that restarts a node, until every bus has
published the in-process optimum. Frames pass through Mosquitto, a relay that makes the faults,
and Mosquitto again. `--lossy` runs one solve with frames lost, repeated, delayed and reordered.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.formats import load
from edgeopf.grid import Grid, build
from edgeopf.node.config.reader import Timing
from edgeopf.view import Answer
from tests.support import cases, village
from tests.support.brokers import wait_until
from tests.support.nodes import Nodes
from tests.support.simulation import Weather

TARGET_PERIODS = 3
STORM = Weather(loss=0.1, repeats=0.1, delay=0, jitter=0.002, stragglers=0.02)


class Trial:
    def __init__(self, nodes: Nodes, grid: Grid, method: str) -> None:
        self.nodes, self.method = nodes, method
        self.expected = village.optimum(grid.views, method)

    def wait_for_optimum(self) -> None:
        def accepts(result: dict[str, Any], answer: Answer) -> bool:
            same = village.agrees(answer, self.expected[answer.id], self.method)
            return result["status"] == "optimal" and same

        self.nodes.wait_for(accepts, list(self.expected), "the optimum")

    def wait_for_degraded(self, dead: int | None = None) -> None:
        buses = [bus for bus in self.expected if bus != dead]
        self.nodes.wait_for(lambda result, _: result["status"] == "degraded", buses, "stand-ins")

    def kill(self, bus: int) -> Callable[[], None]:
        self.nodes.children[f"bus-{bus}"].kill()
        self.wait_for_degraded(bus)
        return lambda: self.nodes.start(f"bus-{bus}")

    def stop_broker(self, seconds: float) -> Callable[[], None]:
        self.nodes.broker.stop()
        time.sleep(seconds)
        return self.nodes.broker.start

    def partition(self) -> Callable[[], None]:
        self.nodes.relay.cut_off = {f"bus-{bus}" for bus in range(9, 19)}
        self.wait_for_degraded()
        return self.nodes.relay.cut_off.clear


def recover(grid: Grid, method: str, period: float) -> bool:
    timing = Timing(period)
    with Mosquitto() as broker, Nodes(broker, grid, method, None, timing, relayed=True) as nodes:
        trial = Trial(nodes, grid, method)
        trial.wait_for_optimum()
        root = trial.expected[1].root
        faults = {
            f"SIGKILL of the tree's root, bus {root}": lambda: trial.kill(root),
            "SIGKILL of the reference bus": lambda: trial.kill(1),
            "SIGKILL of a leaf": lambda: trial.kill(33),
            "a restart of the broker": lambda: trial.stop_broker(2 * timing.timeout_seconds),
            "a partition": trial.partition,
        }
        periods = []
        for name, begin in faults.items():
            end = begin()
            ended = time.monotonic()
            end()
            trial.wait_for_optimum()
            periods.append((time.monotonic() - ended) / period)
            print(f"{method}: {periods[-1]:.1f} periods of {period:g} s after {name}", flush=True)
    return max(periods) <= TARGET_PERIODS


def weather_storm(grid: Grid, method: str) -> bool:
    with Mosquitto() as broker:
        nodes = Nodes(broker, grid, method, None, Timing(3600, 60), relayed=True)
        nodes.relay.weather = STORM
        with nodes:
            count = len(grid.views)
            wait_until(lambda: len(nodes.documents("result")) >= count, "all results", 600)
            results = nodes.documents("result")[:count]
    expected = village.optimum(grid.views, method)
    same = all(
        r["status"] == "optimal" and bus["vm"] == expected[bus["id"]].vm
        for r in results
        for bus in r["buses"]
    )
    print(
        f"{method}: {nodes.relay.lost:,} frames lost and {nodes.relay.repeated:,} repeated;"
        f" {max(r['solve_seconds'] for r in results):.1f} s;"
        f" {'bit for bit' if same else 'NOT'} the in-process answer"
    )
    return same


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=village.METHODS)
    parser.add_argument("--period", type=float, default=5.0)
    parser.add_argument("--lossy", action="store_true")
    args = parser.parse_args()
    grid = build(load(cases.matpower("case33bw")))
    passed = [
        weather_storm(grid, method) if args.lossy else recover(grid, method, args.period)
        for method in ([args.method] if args.method else village.METHODS)
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
