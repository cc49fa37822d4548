"""The driver for devices whose registers are listed in the config."""

from functools import partial
from math import inf

from edgeopf.node.devices.config import MEASURED, SUPPLY, DeviceConfig, Inverter, Meter
from edgeopf.node.devices.driver import AXES, Axis, Control, DeviceError, Phase, Powers, Reading
from edgeopf.node.devices.modbus import Port
from edgeopf.node.devices.registers import Register
from edgeopf.node.devices.writer import Command, Writer, encoded

ATTEMPTS = 3  # at reading a value between two equal readings of its scale factor


def read_value(port: Port, unit: int, register: Register) -> float | None:
    """A device may change a scale factor at any time, so a value must be read with its own."""
    read = partial(port.read, unit, table=register.table)
    address, size, factor_at = register.address, register.size, register.scale_register
    if factor_at is None:
        words, factor = read(address, size), 0
    elif factor_at == address + size:
        *words, factor = read(address, size + 1)
    elif factor_at == address - 1:
        factor, *words = read(factor_at, size + 1)
    else:
        (factor,) = read(factor_at, 1)
        for _ in range(ATTEMPTS):
            before, words, (factor,) = factor, read(address, size), read(factor_at, 1)
            if factor == before:
                break
        else:
            raise DeviceError(f"the scale factor at register {factor_at} changes with every read")
    scaled = register.scaled(factor)
    return None if scaled is None or register.is_blank(words) else scaled.decode(words)


class RegisterMap:
    def __init__(self, port: Port, device: Meter | Inverter, config: DeviceConfig) -> None:
        self._port, self._unit, self._config = port, device.connection.unit, config
        self._registers = dict(device.connection.registers)
        self._is_meter = isinstance(device, Meter)
        self._writer = Writer(port, self._unit)

    def read(self) -> Reading:
        try:
            values = {
                name: read_value(self._port, self._unit, register)
                for name in (*MEASURED, *SUPPLY)
                if (register := self._registers.get(name))
            }
        except DeviceError:
            self._writer.forget()
            raise
        sign = -1 if self._is_meter else 1  # a meter's registers count consumption

        def powers(suffix: str) -> list[float | None]:
            return [
                None if (own := values.get(axis + suffix)) is None else sign * own for axis in AXES
            ]

        p, q = powers("")
        named = [x for x in "abc" if any(name.endswith(f"_{x}") for name in values)]
        if p is None:
            self._writer.forget()  # a sleeping device may wake with its defaults
        return Reading(
            p,
            q,
            values.get("volts"),
            phases=tuple(Phase(x, values.get(f"volts_{x}"), *powers(f"_{x}")) for x in named),
            available=values.get("available"),
            charge=values.get("charge"),
            state="asleep" if p is None else "running",
            controls={axis: self._control(axis) for axis in AXES if self._find(axis, "set")},
            own_sign=sign,
            heartbeat=values.get("heartbeat", values),
        )

    def write(self, point: Powers, fallback: Powers | None) -> None:
        builders = {axis: partial(self._command, axis, value) for axis, value in point.items()}
        self._writer.write(builders, shared_enable="enable" in self._registers)

    def release(self, axes: tuple[Axis, ...]) -> None:
        self._writer.release({axis: encoded([(self._find(axis, "enable"), 0)]) for axis in axes})

    def _find(self, axis: Axis, name: str) -> Register | None:
        return self._registers.get(f"{axis}_{name}") or self._registers.get(name)

    def _control(self, axis: Axis) -> Control:
        return Control(
            f"{axis}_set",
            has_timer=self._find(axis, "reversion") is not None,
            fault=self._writer.fault(axis),
            in_force=self._writer.in_force.get(axis),
        )

    def _command(self, axis: Axis, value: float) -> Command:
        register: Register | None = self._registers[f"{axis}_set"]
        if register and (factor_at := register.scale_register) is not None:
            register = register.scaled(*self._port.read(self._unit, factor_at, 1))
        if register is None:
            raise DeviceError(f"register {factor_at} holds no scale factor")
        timer, seconds = self._find(axis, "reversion"), self._config.reversion_seconds
        return Command(
            encoded([(timer, seconds)]),
            register,
            value,
            rating=register.percent_of or abs(value),
            enable=encoded([(self._find(axis, "enable"), 1)]),
            refresh_seconds=self._config.refresh_seconds if timer and seconds else inf,
            rearms=True,  # the register may be a watchdog that counts down
        )
