"""What the instruments are shown in place of the truth, before their own noise."""

import cmath

from firmware_sim.plant.state import Instrument, Signal
from firmware_sim.scenario.faults import Fault
from firmware_sim.scenario.model import Scenario


class MeasurementErrors:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._faults: list[Fault] = []
        self._last: dict[Instrument, list[complex]] = {}

    def disturb(self, time: float) -> None:
        self._faults = [fault for fault in self._scenario.faults if fault.active(time)]

    def shown(self, instrument: Instrument, signals: tuple[Signal, ...]) -> list[Signal]:
        faults = [fault for fault in self._faults if fault.bus == instrument.bus]
        if instrument not in self._last or all(fault.kind != "sensor_stuck" for fault in faults):
            offset = self._scenario.mismatch.sensor_offsets[instrument.bus]
            offset += sum(fault.offset for fault in faults)
            self._last[instrument] = [
                own.volts + cmath.rect(offset, cmath.phase(own.volts)) for own in signals
            ]
        false_load = sum(fault.load for fault in faults) if instrument.is_of_load else 0j
        return [
            Signal(volts, own.injected - false_load / len(signals))
            for volts, own in zip(self._last[instrument], signals, strict=True)
        ]
