"""The agents' messages as bytes, and what an agent does with wrong ones."""

import math
import struct

import pytest

from edgeopf._core import make_agent, router, wire
from edgeopf.view import Settings
from tests.support.delivery import Alone, solve_shuffled
from tests.support.synthetic import feeder


def message(*numbers, version=wire.VERSION, kind=1, reserved=0):
    return struct.pack(f"<BBHI{len(numbers)}d", version, kind, reserved, 1, *numbers)


def test_version_2_keeps_its_layout():
    sent = [pair for view in feeder(2) for pair in Alone(view, Settings()).start()]
    assert sent == [(2, bytes.fromhex("02 01 0000 01000000 000000000000f03f"))]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "malformed"),
        (message(1)[:-1], "malformed"),
        (message(1, reserved=1), "malformed"),
        (message(1, version=1), "version"),
        (message(1, math.nan), "non_finite"),
        (message(-math.inf), "non_finite"),
        (None, "oversized"),
    ],
)
def test_a_bad_message_is_refused_and_changes_nothing(data, reason):
    agent = Alone(feeder(2)[1], Settings())
    agent.start()
    before = agent.answer()
    with pytest.raises(wire.WireError) as refusal:
        agent.receive(1, message() + bytes(wire.MAX_BYTES) if data is None else data)
    assert refusal.value.reason == reason
    assert agent.answer() == before
    assert not agent.done


def test_only_neighbours_are_heard():
    agent = Alone(feeder(2)[1], Settings())
    agent.start()
    with pytest.raises(wire.WireError, match="bus 9 is no neighbour"):
        agent.receive(9, message(9))


@pytest.mark.parametrize("victim", [3, 25, 60, 150])
def test_a_message_against_the_protocol_ends_the_whole_solve(victim):
    def lengthen(number, data):
        return data + bytes(8) if number == victim else data

    answers, _ = solve_shuffled(feeder(6), Settings(), seed=0, tamper=lengthen)
    assert {answer.status for answer in answers} == {"not_converged"}
    assert all("breaks the protocol" in answer.notes[0] for answer in answers)


def test_the_in_process_transport_refuses_agents_that_do_not_fit():
    def agents(views):
        return [make_agent(view, Settings()) for view in views]

    views = feeder(3)
    with pytest.raises(ValueError, match="which has none back"):
        router.run(agents(views[:2]))
    with pytest.raises(ValueError, match="same bus id"):
        router.run(agents([*views, views[0]]))
    used = agents(views)
    router.run(used)
    with pytest.raises(RuntimeError, match="one solve"):
        router.run(used)
