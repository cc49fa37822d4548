"""The problem to solve on a feeder: its energised part, and the limits that hold there."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.feeder import Demand, Element, Feeder, Inverter, Leg
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_topology import energised, grounded_buses
from edgeopf.text import printable, some_of
from edgeopf.view import GROUND

LIVE = 0.1  # p.u.; a phase below it is only coupled to the live ones
TURN = cmath.rect(1, math.tau / 3)

# How far the voltage between two conductors may lie outside a band that holds on each of them.
LEG_MARGIN = 0.03


class Limit(NamedTuple):
    """A band on the voltage across a leg, in p.u. of `volts`."""

    leg: Leg
    low: float
    high: float
    volts: float


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """Rows count from 1, over all of the feeder's elements or units, in service or not."""

    feeder: Feeder
    options: FeederOptions
    base_va: float
    nodes_at: dict[int, list[int]]  # the energised nodes, by the index of their bus
    branches: dict[int, Element]  # by row; their ratings are the limits in force
    shunts: tuple[Element, ...]
    demands: tuple[Demand, ...]
    inverters: dict[int, Inverter]  # by row, which follow the supplies'
    limits: dict[int, list[Limit]]  # by bus
    sequences: dict[int, tuple[int, ...]]  # each three-phase bus's nodes, in positive sequence
    notices: tuple[str, ...]
    ties: dict[int, Element]  # the open branches that could close, by row: what closing adds
    unit_rows: dict[str, int]  # of supplies, inverters and fixed units, by name
    # In a problem that was put together from views: the real node that each inner one leads to.
    inner: dict[int, int] = field(default_factory=dict)

    def bus_of(self, node: int) -> int:
        return self.feeder.nodes[node].bus

    def id_of(self, node: int) -> int:
        return self.feeder.buses[self.bus_of(node)].id

    def unbalance_max(self, bus: int) -> float:
        percent = self.options.max_unbalance
        limited = percent is not None and bus in self.limits and bus in self.sequences
        return percent / 100 if percent and limited else math.inf


def branch_elements(feeder: Feeder) -> list[Element]:
    """The elements that reach two buses or more, in the order of their rows."""
    return [e for e in feeder.elements if len({feeder.nodes[node].bus for node in e.nodes}) > 1]


def unit_names(feeder: Feeder) -> list[str]:
    """The result's generators, in the order of their rows."""
    fixed = (demand for demand in feeder.demands if demand.generates)
    units: list[Inverter | Demand] = [*feeder.inverters, *fixed]
    return [supply.name for supply in feeder.supplies] + [unit.name for unit in units]


def unbalance(a: complex, b: complex, c: complex) -> float:
    """The negative-sequence voltage over the positive-sequence one."""
    return abs(a + TURN**2 * b + TURN * c) / (abs(a + TURN * b + TURN**2 * c) or 1e-100)


def pose(feeder: Feeder, options: FeederOptions) -> Problem:
    live, notices = energised(feeder), list(feeder.notices)
    nodes_at = defaultdict(list)
    for node in sorted(live - {GROUND}):
        nodes_at[feeder.nodes[node].bus].append(node)
    if lacking := [feeder.buses[bus].name for bus in nodes_at if feeder.buses[bus].base_volts <= 0]:
        raise InputError(printable(f"{feeder.source}: no voltage base at bus {some_of(lacking)}"))

    demands = [
        demand._replace(legs=legs)
        for demand in feeder.demands
        if (legs := tuple(leg for leg in demand.legs if leg[0] in live))
    ]
    inverters = {
        row: unit
        for row, unit in enumerate(feeder.inverters, start=len(feeder.supplies) + 1)
        if _is_connected(feeder, unit, live)
    }
    serving = {unit.name for unit in inverters.values()}
    cut = [d.name for d in feeder.demands if any(leg[0] not in live for leg in d.legs)]
    if cut := cut + [unit.name for unit in feeder.inverters if unit.name not in serving]:
        names = some_of(dict.fromkeys(cut))
        notices.append(f"left out wholly or in part, with no path to a source: {names}")

    branches, shunts, ties = _elements(feeder, options, live)
    phases = {bus: _live_phases(feeder, nodes) for bus, nodes in nodes_at.items()}
    limits = _bands(feeder, options, phases, [*demands, *inverters.values()], branches, shunts)
    _keep_windows(feeder, options, limits, demands, list(inverters.values()), notices)
    size = sum(abs(demand.power) * len(demand.legs) for demand in demands)
    reaches = (min(unit.s_max, max(-unit.p_min, unit.p_max)) for unit in inverters.values())
    size += sum(filter(math.isfinite, reaches))
    return Problem(
        feeder=feeder,
        options=options,
        base_va=10.0 ** round(math.log10(max(size, 1e3))) if size else 1e6,
        nodes_at=dict(nodes_at),
        branches=branches,
        shunts=tuple(shunts),
        demands=tuple(demands),
        inverters=inverters,
        limits=limits,
        sequences={bus: _in_sequence(feeder, own) for bus, own in phases.items() if len(own) == 3},
        notices=tuple(map(printable, notices)),
        ties=ties,
        unit_rows={name: row for row, name in enumerate(unit_names(feeder), start=1)},
    )


def _level(feeder: Feeder, leg: Leg) -> float:
    return abs(feeder.across(leg)) / feeder.buses[feeder.nodes[leg[0]].bus].base_volts


def _is_connected(feeder: Feeder, unit: Inverter, live: set[int]) -> bool:
    if all(live.issuperset(leg) and _level(feeder, leg) > LIVE for leg in unit.legs):
        return True
    nodes = {node for leg in unit.legs for node in leg} & live - {GROUND}
    if any(_level(feeder, (node, GROUND)) > LIVE for node in nodes):
        raise InputError(printable(f"{feeder.source}: {unit.name}: one of its conductors is dead"))
    return False


