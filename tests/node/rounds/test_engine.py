"""The period protocol, with real agents on a simulated network."""

import gc
import math
import struct
import weakref

import pytest

from edgeopf._core import wire
from edgeopf.errors import InputError
from edgeopf.node.devices import Snapshot
from edgeopf.transport import frames
from edgeopf.view import Settings
from tests.support import village
from tests.support.simulation import TIMING, Simulation, Weather, configs
from tests.support.village import METHODS, TIE

pytestmark = pytest.mark.parametrize("method", METHODS)
AREAS = {1: "a", 2: "a", 3: "b", 4: "b", 5: "c", 6: "a"}


def simulate(method, weather=Weather(), **options):  # noqa: B008
    return Simulation(configs(village.grid(), method, **options), weather=weather)


def assert_optimal(verdicts, method, **grid):
    expected = village.optimum(village.views(**grid))
    assert {bus: v.status for bus, v in verdicts.items()} == dict.fromkeys(expected, "optimal")
    for bus, verdict in verdicts.items():
        assert village.agrees(verdict.answer, expected[bus], method), bus
        assert verdict.usable and not verdict.degraded


def statuses(verdicts):
    return {bus: verdict.status for bus, verdict in verdicts.items()}


@pytest.mark.parametrize("hosts", [None, AREAS, dict.fromkeys(AREAS, "all")], ids=str)
def test_the_first_round_gives_exactly_the_in_process_answer(method, hosts):
    with simulate(method, hosts=hosts) as grid:
        grid.settle(1)
    expected = village.optimum(village.views(), method)
    first = {v.view.id: v for report in grid.reports[::-1] for v in report.outcome.buses}
    assert_optimal(first, method)
    assert all(village.point(v.answer) == village.point(expected[b]) for b, v in first.items())
    assert all(sender != to for sender, to, *_ in grid.frames)


def test_one_round_runs_each_period_though_the_clocks_disagree(method):
    with simulate(method) as grid:
        grid.settle()
        first = len(grid.reports)
        grid.run(20 * TIMING.period_seconds)
    rounds = [(report.outcome.round, report.node) for report in grid.reports[first:]]
    assert len(rounds) == len(set(rounds)) == pytest.approx(20 * 6, abs=6)
    assert_optimal(grid.latest(), method)


def test_a_solve_that_outlasts_the_period_finishes(method):
    timing = TIMING._replace(period_seconds=0.01)
    with simulate(method, Weather(delay=0.02, jitter=0.02), timing=timing) as grid:
        grid.give("bus-4", "line", TIE, closed=True)
        grid.settle(1)
        first = grid.engines["bus-1"].round
        assert_optimal(grid.settle(5), method, open_lines=())
    assert grid.engines["bus-1"].round <= first + 6
    assert min(report.outcome.seconds for report in grid.reports) > timing.period_seconds


def test_a_solve_sends_no_frames_but_its_messages(method):
    with simulate(method) as grid:
        messages = sum(verdict.answer.messages for verdict in grid.settle(1).values())
    links = 2 * len(village.LINES)
    assert len(grid.frames) <= messages + 8 * links  # the handshake, terms and a last ack
    assert not any(n.link.resent for e in grid.engines.values() for n in e.neighbours.values())


def test_messages_are_split_to_the_brokers_limit(method):
    with simulate(method, hosts=AREAS, max_payload_bytes=256) as grid:
        assert_optimal(grid.settle(1), method)
    assert max(size for *_, size in grid.frames) == 256


@pytest.mark.parametrize("bus", range(1, 7))
def test_a_dead_node_is_stood_in_for_and_rejoins_within_three_periods(method, bus):
    with simulate(method) as grid:
        before = grid.settle()
        grid.kill(f"bus-{bus}")
        grid.run(TIMING.timeout_seconds)
        during = grid.settle(3)
        assert statuses(during) == dict.fromkeys(set(before) - {bus}, "degraded")
        for other, verdict in during.items():
            assert verdict.usable and "stand-in" in verdict.reasons[0]
            assert verdict.answer.vm == pytest.approx(before[other].answer.vm, abs=0.01)
        grid.start(f"bus-{bus}")
        grid.run(3 * TIMING.period_seconds)
        assert_optimal(grid.latest(), method)


def test_a_healed_partition_is_back_within_three_periods(method):
    with simulate(method) as grid:
        grid.settle()
        grid.cut_off = {"bus-3", "bus-4"}
        grid.run(TIMING.timeout_seconds)
        assert set(statuses(grid.settle()).values()) == {"degraded"}
        grid.cut_off = set()
        grid.run(3 * TIMING.period_seconds)
        assert_optimal(grid.latest(), method)


