"""`edgeopf probe`: what a node would make of a device. It writes nothing, and needs no numpy."""

import argparse
import json
import math
import time
from collections.abc import Iterator
from typing import Any

from edgeopf import toml_writer
from edgeopf.cli.frame import say
from edgeopf.errors import InputError
from edgeopf.node.devices import config
from edgeopf.node.devices.capabilities import describe
from edgeopf.node.devices.config import DeviceConfig, DeviceConnection, Inverter, Meter
from edgeopf.node.devices.driver import DeviceError, Reading, SilenceError
from edgeopf.node.devices.modbus import LONGEST_WAKING_SECONDS, Port
from edgeopf.node.devices.sunspec.blocks import BASES
from edgeopf.node.devices.sunspec.driver import IsMeterError, SunSpec
from edgeopf.tables import Table
from edgeopf.text import printable

TIME_MARGIN = 2.0  # the suggested timeout, over the time that a period's read took
NOTABLE_PAUSE_SECONDS = 0.5
COMMON_VOLTS = (120, 208, 230, 240, 277, 400, 480, 600, 690, 800)


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("address", metavar="ADDRESS", help="HOST, HOST:PORT, or a serial port such as /dev/ttyUSB0")
    add("--unit", metavar="N", type=int, help="the Modbus unit; default: 1")
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--model", metavar="ID", type=int, help="the SunSpec model to measure by, if it has several"
    )
    add("--framing", choices=config.FRAMINGS, help="rtu for a gateway that passes serial frames on")
    add("--connect-pause-seconds", metavar="S", type=float, help="wait this long after connecting")
    add = parser.add_argument_group("for a serial port").add_argument
    add("--baud", metavar="N", type=int, help="default: 9600")
    add("--parity", choices=config.PARITIES, help="default: none")
    add("--stop-bits", type=int, choices=(1, 2), help="default: 1")


def run(args: argparse.Namespace) -> int:
    given = {key: getattr(args, key, None) for key in DeviceConnection._fields}
    table = Table({key: value for key, value in given.items() if value is not None}, "", [])
    connection = config.parse_connection(table, ())
    if table.problems:
        raise InputError(*table.problems)
    port = Port(connection, DeviceConfig().timeout_seconds)
    port.add(connection.unit)
    try:
        reading, seconds = _read(port, connection)
    except DeviceError as error:
        raise DeviceError(f"{connection.address}, unit {connection.unit}: {error}") from None
    finally:
        port.close()
    if port.waking_seconds > connection.connect_pause_seconds + NOTABLE_PAUSE_SECONDS:
        pause = min(round(port.waking_seconds, 1), LONGEST_WAKING_SECONDS)
        connection = connection._replace(connect_pause_seconds=pause)
    found = describe(reading) | {
        "read_seconds": round(seconds, 4),
        "config": _snippet(connection, reading, seconds),
    }
    print(json.dumps(found) if args.json else "\n".join(map(printable, _lines(found))))
    return 0


def _read(port: Port, connection: DeviceConnection) -> tuple[Reading, float]:
    """Return a reading, and the time that one takes once the device's models are known."""
    driver = SunSpec(port, Inverter(0, connection), DeviceConfig())
    try:
        _first_read(driver)
    except IsMeterError:
        driver = SunSpec(port, Meter(0, connection), DeviceConfig())
        _first_read(driver)
    began = time.monotonic()
    return driver.read(), time.monotonic() - began


def _first_read(driver: SunSpec) -> Reading:
    """Each attempt begins at another base address, and a later one after a pause."""
    for _ in BASES[1:]:
        try:
            return driver.read()
        except SilenceError as error:
            if str(error).startswith("cannot connect"):
                raise
            say(f"{error}; trying again")
    return driver.read()


def _snippet(connection: DeviceConnection, reading: Reading, seconds: float) -> str:
    keys = config.connection_keys(connection._replace(nominal_volts=_nominal_volts(reading)))
    if reading.identity.kind == "meter":
        text = toml_writer.table(
            "[[devices.meter]]\nbus = 1  # the bus whose load it measures", keys
        )
    else:
        text = toml_writer.table("[[devices.inverter]]\ngenerator = 1  # its row in the case", keys)
    if keys.get("nominal_volts"):
        text += (
            "# Check nominal_volts: it must be what the device reads when its bus is at 1 p.u.\n"
        )
    if not all(control.has_timer for control in reading.controls.values()):
        text += "# without_timer = true  # accepts that a dead node's set-point stays in force\n"
    if (timeout := math.ceil(TIME_MARGIN * seconds)) > config.TIMEOUT_RANGE_SECONDS[1]:
        text = toml_writer.table("[devices]", {"timeout_seconds": timeout}) + "\n" + text
    return text


def _nominal_volts(reading: Reading) -> float | None:
    """The device's own nominal voltage, which may be to neutral, or else the nearest common one."""
    stated, volts = reading.identity.nominal_volts, reading.volts
    if not volts or volts < 0:
        return stated if reading.wiring == "single" else None
    options: tuple[float, ...] = COMMON_VOLTS
    if stated:
        options = (stated, round(stated * (2 if reading.wiring == "split" else math.sqrt(3))))
    elif reading.wiring == "split":
        options = (240,)
    return min(options, key=lambda own: abs(math.log(volts / own)))


def _lines(found: dict[str, Any]) -> Iterator[str]:
    def amount(value: float | None, unit: str) -> str:
        return "no value" if value is None else f"{value:,.6g} {unit}"

    def powers(record: dict[str, Any]) -> str:
        return f"P {amount(record['p_w'], 'W')}, Q {amount(record['q_var'], 'var')}"

    name = " ".join(filter(None, (found["manufacturer"], found["model"]))) or "Unnamed device"
    yield f"{name}: {found['kind']}, {found['state']}"
    ratings = [
        f"{key.rpartition('_')[0]} {amount(value, unit)}"
        for (key, value), unit in zip(
            found["ratings"].items(), ("W", "W", "var", "var", "VA"), strict=True
        )
        if value is not None
    ]
    rows = [
        ("Version", found["version"]),
        ("Serial number", found["serial_number"]),
        ("Models", ", ".join(map(str, found["models"]))),
        ("Power", f"{powers(found)} by model {found['measurement_model']}"),
        ("Positive is", found["positive"]),
        ("Voltage", f"{amount(found['volts'], 'V')}, {found['wiring']} phase"),
    ]
    for phase in found["phases"]:
        flows = "" if phase["p_w"] is None else f", {powers(phase)}"
        rows.append((f"  phase {phase['name'].upper()}", amount(phase["volts"], "V") + flows))
    if found["kind"] == "inverter":
        rows += [
            ("Ratings", ", ".join(ratings) or "not stated"),
            ("Available", amount(found["available_w"], "W")),
            ("Charge", "" if found["charge_percent"] is None else f"{found['charge_percent']:g}%"),
            *((f"Sets {axis.upper()}", _control(own)) for axis, own in found["controls"].items()),
            ("Enabled modes", "; ".join(found["modes"]) or "none"),
        ]
    rows.append(("One read takes", f"{found['read_seconds']:.2g} s"))
    yield ""
    yield from (f"  {label:<15} {text}" for label, text in rows if text)
    for obstacle in found["obstacles"]:
        yield from ("", obstacle)
    yield from ("", "For the node's config:", "")
    yield from found["config"].splitlines()


def _control(control: dict[str, Any] | None) -> str:
    if control is None:
        return "no: it counts as measured"
    timer = "with a reversion timer" if control["has_timer"] else "without a dependable timer"
    return f"by {control['name']}, {timer}{', write-only' if control['write_only'] else ''}"