def _nominal_volts(feeder: Feeder, leg: Leg) -> float:
    """The voltage across a leg at 1 p.u.: to a neutral, between phases, or across a centre tap."""
    base = feeder.buses[feeder.nodes[leg[0]].bus].base_volts
    if any(node == GROUND or feeder.nodes[node].number > 3 for node in leg):
        return base
    first, second = feeder.volts[list(leg)].tolist()
    opposed = abs(cmath.phase(first * second.conjugate())) > math.radians(170)
    return base * (2 if opposed else math.sqrt(3))


def _live_phases(feeder: Feeder, nodes: list[int]) -> list[int]:
    phases = [
        n for n in nodes if feeder.nodes[n].number <= 3 and _level(feeder, (n, GROUND)) > LIVE
    ]
    return sorted(phases, key=lambda node: feeder.nodes[node].number)


def _in_sequence(feeder: Feeder, phases: list[int]) -> tuple[int, ...]:
    forward = unbalance(*feeder.volts[phases].tolist()) <= 1
    return tuple(phases) if forward else (phases[0], phases[2], phases[1])


def _elements(
    feeder: Feeder, options: FeederOptions, live: set[int]
) -> tuple[dict[int, Element], list[Element], dict[int, Element]]:
    """The energised branches, shunts and ties. An open line leaves its charging."""
    loadings = {"line": options.max_line_loading, "transformer": options.max_transformer_loading}
    rows = {id(element): row for row, element in enumerate(branch_elements(feeder), start=1)}
    branches, shunts, ties = {}, [], {}
    for element in feeder.elements:
        share = (loadings.get(element.kind) or element.max_loading) / 100
        buses = [feeder.nodes[node].bus for node in element.nodes]
        kept = [at for at, node in enumerate(element.nodes) if node in live]
        if element.admittance[np.not_equal.outer(buses, buses)].any():
            parts = [kept]
        else:
            parts = [[at for at in kept if buses[at] == bus] for bus in dict.fromkeys(buses)]
            if element.when_closed is not None and len(parts) == 2 and len(kept) == len(buses):
                ties[rows[id(element)]] = element._replace(
                    admittance=element.when_closed - element.admittance,
                    ratings=tuple(amps * share for amps in element.ratings),
                )
        for part in filter(None, parts):
            whole = len(part) == len(buses)
            piece = element._replace(
                nodes=tuple(element.nodes[at] for at in part),
                admittance=element.admittance if whole else element.admittance[np.ix_(part, part)],
                ratings=tuple(element.ratings[at] * share for at in part),
                steps=tuple(step[np.ix_(part, part)] for step in element.steps),
            )
            if len({buses[at] for at in part}) > 1:
                branches[rows[id(element)]] = piece
            else:
                shunts.append(piece)
    return branches, shunts, ties


def _bands(
    feeder: Feeder,
    options: FeederOptions,
    phases: dict[int, list[int]],
    units: list[Demand | Inverter],
    branches: dict[int, Element],
    shunts: list[Element],
) -> dict[int, list[Limit]]:
    """The band on each live phase of the buses that have a load, an inverter or their own band."""
    served = (unit for unit in units if not (isinstance(unit, Demand) and unit.generates))
    watched = {feeder.nodes[unit.legs[0][0]].bus for unit in served}
    watched.update(bus for bus in phases if feeder.buses[bus].band)
    grounded = grounded_buses(feeder, [*branches.values(), *shunts])
    limits: dict[int, list[Limit]] = {}
    for bus in sorted(watched):
        base, own = feeder.buses[bus].base_volts, phases[bus]
        low, high = options.band(feeder.buses[bus].band)
        if bus in grounded or len(own) < 2:
            limits[bus] = [Limit((node, GROUND), low, high, base) for node in own]
        else:
            volts = (
                base * math.sqrt(3) if len(own) == 3 else _nominal_volts(feeder, (own[0], own[1]))
            )
            limits[bus] = [Limit(leg, low, high, volts) for leg in combinations(own, 2)]
    return limits


def _keep_windows(
    feeder: Feeder,
    options: FeederOptions,
    limits: dict[int, list[Limit]],
    demands: list[Demand],
    inverters: list[Inverter],
    notices: list[str],
) -> None:
    """Narrow the bands to the voltages at which each unit behaves as it is modelled."""
    windows = [(unit.name, unit.legs, unit.window) for unit in inverters]
    windows += [(d.name, d.legs, (d.least_volts, math.inf)) for d in demands if d.least_volts]
    narrowed, misrated = [], []
    for name, legs, (least, most) in windows:
        for leg in legs:
            bus = feeder.nodes[leg[0]].bus
            own = limits[bus]
            at = next((i for i, limit in enumerate(own) if set(limit.leg) == set(leg)), None)
            if at is None:
                low, high = options.band(feeder.buses[bus].band)
                old = Limit(leg, low - LEG_MARGIN, high + LEG_MARGIN, _nominal_volts(feeder, leg))
            else:
                old = own[at]
            low, high = least / old.volts, most / old.volts
            if not low < 1 < high:
                misrated.append(name)
            elif at is None and (low > old.low or high < old.high):
                own.append(old._replace(low=low, high=high))
            elif at is not None and (low > old.low or high < old.high):
                own[at] = old._replace(low=max(low, old.low), high=min(high, old.high))
                narrowed.append(name)
    if narrowed:
        notices.append(
            "the band is narrowed to the voltages at which these work as rated: "
            + some_of(dict.fromkeys(narrowed))
        )
    if misrated:
        notices.append(
            "the kV of these does not fit their bus, so OpenDSS would not give them their power: "
            + some_of(dict.fromkeys(misrated))
        )
