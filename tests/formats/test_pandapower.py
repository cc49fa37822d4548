"""pandapower networks, judged by pandapower's own power flow and OPF."""

import copy
import json
import sys
from functools import partial

import numpy as np
import pandapower as pp
import pandapower.networks as examples
import pandas
import pytest

import edgeopf
from edgeopf.grid import build
from tests.support import networks

pytestmark = pytest.mark.filterwarnings("ignore")
TABLES = "bus line trafo trafo3w impedance ext_grid gen sgen load storage motor shunt ward xward"


@pytest.fixture(scope="module")
def original():
    return networks.one_of_everything()


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def solved(net):
    result = edgeopf.solve(net)
    assert result.status == "optimal"
    edgeopf.to_pandapower(result, net)
    return result


def assert_runpp_confirms(net):
    """Apply the set-points in pandapower's power flow, and compare every result table."""
    flow = copy.deepcopy(net)
    for table in ("sgen", "load", "storage"):
        flow[table][["p_mw", "q_mvar"]] = net[f"res_{table}"][["p_mw", "q_mvar"]]
        flow[table]["scaling"] = 1.0
    flow.gen[["p_mw", "vm_pu"]] = net.res_gen[["p_mw", "vm_pu"]]
    flow.gen["scaling"] = 1.0
    flow.ext_grid["vm_pu"] = net.res_bus.vm_pu[net.ext_grid.bus].to_numpy()
    pp.runpp(flow, calculate_voltage_angles=True, init="dc", numba=False)
    for table in TABLES.split():
        theirs = flow[f"res_{table}"]
        ours = net[f"res_{table}"][theirs.columns]
        pandas.testing.assert_frame_equal(
            ours, theirs, atol=2e-3, rtol=1e-4, check_dtype=False, check_index_type=False, obj=table
        )
    assert not (flow.res_bus.vm_pu > net.bus.max_vm_pu + 1e-5).any()
    assert not (flow.res_bus.vm_pu < net.bus.min_vm_pu - 1e-5).any()
    assert not (flow.res_line.loading_percent > net.line.max_loading_percent + 1e-2).any()
    return flow


EXAMPLES = {
    "CIGRE MV with DER": networks.cigre_mv,
    "CIGRE MV, congested": lambda: networks.cigre_mv(scale=6),
    "open ring": lambda: networks.with_limits(examples.simple_mv_open_ring_net()),
    "case9": examples.case9,
    "case14": examples.case14,
    "case5": examples.case5,
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_cost_what_runopp_finds(name):
    net = EXAMPLES[name]()
    reference = copy.deepcopy(net)
    pp.runopp(reference, init="pf", numba=False, calculate_voltage_angles=name != "open ring")
    assert solved(net).objective == pytest.approx(reference.res_cost, rel=1e-4)
    assert_runpp_confirms(net)


def test_every_kind_of_element(net, original):
    reference = copy.deepcopy(net)
    pp.runopp(reference, numba=False, calculate_voltage_angles=False)  # shifts defeat its solver
    assert solved(net).objective == pytest.approx(reference.res_cost, rel=1e-5)
    assert net.OPF_converged and net.res_cost == pytest.approx(reference.res_cost, rel=1e-5)
    np.testing.assert_allclose(net.res_bus.lam_p[:-1], reference.res_bus.lam_p[:-1], rtol=1e-2)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3)
    flow = assert_runpp_confirms(net)
    np.testing.assert_allclose(net.res_switch.i_ka, flow.res_switch.i_ka, atol=1e-5)
    assert pp.toolbox.nets_equal(
        net, original, check_only_results=False, name_selection=TABLES.split()
    )


def edit(table, index, **values):
    def apply(net):
        for column, value in values.items():
            net[table].loc[index, column] = value

    return apply


def add_shunt_table(net):
    rows = {"id_characteristic": 1, "step": [1, 2], "q_mvar": [-0.2, -0.9], "p_mw": 0.02}
    net["shunt_characteristic_table"] = pandas.DataFrame(rows)
    edit("shunt", 0, step_dependency_table=True, id_characteristic_table=1)(net)


