"""Fixtures for tests that need a simulated device."""

import pytest

from firmware_sim.devices.controls import Nameplate
from firmware_sim.devices.firmware import InverterFirmware
from firmware_sim.devices.personalities import INVERTERS
from firmware_sim.devices.servers import Servers
from tests.support.devices import Loop, settle


@pytest.fixture
def servers():
    with Servers() as running:
        yield running


@pytest.fixture
def inverter():
    """100 kW and 110 kVA, ramping 11 kW a second, with 90 kW of sun and running on its own."""
    plate = Nameplate(0, 100e3, -60e3, 60e3, 110e3)
    firmware = InverterFirmware("inverter 2", noise=0, seed=1, plate=plate, ramp=0.1)
    firmware.supply(90e3, 90e3)
    firmware.advance(100)
    firmware.measure(firmware.output, 1.03)
    return firmware


@pytest.fixture
def loop():
    """Make a node's devices from the text of their config."""
    made = []

    def make(text, *bus):
        made.append(Loop(text, *bus))
        return made[-1]

    yield make
    for own in made:
        own.devices.close()


@pytest.fixture
def playing():
    """Make an inverter like `inverter`, but quick, with a personality and changes to it."""

    def make(name, **changes):
        plate = Nameplate(0, 100e3, -60e3, 60e3, 110e3)
        personality = INVERTERS[name]._replace(**changes)
        firmware = InverterFirmware("inverter 2", 0, 1, plate, 10, personality)
        firmware.supply(90e3, 90e3)
        settle(firmware)
        return firmware

    return make


@pytest.fixture
def attach(servers, loop):
    """Serve an inverter's firmware, and return a node's side of it."""

    def make(firmware, section="", device=""):
        address = f'address = "127.0.0.1:{servers.serve([firmware])}"'
        return loop(f"{section}\n[[inverter]]\ngenerator = 2\n{address}\n{device}")

    return make
