"""Each period's views, written into copies of the grid's packed views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeopf._core.packed import Packed
from edgeopf.grid import Grid
from edgeopf.grid.arrays import dtype_of, table
from edgeopf.grid.case import Indices, Matrix
from edgeopf.grid.feeder_problem import Inputs, Problem
from edgeopf.grid.feeder_rows import ViewWriter
from edgeopf.plan.conditions import Conditions
from edgeopf.view import Generator, View

_CELL = 8  # bytes


class Periods(NamedTuple):
    views: list[Packed[View]]
    solar_mw: Matrix  # what is available, by period and solar generator
    inputs: Sequence[Inputs] = ()  # of a feeder
    notices: tuple[str, ...] = ()


def balanced_periods(grid: Grid, conditions: Conditions) -> Periods:
    packed, shares = grid.packed, conditions.load_shares
    cells = np.tile(np.frombuffer(memoryview(packed)), (len(shares), 1))
    buses = np.arange(len(packed)) * (dtype_of(View).itemsize // _CELL)
    for name, stated in zip(("p_load", "q_load"), conditions.stated_loads.T, strict=True):
        place = buses + _offset(View, name)
        cells[:, place] = cells[0, place] - stated + stated * shares
    units = _generator_cells(packed, list(conditions.solar))
    least, most = (units + _offset(Generator, name) for name in ("p_min", "p_max"))
    cells[:, most] *= conditions.solar_shares
    cells[:, least] = np.minimum(cells[:, least], cells[:, most])
    return Periods(_priced(grid, cells, conditions), cells[:, most] * grid.base_mva)


def feeder_periods(
    grid: Grid, problem: Problem, writer: ViewWriter, conditions: Conditions
) -> Periods:
    stated, count = problem.inputs, len(conditions.load_shares)
    view_of = {bus: index for index, bus in enumerate(problem.nodes_at)}
    at = [view_of[problem.bus_of(demand.legs[0][0])] for demand in problem.demands]
    follows = np.array([demand.follows_load for demand in problem.demands], bool)
    powers = stated.powers * np.where(follows, conditions.load_shares[:, at], 1.0)

    index_of = {row: index for index, row in enumerate(problem.inverters)}
    solar = [index_of[row] for row in conditions.solar]
    units = [problem.inverters[row] for row in conditions.solar]
    is_off = conditions.solar_shares < np.array([unit.cut_out for unit in units])
    has_vars = ~is_off | np.array([unit.has_vars_when_off for unit in units], bool)
    ranges = np.tile(stated.ranges, (count, 1, 1))
    p_min, p_max, q_min, q_max, _, available = np.moveaxis(ranges, 2, 0)
    p_max[:, solar] *= conditions.solar_shares * ~is_off
    p_min[:], available[:, solar] = np.minimum(p_min, p_max), p_max[:, solar]
    q_min[:, solar] *= has_vars
    q_max[:, solar] *= has_vars

    inputs = [Inputs(*own) for own in zip(np.ascontiguousarray(powers), ranges, strict=True)]
    cells = np.array([np.frombuffer(memoryview(writer.views(own))) for own in inputs])
    is_lost = bool((is_off & (conditions.solar_shares > 0)).any())
    notices = ("a PVSystem gives nothing while its sun is below its %CutOut",) * is_lost
    return Periods(_priced(grid, cells, conditions), p_max[:, solar] / 1e6, inputs, notices)


def _priced(grid: Grid, cells: Matrix, conditions: Conditions) -> list[Packed[View]]:
    """Put each period's price behind its cells, as the cost of every source."""
    if conditions.prices:
        slopes = np.array(conditions.prices) * grid.base_mva
        spans = [cells.shape[1], 2], [0, 0]  # of the cost's coefficients, and of its points
        cells = np.column_stack([cells, np.zeros(len(cells)), slopes])
        for cell in _generator_cells(grid.packed, conditions.sources).tolist():
            cost = cell + _offset(Generator, "cost_p")
            cells.view(np.int32)[:, 2 * cost : 2 * cost + 4] = np.ravel(spans)
    return [Packed(View, len(grid.packed), own) for own in np.ascontiguousarray(cells)]


def _offset(kind: type, field: str) -> int:
    fields = dtype_of(kind).fields
    assert fields
    return fields[field][1] // _CELL


def _generator_cells(views: Packed[View], rows: Sequence[int]) -> Indices:
    """The cell at which each of these generators' records begins."""
    spans = table(views, View)["generators"]
    width = dtype_of(Generator).itemsize // _CELL
    starts = [
        first + width * k
        for first, count in spans[spans["count"] > 0].tolist()
        for k in range(count)
    ]
    known: NDArray[np.int64] = table(views, Generator, "generators")["row"]
    start_of = dict(zip(known.tolist(), starts, strict=True))
    return np.array([start_of[row] for row in rows], np.intp)
