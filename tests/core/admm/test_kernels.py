"""The x-update and the y-update against scipy, on seeded random problems."""

import cmath
import random
from collections import Counter
from itertools import accumulate
from math import inf

import numpy as np
import pytest
from scipy.optimize import minimize

from edgeopf.view import Cost, Generator, Line, View
from tests.support.extensions import admm_probe
from tests.support.subproblems import Subproblem


def noise(rng, size):
    return complex(rng.gauss(0, size), rng.gauss(0, size))


def random_cost(rng):
    kind = rng.choice(["free", "linear", "tie", "quadratic", "quartic", "piecewise"])
    if kind == "piecewise":
        slopes = sorted(rng.uniform(-1, 4) for _ in range(4))
        values = accumulate((0.4 * slope for slope in slopes), initial=0.0)
        return Cost(points=tuple((0.4 * k - 0.8, value) for k, value in enumerate(values)))
    coefficients = {
        "free": (),
        "linear": (1.0, rng.uniform(-1, 4)),
        "tie": (0.0, 2.0),
        "quadratic": (0.0, rng.uniform(0, 3), rng.uniform(0, 2)),
        "quartic": (0.0, rng.uniform(0, 3), 0.5, 0.1, rng.uniform(0.1, 1)),
    }
    return Cost(coefficients[kind])


def random_generator(rng, row):
    """Only the first may be unlimited: two such with different prices would have no optimum."""
    if rng.random() < 0.25:
        q_per_p, p_min = rng.choice([-0.5, 0.0, 0.3]), -rng.uniform(0.1, 1)
        q_limits = sorted((0.0, rng.choice([0.7, 1]) * q_per_p * p_min))
        if q_per_p == 0:
            q_limits = (-1.0, 1.0)
        return Generator(row, p_min, 0.0, *q_limits, random_cost(rng), random_cost(rng), q_per_p)
    ranges = [(0.0, rng.uniform(0, 1)), (-1.0, 1.0), (0.3, 0.3)] + [(-inf, inf)] * (row == 1)
    return Generator(row, *rng.choice(ranges), *rng.choice(ranges), *map(random_cost, (rng, rng)))


def with_ratings(rng, unit):
    """Half get a circle or a curve, neither of which cuts off (0.3, 0.3) or the origin."""
    if rng.random() < 0.5:
        return unit
    normals = [cmath.rect(1, rng.uniform(-3.2, 3.2)) for _ in range(rng.choice([0, 2]))]
    curve = tuple((normal.real, normal.imag, rng.uniform(0.45, 0.7)) for normal in normals)
    return unit._replace(s_max=rng.choice([0.5, 1.0, inf]), capability=curve)


def random_subproblem(seed, rated=False):
    rng = random.Random(seed)
    band = rng.choice([(0.95, 1.05), (1.02, 1.02), (0.0, inf), (0.9, 1.0)])
    units = tuple(random_generator(rng, 1 + k) for k in range(rng.choice([0, 1, 1, 1, 2, 4])))
    if rated:
        units = tuple(with_ratings(rng, unit) for unit in units)
    load, shunt = rng.choice([0j, noise(rng, 0.3)]), rng.choice([0j, noise(rng, 0.1)])
    view = View(1, load.real, load.imag, shunt.real, shunt.imag, *band, None, units)
    turn = cmath.rect(1, rng.uniform(-3.2, 3.2))
    rhos = 10 ** rng.uniform(1.3, 3), 10 ** rng.uniform(-1, 1)
    target = (turn * (1 + noise(rng, 0.05)), noise(rng, 0.3), *rhos, 1 + noise(rng, 0.3))
    start = turn * (1 + noise(rng, rng.choice([0.01, 0.4])))
    return Subproblem(view, 2.0, target, start, [noise(rng, 0.5) for _ in units])


@pytest.mark.parametrize("safely", [False, True], ids=["newton first", "interior point alone"])
@pytest.mark.parametrize("rated", [False, True], ids=["boxes", "circles and curves"])
def test_x_update_is_as_good_as_slsqp(safely, rated):
    statuses, compared = Counter(), 0
    for seed in range(150):
        problem = random_subproblem(seed, rated)
        status, voltage, outputs, _ = problem.compiled().solve(safely)
        statuses[status] += 1
        ours = problem.point(voltage, outputs)
        assert problem.violation(ours) < 1e-12, seed
        theirs = problem._replace(voltage=problem.target[0]).slsqp(1e-12)()
        if problem.violation(theirs.x) < 1e-10:
            assert problem.objective(ours)[0] <= theirs.fun + 1e-7, seed
            compared += abs(problem.objective(ours)[0] - theirs.fun) < 1e-6
    assert compared > 135
    assert statuses["unsolved"] == 0 and statuses["interior_point"] > 10
    assert safely or statuses["newton"] > 75


def test_newton_and_interior_point_agree():
    for seed in range(2000):
        compiled = random_subproblem(seed).compiled()
        (_, voltage, _, price), (status, other, _, other_price) = map(compiled.solve, (False, True))
        assert status == "interior_point", seed
        assert abs(voltage - other) < 1e-7 and abs(price - other_price) < 1e-6, seed


