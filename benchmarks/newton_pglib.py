"""`newton` against PGLib-OPF's published costs: `python -m benchmarks.newton_pglib [FEWEST MOST]`.

Runs the typical, congested (api) and small-angle (sad) cases with that many buses; by default,
up to 3,500. Times are processor seconds, summed over all threads, of the whole call of `solve`.

With `--ipopt`, the tuned Ipopt solves each case too. It is stopped after `--patience` times
newton's seconds, or after 5 s if that is more; its ratio is then a lower bound.
"""

import argparse
import re
import sys
import time
import warnings
from statistics import median

import edgeopf
from benchmarks.ipopt_peer import race
from edgeopf.grid import build
from tests.support import cases

SAME_COST = 1e-4  # the baseline has five digits
LEAST_PATIENCE = 5.0
KINDS = ("typical", "api", "sad")
ROW = re.compile(r"^\| pglib_opf_(case(\d+)\w*) \| \d+ \| \d+ \| [^|]+ \| (\S+)", re.MULTILINE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fewest", type=int, nargs="?", default=0)
    parser.add_argument("most", type=int, nargs="?", default=3500)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--ipopt", action="store_true")
    parser.add_argument("--patience", type=float, default=2)
    args = parser.parse_args()
    baseline = ROW.findall((cases.PGLIB / "BASELINE.md").read_text(encoding="utf-8"))
    chosen = {
        name: float(cost)
        for name, buses, cost in baseline
        if args.fewest <= int(buses) <= args.most
        and (name.partition("__")[2] or "typical") in args.kinds
    }
    passed, ratios = [], []
    warnings.simplefilter("ignore")  # notices about the cases
    for name, cost in chosen.items():
        case = edgeopf.load(cases.pglib(name))
        began = time.process_time()
        result = edgeopf.solve(case)
        seconds, gap = time.process_time() - began, result.objective / cost - 1
        if result.status == "optimal" and abs(gap) <= SAME_COST:
            passed.append(result.iterations)
        row = (
            f"{name:26} {result.status:13} gap {gap:+.0e} {result.iterations:4} iterations "
            f"{seconds:7.2f} s {result.bytes / 1e6:8.1f} MB"
        )
        if args.ipopt:
            limit = max(args.patience * seconds, LEAST_PATIENCE)
            finished, peer, iterations = race(list(build(case).views), limit)
            ratios.append(peer / seconds)
            row += f"  Ipopt {iterations:4} {peer:7.2f} s {'' if finished else '>'}{ratios[-1]:.1f}"
        print(row, flush=True)
    print(f"{len(passed)} of {len(chosen)} at the published cost")
    if passed:
        print(f"in {min(passed)} to {max(passed)} iterations (median {median(passed):.0f})")
    if ratios:
        print(f"Ipopt takes at least {min(ratios):.1f} times as long (median {median(ratios):.1f})")
    return 0 if len(passed) == len(chosen) and min(ratios, default=1) >= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
