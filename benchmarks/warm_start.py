"""Warm against cold starts: `python -m benchmarks.warm_start [CASE ...]`.

Every load moves by up to 2%, and the case is solved from a flat start and from its earlier result.
Hops in sequence are given in diameters of the grid, which no method can go below.
Without arguments it runs eight feeders.
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

import edgeopf
from edgeopf.grid.columns import Branch, Bus
from edgeopf.view import Method
from tests.support import der

SEEDS = range(3)
TARGET_SHARES: dict[Method, float] = {"newton": 2 / 3, "admm": 1 / 3}
TARGET_DIAMETERS = 18, 4  # of newton, cold and warm


def diameter(case: edgeopf.Case) -> float:
    ends = case.bus_rows(case.branch[case.in_service()[2], : Branch.T_BUS + 1])
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(case.bus),) * 2)
    hops = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    return hops[np.isfinite(hops)].max()


def measure(case: edgeopf.Case, method: Method) -> np.ndarray:
    """Return the medians of the cold and the warm iterations, and then of their diameters."""
    earlier, counts, across = edgeopf.solve(case, method), [], diameter(case)
    for seed in SEEDS:
        bus = case.bus.copy()
        bus[:, [Bus.PD, Bus.QD]] *= np.random.default_rng(seed).uniform(0.98, 1.02, (len(bus), 1))
        pair = [edgeopf.solve(replace(case, bus=bus), method, start=s) for s in (None, earlier)]
        if {result.status for result in pair} != {"optimal"}:
            raise SystemExit(f"{case.name}: {method} did not reach the optimum")
        counts.append([r.iterations for r in pair] + [r.hops / across for r in pair])
    return np.median(counts, axis=0)


def main() -> int:
    feeders, met = [edgeopf.load(path) for path in sys.argv[1:]] or der.feeders(), True
    layout = "{:7} {:20} cold and warm: {:5.0f} {:4.0f} iterations, {:5.1f} {:4.1f} diameters"
    for method, target in TARGET_SHARES.items():
        rows = np.array([measure(case, method) for case in feeders])
        for case, row in zip(feeders, rows, strict=True):
            print(layout.format(method, case.name, *row))
        medians, share = np.median(rows, axis=0), np.median(rows[:, 1] / rows[:, 0])
        print(layout.format(method, "median", *medians))
        print(f"{method}: a warm start takes {share:.0%} of the iterations (median)", flush=True)
        met &= share <= target and (method != "newton" or all(medians[2:] <= TARGET_DIAMETERS))
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
