"""A Solver and a warm-started Ipopt follow the same loads, each of which moves by up to 2% a step.

Our time is that of the whole calls of `update` and `solve`, with validation and the AC check.
Ipopt starts from its last primal and dual point, its time is its solve alone, and each case gets
the fastest of TUNINGS that finds our costs. Each step counts with its least time in any round,
and the two take turns, so that both meet the same load on the machine.
"""

import time
from collections.abc import Callable
from functools import partial
from math import nan
from typing import NamedTuple

import numpy as np

import edgeopf
from benchmarks.ipopt_peer import Peer, outcome

STEPS = 8
MOVE = 0.02
LOADS = ("pd_mw", "qd_mvar")
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")


def warm(push: float, **options: object) -> dict[str, object]:
    pushes = {f"warm_start_{name}": push for name in PUSHES}
    return {"warm_start_init_point": "yes", **pushes, **options}


TUNINGS = (
    warm(1e-9, mu_strategy="monotone", mu_init=1e-7),
    warm(1e-6, mu_strategy="monotone", mu_init=1e-6),
    warm(1e-4, mu_strategy="monotone", mu_init=1e-5),
    warm(1e-9, mu_oracle="loqo"),
    warm(1e-9, mu_oracle="probing"),
    warm(1e-6, mu_oracle="probing"),
    warm(1e-3, mu_oracle="probing"),
    warm(1e-6, mu_oracle="quality-function"),
)


class Run(NamedTuple):
    """Each step's figures."""

    costs: np.ndarray  # NaN where there is no optimum
    seconds: np.ndarray
    iterations: np.ndarray


def best_of(rounds: int, *runs: Callable[[], list[tuple[float | None, float, int]]]) -> list[Run]:
    figures = np.array([[run() for run in runs] for _ in range(rounds)], float)
    return [Run(*own.T) for own in figures.min(axis=0)]


def follow(
    solver: edgeopf.Solver, peer: Peer, allowed_gap: float, rounds: int, **first: object
) -> tuple[Run, Run | None]:
    """Return our run and Ipopt's, over the steps on which the case has an optimum.

    Ipopt's run is None if no tuning finds our costs. `first` are options for all of them.
    """
    stated = np.array([list(solver.values(name).values()) for name in LOADS])
    moves = np.random.default_rng(1).uniform(1 - MOVE, 1 + MOVE, (STEPS, 1, stated.shape[1]))
    steps = list(stated * moves.cumprod(axis=0))

    def ours() -> list[tuple[float | None, float, int]]:
        solver.update(pd_mw=stated[0], qd_mvar=stated[1])
        solver.solve(warm=False)
        figures = []
        for p, q in steps:
            began = time.perf_counter()
            solver.update(pd_mw=p, qd_mvar=q)
            result = solver.solve()
            seconds = time.perf_counter() - began
            cost = result.objective if result.status == "optimal" else nan
            figures.append((cost, seconds, result.iterations))
        return figures

    solvable, arguments = [], []
    for (p, q), (cost, _, _) in zip(steps, ours(), strict=True):
        solver.update(pd_mw=p, qd_mvar=q)
        given = peer.arguments | peer.loads(solver._model.grid.views)
        if np.isnan(cost) and outcome(peer.solver, peer.solver(**given))[0] is not None:
            raise SystemExit(f"{solver}: Ipopt solves a step that newton does not")
        if not np.isnan(cost):
            solvable.append((p, q))
            arguments.append(given)
    steps = solvable
    if not steps:
        raise SystemExit(f"{solver}: no step has an optimum")
    (found,) = best_of(1, ours)
    start = (peer.tuned(**first) if first else peer.solver)(**peer.arguments)

    def theirs(ipopt: Callable) -> list[tuple[float | None, float, int]]:
        last, figures = start, []
        for given in arguments:
            last = ipopt(
                **given | {"x0": last["x"], "lam_x0": last["lam_x"], "lam_g0": last["lam_g"]}
            )
            figures.append(outcome(ipopt, last))
        return figures

    def total(run: Run) -> float:
        return run.seconds.sum() if (abs(run.costs - found.costs) <= allowed_gap).all() else np.inf

    tuned = [peer.tuned(**first | tuning | {"max_iter": 60}) for tuning in TUNINGS]
    runs = [partial(theirs, ipopt) for ipopt in tuned]
    finalists = sorted(runs, key=lambda run: total(*best_of(1, run)))[:2]
    timed, *others = best_of(rounds, ours, *finalists)
    best = min(others, key=total)
    return timed, best if total(best) < np.inf else None


def row(ours: Run, theirs: Run | None) -> tuple[str, float | None]:
    """The columns under HEADING, and Ipopt's time over ours."""
    text = f"{len(ours.costs):5} {ours.iterations.mean():5.1f} {ours.seconds.mean() * 1e3:8.2f}"
    if theirs is None:
        return f"{text} {'-':>5} {'-':>8} {'-':>6}", None
    ratio = theirs.seconds.sum() / ours.seconds.sum()
    peer = f"{theirs.iterations.mean():5.1f} {theirs.seconds.mean() * 1e3:8.2f}"
    return f"{text} {peer} {ratio:6.1f}", ratio


HEADING = "steps iter.       ms Ipopt       ms  ratio"
