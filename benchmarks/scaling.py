"""How the agents' time and memory grow from a grid to one of ten times its size.

Each solve runs in a fresh process. Memory is that process's peak, less what it held before the
agents were built. Each figure is the median of some rounds.
"""

import multiprocessing
import pickle
import resource
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import psutil

from edgeopf._core.packed import pack
from edgeopf.in_process import solve_in_process
from edgeopf.result.totals import Totals
from edgeopf.view import Settings, View

ROUNDS = 5
TARGET_RATIO = 13

Maker = Callable[[int], Sequence[View]]


def store(make: Maker, path: Path) -> None:
    path.write_bytes(pickle.dumps(pack(View, make(int(path.name)))))


def measure(path: Path) -> tuple[float, float, int]:
    """Return the milliseconds, the MiB and the iterations."""
    with path.open("rb") as file:
        views = pickle.load(file)
    before = psutil.Process().memory_info().rss
    answers, seconds = solve_in_process(views, Settings("newton"), flows=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    totals = Totals(views, answers)
    if totals.status != "optimal":
        raise RuntimeError(f"{path.name} buses: {totals.status}")
    return 1e3 * seconds, (peak - before) / 2**20, totals.iterations


def compare(make: Maker, sizes: tuple[int, int], *, per_iteration: bool) -> int:
    """Print the figures of the grids that `make` gives for two sizes; return the exit status."""
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        paths = [Path(folder, str(buses)) for buses in sizes]
        # A child's peak starts at its parent's, so the grids are made in children too.
        pool.starmap(store, [(make, path) for path in paths], chunksize=1)
        runs = pool.map(measure, paths * ROUNDS, chunksize=1)
    figures = []
    for k, buses in enumerate(sizes):
        milliseconds, memory, iterations = map(median, zip(*runs[k::2], strict=True))
        figures.append((milliseconds / iterations if per_iteration else milliseconds, memory))
        print(
            f"{buses:7,} buses: {iterations} iterations in {milliseconds:.0f} ms, "
            f"{milliseconds / iterations:.1f} ms each, {memory:.0f} MiB"
        )
    time_ratio, memory_ratio = (large / small for small, large in zip(*figures, strict=True))
    what = "time for each iteration" if per_iteration else "time"
    print(f"{what} grows {time_ratio:.1f} times, and memory {memory_ratio:.1f}")
    return 0 if max(time_ratio, memory_ratio) <= TARGET_RATIO else 1
