"""The `[devices]` section of a node's config."""

import math
import os
import re
from collections.abc import Container, Sequence
from typing import NamedTuple

from edgeopf import toml_writer
from edgeopf.node.conductors import phases_of
from edgeopf.node.devices.registers import TYPES, Register
from edgeopf.node.devices.sunspec.models import MEASUREMENT_MODELS
from edgeopf.tables import Table, shown
from edgeopf.view import View

MAX_DEVICES = 1000
MODBUS_PORT = 502
MIN_REVERSION_SECONDS = 10  # a restart of the node must not make the device revert
TIMEOUT_RANGE_SECONDS = (0.1, 1.0)  # of the default: from a LAN's round trips to a slow device's
_ADDRESS = re.compile(
    r"(?:\[([0-9A-Fa-f:.]+)\]|([\w-]{1,63}(?:\.[\w-]{1,63})*))(?::(\d{1,5}))?", re.A
)
FRAMINGS, PARITIES = ("tcp", "rtu"), ("none", "even", "odd")
MAX_SERIAL_UNIT = 247
MAX_NO_VALUE_CODES = 16
MEASURED = (
    "p",
    "q",
    "volts",
    "heartbeat",
    *(f"{name}_{x}" for name in ("volts", "p", "q") for x in "abc"),
)
SUPPLY = ("available", "charge")  # a SunSpec inverter may have registers for these too
_SET_POINTS = ("p_set", "q_set")
_SWITCHES = tuple(axis + name for axis in ("", "p_", "q_") for name in ("enable", "reversion"))
_LINE_SETTINGS = ("framing", "baud", "parity", "stop_bits", "connect_pause_seconds")


class DeviceConnection(NamedTuple):
    """How to reach a device, and how to read it."""

    address: str
    unit: int = 1
    driver: str = "sunspec"
    nominal_volts: float | None = None
    registers: tuple[tuple[str, Register], ...] = ()
    model: int | None = None  # the SunSpec model to measure by
    framing: str = "tcp"  # a serial port has RTU in any case
    baud: int = 9600
    parity: str = "none"
    stop_bits: int = 1
    connect_pause_seconds: float = 0.0

    @property
    def is_serial(self) -> bool:
        return self.address.startswith("/")

    @property
    def is_rtu(self) -> bool:
        return self.is_serial or self.framing == "rtu"

    @property
    def line(self) -> tuple[str, int]:
        """Host and port, or the serial port's real path: the same for all units on one line."""
        if self.is_serial:
            return os.path.realpath(self.address), 0
        return split_address(self.address) or ("", 0)


class Meter(NamedTuple):
    """Measures power that leaves a bus: into its load, or into the line of that row."""

    bus: int
    connection: DeviceConnection
    line: int | None = None
    sign: int = 1
    max_mva: float | None = None
    phases: tuple[int, ...] = ()  # the node numbers at its inputs a, b and c, if they are stated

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
    control: str = "pq"  # the axes to command, of those that the device has
    without_timer: bool = False
    estimate_available: bool = True
    silent_at_night: bool = False
    phases: tuple[int, ...] = ()  # as a meter's
    has_battery: bool = False  # no key: it follows from the generator's table

    @property
    def name(self) -> str:
        return f"inverter of generator {self.generator}"


class DeviceConfig(NamedTuple):
    meters: tuple[Meter, ...] = ()
    inverters: tuple[Inverter, ...] = ()
    dry_run: bool = False
    timeout_seconds: float = 1.0
    reversion_seconds: int = 60  # 0: no timer
    refresh_seconds: float = 30.0  # from one restart of a device's timer to the next
    hold_periods: int = 3
    frozen_periods: int = 30  # 0: never
    on_infeasible: str = "write"

    @property
    def devices(self) -> list[Meter | Inverter]:
        return [*self.meters, *self.inverters]


def split_address(address: str) -> tuple[str, int] | None:
    """Return host and port, or None if the text is not HOST, HOST:PORT or [IPV6]:PORT."""
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < (port := int(match[3] or MODBUS_PORT)) < 65536:
        return None
    return match[1] or match[2], port


