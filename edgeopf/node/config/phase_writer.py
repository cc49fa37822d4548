"""Write buses and lines that have phases, as `phase_reader` reads them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from typing import Any

from edgeopf.node.config import elements, matrices
from edgeopf.node.config.matrices import Pair, Rows
from edgeopf.node.config.phase_reader import MICRO, per_siemens, read_section
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.config.roles import generator_tables
from edgeopf.node.equipment import at_step
from edgeopf.tables import Table
from edgeopf.toml_writer import Block, table
from edgeopf.view import GROUND, Admittance, Coupling, Generator, Line, Piece, View

# A pi section's numbers keep this many digits of its largest. That drops the rounding which the
# file's ohms met on their way through an admittance matrix.
DIGITS = 12
SECTION_ERROR = 1e-9  # as a share of its largest admittance; beyond it a line is no pi section
MOST_CHARGING = 1e-3  # the same share; a transformer off its ratio has more
NOISE = 1e-14  # the same share, of what is left where equal admittances cancel

Keys = dict[str, Any]


class PhaseWriter:
    def __init__(self, config: NodeConfig) -> None:
        self._config = config
        loads = (load for view in config.views if view.phases for load in view.phases.loads)
        laws = dict.fromkeys(load.law for load in loads if load.law)
        self._laws: dict[tuple[Piece, ...], int] = dict(zip(laws, count(1), strict=False))

    def laws(self) -> Iterator[str]:
        for law, label in self._laws.items():
            pieces = Block({"up_to_pu": up_to, "terms": terms} for up_to, terms in law)
            yield table("[[law]]", {"id": label, "pieces": pieces})

    def _nodes(self, bus: int, conductors: Iterable[int] | None = None) -> list[int]:
        inner = count(-1, -1)
        nodes = [node or next(inner) for node in self._config.nodes[bus]]
        return nodes if conductors is None else [nodes[at] for at in conductors if at != GROUND]

    def _siemens(self, prefix: str, admittance: Admittance, kvs: list[float]) -> Keys:
        """These keep every digit, since a transformer's small shunts hold an ungrounded section."""
        scales, keys = per_siemens(kvs, self._config.base_mva), {}
        for part, rows in zip("gb", matrices.pair_of(admittance, len(kvs)), strict=True):
            if any(map(any, rows)):
                keys[f"{prefix}{part}_siemens"] = Block(
                    [y / scale + 0.0 for y, scale in zip(*pair, strict=True)]
                    for pair in zip(rows, scales, strict=True)
                )
        return keys

    def bus(self, view: View) -> Iterator[str]:
        config, phases, bus = self._config, view.phases, view.id
        assert phases
        kv = config.base_kv[bus]
        keys = {
            "id": bus,
            "name": config.bus_names.get(bus),
            "base_kv": kv,
            "nodes": self._nodes(bus),
            "sequence": self._nodes(bus, phases.sequence) or None,
            **elements.keys_of(view, [elements.REFERENCE], config.base_mva),
            **self._siemens("shunt_", self._fixed_shunt(view), [kv] * len(phases.nodes)),
        }
        if phases.unbalance_max < math.inf:
            keys["max_unbalance_percent"] = elements.in_units(phases.unbalance_max, 100)
        bands = Block(
            {
                "nodes": self._nodes(bus, terminal),
                "v_min_pu": low,
                "v_max_pu": high,
                "base_kv": None if base == 1 else elements.in_units(base, kv),
            }
            for terminal, low, high, base in phases.bands
        )
        yield table("[[bus]]", keys | {"band": bands or None})
        names = config.load_names.get(bus) or ("",) * len(phases.loads)
        for name, load in zip(names, phases.loads, strict=True):
            keys = {
                "name": name or None,
                "nodes": self._nodes(bus, load.terminal),
                "load_mw": _rounded(load.p * config.base_mva),
                "load_mvar": _rounded(load.q * config.base_mva),
                "rated_kv": _rounded(load.rated_voltage * kv),
                "law": self._laws.get(load.law),
            }
            yield table("[[bus.load]]", keys)
        for unit in view.generators:
            yield from self._unit(bus, unit)
        for row, bank in config.capacitors.items():
            if bank.bus == bus:
                nodes = self._nodes(bus, bank.conductors)
                keys = {"row": row, "name": bank.name or None, "nodes": nodes}
                yield table("[[bus.capacitor]]", keys | {"steps_in": bank.step})
                for step in bank.steps:
                    yield table(
                        "[[bus.capacitor.step]]", self._siemens("", step, [kv] * len(nodes))
                    )

    def _fixed_shunt(self, view: View) -> Admittance:
        """The bus's shunt without its capacitors, whose `steps_in` a user can then edit."""
        assert view.phases
        noise = NOISE * max(map(abs, view.phases.shunt.g + view.phases.shunt.b), default=0.0)
        whole = view
        for bank in self._config.capacitors.values():
            if bank.bus == view.id:
                view = at_step(view, bank, 0)
        assert view.phases
        if view is whole or max(map(abs, view.phases.shunt.g + view.phases.shunt.b)) > noise:
            return view.phases.shunt
        return Admittance()

    def _unit(self, bus: int, unit: Generator) -> Iterator[str]:
        keys: Keys = {
            "row": unit.row,
            "name": self._config.generator_names.get(unit.row),
            "terminals": [self._nodes(bus, terminal) for terminal in unit.terminals] or None,
        }
        yield from generator_tables(self._config, unit, keys)
        if source := unit.source:
            kvs = [self._config.base_kv[bus]] * len(source.conductors)
            keys = {
                "nodes": self._nodes(bus, source.conductors),
                "vm_pu": list(map(_rounded, source.vm)),
                "va_deg": [_rounded(math.degrees(angle)) for angle in source.va],
            }
            yield table("[bus.generator.source]", keys | self._siemens("", source.admittance, kvs))

    def line(self, line: Line, head: Keys) -> Iterator[str]:
        """`head` has the keys that every line has."""
        config, coupling = self._config, line.coupling
        assert coupling
        keys = {"row": line.row, "name": config.line_names.get(line.row)} | head
        for far in {line.from_bus, line.to_bus} & config.peers.keys():
            keys |= {"far_nodes": self._nodes(far), "far_base_kv": config.base_kv[far]}
        keys["from_nodes"] = self._nodes(line.from_bus, coupling.from_conductors)
        keys["to_nodes"] = self._nodes(line.to_bus, coupling.to_conductors)
        kvs = [config.base_kv[line.from_bus]] * len(coupling.from_conductors)
        kvs += [config.base_kv[line.to_bus]] * len(coupling.to_conductors)
        regulator = config.regulators.get(line.row)
        section = {} if regulator else self._section(coupling, kvs)
        keys |= section or self._siemens("", coupling.admittance, kvs)
        if coupling.ratings:
            pairs = zip(coupling.ratings, kvs, strict=True)
            keys["rating_amps"] = [_rounded(i * 1e3 * config.base_mva / kv) for i, kv in pairs]
        yield table("[[line]]", keys)
        if regulator:
            bus = line.to_bus if regulator.at_to else line.from_bus
            base_ohm = config.base_kv[bus] ** 2 / config.base_mva
            keys = {
                "tapped_bus": bus,
                "stated_at_tap": regulator.tap,
                "step_size": _rounded(regulator.step_size),
                "tap_min": regulator.tap_min,
                "tap_max": regulator.tap_max,
                "series_x_ohm": regulator.series_x * base_ohm or None,
            }
            yield table("[line.regulator]", keys)

    def _section(self, coupling: Coupling, kvs: list[float]) -> Keys:
        """The keys of the line as a pi section, or none if those would not give it back."""
        size, base_mva = len(coupling.from_conductors), self._config.base_mva
        if kvs[:size] != kvs[size:]:
            return {}
        pair, base_ohm = matrices.pair_of(coupling.admittance, 2 * size), kvs[0] ** 2 / base_mva
        largest = _largest(pair)
        with suppress(ZeroDivisionError):
            impedance, *shunts = matrices.section_of(pair)
            keys = _tidied(("r_ohm", "x_ohm"), impedance, base_ohm, _largest(impedance), DIGITS)
            for end, shunt in zip(("from", "to"), shunts, strict=True):
                names = f"g_{end}_microsiemens", f"b_{end}_microsiemens"
                keys |= _tidied(names, shunt, 1 / (MICRO * base_ohm), largest, 16)
            back = matrices.flat(read_section(Table(keys, "", []), kvs[0], size, base_mva))
            entries = zip(
                back.g + back.b, coupling.admittance.g + coupling.admittance.b, strict=True
            )
            exact = all(abs(new - old) <= SECTION_ERROR * largest for new, old in entries)
            if exact and max(map(_largest, shunts)) <= MOST_CHARGING * largest:
                return keys
        return {}


def _rounded(value: float) -> float:
    return float(f"{value:.{DIGITS}g}") + 0.0


def _largest(pair: Pair) -> float:
    return max(abs(entry) for part in pair for row in part for entry in row)


def _tidied(names: tuple[str, str], pair: Pair, scale: float, size: float, digits: int) -> Keys:
    """The two parts times `scale`, to so many digits of `size`. A part that is zero is left out."""
    places = digits - math.ceil(math.log10(size * scale))
    keys: Keys = {}
    for name, part in zip(names, pair, strict=True):
        rows: Rows = [[round(entry * scale, places) + 0.0 for entry in row] for row in part]
        if any(map(any, rows)):
            keys[name] = Block(rows)
    return keys
