"""A case as the bench sees it: its sources, its inverters, and how it differs from its file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.grid import Case, Feeder, Grid, build
from edgeopf.grid.columns import Bus, Gen
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_views import build_feeder
from edgeopf.grid.roles import is_solar
from edgeopf.node.equipment import Storage, source_among
from edgeopf.plan.field import field_grid
from edgeopf.profile.model import Profile
from edgeopf.view import Cost, Generator, Line, View, lines_by_bus
from firmware_sim.plant.state import Conditions, Instrument
from firmware_sim.scenario.day import price_at, shares_at


class InverterModel(NamedTuple):
    """A generator behind an inverter. Powers are per unit."""

    bus: int
    generator: Generator
    solar: bool
    schedule: complex  # what it gives under its own control, sun permitting
    rating: float
    personality: str = "complete"  # of its firmware
    link: str = "tcp"
    axes: str = "pq"  # that a node can command
    store: Storage | None = None  # its battery, which begins with the final energy


class Move(NamedTuple):
    """A house that is on another phase than the file says."""

    bus: int
    old: int
    new: int
    elements: tuple[str, ...]  # its loads and inverters


class Differences(NamedTuple):
    """What an engine must change in the file's circuit to make it the true one."""

    stated_loads: Mapping[int, complex] = MappingProxyType({})  # by bus, as in the file
    impedances: Mapping[int, float] = MappingProxyType({})  # factors, by line
    moves: tuple[Move, ...] = ()
    controls: bool = True  # whether its regulators and capacitors act


@dataclass(frozen=True)
class PlantModel:
    grid: Grid  # with each source's voltage fixed
    sources: Mapping[int, Generator]  # by bus
    units: Mapping[int, InverterModel]  # by row
    lines: Mapping[int, Line]  # by row, open ones too
    differences: Differences = Differences()  # noqa: RUF009 (it is immutable)

    @property
    def has_phases(self) -> bool:
        return self.grid.problem is not None

    @property
    def costs_energy(self) -> bool:
        """Whether its cost is the MWh drawn at the source."""
        return self.has_phases and not self.stores

    @cached_property
    def line_names(self) -> dict[int, str]:
        """The file's names, by row. A line that only the nodes' model has is left out."""
        return {row: name for row, name in self.grid.branch_names.items() if row in self.lines}

    @property
    def real_lines(self) -> list[int]:
        return list(self.line_names if self.has_phases else self.lines)

    @cached_property
    def substation(self) -> list[Instrument]:
        """The lines that leave each source, or the last of its transformers and regulators."""
        ends, reached = [], list(self.sources)
        for bus in reached:
            for line in self.lines_at(bus):
                if line.row in self.open_lines or line.far_end(bus) in reached:
                    continue
                if self.has_phases and not self.line_names.get(line.row, "").startswith("Line."):
                    reached.append(line.far_end(bus))
                else:
                    ends.append(Instrument(bus, line.row))
        return ends

    @cached_property
    def bands(self) -> dict[int, tuple[float, float]]:
        """By bus. A stiff source's bus has none."""
        if self.grid.problem:
            return dict.fromkeys(self.buses, self.grid.problem.options.band())
        return {v.id: (v.v_min, v.v_max) for v in self.grid.views if v.id not in self.sources}

    @property
    def buses(self) -> list[int]:
        return [view.id for view in self.grid.views]

    @cached_property
    def stores(self) -> dict[int, Storage]:
        return {row: unit.store for row, unit in self.units.items() if unit.store}

    def generators(self, price: float | None) -> dict[int, Generator]:
        """By row, with the sources at that price per MWh."""
        found = {unit.row: unit for view in self.grid.views for unit in view.generators}
        for source in self.sources.values() if price is not None else ():
            cost = Cost((0.0, (price or 0.0) * self.grid.base_mva))
            found[source.row] = source._replace(cost_p=cost)
        return found

    @property
    def open_lines(self) -> frozenset[int]:
        return frozenset(line.row for line in self.grid.open_lines)

    @cached_property
    def _lines_by_bus(self) -> Mapping[int, tuple[Line, ...]]:
        return lines_by_bus(self.lines.values())

    def lines_at(self, bus: int) -> tuple[Line, ...]:
        return self._lines_by_bus[bus]

    def label(self, kind: str, number: int) -> str:
        """A bus, line or generator as its file knows it: a feeder's by name, others by number."""
        if not self.has_phases:
            return f"{kind} {number}"
        if kind == "bus":
            return f"bus {self.grid.bus_names.get(number, number)}"
        names = self.line_names if kind == "line" else self.grid.generator_names
        return names.get(number, f"{kind} {number}")

    def shares(self, profile: Profile, time: float) -> dict[str, dict[int, float]]:
        """The load by bus and the sun by row, as shares of the case's."""
        base, units = self.grid.base_mva, self.units.items()
        peaks = {
            "load": {view.id: view.p_load * base for view in self.grid.views},
            "solar": {row: unit.generator.p_max * base for row, unit in units if unit.solar},
        }
        return {kind: shares_at(profile, kind, own, time) for kind, own in peaks.items()}

    def conditions(self, profile: Profile, time: float, open_lines: frozenset[int]) -> Conditions:
        load, sun = self.shares(profile, time).values()
        peaks = {row: unit.generator.p_max for row, unit in self.units.items()}
        return Conditions(
            {own.id: complex(own.p_load, own.q_load) * load[own.id] for own in self.grid.views},
            {row: peak * min(sun.get(row, 1.0), 1.0) for row, peak in peaks.items()},
            open_lines,
            price=price_at(profile, time) if self.stores else None,
        )


