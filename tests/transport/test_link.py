"""The reliable link on its own, over a channel that does its worst."""

import itertools
import random
import struct
import zlib
from collections import Counter

import pytest

from edgeopf._core.wire import MAX_BYTES
from edgeopf.transport import frames
from edgeopf.transport.link import WINDOW, Link

NONCES = itertools.count(1)


def new_link(max_payload=65_536, timeout=10.0):
    drops = Counter()
    return Link(NONCES.__next__, timeout, max_payload, drops), drops


def exchange(a, b, now=0.0):
    """Carry frames until both ends are quiet. Return the records that reached b."""
    records = []
    while (forth := a.flush(now)) + (back := b.flush(now)):
        records += [record for frame in forth for record in b.receive(frame, now)]
        for frame in back:
            a.receive(frame, now)
    return records


@pytest.fixture
def pair():
    (a, _), (b, drops) = new_link(), new_link()
    exchange(a, b)
    assert a.session and b.session
    return a, b, drops


def forged(a, b, kind=frames.DATA, number=0, ack=0, data=b""):
    return frames.encode(kind, 0, a.session, b.session, number, ack, data)


def resealed(frame):
    return frame[:-4] + struct.pack("<I", zlib.crc32(frame[:-4]))


@pytest.mark.parametrize("seed", range(40))
def test_every_record_arrives_once_and_in_order(seed):
    draw = random.Random(seed)
    ends = [new_link(draw.choice([256, 2000]), timeout=60)[0] for _ in range(2)]
    exchange(*ends)
    sizes = [0, 1, 40, 40, 40, 300, 9000]
    sent = [[(0, k, draw.randbytes(draw.choice(sizes))) for k in range(30)] for _ in ends]
    waiting, got, air = [list(records) for records in sent], [[], []], []
    for tick in range(100_000):
        now = tick * 0.005
        for side, link in enumerate(ends):
            if waiting[side] and draw.random() < 0.3:
                link.send(*waiting[side].pop(0))
            for frame in link.flush(now):
                assert len(frame) <= link.max_payload
                copies = draw.choices([0, 1, 2], [0.3, 0.5, 0.2])[0]
                air += [(now + draw.expovariate(50), 1 - side, frame) for _ in range(copies)]
        for _, side, frame in sorted(item for item in air if item[0] <= now):
            got[1 - side] += ends[side].receive(frame, now)
        air = [item for item in air if item[0] > now]
        if got == sent:
            break
    assert got == sent


def test_a_steady_exchange_costs_one_frame_for_each_message(pair):
    a, b, _ = pair
    for turn in range(500):
        now = turn * 0.05
        a.send(0, 1, b"ping")
        b.send(0, 1, b"pong")
        (forth,), (back,) = a.flush(now), b.flush(now)
        assert b.receive(forth, now) == [(0, 1, b"ping")]
        assert a.receive(back, now) == [(0, 1, b"pong")]


def test_a_large_message_flows_without_waiting_for_a_timer():
    (a, _), (b, _) = new_link(1000), new_link(1000)
    exchange(a, b)
    message = random.Random(0).randbytes(3_000_000)
    a.send(0, 7, message)
    assert exchange(a, b) == [(0, 7, message)]
    assert a.resent == 0


def test_frames_of_an_earlier_boot_are_dropped_and_do_not_end_the_session():
    (old, _), (b, drops) = new_link(), new_link()
    hello = old.flush(0.0)
    b.receive(hello[0], 0.0)
    exchange(old, b)
    old.send(0, 1, b"from the dead")
    late = old.flush(0.0)
    first = b.session
    new, _ = new_link()
    exchange(new, b)
    second = b.session
    assert second not in (0, first)

    assert [b.receive(frame, 0.0) for frame in late + hello] == [[], []]
    new.send(0, 1, b"alive")
    assert exchange(new, b) == [(0, 1, b"alive")]
    assert (b.session, drops["stale"]) == (second, 1)


def test_silence_is_probed_and_then_ends_the_session(pair):
    a, b, _ = pair
    for second in range(100):
        exchange(a, b, second)
        a.expire(second)
    assert a.session
    a.expire(99 + a.timeout)
    assert not a.session


def test_what_waited_for_a_paused_process_is_not_delivered(pair):
    a, b, drops = pair
    a.send(0, 1, b"old news")
    assert b.receive(a.flush(0.0)[0], 3600.0) == []
    assert (b.session, drops["stale"]) == (0, 1)


BAD_FRAMES = {
    "empty": (lambda a, b: b"", "malformed"),
    "cut short": (lambda a, b: forged(a, b, data=b"12345678")[:-3], "malformed"),
    "a flipped bit": (lambda a, b: forged(a, b, data=b"1")[:-5] + b"0XXXX", "malformed"),
    "unknown kind": (lambda a, b: forged(a, b, kind=9), "malformed"),
    "ack of nothing": (lambda a, b: forged(a, b, ack=5), "malformed"),
    "too long": (lambda a, b: forged(a, b, data=bytes(70_000)), "oversized"),
    "older": (lambda a, b: resealed(b"\x02" + forged(a, b)[1:]), "version"),
    "newer": (lambda a, b: resealed(b"\x04" + forged(a, b)[1:]), "version"),
    "other session": (lambda a, b: frames.encode(frames.DATA, 0, 5, 2**32 - 1, 0, 0), "stale"),
    "far ahead": (lambda a, b: forged(a, b, number=WINDOW, data=b"x"), "overflow"),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
def test_a_bad_frame_is_counted_and_changes_nothing(pair, name):
    a, b, drops = pair
    make, cause = BAD_FRAMES[name]
    assert b.receive(make(a, b), 0.0) == []
    a.send(0, 1, b"next")
    assert exchange(a, b) == [(0, 1, b"next")]
    assert drops == {cause: 1}


def test_a_record_beyond_the_limit_ends_the_session_before_it_is_stored(pair):
    a, b, drops = pair
    b.receive(forged(a, b, data=frames.RECORD.pack(0, 1, MAX_BYTES + 1)), 0.0)
    assert (b.session, drops) == (0, {"oversized": 1})


def test_a_neighbour_that_acknowledges_nothing_cannot_fill_the_memory(pair, monkeypatch):
    monkeypatch.setattr("edgeopf.transport.link.MAX_BACKLOG", 100_000)
    _, b, drops = pair
    for _ in range(1000):
        b.send(0, 1, bytes(1000))
        b.flush(0.0)
    assert (b.session, drops) == (0, {"overflow": 1})


def test_the_frames_of_version_3_keep_their_layout():
    sample = bytes.fromhex(
        "03010000443322118877665502000000000000000300000000000000 000700000003000000616263a6375f3d"
    )
    header, data = frames.decode(sample)
    assert header == (3, frames.DATA, 0, 0x11223344, 0x55667788, 2, 3)
    assert frames.take_records(bytearray(data)) == [(frames.AGENT, 7, b"abc")]
    assert frames.encode(*header[1:], data) == sample
