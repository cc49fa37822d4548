"""The unbalanced plant, against a plain OpenDSS that is given the true circuit as a script."""

import os
import signal
from contextlib import closing

import numpy as np
import psutil
import pytest
from dss import DSS

from edgeopf.demo import UNBALANCED
from edgeopf.errors import InputError, TransportError
from edgeopf.profile.clock import HOUR
from firmware_sim.bench import open_plant
from firmware_sim.plant.state import Instrument, Place, Wiring
from firmware_sim.results import samples
from tests.support import bench

EXTRA = """
New CapControl.village capacitor=village element=Line.trunk2 terminal=2 type=voltage ptratio=60
~ on=118 off=126 ptphase=1
New Line.tie bus1=mill.2 bus2=lane.2 linecode=single length=3 units=km phases=1 enabled=no
Set ControlMode=Off
"""
ERRORS = """
[plant]
impedance_factor = [0.75, 1.25]
load_factor = [0.7, 1.3]
wrong_phase_share = 0.5
source_step = [{ start = "12:00", offset_pu = 0.01 }]
[firmware]
seed = 2
metered_lines = ["tie"]
[[fault]]
kind = "line_switched"
line = "Line.tie"
start = "15:00"
[[fault]]
kind = "line_switched"
line = "ridge"
start = "16:00"
"""


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return bench.unbalanced(tmp_path_factory.mktemp("plant"), ERRORS, EXTRA)


@pytest.fixture
def plant(scenario):
    with closing(open_plant(scenario.plant, scenario.instruments)) as opened:
        yield opened


def own_solve(scenario, plant, hour, clock=None):
    conditions = scenario.conditions(hour * HOUR, hour * HOUR)
    return plant.solve(conditions, samples.own_outputs(scenario.plant, conditions), clock)


def named(scenario, name):
    return next(bus for bus, own in scenario.model.bus_names.items() if own == name)


def true_circuit(scenario, state, hour):
    """Built element by element through the engine's own interface, with the plant's taps."""
    engine = DSS.NewContext()
    engine.AllowChangeDir = False
    engine.Text.Commands(UNBALANCED.read_text() + EXTRA + "solve")
    circuit, model = engine.ActiveCircuit, scenario.plant
    conditions = scenario.conditions(hour * HOUR, hour * HOUR)
    factors = {name: model.differences.impedances[row] for row, name in model.line_names.items()}
    for line in circuit.Lines:
        line.Length *= factors[f"Line.{line.Name}"]
    for unit in circuit.Transformers:
        factor = factors[f"Transformer.{unit.Name}"]
        unit.Xhl, unit.Xht, unit.Xlt = unit.Xhl * factor, unit.Xht * factor, unit.Xlt * factor
        for winding in range(1, unit.NumWindings + 1):
            unit.Wdg = winding
            unit.R *= factor
    for load in circuit.Loads:
        bus = named(scenario, circuit.ActiveCktElement.BusNames[0].split(".")[0])
        share = abs(conditions.loads[bus] / model.differences.stated_loads[bus])
        load.kW, load.kvar = load.kW * share, load.kvar * share
    edits = [f"Vsource.source.pu={1.02 + conditions.source_offset}"]
    edits += [f"Edit {name} wdg=2 tap={tap}" for name, tap in state.taps.items()]
    edits += [f"{name}.states=[{step}]" for name, step in state.capacitors.items()]
    for row, power in samples.own_outputs(model, conditions).items():
        share = power.real / model.units[row].generator.p_max
        edits.append(f"{model.grid.generator_names[row]}.%Pmpp={100 * share}")
    for move in model.differences.moves:
        edits += [
            f"{name}.bus1={model.grid.bus_names[move.bus]}.{move.new}" for name in move.elements
        ]
    engine.Text.Commands("\n".join([*edits, "set tolerance=1e-9 maxiterations=100", "solve"]))
    return circuit


def test_it_is_the_true_circuit_and_not_the_model(scenario, plant):
    state = own_solve(scenario, plant, 12)
    circuit = true_circuit(scenario, state, 12)
    expected = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    found = {f"{scenario.model.bus_names[at.bus]}.{at.phase}": vm for at, vm in state.vm.items()}
    assert len(scenario.plant.differences.moves) == 4
    assert len(found) == 13
    assert found == pytest.approx({name: expected[name] for name in found}, abs=1e-6)

    kva = 1e3 * scenario.model.base_mva
    assert state.outputs[1] * kva == pytest.approx(-complex(*circuit.TotalPower), abs=0.01)
    (head,) = scenario.plant.substation
    circuit.SetActiveElement("Line.trunk1")
    sent = [-own.injected * kva for own in state.signals[head]]
    assert head.bus == named(scenario, "station")
    assert sent == pytest.approx(circuit.ActiveCktElement.Powers.view(complex)[:3], abs=0.01)


