"""The hops of a running fleet's period: `python -m benchmarks.round_hops [--measured] [CASE ...]`.

The nodes' engines run in simulated time, on links that all take one unit of it, with clocks that
are up to 100 ppm off. Before each period every load moves by up to 2%. A period counts from the
moment at which its first node begins until the last has its set-points, repeats included.
A feeder by phase has a node at each device, and its diameter is that of the graph of nodes.

With `--measured`, balanced feeders run in a closed loop, in stepped periods. The plant's impedances
differ from the model's by up to 25%, its loads by up to 20%, and no load is metered.
"""

import argparse
import random
import sys
from collections.abc import Iterator
from statistics import median

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

import edgeopf
from edgeopf.fleet.provision.areas import by_devices, one_per_bus
from edgeopf.grid import Grid
from edgeopf.node.config.reader import NodeConfig, Timing
from edgeopf.solver import prepare
from edgeopf.view import Settings
from tests.support import der
from tests.support.loop import Loop
from tests.support.simulation import Simulation, Weather, configs, moved_loads

TARGET_DIAMETERS = 4
PERIODS, SETTLING_PERIODS = 7, 3
HOP_SECONDS, DRIFT = 0.02, 1e-4
TIMING = Timing(period_seconds=10.0, timeout_seconds=30.0)


def diameter(nodes: list[NodeConfig]) -> float:
    index = {config.name: k for k, config in enumerate(nodes)}
    closed = ((c, own) for c in nodes for row, own in c.lines().items() if row not in c.open_lines)
    ends = np.array([(index[c.name], index[c.peer_of(line) or c.name]) for c, line in closed])
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes),) * 2)
    return shortest_path(graph.tocsr(), directed=False, unweighted=True).max()


def open_loop(grid: Grid, nodes: list[NodeConfig]) -> Iterator[float]:
    draw = random.Random(0)
    with Simulation(nodes, weather=Weather(delay=HOP_SECONDS), drift=DRIFT) as fleet:
        fleet.settle(SETTLING_PERIODS)
        for _ in range(PERIODS):
            for name, bus, keys in moved_loads(nodes, draw):
                fleet.give(name, "bus", bus, **keys)
            yield fleet.span()
            if {own.status for own in fleet.latest().values()} != {"optimal"}:
                raise SystemExit(f"{grid.name}: the nodes did not reach the optimum")


def closed_loop(grid: Grid) -> Iterator[float]:
    loop = Loop(grid, impedances=(0.75, 1.25), loads=(0.8, 1.2), hosts=one_per_bus(grid))
    loop.run(2 * SETTLING_PERIODS)
    loop.nodes.weather = Weather(delay=HOP_SECONDS)
    for _ in range(PERIODS):
        loop.load, began = loop.random.uniform(0.98, 1.02), loop.nodes.now
        if not all(own.usable for own in loop.run().values()):
            raise SystemExit(f"{grid.name}: the nodes gave no set-points")
        yield loop.nodes.now - began


def measure(case: edgeopf.Case | edgeopf.Feeder, measured: bool) -> float:
    grid = prepare(case, Settings())
    nodes = configs(grid, timing=TIMING, hosts=by_devices(grid) if grid.problem else None)
    periods = closed_loop(grid) if measured else open_loop(grid, nodes)
    hops, across = [seconds / HOP_SECONDS for seconds in periods], diameter(nodes)
    print(
        f"{case.name:20} {len(nodes):4} nodes, diameter {across:3.0f}: {median(hops):4.0f} hops"
        f" ({min(hops):.0f} to {max(hops):.0f}), {median(hops) / across:4.1f} diameters",
        flush=True,
    )
    return median(hops) / across


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--measured", action="store_true")
    args = parser.parse_args()
    feeders = [edgeopf.load(path) for path in args.cases] or der.feeders()
    if args.measured and any(isinstance(case, edgeopf.Feeder) for case in feeders):
        parser.error("--measured takes balanced feeders")
    found = median(measure(case, args.measured) for case in feeders)
    print(f"median: {found:.2f} diameters; the target is {TARGET_DIAMETERS}")
    return 0 if found <= TARGET_DIAMETERS else 1


if __name__ == "__main__":
    sys.exit(main())
