"""MATPOWER's conventions, as they reach the views."""

from math import inf, radians

import numpy as np
import pytest

from edgeopf.grid import build
from edgeopf.view import Cost, Generator, Line
from tests.support import four_bus


@pytest.fixture
def grid(tmp_path):
    return lambda edits="": build(four_bus.case(tmp_path, edits))


def first_line(grid):
    return grid.views[0].lines[0]


def second_generator(grid):
    return grid.views[2].generators[0]


def test_per_unit(grid):
    plain = grid()
    assert (plain.base_mva, plain.notices) == (50, ())
    assert plain.views[1][:8] == (20, 0.6, 0.2, 0, 0.1, 0.95, 1.05, None)
    assert first_line(plain) == Line(1, 10, 20, 0.01, 0.04, 0, 0.01, 0, 0.01, rating=1.2)
    assert plain.views[3].lines[0] == Line(3, 30, 40, 0.01, 0.06, tap=0.98, shift=radians(2))
    assert plain.views[0].generators == (Generator(1, 0, 2, -0.8, 0.8, Cost((7, 1500, 50))),)


def test_what_is_out_of_service_is_left_out_and_rows_keep_their_numbers(grid):
    edited = grid("mpc.bus(2, BUS_TYPE) = NONE; mpc.gen(1, [GEN_STATUS PMAX]) = [-1 NaN];")
    assert [view.id for view in edited.views] == [10, 30, 40]
    assert [[line.row for line in view.lines] for view in edited.views] == [[4], [3], [3, 4]]
    assert [g.row for view in edited.views for g in view.generators] == [2]
    assert edited.views[0].reference_angle == 0


def test_open_lines_are_kept_apart_if_they_could_close(grid):
    edited = grid("mpc.branch(5, 1:2) = [20 40]; mpc.branch(2, BR_STATUS) = 0;")
    assert [line.row for line in edited.open_lines] == [2]
    assert [line.row for line in edited.views[1].lines] == [1]


@pytest.mark.parametrize(
    ("written", "meant"),
    [("0 0", (-inf, inf)), ("-360 360", (-inf, inf)), ("0 5", (0, 5)), ("-5 0", (-5, 0)),
     ("0 360", (0, inf)), ("-400 30", (-inf, 30))],
)  # fmt: skip
def test_angle_limits(grid, written, meant):
    line = first_line(grid(f"mpc.branch(1, [ANGMIN ANGMAX]) = [{written}];"))
    assert (line.angle_min, line.angle_max) == tuple(map(radians, meant))


@pytest.mark.parametrize("rating", ["0", "1e10", "Inf"])
def test_no_rating(grid, rating):
    assert first_line(grid(f"mpc.branch(1, RATE_A) = {rating};")).rating == inf


def test_a_shift_applies_with_tap_zero(grid):
    line = first_line(grid("mpc.branch(1, SHIFT) = -3;"))
    assert (line.tap, line.shift) == (1, radians(-3))


@pytest.mark.parametrize(
    ("q_limits", "ratio", "noticed"),
    [("-4 0", 0.4, False), ("0 2", -0.2, False), ("0 0", None, False), ("-4 2", None, True)],
)
def test_dispatchable_load(grid, q_limits, ratio, noticed):
    edited = grid(f"mpc.gen(2, [PMIN PMAX QMIN QMAX]) = [-10 0 {q_limits}];")
    assert second_generator(edited).q_per_p == ratio
    assert any("generator 2" in notice for notice in edited.notices) == noticed


@pytest.mark.parametrize(
    ("row", "cost"),
    [
        ("2 0 0 2 3 4 99 99 99 99 99 99", Cost((4, 150))),
        ("2 0 0 4 0 0 3 4 0 0 0 0", Cost((4, 150))),
        ("1 0 0 2 10 100 20 300 0 0 0 0", Cost((-100, 1000))),
        ("1 0 0 3 0 0 10 100 25 400 0 0", Cost(points=((0, 0), (0.2, 100), (0.5, 400)))),
        ("1 0 0 4 0 0 5 50.0001 10 100 25 400", Cost(points=((0, 0), (0.2, 100), (0.5, 400)))),
    ],
)
def test_costs(grid, row, cost):
    found = second_generator(grid(f"mpc.gencost(2, 1:12) = [{row}];")).cost_p
    assert found.coefficients == pytest.approx(cost.coefficients)
    np.testing.assert_allclose(found.points, cost.points)


def test_the_second_half_of_the_costs_prices_q(grid):
    edited = grid("mpc.gencost = [mpc.gencost; 2 0 0 1 1 0 0; 2 0 0 2 2 0 0];")
    assert second_generator(edited).cost_q == Cost((0, 100))


def test_no_costs_means_least_losses(grid):
    edited = grid("mpc.gencost = [];")
    assert {g.cost_p for view in edited.views for g in view.generators} == {Cost((0, 50))}
    assert "least losses" in edited.notices[0]


@pytest.mark.parametrize(
    ("edits", "angles", "notice"),
    [
        ("mpc.bus(1, BUS_TYPE) = PV;", {10: 1}, "no reference bus: bus 10 serves"),
        ("mpc.bus(4, BUS_TYPE) = REF;", {10: 1}, "free at bus 40"),
        ("mpc.branch([2 4], BR_STATUS) = 0;", {10: 1, 30: 3}, "bus 30, bus 40 has no reference"),
        ("mpc.bus(5, :) = [50 3 0 0 0 0 1 1 0 20 1 1 1];", {10: 1}, "no path to a source: bus 50"),
    ],
)
def test_each_island_gets_one_reference(grid, edits, angles, notice):
    edited = grid(f"mpc.bus(:, VA) = 1:4; {edits}")
    found = {v.id: v.reference_angle for v in edited.views if v.reference_angle is not None}
    assert found == {bus: radians(angle) for bus, angle in angles.items()}
    assert notice in edited.notices[-1]


@pytest.mark.parametrize(
    ("edits", "name"),
    [
        ("mpc.dcline = [10 40 1 5 5];", "mpc.dcline (DC lines)"),
        ("mpc.if.map = [1 2];", "mpc.if (interface flow limits)"),
        ("mpc.reserves.req = 5;", "mpc.reserves"),
        ("mpc.storage = [1 2];", "mpc.storage"),
        ("mpc.branch(1, 24) = 0.1;", "mpc.branch holds data beyond column 21"),
        ("mpc.bus_name = {'one'};", "mpc.bus_name is not used"),
    ],
)
def test_data_that_are_not_used_are_named(grid, edits, name):
    (notice,) = grid(edits).notices
    assert name in notice


def test_a_grid_connection_that_only_exports_is_a_source(grid):
    edited = grid(
        "mpc.gen(:, [PMIN PMAX QMIN QMAX]) = [-90 0 0 0; -1 0 0 0]; mpc.bus(2, PD) = -70;"
    )
    assert len(edited.views) == 4


def test_a_capability_curve_outside_the_limits_changes_nothing(grid):
    assert grid("mpc.gen(2, PC1:QC2MAX) = [0 25 -30 30 -10 15];") == grid()
