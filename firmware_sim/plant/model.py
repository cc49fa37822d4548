"""A case as the bench sees it: stiff sources, inverters, and the conditions of one moment."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.grid import Case, Grid, build
from edgeopf.grid.columns import Bus, Gen
from edgeopf.result.assembly import cost_at
from edgeopf.view import Generator, Line, View
from firmware_sim.scenario.profile import Profile

MAX_BUSES = 200  # each is a process
SOLAR_PRICE_SHARE = 0.1  # a unit this much cheaper than the source is taken to be solar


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


class Conditions(NamedTuple):
    """What the weather, the customers and the switches do."""

    loads: Mapping[int, complex]  # by bus
    available: Mapping[int, float]  # by generator
    open_lines: frozenset[int]
    source_offset: float = 0.0  # p.u., on every source's voltage


@dataclass(frozen=True)
class PlantModel:
    grid: Grid  # with each source's voltage fixed
    sources: Mapping[int, Generator]  # by bus
    units: Mapping[int, InverterModel]  # by row
    lines: Mapping[int, Line]  # by row, open ones too

    @property
    def buses(self) -> list[int]:
        return [view.id for view in self.grid.views]

    @property
    def open_lines(self) -> frozenset[int]:
        return frozenset(line.row for line in self.grid.open_lines)

    def lines_at(self, bus: int) -> list[Line]:
        return [line for line in self.lines.values() if bus in (line.from_bus, line.to_bus)]

    def conditions(self, profile: Profile, time: float, open_lines: frozenset[int]) -> Conditions:
        views, base = self.grid.views, self.grid.base_mva
        load = profile.shares("load", {view.id: view.p_load * base for view in views}, time)
        peaks = {row: unit.generator.p_max for row, unit in self.units.items()}
        solar = {row: peaks[row] * base for row, unit in self.units.items() if unit.solar}
        sun = profile.shares("solar", solar, time)
        return Conditions(
            {view.id: complex(view.p_load, view.q_load) * load[view.id] for view in views},
            {row: peak * min(sun.get(row, 1.0), 1.0) for row, peak in peaks.items()},
            open_lines,
        )


def prepare(case: Case, source_voltage: float | None) -> PlantModel:
    """Return the model, or refuse each element that the bench cannot simulate."""
    grid = build(case)
    where = case.source or case.name
    if len(grid.views) > MAX_BUSES:
        raise InputError(f"{where}: {len(grid.views):,} buses; the bench runs at most {MAX_BUSES}")
    references = [view for view in grid.views if view.reference_angle is not None]
    if bare := [view.id for view in references if not view.generators]:
        cause = "has no generator, and the plant needs its source there"
        raise InputError(*(f"{where}: reference bus {bus} {cause}" for bus in bare))
    sources = {view.id: max(view.generators, key=lambda own: own.p_max) for view in references}
    notices = list(grid.notices)
    views = tuple(
        _held(case, view, sources[view.id], source_voltage, notices) if view.id in sources else view
        for view in grid.views
    )
    units = {
        generator.row: _unit(case, view, generator, sources)
        for view in views
        for generator in view.generators
        if generator is not sources.get(view.id)
    }
    lines = {line.row: line for view in views for line in view.lines}
    lines |= {line.row: line for line in grid.open_lines}
    return PlantModel(replace(grid, views=views, notices=tuple(notices)), sources, units, lines)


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
    g = generator
    rating = math.hypot(max(-g.p_min, g.p_max), max(-g.q_min, g.q_max))
    solar = g.p_min == 0 < g.p_max < math.inf and all(
        _mean_price(g, g.p_max) <= SOLAR_PRICE_SHARE * _mean_price(source, g.p_max)
        for source in sources.values()
    )
    p, q = (case.gen[g.row - 1, [Gen.PG, Gen.QG]] / case.base_mva).tolist()
    if g.p_min < 0 == g.p_max:  # left alone, a dispatchable load takes all that it wants
        p = g.p_min
    p = max(g.p_min, min(p, g.p_max))
    q = max(g.q_min, min(q, g.q_max)) if g.q_per_p is None else g.q_per_p * p
    return InverterModel(view.id, g, solar, complex(p, q), rating)


def _mean_price(generator: Generator, power: float) -> float:
    return (cost_at(generator.cost_p, power) - cost_at(generator.cost_p, 0.0)) / power


def own_output(unit: InverterModel, available: float) -> complex:
    """What a unit gives with no set-point: all the sun at unity power factor, or its schedule."""
    wanted = complex(available) if unit.solar else unit.schedule
    return wanted * unit.rating / abs(wanted) if abs(wanted) > unit.rating else wanted
