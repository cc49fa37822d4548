"""Lines that are slow, busy, deaf at first or shared, by TCP and by RTU."""

import asyncio

import pytest

from edgeopf.node.devices import modbus
from firmware_sim.devices.firmware import Firmware
from tests.support.brokers import wait_until

METER = "[[meter]]\nbus = 7\n"
DEAD = ["unit 3): no answer"]


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(modbus, "LONGEST_ANSWER_SECONDS", 0.2)
    monkeypatch.setattr(modbus, "LONGEST_WAKING_SECONDS", 0.6)


@pytest.mark.parametrize("link", ["serial", "rtu", "tcp"])
def test_units_share_a_line_and_a_silent_one_spares_the_rest(
    servers, playing, loop, impatient, link
):
    inverter, meter, dead = playing("123-only"), Firmware("meter", 0, 1), Firmware("meter", 0, 1)
    meter.measure(-30e3, 1.0)
    dead.silent = True
    units = [inverter, meter, dead]
    if link == "serial":
        line = f'address = "{servers.serve_serial(units)}"\nbaud = 115200\n'
    else:
        port = servers.serve(units, rtu=link == "rtu")
        line = f'address = "127.0.0.1:{port}"\nframing = "{link}"\n'
    node = loop(
        f"timeout_seconds = 0.2\n{METER}{line}unit = 2\n{METER}{line}unit = 3\nline = 4\n"
        f"[[inverter]]\ngenerator = 2\n{line}"
    )

    def commanded():
        snapshot = node.read()
        node.write(0.5, -0.3)
        return inverter.commanded and [own.split(", ")[1] for own in snapshot.faults] == DEAD

    wait_until(commanded, timeout=30)
    dead.silent = False
    wait_until(lambda: not node.read().faults)
    assert node.snapshot().views[0].p_load == pytest.approx(0.3)


def test_a_long_busy_spell_does_not_cut_the_scan_short(playing, attach, monkeypatch):
    monkeypatch.setattr(modbus, "BUSY_WAITS_SECONDS", (0.001,))
    firmware = playing("123-only")
    read, sound = firmware.read, firmware.personality

    def turn_busy(address, count):
        if address == 40000 + firmware.image.points[121, "ID"].offset:
            firmware.personality, firmware.read = sound._replace(busy_every=1), read
        return read(address, count)

    firmware.read = turn_busy
    node = attach(firmware)
    assert "device busy" in node.read().faults[0]
    firmware.personality = sound._replace(busy_every=2)
    assert node.period(0.5)["commanded"] == ["p", "q"]


def test_a_device_that_is_deaf_after_connecting_is_read(playing, attach, impatient):
    node = attach(playing("slow-to-connect", deaf_seconds=0.4), "timeout_seconds = 0.2")
    assert node.read().faults
    wait_until(lambda: not node.read().faults)


def test_a_pause_after_connecting_loses_no_request(playing, attach):
    firmware = playing("slow-to-connect", deaf_seconds=0.1)
    assert not attach(firmware, device="connect_pause_seconds = 0.5").read().faults


def test_a_closed_idle_connection_costs_no_period(playing, attach, servers):
    node = attach(playing("busy", busy_every=0, idle_seconds=0.1))
    for _ in range(3):
        assert not node.read().faults
        wait_until(lambda: not servers.run(relays()))


async def relays():
    return [task for task in asyncio.all_tasks() if task.get_coro().__name__ == "relay"]


def test_a_slow_device_is_called_slow(playing, attach):
    firmware = playing("slow", answer_seconds=0)
    node = attach(firmware, "timeout_seconds = 0.1")
    wait_until(lambda: not node.read().faults)
    firmware.personality = firmware.personality._replace(answer_seconds=0.15)
    faults = wait_until(lambda: [own for own in node.read().faults if "too slow" in own])
    assert "timeout_seconds is 0.1" in faults[0]
    firmware.personality = firmware.personality._replace(answer_seconds=0)


def test_a_missing_serial_port_is_named(loop, tmp_path):
    assert "no such serial port" in loop(f'{METER}address = "{tmp_path}/tty"').read().faults[0]
