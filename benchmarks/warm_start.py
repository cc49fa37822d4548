"""Warm against cold starts: `python -m benchmarks.warm_start [CASE ...]`.

Every load moves by up to 2%, and the case is solved from a flat start and from its earlier result.
Without arguments it runs eight feeders.
"""

import sys
from dataclasses import replace
from statistics import median

import numpy as np

import edgeopf
from edgeopf.grid.columns import Bus
from edgeopf.view import Method
from tests.support import der

SEEDS = range(3)
TARGET_SHARES: dict[Method, float] = {"newton": 2 / 3, "admm": 1 / 3}


def iterations(case: edgeopf.Case, method: Method) -> tuple[float, float]:
    """Return the median iterations of the cold and the warm solves."""
    earlier, counts = edgeopf.solve(case, method), []
    for seed in SEEDS:
        bus = case.bus.copy()
        bus[:, [Bus.PD, Bus.QD]] *= np.random.default_rng(seed).uniform(0.98, 1.02, (len(bus), 1))
        pair = [edgeopf.solve(replace(case, bus=bus), method, start=s) for s in (None, earlier)]
        if {result.status for result in pair} != {"optimal"}:
            raise SystemExit(f"{case.name}: {method} did not reach the optimum")
        counts.append([result.iterations for result in pair])
    cold, warm = np.median(counts, axis=0)
    return cold, warm


def main() -> int:
    feeders, met = [edgeopf.load(path) for path in sys.argv[1:]] or der.feeders(), True
    for method, target in TARGET_SHARES.items():
        shares = []
        for case in feeders:
            cold, warm = iterations(case, method)
            shares.append(warm / cold)
            print(f"{method:7} {case.name:20} cold {cold:5.0f}  warm {warm:5.0f}", flush=True)
        print(f"{method}: a warm start takes {median(shares):.0%} of the iterations (median)")
        met &= median(shares) <= target
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
