"""The one conversion from a feeder to the agents' per-unit views.

A line in a view joins two buses, and must not be so stiff that rounding swamps its current. Other
elements are split exactly. A reactance x goes in series with the element's conductors at one bus,
and they end on inner conductors; a reactance -x joins those to the real ones.
"""

import cmath
from collections import defaultdict, deque
from functools import cache, cached_property
from itertools import zip_longest
from math import inf

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.feeder import Element, Feeder, Phasors, Supply
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_problem import Problem, pose, unit_names
from edgeopf.grid.feeder_rows import ViewWriter, is_stiff
from edgeopf.grid.model import Grid
from edgeopf.node.equipment import Capacitor, Regulator
from edgeopf.text import printable
from edgeopf.view import MAX_CONDUCTORS, Admittance, Cost, Generator, Source

SPLIT_DROP = 0.01  # p.u., across x at the element's rating or at the base current

Place = tuple[int, int]  # a bus's index, and a conductor's there


def build_feeder(feeder: Feeder, options: FeederOptions) -> Grid:
    """Pose the problem, and give each energised bus its view."""
    return convert(pose(feeder, options))[0]


def convert(problem: Problem) -> tuple[Grid, ViewWriter]:
    """The problem's grid, and what writes its views again for other inputs."""
    builder, feeder = _Builder(problem), problem.feeder
    builder.add_all()
    grid = Grid(
        name=feeder.name,
        base_mva=problem.base_va / 1e6,
        views=builder.writer.views(problem.inputs),
        bus_names={feeder.buses[bus].id: feeder.buses[bus].name for bus in problem.nodes_at},
        notices=problem.notices,
        generator_names=dict(enumerate(unit_names(feeder), start=1)),
        branch_names=dict(enumerate(problem.branch_names, start=1)),
        problem=problem,
        open_lines=builder.writer.open_lines,
        regulators=builder.regulators,
        capacitors=builder.capacitors,
    )
    return grid, builder.writer


def _per_unit_cost(cost: Cost, base_mva: float, slope: float = 0.0) -> Cost:
    """Rescale a cost of MW, after adding a slope to it."""
    if cost.points:
        return Cost(points=tuple((x / base_mva, y + slope * x) for x, y in cost.points))
    if not (cost.coefficients or slope):
        return cost
    terms = zip_longest(cost.coefficients, (0.0, slope) if slope else (), fillvalue=0.0)
    return Cost(tuple((a + b) * base_mva**power for power, (a, b) in enumerate(terms)))


def _record(matrix: Phasors) -> Admittance:
    return Admittance(tuple(matrix.real.ravel().tolist()), tuple(matrix.imag.ravel().tolist()))


def _in_series(admittance: Phasors, conductors: list[int], impedance: complex) -> Phasors:
    """Put an impedance in series with some conductors. Stiff terms cancel, so carry more digits."""
    matrix = admittance.astype(np.clongdouble)
    for at in conductors:
        matrix -= matrix[:, at, None] * matrix[at] / (matrix[at, at] + 1 / impedance)
    return matrix.astype(np.complex128)


@cache
def _link(count: int) -> Phasors:
    """Unit admittances from each of the first `count` conductors to its like among the rest."""
    return np.asarray(np.kron([[1, -1], [-1, 1]], np.eye(count)), complex)


