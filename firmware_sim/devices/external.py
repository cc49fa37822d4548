"""Devices that the bench does not simulate. It reads them, and the plant follows."""

import math
import time

from edgeopf.errors import TransportError
from edgeopf.node.devices.config import DeviceConfig, Inverter, Meter
from edgeopf.node.devices.control import open_driver
from edgeopf.node.devices.driver import DeviceError, Reading
from edgeopf.node.devices.modbus import Port
from edgeopf.node.devices.safety import implausible, per_unit_volts
from firmware_sim.plant.state import Conditions, Place
from firmware_sim.scenario.model import SIMULATED, Scenario

RETRY_SECONDS = 5.0  # a silent device must not slow every tick


class ExternalDevices:
    """Reads only. A device that fails counts with its last reading, and is listed in `faults`."""

    def __init__(self, scenario: Scenario) -> None:
        self._watts = scenario.plant.grid.base_mva * 1e6
        self._ports: dict[object, Port] = {}
        self._readings: dict[Meter | Inverter, Reading] = {}
        self._failed: dict[Meter | Inverter, tuple[float, str]] = {}
        devices: list[Meter | Inverter] = [*scenario.meters.values(), *scenario.inverters.values()]
        config = DeviceConfig(timeout_seconds=scenario.schedule.timeout_seconds)
        self._drivers = {
            device: open_driver(device, self._ports, config)[0]
            for device in devices
            if device.connection != SIMULATED
        }

    @property
    def faults(self) -> list[str]:
        return [text for _, text in self._failed.values()]

    @property
    def outputs(self) -> dict[int, complex]:
        return {
            device.generator: reading.power / self._watts
            for device, reading in self._readings.items()
            if isinstance(device, Inverter)
        }

    @property
    def voltages(self) -> dict[Place, float]:
        """What external meters see. An inverter on a test stand sees the stand's own voltage."""
        return {
            Place(device.bus): vm
            for device, reading in self._readings.items()
            if isinstance(device, Meter)
            and (vm := per_unit_volts(reading, device.connection.nominal_volts)) is not None
        }

    def connect(self) -> None:
        self.poll()
        if self._failed:
            self.close()
            raise TransportError("\n".join(self.faults))

    def poll(self) -> None:
        for device, driver in self._drivers.items():
            if device in self._failed and time.monotonic() < self._failed[device][0]:
                continue
            try:
                reading = driver.read()
                if cause := implausible(reading, math.inf, None):
                    raise DeviceError(cause)
            except DeviceError as error:
                text = f"{device.name} at {device.connection.address}: {error}"
                self._failed[device] = time.monotonic() + RETRY_SECONDS, text
            else:
                self._readings[device] = reading
                self._failed.pop(device, None)

    def apply(self, conditions: Conditions) -> Conditions:
        """Put measured loads and available power in the place of the profile's."""
        loads, available = dict(conditions.loads), dict(conditions.available)
        for device, reading in self._readings.items():
            if isinstance(device, Meter):
                loads[device.bus] = -device.sign * reading.power / self._watts
            elif reading.available is not None:
                available[device.generator] = max(reading.available, 0.0) / self._watts
        return conditions._replace(loads=loads, available=available)

    def close(self) -> None:
        for port in self._ports.values():
            port.close()
