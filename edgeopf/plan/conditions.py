"""What a profile makes of a grid's loads, sun and price in each period."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid import Case, Feeder, Grid
from edgeopf.grid.arrays import table
from edgeopf.grid.case import Matrix
from edgeopf.grid.roles import can_follow_sun, is_solar
from edgeopf.node.equipment import source_among
from edgeopf.profile.model import PRICE, Key, Profile
from edgeopf.text import printable, some_of
from edgeopf.view import Generator, View


@dataclass(frozen=True, eq=False)
class Conditions:
    """Matrices have a row for each period."""

    stated_loads: Matrix  # by view: the per-unit P and Q that a profile scales
    load_shares: Matrix  # by view
    solar: dict[int, float]  # the MW of full sun, by the generator's row
    solar_shares: Matrix  # in that order
    sources: tuple[int, ...]  # the generators' rows
    prices: tuple[float, ...]  # per MWh from a source; or none
    notices: tuple[str, ...]


def conditions_of(
    case: Case | Feeder, grid: Grid, profile: Profile, batteries: Collection[int], has_costs: bool
) -> Conditions:
    """`batteries` has their generators' rows. Raises InputError if the columns do not fit."""
    units, sources = _units_and_sources(grid, batteries)
    others = {row: unit for row, unit in units.items() if unit not in sources}
    loads = _stated_loads(case, grid)
    buses = table(grid.packed, View)["id"].tolist()
    peaks = dict(zip(buses, (loads[:, 0] * grid.base_mva).tolist(), strict=True))
    if problems := list(_misfits(grid, profile, peaks, units, bool(sources))):
        raise InputError(*(printable(f"{profile.source}: {problem}") for problem in problems))

    named = {element for kind, element in profile.columns if kind == "solar" and element}
    sunny = solar_generators(case, grid, batteries, has_costs)
    extra = {row: units[row].p_max * grid.base_mva for row in sorted(named - sunny.keys())}
    shares = np.hstack([profile.shares("solar", own, profile.times, 1.0) for own in (sunny, extra)])
    notices = list(_remarks(grid, profile, peaks, sunny.keys() - named, others.keys() - named))
    if (shares > 1 + 1e-9).any():
        notices.append("solar power beyond a generator's Pmax is not used")
    if isinstance(case, Case) and case.fixed_output is not None and case.fixed_output.any():
        notices.append("units that are not controllable keep their output in every period")
    prices = profile.columns.get(PRICE)
    return Conditions(
        stated_loads=loads,
        load_shares=profile.shares("load", peaks, profile.times, 1.0),
        solar=sunny | extra,
        solar_shares=shares.clip(max=1.0),
        sources=tuple(unit.row for unit in sources),
        prices=prices.values if prices else (),
        notices=tuple(map(printable, notices)),
    )


def solar_generators(
    case: Case | Feeder, grid: Grid, batteries: Collection[int], has_costs: bool
) -> dict[int, float]:
    """The MW of full sun, by row."""
    (units, sources), marked = _units_and_sources(grid, batteries), _marked_solar(case)
    return {
        row: unit.p_max * grid.base_mva
        for row, unit in sorted(units.items())
        if unit not in sources
        if is_solar(unit, sources if has_costs else ()) or (row in marked and can_follow_sun(unit))
    }


def _units_and_sources(
    grid: Grid, batteries: Collection[int]
) -> tuple[dict[int, Generator], list[Generator]]:
    """All generators but the batteries, by row; and the sources among them."""
    units = {unit.row: unit for view in grid.views for unit in view.generators}
    units = {row: unit for row, unit in units.items() if row not in batteries}
    references = (view for view in grid.views if view.reference_angle is not None)
    candidates = ([unit for unit in view.generators if unit.row in units] for view in references)
    sources = [source_among(own) for own in candidates if own]
    return units, sources + [g for g in units.values() if g.source and g not in sources]


def _stated_loads(case: Case | Feeder, grid: Grid) -> Matrix:
    """Without the fixed units, which a view's load nets off."""
    views = table(grid.packed, View)
    if problem := grid.problem:
        totals = dict.fromkeys(problem.nodes_at, 0j)
        for demand in problem.demands:
            if demand.follows_load:
                totals[problem.bus_of(demand.legs[0][0])] += demand.power * len(demand.legs)
        powers = np.array(list(totals.values())) / problem.base_va
        return np.column_stack([powers.real, powers.imag])
    loads: Matrix = np.column_stack([views["p_load"], views["q_load"]])
    if isinstance(case, Case) and case.fixed_output is not None:
        loads += case.fixed_output[case.bus_rows(views["id"])] / case.base_mva
        loads[abs(loads) < 1e-15] = 0  # rounding
    return loads


def _marked_solar(case: Case | Feeder) -> Collection[int]:
    """The rows that the source calls solar, whatever they cost."""
    if isinstance(case, Feeder):
        first = len(case.supplies) + 1
        return {row for row, unit in enumerate(case.inverters, first) if unit.nameplate}
    return {
        row
        for field, word in (("genfuel", "solar"), ("gentype", "pv"))
        for row, label in enumerate(np.array(case.other_fields.get(field), object).flat, start=1)
        if isinstance(label, str) and label.lower() == word
    }


def _misfits(
    grid: Grid,
    profile: Profile,
    peaks: dict[int, float],
    units: dict[int, Generator],
    has_source: bool,
) -> Iterator[str]:
    for (kind, element), column in profile.columns.items():
        title = f"column {kind}" + ("" if element is None else f"_{element}")
        if kind == "price" and not has_source:
            yield f"{title}: no reference bus has a generator, so there is no source to price"
        elif kind == "load" and element is not None and element not in peaks:
            yield f"{title}: the case has no bus {element} in service"
        elif kind == "load" and element is not None and not peaks[element] and any(column.values):
            yield f"{title}: the case has no load there to scale"
        elif kind == "load" and column.in_mw and element is None and not sum(peaks.values()):
            yield f"{title}: the case has no load to scale"
        elif kind == "solar" and element is not None and element not in units:
            yield f"{title}: the case has no generator {element} in service, other than a battery"
        elif kind == "solar" and element is not None and not 0 <= units[element].p_max < np.inf:
            yield f"{title}: {_name(grid, element)} has no finite Pmax to scale"


def _remarks(
    grid: Grid,
    profile: Profile,
    peaks: dict[int, float],
    sunny: Collection[int],
    units: Collection[int],
) -> Iterator[str]:
    """`sunny` and `units` have the rows of generators that have no column of their own."""
    columns = profile.columns
    if Key("load") not in columns and any(
        p and ("load", b) not in columns for b, p in peaks.items()
    ):
        yield "the profile has no column load, so loads without a column are the case's"
    if Key("solar") not in columns:
        if names := some_of(_name(grid, row) for row in sorted(sunny)):
            yield f"the profile has no column solar, so these can give Pmax day and night: {names}"
    elif names := some_of(_name(grid, row) for row in sorted(units) if row not in sunny):
        yield f"not taken for solar, and so always available without a column solar_N: {names}"
    elif not sunny and not any(kind == "solar" and element for kind, element in columns):
        yield "the column solar is not used: the case has no generator for it"


def _name(grid: Grid, row: int) -> str:
    return grid.generator_names.get(row, f"generator {row}")
