"""`admm` from a flat start, judged by `newton`: `python -m benchmarks.admm_cases [CASE ...]`.

Without arguments it runs eight feeders with inverters, and public grids of up to 793 buses.
"""

import sys
from statistics import median

import edgeopf
from tests.support import cases, der

MATPOWER = ("case9", "case14", "case30", "case33bw", "case57", "case69", "case118", "case300")
PGLIB = (
    "case5_pjm",
    "case24_ieee_rts",
    "case39_epri",
    "case118_ieee",
    "case118_ieee__sad",
    "case30_ieee__api",
    "case240_pserc",
    "case793_goc",
)
COST_TOLERANCE = 1e-3


def main() -> int:
    paths = sys.argv[1:] or [*map(cases.matpower, MATPOWER), *map(cases.pglib, PGLIB)]
    grids = [*([] if sys.argv[1:] else der.feeders()), *map(edgeopf.load, paths)]
    counts, met = [], True
    print(f"{'':30}iterations  messages/bus  bytes/message  cost error  seconds")
    for case in grids:
        ours, exact = edgeopf.solve(case, "admm"), edgeopf.solve(case, "newton")
        error = (ours.objective - exact.objective) / (abs(exact.objective) or 1)
        met &= ours.status == exact.status == "optimal" and abs(error) <= COST_TOLERANCE
        counts.append(ours.iterations)
        print(
            f"{case.name:30}{ours.iterations:10}{ours.messages / len(ours.buses):14.0f}"
            f"{ours.bytes / max(ours.messages, 1):15.0f}{error:12.0e}{ours.solve_seconds:9.3f}"
            f"  {ours.status}",
            flush=True,
        )
    print(f"Median {median(counts):.0f} iterations, at most {max(counts)}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
