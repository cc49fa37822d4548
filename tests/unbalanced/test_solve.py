"""Solving an unbalanced feeder: the options, the check, the outputs and the refusals."""

import csv
import json

import numpy as np
import pytest

import edgeopf
from edgeopf.cli import main
from edgeopf.demo import FEEDER, UNBALANCED
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.in_process import solve_in_process
from edgeopf.result import assemble
from edgeopf.view import Settings
from tests.support.opendss import settled, source_mw, variant, voltages

OPTIMUM = -0.324409  # MW, by Ipopt


def in_opendss(path, folder, **options):
    result = edgeopf.solve(path, **options)
    assert result.status == "optimal"
    edgeopf.write_result(result, path, folder / "edits.dss")
    return result, settled(path, folder / "edits.dss")


def highest(circuit):
    bases = {bus.Name: 1e3 * bus.kVBase for bus in circuit.Buses}
    served = ("village", "crusher", "ridge", "summit", "mill", "marsh", "house")
    return max(abs(v) / bases[bus] for (bus, _), v in voltages(circuit).items() if bus in served)


@pytest.mark.parametrize("vmax", [None, 1.04])
def test_the_band_holds_in_opendss(tmp_path, vmax):
    result, circuit = in_opendss(UNBALANCED, tmp_path, vmax=vmax)
    assert highest(settled(UNBALANCED)) > 1.08
    assert highest(circuit) == pytest.approx(vmax or 1.05, abs=1e-6)
    assert source_mw(circuit) == pytest.approx(result.objective, abs=1e-6)
    assert (result.objective == pytest.approx(OPTIMUM, abs=1e-6)) == (vmax is None)


STIFF_SPUR = [
    "New Line.switch phases=1 bus1=summit.1 bus2=top.1 r1=1e-7 x1=0 c1=0 normamps=20",
    "PVSystem.summit.bus1=top.1",
]


@pytest.mark.parametrize(
    ("lines", "option", "name"),
    [
        ([], {"max_line_loading": 35}, "Line.ridge"),
        ([], {"max_transformer_loading": 40}, "Transformer.crusher"),
        (STIFF_SPUR, {"max_line_loading": 50}, "Line.switch"),
    ],
)
def test_ratings_hold_in_opendss(tmp_path, lines, option, name):
    result, circuit = in_opendss(variant(tmp_path, *lines), tmp_path, **option)
    circuit.SetActiveElement(name)
    element, (percent,) = circuit.ActiveCktElement, option.values()
    amps = abs(element.Currents.view(complex))[: None if "Line" in name else element.NumPhases]
    assert 100 * amps.max() / element.NormalAmps == pytest.approx(percent, rel=1e-4)
    branch = next(branch for branch in result.branches if branch.name == name)
    assert branch.loading == pytest.approx(1, abs=1e-4)
    assert branch.phases[0].amps == pytest.approx(amps[0], rel=1e-4)


def test_the_limit_on_unbalance_holds_in_opendss(tmp_path):
    result, circuit = in_opendss(UNBALANCED, tmp_path, max_unbalance=2)
    circuit.SetActiveBus("crusher")
    _, positive, negative = circuit.ActiveBus.SeqVoltages
    assert negative / positive == pytest.approx(0.02, abs=1e-6)
    assert result.objective > OPTIMUM + 0.01


def test_the_prices_set_the_cost():
    def curtailed(result):
        return sum(unit.available_mw - unit.pg_mw for unit in result.generators[1:])

    paid = edgeopf.solve(UNBALANCED, source_price=-20, curtailment_price=5)
    weighed = edgeopf.solve(UNBALANCED, source_price=-20, curtailment_price=50)
    assert curtailed(paid) > curtailed(weighed) + 0.5
    expected = -20 * weighed.generators[0].pg_mw + 50 * curtailed(weighed)
    assert weighed.objective == pytest.approx(expected)


