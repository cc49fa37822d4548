"""Repeat Section IV of the paper: its Table I beside `paper` and `admm`, and its Figure 3.

python -m benchmarks.paper [--plot FILE.png]
"""

import argparse
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median, median_low
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from edgeopf.grid import Case, Grid, build
from edgeopf.grid.columns import Gen
from edgeopf.grid.costs import cost_at
from edgeopf.in_process import solve_in_process
from edgeopf.result import Result, assemble
from edgeopf.view import Answer, Form, Settings
from tests.support.paper import chain, displaced, estimates, iterates, optimum, unrated, voltages

Starts = Mapping[int, Answer] | None

FORMS: tuple[Form, ...] = ("rect", "polar")
LOADS = (5, 10, 20, 30, 40, 50)
DISTANCES = (None, 1e-2, 1e-3, 1e-4, 1e-5)  # None: a flat start
PENALTIES = (1e4, 1e6, 1e8)
SEEDS = (0, 1, 2)
MAX_ITERATIONS = 400  # more than any run of Table I took
COST_ERROR, RESIDUAL = 1e-2, 1e-3  # the paper's stop rule
REPEATS = 3

# Table I and the text after it: iterations, serial seconds and seconds per node.
PUBLISHED = {
    ("chain5", "rect"): (33, 7.66, 1.28),
    ("chain10", "rect"): (44, 15.26, 1.39),
    ("chain20", "rect"): (63, 37.71, 1.80),
    ("chain30", "rect"): (85, 76.89, 2.48),
    ("chain40", "rect"): (102, 121.87, 2.97),
    ("chain50", "rect"): (128, 198.40, 3.89),
    ("chain5", "polar"): (54, 13.45, 2.24),
    ("chain10", "polar"): (95, 42.09, 3.83),
    ("chain20", "polar"): (157, 125.91, 6.00),
    ("chain30", "polar"): (225, 252.50, 8.15),
    ("chain40", "polar"): (290, 443.95, 10.82),
    ("chain50", "polar"): (367, 807.34, 15.83),
    ("case4gs", "rect"): (31, 3.87, 3.87 / 4),
    ("case6ww", "rect"): (32, 5.67, 5.67 / 6),
}


class Problem(NamedTuple):
    grid: Grid
    optimum: Mapping[int, Answer]
    cost: float


class Trial(NamedTuple):
    """One run of `paper`, up to the paper's stop rule or else to its end."""

    met: bool
    iterations: int
    mismatch: float


class Timed(NamedTuple):
    result: Result
    seconds: float  # of CPU time, for all buses in turn

    @property
    def per_node(self) -> float:
        return self.seconds / len(self.result.buses)


def case4gs() -> Case:
    """The file has no costs, and its generators cannot cover its load."""
    case = unrated("case4gs")
    case.gen[:, [Gen.PMAX, Gen.QMAX, Gen.QMIN]] = 318, 200, -200
    return replace(case, gencost=np.array([[2, 0, 0, 3, 0.01, 20, 0], [2, 0, 0, 3, 0.02, 20, 0]]))


def pose(case: Case) -> Problem:
    grid, best = build(case), optimum(case)
    return Problem(grid, best, cost_of(grid, [best[view.id] for view in grid.views]))


def cost_of(grid: Grid, answers: Sequence[Answer]) -> float:
    return sum(
        cost_at(unit.cost_p, output.p)
        for view, answer in zip(grid.views, answers, strict=True)
        for unit, output in zip(view.generators, answer.outputs, strict=True)
    )


def mismatch_of(result: Result) -> float:
    assert result.check is not None
    return result.check.mismatch_pu


def meets_stop_rule(problem: Problem, answers: Sequence[Answer]) -> bool:
    if abs(cost_of(problem.grid, answers) / problem.cost - 1) >= COST_ERROR:
        return False
    own, held = voltages(answers), estimates(problem.grid.views, answers)
    return math.hypot(*(abs(estimate - own[j]) for (_, j), estimate in held.items())) < RESIDUAL


def trial(problem: Problem, form: Form, penalty: float, starts: Starts) -> Trial:
    settings, met = Settings("paper", form, penalty, MAX_ITERATIONS), False
    for answers in iterates(problem.grid.views, settings, starts):
        if met := meets_stop_rule(problem, answers):
            break
    result = assemble(problem.grid, answers, method="paper", solve_seconds=0)
    return Trial(met, result.iterations, mismatch_of(result))


