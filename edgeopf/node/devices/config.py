"""The `[devices]` section of a node's config."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from edgeopf.node.devices.registers import TYPES, Register
from edgeopf.node.devices.table import Table
from edgeopf.view import View

MAX_DEVICES = 1000
MODBUS_PORT = 502
_ADDRESS = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*))(?::(\d{1,5}))?", re.A
)
_MEASURED = ("p", "q", "volts", "heartbeat")
_COMMANDED = ("p_set", "q_set", "enable", "reversion")


class Connection(NamedTuple):
    """How to reach a device, and how to read it."""

    address: str
    unit: int = 1
    driver: str = "sunspec"
    nominal_volts: float | None = None
    registers: tuple[tuple[str, Register], ...] = ()


class Meter(NamedTuple):
    """Measures power that leaves a bus: into its load, or into the line of that row."""

    bus: int
    connection: Connection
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
    connection: Connection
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
    timeout_s: float = 1.0
    reversion_s: int = 60  # 0: no timer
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
    raw: object, views: Sequence[View], period_s: float, problems: list[str]
) -> DeviceConfig:
    """Read the section for a node that hosts `views`. Append each fault to `problems`."""
    if raw == {}:
        return DeviceConfig()
    table = Table(raw, "devices", problems)
    hold_periods = table.integer("hold_periods", DeviceConfig().hold_periods, 0, 10_000)
    # The timer outlasts the periods in which the node itself holds the last set-point.
    usual_s = max(10, math.ceil((hold_periods + 2) * period_s))
    reversion_s = table.integer("reversion_s", usual_s, 0, 2**31)
    if 0 < reversion_s <= period_s:
        table.complain(f"reversion_s must be longer than the period of {period_s:g} s")
    config = DeviceConfig(
        meters=tuple(parse_meter(entry, views) for entry in table.tables("meter")),
        inverters=tuple(
            parse_inverter(entry, views, reversion_s) for entry in table.tables("inverter")
        ),
        dry_run=table.flag("dry_run", False),
        timeout_s=table.number("timeout_s", min(1.0, period_s / 4), 0.01, 60),
        reversion_s=reversion_s,
        hold_periods=hold_periods,
        frozen_periods=table.integer("frozen_periods", DeviceConfig().frozen_periods, 0, 10**6),
        on_infeasible=table.choice("on_infeasible", ("write", "fallback")),
    )
    table.finish()
    _check_together(config, table)
    return config


def parse_meter(table: Table, views: Sequence[View]) -> Meter:
    table.require("bus")
    bus, line = table.integer("bus", None), table.integer("line", None)
    view = next((view for view in views if view.id == bus), None)
    if bus is not None and view is None:
        table.complain(f"bus {bus} is not hosted here")
    if view is not None and line is not None and all(own.row != line for own in view.lines):
        table.complain(f"line {line} does not end at bus {bus}")
    meter = Meter(
        bus or 0,
        _connection(table, _MEASURED),
        line,
        table.choice("sign", (1, -1)),
        table.number("max_mva", None, 1e-9),
    )
    table.finish()
    return meter


def parse_inverter(table: Table, views: Sequence[View], reversion_s: int) -> Inverter:
    table.require("generator")
    row = table.integer("generator", None)
    if row is not None and all(unit.row != row for view in views for unit in view.generators):
        table.complain(f"generator {row} is not hosted here")
    p_mw, q_mvar = table.number("fallback_p_mw", None), table.number("fallback_q_mvar", None)
    if p_mw is None and q_mvar is not None:
        table.complain("fallback_q_mvar needs fallback_p_mw")
    inverter = Inverter(
        row or 0,
        _connection(table, (*_MEASURED, "available", *_COMMANDED)),
        table.number("rating_mva", None, 1e-9),
        p_mw,
        q_mvar,
    )
    if inverter.connection.driver == "registers":
        _check_commands(inverter, table, reversion_s)
    table.finish()
    return inverter


def _connection(table: Table, quantities: Sequence[str]) -> Connection:
    table.require("address")
    address = table.text("address", None)
    if address is not None and split_address(address) is None:
        table.refuse("address", "HOST or HOST:PORT", None)
    driver = table.choice("driver", ("sunspec", "registers"))
    listed = table.table("registers")
    if driver == "registers":
        listed.require("p", "q")
    else:
        quantities = [name for name in quantities if name == "available"]
    registers = {}
    for name in quantities:
        entry = listed.table(name)
        if name in listed:
            registers[name] = _register(entry, name in _COMMANDED)
    listed.finish()
    nominal_volts = table.number("nominal_volts", None, 1e-3)
    if "volts" in registers and "nominal_volts" not in table:
        table.complain("the volts register needs nominal_volts")
    unit = table.integer("unit", 1, 0, 255)
    return Connection(address or "", unit, driver, nominal_volts, tuple(registers.items()))


def _register(table: Table, written: bool) -> Register:
    table.require("address", "type")
    register = Register(
        table.integer("address", 0, 0, 65535),
        table.choice("type", tuple(TYPES)),
        table.number("scale", 1.0, 1e-12),
        table.choice("sign", (1, -1)),
        table.choice("word_order", ("big", "little")),
        table.choice("table", ("holding",) if written else ("holding", "input")),
    )
    if register.address + register.size > 65536:
        table.complain("it runs past address 65535")
    table.finish()
    return register


def _check_commands(inverter: Inverter, table: Table, reversion_s: int) -> None:
    registers = dict(inverter.connection.registers)
    for name in ("p_set", "q_set"):
        if name not in registers:
            table.complain(f"registers: {name} is missing")
    if reversion_s and "reversion" not in registers:
        table.complain("name a reversion register, or set reversion_s = 0 to go without a timer")
    if "enable" not in registers and inverter.fallback_p_mw is None:
        table.complain("name an enable register, or set fallback_p_mw")
    taken: dict[int, str] = {}
    for name in (name for name in _COMMANDED if name in registers):
        words = range(registers[name].address, registers[name].address + registers[name].size)
        if other := next((taken[word] for word in words if word in taken), None):
            table.complain(f"registers: {name} overlaps {other}")
        taken.update(dict.fromkeys(words, name))


def _check_together(config: DeviceConfig, table: Table) -> None:
    if len(config.meters) + len(config.inverters) > MAX_DEVICES:
        table.complain(f"more than the limit of {MAX_DEVICES} devices")
        return
    rows = [inverter.generator for inverter in config.inverters]
    for row in sorted({row for row in rows if row and rows.count(row) > 1}):
        table.complain(f"generator {row} has more than one inverter")
    places = [
        (split_address(own.address), own.unit, dict(own.registers).get("p_set"))
        for own in (inverter.connection for inverter in config.inverters)
    ]
    for index, place in enumerate(places):
        if place[0] and (first := places.index(place)) < index:
            table.complain(f"inverters {first + 1} and {index + 1} are the same device")


def dump_devices(config: DeviceConfig) -> str:
    """Return the section as TOML, for the end of a config file."""
    if config == DeviceConfig():
        return ""
    lines = ["", "[devices]", *_pairs(config, ("meters", "inverters"))]
    for kind, devices in (("meter", config.meters), ("inverter", config.inverters)):
        for device in devices:
            lines += ["", f"[[devices.{kind}]]", *_pairs(device, ("connection",))]
            lines += _pairs(device.connection, ("registers",))
            for name, register in device.connection.registers:
                lines.append(f"registers.{name} = {{ {', '.join(_pairs(register))} }}")
    return "\n".join(lines) + "\n"


def _pairs(record: NamedTuple, without: Sequence[str] = ()) -> Iterator[str]:
    for key, value in record._asdict().items():
        if value is not None and key not in without:
            yield f"{key} = {json.dumps(value)}"
