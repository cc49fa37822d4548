"""The timed faults of a scenario."""

import math
from datetime import time as TomlTime
from typing import NamedTuple

from edgeopf.profile.clock import clock, parse_clock
from edgeopf.tables import Table, shown
from firmware_sim.plant.model import PlantModel

KINDS: tuple[str, ...]
KINDS = ("node_killed", "device_silent", "device_frozen", "broker_down", "link", "line_switched")
KINDS += ("sensor_offset", "sensor_stuck", "false_load")


class Fault(NamedTuple):
    """In force from `start` until just before `end`. Each kind sets the fields that it needs."""

    kind: str
    start: float
    end: float
    label: str
    bus: int | None = None  # of the node or the meter
    generator: int | None = None
    line: int | None = None
    buses: frozenset[int] = frozenset()  # the two ends of a link; none for every link
    delay_seconds: float = 0.0
    loss: float = 0.0
    offset: float = 0.0  # p.u., of a measured voltage
    load: complex = 0j  # p.u., that a meter adds to the true load

    def active(self, time: float) -> bool:
        return self.start <= time < self.end

    def overlaps(self, start: float, end: float) -> bool:
        return self.start < end and start < self.end


def read_time(table: Table, key: str, default: float | None = None) -> float:
    value = table.raw(key, default)
    if key not in table:
        return default or 0.0
    seconds = parse_clock(str(value)) if isinstance(value, str | TomlTime) else None
    if seconds is None:
        table.fault(f'{key} must be a time like "13:30", not {shown(value)}')
        return default or 0.0
    return seconds


def read_fault(table: Table, plant: PlantModel) -> Fault:
    before = len(table.problems)
    table.raw("kind")  # it has no default
    kind = table.choice("kind", KINDS)
    fault = Fault(kind, read_time(table, "start"), read_time(table, "end", math.inf), "broker down")
    if len(table.problems) > before:
        return fault
    if fault.end <= fault.start:
        table.fault(f"end ({clock(fault.end)}) must come after start ({clock(fault.start)})")
    if kind == "node_killed":
        bus = read_bus(table, "bus", plant)
        fault = fault._replace(bus=bus, label=f"node of {plant.label('bus', bus)} killed")
    elif kind.startswith("device_"):
        fault = _device(fault, table, plant)
    elif kind.startswith("sensor_") or kind == "false_load":
        fault = _measurement(fault._replace(bus=read_bus(table, "bus", plant)), table, plant)
    elif kind == "link":
        fault = _link(fault, table, plant)
    elif kind == "line_switched":
        if (line := table.integer("line")) >= 0 and line not in plant.real_lines:
            table.fault(f"the case has no line {line}")
        action = "closed" if line in plant.open_lines else "opened"
        fault = fault._replace(line=line, label=f"{plant.label('line', line)} {action}")
    table.finish()
    return fault


def read_bus(table: Table, key: str, plant: PlantModel) -> int:
    if (bus := table.integer(key)) >= 0 and bus not in plant.buses:
        table.fault(f"the case has no bus {bus} in service")
    return bus


def read_generator(table: Table, key: str, plant: PlantModel) -> int:
    if (row := table.integer(key)) >= 0 and row not in plant.units:
        table.fault(f"generator {row} has no inverter: it is a source, or not in service")
    return row


def _device(fault: Fault, table: Table, plant: PlantModel) -> Fault:
    state = fault.kind.removeprefix("device_")
    if ("meter" in table) == ("inverter" in table):
        table.fault("name one device: meter = BUS, or inverter = GENERATOR")
        return fault
    if "meter" in table:
        bus = read_bus(table, "meter", plant)
        return fault._replace(bus=bus, label=f"meter of {plant.label('bus', bus)} {state}")
    row = read_generator(table, "inverter", plant)
    return fault._replace(
        generator=row, label=f"inverter of {plant.label('generator', row)} {state}"
    )


def _measurement(fault: Fault, table: Table, plant: PlantModel) -> Fault:
    bus = plant.label("bus", fault.bus or 0)
    if fault.kind == "sensor_stuck":
        return fault._replace(label=f"voltage of {bus} stuck")
    if fault.kind == "sensor_offset":
        offset = table.number("offset_pu", None, -0.5, 0.5)
        return fault._replace(offset=offset, label=f"voltage of {bus} off by {offset:+g}")
    load = complex(table.number("load_mw"), table.number("load_mvar", 0.0))
    label = f"load of {bus} off by {load.real:+g} MW"
    return fault._replace(load=load / plant.grid.base_mva, label=label)


def _link(fault: Fault, table: Table, plant: PlantModel) -> Fault:
    delay_ms, loss = table.number("delay_ms", 0.0, 0, 60_000), table.number("loss", 0.0, 0, 1)
    if not delay_ms and not loss:
        table.fault("a link fault needs delay_ms or loss")
    place, ends = "all links", []
    if "buses" in table:
        ends = table.raw("buses")
        pairs = [[line.from_bus, line.to_bus] for line in plant.lines.values()]
        if not any(ends in (pair, pair[::-1]) for pair in pairs):
            table.fault(f"buses must be the two ends of a line, not {shown(ends)}")
            return fault
        place = "link " + "-".join(plant.label("bus", end).removeprefix("bus ") for end in ends)
    return fault._replace(
        buses=frozenset(map(int, ends)),
        delay_seconds=delay_ms / 1000,
        loss=loss,
        label=f"{place}: {delay_ms:g} ms delay, {loss:.0%} loss",
    )
