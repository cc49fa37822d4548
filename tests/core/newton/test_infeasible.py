"""An infeasible problem gets its least violation, with the limits and amounts named."""

from math import sqrt

import pytest

import edgeopf
from edgeopf.view import Cost, Generator, Line, View
from tests.support import cases
from tests.support.newton import solve_views
from tests.support.synthetic import feeder, with_lines


def two_buses(load=1.0, v_min=0.5, p_max=9.0, r=0.05, x=0.0, inverter=(), **limits):
    source = Generator(1, 0, p_max, -9, 9, Cost((0, 10)))
    buses = [View(1, 0, 0, 0, 0, 1, 1, 0.0, (source,)), View(2, load, 0, 0, 0, v_min, 1.1)]
    buses[1] = buses[1]._replace(generators=inverter)
    return with_lines(buses, [Line(7, 1, 2, r, x, **limits)])


def far_voltage(load, r=0.05):
    return (1 + sqrt(1 - 4 * r * load)) / 2


def violations(views):
    result, answers = solve_views(views)
    assert result.status == "infeasible"
    return {(v.kind, v.element): v.amount for answer in answers for v in answer.violations}


@pytest.mark.parametrize(
    ("views", "expected"),
    [
        (two_buses(v_min=0.97), {("voltage_min", 2): 0.97 - far_voltage(1)}),
        (two_buses(load=-3), {("voltage_max", 2): None, ("p_min", 1): None}),
        (two_buses(rating=0.8), {("rating", 7): 1 / far_voltage(1) - 0.8}),
        (two_buses(p_max=0.7), {("p_max", 1): 1 / far_voltage(1) - 0.7}),
        (two_buses(r=0, x=0.1, angle_max=0.05), {("angle_max", 7): 0.10068 - 0.05}),
        (
            [View(3, 0.6, 0.8, 0, 0, 0.9, 1.1, 0.0, (Generator(5, 0, 2, -2, 2, s_max=0.95),))],
            {("s_max", 5): 0.05},
        ),
        ([View(3, 0.4, -0.1, 0, 0, 0.9, 1.1)], {("p_shortage", 3): 0.4, ("q_surplus", 3): 0.1}),
    ],
)
def test_each_kind_of_limit_is_named_with_its_amount(views, expected):
    found = violations(views)
    assert found.keys() == expected.keys()
    for limit, amount in expected.items():
        assert amount is None or found[limit] == pytest.approx(amount, abs=1e-5)


def test_a_dear_inverter_gives_all_it_has_before_a_limit_gives_way():
    inverter = Generator(2, 0, 0.3, 0, 0, Cost((0, 900)))
    found = violations(two_buses(v_min=0.99, inverter=(inverter,)))
    assert found == {("voltage_min", 2): pytest.approx(0.99 - far_voltage(0.7), abs=1e-6)}


@pytest.mark.parametrize("margin", [1e-2, 1e-3, 1e-4, 1e-5])
def test_the_verdict_turns_where_the_limit_does(margin):
    assert solve_views(two_buses(v_min=far_voltage(1) - margin))[0].status == "optimal"
    found = violations(two_buses(v_min=far_voltage(1) + margin))
    assert found == {("voltage_min", 2): pytest.approx(margin, rel=0.01)}


def test_load_is_shed_where_no_power_flow_exists():
    assert violations(two_buses(load=8, p_max=99))[("p_shortage", 2)] == pytest.approx(3, abs=0.2)


def test_an_island_without_a_source_says_so():
    views = [view._replace(generators=(), v_min=0.95, v_max=1.05) for view in feeder(12)]
    short = sum(amount for (kind, _), amount in violations(views).items() if kind == "p_shortage")
    assert short == pytest.approx(sum(view.p_load for view in views), rel=1e-3)


@pytest.mark.parametrize("name", ["case9target", "case10ba", "case16am", "case16ci", "case85"])
def test_matpower_cases_without_a_solution(name):
    result = edgeopf.solve(cases.matpower(name))
    assert result.status == "infeasible"
    assert result.violations
    assert result.check.mismatch_pu < 1e-5  # the point is a true power flow


def test_the_wording():
    texts = [finding.text for finding in edgeopf.solve(cases.matpower("case85")).violations]
    assert texts[0] == "bus 54: 0.0261 p.u. under its minimum"
