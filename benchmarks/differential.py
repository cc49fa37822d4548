"""A method against Ipopt on seeded random grids.

    python -m benchmarks.differential [--cases N] [--first SEED] [--method newton|admm]

`edgeopf.solve(benchmarks.random_grids.random_case(SEED))` repeats one case. A seed is listed as:

unsolved     Ipopt finds an optimum, and the method is not `optimal`
saddle       `optimal` at a saddle or a maximum, more than its accuracy above the minimum next to it
short        `optimal` on a slope, and as far above that minimum
unexplained  `not_converged` with neither a place nor a reason
too_cheap    `optimal` more than its accuracy below that minimum, as it uses the check's tolerance
unjudged     `optimal`, but Ipopt could not walk from there to a minimum

A true local minimum passes even if Ipopt's is better. The run fails on any saddle, short or
unexplained, and on too many unsolved or unjudged. Ipopt's findings are kept in `--cache`.
"""

import argparse
import hashlib
import json
import sys
import warnings
from collections import Counter
from functools import cached_property
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

import edgeopf
from benchmarks import ipopt_peer, local_optima
from benchmarks.local_optima import Landscape
from benchmarks.random_grids import features, random_case
from edgeopf.files import write_atomically
from edgeopf.grid import Case, build
from edgeopf.grid.columns import Gen, GenCost
from edgeopf.view import Method

ACCURACY = {"newton": 1e-6, "admm": 1e-3}  # as a share of the cost
LEAST_SOLVED = {"newton": 0.999, "admm": 0.98}
FATAL = ("saddle", "short", "unexplained")
PASSED = ("same", "better_minimum", "worse_minimum", "only_edgeopf", "neither")
# A cost near zero is measured against this share of what the plants' power is worth.
LEAST_SCALE = 0.1
# Set-points this close, as a share of each generator's range, lie by the same minimum.
SAME_PLACE = 1e-3
JUDGE_SOURCE = b"".join(Path(m.__file__).read_bytes() for m in (ipopt_peer, local_optima))


class Verdict(NamedTuple):
    kind: str
    detail: str = ""
    has_optimum: bool = True  # by Ipopt


class Reference:
    """What Ipopt has found in one case: its own minimum, and the one next to each point judged."""

    def __init__(self, case: Case, cache: Path | None) -> None:
        self._case, self._views = case, build(case).views
        plants = case.gen[1:, Gen.PMAX].sum()
        prices = abs(case.gencost[:, GenCost.COST : GenCost.COST + 2]) @ [plants, 1]
        self.least_scale = LEAST_SCALE * plants * prices.max() or 1.0
        key = hashlib.sha256(JUDGE_SOURCE + repr([*self._views]).encode()).hexdigest()[:24]
        self._file = cache and cache / f"{key}.json"
        if self._file and self._file.exists():
            self.cost, self._walks = json.loads(self._file.read_text())
            return
        found = self._landscape.some_minimum()
        self.cost, self._walks = found and found.cost, []
        if found:
            self._walks.append((found.x[self._landscape.model.outputs].tolist(), found.cost, False))
        self._save()

    def minimum_next_to(self, result: edgeopf.Result) -> tuple[float, bool] | None:
        """Return its cost, and whether the cost curves downwards at the result."""
        units = [unit for view in self._views for unit in view.generators]
        outputs = [result.generators[unit.row - 1] for unit in units]
        powers = np.array([(o.pg_mw, o.qg_mvar) for o in outputs]).T.ravel() / result.base_mva
        ranges = np.array([(u.p_max - u.p_min, u.q_max - u.q_min) for u in units]).T.ravel()
        for place, cost, curved_down in self._walks:
            if (abs(powers - place) <= SAME_PLACE * ranges + 1e-12).all():
                return cost, curved_down
        voltages = [(np.radians(bus.va_deg), bus.vm) for bus in result.buses]
        model = self._landscape.model
        x = model.start.copy()
        x[: 2 * model.buses], x[model.outputs] = np.array(voltages).T.ravel(), powers
        if (descent := self._landscape.descend(x)) is None:
            return None
        self._walks.append((powers.tolist(), descent.minimum.cost, descent.curved_down))
        self._save()
        return descent.minimum.cost, descent.curved_down

    @cached_property
    def _landscape(self) -> Landscape:
        return Landscape(self._views, self.least_scale)

    def _save(self) -> None:
        if self._file:
            write_atomically(self._file, json.dumps([self.cost, self._walks]))


def judge(case: Case, result: edgeopf.Result, cache: Path | None = None) -> Verdict:
    """Judge a result of a case whose first generator is the substation."""
    reference = Reference(case, cache)
    has_optimum = reference.cost is not None
    if result.status != "optimal":
        causes = [*(v.text for v in result.violations[:1]), *result.notes[:1]]
        kind = ("unsolved" if has_optimum else "neither") if causes else "unexplained"
        detail = f"{result.status} after {result.iterations}: {'; '.join(causes)}"
        return Verdict(kind, detail, has_optimum)
    if (nearby := reference.minimum_next_to(result)) is None:
        return Verdict("unjudged", f"cost {result.objective:.9g}", has_optimum)
    minimum, curved_down = nearby
    scale, accuracy = max(abs(minimum), reference.least_scale), ACCURACY[result.method]
    gap = (result.objective - minimum) / scale
    if abs(gap) > accuracy:
        kind = "too_cheap" if gap < 0 else "saddle" if curved_down else "short"
    elif not has_optimum:
        kind = "only_edgeopf"
    elif abs(minimum - reference.cost) <= accuracy * scale:
        kind = "same"
    else:
        kind = "better_minimum" if minimum < reference.cost else "worse_minimum"
    return Verdict(kind, f"cost {result.objective:.9g}, {gap:+.1e} from {minimum:.9g}", has_optimum)


def run(seeds: range, method: Method, cache: Path | None = None) -> bool:
    """Print the failing seeds and the totals, and tell whether the targets are met."""
    kinds: Counter[str] = Counter()
    solvable, iterations = 0, []
    for seed in seeds:
        case = random_case(seed)
        with warnings.catch_warnings(action="ignore"):
            result = edgeopf.solve(case, method)
        verdict = judge(case, result, cache)
        kinds[verdict.kind] += 1
        solvable += verdict.has_optimum
        iterations.append(result.iterations)
        if verdict.kind not in PASSED:
            print(
                f"{seed} {verdict.kind} [{' '.join(features(seed))}] {verdict.detail}", flush=True
            )
    solved = 1 - (kinds["unsolved"] + kinds["unjudged"]) / max(solvable, 1)
    print(", ".join(f"{kind} {count}" for kind, count in kinds.most_common()))
    print(
        f"{method} is optimal on {solved:.2%} of the {solvable} cases in which Ipopt finds an "
        f"optimum (target {LEAST_SOLVED[method]:.1%}); median {median(iterations):.0f} iterations"
    )
    return solved >= LEAST_SOLVED[method] and not any(kinds[kind] for kind in FATAL)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--method", choices=ACCURACY, default="newton")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache/edgeopf/differential")
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    return 0 if run(range(args.first, args.first + args.cases), args.method, args.cache) else 1


if __name__ == "__main__":
    sys.exit(main())
