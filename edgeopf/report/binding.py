"""The limits that a result rests on."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from edgeopf._core.methods import METHODS
from edgeopf.grid import Grid
from edgeopf.grid.check import capability_excess
from edgeopf.report.units import MEGA, PowerUnits, number
from edgeopf.result.findings import on_nodes
from edgeopf.result.records import Result

# Nearer than this, in p.u., radians or as a share of the range, a limit counts as reached.
NEAR = 1e-4


class Binding(NamedTuple):
    """A limit that is reached or passed."""

    family: str  # bus, branch or generator
    element: int
    limit: str
    value: str


def binding_limits(result: Result, grid: Grid, units: PowerUnits = MEGA) -> list[Binding]:
    """Branches first, then buses and generators. A fixed value is no limit, so it is left out."""
    near = max(NEAR, METHODS[result.method].tolerance)
    return [
        *_branches(result, grid, near),
        *_buses(result, grid),
        *_generators(result, grid, near, units),
    ]


def _reached(value: float, low: float, high: float, near: float) -> Iterator[tuple[str, float]]:
    if low < high and value >= high - near:
        yield "maximum", high
    elif low < high and value <= low + near:
        yield "minimum", low


def _buses(result: Result, grid: Grid) -> Iterator[Binding]:
    for view, bus in zip(grid.views, result.buses, strict=True):
        bands = [(band.vm, band.vmin, band.vmax or math.inf, band.nodes) for band in bus.bands]
        for vm, low, high, nodes in (
            bands if view.phases else [(bus.vm, view.v_min, view.v_max, ())]
        ):
            for side, limit in _reached(vm, low, high, NEAR):
                yield Binding("bus", bus.id, f"{side} voltage{on_nodes(nodes)}", f"{limit:g} p.u.")
        if view.phases and (bus.unbalance or 0) >= view.phases.unbalance_max - NEAR:
            yield Binding("bus", bus.id, "unbalance", f"{100 * view.phases.unbalance_max:g}%")


def _branches(result: Result, grid: Grid, near: float) -> Iterator[Binding]:
    lines = {line.row: line for view in grid.views for line in view.lines}
    angles = {bus.id: math.radians(bus.va_deg) for bus in result.buses}
    for branch in result.branches:
        line = lines[branch.row]
        if branch.loading is not None and branch.loading >= 1 - near:
            unit = "MVA at 1 p.u." if line.rates_current else "MVA"
            size = f"{line.rating * grid.base_mva:g} {unit}"
            if grid.problem:
                ratings = grid.problem.branches[line.row].ratings
                size = f"{number(min(ratings))} A"
            yield Binding("branch", line.row, "rating", size)
        across = angles[line.from_bus] - angles[line.to_bus]
        for side, limit in _reached(across, line.angle_min, line.angle_max, near):
            yield Binding("branch", line.row, f"{side} angle", f"{math.degrees(limit):g} degrees")


def _generators(result: Result, grid: Grid, near: float, shown: PowerUnits) -> Iterator[Binding]:
    units, base = {unit.row: unit for view in grid.views for unit in view.generators}, grid.base_mva
    largest = max((math.hypot(out.pg_mw, out.qg_mvar) for out in result.generators), default=0)
    for output in result.generators:
        if (unit := units.get(output.row)) is None:
            continue  # its output is fixed
        for power, symbol, value, low, high in (
            ("active", shown.active, output.pg_mw, unit.p_min * base, unit.p_max * base),
            ("reactive", shown.reactive, output.qg_mvar, unit.q_min * base, unit.q_max * base),
        ):
            for side, limit in _reached(value, low, high, near * min(high - low, largest)):
                size = f"{number(limit * shown.per_mega)} {symbol}"
                yield Binding("generator", unit.row, f"{side} {power} power", size)
        p, q, margin = output.pg_mw / base, output.qg_mvar / base, near * largest / base
        if math.hypot(p, q) >= unit.s_max - min(near * unit.s_max, margin):
            size = f"{number(unit.s_max * base * shown.per_mega)} {shown.apparent}"
            yield Binding("generator", unit.row, "apparent-power rating", size)
        if capability_excess(unit, p, q) >= -min(near * (unit.q_max - unit.q_min), margin):
            place = f"{number(output.qg_mvar)} MVAr at {number(output.pg_mw)} MW"
            yield Binding("generator", unit.row, "capability curve", place)
