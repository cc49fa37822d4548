"""A solve by phase on a feeder ten times the size: `python -m benchmarks.unbalanced_scale`.

The feeders are synthetic, with three-phase trunks and one-phase laterals. Each solve runs in a
fresh process. Memory is the process's peak less what it held before the agents were built.
"""

import multiprocessing
import pickle
import random
import resource
import sys
import tempfile
import warnings
from pathlib import Path
from statistics import median

import psutil

import edgeopf
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.in_process import solve_in_process
from edgeopf.view import Settings

SIZES = (2_000, 20_000)
ROUNDS = 5
TARGET_RATIO = 13
TRUNK_BUSES = 500  # with their laterals, on each of the circuits that leave the source


def script(buses: int) -> str:
    draw = random.Random(1)
    lines = [f"New Circuit.scale bus1=b0 basekv=12.47 pu=1.03 MVAsc3={buses} MVAsc1={buses}"]
    trunk, phase = 0, 1
    for bus in range(1, buses):
        if bus % 5 == 1:
            start, trunk = 0 if bus % TRUNK_BUSES == 1 else trunk, bus
            lines.append(
                f"New Line.l{bus} bus1=b{start} bus2=b{bus} r1=0.04 x1=0.06 r0=0.08 x0=0.18"
            )
            phase = draw.randint(1, 3)
            continue
        at = f"phases=1 bus1=b{bus}.{phase}"
        lines.append(f"New Line.l{bus} {at} bus2=b{bus - 1}.{phase} r1=0.3 x1=0.2")
        lines.append(f"New Load.l{bus} {at} kV=7.2 kW={draw.uniform(1, 6)} vminpu=0.8 vmaxpu=1.2")
        if bus % 5 == 0:
            kw = draw.uniform(20, 70)
            lines.append(f"New PVSystem.p{bus} {at} kV=7.2 Pmpp={kw} kVA={kw} kvarMaxAbs={kw / 10}")
    return "\n".join([*lines, "Set VoltageBases=[12.47]", "CalcVoltageBases"])


def store_views(path: Path) -> None:
    path.write_text(script(int(path.stem)))
    with warnings.catch_warnings(action="ignore"):
        views = build_feeder(edgeopf.load(path), FeederOptions()).views
    path.write_bytes(pickle.dumps(views))


def measure(path: Path) -> tuple[float, float, int]:
    """Return the milliseconds, the MiB and the iterations."""
    with path.open("rb") as file:
        views = pickle.load(file)
    before = psutil.Process().memory_info().rss
    answers, seconds = solve_in_process(views, Settings("newton"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    if answers[0].status != "optimal":
        raise RuntimeError(f"{path.stem} buses: {answers[0].status}")
    return 1e3 * seconds, (peak - before) / 2**20, answers[0].iterations


def main() -> int:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, context.Pool(1, maxtasksperchild=1) as pool:
        paths = [Path(folder, f"{buses}.dss") for buses in SIZES]
        pool.map(store_views, paths, chunksize=1)  # a child's peak starts at its parent's
        runs = pool.map(measure, paths * ROUNDS, chunksize=1)
    small, large = ([median(column) for column in zip(*runs[k::2], strict=True)] for k in range(2))
    for buses, (milliseconds, memory, iterations) in zip(SIZES, (small, large), strict=True):
        print(
            f"{buses:6,} buses: {iterations} iterations in {milliseconds:.0f} ms, {memory:.0f} MiB"
        )
    time_ratio, memory_ratio = large[0] / small[0], large[1] / small[1]
    print(f"time grows {time_ratio:.1f} times, and memory {memory_ratio:.1f}")
    return 0 if max(time_ratio, memory_ratio) <= TARGET_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
