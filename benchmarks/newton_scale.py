"""How `newton` grows from 10,000 to 100,000 buses: `python -m benchmarks.newton_scale`.

Each solve runs in a fresh process. Time is all of `solve_seconds` over the iterations, and memory
is the process's peak less what it held before the agents were built.
"""

import multiprocessing
import resource
import sys
from statistics import median

import psutil

from edgeopf.in_process import solve_in_process
from edgeopf.view import Settings
from tests.support.synthetic import feeder

SIZES = (10_000, 100_000)
ROUNDS = 5
TARGET_RATIO = 13


def measure(buses: int) -> tuple[float, float, int]:
    """Return the milliseconds for each iteration, the MiB and the iterations."""
    views = feeder(buses)
    before = psutil.Process().memory_info().rss
    answers, seconds = solve_in_process(views, Settings("newton"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    if answers[0].status != "optimal":
        raise RuntimeError(f"{buses} buses: {answers[0].status}")
    return 1e3 * seconds / answers[0].iterations, (peak - before) / 2**20, answers[0].iterations


def main() -> int:
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(measure, SIZES * ROUNDS, chunksize=1)
    small, large = ([median(column) for column in zip(*runs[k::2], strict=True)] for k in range(2))
    for buses, (milliseconds, memory, iterations) in zip(SIZES, (small, large), strict=True):
        print(
            f"{buses:7,} buses: {iterations} iterations of {milliseconds:.1f} ms, {memory:.0f} MiB"
        )
    time_ratio, memory_ratio = large[0] / small[0], large[1] / small[1]
    print(f"time for each iteration grows {time_ratio:.1f} times, and memory {memory_ratio:.1f}")
    return 0 if max(time_ratio, memory_ratio) <= TARGET_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
