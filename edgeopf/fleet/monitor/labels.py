"""What a feeder's result says and its nodes' results do not: names, bases and positions."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from math import inf, isfinite
from typing import NamedTuple, TypeVar

from edgeopf.grid import Grid
from edgeopf.grid.feeder_problem import Problem
from edgeopf.node.config.elements import identify, numbers_in
from edgeopf.node.config.phase_reader import BASE_KV_RANGE
from edgeopf.tables import Table
from edgeopf.toml_writer import Block, table

Label = TypeVar("Label")

_LIMITS = ("p_min_mw", "p_max_mw", "q_min_mvar", "q_max_mvar")
_FREE = (-inf, inf, -inf, inf)


class BusLabel(NamedTuple):
    name: str
    base_kv: float  # 0 at a bus that no source reaches
    position: tuple[float, float] | None = None


class UnitLabel(NamedTuple):
    name: str
    curtailable: bool = False  # its upper limit is the power that is available
    limits: tuple[float, ...] = _FREE  # of a source, in MW and Mvar; only the check sees them
    bus: int | None = None  # of a unit with a fixed output, which these loads of the bus stand for
    loads: tuple[int, ...] = ()  # counted from 1


class Labels(NamedTuple):
    """Of all buses by id, and all units and branches by row, whether in service or not."""

    buses: dict[int, BusLabel]
    units: dict[int, UnitLabel]
    branches: dict[int, str]


def labels_of(grid: Grid, problem: Problem) -> Labels:
    feeder = problem.feeder
    known = {unit.name: UnitLabel(unit.name, isfinite(unit.available)) for unit in feeder.inverters}
    for supply in feeder.supplies:
        known[supply.name] = UnitLabel(supply.name, limits=tuple(x / 1e6 for x in supply.limits))
    counts: dict[int, int] = defaultdict(int)
    for demand in problem.demands:
        bus = problem.id_of(demand.legs[0][0])
        loads = tuple(counts[bus] + leg for leg in range(1, len(demand.legs) + 1))
        counts[bus] = loads[-1]
        if demand.generates:
            known[demand.name] = UnitLabel(demand.name, bus=bus, loads=loads)
    return Labels(
        {bus.id: BusLabel(bus.name, bus.base_volts / 1e3, bus.position) for bus in feeder.buses},
        {row: known.get(name, UnitLabel(name)) for row, name in grid.generator_names.items()},
        grid.branch_names,
    )


def dump_labels(labels: Labels) -> str:
    """The [feeder] table."""

    def unit(row: int, label: UnitLabel) -> dict[str, object]:
        keys = {"row": row, "name": label.name, "curtailable": label.curtailable or None}
        limits = {key: x for key, x in zip(_LIMITS, label.limits, strict=True) if isfinite(x)}
        return keys | limits | {"bus": label.bus, "loads": label.loads or None}

    keys = {
        "buses": Block({"id": bus, **label._asdict()} for bus, label in labels.buses.items()),
        "generators": Block(unit(*entry) for entry in labels.units.items()),
        "branches": Block({"row": row, "name": name} for row, name in labels.branches.items()),
    }
    return table("[feeder]", keys)


def read_labels(feeder: Table) -> Labels:
    def each(key: str, kind: str, read: Callable[[Table], Label]) -> Iterator[tuple[int, Label]]:
        seen = set()
        for entry in feeder.tables(key):
            if (number := identify(entry, kind)) in seen and number >= 0:
                entry.fault("listed twice")
            seen.add(number)
            yield number, read(entry)
            entry.finish()

    labels = Labels(
        dict(each("buses", "bus", _read_bus)),
        dict(each("generators", "generator", _read_unit)),
        dict(each("branches", "branch", lambda entry: entry.text("name"))),
    )
    feeder.finish()
    return labels


def _read_bus(entry: Table) -> BusLabel:
    label = BusLabel(entry.text("name"), entry.number("base_kv", None, 0.0, BASE_KV_RANGE[1]))
    if "position" not in entry:
        return label
    if position := numbers_in(entry.raw("position"), 2, 2):
        return label._replace(position=(position[0], position[1]))
    entry.fault("position must be [x, y]")
    return label


def _read_unit(entry: Table) -> UnitLabel:
    limits = tuple(entry.number(key, free) for key, free in zip(_LIMITS, _FREE, strict=True))
    loads = entry.raw("loads", [])
    if not (isinstance(loads, list) and all(type(load) is int and load > 0 for load in loads)):
        entry.fault("loads must be a list of places among its bus's loads, from 1")
        loads = []
    bus = entry.integer("bus") if loads or "bus" in entry else None
    return UnitLabel(
        entry.text("name"), entry.flag("curtailable", False), limits, bus, tuple(loads)
    )
