"""Nodes on an unbalanced feeder. An input must give the optimum of the file that says the same."""

import json
import struct
import zlib
from dataclasses import replace

import pytest

import edgeopf
from edgeopf.demo import UNBALANCED
from edgeopf.errors import InputError
from edgeopf.node.control.inputs import Inputs
from edgeopf.node.devices import Snapshot
from edgeopf.node.equipment import Capacitor, Regulator, at_step, at_tap
from edgeopf.node.telemetry import results
from edgeopf.transport import frames
from edgeopf.view import GROUND, Admittance
from tests.support import valley, village
from tests.support.simulation import Simulation, configs


def simulate():
    return Simulation(configs(valley.grid(), hosts=valley.hosts()))


def assert_optimal(outcomes, *edits):
    for bus, expected in valley.optimum(*edits).items():
        assert outcomes[bus].status == "optimal", outcomes[bus].reasons
        assert valley.agrees(outcomes[bus].answer, expected), valley.grid().bus_names[bus]


def place(kind, name):
    return kind, {"bus": valley.bus, "capacitor": int}.get(kind, valley.line)(name)


def published(nodes, name):
    report = next(own for own in nodes.reports[::-1] if own.node == name)
    (text,) = results.payloads(nodes.configs[name], "", report.outcome, [])
    return json.loads(text)


REGULATOR = "regulator", valley.REGULATOR


@pytest.mark.parametrize(
    ("node", "element", "keys", "edits"),
    [
        ("middle", REGULATOR, {"step": -2}, [valley.tap(-2)]),
        ("top", REGULATOR, {"tap": 1.01875}, [valley.tap(3)]),
        ("middle", ("capacitor", 1), {"step": 0}, ["Capacitor.village.states=[0]"]),
        (
            "middle",
            ("bus", "village"),
            {"load_mw": {"2": 0.1}, "load_mvar": {"2": 0.02}},
            ["Edit Load.village2 kW=100 kvar=20"],
        ),
        (
            "middle",
            ("bus", "crusher"),
            {"load_mw": 0.12, "load_mvar": 0.03},
            ["Edit Load.crusher kW=120 kvar=30"],
        ),
        (
            "top",
            ("bus", "mill"),
            {"load_mw": {"3.2": 0.2, "2": 0.05}},
            [
                "Edit Load.mill kW=200 kvar=50",
                "New Load.new bus1=mill.2 phases=1 kV=7.2 kW=50 kvar=0 vminpu=0.85 vmaxpu=1.15",
            ],
        ),
        (
            "middle",
            ("bus", "quarry"),
            {"shunt_mvar": 0.09},
            ["New Capacitor.new bus1=quarry kV=12.47 kvar=90"],
        ),
    ],
)
def test_an_input_gives_the_optimum_of_the_edited_file(node, element, keys, edits):
    with simulate() as nodes:
        assert_optimal(nodes.settle())
        nodes.give(node, *place(*element), **keys)
        outcomes = nodes.settle()
        assert_optimal(outcomes, *edits)
        with pytest.raises(AssertionError):
            assert_optimal(outcomes)
        nodes.give(node, *place(*element))
        assert_optimal(nodes.settle())


def test_the_tapped_end_has_the_last_word_and_both_ends_report_it():
    with simulate() as nodes:
        nodes.give("top", *place(*REGULATOR), step=3)
        nodes.give("middle", *place(*REGULATOR), step=-2)
        assert_optimal(nodes.settle(), valley.tap(-2))
    for name in ("top", "middle"):
        assert [own["step"] for own in published(nodes, name)["regulators"]] == [-2]
    assert [own["step"] for own in published(nodes, "middle")["capacitors"]] == [1]


def test_a_band_and_a_rating_hold_on_every_phase():
    with simulate() as nodes:
        free = nodes.settle()
        row, ridge = valley.line("Line.ridge"), valley.bus("ridge")
        nodes.give("middle", "line", row, rating_mva=0.4)
        rated = nodes.settle()[ridge]
        nodes.give("middle", "line", row)
        nodes.give("hill", "bus", ridge, v_max_pu=1.03)
        banded = nodes.settle()[ridge]

    def current(outcome):
        (flow,) = (own for own in outcome.answer.flows if own.row == row)
        return abs(complex(flow.p, flow.q)) / outcome.answer.vm * valley.grid().base_mva

    assert (rated.status, banded.status) == ("optimal", "optimal")
    assert current(rated) == pytest.approx(0.4, rel=2e-3) and current(free[ridge]) > 0.45
    assert banded.answer.vm == pytest.approx(1.03, abs=1e-5) and free[ridge].answer.vm > 1.035


