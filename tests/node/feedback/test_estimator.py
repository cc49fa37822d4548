"""The estimator's parts, against dense algebra and the AC check's physics."""

import numpy as np
import pytest

from edgeopf.grid.check_network import Network
from edgeopf.node.feedback.gaussian import Block, LeastSquares
from edgeopf.node.feedback.lines import across
from edgeopf.view import BALANCED, Line, View
from tests.support import village
from tests.support.simulation import Simulation, configs


def test_two_sweeps_give_the_least_squares_solution_and_its_covariance():
    random = np.random.default_rng(1)
    rows, values = random.normal(size=(12, 5)), random.normal(size=12)
    rows[:6, :1], rows[6:, 3:] = 0, 0  # the child has unknowns 1 to 4, and the parent 0 to 2
    child, parent = LeastSquares(4, 2), LeastSquares(3, 0)
    for k, (row, value) in enumerate(zip(rows, values, strict=True)):
        system, terms = (child, row[1:]) if k < 6 else (parent, row[:3])
        system.observe(dict(enumerate(terms)), value, 0.25)
    parent.absorb([1, 2], child.eliminate())
    parent.eliminate()
    parent.substitute(Block([], []))
    child.substitute(parent.marginal([1, 2]))
    assert [parent.mean[0], *child.mean] == pytest.approx(np.linalg.lstsq(rows, values)[0])
    form = np.array([0, 1, 0, 0, -2])
    expected = form @ np.linalg.inv(4 * rows.T @ rows) @ form
    assert child.variance({0: 1, 3: -2}) == pytest.approx(expected)


def test_a_transformer_with_shunts_is_crossed_both_ways():
    line = Line(1, 1, 2, 0.02, 0.1, 0.01, 0.03, 0.002, -0.04, tap=1.05, shift=0.5)
    network = Network([View(bus, 0, 0, 0, 0, 0.9, 1.1, lines=(line,)) for bus in (1, 2)])
    (sent,), (returned,) = network.line_flows(np.array([1.03, 0.97 * np.exp(-0.55j)]))
    assert across(line, 1, 1.03, sent) == pytest.approx((0.97, returned))
    assert across(line, 2, 0.97, returned) == pytest.approx((1.03, sent))


def test_an_input_counts_once_and_its_correction_lasts_three_periods():
    with Simulation(configs(village.grid(), hosts=dict.fromkeys(range(1, 7), "a"))) as grid:
        grid.settle()
        grid.give("a", "bus", 1, vm_pu=1.03)
        seen = [grid.settle(1)[1] for _ in range(5)]
    assert [own.vm_measured.get(BALANCED) for own in seen] == [1.03, None, None, None, None]
    assert [own.answer.vm for own in seen] == pytest.approx([1.03] * 4 + [1.02], abs=2e-4)
