"""`edgeopf node` as real processes on a real Mosquitto."""

import json
import os
import signal
import struct
import zlib
from pathlib import Path

import psutil
import pytest

from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.transport import frames
from edgeopf.transport.address import parse_url
from edgeopf.transport.mqtt import Connection
from tests.support import valley, village
from tests.support.brokers import Tap, terminate, wait_until
from tests.support.nodes import TIMING, Nodes
from tests.support.simulation import Weather
from tests.support.village import METHODS, TIE

HOSTS = {1: "top", 2: "hub", 3: "east", 4: "east", 5: "west", 6: "west"}
BUSES = list(HOSTS)


def wait_for_optimum(nodes, method, **state):
    expected = village.optimum(village.views(**state))

    def accepts(result, answer):
        return result["status"] == "optimal" and village.agrees(answer, expected[answer.id], method)

    nodes.wait_for(accepts, BUSES, "the optimum")


def wait_for_degraded(nodes, buses):
    nodes.wait_for(lambda r, _: r["status"] == "degraded" and r["dispatched"], buses, "stand-ins")


def wait_for_log(child, text):
    wait_until(lambda: text in child.log(), f"the log line {text!r}")


@pytest.fixture
def broker():
    with Mosquitto() as running:
        yield running


@pytest.mark.parametrize("method", METHODS)
def test_lost_repeated_and_reordered_frames_leave_the_answer_exactly_the_same(broker, method):
    nodes = Nodes(broker, village.grid(), method, None, TIMING._replace(timeout_seconds=30), True)
    nodes.relay.weather = Weather(loss=0.1, repeats=0.1, delay=0, jitter=0.002, stragglers=0.02)
    with nodes:
        wait_for_optimum(nodes, method)
        first = {r["buses"][0]["id"]: r for r in nodes.documents("result")[::-1]}
        wait_until(lambda: any(s.get("resent") for s in nodes.documents("status")))
    assert nodes.relay.lost > 20 and nodes.relay.repeated > 20
    for bus, answer in village.optimum(village.views(), method).items():
        assert first[bus]["status"] == "optimal"
        assert first[bus]["buses"][0]["vm"] == answer.vm
        assert [g["pg_mw"] for g in first[bus]["generators"]] == [o.p for o in answer.outputs]


@pytest.mark.parametrize("method", METHODS)
def test_dispatch_returns_after_kills_a_broker_restart_and_a_partition(broker, method):
    with Nodes(broker, village.grid(), method, HOSTS, relayed=True) as nodes:
        wait_for_optimum(nodes, method)
        root = HOSTS[nodes.documents("result")[-1]["buses"][0]["answer"]["root"]]
        nodes.children[root].kill()
        wait_for_degraded(nodes, [bus for bus in BUSES if HOSTS[bus] != root])
        assert nodes.status(root)["state"] == "offline"
        nodes.start(root)
        wait_for_optimum(nodes, method)

        for name in sorted(nodes.configs.keys() - {root}):  # back before anyone notices
            nodes.children[name].kill()
            nodes.start(name)
            wait_for_optimum(nodes, method)

        broker.stop()
        broker.start()
        wait_for_optimum(nodes, method)

        nodes.relay.cut_off = {"east"}
        wait_for_degraded(nodes, BUSES)
        nodes.relay.cut_off = set()
        wait_for_optimum(nodes, method)
        assert all(child.running for child in nodes.children.values())


@pytest.mark.parametrize("method", METHODS)
def test_inputs_and_a_new_config_need_no_restart(broker, method):
    with Nodes(broker, village.grid(), method, HOSTS) as nodes:
        nodes.give("east", "bus", 3, load_mw=0.5)
        nodes.give("west", "line", TIE, closed=True)
        wait_for_optimum(nodes, method, open_lines=(), loads={3: 0.5})
        nodes.give("west", "line", TIE)
        nodes.give("hub", "line", 4, closed=False)
        wait_for_optimum(nodes, method, open_lines=(4, TIE), loads={3: 0.5})

        nodes.give("hub", "line", 4)
        hub = nodes.configs["hub"]
        nodes.path("hub").write_text("format = ")
        wait_for_log(nodes.children["hub"], "keeping the old config")
        nodes.write(hub._replace(views=(hub.views[0]._replace(p_load=0.1),)))
        wait_for_optimum(nodes, method, loads={2: 0.1, 3: 0.5})

        nodes.write(hub._replace(base_mva=2.0))
        wait_for_log(nodes.children["top"], "base_mva is 1.0 here and 2.0 at hub")
        wait_until(lambda: nodes.status("top")["errors"])


def test_bad_messages_are_dropped_and_counted_in_bounded_memory(broker):
    with Nodes(broker, village.grid(), "newton", HOSTS) as nodes:
        wait_for_optimum(nodes, "newton")
        topics, hub = nodes.topics("hub"), nodes.children["hub"]
        older = b"\x01" + bytes(27)
        for frame in (
            b"",
            os.urandom(100),
            bytes(40 << 20),
            older + struct.pack("<I", zlib.crc32(older)),
            frames.encode(frames.DATA, 0, 1, 2, 0, 0, b"from another session"),
        ):
            nodes.tap.publish(topics.link("hub", "top"), frame)
        nodes.tap.publish(topics.link("hub", "stranger"), b"hello")
        nodes.tap.publish(topics.input("hub", "bus", 2), b'{"load_mw": NaN, "\x1b[2J": 1}')
        nodes.tap.publish(topics.input("hub", "bus", 2), b'{"load_mw": NaN, "\\u001b[2J": 1}')
        least = {"malformed": 2, "oversized": 1, "version": 1, "stale": 1, "bad_input": 2}
        least["unknown_sender"] = 1
        counted = lambda: nodes.status("hub")["dropped"]  # noqa: E731
        wait_until(lambda: all(counted().get(cause, 0) >= n for cause, n in least.items()))
        wait_for_optimum(nodes, "newton")
        assert "load_mw must be a number" in hub.log() and "\x1b" not in hub.log()

        process = psutil.Process(hub.process.pid)
        assert not [m.path for m in process.memory_maps() if "numpy" in m.path or "scipy" in m.path]
        peak = Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        assert int(peak) < 32 * 1024


