"""The one conversion from a case's units and conventions to the agents' per-unit views."""

from dataclasses import dataclass, field
from math import inf, radians

import numpy as np

from edgeopf.grid import capability
from edgeopf.grid.case import Case, Mask, Matrix
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.grid.costs import per_unit_cost
from edgeopf.grid.feeder_problem import Problem
from edgeopf.grid.islands import Island, is_dispatchable_load
from edgeopf.grid.unmodelled import ignored_fields
from edgeopf.grid.validate import faulty_branches, validate
from edgeopf.node.equipment import Capacitor, Regulator
from edgeopf.text import some_of
from edgeopf.view import Cost, Generator, Line, View, lines_by_bus

NO_LIMIT = 1e10  # MW, MVAr or MVA


@dataclass(frozen=True)
class Grid:
    """A valid case in per unit: one view for each bus in service, in the file's order."""

    name: str
    base_mva: float
    views: tuple[View, ...] = field(repr=False)
    bus_names: dict[int, str] = field(default_factory=dict, repr=False)
    notices: tuple[str, ...] = ()
    open_lines: tuple[Line, ...] = field(default=(), repr=False)  # in no view, but could close
    # By row, where the source has names of its own for them, such as "sgen 3".
    generator_names: dict[int, str] = field(default_factory=dict, repr=False)
    branch_names: dict[int, str] = field(default_factory=dict, repr=False)
    problem: Problem | None = field(default=None, repr=False)  # of an unbalanced feeder
    regulators: dict[int, Regulator] = field(default_factory=dict, repr=False)  # by their line
    capacitors: dict[int, Capacitor] = field(default_factory=dict, repr=False)


def build(case: Case) -> Grid:
    """Validate a case, raising an InputError with all its problems, and convert it."""
    islands = validate(case)
    notices = [*case.notices, *ignored_fields(case)]
    angles = _reference_angles(case, [island for island in islands if island.sources], notices)
    buses, generators, closed = case.in_service()
    if dead := [row for island in islands if not island.sources for row in island.buses]:
        buses[dead] = False
        names = some_of([case.element("bus", row) for row in dead])
        notices.append(f"left out, with no load and no path to a source: {names}")
    live = buses[case.bus_rows(case.branch[:, : Branch.T_BUS + 1])].all(axis=1)
    opened = live & ~closed
    open_lines = _lines(case, opened & ~faulty_branches(case, opened)) if opened.any() else []

    labels = case.bus[buses, Bus.BUS_I].astype(np.int64).tolist()
    lines_at = lines_by_bus(_lines(case, live & closed))
    generators_at = _generators(case, generators, notices)
    powers = (case.bus[buses, Bus.PD : Bus.BS + 1] / case.base_mva).tolist()
    bands = case.bus[buses][:, [Bus.VMIN, Bus.VMAX]].clip(min=0).tolist()
    views = tuple(
        View(
            *(label, p, q, g, b, low, high if high < NO_LIMIT else inf),
            reference_angle=angles.get(label),
            generators=tuple(generators_at.get(label, ())),
            lines=lines_at[label],
        )
        for label, (p, q, g, b), (low, high) in zip(labels, powers, bands, strict=True)
    )
    named = zip(case.bus[:, Bus.BUS_I].tolist(), case.bus_names, buses, strict=False)
    bus_names = {int(label): name for label, name, kept in named if name and kept}
    return Grid(
        name=case.name,
        base_mva=case.base_mva,
        views=views,
        bus_names=bus_names,
        notices=tuple(notices),
        open_lines=tuple(open_lines),
        generator_names=dict(enumerate(case.elements.get("gen", ()), start=1)),
        branch_names=dict(enumerate(case.elements.get("branch", ()), start=1)),
    )


def _reference_angles(case: Case, islands: list[Island], notices: list[str]) -> dict[int, float]:
    """Choose one bus of each island, and return its angle by its label."""
    angles = {}
    for island in islands:
        row = (island.references or island.sources)[0]
        angles[int(case.bus[row, Bus.BUS_I])] = radians(case.bus[row, Bus.VA])
        chosen = case.element("bus", row)
        if not island.references:
            notices.append(f"{island.describe(case)} has no reference bus: {chosen} serves as one")
        elif others := [case.element("bus", other) for other in island.references[1:]]:
            notices.append(
                f"one island has several reference buses: only {chosen} is held at its angle, "
                f"and the angle is free at {some_of(others)}"
            )
    return angles


