"""`newton` beside Ipopt and PYPOWER: `python -m benchmarks.newton_speed [--medium] [CASE ...]`.

Without arguments: eight feeders and PGLib-OPF's cases of up to 1,000 buses. Case files take the
feeders' place. `--medium` runs PGLib-OPF's cases of 1,000 to 3,500 buses, without PYPOWER.
"""

import argparse
import re
import sys
import time
import warnings
from statistics import geometric_mean

import numpy as np
from pypower.api import ppoption, runopf

from benchmarks.ipopt_peer import IpoptPeer
from edgeopf.formats import load
from edgeopf.grid import Case, build
from edgeopf.grid.columns import Branch
from edgeopf.solver import solve_grid
from edgeopf.view import Settings
from tests.support import cases, der

TARGET_RATIO = 10
SAME_COST = 1e-4


def pglib_cases(fewest: int, most: int) -> list[Case]:
    sizes = {path: int(re.findall(r"\d+", path.stem)[0]) for path in cases.PGLIB.glob("*.m")}
    return [load(path) for path in sorted(sizes, key=sizes.get) if fewest <= sizes[path] <= most]


def pypower_seconds(case: Case, cost: float) -> float | None:
    """The time that PYPOWER takes, if it finds the same cost."""
    gen, branch = (
        np.pad(case.gen, ((0, 0), (0, max(21 - case.gen.shape[1], 0)))),
        case.branch.copy(),
    )
    if not branch[:, Branch.RATE_A].any():
        branch[0, Branch.RATE_A] = 1e4  # it needs one rated line
    given = {"version": "2", "baseMVA": case.base_mva, "bus": case.bus.copy(), "gen": gen}
    given |= {"branch": branch, "gencost": case.gencost.copy()}
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        solved = runopf(given, ppoption(VERBOSE=0, OUT_ALL=0))
        seconds = time.perf_counter() - began
    return seconds if solved["success"] and abs(solved["f"] / cost - 1) < 1e-3 else None


def compare(case: Case, rounds: int, with_pypower: bool) -> tuple[float | None, float | None]:
    """Print one row. Return how many times longer each peer took, where the costs agree."""
    grid = build(case)
    peer = IpoptPeer(grid.views)
    runs = [(solve_grid(grid, Settings("newton")), peer.solve()) for _ in range(rounds)]
    ours = min((result for result, _ in runs), key=lambda result: result.solve_seconds)
    cost, ipopt, iterations = min((run for _, run in runs), key=lambda run: run[1])
    if ours.status != "optimal":
        raise SystemExit(f"{case.name}: newton ended as {ours.status}")
    gap = None if cost is None else ours.objective / cost - 1
    peers = (
        ipopt if gap is not None and abs(gap) < SAME_COST else None,
        pypower_seconds(case, ours.objective) if with_pypower else None,
    )
    by_ipopt, by_pypower = (seconds and seconds / ours.solve_seconds for seconds in peers)
    print(
        f"{case.name.removeprefix('pglib_opf_'):20} {ours.iterations:5} "
        f"{ours.messages / len(grid.views):8.0f} {ours.solve_seconds * 1e3:9.2f} {iterations:9} "
        f"{ipopt * 1e3:9.1f} {show(gap, '+.0e'):>8} {show(by_ipopt, '.1f'):>7} "
        f"{show(by_pypower, '.0f'):>9}",
        flush=True,
    )
    return by_ipopt, by_pypower


def show(number: float | None, style: str) -> str:
    return "-" if number is None else format(number, style)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="CASE")
    parser.add_argument("--medium", action="store_true")
    args = parser.parse_args()
    print(f"{'case':20} iter. msg./bus newton ms Ipopt it.  Ipopt ms cost gap x Ipopt x PYPOWER")
    if args.medium:
        rows = [compare(case, 1, False) for case in pglib_cases(1000, 3500)]
    else:
        feeders = [load(path) for path in args.files] or der.feeders()
        rows = [compare(case, 3, True) for case in feeders + pglib_cases(0, 999)]
    by_ipopt, by_pypower = (
        [ratio for ratio in column if ratio] for column in zip(*rows, strict=True)
    )
    for peer, ratios in (("Ipopt", by_ipopt), ("PYPOWER", by_pypower)):
        if ratios:
            print(
                f"{peer} takes {geometric_mean(ratios):.1f} times as long (geometric mean; "
                f"{min(ratios):.1f} to {max(ratios):.1f}), on {len(ratios)} of {len(rows)} cases"
            )
    met = min(by_ipopt) > 1 if args.medium else geometric_mean(by_ipopt) >= TARGET_RATIO
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