def test_a_second_node_with_the_same_name_gives_way_and_sigterm_stops_cleanly(broker):
    with Nodes(broker, village.grid(), "newton", HOSTS) as nodes:
        wait_for_optimum(nodes, "newton")
        first = nodes.children["east"]
        second = nodes.launcher.start_node(nodes.path("east"))
        assert second.process.wait(90) == 2
        assert "duplicate node id" in second.log() and "Traceback" not in second.log()
        wait_for_log(first, "duplicate node id")
        wait_until(lambda: "duplicate node id" in str(nodes.status("east")))
        wait_for_optimum(nodes, "newton")

        assert terminate(first) == 0
        wait_until(lambda: nodes.status("east")["state"] == "stopped")


def test_leaving_amid_traffic_loses_no_last_words(broker):
    with Tap(broker, "last/#") as tap:
        for turn in range(20):
            own = Connection(parse_url(broker.url), "x", ["noise"], (f"last/{turn}", "the will"))
            while not own.ready:
                own.poll(1)
            for _ in range(200):
                own.publish("noise", bytes(100))
            own.publish(f"last/{turn}", "goodbye")
            own.close()
        wait_until(lambda: len(dict(tap.messages)) == 20)
    assert {payload for _, payload in tap.messages} == {b"goodbye"}


def test_a_node_waits_for_its_broker_and_a_paused_one_rejoins(broker):
    with Nodes(broker, village.grid(), "newton", {bus: "ab"[bus > 2] for bus in BUSES}) as nodes:
        broker.stop()
        wait_for_log(nodes.children["a"], "cannot reach the broker")
        broker.start()
        wait_for_optimum(nodes, "newton")
        nodes.children["b"].process.send_signal(signal.SIGSTOP)
        wait_for_degraded(nodes, [1, 2])
        nodes.children["b"].process.send_signal(signal.SIGCONT)
        wait_for_optimum(nodes, "newton")


def test_a_step_starts_one_round_whose_result_comes_in_parts(broker):
    nodes = Nodes(broker, village.grid(), "newton", dict.fromkeys(BUSES, "all"))
    config = nodes.configs["all"]
    nodes.configs["all"] = config._replace(
        timing=TIMING._replace(stepped=True), broker=config.broker._replace(max_payload_bytes=4000)
    )
    with nodes:
        wait_until(lambda: nodes.status("all"))
        for step in (7, 7, 3, 8):
            count = len(nodes.documents("result"))
            nodes.tap.publish(nodes.topics("all").step(), json.dumps({"step": step}))
            if step != 3:
                new = lambda: nodes.documents("result")[count:]  # noqa: B023, E731
                wait_until(lambda: any(r["part"] == r["parts"] for r in new()))  # noqa: B023
    results = nodes.documents("result")
    assert [(r["step"], r["round"]) for r in results if r["part"] == 1] == [(7, 1), (7, 1), (8, 2)]
    assert [bus["id"] for r in results if r["step"] == 8 for bus in r["buses"]] == BUSES
    assert results[0]["parts"] > 1
    assert max(len(payload) for _, payload in nodes.tap.messages) <= 4000


def test_exact_filters_find_each_retained_input(broker):
    nodes = Nodes(broker, village.grid(), "newton", dict.fromkeys(BUSES, "all"))
    config = nodes.configs["all"]
    nodes.configs["all"] = config._replace(broker=config.broker._replace(exact_filters=True))
    with Tap(broker) as tap:
        tap.publish("edgeopf/input/all/bus/99", "{}", retain=True)  # a wildcard would bring it
        tap.publish("edgeopf/input/all/line/6", '{"closed": true}', retain=True)
        wait_until(lambda: len(tap.messages) == 2)
    with nodes:
        wait_for_optimum(nodes, "newton", open_lines=())
        assert "does not have" not in nodes.children["all"].log()


def test_nodes_by_phase_follow_a_regulator_and_outlive_a_kill(broker):
    hosts, row = valley.hosts(), valley.line(valley.REGULATOR)

    def wait_for(*edits):
        expected = valley.optimum(*edits)
        nodes.wait_for(
            lambda r, a: r["status"] == "optimal" and valley.agrees(a, expected[a.id]), list(hosts)
        )

    with Nodes(broker, valley.grid(), "newton", hosts) as nodes:
        wait_for()
        nodes.give("middle", "regulator", row, step=-1)
        wait_for(valley.tap(-1))
        nodes.children["middle"].kill()
        wait_for_degraded(nodes, [bus for bus, name in hosts.items() if name != "middle"])
        nodes.start("middle")
        wait_for(valley.tap(-1))
