"""The `[devices]` section of a node's config."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from edgeopf import toml_writer
from edgeopf.node.devices.registers import TYPES, Register
from edgeopf.tables import Table, shown
from edgeopf.view import View

MAX_DEVICES = 1000
MODBUS_PORT = 502
MIN_REVERSION_SECONDS = 10  # a restart of the node must not make the device revert
TIMEOUT_RANGE_SECONDS = (0.1, 1.0)  # of the default: from a LAN's round trips to a slow device's
_ADDRESS = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*))(?::(\d{1,5}))?", re.A
)
_MEASURED = ("p", "q", "volts", "heartbeat")
_REQUIRED = ("p", "q", "p_set", "q_set")
_COMMANDED = ("p_set", "q_set", "enable", "reversion")


class DeviceConnection(NamedTuple):
    """How to reach a device, and how to read it."""

    address: str
    unit: int = 1
    driver: str = "sunspec"
    nominal_volts: float | None = None
    registers: tuple[tuple[str, Register], ...] = ()


class Meter(NamedTuple):
    """Measures power that leaves a bus: into its load, or into the line of that row."""

    bus: int
    connection: DeviceConnection
    line: int | None = None
    sign: int = 1
    max_mva: float | None = None

    @property
    def name(self) -> str:
        place = f"bus {self.bus}" if self.line is None else f"line {self.line} at bus {self.bus}"
        return f"meter of {place}"


class Inverter(NamedTuple):
    """Carries out the set-points of the generator of that row."""

    generator: int
    connection: DeviceConnection
    rating_mva: float | None = None
    fallback_p_mw: float | None = None  # None: the device's own control
    fallback_q_mvar: float | None = None

    @property
    def name(self) -> str:
        return f"inverter of generator {self.generator}"


class DeviceConfig(NamedTuple):
    meters: tuple[Meter, ...] = ()
    inverters: tuple[Inverter, ...] = ()
    dry_run: bool = False
    timeout_seconds: float = 1.0
    reversion_seconds: int = 60  # 0: no timer
    hold_periods: int = 3
    frozen_periods: int = 30  # 0: never
    on_infeasible: str = "write"


def split_address(address: str) -> tuple[str, int] | None:
    """Return host and port, or None if the text is not HOST, HOST:PORT or [IPV6]:PORT."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < (port := int(match[3] or MODBUS_PORT)) < 65536:
        return None
    return match[1] or match[2], port


def parse_devices(
    raw: object, views: Sequence[View], period_seconds: float, problems: list[str]
) -> DeviceConfig:
    """Read the section for a node that hosts `views`. Append each fault to `problems`."""
    usual = DeviceConfig()
    if raw == {}:
        return usual
    table = Table(raw, "[devices]", problems)
    hold_periods = table.integer("hold_periods", usual.hold_periods, 0, 10_000)
    # The timer outlasts the periods in which the node itself holds the last set-point.
    outlasting = max(MIN_REVERSION_SECONDS, math.ceil((hold_periods + 2) * period_seconds))
    reversion = table.integer("reversion_seconds", outlasting, 0, 2**31)
    if 0 < reversion <= period_seconds:
        table.fault(f"reversion_seconds must be longer than the period of {period_seconds:g} s")
    shortest, longest = TIMEOUT_RANGE_SECONDS
    timeout = max(shortest, min(period_seconds / 4, longest))
    config = DeviceConfig(
        meters=tuple(parse_meter(entry, views) for entry in table.tables("meter")),
        inverters=tuple(parse_inverter(own, views, reversion) for own in table.tables("inverter")),
        dry_run=table.flag("dry_run", False),
        timeout_seconds=table.number("timeout_seconds", timeout, 0.01, 60),
        reversion_seconds=reversion,
        hold_periods=hold_periods,
        frozen_periods=table.integer("frozen_periods", usual.frozen_periods, 0, 10**6),
        on_infeasible=table.choice("on_infeasible", ("write", "fallback")),
    )
    table.finish()
    _check_together(config, table)
    return config


def parse_meter(table: Table, views: Sequence[View]) -> Meter:
    bus = table.integer("bus")
    line = table.integer("line") if "line" in table else None
    view = next((view for view in views if view.id == bus), None)
    if view is None and bus >= 0:
        table.fault(f"there is no bus {bus} here")
    if view and line not in (None, -1, *(own.row for own in view.lines)):
        table.fault(f"line {line} does not end at bus {bus}")
    connection = _connection(table, _MEASURED)
    meter = Meter(bus, connection, line, _sign(table), optional(table, "max_mva", 1e-9))
    table.finish()
    return meter


