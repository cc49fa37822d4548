"""A slice of benchmarks/differential.py, and proof that its judge can fail an answer."""

from dataclasses import replace

import numpy as np
import pytest

import edgeopf
from benchmarks import differential
from benchmarks.random_grids import FEATURES
from edgeopf.grid.columns import Gen


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_a_method_finds_the_minimum_next_to_its_answer(method):
    assert differential.run(range(3 * len(FEATURES)), method)


def paid_to_waste():
    """At a negative price, losses pay. They are least near Q = 0, and greatest at Q's limits."""
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1, 1], [2, 1, 1, 0, 0, 0, 1, 1, 0, 20, 1, 1.2, 0.8]]
    gen = [[1, 0, 0, 9, -9, 1, 1, 1, 9, -9], [2, 0, 0, 0.4, -0.6, 1, 1, 1, 0.1, 0]]
    branch = [[1, 2, 0.05, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0]]
    gencost = [[2, 0, 0, 3, 0, -30, 0], [2, 0, 0, 3, 0, 0, 0]]
    return edgeopf.Case("waste", 1.0, *(np.array(m, float) for m in (bus, gen, branch, gencost)))


@pytest.mark.parametrize(
    ("q", "kinds"),
    [
        (0, {"saddle"}),
        (0.39, {"saddle", "short"}),
        (0.4, {"same", "worse_minimum"}),
        (-0.6, {"same", "better_minimum"}),
    ],
)
def test_the_judge_tells_a_maximum_from_a_second_minimum(q, kinds):
    held = paid_to_waste()
    held.gen[1, [Gen.QMIN, Gen.QMAX]] = q
    assert differential.judge(paid_to_waste(), edgeopf.solve(held)).kind in kinds


def test_the_judges_cache_keeps_grids_of_one_size_apart(tmp_path):
    for price in (-30, -60):
        case = paid_to_waste()
        case.gencost[0, 5] = price
        assert differential.judge(case, edgeopf.solve(case), tmp_path).kind in differential.PASSED
    assert len(list(tmp_path.iterdir())) == 2


def test_the_judge_wants_a_reason_for_a_failure():
    result = edgeopf.solve(paid_to_waste(), max_iterations=1)
    assert differential.judge(paid_to_waste(), result).kind == "unsolved"
    silent = replace(result, violations=(), notes=())
    assert differential.judge(paid_to_waste(), silent).kind == "unexplained"
