"""The problem to solve on a feeder: its energised part, and the limits that hold there."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.case import Matrix
from edgeopf.grid.feeder import Demand, Element, Feeder, Inverter, Leg, Phasors
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_topology import grounded_buses
from edgeopf.grid.feeder_wiring import Wiring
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


class Inputs(NamedTuple):
    """What may change from one solve of a problem to the next, in W, var and VA."""

    powers: Phasors  # of one leg of each demand
    ranges: Matrix  # of each inverter: p_min, p_max, q_min, q_max, s_max and available


def stated_inputs(demands: Iterable[Demand], inverters: Iterable[Inverter]) -> Inputs:
    ranges = [(u.p_min, u.p_max, u.q_min, u.q_max, u.s_max, u.available) for u in inverters]
    powers = np.array([demand.power for demand in demands], complex)
    return Inputs(powers, np.array(ranges, float).reshape(-1, 6))


def power_base(inputs: Inputs, legs: Matrix) -> float:
    """The power of ten nearest to the loads, which have these many legs, and inverters, in VA."""
    ranges = inputs.ranges
    reaches = np.minimum(ranges[:, 4], np.maximum(-ranges[:, 0], ranges[:, 1]))
    size = abs(inputs.powers) @ legs + reaches[reaches < math.inf].sum()
    return 10.0 ** round(math.log10(max(size, 1e3))) if size else 1e6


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
    branch_names: tuple[str, ...] = ()  # of every row

    @cached_property
    def inputs(self) -> Inputs:
        return stated_inputs(self.demands, self.inverters.values())

    def bus_of(self, node: int) -> int:
        return self.feeder.nodes[node].bus

    def id_of(self, node: int) -> int:
        return self.feeder.buses[self.bus_of(node)].id

    def unbalance_max(self, bus: int) -> float:
        percent = self.options.max_unbalance
        limited = percent is not None and bus in self.limits and bus in self.sequences
        return percent / 100 if percent and limited else math.inf


def unit_names(feeder: Feeder) -> list[str]:
    """The result's generators, in the order of their rows."""
    fixed = (demand for demand in feeder.demands if demand.generates)
    units: list[Inverter | Demand] = [*feeder.inverters, *fixed]
    return [supply.name for supply in feeder.supplies] + [unit.name for unit in units]


def unbalance(a: complex, b: complex, c: complex) -> float:
    """The negative-sequence voltage over the positive-sequence one."""
    return abs(a + TURN**2 * b + TURN * c) / (abs(a + TURN * b + TURN**2 * c) or 1e-100)


