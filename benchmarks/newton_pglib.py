"""`newton` against PGLib-OPF's published costs: `python -m benchmarks.newton_pglib [FEWEST MOST]`.

Runs the typical, congested (api) and small-angle (sad) cases with that many buses; by default,
up to 3,500.
"""

import re
import sys
import warnings
from statistics import median

import edgeopf
from tests.support import cases

SAME_COST = 1e-4  # the baseline has five digits
ROW = re.compile(r"^\| pglib_opf_(case(\d+)\w*) \| \d+ \| \d+ \| [^|]+ \| (\S+)", re.MULTILINE)


def main() -> int:
    fewest, most = map(int, sys.argv[1:] or (0, 3500))
    baseline = ROW.findall((cases.PGLIB / "BASELINE.md").read_text(encoding="utf-8"))
    chosen = {name: float(cost) for name, buses, cost in baseline if fewest <= int(buses) <= most}
    passed = []
    warnings.simplefilter("ignore")  # notices about the cases
    for name, cost in chosen.items():
        result = edgeopf.solve(cases.pglib(name))
        gap = result.objective / cost - 1
        if result.status == "optimal" and abs(gap) <= SAME_COST:
            passed.append(result.iterations)
        print(
            f"{name:26} {result.status:13} gap {gap:+.0e} {result.iterations:4} iterations "
            f"{result.solve_seconds:7.2f} s {result.bytes / 1e6:8.1f} MB",
            flush=True,
        )
    print(
        f"{len(passed)} of {len(chosen)} at the published cost, in {min(passed)} to {max(passed)} "
        f"iterations (median {median(passed):.0f})"
    )
    return 0 if len(passed) == len(chosen) else 1


if __name__ == "__main__":
    sys.exit(main())