def test_nothing_is_dispatched_beside_a_neighbour_that_was_never_heard(method):
    grid = simulate(method)
    for bus in (1, 2, 3, 5, 6):
        grid.start(f"bus-{bus}")
    verdicts = grid.settle()
    assert all(v.status == "degraded" and not v.usable for v in verdicts.values())
    grid.give("bus-3", "line", 3, p_mw=-0.5, q_mvar=0.1)
    verdicts = grid.settle()
    assert all(v.status == "degraded" and v.usable for v in verdicts.values())
    assert verdicts[3].view.p_load == pytest.approx(0.25 - 0.5)


def test_old_boundary_values_stop_guiding_set_points(method):
    with simulate(method, timing=TIMING._replace(stand_in_seconds=5)) as grid:
        grid.settle()
        grid.kill("bus-6")
        assert grid.settle(2)[1].usable
        grid.run(6)
        assert not any(verdict.usable for verdict in grid.settle().values())


def test_a_faulty_device_degrades_the_whole_island(method):
    with simulate(method) as grid:
        grid.measure = lambda views: Snapshot(views, {}, {}, ("silent",) * (views[0].id == 4))
        assert set(statuses(grid.settle()).values()) == {"degraded"}


def test_lines_open_and_close_and_an_island_forms_and_rejoins(method):
    with simulate(method) as grid:
        grid.settle()
        grid.give("bus-6", "line", TIE, closed=True)
        assert_optimal(grid.settle(3), method, open_lines=())
        grid.give("bus-6", "line", TIE)
        grid.give("bus-2", "line", 4, closed=False)
        assert_optimal(grid.settle(3), method, open_lines=(4, TIE))
        grid.give("bus-5", "line", 4, closed=True)  # between two inputs, open wins
        assert_optimal(grid.settle(3), method, open_lines=(4, TIE))
        grid.give("bus-2", "line", 4)
        assert_optimal(grid.settle(3), method)


def test_an_island_short_of_power_says_so_and_does_not_hold_up_the_rest(method):
    nodes = [
        config._replace(settings=Settings(method, max_iterations=3000))
        for config in configs(village.grid(), method)
    ]
    with Simulation(nodes) as grid:
        grid.settle()
        grid.give("bus-6", "generator", 3, p_max_mw=0.2)
        grid.give("bus-2", "line", 4, closed=False)
        verdicts = grid.settle(3)
    assert [verdicts[bus].status for bus in (1, 2, 3, 4)] == ["optimal"] * 4
    assert [verdicts[bus].status for bus in (5, 6)] == ["infeasible"] * 2
    kinds = {found.kind for bus in (5, 6) for found in verdicts[bus].answer.violations}
    assert kinds & {"p_max", "p_shortage"}
    times = [report.time for report in grid.reports if report.node == "bus-1"][-2:]
    assert times[1] - times[0] < 1.5 * TIMING.period_seconds


def test_a_bus_joins_without_a_restart(method):
    whole = {config.name: config for config in configs(village.grid(), method)}
    smaller = village.grid().__class__("village", 1.0, village.views((5, TIE))[:5])
    with Simulation(configs(smaller, method)) as grid:
        grid.settle()
        for name in ("bus-4", "bus-5"):
            grid.reconfigure(whole[name])
        assert all(v.usable and v.status == "degraded" for v in grid.settle(3).values())
        grid.configs["bus-6"] = whole["bus-6"]
        grid.start("bus-6")
        assert_optimal(grid.settle(3), method)


def test_inputs_change_loads_limits_and_prices(method):
    with simulate(method) as grid:
        grid.give("bus-3", "bus", 3, load_mw=0.6)
        assert_optimal(grid.settle(), method, loads={3: 0.6})
        grid.give("bus-4", "line", 3, rating_mva=0.5)
        grid.give("bus-6", "generator", 3, cost_p=[0, 500])
        verdicts = grid.settle(3)
        assert math.hypot(*verdicts[4].answer.flows[0][1:3]) == pytest.approx(0.5, abs=2e-3)
        assert verdicts[6].answer.outputs[0].p == pytest.approx(0, abs=2e-3)
        grid.give("bus-4", "generator", 2, in_service=False)
        assert grid.settle()[4].answer.outputs == ()


