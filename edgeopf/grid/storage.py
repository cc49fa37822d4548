"""Batteries and ramp limits: what joins the periods of a plan.

case, stores = with_batteries(case)  # each battery is now a generator, or an inverter
batteries = batteries_of(build(case), stores)
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import inf, isfinite

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.arrays import table
from edgeopf.grid.case import Case, Matrix
from edgeopf.grid.columns import NO_LIMIT, POLYNOMIAL, Gen, GenCost
from edgeopf.grid.feeder import Feeder, Inverter, fixed_notices
from edgeopf.grid.model import Grid
from edgeopf.grid.store import Store
from edgeopf.node.equipment import LEAST_EFFICIENCY
from edgeopf.text import printable, some_of
from edgeopf.view import Battery, Generator, Ramp, View

MAX_LISTED = 20  # problems
_COLUMNS = (  # of PowerModels' table
    *("bus", "ps", "qs", "energy", "energy_rating", "charge_rating", "discharge_rating"),
    *("charge_efficiency", "discharge_efficiency", "thermal_rating", "qmin", "qmax", "r", "x"),
    *("p_loss", "q_loss", "status"),
)
_NO_COSTS = "the case has no costs, so every MWh that a generator gives costs 1"
_OLD_COLUMNS = tuple(name for name in _COLUMNS if name not in ("ps", "qs", "q_loss"))
# The first of these that is not 0 counts. Each is MW within so many minutes.
_RAMP_MINUTES = {Gen.RAMP_30: 30, Gen.RAMP_10: 10, Gen.RAMP_AGC: 1}


def with_batteries(case: Case | Feeder) -> tuple[Case | Feeder, tuple[Store, ...]]:
    """A copy of the case in which each battery is dispatched, and those batteries.

    Batteries that were no generators take the next rows. Raises InputError if any is unfit.
    """
    stores = [*case.stores, *(_from_table(case) if isinstance(case, Case) else ())]
    remarks: list[str] = _remarks(stores)
    stores = [store for store in stores if not store.is_fixed]
    problems = [
        printable(f"{store.place or case.source or case.name}: {store.name}: {problem}")
        for store in stores
        for problem in _problems(store)
    ]
    if problems:
        raise InputError(*problems[:MAX_LISTED])
    case = replace(case, stores=(), notices=(*case.notices, *remarks))
    stores = list(map(_within_circle, stores))
    if isinstance(case, Feeder):
        return _as_inverters(case, stores)
    return _as_generators(case, stores)


def has_batteries(case: Case | Feeder) -> bool:
    in_table = isinstance(case, Case) and "storage" in case.other_fields
    return in_table or any(not store.is_fixed for store in case.stores)


def batteries_of(
    grid: Grid, stores: Sequence[Store], final_charge: float | None = None
) -> tuple[Battery, ...]:
    """Those in service, in the order given. Each ends at least as full as it began, or else at
    `final_charge` percent of its capacity."""
    buses, base, batteries = generator_buses(grid), grid.base_mva, []
    for store in stores:
        if store.generator in buses:
            final = store.energy if final_charge is None else final_charge / 100 * store.energy_max
            energies = store.energy, store.energy_min, store.energy_max, final
            start, least, most, final = (energy / base for energy in energies)
            batteries.append(
                Battery(
                    *(buses[store.generator], store.generator),
                    *(start, min(least, start), most, max(final, min(least, start))),
                    *(store.charge_efficiency, store.discharge_efficiency, store.idle_loss / base),
                )
            )
    return tuple(batteries)


def ramps_of(case: Case, grid: Grid) -> tuple[Ramp, ...]:
    """The limits in MATPOWER's ramp columns, of the generators in service."""
    columns = [column for column in _RAMP_MINUTES if column < case.gen.shape[1]]
    stated = np.flatnonzero(case.gen[:, columns].any(axis=1)).tolist()
    buses, ramps, problems = generator_buses(grid) if stated else {}, [], []
    for index in (index for index in stated if index + 1 in buses):
        column = next(column for column in columns if case.gen[index, column])
        if not (limit := float(case.gen[index, column])) > 0:
            place = case.locate("gen", index)
            problems.append(f"{place}: {column.name} is {limit:g}, but must be 0 or more")
        elif limit < NO_LIMIT:
            rate = limit * 60 / _RAMP_MINUTES[column] / case.base_mva
            ramps.append(Ramp(buses[index + 1], index + 1, rate, rate))
    if problems:
        raise InputError(*problems[:MAX_LISTED])
    return tuple(ramps)


