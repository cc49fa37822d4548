"""Devices whose registers are listed in the config."""

import struct

import pytest

from edgeopf.view import BALANCED
from tests.support.devices import VIEW, plain_server

MAP = """
[[inverter]]
generator = 2
{address}
driver = "registers"
nominal_volts = 230
registers.p = {{ address = 0, type = "float32", scale = 1000, table = "input" }}
registers.q = {{ address = 2, type = "int16", scale = 10, sign = -1, table = "input" }}
registers.volts = {{ address = 3, type = "uint16", scale = 0.1, table = "input" }}
registers.available = {{ address = 4, type = "uint32", word_order = "little", table = "input" }}
registers.p_set = {{ address = 0, type = "int32", word_order = "little" }}
registers.q_set = {{ address = 2, type = "int16", scale = {scale}, sign = -1 }}
registers.enable = {{ address = 3, type = "uint16" }}
registers.reversion = {{ address = 4, type = "uint16" }}
"""
INPUTS = [*struct.unpack(">2H", struct.pack(">f", 70.0)), 500, 2369, 80_000 % 65536, 1]


def test_a_register_map(servers, loop):
    address, stored = plain_server(servers, [0] * 5, INPUTS)
    node = loop("reversion_seconds = 45" + MAP.format(address=address, scale=10))
    assert node.read().voltages == {7: {BALANCED: pytest.approx(1.03)}}
    assert node.limits() == pytest.approx((0, 0.8, -1, 1))
    node.period(0.7, 0.2)
    assert list(stored.values()) == [70_000 % 65536, 1, 65536 - 2000, 1, 45]
    node.devices.close()
    assert stored[3] == 0


def test_a_value_too_large_for_its_register_writes_nothing(servers, loop):
    address, stored = plain_server(servers, [0] * 5, INPUTS)
    assert "does not fit" in loop(MAP.format(address=address, scale=0.1)).period(0.7, 0.2)["fault"]
    assert not any(stored.values())


def test_nan_in_a_register_is_implausible(servers, loop):
    address, _ = plain_server(servers, [0] * 5, [0x7FC0, *INPUTS[1:]])
    assert "not a number" in loop(MAP.format(address=address, scale=10)).read().faults[0]


def test_a_heartbeat_that_stops_is_stale_even_at_zero_power(servers, loop):
    address, _ = plain_server(servers, [0, 0, 17])
    names = enumerate(("p", "q", "heartbeat"))
    registers = "".join(f'registers.{n} = {{ address = {a}, type = "int16" }}\n' for a, n in names)
    node = loop(
        f'frozen_periods = 1\n[[meter]]\nbus = 7\ndriver = "registers"\n{address}\n{registers}'
    )
    assert [len(node.read().faults) for _ in range(2)] == [0, 1]


def mapped(address, kind="[[inverter]]\ngenerator = 2", **registers):
    """A config in which each register has the keys given, and is an int16 unless they say so."""
    lines = [
        f"registers.{name} = {{ address = {keys}{'' if 'type' in str(keys) else INT16} }}"
        for name, keys in registers.items()
    ]
    return "\n".join([kind, address, 'driver = "registers"', *lines])


INT16 = ', type = "int16"'
METER = "[[meter]]\nbus = 7"


@pytest.mark.parametrize(
    ("words", "p"),
    [([27800, 0xFFFE], "0, scale_register = 1"), ([0, 278], "1, scale_register = 0")],
)
@pytest.mark.parametrize("gap", [0, 3])
def test_a_scale_factor_register(servers, loop, words, p, gap):
    address, _ = plain_server(servers, [words[0], *[7] * gap, words[1]])
    snapshot = loop(mapped(address, METER, p=p.replace("1", str(1 + gap)))).read()
    assert snapshot.views[0][1:3] == pytest.approx((0.00278, VIEW.q_load))


def test_a_distant_scale_factor_that_changes_is_read_again(servers, playing, loop):
    firmware = playing("read-only")  # it changes its scale factors at every read
    at = {name: 40000 + firmware.image.points[103, name].offset for name in ("W", "W_SF", "VA_SF")}
    address = f'address = "127.0.0.1:{servers.serve([firmware])}"'
    near = loop(mapped(address, p=f"{at['W']}, scale_register = {at['W_SF']}"))
    assert [near.read().outputs[2] for _ in range(2)] == pytest.approx([0.9, 0.9])
    read = firmware.read
    firmware.read = lambda *request: read(*request) if request[0] != at["W"] else [0]
    far = loop(mapped(address, p=f"{at['W']}, scale_register = {at['VA_SF']}"))
    assert "changes with every read" in far.read().faults[0]


@pytest.mark.parametrize(
    ("word", "p"), [(0x8000, 0), (0xFFFF, '0, type = "uint16"'), (0x7FFF, "0, no_value = 0x7FFF")]
)
def test_no_value_is_no_number(servers, loop, word, p):
    address, _ = plain_server(servers, [word])
    snapshot = loop(mapped(address, p=p)).read()
    assert (snapshot.outputs, snapshot.faults) == ({2: 0}, ())  # an inverter sleeps
    snapshot = loop(mapped(address, METER, p=p)).read()
    assert "no value" in snapshot.faults[0]
    assert snapshot.views[0].p_load == VIEW.p_load


def test_the_usual_no_value_code_can_be_a_number(servers, loop):
    address, _ = plain_server(servers, [0x8000])
    snapshot = loop(mapped(address, METER, p="0, no_value = []")).read()
    assert snapshot.views[0].p_load == pytest.approx(-0.32768)


SEPARATE = {
    "p": "0, scale = 10",
    "q": 1,
    "p_set": "2, scale_register = 8, percent_of = 100e3",
    "q_set": "3, percent_of = 50e3",
    **dict(p_enable=4, q_enable=5, p_reversion=6, q_reversion=7),
}


@pytest.mark.parametrize(
    ("control", "written"), [("pq", [555, 65536 - 20, 1, 1, 10, 10]), ("p", [555, 0, 1, 0, 10, 0])]
)
def test_percent_set_points_with_an_enable_and_a_timer_each(servers, loop, control, written):
    address, stored = plain_server(servers, [9000, *[0] * 7, 0xFFFF])
    node = loop(mapped(f'{address}\ncontrol = "{control}"', **SEPARATE))
    node.period(0.555, -0.1)
    assert list(stored.values())[2:8] == written
    node.devices.close()
    assert (stored[4], stored[5]) == (0, 0)