def prepare(case: Case, source_voltage: float | None, plans: bool = False) -> PlantModel:
    """Return the model, or refuse each element that the bench cannot simulate.

    If the nodes make `plans`, the case's batteries take part.
    """
    grid = field_grid(case, FeederOptions()) if plans else build(case)
    where = case.source or case.name
    references = {
        view.id: [unit for unit in view.generators if unit.row not in grid.batteries]
        for view in grid.views
        if view.reference_angle is not None
    }
    if bare := [bus for bus, units in references.items() if not units]:
        cause = "has no generator, and the plant needs its source there"
        raise InputError(*(f"{where}: reference bus {bus} {cause}" for bus in bare))
    sources = {bus: source_among(units) for bus, units in references.items()}
    notices = list(grid.notices)
    views = tuple(
        _held(case, view, sources[view.id], source_voltage, notices) if view.id in sources else view
        for view in grid.views
    )
    units = {
        g.row: _battery(grid, view.id, g) or _unit(case, view, g, sources)
        for view in views
        for g in view.generators
        if g is not sources.get(view.id)
    }
    grid = replace(grid, views=views, notices=tuple(notices))
    return PlantModel(grid, sources, units, _lines(grid))


def prepare_feeder(feeder: Feeder, options: FeederOptions, plans: bool = False) -> PlantModel:
    """Every PVSystem is an inverter, and its available power in the file is full sun."""
    grid = field_grid(feeder, options) if plans else build_feeder(feeder, options)
    placed = [(view.id, generator) for view in grid.views for generator in view.generators]
    sources = {bus: generator for bus, generator in placed if generator.source}
    units = {
        g.row: _battery(grid, bus, g) or InverterModel(bus, g, True, 0j, g.s_max)
        for bus, g in placed
        if not g.source
    }
    loads = {view.id: complex(view.p_load, view.q_load) for view in grid.views}
    return PlantModel(grid, sources, units, _lines(grid), Differences(loads))


def _battery(grid: Grid, bus: int, unit: Generator) -> InverterModel | None:
    store, rating = grid.batteries.get(unit.row), min(unit.s_max, _corner(unit))
    return store and InverterModel(bus, unit, False, 0j, rating, "713", store=store)


def _corner(unit: Generator) -> float:
    return math.hypot(max(-unit.p_min, unit.p_max), max(-unit.q_min, unit.q_max))


def _lines(grid: Grid) -> dict[int, Line]:
    closed = {line.row: line for view in grid.views for line in view.lines}
    return closed | {line.row: line for line in grid.open_lines}


def _held(
    case: Case, view: View, source: Generator, voltage: float | None, notices: list[str]
) -> View:
    """Nodes command powers alone, so their problem must take the source's voltage as given."""
    if voltage is None:
        stated = float(case.gen[source.row - 1, Gen.VG])
        if not stated > 0:
            stated = float(case.bus[case.bus[:, Bus.BUS_I] == view.id, Bus.VM][0]) or 1.0
        voltage = max(view.v_min, min(stated, view.v_max))
        if view.v_min != view.v_max:
            notices.append(f"the plant holds bus {view.id} at {voltage:g} p.u. (source_voltage_pu)")
    return view._replace(v_min=voltage, v_max=voltage)


def _unit(
    case: Case, view: View, generator: Generator, sources: Mapping[int, Generator]
) -> InverterModel:
    g, rating = generator, _corner(generator)
    solar = is_solar(g, sources.values())
    p, q = (case.gen[g.row - 1, [Gen.PG, Gen.QG]] / case.base_mva).tolist()
    if g.p_min < 0 == g.p_max:  # left alone, a dispatchable load takes all that it wants
        p = g.p_min
    p = max(g.p_min, min(p, g.p_max))
    q = max(g.q_min, min(q, g.q_max)) if g.q_per_p is None else g.q_per_p * p
    return InverterModel(view.id, g, solar, complex(p, q), rating)


def own_output(unit: InverterModel, available: float) -> complex:
    """What a unit gives with no set-point: all the sun at unity power factor, or its schedule."""
    wanted = complex(available) if unit.solar else unit.schedule
    return wanted * unit.rating / abs(wanted) if abs(wanted) > unit.rating else wanted