def test_controls_run_although_the_file_holds_them(scenario, plant):
    states = [own_solve(scenario, plant, hour) for hour in (3, 12, 3, 3)]
    taps = [state.taps["Transformer.regulator"] for state in states]
    assert [state.capacitors["Capacitor.village"] for state in states[:2]] == [1, 0]
    assert states[-1].capacitor_moves >= 1
    assert states[-1].tap_moves == round(np.abs(np.diff(taps)).sum() / 0.00625) > 0


def test_by_the_clock_a_regulator_waits_for_its_delay(scenario, plant):
    own_solve(scenario, plant, 3)
    moves = [own_solve(scenario, plant, 12, 12 * HOUR + late).tap_moves for late in (0, 10, 16, 60)]
    assert moves == [0, 0, 0, 1]  # the capacitor goes first


def test_the_optimum_holds_the_taps_and_the_band(scenario, plant):
    free, conditions = own_solve(scenario, plant, 12), scenario.conditions(12 * HOUR, 12 * HOUR)
    best, status = plant.optimum(conditions, samples.true_limits(scenario.plant, conditions))
    assert (status, best.taps, best.capacitors) == ("optimal", free.taps, free.capacitors)
    assert max(free.vm.values()) > 1.07
    assert max(best.vm.values()) == pytest.approx(1.05, abs=1e-5)
    assert own_solve(scenario, plant, 12).vm == pytest.approx(free.vm, abs=1e-6)


def test_switches_and_wiring(scenario, plant):
    tie = next(own for own in scenario.instruments if own.line in scenario.plant.open_lines)
    flows = [abs(own_solve(scenario, plant, hour).signals[tie][0].injected) for hour in (14, 15)]
    assert flows[0] < 1e-6 < 1e-3 < flows[1]
    summit, cut = named(scenario, "summit"), own_solve(scenario, plant, 16)
    assert Place(summit, (1,)) not in cut.vm
    assert not any(own.bus == summit for own in cut.signals)
    wirings = {
        scenario.model.generator_names[row]: plant.wiring(Instrument(unit.bus, generator=row))
        for row, unit in scenario.plant.units.items()
    }
    assert wirings["PVSystem.crusher"] == Wiring((1, 2, 3), 0, 3**0.5)
    assert wirings["PVSystem.house"] == Wiring((1,), 2, 2)
    assert not wirings["PVSystem.house"].covers((1,))


def test_a_section_without_a_ground_is_judged_between_phases(tmp_path):
    delta = "Transformer.crusher.conns=[delta delta]\nPVSystem.crusher.conn=delta"
    scenario = bench.unbalanced(tmp_path, extra=delta)
    crusher = named(scenario, "crusher")
    with closing(open_plant(scenario.plant, scenario.instruments)) as plant:
        places = own_solve(scenario, plant, 12).vm
        assert plant.wiring(Instrument(crusher)) == Wiring((1, 2, 3), None, 3**0.5)
    assert [place.phase for place in places if len(place.nodes) == 2] == ["1.2", "1.3", "2.3"]


def test_the_script_passes_the_guard_again_and_a_dead_engine_is_named(tmp_path):
    scenario = bench.unbalanced(tmp_path, extra="Export Voltages")
    with closing(open_plant(scenario.plant)) as plant:
        (child,) = (
            own for own in psutil.Process().children() if str(tmp_path) in own.cmdline()[-1]
        )
        os.kill(child.pid, signal.SIGKILL)
        with pytest.raises(TransportError, match="OpenDSS's engine, stopped"):
            own_solve(scenario, plant, 12)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["feeder.dss", "scenario.toml"]
    (tmp_path / "feeder.dss").write_text("DOScmd echo")
    with pytest.raises(TransportError, match="DOScmd is refused"):
        open_plant(scenario.plant)


def test_all_problems_of_a_feeders_scenario_are_named(tmp_path):
    text = """
        method = "admm"
        source_voltage_pu = 1
        areas = 1
        plant.wrong_phase_share = 1
        meter = [{ bus = "mill", address = "127.0.0.1" }]
        fault = [{ kind = "link", start = "12:00", loss = 1, buses = ["cross", "mill"] }]
    """
    with pytest.raises(InputError) as caught:
        bench.unbalanced(tmp_path, text)
    causes = ("admm cannot", "no source_voltage_pu", "of 7 houses, 4", "no external", "hosts both")
    assert all(cause in str(caught.value) for cause in causes)
    numbered = "New Line.spur bus1=quarry bus2=3 linecode=trunk\nCalcVoltageBases"
    with pytest.raises(InputError, match=r"(?s)no bus 'Oz'.*of that name, write \"3\""):
        bench.unbalanced(tmp_path, 'firmware.metered_buses = ["Oz", 3, "3"]', numbered)
