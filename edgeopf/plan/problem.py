"""A plan's problem: a case, its batteries and a profile, as all that the agents are given."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid import Case, Feeder, Grid
from edgeopf.grid.arrays import table
from edgeopf.grid.feeder_options import FeederOptions
from edgeopf.grid.feeder_problem import pose
from edgeopf.grid.feeder_views import convert
from edgeopf.grid.storage import batteries_of, ramps_of, with_batteries
from edgeopf.grid.store import Store
from edgeopf.plan.conditions import Conditions, conditions_of
from edgeopf.plan.periods import Periods, balanced_periods, feeder_periods
from edgeopf.profile.model import PRICE, Profile
from edgeopf.solver import prepare
from edgeopf.text import printable
from edgeopf.view import MAX_PERIODS, MAX_TIES, Generator, Horizon, Ramp, Settings

MAX_BUS_PERIODS = 2_000_000  # buses times periods


@dataclass(frozen=True, eq=False)
class PlanProblem:
    grid: Grid  # as the case states it, with each battery as a generator
    labels: tuple[str, ...]  # each period's time
    conditions: Conditions
    periods: Periods
    horizon: Horizon
    stores: tuple[Store, ...]  # one for each of the horizon's batteries
    notices: tuple[str, ...]


def pose_plan(
    case: Case | Feeder,
    profile: Profile,
    options: FeederOptions,
    final_charge: float | None = None,
) -> PlanProblem:
    """Validate the case and the profile together, or raise an InputError."""
    _check_profile(profile, options)
    has_costs = isinstance(case, Feeder) or case.gencost is not None
    case, stores = with_batteries(case)
    if isinstance(case, Feeder):
        grid, writer = convert(pose(case, options))
    else:
        grid = prepare(case, Settings(), options)
    place = case.source or case.name
    if len(grid.packed) * len(profile.hours) > MAX_BUS_PERIODS:
        raise InputError(
            f"{place}: {len(grid.packed):,} buses in {len(profile.hours):,} periods are beyond "
            f"the limit of {MAX_BUS_PERIODS:,} for their product: use fewer, longer periods"
        )
    batteries = batteries_of(grid, stores, final_charge)
    rows = {battery.row for battery in batteries}
    conditions = conditions_of(case, grid, profile, rows, has_costs)
    if grid.problem:
        periods = feeder_periods(grid, grid.problem, writer, conditions)
    else:
        periods = balanced_periods(grid, conditions)
    stated = ramps_of(case, grid) if isinstance(case, Case) else ()
    horizon = Horizon(profile.hours, batteries, tuple(_binding(stated, periods, profile.hours)))
    if (ties := len(batteries) + len(horizon.ramps)) > MAX_TIES:
        raise InputError(
            f"{place}: it has {ties:,} batteries and ramp limits, and a plan takes {MAX_TIES}"
        )
    notices = [*grid.notices, *profile.notices, *profile.period_notices]
    notices += [*conditions.notices, *periods.notices]
    for store in stores:
        if store.generator not in rows:
            notices.append(printable(f"{store.name} is left out, as its bus is not in service"))
        elif store.energy < store.energy_min:
            notices.append(printable(f"{store.name} starts below its reserve, and goes no lower"))
    if not ties:
        notices.append("no battery and no ramp limit joins the periods")
    serving = tuple(store for store in stores if store.generator in rows)
    return PlanProblem(grid, profile.labels, conditions, periods, horizon, serving, tuple(notices))


def _check_profile(profile: Profile, options: FeederOptions) -> None:
    problems = list(profile.period_problems)
    if len(profile.hours) > MAX_PERIODS:
        problems.append(
            f"{profile.source}: it has {len(profile.hours):,} rows, and a plan has at most "
            f"{MAX_PERIODS:,} periods: use fewer, longer ones"
        )
    if PRICE in profile.columns and options.source_price is not None:
        problems.append(f"{profile.source}: it has prices, so the plan takes no source_price")
    if problems:
        raise InputError(*problems)


def _binding(ramps: Sequence[Ramp], periods: Periods, hours: Sequence[float]) -> Iterator[Ramp]:
    """Those that are narrower than their generator's range, between some two periods."""
    if not ramps:
        return
    units = np.array([table(views, Generator, "generators") for views in periods.views])
    column = {row: index for index, row in enumerate(units[0]["row"].tolist())}
    for ramp in ramps:
        low, high = (units[side][:, column[ramp.row]] for side in ("p_min", "p_max"))
        rise, fall = (high[1:] - low[:-1]) / hours[:-1], (high[:-1] - low[1:]) / hours[:-1]
        if rise.max() > ramp.up or fall.max() > ramp.down:
            yield ramp
