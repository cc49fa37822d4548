"""The AC check passes true power flows, and rejects every doctored one."""

import cmath
import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from edgeopf.grid.check_network import Network
from edgeopf.view import Line, Output, View
from tests.support.planted import changed, feeder, plant, result_of, ring, with_bus, with_part

# Each way of judging, with an error that it must catch and one that it must allow.
WAYS = pytest.mark.parametrize(
    ("method", "bad", "fine"), [("newton", 3e-5, 3e-6), ("admm", 3e-3, 3e-4)], ids=lambda v: v
)
METHODS = pytest.mark.parametrize("method", ["newton", "admm", "paper"])


def faults(grid, answers, method):
    result = result_of(grid, answers, method)
    assert (result.status == "optimal") == result.check.passed == (not result.violations)
    return {(violation.kind, violation.element) for violation in result.violations}


def kinds(grid, answers, method):
    return {kind for kind, _ in faults(grid, answers, method)}


@METHODS
@pytest.mark.parametrize("scale", [1e-6, 1, 30])
@pytest.mark.parametrize("references", [(1,), (3,), (2, 4), ()])
def test_a_true_power_flow_passes(method, scale, references):
    assert faults(*ring(scale, references=references), method) == set()


@METHODS
def test_branch_flows_are_the_textbook_ones(method):
    grid, answers = ring()
    flows = {(a.id, flow.row): flow for a in answers for flow in a.flows}
    for branch in result_of(grid, answers, method).branches:
        sent, returned = flows[branch.from_bus, branch.row], flows[branch.to_bus, branch.row]
        reported = branch.p_from_mw, branch.q_from_mvar, branch.p_to_mw, branch.q_to_mvar
        assert reported == pytest.approx([100 * x for x in (*sent[1:3], *returned[1:3])])


@WAYS
@pytest.mark.parametrize(
    ("kind", "value", "sign"),
    [("p_min", 0.2, 1), ("p_max", 0.2, -1), ("q_min", 0.1, 1), ("q_max", 0.1, -1)],
)
def test_generator_limits(method, bad, fine, kind, value, sign):
    grid, answers = ring()
    for excess, expected in ((bad, {(kind, 2)}), (fine, set())):
        tight = with_part(grid, "generators", 2, **{kind: value + sign * excess})
        assert faults(tight, answers, method) == expected


@WAYS
def test_circles_and_capability_curves(method, bad, fine):
    grid, answers = ring()  # generator 2 gives 0.2 + 0.1j
    for excess in (bad, fine):
        circle = with_part(grid, "generators", 2, s_max=math.hypot(0.2, 0.1) - excess)
        assert faults(circle, answers, method) == ({("s_max", 2)} if excess == bad else set())
        sides = ((0, 1, 5), (0.8, -0.6, 0.1 - excess))
        curve = with_part(grid, "generators", 2, capability=sides)
        assert faults(curve, answers, method) == ({("capability", 2)} if excess == bad else set())


@WAYS
def test_fixed_power_factor(method, bad, fine):
    grid, answers = ring()
    for excess, expected in ((bad, {("power_factor", 2)}), (fine, set())):
        tied = with_part(grid, "generators", 2, q_per_p=(0.1 + excess) / 0.2)
        assert faults(tied, answers, method) == expected


@WAYS
def test_voltage_limits(method, bad, fine):
    grid, answers = ring()
    assert faults(with_bus(grid, 3, v_min=0.98 + bad), answers, method) == {("voltage_min", 3)}
    assert faults(with_bus(grid, 3, v_max=0.98 - bad), answers, method) == {("voltage_max", 3)}
    assert not faults(with_bus(grid, 3, v_min=0.98 + fine, v_max=0.98 + fine), answers, method)


@WAYS
@pytest.mark.parametrize("row", [1, 2, 4])
@pytest.mark.parametrize("rates_current", [False, True])
def test_ratings_hold_at_both_ends(method, bad, fine, row, rates_current):
    grid, answers = ring()
    carried = max(
        math.hypot(flow.p, flow.q) / (answer.vm if rates_current else 1)
        for answer in answers
        for flow in answer.flows
        if flow.row == row
    )
    for excess, expected in ((bad, {("rating", row)}), (fine, set())):
        rating = carried / (1 + excess)
        rated = with_part(grid, "lines", row, rating=rating, rates_current=rates_current)
        assert faults(rated, answers, method) == expected
    assert result_of(rated, answers, method).branches[row - 1].loading == pytest.approx(1 + fine)


@WAYS
def test_angle_limits_count_the_phase_shift(method, bad, fine):
    grid, answers = ring()
    for kind, sign in (("angle_min", 1), ("angle_max", -1)):
        for excess, expected in ((bad, {(kind, 2)}), (fine, set())):
            limited = with_part(grid, "lines", 2, **{kind: 0.07 + sign * excess})
            assert faults(limited, answers, method) == expected


@WAYS
def test_a_turned_solution_misses_the_reference_angle(method, bad, fine):
    grid, answers = ring(references=(3,))
    for turn, expected in ((bad, {("reference_angle", 3)}), (fine, set())):
        assert faults(grid, [a._replace(va=a.va + turn) for a in answers], method) == expected


