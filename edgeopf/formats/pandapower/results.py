"""Writes a result into a network's res_* tables, with pandapower's columns and signs."""

import cmath
from collections import defaultdict
from collections.abc import MutableMapping
from math import degrees, inf, nan, radians, sqrt
from typing import Any, NamedTuple

from edgeopf.errors import InputError
from edgeopf.formats.pandapower import is_network
from edgeopf.formats.pandapower.branches import SWITCHED_TABLES
from edgeopf.formats.pandapower.circuit import Circuit, Link, Node
from edgeopf.formats.pandapower.injections import ADDERS, GENERATING
from edgeopf.formats.pandapower.network import Element, read_object
from edgeopf.formats.pandapower.transformers import WINDINGS
from edgeopf.formats.pandapower.translation import translate
from edgeopf.formats.solved import matching_grid
from edgeopf.result import Result

Row = dict[str, float]
_DEAD = complex(nan, nan)
_SIDES = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "switch": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": WINDINGS,
}


class _Terminal(NamedTuple):
    voltage: complex  # per unit
    power: complex  # MVA, into the branch
    kv: float

    @property
    def current_ka(self) -> float:
        return abs(self.power / self.voltage) / (sqrt(3) * self.kv) if self.power else 0.0


def to_pandapower(result: Result, net: MutableMapping[str, Any]) -> None:
    """Fill the `res_*` tables and `res_cost` of the network that was solved, as `runopp` does.

    `net.OPF_converged` tells whether the result is optimal. The input tables stay as they are.
    """
    import pandas

    if not is_network(net):
        raise InputError(f"expected a pandapower network, not {type(net).__name__}")
    case, circuit = translate(read_object(net))
    matching_grid(case, result)
    rows = _Rows(circuit, result).rows
    for table in ("bus", *ADDERS, *_SIDES):
        if table in net:
            found = [rows[element] for element in circuit.network.all(table)]
            frame = pandas.DataFrame(found, index=net[table].index, dtype=float)
            # pandapower keeps each table's columns in an empty copy.
            columns = list(net.get(f"_empty_res_{table}", frame).columns)
            columns += ["lam_p", "lam_q"] if table == "bus" else []
            net[f"res_{table}"] = frame.reindex(columns=list(dict.fromkeys(columns)))
    net["res_cost"] = result.objective
    net["OPF_converged"], net["converged"] = result.status == "optimal", False


def _power(value: complex, side: str = "") -> Row:
    return {f"p{side}_mw": value.real, f"q{side}_mvar": value.imag}


def _voltage(value: complex, side: str = "") -> Row:
    return {f"vm{side}_pu": abs(value), f"va{side}_degree": degrees(cmath.phase(value))}


