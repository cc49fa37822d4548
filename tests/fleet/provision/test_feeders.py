"""Provisioning an unbalanced feeder, and provisioning it again."""

import pandapower
import pytest

import edgeopf
from edgeopf.cli import main
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.node.config.reader import read_config
from tests.support import estate, opendss
from tests.support.monitor import dispatch_of
from tests.support.networks import asymmetric_network

DEVICE = """
# the inverter on the roof
[[devices.inverter]]
generator = {row}
address = "127.0.0.1:5020"
"""
EARLIER = (  # these come first in the file, and would shift every id and row
    "New Line.first bus1=barracks bus2=station linecode=trunk length=1 units=km",
    "New PVSystem.first bus1=barracks kV=12.47 Pmpp=100 kVA=100 vminpu=0.85 vmaxpu=1.15",
)


class Site:
    def __init__(self, root):
        self.root, self.folder = root, root / "site"

    def run(self, *options, case=None, edits=()):
        case = case or estate.write(self.root, *edits)
        words = ["provision", case, self.folder, "--broker", "mqtt://localhost:1", "--insecure"]
        return main([*map(str, words), *map(str, options)])

    def texts(self):
        return {path.stem: path.read_text() for path in self.folder.glob("nodes/*.toml")}

    def config(self, node):
        return read_config(self.folder / f"nodes/{node}.toml")


@pytest.fixture
def site(tmp_path, monkeypatch):
    opendss.without_child(monkeypatch)
    return Site(tmp_path)


def test_options_are_remembered_until_they_are_given_as_default(site):
    assert site.run("--areas", "devices", "--vmax", "1.04", "--source-price", "80") == 0
    before = site.texts()
    assert sorted(before) == sorted(estate.NODES)
    assert site.config("summit").views[0].v_max == 1.04
    assert "cost_p = [0.0, 80.0]" in before["grid"]
    assert site.run() == 0
    assert site.texts() == before
    assert site.run("--vmax", "default") == 0
    assert site.config("summit").views[0].v_max == 1.05
    assert "cost_p = [0.0, 80.0]" in site.texts()["grid"]


def test_a_change_rewrites_its_own_node_and_keeps_what_the_user_added(site):
    site.run("--areas", "devices")
    path, row = (
        site.folder / "nodes/crusher.toml",
        site.config("crusher").generator_names.popitem()[0],
    )
    text = path.read_text().replace("[[bus.load]]\n", "[[bus.load]]\n# meter 17\n", 1)
    path.write_text(text + DEVICE.format(row=row))
    before = site.texts()
    edits = ("Load.crusher.kW=210", "Transformer.crusher.XHL=4", "Load.shop.model=5")
    assert site.run(edits=edits) == 0
    after, merged = site.texts(), site.config("crusher")
    assert {name for name in after if after[name] != before[name]} == {"crusher"}
    assert "# meter 17" in after["crusher"]
    assert "# the inverter on the roof" in after["crusher"]
    assert merged.devices.inverters[0].generator == row
    path.unlink()
    site.run(edits=edits)
    assert merged.views == site.config("crusher").views


def test_new_elements_at_the_top_of_the_file_renumber_nothing(site, capsys):
    site.run("--areas", "devices")
    before = site.texts()
    head, mark, rest = opendss.UNBALANCED.read_text().partition("New Line.trunk1")
    case = site.root / "grown.dss"
    case.write_text("\n".join([head, *EARLIER, mark + rest, *estate.ADDITIONS]))
    capsys.readouterr()
    assert site.run(case=case) == 0
    assert "keep the ids and rows of the last run" in capsys.readouterr().err
    after = site.texts()
    assert {name for name in after if after[name] != before.get(name)} == {"grid", "barracks"}

    with pytest.warns(UserWarning, match="not dispatched"):
        result, expected = dispatch_of(site.folder), edgeopf.solve(case)
    assert result.status == "optimal"
    outputs = [{unit.name: unit.pg_mw for unit in own.generators} for own in (result, expected)]
    assert outputs[0] == pytest.approx(outputs[1], abs=1e-5)
    assert [unit.name for unit in result.generators][-1] == "PVSystem.first"

    site.run(edits=[EARLIER[1].replace("first", "second").replace("barracks", "cross")])
    units = read_monitor_config(site.folder / "monitor.toml").labels.units
    assert units[max(units)].name == "PVSystem.second"
    assert max(units) > result.generators[-1].row  # a retained input may still name that row


