"""Apparent-power ratings and capability curves, from each format to the optimum and back."""

from copy import deepcopy
from math import hypot, inf

import pandapower as pp
import pandas
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pypower.api import case9, ppoption, runopf

import edgeopf
from edgeopf import formats
from edgeopf.grid import build
from edgeopf.grid.columns import Gen
from tests.support import four_bus

pytestmark = pytest.mark.filterwarnings("ignore")


def generators(case):
    return [unit for view in build(edgeopf.load(case)).views for unit in view.generators]


@pytest.mark.parametrize(
    "curve",
    [
        (0, 200, -90, 10, -80, -60),
        (20, 60, -90, 30, -80, 10),  # its lines run on beyond PC2
        (0, 200, -100, 100, 80, -80),  # its lines cross, and so limit P
    ],
)
def test_a_matpower_curve_costs_what_pypower_finds(curve):
    case = case9()
    case["gen"] = case["gen"].astype(float)
    free = edgeopf.solve(case).objective
    case["gen"][1, Gen.PC1 : Gen.QC2MAX + 1] = curve
    result = edgeopf.solve(case)
    assert result.status == "optimal" and result.objective > free + 0.1
    assert result.objective == pytest.approx(
        runopf(case, ppoption(VERBOSE=0, OUT_ALL=0))["f"], 1e-6
    )


def test_only_a_rating_that_is_stated_as_one_counts(tmp_path):
    case = four_bus.case(tmp_path, "mpc.gen(:, MBASE) = 1; mpc.gen_s_max = [0; 20];")
    assert [unit.s_max for unit in generators(case)] == [inf, 0.4]
    result = edgeopf.solve(case)
    assert (result.status, result.notes) == ("optimal", ())
    assert hypot(result.generators[1].pg_mw, result.generators[1].qg_mvar) == pytest.approx(20)


def test_a_curve_that_matpower_calls_an_error_and_that_cuts_nothing_is_named(tmp_path):
    case = four_bus.case(tmp_path, "mpc.gen(2, PC1:QC2MAX) = [9 9 0 1 0 1];")
    assert build(case).notices == (
        "capability curves are not used unless PC1 is below PC2: generator 2",
    )


def test_paper_refuses_both_by_name(tmp_path):
    edits = "mpc.gen_s_max = [90 0]; mpc.gen(2, PC1:QC2MAX) = [0 25 -10 15 -10 5];"
    with pytest.raises(edgeopf.InputError) as caught:
        edgeopf.solve(four_bus.case(tmp_path, edits), "paper")
    assert [problem.partition(";")[0] for problem in caught.value.problems] == [
        "generator 1: the method paper cannot model an apparent-power rating",
        "generator 2: the method paper cannot model a capability curve",
    ]


@pytest.fixture(scope="module")
def saved_net():
    """A plant that is paid for P and for Q, on a short cable."""
    net = pp.create_empty_network()
    grid, bus = pp.create_bus(net, 20.0), pp.create_bus(net, 20.0)
    pp.create_line_from_parameters(net, grid, bus, 0.01, 0.1, 0.1, 0, 1)
    pp.create_load(net, bus, 2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, grid), "ext_grid", 1)
    limits = {"min_p_mw": 0, "max_p_mw": 4, "min_q_mvar": -9, "max_q_mvar": 9}
    pp.create_sgen(net, bus, 1, 5, sn_mva=1, controllable=True, **limits)
    pp.create_poly_cost(net, 0, "sgen", -3, cq1_eur_per_mvar=-3)
    return net


@pytest.fixture
def net(saved_net):
    return deepcopy(saved_net)


def with_curve(net, p=(0, 1, 3, 4), q_max=(3, 3, 2, 0), q_min=(-2, -2, -2, -1)):
    points = {"id_q_capability_curve": 7, "p_mw": p, "q_min_mvar": q_min, "q_max_mvar": q_max}
    net["q_capability_curve_table"] = pandas.DataFrame(points)
    net.sgen["id_q_capability_characteristic"], net.sgen["curve_style"] = 7, "straightLineYValues"
    net.sgen["reactive_capability_curve"] = True
    return net


def set_point(net):
    result = edgeopf.solve(net)
    assert result.status == "optimal"
    return result.generators[1].pg_mw, result.generators[1].qg_mvar


def test_a_pandapower_rating_is_max_s_mva_and_not_sn_mva(net):
    assert set_point(net) == pytest.approx((4, 9), abs=1e-5)
    net.sgen["max_s_mva"] = 2.5
    assert set_point(net) == pytest.approx((2, 1.5), abs=1e-3)


def test_a_pandapower_curve_holds_at_the_dispatched_power(net):
    create_q_capability_characteristics_object(with_curve(net))
    assert set_point(net) == pytest.approx((3, 2), abs=1e-5)
    assert build(edgeopf.load(net)).notices == ()


def test_a_fixed_sgen_is_cut_to_its_curve_as_in_pandapower(net):
    create_q_capability_characteristics_object(with_curve(net))
    net.sgen.loc[0, ["controllable", "p_mw"]] = False, 2.0
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert build(edgeopf.load(net)).views[1].q_load == -2.5
    assert net.res_ext_grid.q_mvar[0] == pytest.approx(-2.5, abs=1e-4)


@pytest.mark.parametrize(
    ("curve", "problem"),
    [
        ({"q_max": (3, 1, 3, 0)}, "has a dent at 1 MW"),
        ({"p": (0, 1, 2, 3)}, "has a dent at 3 MW"),  # it is flat beyond its last point
        ({"p": (0, 1, 1, 4)}, "two points at one p_mw"),
        ({"q_min": (4, 0, 0, 0)}, "q_min_mvar above"),
        ({"p": (), "q_min": (), "q_max": ()}, "has 0 points for curve 7"),
    ],
)
def test_a_curve_that_cannot_be_modelled_is_refused(net, curve, problem):
    with pytest.raises(edgeopf.InputError, match=f"sgen 0: .*{problem}"):
        edgeopf.load(with_curve(net, **curve))


def test_both_survive_json_and_every_writer(net, tmp_path):
    with_curve(net).sgen["max_s_mva"] = 3.5
    plant = generators(net)[1]
    assert (plant.s_max, len(plant.capability)) == (3.5, 3)
    pp.to_json(net, tmp_path / "net.json")
    notices = formats.save(edgeopf.load(net), tmp_path / "plain.m")
    assert sum("MATPOWER ignores" in notice for notice in notices) == 2
    edgeopf.write_result(edgeopf.solve(net), net, tmp_path / "solved.m")
    for name in ("net.json", "plain.m", "solved.m"):
        assert generators(tmp_path / name)[1] == plant
