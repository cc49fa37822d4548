"""What the paper's model lacks is refused or warned about, by name."""

import numpy as np
import pytest

import edgeopf
from edgeopf._core import make_agent
from edgeopf._core.paper.scope import review
from edgeopf.errors import InputError
from edgeopf.grid import build
from edgeopf.grid.columns import Branch
from edgeopf.view import Cost, Settings
from tests.support.cases import matpower
from tests.support.paper import chain, unrated

SOURCE = build(chain(2)).views[0]
(UNIT,) = SOURCE.generators
CURVE = Cost(points=((0, 0), (1, 1), (2, 3)))


def test_the_papers_own_model_draws_no_remark():
    assert review(build(unrated("case14")).views) == ()


@pytest.mark.parametrize(
    ("generators", "named", "lack"),
    [
        ((UNIT, UNIT._replace(row=2)), "bus 1", "several generators on a bus"),
        ((UNIT._replace(cost_p=CURVE),), "generator 1", "piecewise-linear costs"),
        ((UNIT._replace(cost_q=CURVE),), "generator 1", "costs of reactive power"),
        ((UNIT._replace(cost_q=Cost((0, 1))),), "generator 1", "costs of reactive power"),
        ((UNIT._replace(q_per_p=0.3),), "generator 1", "a fixed power factor"),
    ],
)
def test_refusals(generators, named, lack):
    view, message = SOURCE._replace(generators=generators), f"^{named}: .* cannot model {lack}"
    with pytest.raises(InputError, match=message):
        review([view])
    with pytest.raises(InputError, match=message):
        make_agent(view, Settings("paper"))


def test_every_kind_of_refusal_comes_at_once():
    units = (UNIT._replace(cost_p=CURVE), UNIT._replace(row=2, q_per_p=0.3))
    with pytest.raises(InputError) as caught:
        review([SOURCE._replace(generators=units)])
    assert len(caught.value.problems) == 3


def test_warnings_name_the_elements():
    case = edgeopf.load(matpower("case9"))
    case.branch[3, Branch.ANGMAX] = 30
    cubic = np.insert(case.gencost, 4, [0, 1e-5, 0], axis=1)
    cubic[:, 3] = 4
    case = type(case)(case.name, case.base_mva, case.bus, case.gen, case.branch, cubic)
    ratings, angles, costs = review(build(case).views)
    assert "line ratings (branch 1, branch 2, branch 3, branch 4, branch 5 and 4 more)" in ratings
    assert "angle limits (branch 4)" in angles
    assert "convex quadratic costs (generator 2)" in costs


def test_solve_warns_and_refuses():
    with pytest.warns(UserWarning, match="has no line ratings"):
        edgeopf.solve(matpower("case9"), "paper", max_iterations=1)
    with pytest.raises(InputError, match="piecewise-linear"):
        edgeopf.solve(matpower("case30pwl"), "paper")
