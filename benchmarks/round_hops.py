"""The hops of a running fleet's period: `python -m benchmarks.round_hops [CASE ...]`.

The nodes' engines run in simulated time, on links that all take one unit of it, with clocks that
are up to 100 ppm off. Before each period every load moves by up to 2%. A period counts from the
moment at which its first node begins until the last has its set-points, repeats included.
A feeder by phase has a node at each device, and its diameter is that of the graph of nodes.
"""

import random
import sys
from statistics import median

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

import edgeopf
from edgeopf.fleet.provision.areas import by_devices
from edgeopf.node.config.reader import NodeConfig, Timing
from edgeopf.solver import prepare
from edgeopf.view import Settings
from tests.support import der
from tests.support.simulation import Simulation, Weather, configs, moved_loads

TARGET_DIAMETERS = 4
PERIODS = 5
HOP_SECONDS, DRIFT = 0.02, 1e-4
TIMING = Timing(period_seconds=10.0, timeout_seconds=30.0)


def diameter(nodes: list[NodeConfig]) -> float:
    index = {config.name: k for k, config in enumerate(nodes)}
    closed = ((c, own) for c in nodes for row, own in c.lines().items() if row not in c.open_lines)
    ends = np.array([(index[c.name], index[c.peer_of(line) or c.name]) for c, line in closed])
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes),) * 2)
    return shortest_path(graph.tocsr(), directed=False, unweighted=True).max()


def measure(case: edgeopf.Case | edgeopf.Feeder) -> float:
    grid, draw, hops = prepare(case, Settings()), random.Random(0), []
    hosts = by_devices(grid) if isinstance(case, edgeopf.Feeder) else None
    nodes = configs(grid, timing=TIMING, hosts=hosts)
    with Simulation(nodes, weather=Weather(delay=HOP_SECONDS), drift=DRIFT) as fleet:
        fleet.settle(3)
        for _ in range(PERIODS):
            for name, bus, keys in moved_loads(nodes, draw):
                fleet.give(name, "bus", bus, **keys)
            hops.append(fleet.span() / HOP_SECONDS)
            if {own.status for own in fleet.latest().values()} != {"optimal"}:
                raise SystemExit(f"{case.name}: the nodes did not reach the optimum")
    across, solve = diameter(nodes), max(own.answer.hops for own in fleet.latest().values())
    print(
        f"{case.name:20} {len(nodes):4} nodes, diameter {across:3.0f}: {median(hops):4.0f} hops,"
        f" {median(hops) / across:4.1f} diameters (the last solve alone: {solve} hops)",
        flush=True,
    )
    return median(hops) / across


def main() -> int:
    feeders = [edgeopf.load(path) for path in sys.argv[1:]] or der.feeders()
    found = median(map(measure, feeders))
    print(f"median: {found:.2f} diameters; the target is {TARGET_DIAMETERS}")
    return 0 if found <= TARGET_DIAMETERS else 1


if __name__ == "__main__":
    sys.exit(main())