def test_price_is_the_cost_of_more_load():
    def least(problem, extra):
        view = problem.view
        view = view._replace(p_load=view.p_load + extra.real, q_load=view.q_load + extra.imag)
        problem = problem._replace(view=view)
        return problem.objective(problem.point(*problem.compiled().solve()[1:3]))[0]

    for problem in map(random_subproblem, range(40)):
        slope = sum(
            axis * (least(problem, 1e-6 * axis) - least(problem, -1e-6 * axis)) / 2e-6
            for axis in (1, 1j)
        )
        assert problem.compiled().solve()[3] == pytest.approx(slope + problem.target[4], abs=1e-5)


def test_x_update_leaves_a_start_on_the_maximum():
    view = View(1, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0)
    problem = Subproblem(view, 1.0, (1 + 0j, 0j, 10.0, 1.0, 0j), -1 + 0j, [])
    assert problem.compiled().solve()[:2] == ("interior_point", pytest.approx(1))


def test_costs_that_fall_without_end_are_not_solved():
    units = tuple(Generator(k, -inf, inf, 0.0, 0.0, Cost((0.0, float(k)))) for k in (1, 2))
    view = View(1, 0.0, 0.0, 0.0, 0.0, 0.9, 1.1, None, units)
    problem = Subproblem(view, 1.0, (1 + 0j, 0j, 10.0, 1.0, 0j), 1 + 0j, [0j, 0j])
    assert problem.compiled().solve()[0] == "unsolved"


def ends_of(line, x):
    """V and I at both sides, from the to side's voltage and the series current."""
    far, through = complex(x[0], x[1]), complex(x[2], x[3])
    ratio, near = cmath.rect(line.tap, line.shift), far + complex(line.r, line.x) * through
    into_near = (through + complex(line.g_from, line.b_from) * near) / ratio.conjugate()
    return np.array([ratio * near, into_near, far, complex(line.g_to, line.b_to) * far - through])


def room_of(line, ends):
    flows = abs(ends[1::2]) * (1 if line.rates_current else abs(ends[::2]))
    angle = line.shift + cmath.phase(ends[0] / ends[2] / cmath.rect(1, line.shift))
    return np.minimum([*(line.rating - flows), angle - line.angle_min, line.angle_max - angle], 9)


def random_line(rng):
    size, shift = rng.choice([1e-9, 1e-3, 0.1, 0.3]), rng.choice([0.0, 0.1, 2.618])
    low, high = rng.choice([(-inf, inf), (-0.03, 0.03), (-inf, 0.0), (0.02, 0.02)])
    if size < 0.1:
        low, high = -0.5, 0.5
    charging = rng.choice([0.0, 0.05])
    return Line(
        1, 1, 2, size * rng.choice([0, 0.5]), size * rng.choice([1, 1, -1]), charging / 10,
        charging, 0.0, charging, rng.choice([1.0, 0.95]), shift, rng.choice([inf, 0.4, 0.8]),
        rng.random() < 0.5, low + shift, high + shift,
    )  # fmt: skip


def y_update(line, *target):
    return admm_probe().solve_line(View(1, 0.0, 0.0, 0.0, 0.0, 0.9, 1.1, lines=(line,)), *target)


@pytest.mark.parametrize("block", range(3))
def test_y_update_is_as_good_as_slsqp(block):
    def compare(rng):
        line, start = random_line(rng), [1, 0, rng.gauss(0, 0.6), rng.gauss(0, 0.3)]
        target = ends_of(line, start) + [noise(rng, 0.03) for _ in range(4)]
        rhos = np.array([10 ** rng.uniform(low, low + 1) for low in (1, 0, 1, 0)])
        prices = np.array([1 + noise(rng, 0.1) for _ in range(2)])

        def objective(ends):
            paid = prices.conj() @ (ends[::2] * ends[1::2].conj())
            return rhos @ abs(ends - target) ** 2 / 2 + paid.real

        status, ours = y_update(line, target, rhos, prices)
        ours = np.array(ours)
        through = complex(line.g_to, line.b_to) * ours[2] - ours[3]
        assert status in ("newton", "interior_point")
        assert ends_of(line, [ours[2].real, ours[2].imag, through.real, through.imag]) == (
            pytest.approx(ours, abs=1e-13)
        )
        assert room_of(line, ours).min() > -1e-9
        limits = {"type": "ineq", "fun": lambda x: room_of(line, ends_of(line, x))}
        theirs = minimize(
            lambda x: objective(ends_of(line, x)), start, method="SLSQP", constraints=limits,
            options={"ftol": 1e-12},
        )  # fmt: skip
        if limits["fun"](theirs.x).min() > -1e-10:
            assert objective(ours) <= theirs.fun + 1e-7
        return abs(objective(ours) - theirs.fun) < 1e-6, room_of(line, ours).min() < 1e-8

    agreed, bound = np.sum([compare(random.Random(50 * block + k)) for k in range(50)], axis=0)
    assert agreed >= 46 and bound >= 15


def test_y_update_refuses_rhos_that_leave_it_concave():
    line = Line(1, 1, 2, 0.01, 0.1)
    assert y_update(line, [1, 0, 1, 0], [1.0] * 4, [1, 9])[0] == "too_soft"
    assert y_update(line, [1, 0, 1, 0], [20.0] * 4, [1, 9])[0] == "newton"
