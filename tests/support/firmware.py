"""Fixtures for tests that need a simulated device."""

import pytest

from firmware_sim.devices.firmware import InverterFirmware, Nameplate
from firmware_sim.devices.servers import Servers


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
