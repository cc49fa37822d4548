"""The [plant] table: how the true feeder differs from the model that the nodes are given."""

import math
import random
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

from edgeopf.grid.feeder import Demand, Inverter
from edgeopf.report.units import counted
from edgeopf.tables import Table, as_number, shown
from edgeopf.view import GROUND
from firmware_sim.plant.model import Move, PlantModel
from firmware_sim.scenario.faults import read_time

MAX_FACTOR = 10.0
MAX_OFFSET_PU = 0.5
_EFFICIENCIES = ("charge_efficiency", "discharge_efficiency")


class Mismatch(NamedTuple):
    """What differs beside the impedances and loads, which the plant itself holds."""

    source_steps: tuple[tuple[float, float], ...] = ()  # from each time on, the offset in p.u.
    sensor_offsets: Mapping[int, float] = MappingProxyType({})  # by bus, in p.u.

    def source_offset(self, time: float) -> float:
        return next((offset for start, offset in self.source_steps[::-1] if start <= time), 0.0)


def read_mismatch(table: Table, model: PlantModel, seed: int) -> tuple[PlantModel, Mismatch]:
    """Return the true plant. Each element draws its own factor or offset."""

    def draws(key: str, labels: list[int], low: float, high: float) -> dict[int, float]:
        draw = random.Random(f"{seed} {key}")
        return {label: draw.uniform(low, high) for label in labels}

    def factors(key: str, labels: list[int], least: float) -> dict[int, float]:
        return draws(key, labels, *_range(table, key, least))

    longer = factors("impedance_factor", sorted(model.lines), 1 / MAX_FACTOR)
    heavier = factors("load_factor", model.buses, 0.0)
    lines = {
        row: line._replace(r=line.r * longer[row], x=line.x * longer[row])
        for row, line in model.lines.items()
    }
    views = tuple(
        view._replace(
            p_load=view.p_load * heavier[view.id],
            q_load=view.q_load * heavier[view.id],
            lines=tuple(lines[line.row] for line in view.lines),
        )
        for view in model.grid.views
    )
    differences = model.differences._replace(impedances=longer)
    if model.has_phases:
        differences = differences._replace(
            moves=_moves(table, model, seed), controls=table.flag("controls", True)
        )
    for key in ("wrong_phase_share", "controls"):
        if key in table and not model.has_phases:
            table.fault(f"{key} needs an OpenDSS feeder")
    units = dict(model.units)
    for row, factor in factors("efficiency_factor", list(model.stores), 1 / MAX_FACTOR).items():
        own = model.stores[row]
        true = {key: min(getattr(own, key) * factor, 1.0) for key in _EFFICIENCIES}
        units[row] = units[row]._replace(store=own._replace(**true))
    if "efficiency_factor" in table and not model.stores:
        table.fault("efficiency_factor needs [batteries]")
    most = table.number("sensor_offset_pu", 0.0, 0, MAX_OFFSET_PU)
    steps = sorted(map(_source_step, table.tables("source_step")))
    table.finish()
    grid = replace(model.grid, views=views)
    plant = replace(model, grid=grid, lines=lines, units=units, differences=differences)
    return plant, Mismatch(tuple(steps), draws("sensor_offset_pu", model.buses, -most, most))


def _moves(table: Table, model: PlantModel, seed: int) -> tuple[Move, ...]:
    """A house is all the loads and inverters between one phase of a bus and its neutral."""
    assert model.grid.problem
    problem, houses = model.grid.problem, defaultdict(list)
    nodes = problem.feeder.nodes

    def is_phase(node: int) -> bool:
        return node != GROUND and nodes[node].number <= 3

    units: list[Demand | Inverter] = [*problem.demands, *problem.inverters.values()]
    for unit in units:
        (start, end), *others = unit.legs
        if not others and is_phase(start) and not is_phase(end):
            houses[start].append(unit.name)
    choices = {
        node: [n for n in problem.nodes_at[nodes[node].bus] if is_phase(n) and n != node]
        for node in sorted(houses)
    }
    movable = [node for node, others in choices.items() if others]
    share = table.number("wrong_phase_share", 0.0, 0, 1)
    count = math.ceil(round(share * len(houses), 9))
    if share and not 0 < count <= len(movable):
        cause = (
            f"of {counted(len(houses), 'house')}, {len(movable)} have another phase at their bus"
        )
        table.fault(f"wrong_phase_share cannot be {share:g}: {cause}")
        return ()
    draw = random.Random(f"{seed} wrong_phase_share")
    return tuple(
        Move(
            problem.id_of(node),
            nodes[node].number,
            nodes[draw.choice(choices[node])].number,
            tuple(houses[node]),
        )
        for node in sorted(draw.sample(movable, count))
    )


def _range(table: Table, key: str, least: float) -> tuple[float, float]:
    raw = table.raw(key, 1.0)
    match list(map(as_number, raw if isinstance(raw, list) else [raw, raw])):
        case [float(low), float(high)] if least <= low <= high <= MAX_FACTOR:
            return low, high
    wanted = f"a number or [LOW, HIGH], from {least:g} to {MAX_FACTOR:g}"
    table.fault(f"{key} must be {wanted}, not {shown(raw)}")
    return 1.0, 1.0


def _source_step(table: Table) -> tuple[float, float]:
    step = read_time(table, "start"), table.number("offset_pu", None, -MAX_OFFSET_PU, MAX_OFFSET_PU)
    table.finish()
    return step