def parse_devices(
    raw: object,
    views: Sequence[View],
    period_seconds: float,
    problems: list[str],
    batteries: Container[int] = (),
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
    refresh = default_refresh(reversion, period_seconds)
    shortest, longest = TIMEOUT_RANGE_SECONDS
    timeout = max(shortest, min(period_seconds / 4, longest))
    inverters = (parse_inverter(own, views, reversion) for own in table.tables("inverter"))
    config = DeviceConfig(
        meters=tuple(parse_meter(entry, views) for entry in table.tables("meter")),
        inverters=tuple(own._replace(has_battery=own.generator in batteries) for own in inverters),
        dry_run=table.flag("dry_run", False),
        timeout_seconds=table.number("timeout_seconds", timeout, 0.01, 60),
        reversion_seconds=reversion,
        refresh_seconds=table.number(
            "refresh_seconds", refresh, 0, max(reversion - period_seconds, 0)
        ),
        hold_periods=hold_periods,
        frozen_periods=table.integer("frozen_periods", usual.frozen_periods, 0, 10**6),
        on_infeasible=table.choice("on_infeasible", ("write", "fallback")),
    )
    table.finish()
    _check_together(config, table)
    return config


def default_refresh(reversion_seconds: float, period_seconds: float) -> float:
    """A timer is restarted only at the end of a period, and the next period may end late."""
    return max(0.0, min(reversion_seconds / 2, reversion_seconds - 2.5 * period_seconds))


def parse_meter(table: Table, views: Sequence[View]) -> Meter:
    bus = table.integer("bus")
    line = table.integer("line") if "line" in table else None
    view = next((view for view in views if view.id == bus), None)
    if view is None and bus >= 0:
        table.fault(f"there is no bus {bus} here")
    if view and line not in (None, -1, *(own.row for own in view.lines)):
        table.fault(f"line {line} does not end at bus {bus}")
    connection = parse_connection(table, MEASURED)
    meter = Meter(bus, connection, line, _sign(table), optional(table, "max_mva", 1e-9))
    meter = meter._replace(phases=_phases(table, view))
    table.finish()
    return meter


def parse_inverter(table: Table, views: Sequence[View], reversion_seconds: int) -> Inverter:
    row = table.integer("generator")
    hosts = [(view, unit) for view in views for unit in view.generators if unit.row == row]
    view, unit = hosts[0] if hosts else (None, None)
    if row >= 0 and unit is None:
        table.fault(f"there is no generator {row} here")
    elif unit and unit.source:
        table.fault(f"generator {row} is the feeder's source, which takes no set-points")
    connection = parse_connection(table, (*MEASURED, *SUPPLY, *_SET_POINTS, *_SWITCHES))
    inverter = parse_dispatch(table, row, connection)._replace(phases=_phases(table, view))
    if connection.driver == "registers":
        _check_commands(inverter, table, reversion_seconds)
    table.finish()
    return inverter


def parse_dispatch(table: Table, row: int, connection: DeviceConnection) -> Inverter:
    """Read the keys that say how an inverter is commanded."""
    p_mw, q_mvar = optional(table, "fallback_p_mw"), optional(table, "fallback_q_mvar")
    if p_mw is None and q_mvar is not None:
        table.fault("fallback_q_mvar needs fallback_p_mw")
    return Inverter(
        row,
        connection,
        optional(table, "rating_mva", 1e-9),
        p_mw,
        q_mvar,
        table.choice("control", ("pq", "p", "q", "none")),
        table.flag("without_timer", False),
        table.flag("estimate_available", True),
        table.flag("silent_at_night", False),
    )


def optional(table: Table, key: str, low: float = -1e9, high: float = 1e9) -> float | None:
    return table.number(key, low=low, high=high) if key in table else None


def _phases(table: Table, view: View | None) -> tuple[int, ...]:
    if "phases" not in table or view is None:
        return ()
    if not view.phases:
        table.fault(f"phases needs a bus with phases, and bus {view.id} is balanced")
        return ()
    given, known = table.raw("phases"), [view.phases.nodes[k] for k in phases_of(view)]
    fits = isinstance(given, list) and all(type(n) is int and n in known for n in given)
    if fits and 0 < len(given) == len(set(given)):
        return tuple(given)
    table.fault(f"phases must list some of bus {view.id}'s {known}, not {shown(given)}")
    return ()


def _sign(table: Table) -> int:
    sign = table.raw("sign", 1)
    if type(sign) is int and abs(sign) == 1:
        return sign
    table.fault(f"sign must be 1 or -1, not {shown(sign)}")
    return 1


def parse_connection(table: Table, quantities: Sequence[str]) -> DeviceConnection:
    """`quantities` are the registers that a map may name."""
    usual = DeviceConnection(table.text("address"))
    serial = usual.is_serial and usual.address.isprintable()
    if table.raw("address", 0) == usual.address and not (serial or split_address(usual.address)):
        wanted = "HOST or HOST:PORT, or the path of a serial port"
        table.fault(f"address must be {wanted}, not {shown(usual.address)}")
        usual = DeviceConnection("")
    driver = table.choice("driver", ("sunspec", "registers"))
    connection = DeviceConnection(
        usual.address,
        table.integer("unit", 1, 0, 255),
        driver,
        optional(table, "nominal_volts", 1e-3),
        _registers(table, quantities, driver),
        table.integer("model") if "model" in table else None,
        table.choice("framing", FRAMINGS),
        table.integer("baud", usual.baud, 300, 4_000_000),
        table.choice("parity", PARITIES),
        table.integer("stop_bits", usual.stop_bits, 1, 2),
        table.number("connect_pause_seconds", usual.connect_pause_seconds, 0, 60),
    )
    has_volts = any(name.startswith("volts") for name, _ in connection.registers)
    if has_volts and connection.nominal_volts is None:
        table.fault("the volts register needs nominal_volts")
    if connection.model not in (None, -1, *(MEASUREMENT_MODELS if driver == "sunspec" else ())):
        table.fault("model must be a SunSpec model of AC measurements, such as 103, 203 or 701")
    if connection.is_rtu and not 1 <= connection.unit <= MAX_SERIAL_UNIT:
        table.fault(f"with RTU, unit must be from 1 to {MAX_SERIAL_UNIT}")
    for key in ("baud", "parity", "stop_bits"):
        if key in table and not serial:
            table.fault(f"{key} belongs to a serial port")
    return connection


def _registers(
    table: Table, quantities: Sequence[str], driver: str
) -> tuple[tuple[str, Register], ...]:
    listed = Table(table.raw("registers", {}), f"{table.where}: registers", table.problems)
    if driver == "sunspec":
        quantities = [name for name in quantities if name in SUPPLY]
    registers = tuple(
        (name, _register(Table(raw, f"{listed.where}.{name}", table.problems), name))
        for name in quantities
        if (name in listed or name == "p") and (raw := listed.raw(name)) is not None
    )
    listed.finish()
    return registers


def _register(table: Table, name: str) -> Register:
    table.raw("type")  # it has no default
    written = name in (*_SET_POINTS, *_SWITCHES)
    scaled = name not in _SWITCHES and "scale_register" in table
    register = Register(
        table.integer("address", high=65535),
        table.choice("type", tuple(TYPES)),
        table.number("scale", 1.0, 1e-12, 1e12),
        _sign(table),
        table.choice("word_order", ("big", "little")),
        table.choice("table", ("holding",) if written else ("holding", "input")),
        table.integer("scale_register", high=65535) if scaled else None,
        percent_of=optional(table, "percent_of", 1e-3, 1e12) if name in _SET_POINTS else None,
    )
    if register.address + register.size > 65536:
        table.fault("it runs past address 65535")
    if not written and "no_value" in table:
        register = register._replace(no_value=_codes(table, 16 * register.size))
    elif name == "heartbeat":
        register = register._replace(no_value=())  # a counter passes through every code
    table.finish()
    return register


def _codes(table: Table, bits: int) -> tuple[int, ...]:
    """A negative code stands for its two's complement."""
    given = table.raw("no_value")
    codes = given if isinstance(given, list) else [given]
    if len(codes) <= MAX_NO_VALUE_CODES and all(
        type(code) is int and -(1 << (bits - 1)) <= code < 1 << bits for code in codes
    ):
        return tuple(code % (1 << bits) for code in codes)
    wanted = f"up to {MAX_NO_VALUE_CODES} whole numbers of {bits} bits, such as [0x7FFF]"
    table.fault(f"no_value must be {wanted}, not {shown(given)}")
    return ()


def _check_commands(inverter: Inverter, table: Table, reversion_seconds: int) -> None:
    registers = dict(inverter.connection.registers)
    axes = [axis for axis in "pq" if f"{axis}_set" in registers and axis in inverter.control]
    for name in ("enable", "reversion"):
        if name in registers and registers.keys() & {f"p_{name}", f"q_{name}"}:
            table.fault(f"registers: name either {name}, or p_{name} and q_{name}")
    if "enable" in registers and len(axes) == 1 and registers.keys() >= set(_SET_POINTS):
        table.fault("one enable switches on both set-points, so both must be commanded")

    def lacks(name: str) -> bool:
        return any(not registers.keys() & {name, f"{axis}_{name}"} for axis in axes)

    if lacks("reversion") and reversion_seconds and not inverter.without_timer:
        table.fault("name a reversion register for each set-point, or set without_timer = true")
    if lacks("enable") and inverter.fallback_p_mw is None:
        table.fault("name an enable register for each set-point, or set fallback_p_mw")
    taken: dict[int, str] = {}
    for name in (name for name in (*_SET_POINTS, *_SWITCHES) if name in registers):
        words = range(registers[name].address, registers[name].address + registers[name].size)
        if other := next((taken[word] for word in words if word in taken), None):
            table.fault(f"registers: {name} overlaps {other}")
        taken.update(dict.fromkeys(words, name))


def _check_together(config: DeviceConfig, table: Table) -> None:
    if len(config.devices) > MAX_DEVICES:
        table.fault(f"more than the limit of {MAX_DEVICES} devices")
        return
    rows = [inverter.generator for inverter in config.inverters]
    for row in sorted({row for row in rows if row >= 0 and rows.count(row) > 1}):
        table.fault(f"generator {row} has more than one inverter")
    places = [
        (own.line, own.unit, dict(own.registers).get("p_set") or own.registers)
        for own in (inverter.connection for inverter in config.inverters)
    ]
    for index, place in enumerate(places):
        if place[0][0] and (first := places.index(place)) < index:
            table.fault(f"inverters {first + 1} and {index + 1} are the same device")
    lines: dict[tuple[str, int], DeviceConnection] = {}
    for own in (device.connection for device in config.devices if device.connection.address):
        other = lines.setdefault(own.line, own)
        for key in (key for key in _LINE_SETTINGS if getattr(own, key) != getattr(other, key)):
            table.fault(f"the devices at {own.address} share a line, so their {key} must agree")


def dump_devices(config: DeviceConfig) -> str:
    """Return the section as TOML, for the end of a config file."""
    if config == DeviceConfig():
        return ""
    tables = [toml_writer.table("[devices]", config._asdict() | dict(meters=None, inverters=None))]
    for device in config.devices:
        heading = f"[[devices.{'meter' if isinstance(device, Meter) else 'inverter'}]]"
        keys = _stated(device) | dict(connection=None, has_battery=None)
        keys |= connection_keys(device.connection)
        tables.append(toml_writer.table(heading, keys))
    return "\n".join(["", *tables])


def connection_keys(connection: DeviceConnection) -> dict[str, object]:
    keys = _stated(connection) | {"registers": None}
    for name, register in connection.registers:
        keys[f"registers.{name}"] = _stated(register) | {"type": register.type}
    return keys


def _stated(record: Meter | Inverter | DeviceConnection | Register) -> dict[str, object]:
    """The fields that differ from their defaults."""
    defaults = record._field_defaults
    return {key: own for key, own in record._asdict().items() if defaults.get(key, ...) != own}