def test_a_map_gives_a_scripts_buses_by_name(site, capsys):
    (site.root / "map.csv").write_text("bus,node\nRidge,hill\nsummit,hill\n")
    assert site.run("--areas", site.root / "map.csv") == 0
    assert sorted(site.config("hill").bus_names.values()) == ["ridge", "summit"]
    assert "village" in site.texts()
    (site.root / "map.csv").write_text("bus,node\n3,hill\n")
    assert site.run("--areas", site.root / "map.csv") == 2
    assert "line 2: the feeder has no bus named '3'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [(["--method", "admm"], "admm cannot solve an unbalanced"), (["--vmin", "1.1"], "below vmax")],
)
def test_a_refusal_writes_nothing(site, capsys, options, words):
    assert site.run(*options) == 2
    assert words in capsys.readouterr().err
    assert not site.folder.exists()


@pytest.mark.parametrize("side", ["hv", "lv"])
def test_a_pandapower_network_by_phase_has_its_taps_and_open_lines(site, side):
    net = asymmetric_network()
    net.trafo[["tap_side", "tap_min", "tap_max"]] = side, -2, 2
    limits = {"min_p_mw": 0, "max_p_mw": 0.2, "min_q_mvar": 0, "max_q_mvar": 0}
    pandapower.create_sgen(net, 5, 0, controllable=True, **limits)
    net.line.loc[2] = net.line.loc[0]
    net.line.loc[2, "to_bus"] = 5
    pandapower.create_switch(net, 5, 2, "l", closed=False)
    pandapower.to_json(net, case := site.root / "net.json")
    assert site.run("--unbalanced", "--areas", "devices", "--vmin", "0.9", case=case) == 0
    assert site.run("--vmax", "1.1", case=case) == 0
    config = site.config("7")
    (regulator,), (tie,) = config.regulators, config.open_lines
    result = dispatch_of(
        site.folder, ("regulator", regulator, {"step": 2}), ("line", tie, {"closed": True})
    )
    net.trafo["tap_pos"], net.switch["closed"] = 2, True
    expected = edgeopf.solve(net, unbalanced=True, vmin=0.9, vmax=1.1)
    assert (result.status, expected.status) == ("optimal", "optimal")
    voltages = [
        {(b.id, p.node): p.vm for b in own.buses for p in b.phases} for own in (result, expected)
    ]
    assert voltages[0] == pytest.approx(voltages[1], abs=1e-6)


def test_a_horizon_makes_batteries_generators_and_is_remembered(site, capsys):
    edits = ["New Storage.shed bus1=village kV=12.47 kWrated=300 kWhrated=900 %stored=30"]
    assert site.run("--areas", "devices", edits=edits) == 0
    assert "only with --horizon" in capsys.readouterr().err
    assert site.run("--horizon", 12, "--plan-step", 30, "--final-charge", 50, edits=edits) == 0
    config = site.config("village")
    ((row, store),) = config.batteries.items()
    assert config.planning[:2] == (24, 30) and config.generator_names[row] == "Storage.shed"
    energies = [energy * config.base_mva for energy in store[:3]]
    assert energies == pytest.approx([0.9, 0.18, 0.45])
    with (site.folder / "nodes/village.toml").open("a") as file:
        file.write(DEVICE.format(row=row))
    before = site.texts()
    assert site.run(edits=edits) == 0 and site.texts() == before
    assert site.config("village").devices.inverters[0].has_battery
