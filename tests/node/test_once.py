"""The one-shot worker, driven as its parent drives it."""

import json

import pytest

from edgeopf.codec import decode
from edgeopf.fleet.launch.broker import free_port
from edgeopf.fleet.launch.processes import Launcher, python_command
from edgeopf.node.once import Job
from edgeopf.transport.address import Broker
from edgeopf.view import Answer, Settings
from tests.support import synthetic, village
from tests.support.brokers import Mosquitto


def start(launcher, broker, view, method="newton"):
    process = launcher.start("bus", python_command("edgeopf.node.once"), pipes=True).process
    process.stdin.write(Job(broker, (view,), Settings(method), None).line())
    return process


def next_event(process):
    events = (json.loads(line) for line in process.stdout)
    return next(event for event in events if event["event"] != "progress")


@pytest.mark.parametrize(
    ("method", "by_phase"), [("newton", False), ("admm", False), ("newton", True)]
)
def test_workers_give_the_in_process_answer_and_end_with_their_parent(method, by_phase):
    views = synthetic.by_phase(synthetic.feeder(6, loops=1)) if by_phase else village.views(())
    with Mosquitto(settings=["max_packet_size 300"]) as mosquitto, Launcher() as launcher:
        broker = Broker(mosquitto.host, mosquitto.port, max_payload_bytes=256)
        workers = [start(launcher, broker, view, method) for view in views]
        assert [next_event(worker)["event"] for worker in workers] == ["ready"] * 6
        for worker in workers:
            worker.stdin.write(b"go\n")
        answers = [decode(Answer, next_event(worker)["answers"][0]) for worker in workers]
        for worker in workers:
            worker.stdin.close()
        assert [worker.wait(90) for worker in workers] == [0] * 6
    expected = village.optimum(views, method)
    assert [village.point(a) for a in answers] == [village.point(a) for a in expected.values()]
    assert {answer.status for answer in answers} == {"optimal"}


def test_a_worker_without_a_broker_says_so():
    with Launcher() as launcher:
        worker = start(launcher, Broker("127.0.0.1", free_port()), village.views()[0])
        assert "cannot reach the broker at mqtt://127.0.0.1" in next_event(worker)["text"]
        assert worker.wait(90) == 3
