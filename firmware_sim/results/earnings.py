"""What the batteries earned, beside what perfect foresight of the true plant would have."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

from edgeopf.grid import Grid
from edgeopf.grid.costs import cost_at
from edgeopf.in_process import plan_in_process
from edgeopf.node.devices.safety import pin
from edgeopf.node.equipment import Storage
from edgeopf.solver import solve_grid
from edgeopf.view import MAX_PERIODS, Battery, Horizon, Settings, View
from firmware_sim.plant.model import PlantModel
from firmware_sim.plant.state import TrueGrid


class Earnings(NamedTuple):
    """Costs are over the run. One that could not be found is None, and `notes` says why."""

    cost: float | None  # at every moment, settled or not, and with the shortfall
    shortfall_cost: float  # of buying the energy that a battery lacks at the end
    cost_at_rest: float | None  # of the ideal, with batteries that give only reactive power
    cost_with_foresight: float | None
    foreseen: Mapping[int, Sequence[float]]  # by row: its p.u. hours at the start and each step
    notes: tuple[str, ...]

    @property
    def percent(self) -> float | None:
        """Of what the batteries could have added."""
        if self.cost is None or self.cost_at_rest is None or self.cost_with_foresight is None:
            return None
        possible = self.cost_at_rest - self.cost_with_foresight
        return 100 * (self.cost_at_rest - self.cost) / possible if possible > 0 else None


class Ledger:
    def __init__(self, plant: PlantModel) -> None:
        self._plant, self._stores = plant, plant.stores
        self._cost: float | None = 0.0
        self._steps: list[tuple[TrueGrid | None, float]] = []
        self._dearest = 0.0

    def spend(self, cost_per_hour: float | None, hours: float) -> None:
        """None is a time in which the plant had no solution."""
        known = self._cost is not None and cost_per_hour is not None
        self._cost = (self._cost or 0.0) + (cost_per_hour or 0.0) * hours if known else None

    def add_step(self, grid: TrueGrid | None, hours: float, price: float) -> None:
        self._steps.append((grid, hours))
        self._dearest = max(self._dearest, price)

    def close(self, energies: Mapping[int, float]) -> Earnings:
        """Of the last `energies`, a lack costs the highest price, and a surplus earns nothing."""
        lack = sum(
            max(own.final_energy - energies[row], 0.0) / own.charge_efficiency
            for row, own in self._stores.items()
        )
        shortfall = lack * self._plant.grid.base_mva * self._dearest
        cost = None if self._cost is None else self._cost + shortfall
        steps = [(grid, hours) for grid, hours in self._steps if grid]
        if len(steps) < len(self._steps) or len(steps) > MAX_PERIODS or _change(steps):
            cause = f"needs the same switches and taps in all steps, and {MAX_PERIODS:,} at most"
            return Earnings(cost, shortfall, None, None, {}, (f"perfect foresight {cause}",))
        at_rest = _least_cost(steps, {row: [0.0] * len(steps) for row in self._stores})
        powers = _plan(steps, self._stores)
        foreseen = {
            row: list(
                accumulate(
                    (-own.drain(p) * hours for p, (_, hours) in zip(series, steps, strict=True)),
                    initial=own.final_energy,
                )
            )
            for row, series in powers.items()
            if (own := self._stores[row])
        }
        best = _least_cost(steps, powers) if powers else None
        notes = ("the true plant has no optimum with its batteries at rest",) * (at_rest is None)
        notes += ("the true plant has no optimal plan",) * (best is None)
        return Earnings(cost, shortfall, at_rest, best, foreseen, notes)


Steps = Sequence[tuple[TrueGrid, float]]  # with their hours


def _change(steps: Steps) -> bool:
    lines = [[view.lines for view in own.grid.views] for own, _ in steps]
    return any(own != lines[0] for own in lines)


def _plan(steps: Steps, stores: Mapping[int, Storage]) -> dict[int, list[float]]:
    """Each battery's power in each step; or nothing, if there is no optimum."""
    grid, rows = steps[0][0]
    buses = {unit.row: view.id for view in grid.views for unit in view.generators}
    if not all(rows.get(row) in buses for row in stores):
        return {}
    batteries = tuple(
        Battery(
            *(buses[rows[row]], rows[row], own.final_energy),
            *(min(own.energy_min, own.final_energy), own.energy_max, own.final_energy),
            *(own.charge_efficiency, own.discharge_efficiency, own.idle_loss),
        )
        for row, own in stores.items()
    )
    horizon = Horizon(tuple(hours for _, hours in steps), batteries)
    periods, _ = plan_in_process([own.grid.views for own, _ in steps], horizon, Settings())
    if any(answer.status != "optimal" for answer in periods[0]):
        return {}
    powers = [{out.row: out.p for answer in own for out in answer.outputs} for own in periods]
    return {row: [own[rows[row]] for own in powers] for row in stores}


def _least_cost(steps: Steps, powers: Mapping[int, Sequence[float]]) -> float | None:
    """With the batteries at those powers. Each step's optimum passes the AC check."""
    total = 0.0
    for at, ((grid, rows), hours) in enumerate(steps):
        held = {rows[row]: series[at] for row, series in powers.items() if row in rows}
        if (cost := _cost(replace(grid, views=tuple(_held(v, held) for v in grid.views)))) is None:
            return None
        total += cost * hours
    return total


def _held(view: View, powers: Mapping[int, float]) -> View:
    return view._replace(generators=tuple(pin(g, powers.get(g.row), None) for g in view.generators))


def _cost(grid: Grid) -> float | None:
    result = solve_grid(grid, Settings())
    units = {unit.row: unit for view in grid.views for unit in view.generators}
    costs = (
        cost_at(unit.cost_p, out.pg_mw / grid.base_mva)
        + cost_at(unit.cost_q, out.qg_mvar / grid.base_mva)
        for out in result.generators
        if (unit := units.get(out.row))
    )
    return sum(costs) if result.status == "optimal" else None
