"""The estimator's parts, against dense algebra and the AC check's physics."""

import numpy as np
import pytest

from edgeopf._core.estimate.front import IN_BALANCE, IN_BIAS, Front, turn
from edgeopf.grid.check_network import Network
from edgeopf.node.feedback.circuit import Port
from edgeopf.view import BALANCED, Line, View
from tests.support import village
from tests.support.simulation import Simulation, configs


def real(matrix):
    """A complex matrix as it acts on real and imaginary parts, in turn."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def test_two_sweeps_give_the_least_squares_solution_and_its_covariance():
    """The parent has the conductors 0 and 1, the child 2 and 3. One meter is on the line's current
    from conductor 1, and one on the voltage of conductor 2."""
    random = np.random.default_rng(1)

    def draw(*shape):
        return random.normal(size=shape) + 1j * random.normal(size=shape)

    line, source, known, errors, shared = draw(4, 4), draw(2, 2), draw(4), draw(3, 4), draw(4)
    factor, readings, at_child = 0.7 - 0.2j, draw(2), [2, 3, 0, 1]
    child, parent = Front(2, 2, 1), Front(2, 0, 1)
    child.admit(at_child, line)
    child.add_known(zip(at_child, known, strict=True), IN_BALANCE)
    child.add_shared(zip(at_child, shared, strict=True), IN_BIAS, 1)
    for error in errors:
        child.add_error(zip(at_child, error, strict=True), IN_BIAS)
    child.couple(4, 0, 1, 0)
    parent.admit([0, 1], source)
    for front, meter, reading in ((parent, 2, readings[0]), (child, 4, readings[1])):
        front.add_known([(meter, -reading)], IN_BALANCE)
        front.add_error([(meter, 0.5)], IN_BALANCE, 1.0)
    element, clamps = parent.blank(), [(2, 1, factor)]
    element.absorb([0, 1], child.eliminate())
    parent.add_metered(element, clamps)
    volts, bias, _ = parent.substitute(turn(parent.eliminate()))
    more_volts, more_bias, _ = child.substitute(parent.marginal([0, 1], clamps))

    admittance = line + np.pad(source, (0, 2))
    causes = np.column_stack([*errors, shared])
    exact, response = -np.linalg.solve(admittance, known), -np.linalg.solve(admittance, causes)
    expected = np.array([factor * (line[1] @ exact + known[1]), exact[2]])
    seen = real(np.array([factor * (line[1] @ response + causes[1]), response[2]]))[:, ::2] / 0.5
    covariance = np.linalg.inv(np.eye(4) + seen.T @ seen)
    found = covariance @ seen.T @ (readings - expected).view(float) / 0.5
    assert volts + more_volts == pytest.approx(exact + response @ found)
    assert bias + more_bias == pytest.approx(response @ found)
    form = response[3].imag
    assert child.inverse([(~1, 1j)], [(~1, 1j)]) == pytest.approx(form @ covariance @ form)


def test_a_transformer_with_shunts_is_the_same_from_both_ends():
    line = Line(1, 1, 2, 0.02, 0.1, 0.01, 0.03, 0.002, -0.04, tap=1.05, shift=0.5)
    network = Network([View(bus, 0, 0, 0, 0, 0.9, 1.1, lines=(line,)) for bus in (1, 2)])
    volts = np.array([1.03, 0.97 * np.exp(-0.55j)])
    flows = np.ravel(network.line_flows(volts))
    for bus, order in ((1, [0, 1]), (2, [1, 0])):
        currents = Port.of(bus, [line]).admittance() @ volts[order]
        assert volts[order] * currents.conj() == pytest.approx(flows[order])


def test_an_input_counts_once_and_its_correction_lasts_three_periods():
    with Simulation(configs(village.grid(), hosts=dict.fromkeys(range(1, 7), "a"))) as grid:
        grid.settle()
        grid.give("a", "bus", 1, vm_pu=1.03)
        seen = [grid.settle(1)[1] for _ in range(5)]
    assert [own.vm_measured.get(BALANCED) for own in seen] == [1.03, None, None, None, None]
    assert [own.answer.vm for own in seen] == pytest.approx([1.03] * 4 + [1.02], abs=2e-4)