def generator_buses(grid: Grid) -> dict[int, int]:
    """The bus of each generator in service, by its row, in the order of the views."""
    views = table(grid.packed, View)
    rows = table(grid.packed, Generator, "generators")["row"].tolist()
    return dict(zip(rows, views["id"].repeat(views["generators"]["count"]).tolist(), strict=True))


def _remarks(stores: Sequence[Store]) -> list[str]:
    names = defaultdict(list)
    for store in stores:
        for remark in store.remarks:
            names[remark].append(store.name)
    return [printable(f"{remark}: {some_of(own)}") for remark, own in names.items()]


def _from_table(case: Case) -> Iterator[Store]:
    """The rows of `mpc.storage` that are in service."""
    stated, lines = case.other_fields.get("storage"), case.line_numbers.get("storage", ())
    source = case.source or case.name
    place = f"{source}, line {lines[0]}" if len(lines) else source
    try:
        matrix = np.array([] if stated is None else stated, float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{place}: mpc.storage must be a matrix of numbers") from None
    if not matrix.size:
        return
    names = {len(_COLUMNS): _COLUMNS, len(_OLD_COLUMNS): _OLD_COLUMNS}.get(matrix.shape[1])
    if names is None or matrix.ndim > 2:
        raise InputError(
            f"{place}: mpc.storage has {matrix.shape[1]} columns, but needs PowerModels' 17, "
            "or the 14 of its older files"
        )
    known = (case.bus_rows(matrix[:, 0]) >= 0).tolist()
    for index, values in enumerate(matrix.tolist()):
        own = dict(zip(names, values, strict=True))
        if not own["status"] <= 0:
            place = f"{source}, line {lines[index]}" if index < len(lines) else source
            yield _store(index + 1, own, known[index])._replace(place=place)


def _store(row: int, own: dict[str, float], has_bus: bool) -> Store:
    """PowerModels rates the flow through the store, which also feeds the standing loss."""
    lacking = {
        "a battery's converter is taken to have no r and x": own["r"] or own["x"],
        "a battery's q_loss is not modelled": own.get("q_loss"),
    }
    refusals = [f"{name} is NaN" for name, value in own.items() if value != value]
    refusals += [] if has_bus else [f"unknown bus {own['bus']:.16g}"]
    ratings = ("charge_rating", "discharge_rating", "thermal_rating")
    refusals += [
        f"{name} is {own[name]:g}, but must be 0 or more" for name in ratings if own[name] < 0
    ]
    return Store(
        *(row, f"storage {row}", own["energy"], 0.0, own["energy_rating"]),
        p_min=-own["charge_rating"] - own["p_loss"],
        p_max=own["discharge_rating"] - own["p_loss"],
        q_min=own["qmin"],
        q_max=own["qmax"],
        s_max=own["thermal_rating"] or inf,
        charge_efficiency=own["charge_efficiency"],
        discharge_efficiency=own["discharge_efficiency"],
        idle_loss=own["p_loss"],
        remarks=tuple(text for text, value in lacking.items() if value),
        refusal=", and ".join(refusals),
        bus=own["bus"],
    )


def _within_circle(store: Store) -> Store:
    """With finite limits where its rating implies them."""
    radius = store.s_max
    return store._replace(
        p_min=max(store.p_min, -radius),
        p_max=min(store.p_max, radius),
        q_min=max(store.q_min, -radius),
        q_max=min(store.q_max, radius),
    )


def _problems(store: Store) -> Iterator[str]:
    if store.refusal:
        yield store.refusal
        return
    if not (0 <= store.energy_min <= store.energy_max < NO_LIMIT and store.energy_max > 0):
        yield (
            f"its energy may range from {store.energy_min:g} to {store.energy_max:g} MWh, "
            "but needs a finite range above 0"
        )
    elif not 0 <= store.energy <= store.energy_max:
        yield f"it holds {store.energy:g} MWh, but must hold 0 to {store.energy_max:g} MWh"
    efficiencies = {"charge": store.charge_efficiency, "discharge": store.discharge_efficiency}
    for name, value in efficiencies.items():
        if not LEAST_EFFICIENCY <= value <= 1:
            yield f"its {name} efficiency is {value:g}, but must be from {LEAST_EFFICIENCY} to 1"
    if not 0 <= store.idle_loss < NO_LIMIT:
        yield f"its standing loss is {store.idle_loss:g} MW, but must be finite, and 0 or more"
        return
    own = _within_circle(store)
    for unit, low, high in (("MW", own.p_min, own.p_max), ("MVAr", own.q_min, own.q_max)):
        if not -NO_LIMIT < low <= high < NO_LIMIT:
            yield f"its power may range from {low:g} to {high:g} {unit}, but needs a finite range"


def _as_inverters(feeder: Feeder, stores: list[Store]) -> tuple[Feeder, tuple[Store, ...]]:
    units = {unit.name: unit for unit in feeder.inverters}
    stores = [store for store in stores if store.legs or store.name in units]
    for store in stores:
        limits = store.p_min, store.p_max, store.q_min, store.q_max, store.s_max
        p_min, p_max, q_min, q_max, s_max = (1e6 * limit for limit in limits)
        unit = Inverter(store.name, store.legs, p_min, p_max, q_min, q_max, s_max, inf)
        if stated := units.get(store.name):
            unit = unit._replace(legs=stated.legs, costs=stated.costs)
        units[store.name] = unit._replace(window=store.window)
    rows = {name: row for row, name in enumerate(units, start=len(feeder.supplies) + 1)}
    demands = tuple(d for d in feeder.demands if not (d.generates and d.name in units))
    was, now = fixed_notices(feeder.demands), fixed_notices(demands)
    notices = (*(notice for notice in feeder.notices if notice not in was), *now)
    feeder = replace(feeder, inverters=tuple(units.values()), demands=demands, notices=notices)
    return feeder, tuple(store._replace(generator=rows[store.name]) for store in stores)


def _as_generators(case: Case, stores: list[Store]) -> tuple[Case, tuple[Store, ...]]:
    fields = {key: value for key, value in case.other_fields.items() if key != "storage"}
    case, count = replace(case, other_fields=fields), len(case.gen)
    if not stores:
        return case, ()
    new = [store for store in stores if not store.generator]
    rows = {store.row: row for row, store in enumerate(new, start=count + 1)}
    stores = [store._replace(generator=store.generator or rows[store.row]) for store in stores]
    gen = _longer(case.gen, len(new))
    s_max = _longer(np.zeros(count) if case.gen_s_max is None else case.gen_s_max, len(new))
    if len(s_max) != len(gen):
        return case, ()  # its validation names the fault
    gen[count:, Gen.GEN_BUS] = [store.bus for store in new]
    gen[count:, [Gen.VG, Gen.MBASE, Gen.GEN_STATUS]] = 1, case.base_mva, 1
    for store in stores:
        limits = store.p_min, store.p_max, store.q_min, store.q_max
        gen[store.generator - 1, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]] = limits
        s_max[store.generator - 1] = store.s_max if isfinite(store.s_max) else 0
        # With PMAX at exactly 0, it would count as a load whose Q is tied to its P.
        gen[store.generator - 1, Gen.PMAX] = store.p_max or 1e-12
    names = [case.element("gen", index) for index in range(count)] + [store.name for store in new]
    planes = case.gen_capability
    case = replace(
        case,
        gen=gen,
        gencost=_costs(case, len(new), [store.generator - 1 for store in stores]),
        gen_s_max=s_max,
        gen_capability=None if planes is None else _longer(planes, len(new)),
        elements={**case.elements, "gen": names},
        notices=(*case.notices, *[_NO_COSTS] * (case.gencost is None)),
    )
    return case, tuple(stores)


def _longer(matrix: Matrix, rows: int) -> Matrix:
    return np.concatenate([matrix, np.zeros((rows, *np.shape(matrix)[1:]))])


def _costs(case: Case, added: int, batteries: list[int]) -> Matrix:
    """`gencost` with rows for the added generators, whose power is free."""
    count = len(case.gen)
    if case.gencost is None:
        costs = np.tile([POLYNOMIAL, 0, 0, 2, 1.0, 0], (count + added, 1))
        costs[batteries, GenCost.COST] = 0
        return costs
    free = np.zeros((added, case.gencost.shape[1]))
    free[:, GenCost.MODEL] = POLYNOMIAL
    if len(case.gencost) == 2 * count:
        return np.concatenate([case.gencost[:count], free, case.gencost[count:], free])
    return np.concatenate([case.gencost, free])
