"""The model by phase, judged by OpenDSS, by pandapower and by the balanced model."""

import shutil

import numpy as np
import pandapower
import pytest

import edgeopf
from tests.support.circuits import RandomCircuit
from tests.support.networks import asymmetric_network
from tests.support.opendss import WIDE, public, settled, source_mw, variant, worst_gap


def replayed(path, folder, **options):
    feeder = edgeopf.load(path)
    result = edgeopf.solve(feeder, **options)
    assert result.status == "optimal"
    edgeopf.write_result(result, feeder, folder / "edits.dss")
    circuit = settled(path, folder / "edits.dss")
    assert worst_gap(result, circuit) < 1e-6
    assert result.generators[0].pg_mw == pytest.approx(source_mw(circuit), abs=1e-5)
    return result


@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_match_opendss(tmp_path, seed):
    path = RandomCircuit(seed, solar=bool(seed % 2)).write(tmp_path / "random.dss")
    result = replayed(path, tmp_path, **({} if seed % 2 else WIDE))
    assert len(result.out_of_service.buses) == 1


@pytest.mark.parametrize(
    "name",
    [
        "ieee13_dss/IEEE13Nodeckt.dss",
        "34Bus/ieee34Mod1.dss",
        "4Bus-OYOD-Bal/4Bus-OYOD-Bal.DSS",
    ],
)
def test_public_feeders_match_opendss(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)  # OpenDSS writes their reports
    folder = shutil.copytree(public(name).parent, tmp_path / "feeder")
    replayed(folder / public(name).name, tmp_path, **WIDE)


def test_a_broken_conductor_and_a_second_source(tmp_path):
    lines = [
        "New Vsource.tie bus1=quarry basekv=12.47 pu=1.02 angle=-30 MVAsc3=20 MVAsc1=20",
        "Open Line.trunk3 1 2",
        "Open Line.marsh 2",
    ]
    path = variant(tmp_path, *lines)
    result = edgeopf.solve(path, **WIDE)
    edgeopf.write_result(result, path, tmp_path / "edits.dss")
    assert result.status == "optimal"
    assert worst_gap(result, settled(path, tmp_path / "edits.dss")) < 1e-6
    assert any("Load.marsh, PVSystem.marsh" in note for note in result.notes)
    assert result.out_of_service.generators == (6,)


def test_the_edits_hold_what_the_controls_did(tmp_path):
    path = variant(
        tmp_path,
        "New Generator.engine bus1=quarry kV=12.47 kW=200 model=3 Vpu=1.0 minkvar=-60 maxkvar=60",
        "New CapControl.c capacitor=village element=Line.trunk2 type=voltage ON=100 OFF=110",
        "Set GenMult=0.5",
    )
    result = replayed(path, tmp_path)
    engine = next(unit for unit in result.generators if unit.name == "Generator.engine")
    assert (engine.pg_mw, engine.qg_mvar) == pytest.approx((0.1, -0.06), abs=1e-5)
    edits = (tmp_path / "edits.dss").read_text()
    assert "Capacitor.village states=[0]" in edits
    assert "Generator.engine model=1" in edits


def test_the_band_is_between_phases_without_a_ground_source(tmp_path):
    def watched(*lines):
        result = edgeopf.solve(variant(tmp_path, *lines))
        return {bus.name: [band.nodes for band in bus.bands] for bus in result.buses}

    grounded = watched()
    assert (grounded["crusher"], grounded["quarry"]) == ([(1,), (2,), (3,)], [])
    delta = ("Transformer.crusher.conns=[delta delta]", "PVSystem.crusher.conn=delta")
    floating = watched(*delta)
    assert floating["crusher"] == [(1, 2), (1, 3), (2, 3)]
    assert (floating["village"], floating["house"]) == ([(1,), (2,), (3,)], [(1,), (2,)])
    earthing = "New Transformer.earth buses=[crusher idle] conns=[wye delta] kVs=[0.48 0.48]"
    assert watched(*delta, earthing)["crusher"] == [(1,), (2,), (3,)]