def test_an_open_switch_leaves_the_rest_at_its_optimum_and_the_dead_part_without_one():
    with simulate() as nodes:
        nodes.give("lane", "line", valley.line("Line.lane"), closed=False)
        outcomes = nodes.settle()
        assert_optimal(outcomes, "Line.lane.enabled=no")
        assert not any(outcomes[valley.bus(n)].command for n in valley.HOSTS["lane"].split())
        published(nodes, "lane")
        nodes.give("lane", "line", valley.line("Line.lane"))
        assert_optimal(nodes.settle())


@pytest.mark.parametrize("part", ["coupling", "regulator"])
def test_two_ends_that_disagree_by_phase_do_not_solve_together(part):
    nodes, row = simulate(), valley.line(REGULATOR[1])
    top = nodes.configs["top"]

    def changed(line):
        g, b = line.coupling.admittance
        coupling = line.coupling._replace(admittance=Admittance((g[0] + 1e-6, *g[1:]), b))
        return line._replace(coupling=coupling) if line.row == row else line

    if part == "coupling":
        views = tuple(view._replace(lines=tuple(map(changed, view.lines))) for view in top.views)
        nodes.configs["top"] = top._replace(views=views)
    else:
        nodes.configs["top"] = top._replace(regulators={row: top.regulators[row]._replace(tap=1)})
    with nodes:
        assert not any(own.status == "optimal" or own.usable for own in nodes.settle().values())
    (error,) = nodes.engines["middle"].errors()
    assert error.startswith(f"line {row}: its conductors, admittance") and error.endswith("at top")


def older(sender, to, frame):
    frame = bytes([frames.VERSION - 1]) + frame[1:-4] if sender == "hill" else frame[:-4]
    return frame + struct.pack("<I", zlib.crc32(frame))


def test_an_open_tie_to_another_version_may_be_closed_so_nothing_is_optimal():
    hosts = {bus: "hill" if bus > 4 else "top" for bus in range(1, 7)}
    grid = replace(village.grid(), views=village.views((4, 6)), open_lines=(village.LINES[6],))
    nodes = Simulation(configs(grid, hosts=hosts))
    with nodes:
        assert nodes.settle()[1].status == "optimal"
        nodes.tamper = older
        assert (nodes.settle(3)[1].status, nodes.latest()[1].usable) == ("degraded", True)
        nodes.give("top", "line", 6, closed=False)
        assert nodes.settle()[1].status == "optimal"


def test_a_neighbour_of_another_version_is_named_and_lost():
    with simulate() as nodes:
        nodes.settle()
        nodes.tamper = older
        assert "optimal" not in {own.status for own in nodes.settle(3).values()}
        (error,) = nodes.engines["middle"].errors()
        assert f"{frames.VERSION} here" in error and f"{frames.VERSION - 1} at hill" in error
        row, reasons = valley.line("Line.ridge"), published(nodes, "middle")["reasons"]
        assert any(text.startswith(f"line Line.ridge (row {row}): a stand-in") for text in reasons)
        nodes.tamper = lambda sender, to, frame: frame
        assert_optimal(nodes.settle(3))
    assert nodes.engines["middle"].errors() == []


def test_a_result_has_the_phases_and_bands_of_a_solve():
    solved = edgeopf.solve(UNBALANCED)
    grid = edgeopf.solver.prepare(edgeopf.load(UNBALANCED), village.Settings())
    with Simulation(configs(grid, hosts=dict.fromkeys(grid.bus_names, "all"))) as nodes:
        nodes.settle()
    rows = {row["name"]: row for row in published(nodes, "all")["buses"]}
    for bus in solved.buses:
        row = rows[bus.name]
        assert (row["vm"], row["price_p"]) == pytest.approx((bus.vm, bus.price_p), abs=1e-3)
        for found, phase in zip(row["phases"], bus.phases, strict=True):
            assert found == pytest.approx({key: getattr(phase, key) for key in found}, abs=1e-3)
        for found, band in zip(row["bands"], bus.bands, strict=True):
            assert tuple(found.pop("nodes")) == band.nodes
            assert found == pytest.approx({key: getattr(band, key) for key in found}, abs=1e-4)


@pytest.fixture
def inputs():
    (config,) = configs(valley.grid(), hosts=dict.fromkeys(valley.hosts(), "all"))
    return Inputs(config)


def give(inputs, kind, label, **keys):
    inputs.update(kind, str(label), json.dumps(keys).encode(), 0.0)


