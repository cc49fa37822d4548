"""The driver for devices whose registers are listed in the config."""

from collections.abc import Mapping

from edgeopf.node.devices.driver import Reading, SetPoint
from edgeopf.node.devices.modbus import Port
from edgeopf.node.devices.registers import Register


class RegisterMap:
    def __init__(
        self, port: Port, unit: int, registers: Mapping[str, Register], is_meter: bool
    ) -> None:
        self._port, self._unit, self._registers = port, unit, registers
        self._sign = -1 if is_meter else 1  # a meter's registers count consumption

    def read(self) -> Reading:
        values = {
            name: self._port.value(self._unit, self._registers[name])
            for name in ("p", "q", "volts", "available", "heartbeat")
            if name in self._registers
        }
        return Reading(
            self._sign * values["p"],
            self._sign * values["q"],
            values.get("volts"),
            values.get("available"),
            heartbeat=values.get("heartbeat", values),
        )

    def write(self, point: SetPoint, reversion_seconds: int, fallback: SetPoint | None) -> None:
        self._put(reversion=reversion_seconds, q_set=point.q, p_set=point.p, enable=1)

    def release(self) -> None:
        self._put(enable=0)

    def _put(self, **values: float) -> None:
        # Encoding comes first: a value that does not fit must not leave half a set-point.
        writes = [
            (self._registers[name].address, self._registers[name].encode(value))
            for name, value in values.items()
            if name in self._registers
        ]
        for address, words in writes:
            self._port.write(self._unit, address, words)