def test_a_balanced_feeder_has_one_optimum_either_way(tmp_path):
    path = tmp_path / "even.dss"
    lines = ["New Circuit.even bus1=b1 basekv=10 pu=1.02 R1=1e-8 X1=1e-8 R0=1e-8 X0=1e-8"]
    bus, gen = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 10, 1, 1.02, 1.02]], [[1, 0, 0, 9, -9, 1, 1, 1, 9, -9]]
    branch = []
    # Only the last plant has to be curtailed; two that share the task have several local optima.
    for k, kw in zip(range(2, 7), (200, 200, 200, 200, 1500), strict=True):
        lines += [
            f"New Line.l{k} bus1=b{k - 1} bus2=b{k} r1=1 x1=0.8 r0=3 x0=2 c1=0 c0=0",
            f"New Load.l{k} bus1=b{k} kV=10 kW=100 kvar=30 vmaxpu=1.2",
            f"New PVSystem.p{k} bus1=b{k} kV=10 Pmpp={kw} kVA={2 * kw} kvarMax=90 kvarMaxAbs=90",
        ]
        bus.append([k, 1, 0.1, 0.03, 0, 0, 1, 1, 0, 10, 1, 1.05, 0.95])
        gen.append([k, 0, 0, 0.09, -0.09, 1, 1, 1, kw / 1e3, 0])
        branch.append([k - 1, k, 0.01, 0.008, 0, 0, 0, 0, 0, 0, 1, -360, 360])
    path.write_text("\n".join([*lines, "Set VoltageBases=[10]", "CalcVoltageBases"]))
    gencost = [[2, 0, 0, 2, float(row[0] == 1), 0] for row in gen]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    balanced = edgeopf.solve({"baseMVA": 1, **{k: np.array(v, float) for k, v in tables.items()}})
    by_phase = edgeopf.solve(path)
    assert (balanced.status, by_phase.status) == ("optimal", "optimal")
    assert balanced.generators[-1].pg_mw < 1.2  # the band binds
    assert by_phase.objective == pytest.approx(balanced.objective, abs=1e-5)
    for one, other in zip(by_phase.buses, balanced.buses, strict=True):
        assert [phase.vm for phase in one.phases] == pytest.approx([other.vm] * 3, abs=1e-6)
        assert one.price_p == pytest.approx(other.price_p, abs=1e-4)
    for one, other in zip(by_phase.generators, balanced.generators, strict=True):
        assert (one.pg_mw, one.qg_mvar) == pytest.approx((other.pg_mw, other.qg_mvar), abs=1e-4)


@pytest.mark.parametrize(("group", "shift"), [("Dyn", 150), ("YNyn", 0), ("Yzn", 150)])
def test_pandapower_by_phase_matches_its_own_power_flow(group, shift):
    net = asymmetric_network(group, shift)
    result = edgeopf.solve(net, unbalanced=True, **WIDE)
    pandapower.runpp_3ph(net, numba=False, tolerance_mva=1e-11)
    assert result.status == "optimal"
    for bus in result.buses:
        theirs = net.res_bus_3ph.loc[bus.id]
        for phase, letter in zip(bus.phases, "abc", strict=True):
            assert phase.vm == pytest.approx(theirs[f"vm_{letter}_pu"], abs=1e-6)
            assert phase.va_deg == pytest.approx(theirs[f"va_{letter}_degree"], abs=1e-4)


def test_pandapower_by_phase_keeps_its_limits_and_costs():
    net = asymmetric_network()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.08
    limits = {"min_p_mw": 0, "max_p_mw": 0.2, "min_q_mvar": 0, "max_q_mvar": 0}
    pandapower.create_sgen(net, 5, 0, controllable=True, **limits)
    pandapower.create_poly_cost(net, 0, "ext_grid", 50)
    pandapower.create_poly_cost(net, 0, "sgen", 10)
    balanced, by_phase = edgeopf.solve(net), edgeopf.solve(net, unbalanced=True)
    assert any("without --unbalanced" in note for note in balanced.notes)
    assert (by_phase.status, balanced.has_phases) == ("optimal", False)
    assert max(p.vm for bus in by_phase.buses for p in bus.phases) == pytest.approx(1.08)
    grid, solar = by_phase.generators
    assert 0 < solar.pg_mw < balanced.generators[1].pg_mw
    assert by_phase.objective == pytest.approx(50 * grid.pg_mw + 10 * solar.pg_mw)

    net.line["max_loading_percent"] = 10
    assert edgeopf.solve(net, unbalanced=True).status == "infeasible"
    del net.line["max_loading_percent"]
    net.ext_grid["min_p_mw"] = grid.pg_mw + 0.01
    assert edgeopf.solve(net, unbalanced=True).status != "optimal"
    with pytest.raises(edgeopf.InputError, match="a result by phase"):
        edgeopf.to_pandapower(by_phase, net)
    net.line["r0_ohm_per_km"], net.trafo["vector_group"] = float("nan"), "Yy"
    with pytest.raises(edgeopf.InputError, match=r"(?s)line 0: r0_ohm_per_km.*trafo 0: .*Dyn"):
        edgeopf.load(net, unbalanced=True)
