"""`newton` beside Ipopt and PYPOWER: `python -m benchmarks.newton_speed [--medium] [CASE ...]`.

Without arguments: eight feeders and PGLib-OPF's cases of up to 1,000 buses. Case files take the
feeders' place. `--medium` runs PGLib-OPF's cases of 1,000 to 3,500 buses, without PYPOWER.

`newton` is timed twice: the agents alone (`solve_seconds`), and the whole call of `edgeopf.solve`
on a loaded case, with validation, the AC check and the result. Ipopt's time is its solve alone.
"""

import argparse
import re
import sys
import time
import warnings
from statistics import geometric_mean

import numpy as np
from pypower.api import ppoption, runopf

import edgeopf
from benchmarks.ipopt_peer import IpoptPeer
from edgeopf.formats import load
from edgeopf.grid import Case, build
from edgeopf.grid.columns import Branch
from tests.support import cases, der

TARGET_RATIO = 10
SAME_COST = 1e-4
RATIOS = (
    "Ipopt against solve_seconds",
    "Ipopt against the whole call",
    "PYPOWER against solve_seconds",
    "The whole call against solve_seconds",
)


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


def timed_solve(case: Case) -> tuple[edgeopf.Result, float]:
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        return edgeopf.solve(case), time.perf_counter() - began


def compare(case: Case, rounds: int, with_pypower: bool) -> list[float | None]:
    """Print one row, and return the RATIOS. A peer has one only where the costs agree."""
    peer = IpoptPeer(build(case).views)
    runs = [(timed_solve(case), peer.solve()) for _ in range(rounds)]
    ours = min((result for (result, _), _ in runs), key=lambda result: result.solve_seconds)
    whole = min(seconds for (_, seconds), _ in runs)
    cost, ipopt, iterations = min((run for _, run in runs), key=lambda run: run[1])
    if ours.status != "optimal":
        raise SystemExit(f"{case.name}: newton ended as {ours.status}")
    gap = None if cost is None else ours.objective / cost - 1
    peers = (
        ipopt if gap is not None and abs(gap) < SAME_COST else None,
        pypower_seconds(case, ours.objective) if with_pypower else None,
    )
    by_ipopt, by_pypower = (seconds and seconds / ours.solve_seconds for seconds in peers)
    by_ipopt_whole = peers[0] and peers[0] / whole
    print(
        f"{case.name.removeprefix('pglib_opf_'):20} {ours.iterations:5} "
        f"{ours.messages / len(ours.buses):8.0f} {ours.solve_seconds * 1e3:9.2f} "
        f"{whole * 1e3:9.2f} {iterations:9} {ipopt * 1e3:9.1f} {show(gap, '+.0e'):>8} "
        f"{show(by_ipopt, '.1f'):>7} {show(by_ipopt_whole, '.1f'):>7} {show(by_pypower, '.0f'):>9}",
        flush=True,
    )
    return [by_ipopt, by_ipopt_whole, by_pypower, whole / ours.solve_seconds]


def show(number: float | None, style: str) -> str:
    return "-" if number is None else format(number, style)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="CASE")
    parser.add_argument("--medium", action="store_true")
    args = parser.parse_args()
    print(
        f"{'case':20} iter. msg./bus newton ms  whole ms Ipopt it.  Ipopt ms cost gap "
        "x Ipopt (whole) x PYPOWER"
    )
    if args.medium:
        rows = [compare(case, 1, False) for case in pglib_cases(1000, 3500)]
    else:
        feeders = [load(path) for path in args.files] or der.feeders()
        rows = [compare(case, 3, True) for case in feeders + pglib_cases(0, 999)]
    columns = [[ratio for ratio in column if ratio] for column in zip(*rows, strict=True)]
    for title, ratios in zip(RATIOS, columns, strict=True):
        if ratios:
            print(
                f"{title}: {geometric_mean(ratios):.1f} times as long (geometric mean; "
                f"{min(ratios):.1f} to {max(ratios):.1f}), on {len(ratios)} of {len(rows)} cases"
            )
    by_ipopt = columns[0]
    met = min(by_ipopt) > 1 if args.medium else geometric_mean(by_ipopt) >= TARGET_RATIO
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
