"""`newton` beside Ipopt and PYPOWER: `python -m benchmarks.newton_speed [--medium] [CASE ...]`.

Without arguments: eight feeders and PGLib-OPF's cases of up to 1,000 buses. Case files take the
feeders' place. `--medium` runs PGLib-OPF's cases of 1,000 to 3,500 buses, without PYPOWER.

`newton` is timed as the agents alone (`solve_seconds`), as the whole call of `edgeopf.solve` on a
loaded case, with validation and the AC check, and as that call with every record of the result
read. Ipopt's time is its solve alone. Each is the least of some rounds. following.py describes the
repeated solves.
"""

import argparse
import re
import sys
import time
import warnings

import numpy as np
from pypower.api import ppoption, runopf

import edgeopf
from benchmarks import following
from benchmarks.ipopt_peer import IpoptPeer
from benchmarks.ratios import summarise, timed_solve
from edgeopf.formats import load
from edgeopf.grid import Case, build
from edgeopf.grid.columns import Branch
from tests.support import cases, der

SAME_COST = 1e-4
TARGETS = {
    "Ipopt against solve_seconds": 15,
    "Ipopt against the whole call": 6,
    "Ipopt against the whole call and all its records": None,
    "The warm-started Ipopt against update and solve": 10,
    "PYPOWER against solve_seconds": None,
}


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


def compare(case: Case, rounds: int, with_pypower: bool) -> list[float | None]:
    """Print one row, and return the ratios of TARGETS. A peer has none where the costs differ."""
    peer = IpoptPeer(build(case).views)
    ours, (agents, whole, read) = timed_solve(case, rounds)
    cost, ipopt, iterations = min((peer.solve() for _ in range(rounds)), key=lambda run: run[1])
    gap = None if cost is None else ours.objective / cost - 1
    agrees = gap is not None and abs(gap) < SAME_COST
    ratios = [ipopt / seconds if agrees else None for seconds in (agents, whole, read)]
    runs = following.follow(edgeopf.Solver(case), peer, SAME_COST * abs(ours.objective), rounds)
    repeated, by_warm_ipopt = following.row(*runs)
    pypower = pypower_seconds(case, ours.objective) if with_pypower else None
    by_pypower = pypower and pypower / agents
    print(
        f"{case.name.removeprefix('pglib_opf_'):20} {ours.iterations:5} "
        f"{ours.messages / len(ours.buses):8.0f} {agents * 1e3:9.2f} {whole * 1e3:8.2f} | "
        f"{iterations:5} {ipopt * 1e3:8.1f} {show(gap, '+.0e'):>8} {show(ratios[0], '.1f'):>6} "
        f"{show(ratios[1], '.1f'):>7} | {repeated} | {show(by_pypower, '.0f'):>7}",
        flush=True,
    )
    return [*ratios, by_warm_ipopt, by_pypower]


def show(number: float | None, style: str) -> str:
    return "-" if number is None else format(number, style)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", metavar="CASE")
    parser.add_argument("--medium", action="store_true")
    parser.add_argument("--rounds", type=int, help="by default 5, or 1 with --medium")
    parser.add_argument("--no-pypower", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # notices about the cases
    print(f"{'':21}{'newton':34}| {'Ipopt':39}| {'repeated solves':43}| PYPOWER")
    print(
        f"{'case':20} iter. msg./bus agents ms whole ms | iter.       ms cost gap  ratio (whole) | "
        f"{following.HEADING} |   ratio"
    )
    if args.medium:
        rows = [compare(case, args.rounds or 1, False) for case in pglib_cases(1000, 3500)]
        summarise(dict.fromkeys(TARGETS), rows)
        return 0 if min(row[0] for row in rows if row[0]) > 1 else 1
    chosen = ([load(path) for path in args.files] or der.feeders()) + pglib_cases(0, 999)
    rows = [compare(case, args.rounds or 5, not args.no_pypower) for case in chosen]
    return 0 if summarise(TARGETS, rows) else 1


if __name__ == "__main__":
    sys.exit(main())
