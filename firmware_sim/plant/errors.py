"""What the instruments are shown in place of the truth, before their own noise."""

from firmware_sim.scenario.faults import Fault
from firmware_sim.scenario.model import Scenario


class MeasurementErrors:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._faults: list[Fault] = []
        self._last: dict[int, float] = {}

    def disturb(self, time: float) -> None:
        self._faults = [fault for fault in self._scenario.faults if fault.active(time)]

    def voltage(self, bus: int, vm: float | None) -> float | None:
        if vm is None:
            return None
        faults = [fault for fault in self._faults if fault.bus == bus]
        if bus not in self._last or all(fault.kind != "sensor_stuck" for fault in faults):
            offset = self._scenario.mismatch.sensor_offsets[bus]
            self._last[bus] = vm + offset + sum(fault.offset for fault in faults)
        return self._last[bus]

    def load(self, bus: int, load: complex) -> complex:
        return load + sum(fault.load for fault in self._faults if fault.bus == bus)
