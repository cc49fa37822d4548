"""The feeder that the nodes solved, put together again from their views.

Views are what was solved, with every input and correction in them, so the check and the result by
phase rest on those and not on the file. A split element stays split. Each of its inner conductors
is a node of its own, under the bus and number of the real one that it leads to.
"""

import cmath
from collections import defaultdict
from collections.abc import Sequence
from math import inf

import numpy as np

from edgeopf.fleet.monitor.labels import Labels, UnitLabel
from edgeopf.grid import Grid
from edgeopf.grid.feeder import (
    Demand,
    Element,
    Feeder,
    FeederBus,
    Inverter,
    Leg,
    Node,
    Phasors,
    Supply,
)
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_problem import Limit, Problem
from edgeopf.result import Result
from edgeopf.result.records import OutOfService
from edgeopf.view import GROUND, Admittance, Generator, Line, Phases, Terminal, View


def grid_of(name: str, base_mva: float, views: Sequence[View], labels: Labels) -> Grid:
    """Raises ValueError or LookupError if the views make no feeder."""
    problem = _Assembler(views, labels, 1e6 * base_mva).problem(name)
    return Grid(
        name,
        base_mva,
        tuple(views),
        bus_names={bus.id: bus.name for bus in problem.feeder.buses},
        generator_names={row: unit for unit, row in problem.unit_rows.items()},
        branch_names=labels.branches,
        problem=problem,
    )


def out_of_service(result: Result, labels: Labels) -> OutOfService:
    return OutOfService(
        buses=tuple(sorted(labels.buses.keys() - {bus.id for bus in result.buses})),
        generators=tuple(sorted(labels.units.keys() - {unit.row for unit in result.generators})),
        branches=tuple(sorted(labels.branches.keys() - {line.row for line in result.branches})),
    )


def _phases(view: View) -> Phases:
    if view.phases is None:
        raise ValueError(f"bus {view.id} has no phases")
    return view.phases


def _matrix(admittance: Admittance, size: int) -> Phasors:
    return np.asarray(np.array(admittance.g) + 1j * np.array(admittance.b)).reshape(size, size)


