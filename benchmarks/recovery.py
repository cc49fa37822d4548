"""How soon a fleet of real node processes is back at its optimum after a fault.

    python -m benchmarks.recovery [--method newton|admm] [--period SECONDS] [--lossy] [FEEDER.dss]

The fleet is case33bw with a node at each bus: the tree's root, the reference bus and a leaf are
killed in turn. Or it is the feeder, with a node at each device, and every node is.
The time runs from the fault's end, such as the command that restarts a node, until every bus has
published the in-process optimum. Frames pass through Mosquitto, a relay that makes the faults,
and Mosquitto again. `--lossy` runs one solve with frames lost, repeated, delayed and reordered.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.fleet.provision.areas import by_devices
from edgeopf.formats import load
from edgeopf.grid import Grid
from edgeopf.node.config.reader import Timing
from edgeopf.solver import prepare
from edgeopf.view import Answer, Settings
from tests.support import cases, valley, village
from tests.support.brokers import wait_until
from tests.support.nodes import Nodes
from tests.support.simulation import Weather

TARGET_PERIODS = 3
STORM = Weather(loss=0.1, repeats=0.1, delay=0, jitter=0.002, stragglers=0.02)


class Trial:
    def __init__(self, nodes: Nodes, grid: Grid, method: str) -> None:
        self.nodes, self.method = nodes, method
        self.expected = village.optimum(grid.views, method)
        self.hosts = {view.id: c.name for c in nodes.configs.values() for view in c.views}

    def wait_for_optimum(self) -> None:
        def accepts(result: dict[str, Any], answer: Answer) -> bool:
            expected = self.expected[answer.id]
            if answer.conductors:
                same = valley.agrees(answer, expected)
            else:
                same = village.agrees(answer, expected, self.method)
            return result["status"] == "optimal" and same

        self.nodes.wait_for(accepts, list(self.expected), "the optimum")

    def wait_for_degraded(self, dead: str = "") -> None:
        buses = [bus for bus, name in self.hosts.items() if name != dead]
        self.nodes.wait_for(lambda result, _: result["status"] == "degraded", buses, "stand-ins")

    def kill(self, name: str) -> Callable[[], None]:
        self.nodes.children[name].kill()
        self.wait_for_degraded(name)
        return lambda: self.nodes.start(name)

    def stop_broker(self, seconds: float) -> Callable[[], None]:
        self.nodes.broker.stop()
        time.sleep(seconds)
        return self.nodes.broker.start

    def partition(self) -> Callable[[], None]:
        names = list(self.nodes.configs)
        self.nodes.relay.cut_off = set(names[len(names) // 4 : len(names) * 4 // 7 + 1])
        self.wait_for_degraded()
        return self.nodes.relay.cut_off.clear


def recover(grid: Grid, method: str, period: float) -> bool:
    timing, hosts = Timing(period), by_devices(grid) if grid.problem else None
    with Mosquitto() as broker, Nodes(broker, grid, method, hosts, timing, relayed=True) as nodes:
        trial = Trial(nodes, grid, method)
        trial.wait_for_optimum()
        victims = {trial.hosts[bus] for bus in (trial.expected[1].root, 1, max(trial.hosts))}
        faults = {
            **{
                f"SIGKILL of {name}": partial(trial.kill, name)
                for name in nodes.configs
                if hosts or name in victims
            },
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
    parser.add_argument("feeder", nargs="?")
    args = parser.parse_args()
    grid = prepare(load(args.feeder or cases.matpower("case33bw")), Settings())
    methods = ["newton"] if args.feeder else village.METHODS
    passed = [
        weather_storm(grid, method) if args.lossy else recover(grid, method, args.period)
        for method in ([args.method] if args.method else methods)
    ]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