def _lines(case: Case, chosen: Mask) -> list[Line]:
    branch = case.branch[chosen]
    shunts = np.zeros((len(branch), 4))
    if case.branch_shunts is not None:
        shunts += case.branch_shunts[chosen]
    shunts[:, 1::2] += branch[:, [Branch.BR_B]] / 2
    tap, rating = branch[:, Branch.TAP], branch[:, Branch.RATE_A]
    low, high = branch[:, Branch.ANGMIN], branch[:, Branch.ANGMAX]
    free = (low == 0) & (high == 0)
    columns = (
        np.flatnonzero(chosen) + 1,
        *branch[:, : Branch.T_BUS + 1].astype(np.int64).T,
        branch[:, Branch.BR_R],
        branch[:, Branch.BR_X],
        *shunts.T,
        np.where(tap == 0, 1, tap),
        np.radians(branch[:, Branch.SHIFT]),
        _upper_limits(np.where(rating == 0, inf, rating), case.base_mva),
        np.full(len(branch), case.rates_current),
        np.where(free | (low <= -360), -inf, np.radians(low)),
        np.where(free | (high >= 360), inf, np.radians(high)),
    )
    return list(map(Line, *(column.tolist() for column in columns)))


def _upper_limits(limits: Matrix, base_mva: float) -> Matrix:
    return np.where(limits >= NO_LIMIT, inf, limits) / base_mva


def _generators(case: Case, on: Mask, notices: list[str]) -> dict[int, list[Generator]]:
    """Return the generators in service by their bus's label."""
    if case.gencost is None:
        notices.append(
            "the case has no costs, so it is solved for least losses: "
            "every MW generated costs 1, and the objective is the total generation"
        )
    rows = np.flatnonzero(on).tolist()
    signs = np.array([-1, 1, -1, 1])
    limits = case.gen[on][:, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]
    limits = signs * _upper_limits(signs * limits, case.base_mva)
    ratios = _power_factors(case, on, notices)
    ratings = _upper_limits(capability.ratings(case)[on], case.base_mva).tolist()
    planes = capability.half_planes(case, on)
    at: dict[int, list[Generator]] = {}
    for i, (p_min, p_max, q_min, q_max), s_max in zip(rows, limits.tolist(), ratings, strict=True):
        generator = Generator(
            *(i + 1, p_min, p_max, q_min, q_max, *_costs(case, i)),
            q_per_p=ratios.get(i),
            s_max=s_max,
            capability=tuple((a, b, c / case.base_mva) for a, b, c in planes.get(i, ())),
        )
        at.setdefault(int(case.gen[i, Gen.GEN_BUS]), []).append(generator)
    return at


def _costs(case: Case, index: int) -> tuple[Cost, Cost]:
    if case.gencost is None:
        return Cost(coefficients=(0.0, case.base_mva)), Cost()
    rows = case.gencost[index :: len(case.gen)].tolist()
    costs = [per_unit_cost(row, case.base_mva) for row in rows]
    return costs[0], costs[1] if len(costs) > 1 else Cost()


def _power_factors(case: Case, on: Mask, notices: list[str]) -> dict[int, float]:
    """Return Q / P by row index, for the dispatchable loads that have one nonzero Q limit."""
    if not case.ties_power_factor:
        return {}
    ratios, untied = {}, []
    for i in np.flatnonzero(on & is_dispatchable_load(case)).tolist():
        p_min, q_min, q_max = case.gen[i, [Gen.PMIN, Gen.QMIN, Gen.QMAX]].tolist()
        if q_min == q_max == 0:
            continue
        if (q_min == 0 or q_max == 0) and max(-p_min, -q_min, q_max) < NO_LIMIT:
            ratios[i] = (q_min + q_max) / p_min
        else:
            untied.append(case.element("gen", i))
    if untied:
        notices.append(
            "the limits of these dispatchable loads define no power factor, "
            f"so their Q is free within its limits: {some_of(untied)}"
        )
    return ratios