class _Builder:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.base, self.writer = problem, problem.base_va, ViewWriter(problem)
        self.inner: dict[int, int] = {}  # how many such conductors a bus has
        self.shunts: dict[int, list[tuple[list[int], Phasors]]] = defaultdict(list)
        self.generators: dict[int, list[Generator]] = {}
        self.regulators: dict[int, Regulator] = {}
        self.capacitors: dict[int, Capacitor] = {}
        self.spare_row = len(problem.branch_names)

    def add_all(self) -> None:
        problem, angles = self.problem, {}
        for row, element in (problem.branches | problem.ties).items():
            if element.tap_changer or not self.writer.add_plain_branch(row, element):
                self._add_branch(row, element)
        for element in problem.shunts:
            self._add_shunt(element)
        for row, supply in enumerate(problem.feeder.supplies, start=1):
            self._add_supply(row, supply)
            angles[problem.bus_of(supply.nodes[0])] = cmath.phase(supply.volts[0])
        self._add_inverters()
        for bus in problem.nodes_at:
            if self._conductors(bus) > MAX_CONDUCTORS:
                text = f"bus {problem.feeder.buses[bus].name} needs more than {MAX_CONDUCTORS}"
                raise InputError(printable(f"{problem.feeder.source}: {text} conductors"))
        shunts = {bus: self._shunt(bus) for bus in self.shunts}
        self.writer.add_buses(self.inner, shunts, self.generators, angles)

    def _conductors(self, bus: int) -> int:
        return len(self.problem.nodes_at[bus]) + self.inner.get(bus, 0)

    @cached_property
    def depths(self) -> dict[int, int]:
        """Each bus's hops from a source."""
        problem, bus_of = self.problem, [node.bus for node in self.problem.feeder.nodes]
        neighbours: dict[int, set[int]] = defaultdict(set)
        for element in problem.branches.values():
            buses = set(map(bus_of.__getitem__, element.nodes))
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
        return self.writer.per_unit(element.nodes, element.admittance)

    def _add_branch(self, row: int, element: Element) -> None:
        admittance, ratings = self._per_unit(element), self.writer.ratings(element)
        real = self.writer.places(element.nodes)
        places = real.copy()
        start = places[0][0]
        near, host, *others = sorted(
            dict.fromkeys(bus for bus, _ in places), key=self.depths.__getitem__
        )
        largest, rating = float(np.abs(admittance).max()), min(ratings)
        if is_stiff(largest, rating):
            others.append(host)
        reactance = SPLIT_DROP / min(rating, 1)
        for bus in others:
            moved = [at for at, place in enumerate(real) if place[0] == bus]
            admittance = _in_series(admittance, moved, 1j * reactance)
            inner = self._add_inner(host, [places[at] for at in moved], -1j * reactance)
            for at, place in zip(moved, inner, strict=True):
                places[at] = place
        self.writer.add_line(row, near if start == near else host, places, admittance, ratings)
        if (changer := element.tap_changer) and others in ([], [host]):
            self.regulators[row] = Regulator(
                *(changer.bus != start, *changer[1:]),
                series_x=reactance * (changer.bus in others),
                name=element.name,
            )

    def _add_shunt(self, element: Element) -> None:
        places = self.writer.places(element.nodes)
        if element.admittance.any():
            self._stamp(places, self._per_unit(element))
        if element.steps:
            steps = (self.writer.per_unit(element.nodes, step) for step in element.steps)
            self.capacitors[len(self.capacitors) + 1] = Capacitor(
                self.problem.id_of(element.nodes[0]),
                tuple(at for _, at in places),
                tuple(map(_record, steps)),
                element.step,
                element.name,
            )

    def _add_inner(self, host: int, real: list[Place], impedance: complex) -> list[Place]:
        """Give a bus an inner conductor for each real one, joined to it by an impedance."""
        first, count = self._conductors(host), len(real)
        self.inner[host] = self.inner.get(host, 0) + count
        inner = [(host, first + at) for at in range(len(real))]
        link = _link(count) / impedance
        if real[0][0] == host:
            self._stamp(inner + real, link)
        else:
            self.spare_row += 1
            self.writer.add_line(self.spare_row, host, inner + real, link, [inf] * len(link))
        return inner

    def _stamp(self, places: list[Place], admittance: Phasors) -> None:
        self.shunts[places[0][0]].append(([at for _, at in places], admittance))

    def _shunt(self, bus: int) -> Admittance:
        total = np.zeros((self._conductors(bus),) * 2, complex)
        for conductors, admittance in self.shunts[bus]:
            index = np.array(conductors)
            total[index[:, None], index] += admittance
        return _record(total)

    def _add_supply(self, row: int, supply: Supply) -> None:
        admittance, places = self._per_unit(supply), self.writer.places(supply.nodes)
        bus = places[0][0]
        if is_stiff(np.abs(admittance).max(), inf):  # a reactance leaves its real power as it is
            admittance = _in_series(admittance, list(range(len(places))), 1j * SPLIT_DROP)
            places = self._add_inner(bus, places, -1j * SPLIT_DROP)
        volts = supply.volts / self.problem.feeder.buses[bus].base_volts
        source = Source(
            tuple(at for _, at in places),
            tuple(np.abs(volts).tolist()),
            tuple(np.angle(volts).tolist()),
            _record(admittance),
        )
        price = self.problem.options.source_price
        cost = Cost((0.0, (supply.price if price is None else price) * self.base / 1e6))
        unit = Generator(row, -inf, inf, -inf, inf, cost, source=source)
        self.generators.setdefault(bus, []).append(unit)

    def _add_inverters(self) -> None:
        """Without their ranges, and what those add to the cost of curtailment: both are inputs."""
        problem, base_mva = self.problem, self.base / 1e6
        price = problem.options.curtailment_price or 0.0
        for row, unit in problem.inverters.items():
            cost_p = _per_unit_cost(unit.costs[0], base_mva, -price * (unit.available < inf))
            costs = cost_p, _per_unit_cost(unit.costs[1], base_mva)
            terminals = tuple(map(self.writer.terminal, unit.legs))
            own = self.generators.setdefault(problem.bus_of(unit.legs[0][0]), [])
            own.append(Generator(row, 0, 0, 0, 0, *costs, terminals=terminals))