def parse_inverter(table: Table, views: Sequence[View], reversion_seconds: int) -> Inverter:
    row = table.integer("generator")
    if row >= 0 and all(unit.row != row for view in views for unit in view.generators):
        table.fault(f"there is no generator {row} here")
    connection = _connection(table, (*_MEASURED, "available", *_COMMANDED))
    inverter = Inverter(row, connection, optional(table, "rating_mva", 1e-9), *fallback(table))
    if connection.driver == "registers":
        _check_commands(inverter, table, reversion_seconds)
    table.finish()
    return inverter


def fallback(table: Table) -> tuple[float | None, float | None]:
    p_mw, q_mvar = optional(table, "fallback_p_mw"), optional(table, "fallback_q_mvar")
    if p_mw is None and q_mvar is not None:
        table.fault("fallback_q_mvar needs fallback_p_mw")
    return p_mw, q_mvar


def optional(table: Table, key: str, low: float = -1e9, high: float = 1e9) -> float | None:
    return table.number(key, low=low, high=high) if key in table else None


def _sign(table: Table) -> int:
    sign = table.raw("sign", 1)
    if type(sign) is int and abs(sign) == 1:
        return sign
    table.fault(f"sign must be 1 or -1, not {shown(sign)}")
    return 1


def _connection(table: Table, quantities: Sequence[str]) -> DeviceConnection:
    address = table.text("address")
    if table.raw("address", 0) == address and split_address(address) is None:
        table.fault(f"address must be HOST or HOST:PORT, not {shown(address)}")
    driver = table.choice("driver", ("sunspec", "registers"))
    listed = Table(table.raw("registers", {}), f"{table.where}: registers", table.problems)
    if driver == "sunspec":
        quantities = [name for name in quantities if name == "available"]
    registers = {
        name: _register(Table(raw, f"{listed.where}.{name}", table.problems), name in _COMMANDED)
        for name in quantities
        if (name in listed or name in _REQUIRED) and (raw := listed.raw(name)) is not None
    }
    listed.finish()
    nominal_volts = optional(table, "nominal_volts", 1e-3)
    if "volts" in registers and nominal_volts is None:
        table.fault("the volts register needs nominal_volts")
    unit = table.integer("unit", 1, 0, 255)
    return DeviceConnection(address, unit, driver, nominal_volts, tuple(registers.items()))


def _register(table: Table, written: bool) -> Register:
    table.raw("type")  # it has no default
    register = Register(
        table.integer("address", high=65535),
        table.choice("type", tuple(TYPES)),
        table.number("scale", 1.0, 1e-12, 1e12),
        _sign(table),
        table.choice("word_order", ("big", "little")),
        table.choice("table", ("holding",) if written else ("holding", "input")),
    )
    if register.address + register.size > 65536:
        table.fault("it runs past address 65535")
    table.finish()
    return register


def _check_commands(inverter: Inverter, table: Table, reversion_seconds: int) -> None:
    registers = dict(inverter.connection.registers)
    if reversion_seconds and "reversion" not in registers:
        table.fault("name a reversion register, or set reversion_seconds = 0 to go without a timer")
    if "enable" not in registers and inverter.fallback_p_mw is None:
        table.fault("name an enable register, or set fallback_p_mw")
    taken: dict[int, str] = {}
    for name in (name for name in _COMMANDED if name in registers):
        words = range(registers[name].address, registers[name].address + registers[name].size)
        if other := next((taken[word] for word in words if word in taken), None):
            table.fault(f"registers: {name} overlaps {other}")
        taken.update(dict.fromkeys(words, name))


def _check_together(config: DeviceConfig, table: Table) -> None:
    if len(config.meters) + len(config.inverters) > MAX_DEVICES:
        table.fault(f"more than the limit of {MAX_DEVICES} devices")
        return
    rows = [inverter.generator for inverter in config.inverters]
    for row in sorted({row for row in rows if row >= 0 and rows.count(row) > 1}):
        table.fault(f"generator {row} has more than one inverter")
    places = [
        (split_address(own.address), own.unit, dict(own.registers).get("p_set"))
        for own in (inverter.connection for inverter in config.inverters)
    ]
    for index, place in enumerate(places):
        if place[0] and (first := places.index(place)) < index:
            table.fault(f"inverters {first + 1} and {index + 1} are the same device")


def dump_devices(config: DeviceConfig) -> str:
    """Return the section as TOML, for the end of a config file."""
    if config == DeviceConfig():
        return ""
    tables = [toml_writer.table("[devices]", config._asdict() | dict(meters=None, inverters=None))]
    for kind, devices in (("meter", config.meters), ("inverter", config.inverters)):
        for device in devices:
            keys = device._asdict() | device.connection._asdict()
            del keys["connection"]
            keys |= {f"registers.{name}": own._asdict() for name, own in keys.pop("registers")}
            tables.append(toml_writer.table(f"[[devices.{kind}]]", keys))
    return "\n".join(["", *tables])
