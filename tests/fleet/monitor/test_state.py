"""The monitor's judgement, on results made as a node makes them."""

import json
import random

import pytest

import edgeopf
from edgeopf.codec import encode
from edgeopf.errors import InputError
from edgeopf.fleet.monitor import screen
from edgeopf.fleet.monitor.config import MonitorConfig, read_monitor_config
from edgeopf.fleet.monitor.state import MonitorState
from edgeopf.grid import build
from edgeopf.report.text import summary
from edgeopf.solver import solve_in_process
from edgeopf.transport.address import Broker
from edgeopf.view import Settings
from tests.support.feeders import write_feeder
from tests.support.monitor import ODD_VALUES, slots, tell

NODES = {"west": (1, 2), "east": (3, 4)}


@pytest.fixture
def case(tmp_path):
    return write_feeder(tmp_path / "feeder.m")


@pytest.fixture
def results(case):
    views = build(edgeopf.load(case)).views
    buses = [
        {"status": "optimal", "view": encode(view), "answer": encode(answer)}
        for view, answer in zip(views, solve_in_process(views, Settings())[0], strict=True)
    ]
    head = {"format": 1, "round": 7, "method": "newton", "base_mva": 10.0, "degraded": False}
    head |= {"solve_seconds": 0.1}
    return {"west": head | {"buses": buses[:2]}, "east": head | {"buses": buses[2:]}}


@pytest.fixture
def state():
    return MonitorState(MonitorConfig("feeder", Broker("localhost"), NODES))


def tell_state(state, node, word, retained=False):
    status = json.dumps({"format": 1, "state": word}).encode()
    state.hear(f"edgeopf/status/{node}", status, retained, 0)


def test_results_in_parts_add_up_to_solves_result(state, results, case):
    east = results.pop("east")
    assert tell(state, results) is None
    assert tell(state, {"east": east | {"buses": east["buses"][1:]}}) is None
    assert list(state.wanting()) == ["no result from east"]
    result = tell(state, {"east": east | {"buses": east["buses"][:1]}}).result
    expected = edgeopf.solve(case)
    assert result.status == "optimal"
    assert (result.objective, result.buses) == (expected.objective, expected.buses)
    assert tell(state, {"east": east}) is None  # a dispatch counts once


def test_rounds_are_not_mixed(state, results):
    assert tell(state, results | {"east": results["east"] | {"round": 8}}) is None
    assert "line 2 reported different rounds" in str(list(state.wanting()))
    assert tell(state, {"west": results["west"] | {"round": 8}}).result.status == "optimal"


def test_ends_that_differ_about_a_line_make_no_dispatch(state, results):
    results["east"]["buses"][0]["view"]["lines"][0]["r"] = 0.5
    assert tell(state, results) is None
    assert "different data" in str(list(state.wanting()))


def test_a_wrong_answer_fails_the_ac_check(state, results):
    results["east"]["buses"][0]["answer"]["outputs"][0]["p"] += 0.001
    assert tell(state, results).result.status == "not_converged"


def test_a_degraded_dispatch_is_never_optimal(state, results):
    results["east"] |= {"degraded": True, "reasons": ["a meter is silent"]}
    dispatch = tell(state, results)
    assert dispatch.degraded
    assert dispatch.result.check.passed
    assert dispatch.result.status == "not_converged"
    assert "a meter is silent" in dispatch.result.notes


def test_old_or_foreign_words_do_not_count(state, results):
    assert tell(state, results, retained=True) is None
    tell_state(state, "west", "online", retained=True)
    assert state.members["west"].state == "unheard"

    tell(state, {"west": results["west"]})
    tell_state(state, "west", "offline")
    assert tell(state, {"east": results["east"]}) is None
    tell(state, {"east": results["west"], "north": results["west"]})
    assert list(state.problems()) == [
        "offline: west",
        "the node north is not in the monitor's config",
        "east: its result was dropped: the monitor's config does not give it bus 1",
    ]


def test_the_screen_shows_voltages_prices_and_convergence(state, results):
    result = tell(state, results).result
    text = "\n".join(row.text for row in screen.heading(state, "", 3))
    assert "3 s ago: optimal, cost 24.8096 per hour, AC check passed" in text
    assert "residual" in text
    row = screen.table(state, 3, 2, 1)[1].text.split()
    assert row[:4] == ["3", "east", "optimal", f"{result.buses[2].vm:.4f}"]
    assert row[5:7] == [f"{result.buses[2].price_p:.2f}", f"{result.generators[1].pg_mw:.3f}"]


@pytest.mark.filterwarnings("error")
def test_no_faulty_message_stops_the_monitor(state, results):
    results["status"] = {"format": 1, "state": "online", "period_seconds": 1, "errors": ["e"]}
    results["status"] |= {"neighbours": {"west": "up"}, "dropped": {"stale": 1}}
    rng, text = random.Random(1), json.dumps(results)
    for _ in range(500):
        damaged = json.loads(text)
        holder, key = rng.choice(list(slots(damaged)))
        holder[key] = rng.choice(ODD_VALUES)
        state.hear("edgeopf/status/east", json.dumps(damaged.pop("status")).encode(), False, 0)
        if dispatch := tell(state, damaged):
            json.loads(dispatch.result.to_json())
        assert len(screen.heading(state, "", 1)) >= 3
        assert len(screen.table(state, 1, 0, 9)) == 5
    for payload in (b"\xff", b"[" * 100_000, b" " * (2 << 20), b'{"format": 2}'):
        assert state.hear("edgeopf/result/east", payload, False, 0) is None
    assert state.members["east"].fault.endswith("it needs a newer edgeopf")


def test_every_fault_of_the_config_is_listed(tmp_path):
    path = tmp_path / "monitor.toml"
    path.write_text('format = 1\ngird = ""\n[broker]\n[nodes]\na = [1]\nb = [1]\n"#" = [2]\nc = 3')
    with pytest.raises(InputError) as caught:
        read_monitor_config(path)
    expected = ["url is missing", "not '#'", "c must be a list", "bus 1 is listed 2", "mean grid?"]
    for problem, words in zip(caught.value.problems, expected, strict=True):
        assert words in problem


def test_the_measured_voltage_stands_beside_the_planned_one(state, results):
    results["east"]["buses"][0] |= {"vm": 1.0412, "vm_measured": 1.0634}
    result = tell(state, results).result
    assert result.check.passed
    assert [(bus.vm, bus.vm_measured) for bus in result.buses][2] == (1.0412, 1.0634)
    assert "1.0412   1.0634 ··········>" in screen.table(state, 0, 0, 9)[3].text
    assert "1.0634 p.u. at bus 3, planned 1.0412" in summary(result)
