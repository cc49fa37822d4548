import json
import os
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import psutil
import pytest

import edgeopf
from edgeopf.errors import InputError, TransportError
from edgeopf.fleet.launch import broker_check, solve
from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import python_command
from edgeopf.grid import build
from edgeopf.solver import solve_in_process
from edgeopf.transport import frames
from edgeopf.transport.address import parse_url
from edgeopf.view import Settings
from tests.support.brokers import BROKERS, PATIENCE_SECONDS, Mosquitto, Tap, alive, wait_until
from tests.support.feeders import write_feeder


@pytest.fixture
def case(tmp_path):
    return write_feeder(tmp_path / "feeder.m", meshed=True)


@pytest.fixture
def grid(case):
    return build(edgeopf.load(case))


def essence(answers):
    """All but the counts of the election, which depend on the order of arrival."""
    return [answer._replace(messages=0, bytes=0, hops=0) for answer in answers]


def carried(tap):
    """Return the agents' messages by (receiver, sender), from all that the broker carried."""
    streams = {}
    for topic, payload in tap.messages:
        if topic == "end" or "/probe" in topic:
            assert payload == b"end" or not any(payload)
            continue
        _, _, level, to, sender = topic.split("/")
        assert level == "link"
        (*_, number, _), data = frames.decode(payload)
        chunks = streams.setdefault((int(to), int(sender)), {})
        chunks[number] = data or chunks.get(number, b"")
    joined = {ends: bytearray().join(c[n] for n in sorted(c)) for ends, c in streams.items()}
    return {ends: [r[2] for r in frames.take_records(data)] for ends, data in joined.items()}


@pytest.mark.parametrize(("method", "kind"), [("newton", "embedded"), ("admm", "mosquitto")])
def test_the_answer_is_the_in_process_one_and_only_neighbours_talk(grid, method, kind):
    with BROKERS[kind]() as broker, Tap(broker) as tap:
        answers, _ = solve.solve_over_mqtt(grid, Settings(method), None, broker.url)
        tap.publish("end", b"")  # its acknowledgement follows all earlier traffic
    assert {answer.status for answer in answers} == {"optimal"}
    assert essence(answers) == essence(solve_in_process(grid.views, Settings(method))[0])

    links = carried(tap)
    ring = {(1, 2), (2, 3), (3, 4), (4, 1)}
    assert set(links) == ring | {(b, a) for a, b in ring}
    # Every message that an agent sent went through the broker, so there is no other channel.
    for answer in answers:
        sent = [one for (_, sender), all_ in links.items() if sender == answer.id for one in all_]
        assert (len(sent), sum(map(len, sent))) == (answer.messages, answer.bytes)


def test_each_process_subscribes_to_its_own_topics_alone(grid):
    settings = ["log_type information", "log_type subscribe"]
    with Mosquitto(settings=settings) as broker:
        solve.solve_over_mqtt(grid, Settings(), None, broker.url)
        lines = [line.split()[1:] for line in broker.child.log().splitlines() if " bus-" in line]
    subscriptions = sorted((client[:5], topic.split("/", 2)[2]) for client, _, topic in lines)
    assert subscriptions == [(f"bus-{bus}", f"link/{bus}/+") for bus in (1, 2, 3, 4)]


def test_two_runs_share_a_broker(case, tmp_path):
    cases = [case, write_feeder(tmp_path / "other.m", meshed=True, load_mw=0.9)]
    grids = [build(edgeopf.load(path)) for path in cases]
    both_running = threading.Barrier(2)

    def run(grid):
        both_running.wait()
        return solve.solve_over_mqtt(grid, Settings(), None, broker.url)[0]

    with Mosquitto() as broker, Tap(broker) as tap, ThreadPoolExecutor() as pool:
        for grid, answers in zip(grids, pool.map(run, grids), strict=True):
            assert essence(answers) == essence(solve_in_process(grid.views, Settings())[0])
    assert len({topic.split("/")[1] for topic, _ in tap.messages}) == 2


def test_messages_too_large_for_the_broker_are_split(grid):
    with Mosquitto(settings=["max_packet_size 400"]) as broker, Tap(broker) as tap:
        answers, _ = solve.solve_over_mqtt(grid, Settings(), None, broker.url)
    assert essence(answers) == essence(solve_in_process(grid.views, Settings())[0])
    assert max(len(payload) for _, payload in tap.messages) == 256
    assert max(len(message) for link in carried(tap).values() for message in link) > 400


def test_a_size_limit_is_found_or_refused_beforehand():
    with Mosquitto(settings=["message_size_limit 5000"]) as broker:  # drops in silence
        assert broker_check.largest_payload(parse_url(broker.url)) == 4096
    with (
        Mosquitto(settings=["max_packet_size 200"]) as broker,
        pytest.raises(TransportError, match="does not carry messages of 256 bytes"),
    ):
        broker_check.largest_payload(parse_url(broker.url))


