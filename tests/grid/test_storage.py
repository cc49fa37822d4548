"""Batteries and ramp limits, from each format."""

import pandapower as pp
import pytest

import edgeopf
from edgeopf.errors import InputError
from edgeopf.grid import build
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.grid.storage import batteries_of, ramps_of, with_batteries
from edgeopf.view import Battery, Ramp
from tests.support import four_bus, opendss

ROW = "40 0 0 10 50 5 8 0.9 0.8 9 -2 3 0 0 0.5 0 1"


def converted(case, final_charge=None):
    case, stores = with_batteries(case)
    grid = build(case) if isinstance(case, edgeopf.Case) else build_feeder(case, FeederOptions())
    units = {unit.row: unit for view in grid.views for unit in view.generators}
    return grid, batteries_of(grid, stores, final_charge), units


@pytest.mark.parametrize("row", [ROW, "40 10 50 5 8 0.9 0.8 9 -2 3 0 0 0.5 1"], ids=["17", "14"])
def test_powermodels_table(tmp_path, row):
    case = four_bus.case(tmp_path, f"mpc.storage = [{row[:-1]}0; {row}];")
    grid, batteries, units = converted(case)
    assert batteries == (Battery(40, 3, 0.2, 0, 1, 0.2, 0.9, 0.8, 0.01),)
    assert (*units[3][1:5], units[3].s_max) == pytest.approx((-0.11, 0.15, -0.04, 0.06, 0.18))
    assert (grid.generator_names[3], grid.notices) == ("storage 2", ())
    assert converted(case, final_charge=75)[1][0].final_energy == 0.75
    assert len(case.gen) == 2
    assert "only a schedule uses" in build(case).notices[0]


def test_a_full_final_charge_is_never_rounded_above_the_capacity(tmp_path):
    rows = "; ".join(ROW.replace(" 50 ", f" {10 + k / 7} ") for k in range(50))
    batteries = converted(four_bus.case(tmp_path, f"mpc.storage = [{rows}];"), 100)[1]
    assert [own.final_energy for own in batteries] == [own.energy_max for own in batteries]


def test_what_the_model_lacks_is_said(tmp_path):
    case = four_bus.case(tmp_path, f"mpc.storage = [{ROW}]; mpc.storage([13 16]) = 0.1;")
    converter, loss = converted(case)[0].notices
    assert "r and x: storage 1" in converter
    assert "q_loss" in loss


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("mpc.storage(1) = 7;", "storage 1: unknown bus 7"),
        ("mpc.storage(4) = 51;", "it holds 51 MWh, but must hold 0 to 50"),
        ("mpc.storage(5) = Inf;", "needs a finite range"),
        ("mpc.storage(6) = -5;", "charge_rating is -5"),
        ("mpc.storage(8) = 90;", "charge efficiency is 90"),
        ("mpc.storage(9) = NaN;", "discharge_efficiency is NaN"),
        ("mpc.storage(11) = 4;", "from 4 to 3 MVAr"),
        ("mpc.storage = [1 2 3];", "has 3 columns"),
        ("mpc.storage = 'big';", "matrix of numbers"),
    ],
)
def test_a_bad_battery_stops_a_plan_and_no_solve(tmp_path, edit, cause):
    case = four_bus.case(tmp_path, f"mpc.storage = [{ROW}];\n{edit}")
    with pytest.raises(InputError, match=cause):
        with_batteries(case)
    build(case)


def test_a_fault_names_its_line(tmp_path):
    case = four_bus.case(tmp_path, f"mpc.storage = [\n{ROW}\n9{ROW}\n];")
    with pytest.raises(InputError, match=f"line {four_bus.FIRST_EDIT_LINE + 2}: storage 2"):
        with_batteries(case)


def test_ramp_columns(tmp_path):
    edits = "mpc.gen = [mpc.gen zeros(2, 11)]; mpc.gen(:, RAMP_10) = 5; mpc.gen(2, RAMP_30) = 10;"
    case = four_bus.case(tmp_path, edits)
    assert ramps_of(case, build(case)) == (Ramp(10, 1, 0.6, 0.6), Ramp(30, 2, 0.4, 0.4))
    case = four_bus.case(tmp_path, edits + "mpc.gen(1, RAMP_10) = -1;")
    with pytest.raises(InputError, match="generator 1: RAMP_10 is -1"):
        ramps_of(case, build(case))


@pytest.mark.parametrize("unbalanced", [False, True])
def test_pandapower_storage(unbalanced):
    net = pp.create_empty_network(sn_mva=1)
    near, far = pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, near, s_sc_max_mva=500, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    by_phase = {"r0_ohm_per_km": 1, "x0_ohm_per_km": 1, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(net, near, far, 1, 0.3, 0.3, 0, 1, **by_phase)
    pp.create_storage(net, far, 0.1, 1)
    limits = {"min_e_mwh": 0.2, "min_p_mw": -0.6, "max_p_mw": 0.4, "sn_mva": 0.7}
    pp.create_storage(net, far, 0, 2, soc_percent=25, controllable=True, **limits)
    net.storage["charge_efficiency"] = 0.9
    grid, batteries, units = converted(edgeopf.load(net, unbalanced=unbalanced))
    assert batteries == (Battery(far, 2, 0.5, 0.2, 2, 0.5, 0.9, 1),)
    assert (*units[2][1:5], units[2].s_max) == pytest.approx((-0.4, 0.6, -0.7, 0.7, 0.7))
    assert "not controllable, so held at p_mw in every period: storage 0" in grid.notices


def test_opendss_storage(tmp_path, monkeypatch):
    opendss.without_child(monkeypatch)
    line = "New Storage.s bus1=village kV=12.47 kWrated=200 kVA=250 kvarMax=90 kvarMaxAbs=80"
    line += " kWhrated=800 %stored=40 %EffCharge=95 %IdlingkW=0.5 vminpu=0.8 vmaxpu=1.2"
    feeder = edgeopf.load(opendss.variant(tmp_path, line))
    grid, (battery,), units = converted(feeder)
    kilo = 1e3 * grid.base_mva
    assert [kilo * x for x in (*battery[2:6], battery.idle_loss)] == pytest.approx(
        [320, 160, 800, 320, 1]
    )
    assert battery[6:8] == (0.95, 0.9)
    assert [kilo * x for x in units[battery.row][1:5]] == pytest.approx([-200, 200, -80, 90])
    assert grid.generator_names[battery.row] == "Storage.s"
    assert any("not dispatched: Storage.s" in notice for notice in feeder.notices)
    assert not any("Storage.s" in notice for notice in grid.notices)
    with pytest.raises(InputError, match=r"line 2: Storage\.s: model=2 cannot be dispatched"):
        with_batteries(edgeopf.load(opendss.variant(tmp_path, line + " model=2")))