@WAYS
@pytest.mark.parametrize("scale", [1e-5, 1])  # 1e-5 of 100 MVA is a kilowatt
@pytest.mark.parametrize("bus", [1, 4])
@pytest.mark.parametrize("power", ["p", "q"])
def test_a_wrong_set_point_fails_at_any_scale(method, bad, fine, scale, bus, power):
    grid, answers = ring(scale)
    (output,) = answers[bus - 1].outputs
    expected = "power_balance" if method == "newton" else f"replay_{power}"
    for error, is_caught in ((bad, True), (fine, False)):
        wrong = output._replace(**{power: getattr(output, power) + error * scale})
        found = kinds(grid, changed(answers, bus, outputs=(wrong,)), method)
        assert expected in found if is_caught else not found


def test_reported_voltages_must_match_the_replay():
    grid, answers = ring()
    assert faults(grid, changed(answers, 3, vm=0.982), "admm") == {("replay_voltage", 3)}
    assert faults(grid, changed(answers, 3, va=0), "admm") == {("replay_angle", 3)}


def test_a_limit_that_only_the_replay_breaks_fails():
    grid, answers = ring()
    tight, flattering = with_bus(grid, 3, v_min=0.9815), changed(answers, 3, vm=0.9809)
    assert faults(tight, flattering, "admm") == {("voltage_min", 3)}


@WAYS
def test_a_small_island_is_judged_by_its_own_size(method, bad, fine):
    (large, large_answers), (small, small_answers) = ring(), ring(1e-4, first=10)
    grid = replace(large, views=large.views + small.views)
    assert not faults(grid, large_answers + small_answers, method)
    hungry = with_bus(grid, 13, p_load=small.views[2].p_load + bad * 1e-4)
    found = faults(hungry, large_answers + small_answers, method)
    assert found
    assert all(bus > 10 for _, bus in found)


def test_small_mismatches_must_not_add_up():
    grid, answers = feeder(1000, step=0.002)
    heavier = tuple(view._replace(p_load=view.p_load + 2e-6) for view in grid.views)
    assert kinds(replace(grid, views=heavier), answers, "newton") == {"island_balance"}


def stiff_pair(impedance):
    volts = {1: 1.02 + 0j, 2: cmath.rect(1.0, -0.05)}
    volts[3] = volts[2] - complex(impedance, impedance) * 0.3
    lines = [Line(1, 1, 2, 0.02, 0.1), Line(2, 2, 3, impedance, impedance, rating=0.31)]
    return plant(volts, lines, {1: 0.6 + 0.1j}, [1])


def test_a_voltage_error_across_a_stiff_line_is_harmless_in_a_replay():
    grid, answers = stiff_pair(1e-9)
    assert not faults(grid, answers, "newton")
    rough = changed(answers, 3, vm=answers[2].vm + 1e-5)
    assert "power_balance" in kinds(grid, rough, "newton")
    result = result_of(grid, rough, "admm")
    assert result.status == "optimal"
    assert result.check.mismatch_pu > 1000
    assert result.branches[1].p_from_mw == pytest.approx(30 * math.cos(0.05), rel=1e-4)


def test_set_points_that_no_power_flow_fits_fail_and_keep_the_agents_flows():
    grid, answers = stiff_pair(1e-9)
    result = result_of(with_bus(grid, 3, p_load=100), changed(answers, 3, vm=1.01), "admm")
    assert [violation.kind for violation in result.violations] == ["replay_failed"]
    assert result.branches[1].p_from_mw == pytest.approx(30 * math.cos(0.05), rel=1e-4)


@METHODS
@pytest.mark.parametrize("value", [0.0, -1.0, 1e200, 1.7e308, math.inf, math.nan])
def test_wild_numbers_fail_and_still_give_strict_json(method, value):
    grid, answers = ring()
    grid = with_part(grid, "lines", 3, rating=5.0)
    for fields in ({"vm": value}, {"outputs": (Output(2, value, value),)}):
        result = result_of(grid, changed(answers, 4, **fields), method)
        assert json.loads(result.to_json())["status"] == "not_converged"


@METHODS
def test_a_lone_bus_with_no_load(method):
    grid, answers = plant({7: 1 + 0j}, [], {7: 0j}, [7])
    assert not faults(grid, changed(answers, 7, outputs=(Output(1, 1e-10, 0),)), method)
    assert faults(grid, changed(answers, 7, outputs=(Output(1, 1e-4, 0),)), method)


@pytest.mark.parametrize("seed", range(5))
def test_islands_match_scipy(seed):
    size, rng = 300, np.random.default_rng(seed)
    pairs = [(a, b) for a, b in rng.integers(size, size=(60 * (seed + 1), 2)).tolist() if a != b]
    lines = [Line(row, a, b, 1, 1) for row, (a, b) in enumerate(pairs)]
    views = [
        View(bus, 0, 0, 0, 0, 0, 2, lines=tuple(line for line in lines if bus in line[1:3]))
        for bus in range(size)
    ]
    links = sparse.coo_array((np.ones(len(pairs)), np.transpose(pairs)), shape=(size, size))
    assert Network(views).island.tolist() == connected_components(links, False)[1].tolist()
