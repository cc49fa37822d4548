"""The [plant] table: how the true feeder differs from the model that the nodes are given."""

import random
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

from edgeopf.tables import Table, as_number, shown
from firmware_sim.plant.model import PlantModel
from firmware_sim.scenario.faults import read_time

MAX_FACTOR = 10.0
MAX_OFFSET_PU = 0.5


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
    most = table.number("sensor_offset_pu", 0.0, 0, MAX_OFFSET_PU)
    steps = sorted(map(_source_step, table.tables("source_step")))
    table.finish()
    plant = replace(model, grid=replace(model.grid, views=views), lines=lines)
    return plant, Mismatch(tuple(steps), draws("sensor_offset_pu", model.buses, -most, most))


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