def trials(problem: Problem, form: Form, distance: float | None) -> list[Trial]:
    starts = [displaced(problem.optimum, distance, s) for s in SEEDS] if distance else [None]
    return [trial(problem, form, penalty, start) for penalty in PENALTIES for start in starts]


def summarise(runs: Sequence[Trial]) -> str:
    """How many met the stop rule; then medians over those, or over all if none did."""
    met = [run for run in runs if run.met]
    mismatch = median(run.mismatch for run in met or runs)
    if not met:
        return f"**failed**; {mismatch:.0e}"
    return f"{len(met)}/{len(runs)} at {median_low(r.iterations for r in met)}; {mismatch:.0e}"


def timed(problem: Problem, settings: Settings) -> Timed:
    """A solve from a flat start, to the agents' own stop."""
    seconds = math.inf
    for _ in range(REPEATS):
        began = time.process_time()
        answers, _ = solve_in_process(problem.grid.views, settings)
        seconds = min(seconds, time.process_time() - began)
    return Timed(assemble(problem.grid, answers, method=settings.method, solve_seconds=0), seconds)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def flat_row(problem: Problem, label: str, run: Timed) -> Sequence[object]:
    result, published = run.result, PUBLISHED.get((problem.grid.name, label))
    return (
        problem.grid.name,
        label,
        "{}; {:.2f}; {:.2f}".format(*published) if published else "",
        "optimal" if result.status == "optimal" else "**failed**",
        result.iterations,
        f"{1e3 * run.seconds:.1f}",
        f"{1e3 * run.per_node:.2f}",
        f"{result.objective / problem.cost - 1:+.1e}",
        f"{mismatch_of(result):.0e}",
    )


def plot(runs: Mapping[tuple[str, str], Timed], path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    theirs, ours = figure.subplots(1, 2)
    for label, colour, marker in zip((*FORMS, "admm"), ("C0", "C1", "C2"), "os^", strict=True):
        keys, style = [(f"chain{n}", label) for n in LOADS], {"color": colour, "marker": marker}
        if label in FORMS:
            theirs.plot(LOADS, [PUBLISHED[key][2] for key in keys], label=label, **style)
        solved = sum(runs[key].result.status == "optimal" for key in keys)
        name = f"{'paper, ' * (label in FORMS)}{label}: {solved} of {len(keys)} solved"
        times = [1e3 * runs[key].per_node for key in keys]
        ours.plot(LOADS, times, "-" if solved == len(keys) else ":", label=name, **style)
    theirs.set(title="As published (MATLAB, near the optimum)", ylabel="time per node, s")
    ours.set(title="edgeopf, from a flat start", ylabel="time per node, ms")
    for axes in (theirs, ours):
        axes.set(xlabel="loads on the chain, N", xticks=LOADS, ylim=(0, None))
        axes.grid(alpha=0.3)
        axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plot", type=Path, default=Path("build/paper.png"))
    path = parser.parse_args().plot
    problems = [pose(case) for case in (*map(chain, LOADS), case4gs(), unrated("case6ww"))]
    methods = {form: Settings("paper", form) for form in FORMS} | {"admm": Settings("admm")}
    runs = {(p.grid.name, label): timed(p, methods[label]) for p in problems for label in methods}
    print_table(
        "From a flat start, with default settings",
        (
            *("Case", "Method", "Published: iterations; T_S s; T_P s", "Outcome", "Iterations"),
            *("T_S ms", "T_P ms", "Cost error", "Mismatch p.u."),
        ),
        (flat_row(p, label, runs[p.grid.name, label]) for p in problems for label in methods),
    )
    plot(runs, path)
    print_table(
        "Under the paper's stop rule: runs that met it, at which iteration; true mismatch in p.u.",
        ("Case", "Form", "Published", *(f"{d:.0e} off" if d else "Flat" for d in DISTANCES)),
        (
            (
                *(problem.grid.name, form, PUBLISHED.get((problem.grid.name, form), ("",))[0]),
                *(summarise(trials(problem, form, distance)) for distance in DISTANCES),
            )
            for problem in problems
            for form in FORMS
        ),
    )
    print(f"\nFigure 3: {path}")


if __name__ == "__main__":
    main()