def pose(feeder: Feeder, options: FeederOptions) -> Problem:
    wiring, notices = Wiring(feeder), list(feeder.notices)
    live, nodes_at = wiring.live, defaultdict(list)
    for node in sorted(live - {GROUND}):
        nodes_at[wiring.bus_of[node]].append(node)
    if lacking := [feeder.buses[bus].name for bus in nodes_at if feeder.buses[bus].base_volts <= 0]:
        raise InputError(printable(f"{feeder.source}: no voltage base at bus {some_of(lacking)}"))

    demands, cut = [], []
    for demand in feeder.demands:
        legs = tuple([leg for leg in demand.legs if leg[0] in live])
        if len(legs) < len(demand.legs):
            cut.append(demand.name)
        if legs:
            demands.append(demand if legs == demand.legs else demand._replace(legs=legs))
    inverters = {
        row: unit
        for row, unit in enumerate(feeder.inverters, start=len(feeder.supplies) + 1)
        if _is_connected(feeder, unit, live)
    }
    serving = {unit.name for unit in inverters.values()}
    if cut := cut + [unit.name for unit in feeder.inverters if unit.name not in serving]:
        names = some_of(dict.fromkeys(cut))
        notices.append(f"left out wholly or in part, with no path to a source: {names}")

    branches, shunts, ties = _elements(feeder, options, wiring)
    phases, volts = _live_phases(feeder, nodes_at), feeder.volts.tolist()
    grounded = grounded_buses(feeder, wiring, [*branches.values(), *shunts])
    limits = _bands(feeder, options, phases, [*demands, *inverters.values()], grounded)
    _keep_windows(feeder, options, limits, demands, list(inverters.values()), notices)
    leg_counts = np.array([len(demand.legs) for demand in demands], float)
    spans = zip(feeder.elements, wiring.buses, strict=True)
    return Problem(
        feeder=feeder,
        options=options,
        base_va=power_base(stated_inputs(demands, inverters.values()), leg_counts),
        nodes_at=dict(nodes_at),
        branches=branches,
        shunts=tuple(shunts),
        demands=tuple(demands),
        inverters=inverters,
        limits=limits,
        sequences={bus: _in_sequence(volts, own) for bus, own in phases.items() if len(own) == 3},
        notices=tuple(map(printable, notices)),
        ties=ties,
        unit_rows={name: row for row, name in enumerate(unit_names(feeder), start=1)},
        branch_names=tuple([element.name for element, buses in spans if len(buses) > 1]),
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


def _live_phases(feeder: Feeder, nodes_at: dict[int, list[int]]) -> dict[int, list[int]]:
    """Of each bus, in the order of their numbers."""
    sizes, numbers = abs(feeder.volts).tolist(), [node.number for node in feeder.nodes]
    phases = {}
    for bus, nodes in nodes_at.items():
        base = feeder.buses[bus].base_volts
        phases[bus] = own = [n for n in nodes if numbers[n] <= 3 and sizes[n] / base > LIVE]
        own.sort(key=numbers.__getitem__)
    return phases


def _in_sequence(volts: list[complex], phases: list[int]) -> tuple[int, ...]:
    a, b, c = phases
    return (a, b, c) if unbalance(volts[a], volts[b], volts[c]) <= 1 else (a, c, b)


def _elements(
    feeder: Feeder, options: FeederOptions, wiring: Wiring
) -> tuple[dict[int, Element], list[Element], dict[int, Element]]:
    """The energised branches, shunts and ties. An open line leaves its charging."""
    loadings = {"line": options.max_line_loading, "transformer": options.max_transformer_loading}
    branches, shunts, ties, row = {}, [], {}, 0
    facts = zip(feeder.elements, wiring.buses, wiring.is_whole_branch, strict=True)
    for element, reached, is_whole_branch in facts:
        row += len(reached) > 1
        share = (loadings.get(element.kind) or element.max_loading) / 100
        if is_whole_branch:
            ratings = tuple([amps * share for amps in element.ratings])
            branches[row] = element._replace(ratings=ratings)
            continue
        buses = [wiring.bus_of[node] for node in element.nodes]
        kept = [at for at, node in enumerate(element.nodes) if node in wiring.live]
        if len(reached) > 1 and element.admittance[np.not_equal.outer(buses, buses)].any():
            parts = [kept]
        else:
            parts = [[at for at in kept if buses[at] == bus] for bus in reached]
            if element.when_closed is not None and len(parts) == 2 and len(kept) == len(buses):
                ties[row] = element._replace(
                    admittance=element.when_closed - element.admittance,
                    ratings=tuple(amps * share for amps in element.ratings),
                )
        for part in filter(None, parts):
            whole = len(part) == len(buses)
            piece = element._replace(
                nodes=tuple(element.nodes[at] for at in part),
                admittance=element.admittance if whole else element.admittance[np.ix_(part, part)],
                ratings=tuple(element.ratings[at] * share for at in part),
                steps=tuple(step if whole else step[np.ix_(part, part)] for step in element.steps),
            )
            if len({buses[at] for at in part}) > 1:
                branches[row] = piece
            else:
                shunts.append(piece)
    return branches, shunts, ties


def _bands(
    feeder: Feeder,
    options: FeederOptions,
    phases: dict[int, list[int]],
    units: list[Demand | Inverter],
    grounded: set[int],
) -> dict[int, list[Limit]]:
    """The band on each live phase of the buses that have a load, an inverter or their own band."""
    served = (unit for unit in units if not (isinstance(unit, Demand) and unit.generates))
    watched = {feeder.nodes[unit.legs[0][0]].bus for unit in served}
    watched.update(bus for bus in phases if feeder.buses[bus].band)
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
