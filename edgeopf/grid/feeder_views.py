"""The one conversion from a feeder to the agents' per-unit views.

A line in a view joins two buses, and must not be so stiff that rounding swamps its current. Other
elements are split exactly. A reactance x goes in series with the element's conductors at one bus,
and they end on inner conductors; a reactance -x joins those to the real ones.
"""

import cmath
from collections import defaultdict, deque
from itertools import zip_longest
from math import inf

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.feeder import Element, Feeder, Leg, Phasors, Supply
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_problem import Problem, branch_elements, pose, unit_names
from edgeopf.grid.model import Grid
from edgeopf.node.equipment import Capacitor, Regulator
from edgeopf.text import printable
from edgeopf.view import (
    GROUND,
    MAX_CONDUCTORS,
    Admittance,
    Band,
    Cost,
    Coupling,
    Generator,
    Line,
    Load,
    Phases,
    Source,
    Terminal,
    View,
    lines_by_bus,
)

STIFF = 1e6  # p.u. of admittance, on a base near the feeder's load
LEAST_RATED_DROP = 2e-5  # p.u., across an element at its rating
SPLIT_DROP = 0.01  # p.u., across x at the element's rating or at the base current

Place = tuple[int, int]  # a bus's index, and a conductor's there


def build_feeder(feeder: Feeder, options: FeederOptions) -> Grid:
    """Pose the problem, and give each energised bus its view."""
    problem = pose(feeder, options)
    builder = _Builder(problem)
    views = builder.views()
    return Grid(
        name=feeder.name,
        base_mva=problem.base_va / 1e6,
        views=views,
        bus_names={feeder.buses[bus].id: feeder.buses[bus].name for bus in problem.nodes_at},
        notices=problem.notices,
        generator_names=dict(enumerate(unit_names(feeder), start=1)),
        branch_names={row: element.name for row, element in enumerate(branch_elements(feeder), 1)},
        problem=problem,
        open_lines=tuple(line for line in builder.lines if line.row in problem.ties),
        regulators=builder.regulators,
        capacitors=builder.capacitors,
    )


def _per_unit_cost(cost: Cost, base_mva: float, line: tuple[float, ...] = ()) -> Cost:
    """Rescale a cost of MW, after adding a straight line to it."""
    if cost.points:
        offset, slope = line or (0.0, 0.0)
        return Cost(points=tuple((x / base_mva, y + offset + slope * x) for x, y in cost.points))
    terms = zip_longest(cost.coefficients, line, fillvalue=0.0)
    return Cost(tuple((a + b) * base_mva**power for power, (a, b) in enumerate(terms)))


def _record(matrix: Phasors) -> Admittance:
    return Admittance(tuple(matrix.real.ravel().tolist()), tuple(matrix.imag.ravel().tolist()))


def _in_series(admittance: Phasors, conductors: list[int], impedance: complex) -> Phasors:
    """Put an impedance in series with some conductors. Stiff terms cancel, so carry more digits."""
    matrix = admittance.astype(np.clongdouble)
    for at in conductors:
        matrix -= np.outer(matrix[:, at], matrix[at]) / (matrix[at, at] + 1 / impedance)
    return matrix.astype(np.complex128)