def test_measurements_reach_the_snapshot_by_conductor(inputs):
    mill, row, base = valley.view("mill"), valley.line("Line.mill"), valley.grid().base_mva
    two, three = map(mill.phases.nodes.index, (2, 3))
    give(inputs, "bus", mill.id, vm_pu={"3": 1.02, "2.3": 1.01})
    give(inputs, "bus", valley.bus("ridge"), vm_pu=1.04)
    give(inputs, "line", row, p_mw={"2": 0.05}, q_mvar={"2": 0.01})
    give(inputs, "line", valley.line("Line.trunk1"), p_mw=0.3, q_mvar=0.1)
    snapshot = inputs.add_measurements(Snapshot(inputs.views(), {}, {}, ()), 0.0, 0.0)
    assert snapshot.voltages == {
        mill.id: {(three, GROUND): 1.02, (two, three): pytest.approx(1.01 * 3**0.5)},
        valley.bus("ridge"): {(0, GROUND): 1.04},
    }
    assert list(snapshot.flows.values()) == [
        {(valley.view("cross").phases.nodes.index(2),): pytest.approx((0.05 + 0.01j) / base)},
        {(0, 1, 2): pytest.approx((0.3 + 0.1j) / base)},
    ]


@pytest.mark.parametrize(
    ("element", "keys", "text"),
    [
        (("bus", "mill"), {"vm_pu": 1.0}, "vm_pu must name its phases"),
        (("bus", "mill"), {"vm_pu": {"1": 1.0}}, "'1' is no node .* which has 2, 3"),
        (("bus", "mill"), {"load_mw": {"2.2": 1.0}}, "'2.2' is no node"),
        (("bus", "mill"), {"load_mw": {"2.3": 1.0, "3.2": 1.0}}, "'3.2' is given twice"),
        (("bus", "mill"), {"load_mw": {"2": "much"}}, "load_mw: 2 must be a number"),
        (("bus", "mill"), {"v_min_pu": 1.2}, "v_min_pu is above v_max_pu"),
        (("bus", "cross"), {"v_min_pu": 0.9}, "no voltage band"),
        (("line", "Line.mill"), {"p_mw": {"1": 0}, "q_mvar": {"1": 0}}, "no conductor 1"),
        (("line", "Line.mill"), {"p_mw": {"2": 0}, "q_mvar": 0}, "go together"),
        (REGULATOR, {"step": 17}, "from -16 to 16"),
        (REGULATOR, {"tap": 0.8}, "from 0.9 to 1.1"),
        (REGULATOR, {"tap": 1.0, "step": 0}, "either step or tap"),
        (("regulator", "Line.mill"), {"step": 0}, "does not have"),
        (("capacitor", 1), {"step": 2}, "from 0 to 1"),
    ],
)
def test_a_bad_input_is_refused_whole(inputs, element, keys, text):
    before = inputs.views(), inputs.line_states()
    with pytest.raises(InputError, match=text):
        give(inputs, *place(*element), **keys)
    assert (inputs.views(), inputs.line_states()) == before


def test_the_source_takes_a_price_and_no_limits(inputs):
    give(inputs, "generator", 1, cost_p=[0, 40])
    for keys in ({"p_max_mw": 1}, {"cost_p": [0, 1, 1]}):
        with pytest.raises(InputError, match="a source has no limits"):
            give(inputs, "generator", 1, **keys)


@pytest.mark.parametrize("at_to", [False, True])
def test_steps_move_a_balanced_grid_too(at_to):
    """A winding's ratio scales the voltage that the rest of the line sees at its end."""
    line = village.LINES[2]._replace(tap=1.02, b_from=0.03, b_to=0.01)

    def powers(line, near, far):
        near, y = near / line.tap, 1 / complex(line.r, line.x)
        currents = (
            y * (near - far) + 1j * line.b_from * near,
            y * (far - near) + 1j * line.b_to * far,
        )
        return [v * i.conjugate() for v, i in zip((near, far), currents, strict=True)]

    moved = at_tap(line, Regulator(at_to, 1.0), 1.05)
    volts = (1.0, 1.05 * 0.98) if at_to else (1.05, 0.98)
    assert powers(moved, *volts) == pytest.approx(powers(line, 1.0, 0.98))
    bank = Capacitor(5, (0,), (Admittance((0.0,), (0.1,)), Admittance((0.0,), (0.2,))), 1)
    shunts = [at_step(village.views()[4], bank, step).b_shunt for step in range(3)]
    assert shunts == pytest.approx([-0.1, 0, 0.2])