class _Assembler:
    def __init__(self, views: Sequence[View], labels: Labels, base_va: float) -> None:
        self.views, self.labels, self.base = views, labels, base_va
        self.buses: list[FeederBus] = []
        self.nodes: list[Node] = []
        self.nodes_of: dict[int, list[int]] = {}  # by the bus's id
        for at, view in enumerate(views):
            label, numbers = labels.buses[view.id], _phases(view).nodes
            self.buses.append(FeederBus(view.id, label.name, 1e3 * label.base_kv, label.position))
            self.nodes_of[view.id] = list(range(len(self.nodes), len(self.nodes) + len(numbers)))
            self.nodes += [Node(at, number) for number in numbers]
        self.lines = dict(sorted((line.row, line) for view in views for line in view.lines))
        self.inner = self._real_ends()
        for inner, real in self.inner.items():
            self.nodes[inner] = self.nodes[real]
        self.volts = np.array([self.buses[node.bus].base_volts for node in self.nodes])

    def _real_ends(self) -> dict[int, int]:
        """The bus's shunt, or a line without a name, joins an inner conductor to its real one."""
        links = [
            (self.nodes_of[view.id], phases.shunt)
            for view in self.views
            if 0 in (phases := _phases(view)).nodes and phases.shunt.b
        ]
        links += [
            (self._ends(line), line.coupling.admittance)
            for row, line in self.lines.items()
            if line.coupling and row not in self.labels.branches
        ]
        return {
            nodes[i]: nodes[j]
            for nodes, admittance in links
            for i, j in np.argwhere(_matrix(admittance, len(nodes))).tolist()
            if not self.nodes[nodes[i]].number and self.nodes[nodes[j]].number
        }

    def _ends(self, line: Line) -> list[int]:
        if line.coupling is None:
            raise ValueError(f"line {line.row} has no phases")
        start, end = self.nodes_of[line.from_bus], self.nodes_of[line.to_bus]
        conductors = line.coupling.from_conductors, line.coupling.to_conductors
        return [start[at] for at in conductors[0]] + [end[at] for at in conductors[1]]

    def _siemens(self, admittance: Admittance, nodes: Sequence[int]) -> Phasors:
        volts = self.volts[list(nodes)]
        return np.asarray(_matrix(admittance, len(nodes)) * (self.base / np.outer(volts, volts)))

    def _element(
        self, name: str, nodes: list[int], admittance: Admittance, ratings: Sequence[float] = ()
    ) -> Element:
        amps = np.array(ratings or [inf] * len(nodes)) * self.base / self.volts[nodes]
        siemens = self._siemens(admittance, nodes)
        return Element(name, "other", tuple(nodes), siemens, tuple(amps.tolist()))

    def _leg(self, view: View, terminal: Terminal) -> Leg:
        nodes = self.nodes_of[view.id]
        return nodes[terminal[0]], GROUND if terminal[1] == GROUND else nodes[terminal[1]]

    def _elements(self) -> tuple[dict[int, Element], list[Element]]:
        """The file's branches, and all else that is linear."""
        branches, others = {}, []
        for row, line in self.lines.items():
            nodes, name = self._ends(line), self.labels.branches.get(row)
            assert line.coupling
            element = self._element(name or "", nodes, *line.coupling[2:])
            if name is None:
                others.append(element)
            else:
                branches[row] = element
        for view in self.views:
            if (shunt := _phases(view).shunt).g:
                others.append(self._element("", self.nodes_of[view.id], shunt))
        return branches, others

    def _demands(self) -> list[Demand]:
        fixed: dict[int | None, dict[int, str]] = defaultdict(dict)
        for unit in self.labels.units.values():
            fixed[unit.bus] |= dict.fromkeys(unit.loads, unit.name)
        return [
            Demand(
                name=fixed[view.id].get(place, ""),
                legs=(self._leg(view, load.terminal),),
                power=complex(load.p, load.q) * self.base,
                rated_volts=load.rated_voltage * bus.base_volts,
                law=load.law,
                generates=place in fixed[view.id],
            )
            for view, bus in zip(self.views, self.buses, strict=True)
            for place, load in enumerate(_phases(view).loads, start=1)
        ]

    def _unit(self, view: View, unit: Generator) -> Supply | Inverter:
        label = self.labels.units.get(unit.row) or UnitLabel(f"generator {unit.row}")
        if source := unit.source:
            nodes = [self.nodes_of[view.id][at] for at in source.conductors]
            volts = np.array(list(map(cmath.rect, source.vm, source.va))) * self.volts[nodes]
            admittance = self._siemens(source.admittance, nodes)
            limits = tuple(1e6 * limit for limit in label.limits)
            return Supply(label.name, tuple(nodes), volts, admittance, limits=limits)
        p_min, p_max, q_min, q_max = (limit * self.base for limit in unit[1:5])
        legs = tuple(self._leg(view, terminal) for terminal in unit.terminals)
        available = p_max if label.curtailable else inf
        box = p_min, p_max, q_min, q_max
        return Inverter(label.name, legs, *box, unit.s_max * self.base, available)

    def problem(self, name: str) -> Problem:
        units = {
            unit.row: self._unit(view, unit) for view in self.views for unit in view.generators
        }
        units = dict(sorted(units.items()))
        inverters = {row: unit for row, unit in units.items() if isinstance(unit, Inverter)}
        supplies = tuple(unit for unit in units.values() if isinstance(unit, Supply))
        if not supplies:
            raise ValueError("no source is in service")
        branches, shunts = self._elements()
        limits, sequences, unbalances = {}, {}, []
        for at, view in enumerate(self.views):
            phases, volts = _phases(view), self.buses[at].base_volts
            if phases.bands:
                limits[at] = [
                    Limit(self._leg(view, terminal), low, high, base * volts)
                    for terminal, low, high, base in phases.bands
                ]
            if phases.sequence:
                sequences[at] = tuple(self.nodes_of[view.id][k] for k in phases.sequence)
                unbalances += [100 * phases.unbalance_max] * bool(phases.bands)
        parts = tuple(self.buses), tuple(self.nodes), (), (), tuple(inverters.values()), supplies
        return Problem(
            feeder=Feeder(name, *parts, volts=np.zeros(len(self.nodes), complex)),
            options=FeederOptions(max_unbalance=max(unbalances, default=None)),
            base_va=self.base,
            nodes_at=dict(enumerate(self.nodes_of.values())),
            branches=branches,
            shunts=tuple(shunts),
            demands=tuple(self._demands()),
            inverters=inverters,
            limits=limits,
            sequences=sequences,
            notices=(),
            ties={},
            unit_rows={unit.name: row for row, unit in (self.labels.units | units).items()},
            inner=self.inner,
        )