@pytest.mark.parametrize(
    ("kind", "label", "payload", "text"),
    [
        ("bus", "3", b'{"load_mw": NaN}', "load_mw must be a number"),
        ("bus", "3", b'{"load_mw": 1e999}', "load_mw must be a number"),
        ("bus", "3", b'{"load_mw": 9, "v_min_pu": 1.2}', "v_min_pu is above v_max_pu"),
        ("bus", "3", b'{"load": 9}', "did you mean load_mw"),
        ("bus", "3", b'{"format": 2, "load_mw": 9}', "format must be"),
        ("bus", "3", b"[" * 60_000, "nested too deeply"),
        ("bus", "3", b" " * 70_000, "larger than the limit"),
        ("bus", "3", b"\xff\x00\x01", "not JSON"),
        ("bus", "4", b"{}", "which this node does not have"),
        ("line", "2", b'{"closed": 0}', "closed must be true or false"),
        ("line", "2", b'{"p_mw": 1}', "go together"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_input_is_refused_whole(method, kind, label, payload, text):
    engine = simulate(method).__enter__().engines["bus-3"]
    before = engine.inputs.views(), engine.inputs.line_states()
    with pytest.raises(InputError, match=text):
        engine.take_input(kind, label, payload, 0.0, False)
    assert (engine.inputs.views(), engine.inputs.line_states()) == before


def test_neighbours_that_disagree_about_a_line_both_say_how(method):
    nodes = configs(village.grid(), method)
    (view,) = nodes[3].views
    lines = tuple(line._replace(r=0.5) if line.row == 3 else line for line in view.lines)
    nodes[3] = nodes[3]._replace(views=(view._replace(lines=lines),))
    with Simulation(nodes) as grid:
        verdicts = grid.settle(1)
    assert grid.engines["bus-3"].errors() == ["line 3: r_pu is 0.03 here and 0.5 at bus-4"]
    assert grid.engines["bus-4"].errors() == ["line 3: r_pu is 0.5 here and 0.03 at bus-3"]
    assert not any(v.status == "optimal" or v.usable for v in verdicts.values())


@pytest.mark.parametrize(
    ("offset", "patch", "cause"),
    [(0, b"\x09", "version"), (8, struct.pack("<d", math.nan), "non_finite")],
)
def test_a_bad_agent_message_fails_one_round_and_is_counted(method, offset, patch, cause):
    spoilt = []

    def spoil(sender, to, frame):
        header, data = frames.decode(frame)
        lone = len(data) > 25 and frames.RECORD.unpack_from(data)[::2] == (0, len(data) - 9)
        if spoilt or not lone or (to, header[1]) != ("bus-3", frames.DATA):
            return frame
        spoilt.append(grid.engines[to].round)
        message = data[9 : 9 + offset] + patch + data[9 + offset + len(patch) :]
        with pytest.raises(wire.WireError):
            wire.check(message)
        return frames.encode(*header[1:], data[:9] + message)

    with simulate(method) as grid:
        grid.settle()
        grid.tamper = spoil
        assert_optimal(grid.settle(3), method)
    assert grid.engines["bus-3"].drops[cause] == 1
    spoilt_round = [r for r in grid.reports if r.outcome.round == spoilt[0]]
    assert [r.outcome.buses[0].status for r in spoilt_round] == ["not_converged"] * 6


def test_a_neighbour_cannot_use_up_the_round_numbers(method):
    with simulate(method) as grid:
        grid.settle()
        grid.engines["bus-6"].round = 2**53 - 2
        assert_optimal(grid.settle(5), method)
    assert all(engine.round < 9 for engine in grid.engines.values())


def test_stepped_nodes_run_one_round_for_each_step_and_no_other(method):
    with simulate(method, timing=TIMING._replace(stepped=True)) as grid:
        grid.run(10)
        assert grid.reports == []
        for step in (1, 1, 2):
            grid.step(step)
            grid.run(10)
        grid.kill("bus-3")
        grid.step(3)
        grid.run(10)
        grid.start("bus-3")
        grid.run(10)
        grid.step(4)
        grid.run(10)
    steps = [report.outcome.step for report in grid.reports]
    assert steps == [1] * 6 + [2] * 6 + [3] * 5 + [4] * 6
    assert_optimal(grid.latest(), method)


def test_a_round_that_is_over_needs_no_collection_to_be_freed(method):
    with simulate(method, hosts=AREAS) as grid:
        assert grid.run(5, lambda: grid.engines["a"]._solve)
        solve = weakref.ref(grid.engines["a"]._solve)
        gc.disable()
        try:
            grid.settle(1)
            assert solve() is None
        finally:
            gc.enable()


def test_all_nodes_begin_a_period_together_however_slow_the_links(method):
    timing = TIMING._replace(period_seconds=100.0, timeout_seconds=5.0)
    nodes = configs(village.grid(), method, timing)
    with Simulation(nodes, weather=Weather(delay=0.05), drift=1e-5) as grid:
        grid.settle(2)
        due = [engine._due - grid.clock(name) for name, engine in grid.engines.items()]
    assert max(due) - min(due) < 0.02
