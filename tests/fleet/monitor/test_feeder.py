"""The monitor by phase, on what nodes publish after they have read their provisioned configs."""

import json
import random

import pytest

from edgeopf.errors import InputError
from edgeopf.fleet.monitor import screen
from edgeopf.fleet.monitor.config import read_monitor_config
from edgeopf.fleet.monitor.state import MonitorState
from edgeopf.fleet.provision.deployment import provision
from edgeopf.report.text import summary
from tests.support import estate
from tests.support.monitor import ODD_VALUES, dispatch_of, published, slots, tell

OF_THE_RUN = {"memory", "islands", "notes", "transport", "mismatch_pu"}
OF_THE_RUN |= {"iterations", "messages", "bytes", "hops", "solve_seconds"}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    options = {"insecure": True, "split": "devices"}
    provision(estate.grid(), folder, "mqtt://localhost:1", **options)
    return folder


@pytest.fixture(scope="module")
def text(site):
    return json.dumps(published(site))


@pytest.fixture
def results(text):
    return json.loads(text)


@pytest.fixture
def state(site):
    return MonitorState(read_monitor_config(site / "monitor.toml"))


def leaves(value, path=""):
    if isinstance(value, dict):
        value = {key: item for key, item in value.items() if key not in OF_THE_RUN}
    if not (isinstance(value, dict | list) and value):
        return {path: None if value == [] else value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, item in items for k, v in leaves(item, f"{path}/{key}").items()}


def bus_named(results, name):
    return next(bus for own in results.values() for bus in own["buses"] if bus["name"] == name)


def test_the_result_is_solves_key_for_key(state, results):
    result, expected = tell(state, results).result, estate.optimum()
    assert result.status == "optimal"
    assert leaves(result.to_dict()) == {
        path: pytest.approx(value, rel=1e-5, abs=2e-5) if type(value) is float else value
        for path, value in leaves(expected.to_dict()).items()
    }
    assert result.out_of_service.buses
    assert {"Line.breaker", "Transformer.works"} <= {line.name for line in result.branches}


@pytest.mark.parametrize(
    ("kind", "name", "keys", "edit"),
    [
        ("line", "Line.tie", {"closed": True}, "Close Line.tie 2"),
        ("line", "Line.spare", {"closed": True}, "Enable Line.spare"),
        ("capacitor", "Capacitor.yard", {"step": 3}, "Capacitor.yard.states=[1 1 1]"),
        ("capacitor", "Capacitor.village", {"step": 0}, "Open Capacitor.village 1"),
        ("regulator", "Transformer.regulator", {"step": -1}, "Transformer.regulator.tap=0.99375"),
    ],
)
def test_an_input_has_the_effect_of_that_edit_in_opendss(site, kind, name, keys, edit):
    grid = estate.grid()
    row = estate.row(grid.capacitors if kind == "capacitor" else grid.branch_names, name)
    result, expected = dispatch_of(site, (kind, row, keys)), estate.optimum(edit)

    def point(own):
        voltages = {(bus.name, phase.node): phase.vm for bus in own.buses for phase in bus.phases}
        return voltages | {line.name: line.p_from_mw for line in own.branches}

    assert result.status == "optimal"
    assert point(result) == pytest.approx(point(expected), abs=2e-5)
    assert abs(result.objective - estate.optimum().objective) > 1e-4


def test_a_wrong_set_point_fails_the_check_by_phase(state, results):
    bus_named(results, "summit")["answer"]["outputs"][0]["q"] += 1e-3
    result = tell(state, results).result
    assert result.status == "not_converged"
    assert "replay_voltage" in {fault.kind for fault in result.check.faults}


@pytest.mark.parametrize(("share", "completes"), [(1e-15, True), (1e-6, False)])
def test_the_ends_of_a_line_may_differ_by_rounding_alone(state, results, share, completes):
    entries = bus_named(results, "cross")["view"]["lines"][0]["coupling"]["admittance"]["b"]
    entries[0] *= 1 + share
    assert bool(tell(state, results)) == completes


def test_measured_voltages_stand_beside_their_phases(state, results):
    bus_named(results, "village").update(measured={"2": 1.0634}, vm_measured=1.0634)
    result = tell(state, results).result
    village = next(bus for bus in result.buses if bus.name == "village")
    assert [phase.vm_measured for phase in village.phases] == [None, 1.0634, None]
    assert [band.vm_measured for band in village.bands] == [None, 1.0634, None]
    assert f"1.0634 p.u. at village.2, planned {village.phases[1].vm:.4f}" in summary(result)
    rows = [row.text.split() for row in screen.table(state, 0, 0, 99)]
    shown = [row[4:6] for row in rows if row[:2] == ["village", "2"]]
    assert shown == [[f"{village.phases[1].vm:.4f}", "1.0634"]]


def test_the_screen_has_a_row_for_each_voltage_that_matters(state, results):
    assert len(screen.places(state)) == len(estate.NODES)
    result = tell(state, results).result
    rows = {tuple(row.text.split()[:2]): row.text for row in screen.table(state, 0, 0, 99)}
    assert {("grid", "1"), ("crusher", "3"), ("house", "2")} <= rows.keys()
    assert ("cross", "1") not in rows
    crusher = next(unit for unit in result.generators if unit.name == "PVSystem.crusher")
    assert f" {1e3 * crusher.pg_mw:.2f} " in rows["crusher", "1"]
    assert "unbalance up to" in "\n".join(row.text for row in screen.heading(state, "", 0))


@pytest.mark.filterwarnings("error")
def test_no_faulty_result_stops_the_monitor(state, text):
    rng = random.Random(1)
    for _ in range(50):
        damaged = json.loads(text)
        bus = bus_named(damaged, rng.choice(["grid", "yard", "house"]))
        # The entries of matrices would else take nearly every draw.
        holder, key = rng.choice([(h, k) for h, k in slots(bus) if type(k) is str or k < 2])
        holder[key] = rng.choice(ODD_VALUES)
        if dispatch := tell(state, damaged):
            json.loads(dispatch.result.to_json())
        assert screen.heading(state, "", 1)
        assert len(screen.table(state, 1, 0, 99)) > len(estate.NODES)


def test_every_fault_of_the_labels_is_listed(site, tmp_path):
    text = (site / "monitor.toml").read_text()
    for old, new in (
        ('{ id = 2, name = "station"', '{ id = 1, name = "station"'),
        ("position = [2.7, 0.4]", "position = [2.7]"),
        ("loads = [", "loads = [0, "),
    ):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "monitor.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        read_monitor_config(tmp_path / "monitor.toml")
    expected = ["bus 1: listed twice", "position must be", "loads must be", "no base_kv for bus 2"]
    for problem, words in zip(caught.value.problems, expected, strict=True):
        assert words in problem