@pytest.mark.parametrize("node", [1, 2, 3])
def test_a_phase_price_is_the_cost_of_one_more_load(tmp_path, node):
    def solved(kw):
        load = f"New Load.more phases=1 bus1=village.{node} kV=7.2 kW={kw} kvar=0 vmaxpu=1.2"
        return edgeopf.solve(variant(tmp_path, "Solve", "Set ControlMode=Off", load))

    village = next(bus for bus in solved(0).buses if bus.name == "village")
    slope = (solved(0.5).objective - solved(-0.5).objective) / 1e-3
    assert village.phases[node - 1].price_p == pytest.approx(slope, abs=2e-3)


def test_an_inverter_is_kept_where_opendss_gives_it_its_power(tmp_path):
    result, circuit = in_opendss(variant(tmp_path, "PVSystem.summit.vmaxpu=1.03"), tmp_path)
    assert abs(voltages(circuit)["summit", 1]) == pytest.approx(1.03 * 7200)
    assert "narrowed" in result.notes[0]


def test_an_infeasible_feeder_names_bus_phase_and_amount(tmp_path):
    path = variant(tmp_path, "Solve", "Set ControlMode=Off", "Edit Load.marsh kW=700 pf=0.9")
    result = edgeopf.solve(path)
    worst = result.violations[0]
    assert (result.status, worst.kind, worst.nodes) == ("infeasible", "voltage_min", (3,))
    assert worst.text.startswith("bus marsh, phase 3: 0.")
    assert "for study alone" in edgeopf.write_result(result, path, tmp_path / "edits.dss")[0]
    level = abs(voltages(settled(path, tmp_path / "edits.dss"))["marsh", 3]) / (12470 / 3**0.5)
    assert worst.amount == pytest.approx(0.95 - level, abs=1e-5)


def test_the_check_catches_what_the_agents_were_not_told(tmp_path):
    feeder = edgeopf.load(UNBALANCED)
    answers, _ = solve_in_process(build_feeder(feeder, FeederOptions()).views, Settings())

    def faults(feeder, answers=answers, **options):
        grid = build_feeder(feeder, FeederOptions(**options))
        result = assemble(grid, answers, method="newton", solve_seconds=0)
        assert (result.status == "optimal") == result.check.passed
        json.loads(result.to_json())
        return {fault.kind for fault in result.check.faults}

    def changed(line):
        return edgeopf.load(variant(tmp_path, "Solve", "Set ControlMode=Off", line))

    assert faults(feeder) == set()
    assert faults(feeder, vmax=1.0499) == {"voltage_max"}
    assert faults(feeder, vmin=0.99) == {"voltage_min"}
    assert faults(feeder, max_unbalance=2.8) == {"unbalance"}
    assert faults(feeder, max_line_loading=35) == {"rating"}
    assert faults(changed("PVSystem.house.irradiance=0.999")) == {"p_max"}
    assert faults(changed("PVSystem.marsh.kvarMaxAbs=69.9")) == {"q_min"}
    assert faults(changed("PVSystem.house.kVA=15.9")) == {"s_max"}
    assert {"replay_voltage", "replay_p"} <= faults(changed("Load.marsh.kW=61"))
    for vm in (0.0, 1e300):
        wild = [a._replace(conductors=[c._replace(vm=vm) for c in a.conductors]) for a in answers]
        assert faults(feeder, wild)


def test_a_warm_start_follows_names(tmp_path):
    (tmp_path / "first.json").write_text((first := edgeopf.solve(UNBALANCED)).to_json())
    assert edgeopf.Result.read(tmp_path / "first.json") == first
    spur = "New Line.spur phases=1 bus1=spur.1 bus2=station.1\nNew Line.trunk1"
    path = tmp_path / "grown.dss"
    path.write_text(UNBALANCED.read_text().replace("New Line.trunk1", spur) + "Set LoadMult=1.01")
    cold, warm = edgeopf.solve(path), edgeopf.solve(path, start=tmp_path / "first.json")
    assert warm.objective == pytest.approx(cold.objective, abs=1e-6)
    again = edgeopf.solve(variant(tmp_path, "Set LoadMult=1.01"), start=first)
    assert again.iterations <= first.iterations // 2
    with pytest.raises(edgeopf.InputError, match="unbalanced feeder cannot start a balanced"):
        edgeopf.solve(FEEDER, start=first)