class _Rows:
    """Every element's results, with more columns than its table may have."""

    def __init__(self, circuit: Circuit, result: Result) -> None:
        self._circuit, self._result = circuit, result
        self._buses = {bus.id: bus for bus in result.buses}
        self._drawn: dict[Element, complex] = defaultdict(complex)
        self.rows: dict[Element, Row] = defaultdict(dict)
        self._add_branches()
        self._add_switches()
        self._add_injections()

    def _at(self, node: Node) -> complex:
        bus = self._buses.get(node.label)
        return cmath.rect(bus.vm, radians(bus.va_deg)) if bus else _DEAD

    def _add_branches(self) -> None:
        flows = {
            b.row: [complex(b.p_from_mw, b.q_from_mvar), complex(b.p_to_mw, b.q_to_mvar)]
            for b in self._result.branches
        }
        terminals: dict[Element, list[_Terminal]] = defaultdict(list)
        for row, link in enumerate(self._circuit.links, start=1):
            terminals[link.element] += self._terminals(link, flows.get(row))
        for element, ends in terminals.items():
            if element.table in ("xward", "trafo3w"):
                self.rows[element] |= _voltage(ends[1].voltage, "_internal")
            if element.table == "xward":
                self._drawn[element] += ends[0].power
            else:
                outer = [ends[0], ends[3], ends[5]] if element.table == "trafo3w" else ends
                self.rows[element] |= _branch_row(element, outer)

    def _terminals(self, link: Link, powers: list[complex] | None) -> list[_Terminal]:
        volts = [self._at(node) for node in link.ends]
        if (stub := link.as_stub()) and stub[0].in_service:
            node, shares, currents = stub
            volts = [self._at(node) * share for share in shares]
            scale = abs(self._at(node)) ** 2 * self._circuit.base_mva
            powers = [scale * current.conjugate() for current in currents]
        return list(map(_Terminal, volts, powers or [0, 0], [node.kv for node in link.ends]))

    def _add_switches(self) -> None:
        """A switch at a branch has that branch's current. That of an ideal coupler is unknown."""
        network = self._circuit.network
        for switch in network.all("switch"):
            row, table = self.rows[switch], SWITCHED_TABLES[switch.text("et")]
            branch = network.tables[table][switch.values["element"]]
            if table == "line":
                row["i_ka"] = self.rows[branch]["i_ka"]
            elif table != "bus":
                for side in _SIDES[table]:
                    if branch.values[f"{side}_bus"] == switch.values["bus"]:
                        row["i_ka"] = self.rows[branch][f"i_{side}_ka"]
            if not switch.flag("closed", True):
                row["i_ka"] = 0.0
            row["loading_percent"] = (
                100 * row.get("i_ka", nan) / (switch.limit("in_ka", nan) or nan)
            )

    def _add_injections(self) -> None:
        circuit, drawn = self._circuit, self._drawn
        for demand in circuit.demands:
            if demand.node.in_service:
                square = abs(self._at(demand.node)) ** 2
                drawn[demand.element] += demand.constant + demand.at_unit_voltage * square
        for generator in self._result.generators:
            if (element := circuit.units[generator.row - 1].element).table != "xward":
                drawn[element] -= complex(generator.pg_mw, generator.qg_mvar)
        at_bus: dict[int, complex] = defaultdict(complex)
        for table in ADDERS:
            for element in circuit.network.all(table):
                bus = element.values["bus"]
                at_bus[bus] += drawn[element]
                self.rows[element] |= _power(
                    -drawn[element] if table in GENERATING else drawn[element]
                )
                node = circuit.node_of[bus]
                is_live = node.in_service and (element.in_service or table != "gen")
                self.rows[element] |= _voltage(self._at(node) if is_live else 0)
        for element in circuit.network.all("bus"):
            if element.in_service:
                self.rows[element] = _power(at_bus[element.index])
            if found := self._buses.get(circuit.node_of[element.index].label):
                self.rows[element] |= {
                    "vm_pu": found.vm,
                    "va_degree": (found.va_deg + 180) % 360 - 180,
                    "lam_p": found.price_p,
                    "lam_q": found.price_q,
                }


def _branch_row(element: Element, ends: list[_Terminal]) -> Row:
    row = _power(sum(end.power for end in ends), "l")
    row["i_ka"], shares = max(end.current_ka for end in ends), []
    for side, end in zip(_SIDES[element.table], ends, strict=True):
        row |= _power(end.power, f"_{side}") | _voltage(end.voltage, f"_{side}")
        row[f"i_{side}_ka"] = end.current_ka
        rated = _rated_ka(element, side) * element.number("df", 1) * element.number("parallel", 1)
        shares.append(end.current_ka / rated if rated else inf)
    return row | {"loading_percent": 100 * max(shares)}


def _rated_ka(element: Element, side: str) -> float:
    if side not in WINDINGS:
        return element.limit("max_i_ka", nan)
    mva = element.number("sn_mva" if element.table == "trafo" else f"sn_{side}_mva")
    return mva / (sqrt(3) * element.number(f"vn_{side}_kv"))
