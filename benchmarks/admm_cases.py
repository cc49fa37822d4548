"""`admm` from a flat start, judged by `newton`: `python -m benchmarks.admm_cases [CASE ...]`.

Without arguments it runs the training set of benchmarks/admm_fit.py, and then every other PGLib
case of up to 300 buses: typical, congested (`__api`) and small-angle (`__sad`).
"""

import re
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


def training_set() -> list[edgeopf.Case]:
    """Eight feeders with inverters, and sixteen public grids of up to 793 buses."""
    paths = [*map(cases.matpower, MATPOWER), *map(cases.pglib, PGLIB)]
    return [*der.feeders(), *map(edgeopf.load, paths)]


def held_out(most_buses: int = 300) -> list[edgeopf.Case]:
    """The PGLib cases that the training set lacks, by size."""
    paths = set(cases.PGLIB.rglob("pglib_opf_case*.m")) - set(map(cases.pglib, PGLIB))
    sized = sorted((int(re.findall(r"\d+", path.name)[0]), path.name, path) for path in paths)
    return [edgeopf.load(path) for buses, _, path in sized if buses <= most_buses]


def report(title: str, grids: list[edgeopf.Case]) -> bool:
    counts, met = [], 0
    print(f"{title:36}iterations  messages/bus  bytes/message  cost error  seconds")
    for case in grids:
        ours, exact = edgeopf.solve(case, "admm"), edgeopf.solve(case, "newton")
        error = (ours.objective - exact.objective) / (abs(exact.objective) or 1)
        met += ours.status == exact.status == "optimal" and abs(error) <= COST_TOLERANCE
        counts.append(ours.iterations)
        print(
            f"{case.name:36}{ours.iterations:10}{ours.messages / len(ours.buses):14.0f}"
            f"{ours.bytes / max(ours.messages, 1):15.0f}{error:12.0e}{ours.solve_seconds:9.3f}"
            f"  {ours.status}",
            flush=True,
        )
    print(
        f"{met} of {len(grids)} optimal within {COST_TOLERANCE:g}. "
        f"Median {median(counts):.0f} iterations, at most {max(counts)}.\n"
    )
    return met == len(grids)


def main() -> int:
    if sys.argv[1:]:
        met = [report("", [*map(edgeopf.load, sys.argv[1:])])]
    else:
        met = [report("Training set", training_set()), report("Held out", held_out())]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