VK_3W = {
    f"vk{r}_{side}_percent": 0.4 if r else 9.0 for r in ("", "r") for side in ("hv", "mv", "lv")
}
VARIANTS = {
    "ideal shifter in degrees": edit("trafo", 1, tap_changer_type="Ideal", tap_step_percent=np.nan),
    "ideal shifter in percent": edit("trafo", 0, tap_changer_type="Ideal"),
    "no tap changer": edit("trafo", 0, tap_changer_type=None),
    "uneven leakage": edit(
        "trafo", [0, 1], leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.9
    ),
    "tap at the star point": edit("trafo3w", 0, tap_at_star_point=True, tap_step_degree=15.0),
    "tap on the high side": edit("trafo3w", 0, tap_side="hv", loss_side="lv"),
    "tap table": lambda n: networks.tap_table(n, "trafo", vk_percent=11.0, vkr_percent=0.4),
    "three-winding tap table": lambda n: networks.tap_table(n, "trafo3w", **VK_3W),
    "shunt table": add_shunt_table,
    "closed ring": edit("switch", 1, closed=True),
    "open transformer": lambda n: pp.create_switch(n, 20, 1, "t", closed=False),
    "open winding": lambda n: pp.create_switch(n, 15, 0, "t3", closed=False),
    "extended ward": lambda n: pp.create_xward(n, 15, 0.3, 0.1, 0.2, 0.1, 1, 8, 1.02),
    "controllable grid": edit("ext_grid", 0, controllable=True),
    "fixed generator": edit("gen", 0, controllable=False, scaling=0.5, min_q_mvar=-9, max_q_mvar=9),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_runpp_confirms_variants(net, name):
    VARIANTS[name](net)
    solved(net)
    assert_runpp_confirms(net)
    assert (net.res_bus.vm_pu[5] == pytest.approx(1.02)) == (name != "controllable grid")
    assert (net.res_gen.p_mw[0] == pytest.approx(1)) == (name == "fixed generator")


@pytest.mark.parametrize("table", ["load", "storage"])
def test_a_consumers_cost_is_a_polynomial_in_the_power_consumed(table):
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 20.0)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus), "ext_grid", 30, cq1_eur_per_mvar=4)
    limits = {"min_p_mw": -5, "max_p_mw": 5, "min_q_mvar": -5, "max_q_mvar": 5}
    create = pp.create_load if table == "load" else partial(pp.create_storage, max_e_mwh=9)
    index = create(net, bus, 0, controllable=True, **limits)
    pp.create_poly_cost(net, index, table, -70, 6, cp2_eur_per_mw2=10, cq2_eur_per_mvar2=2)
    result = solved(net)  # of 10 P^2 - 40 P + 6 + 2 Q^2 + 4 Q
    assert net[f"res_{table}"].loc[index, ["p_mw", "q_mvar"]].tolist() == pytest.approx(
        [2, -1], 1e-5
    )
    assert result.objective == pytest.approx(-36)
    assert "though runopp subtracts them" in result.notes[0]


def test_piecewise_costs(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[-100, 0, 20], [0, 100, 50]])
    pp.create_pwl_cost(net, 1, "sgen", [[0, 4, 5], [4, 30, 60]])
    pp.create_pwl_cost(net, 4, "load", [[0, 2, -70], [2, 3, -10]])
    result = solved(net)
    assert (net.res_sgen.p_mw[1], net.res_load.p_mw[4]) == pytest.approx((4, 2), abs=1e-3)
    assert result.objective == pytest.approx(50 * net.res_ext_grid.p_mw[0] + 20 - 140, abs=1e-2)


@pytest.mark.parametrize(
    ("change", "notice"),
    [
        (edit("load", 1, const_z_p_percent=50), "constant power: load 1 (=1+1)"),
        (edit("switch", 2, in_ka=0.4), "not enforced: switch 2"),
        (edit("sgen", 0, max_p_mw=0.5), "cut to its limits: sgen 0"),
        (edit("trafo", 1, in_service=False), "slack gen: bus 20"),
        (lambda n: pp.control.ContinuousTapControl(n, 0, 1.0), "left out: controller 0"),
        (lambda n: pp.create_poly_cost(n, 0, "sgen", 1), "not counted: sgen 0"),
        (lambda n: pp.create_asymmetric_load(n, 20, 0.01), "balanced: asymmetric_load 0"),
        (lambda n: pp.create_ext_grid(n, 21), "several reference buses"),
    ],
)
def test_what_is_left_out_is_named(net, change, notice):
    assert build(edgeopf.load(net)).notices == ("closed switches merge buses: 9 into 8",)
    change(net)
    assert notice in "\n".join(build(edgeopf.load(net)).notices)


def test_all_problems_at_once(net):
    pp.create_dcline(net, 3, 15, 1, 1, 0, 1, 1, name="link")
    pp.create_svc(net, 12, 1, -10, 1, 140)
    net.load.loc[0, "bus"] = 99
    net.load.loc[2, "p_mw"] = np.nan
    net.line.loc[2, "length_km"] = 0
    net.impedance.loc[0, "rtf_pu"] = 0.5
    net.sgen.loc[1, "min_p_mw"] = 40
    net.gen.loc[0, "reactive_capability_curve"] = True
    with pytest.raises(edgeopf.InputError) as caught:
        edgeopf.load(net)
    assert sorted(": ".join(p.split(": ")[1:3]) for p in caught.value.problems) == [
        "dcline 0 (link): this kind of element is not modelled",
        "gen 0: id_q_capability_characteristic is missing or NaN",
        "impedance 0: an impedance that differs by direction is not modelled",
        "line 2: zero impedance",
        "load 0: unknown bus 99 in bus",
        "load 2: p_mw is missing or NaN",
        "sgen 1: crossed limits",
        "svc 0: this kind of element is not modelled",
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_json_file_gives_the_same_grid(net, tmp_path, encoding):
    net.sn_mva = np.float64(10)
    (tmp_path / "net.json").write_text(pp.to_json(net), encoding=encoding, newline="\r\n")
    assert build(edgeopf.load(tmp_path / "net.json")) == build(edgeopf.load(net))


def test_a_json_file_runs_no_code(net, tmp_path, monkeypatch):
    (tmp_path / "named_in_file.py").write_text("class Thing:\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    saved = json.loads(pp.to_json(net))
    saved["_object"]["extra"] = {"_module": "named_in_file", "_class": "Thing", "_object": "{}"}
    saved["_object"]["bus"]["_module"] = "named_in_file"
    (tmp_path / "net.json").write_text(json.dumps(saved))
    assert len(edgeopf.load(tmp_path / "net.json").bus) == 10
    assert "named_in_file" not in sys.modules


def test_results_go_only_to_their_own_network(net):
    result = edgeopf.solve(net)
    net.line.loc[2, "in_service"] = False
    with pytest.raises(edgeopf.InputError, match="another case"):
        edgeopf.to_pandapower(result, net)
    assert net.res_bus.empty