def test_mqtt_gives_the_same_answer(tmp_path):
    path = tmp_path / "small.dss"
    path.write_text(
        "New Circuit.small bus1=a basekv=12.47\nNew Line.l bus1=a bus2=b length=9\n"
        "New Transformer.t phases=1 windings=3 buses=[b.2 c.1.0 c.0.2] kVs=[7.2 0.12 0.12]\n"
        "New PVSystem.p phases=1 bus1=c.1.2 conn=delta kV=0.24\nNew Load.l bus1=b kW=500"
    )
    local, remote = edgeopf.solve(path), edgeopf.solve(path, transport="mqtt")
    assert (remote.status, remote.transport) == ("optimal", "mqtt")
    assert (remote.buses, remote.generators) == (local.buses, local.generators)


def test_the_outputs_show_phases_names_and_places(tmp_path, capsys):
    lines = ['New Line.odd phases=1 bus1=lane.2 bus2="=<b>.2"', 'SetBusXY "=<b>" 3 4']
    words = ["--out", tmp_path / "x.csv", "--report", tmp_path / "x.html", "--max-unbalance", 2]
    assert main(["solve", *map(str, [variant(tmp_path, *lines), *words])]) == 0
    out = capsys.readouterr().out
    assert "up to 2.00% (bus crusher)" in out
    assert "PVSystem.summit   summit" in out
    nodes = list(csv.DictReader((tmp_path / "x_phases.csv").open()))
    assert [row["node"] for row in nodes if row["name"] == "mill"] == ["2", "3"]
    assert [(row["name"], row["x"]) for row in nodes][-1] == ("'=<b>", "3.0")
    flows = list(csv.DictReader((tmp_path / "x_branch_phases.csv").open()))
    at_cross = [row for row in flows if (row["bus_name"], row["node"]) == ("cross", "2")]
    assert len(at_cross) == 3
    assert np.sum([float(row["p_mw"]) for row in at_cross]) == pytest.approx(0, abs=1e-8)
    page = (tmp_path / "x.html").read_text()
    for text in ("file&#x27;s coordinates", "maximum voltage, phase", "bus =&lt;b&gt;", ">2%<"):
        assert text in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", UNBALANCED, "--method", "admm"], "admm cannot solve an unbalanced feeder"),
        (["solve", UNBALANCED, "--method", "paper"], "paper cannot solve an unbalanced feeder"),
        (["solve", UNBALANCED, "--vmin", "1.06"], "vmin must be below vmax"),
        (["solve", UNBALANCED, "--vmax", "105"], "vmax must be from 0.1 to 10 p.u."),
        (["solve", UNBALANCED, "--max-unbalance", "nan"], "max_unbalance must be from"),
        (["solve", UNBALANCED, "--out", "x.m"], "must end in .json, .csv or .dss"),
        (["solve", "variant.dss", "--out", "part.dss"], "this is the case's own file"),
        (["solve", FEEDER, "--out", "x.dss"], "must end in .json, .csv or .m"),
        (["solve", FEEDER, "--vmax", "1.1"], "takes no vmax"),
        (["solve", FEEDER, "--unbalanced"], "it has no data by phase"),
        (["convert", UNBALANCED, "x.m"], "convert does not take an unbalanced feeder"),
    ],
)
def test_refusals(tmp_path, monkeypatch, capsys, words, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "part.dss").write_text("Set LoadMult=1")
    variant(tmp_path, "Redirect part.dss")
    assert main(list(map(str, words))) == 2
    assert message in capsys.readouterr().err
