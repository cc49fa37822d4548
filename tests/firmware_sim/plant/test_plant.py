"""The plant and the ideal dispatch, each against PYPOWER."""

from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runopf, runpf

from edgeopf.demo import FEEDER
from edgeopf.errors import InputError
from edgeopf.formats import load
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.profile.clock import HOUR
from edgeopf.profile.model import Profile
from firmware_sim.plant.model import prepare
from firmware_sim.plant.power_flow import PowerFlow
from firmware_sim.plant.state import Conditions, Instrument, Place
from firmware_sim.results import samples
from tests.support import bench, cases

QUIET = {"VERBOSE": 0, "OUT_ALL": 0}


def as_pypower(case):
    gen = np.pad(case.gen, ((0, 0), (0, max(0, 21 - case.gen.shape[1]))))
    matrices = {"bus": case.bus, "gen": gen, "branch": case.branch, "gencost": case.gencost}
    return {"version": "2", "baseMVA": case.base_mva} | {k: v.copy() for k, v in matrices.items()}


def solve_as_written(plant, open_lines=frozenset()):
    loads = {view.id: complex(view.p_load, view.q_load) for view in plant.grid.views}
    outputs = {row: unit.schedule for row, unit in plant.units.items()}
    return PowerFlow(plant).solve(Conditions(loads, {}, plant.open_lines | open_lines), outputs)


def assert_agrees(state, case):
    """PYPOWER's power flow, with every bus but the reference at fixed P and Q."""
    given = as_pypower(case)
    given["bus"][given["bus"][:, Bus.BUS_TYPE] == 2, Bus.BUS_TYPE] = 1
    solved, converged = runpf(given, ppoption(PF_TOL=1e-11, **QUIET))
    assert converged
    assert list(state.vm.values()) == pytest.approx(solved["bus"][:, Bus.VM], abs=1e-7)
    supply = complex(*solved["gen"][0, [Gen.PG, Gen.QG]]) / case.base_mva
    assert state.outputs[1] == pytest.approx(supply, abs=1e-6)
    return solved


def test_taps_shifts_shunts_and_charging():
    case = load(cases.matpower("case14"))
    case.branch[7, Branch.SHIFT], case.branch[7, Branch.BR_B], case.bus[4, Bus.GS] = 3, 0.05, 4
    state = solve_as_written(prepare(case, None))
    flows = assert_agrees(state, case)["branch"][7, 13:17] / 100
    expected = complex(*flows[:2]), complex(*flows[2:])
    sent = [-state.signals[Instrument(bus, 8)][0].injected for bus in (4, 7)]
    assert sent == pytest.approx(expected, abs=1e-6)


def test_an_open_line_takes_its_charging_with_it():
    case = load(cases.matpower("case14"))
    state = solve_as_written(prepare(case, None), {5})
    case.branch[4, Branch.BR_STATUS] = 0
    assert_agrees(state, case)


def test_unequal_shunts_of_a_transformer():
    case = load(cases.matpower("case14"))
    shunts = np.zeros((len(case.branch), 4))
    shunts[7] = 0.02, -0.05, 0.01, 0.03
    state = solve_as_written(prepare(replace(case, branch_shunts=shunts), None))
    case.bus[3, [Bus.GS, Bus.BS]] += 100 * shunts[7, :2] / case.branch[7, Branch.TAP] ** 2
    case.bus[6, [Bus.GS, Bus.BS]] += 100 * shunts[7, 2:]
    assert_agrees(state, case)


def test_a_bus_that_is_cut_off_is_dead_in_all_three_runs(tmp_path):
    plant = bench.scenario(tmp_path).plant
    conditions = plant.conditions(Profile(), 19 * HOUR, frozenset({3, 5}))
    for state in (
        PowerFlow(plant).solve(conditions, samples.own_outputs(plant, conditions)),
        PowerFlow(plant).optimum(conditions, samples.true_limits(plant, conditions))[0],
    ):
        sample = samples.sample(plant, conditions, state, bool)
        assert set(sample.vm) == set(map(Place, (1, 2, 3, 5)))
        assert sample.unserved_mw == pytest.approx(0.1)


def test_a_collapse_has_no_state(tmp_path):
    plant = bench.scenario(tmp_path).plant
    conditions = Conditions(dict.fromkeys(plant.buses, 50 + 0j), {}, plant.open_lines)
    assert PowerFlow(plant).solve(conditions, {2: 0j, 3: 0j}) is None


def test_what_it_cannot_model_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="reference bus 1 has no generator"):
        bench.scenario(tmp_path, case=bench.FEEDER.replace("1 0 0 4 ", "2 0 0 4 "))
    unlimited = bench.FEEDER.replace("0.10 -0.10", "Inf -Inf")
    with pytest.raises(InputError, match="generator 2 has an infinite limit"):
        bench.scenario(tmp_path, case=unlimited)
    rated = bench.scenario(tmp_path, "[[inverter]]\ngenerator = 2\nrating_mva = 0.5", unlimited)
    assert rated.plant.units[2].rating == 0.5
    with pytest.raises(InputError, match="300 nodes"):
        bench.scenario(tmp_path, case=cases.matpower("case300").read_text())


@pytest.mark.parametrize("hour", [9, 12, 19])
def test_the_ideal_cost_is_a_central_solvers(hour):
    case = load(FEEDER)
    plant = prepare(case, None)
    conditions = plant.conditions(Profile(), hour * HOUR, plant.open_lines)
    given = as_pypower(case)
    loads = np.array(list(conditions.loads.values())) * case.base_mva
    given["bus"][:, Bus.PD], given["bus"][:, Bus.QD] = loads.real, loads.imag
    given["gen"][1:, Gen.PMAX] = np.array(list(conditions.available.values())) * case.base_mva
    tight = {f"PDIPM_{name}TOL": 1e-8 for name in ("GRAD", "COMP", "COST")}
    central = runopf(given, ppoption(**tight, **QUIET))
    state, status = PowerFlow(plant).optimum(conditions, samples.true_limits(plant, conditions))
    ideal = samples.sample(plant, conditions, state, bool)
    assert (central["success"], status) == (True, "optimal")
    assert ideal.cost_per_hour == pytest.approx(central["f"], rel=1e-5)
