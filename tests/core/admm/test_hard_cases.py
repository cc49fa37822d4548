"""Negative and vanishing prices, saddles, stiff couplers and inverters' ratings.

A cost in a table is Ipopt's from many starts: that of every local minimum that it found.
"""

from math import hypot, inf

import pytest

import edgeopf
from benchmarks.random_grids import random_case
from edgeopf.view import Cost, Generator, Line, View, lines_by_bus
from tests.support import cases
from tests.support.admm import check_optimum, solve

FREE = Cost()


def linear(price):
    return Cost((0.0, price))


def plant(cost=FREE, p_max=1.0, q_max=0.0, **limits):
    return Generator(0, 0.0, p_max, -q_max, q_max, cost, **limits)


def star(cost, laterals, *, cost_q=FREE, rating=inf, head=0.01 + 0.03j, band=0.1):
    """A substation, a line to a busbar, and identical laterals with a load and these plants."""
    lines = [Line(1, 1, 2, head.real, head.imag, rating=rating)]
    lines += [Line(2 + k, 2, 3 + k, 0.03, 0.015) for k in range(len(laterals))]
    ends, rows = lines_by_bus(lines), iter(range(2, 99))
    source = Generator(1, -50.0, 50.0, -50.0, 50.0, cost, cost_q)
    views = [
        View(1, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, (source,), ends[1]),
        View(2, 0.0, 0.0, 0.0, 0.0, 1 - band, 1 + band, None, (), ends[2]),
    ]
    for bus, plants in enumerate(laterals, start=3):
        units = tuple(unit._replace(row=next(rows)) for unit in plants)
        views.append(View(bus, 0.15, 0.05, 0.0, 0.0, 1 - band, 1 + band, None, units, ends[bus]))
    return views


NONCONVEX = {
    "negative price": (star(linear(-35), [[plant(q_max=0.6)]]), [-5.92151, -5.68904]),
    "two laterals": (star(linear(40), [[plant(linear(-90))]] * 2, rating=0.8), [-131.614]),
    "four laterals": (star(linear(40), [[plant(linear(-90))]] * 4, rating=1.3), [-223.413]),
    "most feed-in": (
        star(FREE, [[plant(linear(-1), q_max=0.3)]] * 2, rating=1.2),
        [-1.52791, -1.52769],
    ),
    "most reactive export": (star(FREE, [[plant(q_max=0.4)]] * 2, cost_q=linear(9)), [-6.14278]),
    "most reactive import": (
        star(FREE, [[plant(q_max=0.4)]] * 2, cost_q=linear(-9)),
        [-9.33631, -8.43178],
    ),
    "concave costs": (
        star(linear(60), [[plant(Cost((0.0, 20.0, -8.0)))]] * 2, rating=0.7),
        [-28.9323],
    ),
}


def is_at_a_minimum(result, minima):
    return result.status == "optimal" and any(
        result.objective == pytest.approx(cost, rel=5e-4) for cost in minima
    )


@pytest.mark.parametrize("name", NONCONVEX)
def test_ends_at_a_local_minimum(name):
    views, minima = NONCONVEX[name]
    result, _ = solve(views)
    assert is_at_a_minimum(result, minima) and result.iterations < 1000


@pytest.mark.parametrize("q_max", [0.2, 0.6, 1.0])
def test_a_negative_price_adds_to_the_loads_own_flow(q_max):
    """Either end of the range is a local minimum, and absorbing makes the larger losses."""
    _, answers = solve(star(linear(-35), [[plant(q_max=q_max)]]))
    assert answers[2].outputs[0].q == pytest.approx(-q_max)


@pytest.mark.parametrize(("seed", "saddle"), [(2655, -14.6867), (3187, -10.4721), (3774, -49.5014)])
def test_a_perturbation_overcomes_stiff_penalties(seed, saddle):
    """In these grids the penalties have grown large by the time that the saddle is reached."""
    result = edgeopf.solve(random_case(seed), "admm")
    assert result.status == "optimal" and result.objective < saddle * (1 + 1e-3)


def test_leaves_a_start_on_the_saddle():
    """Equal shares are optimal while each plant is capped at its share, and a saddle after that."""
    views, minima = NONCONVEX["two laterals"]
    capped = star(linear(40), [[plant(linear(-90), p_max=0.555)]] * 2, rating=0.8)
    saddle, starts = solve(capped)
    assert saddle.status == "optimal" and not is_at_a_minimum(saddle, minima)
    assert is_at_a_minimum(solve(views, starts)[0], minima)


@pytest.mark.parametrize("currency", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("wanted", [0.0, -0.4])
def test_stops_where_marginal_costs_vanish(currency, wanted):
    tracking = Cost(tuple(currency * c for c in (wanted**2, -2 * wanted, 1.0)))
    result, answers = solve(star(tracking, [[plant(q_max=0.3)], []]))
    assert result.status == "optimal" and result.iterations < 500
    assert answers[0].outputs[0].p == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("impedance", [1e-6j, 1e-8, 6e-11 + 8e-11j])
@pytest.mark.parametrize("price", [5, -90])
def test_rating_binds_on_a_stiff_coupler(impedance, price):
    result, answers = solve(star(linear(40), [[plant(linear(price))]], rating=0.5, head=impedance))
    assert result.status == "optimal"
    assert hypot(*answers[0].outputs[0][1:]) == pytest.approx(0.5, rel=5e-4)


STEPS = Cost(points=((0.0, 0.0), (0.3, 1.5), (1.0, 12.0)))
CURVE = ((0.6, 0.8, 0.5), (0.6, -0.8, 0.5))
SHAPED = {
    "circle": [plant(q_max=1.0, s_max=0.8)],
    "circle that touches the box": [plant(q_max=1.0, s_max=1.0)],
    "curve": [plant(q_max=0.5, capability=CURVE)],
    "curve and circle": [plant(STEPS, q_max=0.5, s_max=0.7, capability=CURVE)],
    "power factor": [plant(q_max=1.0, q_per_p=-0.3, s_max=0.6)],
    "night": [plant(q_max=1.0, s_max=0.0), plant(p_max=0.0, q_max=1.0, s_max=0.04)],
    "several": [
        plant(STEPS, q_max=1.0, s_max=0.4),
        plant(Cost((0.0, 3.0, 4.0)), q_max=1.0, s_max=0.3),
        plant(q_max=0.5, q_per_p=0.2, capability=((0.6, 0.8, 0.2),)),
    ],
}


@pytest.mark.parametrize("name", SHAPED)
@pytest.mark.parametrize("band", [0.1, 0.02])
def test_circles_and_curves_bind_and_hold_exactly(name, band):
    views = star(linear(40), [SHAPED[name]], cost_q=linear(6), band=band)
    excess = [
        max([hypot(p, q) - unit.s_max, *(a * p + b * q - c for a, b, c in unit.capability)])
        for unit, (_, p, q) in zip(SHAPED[name], check_optimum(views)[2].outputs, strict=True)
    ]
    assert max(excess) == pytest.approx(0, abs=1e-12)


def test_a_congested_grid_is_not_called_infeasible():
    result = edgeopf.solve(edgeopf.load(cases.pglib("case179_goc__api")), "admm")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(1.8834e6, rel=1e-3)  # PGLib's baseline