class _Builder:
    def __init__(self, problem: Problem) -> None:
        self.problem, feeder = problem, problem.feeder
        self.base, self.ids = problem.base_va, [bus.id for bus in feeder.buses]
        self.volts = np.array([feeder.buses[node.bus].base_volts for node in feeder.nodes])
        self.numbers = {
            bus: [feeder.nodes[node].number for node in nodes]
            for bus, nodes in problem.nodes_at.items()
        }
        self.places = {
            node: (bus, at)
            for bus, nodes in problem.nodes_at.items()
            for at, node in enumerate(nodes)
        }
        self.shunts: dict[int, list[tuple[list[int], Phasors]]] = defaultdict(list)
        self.generators: dict[int, list[Generator]] = defaultdict(list)
        self.loads: dict[int, list[Load]] = defaultdict(list)
        self.lines: list[Line] = []
        self.regulators: dict[int, Regulator] = {}
        self.capacitors: dict[int, Capacitor] = {}
        self.spare_row = len(branch_elements(feeder))
        self.depths = self._depths()

    def views(self) -> tuple[View, ...]:
        problem, angles = self.problem, {}
        for row, element in (problem.branches | problem.ties).items():
            self._add_branch(row, element)
        for element in problem.shunts:
            self._add_shunt(element)
        for row, supply in enumerate(problem.feeder.supplies, start=1):
            self._add_supply(row, supply)
            angles[problem.bus_of(supply.nodes[0])] = cmath.phase(supply.volts[0])
        self._add_units()
        lines_at = lines_by_bus(line for line in self.lines if line.row not in problem.ties)
        return tuple(
            self._view(bus, angles.get(bus), lines_at[self.ids[bus]]) for bus in self.numbers
        )

    def _depths(self) -> dict[int, int]:
        """Each bus's hops from a source."""
        problem = self.problem
        neighbours: dict[int, set[int]] = defaultdict(set)
        for element in problem.branches.values():
            buses = set(map(problem.bus_of, element.nodes))
            for bus in buses:
                neighbours[bus] |= buses
        depths = {problem.bus_of(supply.nodes[0]): 0 for supply in problem.feeder.supplies}
        waiting = deque(depths)
        while waiting:
            bus = waiting.popleft()
            for other in neighbours[bus].difference(depths):
                depths[other] = depths[bus] + 1
                waiting.append(other)
        return depths

    def _per_unit(self, element: Element | Supply) -> Phasors:
        volts = self.volts[list(element.nodes)]
        return np.asarray(element.admittance * (volts[:, None] * volts / self.base))

    def _terminal(self, leg: Leg) -> Terminal:
        return self.places[leg[0]][1], GROUND if leg[1] == GROUND else self.places[leg[1]][1]

    def _add_branch(self, row: int, element: Element) -> None:
        admittance, places = self._per_unit(element), [self.places[node] for node in element.nodes]
        ratings = [
            amps * float(self.volts[node]) / self.base
            for amps, node in zip(element.ratings, element.nodes, strict=True)
        ]
        start = places[0][0]
        near, host, *others = sorted(
            dict.fromkeys(bus for bus, _ in places), key=self.depths.__getitem__
        )
        largest, rating = float(np.abs(admittance).max()), min(ratings)
        if largest > STIFF or rating < LEAST_RATED_DROP * largest:
            others.append(host)
        reactance = SPLIT_DROP / min(rating, 1)
        for bus in others:
            moved = [at for at, node in enumerate(element.nodes) if self.places[node][0] == bus]
            admittance = _in_series(admittance, moved, 1j * reactance)
            inner = self._add_inner(host, [places[at] for at in moved], -1j * reactance)
            for at, place in zip(moved, inner, strict=True):
                places[at] = place
        self._add_line(row, near if start == near else host, places, admittance, ratings)
        if (changer := element.tap_changer) and others in ([], [host]):
            self.regulators[row] = Regulator(
                *(changer.bus != start, *changer[1:]),
                series_x=reactance * (changer.bus in others),
                name=element.name,
            )

    def _add_shunt(self, element: Element) -> None:
        places = [self.places[node] for node in element.nodes]
        if element.admittance.any():
            self._stamp(places, self._per_unit(element))
        if element.steps:
            steps = (self._per_unit(element._replace(admittance=step)) for step in element.steps)
            self.capacitors[len(self.capacitors) + 1] = Capacitor(
                self.ids[places[0][0]],
                tuple(at for _, at in places),
                tuple(map(_record, steps)),
                element.step,
                element.name,
            )

    def _add_inner(self, host: int, real: list[Place], impedance: complex) -> list[Place]:
        """Give a bus an inner conductor for each real one, joined to it by an impedance."""
        first = len(self.numbers[host])
        self.numbers[host] += [0] * len(real)
        inner = [(host, first + at) for at in range(len(real))]
        link: Phasors = np.kron([[1, -1], [-1, 1]], np.eye(len(real))) / impedance
        if real[0][0] == host:
            self._stamp(inner + real, link)
        else:
            self.spare_row += 1
            self._add_line(self.spare_row, host, inner + real, link, [inf] * len(link))
        return inner

    def _stamp(self, places: list[Place], admittance: Phasors) -> None:
        self.shunts[places[0][0]].append(([at for _, at in places], admittance))

    def _add_line(
        self, row: int, start: int, places: list[Place], admittance: Phasors, ratings: list[float]
    ) -> None:
        order = sorted(range(len(places)), key=lambda at: places[at][0] != start)
        count = sum(bus == start for bus, _ in places)
        if order != sorted(order):
            admittance = admittance[np.ix_(order, order)]
        conductors = tuple(places[at][1] for at in order)
        rated = tuple(ratings[at] for at in order) if min(ratings) < inf else ()
        coupling = Coupling(conductors[:count], conductors[count:], _record(admittance), rated)
        across = admittance[:count, count:].ravel()
        summary = 1 / complex(across[np.abs(across).argmax()] or 1)
        ends = (self.ids[start], self.ids[places[order[-1]][0]])
        self.lines.append(Line(row, *ends, abs(summary.real), abs(summary.imag), coupling=coupling))

    def _add_supply(self, row: int, supply: Supply) -> None:
        admittance, places = self._per_unit(supply), [self.places[node] for node in supply.nodes]
        bus = places[0][0]
        if np.abs(admittance).max() > STIFF:  # a reactance leaves its real power as it is
            admittance = _in_series(admittance, list(range(len(places))), 1j * SPLIT_DROP)
            places = self._add_inner(bus, places, -1j * SPLIT_DROP)
        volts = supply.volts / self.volts[list(supply.nodes)]
        source = Source(
            tuple(at for _, at in places),
            tuple(np.abs(volts).tolist()),
            tuple(np.angle(volts).tolist()),
            _record(admittance),
        )
        price = self.problem.options.source_price
        cost = Cost((0.0, (supply.price if price is None else price) * self.base / 1e6))
        self.generators[bus].append(Generator(row, -inf, inf, -inf, inf, cost, source=source))

    def _add_units(self) -> None:
        problem, base = self.problem, self.base
        price = problem.options.curtailment_price
        for row, unit in problem.inverters.items():
            curtailing = (
                (price * unit.available / 1e6, -price) if price and unit.available < inf else ()
            )
            box = (unit.p_min / base, unit.p_max / base, unit.q_min / base, unit.q_max / base)
            self.generators[problem.bus_of(unit.legs[0][0])].append(
                Generator(
                    row,
                    *box,
                    cost_p=_per_unit_cost(unit.costs[0], base / 1e6, curtailing),
                    cost_q=_per_unit_cost(unit.costs[1], base / 1e6),
                    s_max=unit.s_max / base,
                    terminals=tuple(map(self._terminal, unit.legs)),
                )
            )
        for demand in problem.demands:
            first, power = demand.legs[0][0], demand.power / base
            rated = demand.rated_volts / float(self.volts[first])
            self.loads[problem.bus_of(first)] += [
                Load(self._terminal(leg), power.real, power.imag, rated, demand.law)
                for leg in demand.legs
            ]

    def _view(self, bus: int, angle: float | None, lines: tuple[Line, ...]) -> View:
        problem, numbers, loads = self.problem, self.numbers[bus], self.loads.get(bus, [])
        record = problem.feeder.buses[bus]
        if len(numbers) > MAX_CONDUCTORS:
            problem_text = f"bus {record.name} needs more than {MAX_CONDUCTORS} conductors"
            raise InputError(printable(f"{problem.feeder.source}: {problem_text}"))
        shunt = Admittance()
        if bus in self.shunts:
            total = np.zeros((len(numbers), len(numbers)), complex)
            for conductors, admittance in self.shunts[bus]:
                total[np.ix_(conductors, conductors)] += admittance
            shunt = _record(total)
        bands = tuple(
            Band(self._terminal(leg), low, high, volts / record.base_volts)
            for leg, low, high, volts in problem.limits.get(bus, ())
        )
        sequence = tuple(self.places[node][1] for node in problem.sequences.get(bus, ()))
        return View(
            id=record.id,
            p_load=sum((load.p for load in loads), 0.0),
            q_load=sum((load.q for load in loads), 0.0),
            g_shunt=0.0,
            b_shunt=0.0,
            v_min=bands[0].v_min if bands else 0.0,
            v_max=bands[0].v_max if bands else inf,
            reference_angle=angle,
            generators=tuple(self.generators.get(bus, ())),
            lines=lines,
            phases=Phases(
                tuple(numbers), shunt, tuple(loads), bands, sequence, problem.unbalance_max(bus)
            ),
        )
