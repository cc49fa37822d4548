"""Solving a list of views with `admm`, and judging the answer by `newton`."""

import pytest

from edgeopf.grid import Grid
from edgeopf.in_process import solve_in_process
from edgeopf.result import assemble
from edgeopf.view import Settings

ADMM = Settings("admm")


def solve(views, starts=(), settings=ADMM):
    answers, seconds = solve_in_process(views, settings, {start.id: start for start in starts})
    grid = Grid("", 1.0, tuple(views))
    return assemble(grid, answers, method=settings.method, solve_seconds=seconds), list(answers)


def check_optimum(views, starts=()):
    result, answers = solve(views, starts)
    exact, _ = solve(views, settings=Settings("newton"))
    assert result.status == exact.status == "optimal"
    assert result.objective == pytest.approx(exact.objective, rel=5e-4)
    return answers
