"""Read buses and lines that have phases, from kV, MW, ohms, siemens and amperes.

A conductor goes by its node number, which is negative for one inside an element.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from math import inf
from typing import Any, NamedTuple

from edgeopf.node.config import elements, matrices
from edgeopf.node.config.matrices import Pair, Rows, Section
from edgeopf.node.config.roles import Roles
from edgeopf.node.equipment import Capacitor, Regulator, at_step
from edgeopf.tables import MAX_NUMBER, Table, as_number, shown
from edgeopf.view import (
    GROUND,
    MAX_CONDUCTORS,
    Admittance,
    Band,
    Coupling,
    Generator,
    Line,
    Load,
    Phases,
    Piece,
    Source,
    Terminal,
    View,
)

BASE_KV_RANGE = 1e-3, 1e4
MAX_NODE = 2**31 - 1
MAX_PIECES = MAX_TERMS = 8
MAX_EXPONENT = 100.0
MAX_STEPS = 64  # of a capacitor
MICRO = 1e-6


class Conductors(NamedTuple):
    """A bus as its elements refer to it."""

    nodes: tuple[int, ...]
    base_kv: float

    @property
    def unnamed(self) -> tuple[int, ...]:
        """As a view has them."""
        return tuple(max(node, 0) for node in self.nodes)


def per_siemens(kvs: list[float], base_mva: float) -> Rows:
    """The p.u. in a siemens, for each entry of a matrix over conductors with these bases."""
    return [[a * b / base_mva for b in kvs] for a in kvs]


class PhaseReader:
    """Gathers what a config holds beside its views. Buses are read before lines."""

    def __init__(self, top: Table, base_mva: float, roles: Roles) -> None:
        self._base_mva, self._roles = base_mva, roles
        self.buses: dict[int, Conductors] = {}
        self._laws: dict[int, tuple[Piece, ...]] = {}
        for table in top.tables("law"):
            label = table.integer("id")
            table.where = f"law {label}"
            if label in self._laws:
                table.fault("listed twice")
            self._laws[label] = _read_law(table)
        self._regulators: dict[int, Regulator] = {}
        self._capacitors: dict[int, Capacitor] = {}
        self._generator_names: dict[int, str] = {}
        self._line_names: dict[int, str] = {}
        self._load_names: dict[int, tuple[str, ...]] = {}

    def fields(self) -> dict[str, Any]:
        """Of a NodeConfig."""
        return {
            "regulators": self._regulators,
            "capacitors": self._capacitors,
            "base_kv": {bus: own.base_kv for bus, own in self.buses.items()},
            "nodes": {bus: own.unnamed for bus, own in self.buses.items()},
            "generator_names": self._generator_names,
            "line_names": self._line_names,
            "load_names": self._load_names,
        }

    def read_bus(self, table: Table, label: int) -> View:
        """Read a bus with all that is at it, and no lines."""
        bus = self.buses[label] = _read_conductors(table, "")
        loads = [self._read_load(entry, bus) for entry in table.tables("load")]
        if loads:
            self._load_names[label] = tuple(name for name, _ in loads)
        bands = tuple(_read_band(entry, bus) for entry in table.tables("band"))
        sequence = _places(table, "sequence", bus, 3, 3) if "sequence" in table else ()
        unbalance_max = table.number("max_unbalance_percent", inf, 0.01, 100.0) / 100
        if unbalance_max < inf and "sequence" not in table:
            table.fault("max_unbalance_percent needs the sequence of three phases")
        shunt = Admittance()
        if ("shunt_g_siemens" in table) | ("shunt_b_siemens" in table):
            shunt = self._admittance(table, "shunt_", [bus.base_kv] * len(bus.nodes))
        drawn = tuple(load for _, load in loads)
        view = View(
            label,
            *(sum((load.p for load in drawn), 0.0), sum((load.q for load in drawn), 0.0), 0.0, 0.0),
            *((bands[0].v_min, bands[0].v_max) if bands else (0.0, inf)),
            **elements.read_changes(table, [elements.REFERENCE], self._base_mva),
            generators=tuple(self._read_unit(entry, bus) for entry in table.tables("generator")),
            phases=Phases(bus.unnamed, shunt, drawn, bands, sequence, unbalance_max),
        )
        for entry in table.tables("capacitor"):
            bank = self._read_capacitor(entry, label, bus)
            if not table.problems:
                view = at_step(view, bank._replace(step=0), bank.step)
        table.finish()
        return view

    def _admittance(self, table: Table, prefix: str, kvs: list[float]) -> Admittance:
        scales = per_siemens(kvs, self._base_mva)
        g, b = (_matrix(table, f"{prefix}{part}_siemens", scales) for part in "gb")
        return matrices.flat((g, b))

    def _read_load(self, table: Table, bus: Conductors) -> tuple[str, Load]:
        if name := table.text("name", ""):
            table.where += f" ({shown(name)})"
        terminal = _terminal(table, "nodes", table.raw("nodes"), bus)
        p, q = (elements.read_field(table, field, self._base_mva) for field in elements.BUS[:2])
        rated = table.number("rated_kv", bus.base_kv, *BASE_KV_RANGE) / bus.base_kv
        law: tuple[Piece, ...] = ()
        if "law" in table:
            if (label := table.integer("law")) >= 0 and label not in self._laws:
                table.fault(f"no [[law]] has the id {label}")
            law = self._laws.get(label, ())
        table.finish()
        return name, Load(terminal, p, q, rated, law)

    def _read_unit(self, table: Table, bus: Conductors) -> Generator:
        name, source = table.text("name", ""), None
        if "source" in table:
            inner = Table(table.raw("source"), f"{table.where} source", table.problems)
            source = self._read_source(inner, bus)
            terminals: tuple[Terminal, ...] = ()
        else:
            terminals = _read_terminals(table, bus)
        before = len(table.problems)
        unit = self._roles.read_generator(table)
        if source and len(table.problems) == before and not _fits_a_source(unit):
            table.fault("a source has infinite limits, and no cost but one that is linear in P")
        if name:
            self._generator_names[unit.row] = name
        return unit._replace(terminals=terminals, source=source)

    def _read_source(self, table: Table, bus: Conductors) -> Source:
        conductors = _places(table, "nodes", bus)
        count = len(conductors)
        source = Source(
            conductors,
            tuple(_vector(table, "vm_pu", count, 1e-3, 10.0)),
            tuple(map(math.radians, _vector(table, "va_deg", count, -720.0, 720.0))),
            self._admittance(table, "", [bus.base_kv] * count),
        )
        if not table.problems and not any(source.admittance.g + source.admittance.b):
            table.fault("g_siemens and b_siemens are both zero")
        table.finish()
        return source

    def _read_capacitor(self, table: Table, label: int, bus: Conductors) -> Capacitor:
        row = elements.identify(table, "capacitor")
        conductors, steps = _places(table, "nodes", bus), []
        for entry in table.tables("step"):
            steps.append(self._admittance(entry, "", [bus.base_kv] * len(conductors)))
            entry.finish()
        if not 1 <= len(steps) <= MAX_STEPS:
            table.fault(f"it needs 1 to {MAX_STEPS} of [[bus.capacitor.step]]")
        if row in self._capacitors:
            table.fault("listed twice")
        step = max(table.integer("steps_in", high=len(steps)), 0)
        bank = Capacitor(label, conductors, tuple(steps), step, table.text("name", ""))
        self._capacitors[row] = bank
        table.finish()
        return bank

    def read_line(self, table: Table, row: int, own: set[int]) -> Line:
        labels = table.integer("from_bus"), table.integer("to_bus")
        if name := table.text("name", ""):
            self._line_names[row] = name
        far = [bus for bus in labels if bus not in own]
        if len(far) == 1:
            stated = _read_conductors(table, "far_")
            if self.buses.setdefault(far[0], stated) != stated:
                table.fault(f"another line has other far_nodes or far_base_kv for bus {far[0]}")
        if labels[0] == labels[1] >= 0:
            table.fault("from_bus and to_bus must differ")
        if not self.buses.keys() >= set(labels):  # the caller says that neither end is here
            return Line(row, *labels, 1.0, 1.0)
        start, end = (self.buses[bus] for bus in labels)
        ends = _places(table, "from_nodes", start), _places(table, "to_nodes", end)
        kvs = [start.base_kv] * len(ends[0]) + [end.base_kv] * len(ends[1])
        before = len(table.problems)
        try:
            pair = self._read_branch(table, kvs, len(ends[0]))
            r, x = matrices.summary(pair, len(ends[0]))
            admittance = matrices.flat(pair)
            if not all(abs(y) <= MAX_NUMBER for part in admittance for y in part):
                raise ZeroDivisionError
        except ZeroDivisionError:
            r, x, admittance = 1.0, 1.0, Admittance()
            if len(table.problems) == before:
                table.fault("its impedance is zero or infinite, or has no inverse")
        ratings: tuple[float, ...] = ()
        if "rating_amps" in table:
            amps = _vector(table, "rating_amps", len(kvs), 1e-6, inf)
            ratings = tuple(
                a * (kv / 1e3 / self._base_mva) for a, kv in zip(amps, kvs, strict=True)
            )
        if "regulator" in table:
            inner = Table(table.raw("regulator"), f"{table.where} regulator", table.problems)
            self._regulators[row] = self._read_regulator(inner, labels, name)
        table.finish()
        return Line(row, *labels, r, x, coupling=Coupling(*ends, admittance, ratings))

    def _read_branch(self, table: Table, kvs: list[float], count: int) -> Pair:
        if not ("r_ohm" in table) | ("x_ohm" in table):
            return matrices.pair_of(self._admittance(table, "", kvs), len(kvs))
        if kvs[:count] != kvs[count:]:
            table.fault("r_ohm and x_ohm need the same base_kv and number of nodes at both ends")
        return read_section(table, kvs[0], count, self._base_mva)

    def _read_regulator(self, table: Table, ends: tuple[int, int], name: str) -> Regulator:
        usual, bus = Regulator(True, 1.0), table.integer("tapped_bus")
        if bus >= 0 and bus not in ends:
            table.fault(f"tapped_bus must be {ends[0]} or {ends[1]}")
        kv = self.buses[bus if bus in ends else ends[0]].base_kv
        regulator = Regulator(
            bus == ends[1],
            table.number("stated_at_tap", None, 0.01, 100.0),
            table.number("step_size", usual.step_size, 1e-9, 100.0),
            table.number("tap_min", usual.tap_min, 0.01, 100.0),
            table.number("tap_max", usual.tap_max, 0.01, 100.0),
            table.number("series_x_ohm", 0.0) / (kv * kv / self._base_mva),
            name,
        )
        if not table.problems and not regulator.tap_min <= regulator.tap <= regulator.tap_max:
            table.fault("stated_at_tap must lie from tap_min to tap_max")
        table.finish()
        return regulator


def read_section(table: Table, kv: float, size: int, base_mva: float) -> Pair:
    """The admittance matrix of a line that is given as a pi section."""
    base_ohm = kv * kv / base_mva

    def pair(keys: Iterator[str], scale: float) -> Pair:
        real, imaginary = (_matrix(table, key, [[scale] * size] * size) for key in keys)
        return real, imaginary

    impedance = pair((f"{part}_ohm" for part in "rx"), 1 / base_ohm)
    shunts = (
        pair((f"{part}_{end}_microsiemens" for part in "gb"), MICRO * base_ohm)
        for end in ("from", "to")
    )
    return matrices.admittance_of(Section(impedance, *shunts))


def _fits_a_source(unit: Generator) -> bool:
    free = Generator(unit.row, -inf, inf, -inf, inf, unit.cost_p)
    return unit == free and not unit.cost_p.points and len(unit.cost_p.coefficients) <= 2


def _node_list(value: object, fewest: int, most: int) -> tuple[int, ...]:
    """Different node numbers, or nothing if the value is no such list."""
    if not isinstance(value, list) or not fewest <= len(value) <= most:
        return ()
    whole = all(type(node) is int and 0 < abs(node) <= MAX_NODE for node in value)
    return tuple(value) if whole and len(set(value)) == len(value) else ()


def _read_conductors(table: Table, prefix: str) -> Conductors:
    key = f"{prefix}nodes"
    nodes = _node_list(table.raw(key), 1, MAX_CONDUCTORS)
    if key in table and not (nodes and nodes[0] > 0):
        wanted = f"a list of 1 to {MAX_CONDUCTORS} different node numbers, such as [1, 2, 3]"
        table.fault(f"{key} must be {wanted}, not {shown(table.raw(key))}")
    return Conductors(nodes or (1, 2, 3), table.number(f"{prefix}base_kv", None, *BASE_KV_RANGE))


def _indices(
    table: Table, key: str, value: object, bus: Conductors, fewest: int, most: int
) -> tuple[int, ...]:
    nodes = _node_list(value, fewest, most)
    if nodes and set(nodes) <= set(bus.nodes):
        return tuple(map(bus.nodes.index, nodes))
    if value is not None:  # else it was reported as missing
        count = f"{fewest} to {most}" if fewest < most else most
        wanted = f"a list of {count} of the bus's nodes {shown(list(bus.nodes))}"
        table.fault(f"{key} must be {wanted}, not {shown(value)}")
    return (0,) * (len(nodes) or fewest)


def _places(
    table: Table, key: str, bus: Conductors, fewest: int = 1, most: int = MAX_CONDUCTORS
) -> tuple[int, ...]:
    return _indices(table, key, table.raw(key), bus, fewest, min(most, max(fewest, len(bus.nodes))))


def _terminal(table: Table, key: str, value: object, bus: Conductors) -> Terminal:
    first, second, *_ = (*_indices(table, key, value, bus, 1, 2), GROUND)
    return first, second


def _read_terminals(table: Table, bus: Conductors) -> tuple[Terminal, ...]:
    listed = table.raw("terminals")
    if isinstance(listed, list) and 1 <= len(listed) <= MAX_CONDUCTORS:
        return tuple(_terminal(table, "each of terminals", entry, bus) for entry in listed)
    if listed is not None:
        table.fault("terminals must be a list such as [[1], [2], [3]], or [[1, 2]] across phases")
    return ((0, GROUND),)


def _read_band(table: Table, bus: Conductors) -> Band:
    before = len(table.problems)
    low, high = (elements.read_field(table, field, 1.0) for field in elements.BUS[4:])
    band = Band(
        _terminal(table, "nodes", table.raw("nodes"), bus),
        low,
        high,
        table.number("base_kv", bus.base_kv, *BASE_KV_RANGE) / bus.base_kv,
    )
    if len(table.problems) == before and band.v_min > band.v_max:
        table.fault("v_min_pu is above v_max_pu")
    table.finish()
    return band


def _vector(table: Table, key: str, size: int, low: float, high: float) -> list[float]:
    value = table.raw(key)
    numbers = map(as_number, value if isinstance(value, list) and len(value) == size else ())
    if len(fit := [n for n in numbers if n is not None and low <= n <= high]) == size:
        return fit
    if value is not None:
        table.fault(f"{key} must be a list of {size} numbers from {low:g} to {high:g}")
    return [1.0] * size


def _matrix(table: Table, key: str, scales: Rows) -> Rows:
    """A square matrix, entry by entry times `scales`. It is zero if the key is absent."""
    size = len(scales)
    if key in table:
        value = table.raw(key)
        listed = value if isinstance(value, list) and len(value) == size else ()
        rows = [row for entry in listed if (row := elements.numbers_in(entry, size, size))]
        if len(rows) == size:
            pairs = zip(rows, scales, strict=True)
            return [[y * scale for y, scale in zip(*pair, strict=True)] for pair in pairs]
        table.fault(f"{key} must be {size} rows of {size} finite numbers, one for each node")
    return [[0.0] * size] * size


def _read_law(table: Table) -> tuple[Piece, ...]:
    before, pieces = len(table.problems), []
    for entry in table.tables("pieces"):
        rows = entry.raw("terms")
        listed = rows if isinstance(rows, list) and len(rows) <= MAX_TERMS else [None]
        terms = [term for row in listed if (term := elements.numbers_in(row, 3, 3))]
        if len(terms) < len(listed) or any(abs(n) > MAX_EXPONENT for _, _, n in terms):
            entry.fault(
                f"terms must be up to {MAX_TERMS} of [share of P, share of Q, exponent], "
                f"with exponents within {MAX_EXPONENT:g} of 0"
            )
        up_to = entry.number("up_to_pu", None, 1e-6, inf)
        pieces.append(Piece(up_to, tuple((p, q, n) for p, q, n in terms)))
        entry.finish()
    rising = all(a.up_to < b.up_to for a, b in pairwise(pieces))
    fits = 1 <= len(pieces) <= MAX_PIECES and rising and pieces[-1].up_to == inf
    if len(table.problems) == before and not fits:
        table.fault(f"it needs 1 to {MAX_PIECES} pieces whose up_to_pu rises, the last to inf")
    table.finish()
    return tuple(pieces)