def test_a_mute_or_denying_broker_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(broker_check, "PATIENCE_SECONDS", 1.5)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(TransportError, match="does not answer"):
            broker_check.largest_payload(parse_url(url))
    (tmp_path / "acl").write_text("topic read #\n")
    with (
        Mosquitto(settings=[f"acl_file {tmp_path / 'acl'}"]) as broker,
        pytest.raises(TransportError, match="delivers nothing"),
    ):
        broker_check.largest_payload(parse_url(broker.url))


def test_a_warm_start_reaches_the_processes(case):
    cold = edgeopf.solve(case)
    with Mosquitto() as broker:
        warm = edgeopf.solve(case, broker=broker.url, start=cold)
    assert (warm.status, warm.transport) == ("optimal", "mqtt")
    assert warm.iterations == edgeopf.solve(case, start=cold).iterations < cold.iterations


def test_too_many_buses_are_refused(grid):
    with pytest.raises(InputError, match="300 at most, and this case has 400 buses"):
        solve.solve_over_mqtt(replace(grid, views=tuple(grid.views) * 100), Settings())


def test_an_unreachable_broker_is_named_without_its_password(grid):
    port = free_port()
    with pytest.raises(TransportError, match=f"reach the broker at mqtt://127.0.0.1:{port}: Conn"):
        solve.solve_over_mqtt(grid, Settings(), None, f"mqtt://me:hunter2@127.0.0.1:{port}")


def command(case, *options):
    words = python_command("edgeopf", "solve", case, "--transport", "mqtt", "--json", *options)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return psutil.Popen(words, text=True, start_new_session=True, **pipes)


def workers(parent):
    def is_worker(process):
        try:
            return "edgeopf.node.once" in process.cmdline()
        except psutil.Error:
            return False

    return list(filter(is_worker, parent.children()))


@contextmanager
def endless_solve(tmp_path, *options):
    """Yield a solve under way, and check at its end that it left no process and no result."""
    case = write_feeder(tmp_path / "feeder.m", buses=3)
    # So large a penalty makes the iterates creep, for more than 100,000 iterations.
    endless = ["--method", "paper", "--penalty", "1e9", "--max-iterations", "100000000"]
    with command(case, *endless, *options) as parent:
        try:
            wait_until(lambda: len(workers(parent)) == 3, "the workers")
            for worker in workers(parent):
                wait_until(worker.net_connections, "a connection")
                wait_until(lambda w=worker: w.num_ctx_switches().voluntary > 100, "iterations")
            family = parent.children(recursive=True)
            yield parent
            wait_until(lambda: not any(map(alive, family)), "the processes' end")
            assert parent.stdout.read() == ""
        finally:
            if parent.poll() is None:
                parent.kill()


def ending(parent):
    status = parent.wait(PATIENCE_SECONDS)
    *progress, last = parent.stderr.read().splitlines()
    assert all(line.startswith("paper: ") for line in progress)
    return status, last


def test_ctrl_c_ends_a_solve(tmp_path):
    with endless_solve(tmp_path) as parent:
        os.killpg(parent.pid, signal.SIGINT)
        assert ending(parent) == (130, "edgeopf: interrupted")


def test_the_embedded_brokers_death_ends_a_solve(tmp_path):
    with endless_solve(tmp_path) as parent:
        next(p for p in parent.children() if "edgeopf.fleet.launch.embedded" in p.cmdline()).kill()
        status, message = ending(parent)
        assert status == 3
        assert "the embedded broker was ended by signal 9" in message


def test_a_dead_child_ends_a_solve(tmp_path):
    with Mosquitto() as broker, endless_solve(tmp_path, "--broker", broker.url) as parent:
        workers(parent)[1].kill()
        status, message = ending(parent)
        assert status == 3
        assert "the process of bus" in message
        assert "signal 9" in message


def test_a_solve_outlasts_a_brokers_restart_but_not_its_death(tmp_path):
    with Mosquitto() as broker, endless_solve(tmp_path, "--broker", broker.url) as parent:
        assert "iteration" in parent.stderr.readline()
        broker.stop()
        broker.start()
        with Tap(broker) as tap:
            wait_until(lambda: len(tap.messages) > 200, "the solve to go on")
        broker.stop()
        status, message = ending(parent)
        assert status == 3
        assert f"broker at {broker.url}" in message


def test_a_password_is_used_and_never_shown(tmp_path, case, monkeypatch):
    users = tmp_path / "users"
    subprocess.run(["mosquitto_passwd", "-b", "-c", users, "me", "hunter@2"], check=True)
    with Mosquitto(settings=["allow_anonymous false", f"password_file {users}"]) as broker:
        url = broker.url.replace("//", "//me:hunter%402@")
        with endless_solve(tmp_path, "--broker", url) as parent:
            for process in [parent, *parent.children()]:
                assert "hunter" not in str([process.cmdline(), process.environ()])
            parent.kill()
            assert "hunter" not in parent.stderr.read()

        with pytest.raises(TransportError, match="refused the connection: Not authorized"):
            edgeopf.solve(case, broker=url.replace("%402", ""))
        monkeypatch.setenv(solve.PASSWORD_VARIABLE, "hunter@2")
        with command(case, "--broker", broker.url.replace("//", "//me@")) as parent:
            output, errors = parent.communicate()
    assert json.loads(output)["status"] == "optimal"
    assert "hunter" not in output + errors
