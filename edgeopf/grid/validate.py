"""Everything that makes a case meaningless, found in one pass.

Rows that are out of service need only name known buses: the rest of their data is not used.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid import capability
from edgeopf.grid.case import Case, Mask, Matrix
from edgeopf.grid.columns import Branch, Bus, BusType, Gen
from edgeopf.grid.costs import cost_problem
from edgeopf.grid.islands import Island, find_islands
from edgeopf.grid.unmodelled import user_terms
from edgeopf.tables import MAX_ID

MAX_LISTED = 100  # problems of one kind
LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 13, "gencost": 4}
# Beyond these sizes, the squares and quotients that the solvers form overflow.
_HUGE, _TINY = 1e30, 1e-30


class _Problems:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.found: list[str] = []
        self.marked: set[int] = set()

    def add(self, text: str) -> None:
        self.found.append(f"{self.case.source or self.case.name}: {text}")

    def rows(self, matrix: str, wrong: Mask, explain: Callable[[int], str]) -> None:
        """Report each row that `wrong` marks."""
        if not np.count_nonzero(wrong):
            return
        rows = np.flatnonzero(wrong).tolist()
        self.marked.update(rows)
        self.found += [f"{self.case.locate(matrix, i)}: {explain(i)}" for i in rows[:MAX_LISTED]]
        if len(rows) > MAX_LISTED:
            self.add(f"{len(rows) - MAX_LISTED:,} more rows of {matrix} have the same problem")

    def values(self, matrix: str, column: IntEnum, wrong: Mask, rule: str) -> None:
        """Report each marked row with its value in a column, and the rule that it breaks."""
        values = getattr(self.case, matrix)[:, column]
        self.rows(matrix, wrong, lambda i: f"{column.name} is {_show(values[i])}, but {rule}")

    def numbers(self, matrix: str, columns: Iterable[IntEnum], among: Mask) -> None:
        for column in columns:
            usable = abs(getattr(self.case, matrix)[:, column]) < _HUGE
            self.values(matrix, column, among & ~usable, "must be a finite number")

    def limits(self, matrix: str, lower: IntEnum, upper: IntEnum, among: Mask) -> None:
        low, high = getattr(self.case, matrix)[:, [lower, upper]].T
        self.values(matrix, lower, among & ~(low < _HUGE), "must be a number or -Inf")
        self.values(matrix, upper, among & ~(high > -_HUGE), "must be a number or Inf")
        self.rows(
            matrix,
            among & (low > high) & (low < _HUGE) & (high > -_HUGE),
            lambda i: (
                f"crossed limits: {lower.name} {low[i]:.10g} is above {upper.name} {high[i]:.10g}"
            ),
        )

    def known_bus(self, matrix: str, column: IntEnum) -> None:
        labels = getattr(self.case, matrix)[:, column]
        unknown = self.case.bus_rows(labels) < 0
        self.rows(matrix, unknown, lambda i: f"unknown bus {_show(labels[i])} in {column.name}")

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def validate(case: Case) -> list[Island]:
    """Return the case's islands, or raise an InputError that lists every problem."""
    problems = _Problems(case)
    _check_shapes(case, problems)
    problems.raise_any()
    if not 1e-9 <= case.base_mva <= 1e9:
        problems.add(f"baseMVA is {_show(case.base_mva)}, but must be from 1e-9 to 1e9")
    buses, generators, branches = case.in_service()
    islands = find_islands(case)
    with np.errstate(all="ignore"):
        _check_buses(case, buses, problems)
        _check_generators(case, generators, problems)
        _check_branches(case, branches, problems)
    if case.gencost is not None:
        _check_costs(case.gencost, generators, problems)
    _check_islands(case, islands, problems)
    for field, meaning in user_terms(case):
        problems.add(f"{field} ({meaning}) is not modelled: remove it to solve without it")
    problems.raise_any()
    return islands


def faulty_branches(case: Case, among: Mask) -> Mask:
    """Tell which of these branches would be refused if they were in service."""
    problems = _Problems(case)
    _check_branch_data(case, among, problems)
    return np.isin(np.arange(len(among)), list(problems.marked))


def _show(value: float) -> str:
    return f"{value:.16g}".replace("nan", "NaN").replace("inf", "Inf")


def _check_shapes(case: Case, problems: _Problems) -> None:
    for name, least in LEAST_COLUMNS.items():
        matrix = getattr(case, name)
        if matrix is not None and (matrix.ndim != 2 or matrix.shape[1] < least):
            problems.add(f"{name} must be a matrix of at least {least} columns")
    if not len(case.bus):
        problems.add("the case has no buses")
    count, s_max, stated = len(case.gen), case.gen_s_max, case.gen_capability
    if s_max is not None and s_max.shape != (count,):
        problems.add(f"gen_s_max must be a list of {count} numbers, one for each generator")
    if stated is not None and (stated.ndim != 2 or len(stated) != count or stated.shape[1] % 3):
        problems.add(f"gen_capability must have {count} rows, and 3 columns for each limit")


def _check_buses(case: Case, on: Mask, problems: _Problems) -> None:
    bus = case.bus
    labels, kinds = bus[:, Bus.BUS_I], bus[:, Bus.BUS_TYPE]
    whole = (labels >= 0) & (labels <= MAX_ID) & (labels == np.floor(labels))
    problems.values("bus", Bus.BUS_I, ~whole, "must be a whole number from 0 to 2^53")
    first = case.bus_rows(labels)
    repeated = whole & (first != np.arange(len(bus)))
    problems.rows("bus", repeated, lambda i: f"duplicate label: row {first[i] + 1} has it too")
    problems.values("bus", Bus.BUS_TYPE, ~np.isin(kinds, [*BusType]), "must be 1, 2, 3 or 4")
    problems.numbers("bus", (Bus.PD, Bus.QD, Bus.GS, Bus.BS, Bus.VA), on)
    problems.limits("bus", Bus.VMIN, Bus.VMAX, on)
    no_voltage = (bus[:, Bus.VMAX] <= 0) & (bus[:, Bus.VMIN] <= bus[:, Bus.VMAX])
    problems.values("bus", Bus.VMAX, on & no_voltage, "must be positive")


def _check_generators(case: Case, on: Mask, problems: _Problems) -> None:
    problems.known_bus("gen", Gen.GEN_BUS)
    problems.numbers("gen", (Gen.GEN_STATUS,), np.ones_like(on))
    problems.limits("gen", Gen.PMIN, Gen.PMAX, on)
    problems.limits("gen", Gen.QMIN, Gen.QMAX, on)
    _check_curves(case, on, problems)
    _check_own_limits(case, on, problems)
    if not problems.found:
        _check_that_room_is_left(case, on, problems)


def _check_curves(case: Case, on: Mask, problems: _Problems) -> None:
    cuts = capability.cutting_curves(case.gen) & on[:, None]
    used = cuts[:, 0] | cuts[:, 1]
    if not used.any():
        return
    problems.numbers("gen", (Gen.PC1, Gen.PC2), used)
    problems.numbers("gen", (Gen.QC1MAX, Gen.QC2MAX), cuts[:, 0])
    problems.numbers("gen", (Gen.QC1MIN, Gen.QC2MIN), cuts[:, 1])
    p1, p2, low1, high1, low2, high2 = case.gen[:, Gen.PC1 : Gen.QC2MAX + 1].T
    problems.values("gen", Gen.PC1, used & (p1 > p2), "must be below PC2 in a capability curve")
    problems.rows(
        "gen",
        used & (high1 <= low1) & (high2 <= low2),
        lambda _: (
            "its capability curve is empty: raise QC1MAX above QC1MIN or QC2MAX above QC2MIN, "
            "or set PC1 and PC2 to 0 for no curve"
        ),
    )


def _check_own_limits(case: Case, on: Mask, problems: _Problems) -> None:
    if (s_max := case.gen_s_max) is not None:
        wrong = on & ~((s_max == 0) | (s_max >= _TINY))
        rule = "must be positive, or 0 for no rating"
        problems.rows("gen", wrong, lambda i: f"gen_s_max is {_show(s_max[i])}, but {rule}")
    if (stated := case.gen_capability) is None:
        return
    wrong = on & ~(abs(stated) < _HUGE).all(axis=1)
    problems.rows("gen", wrong, lambda _: "gen_capability must hold finite numbers")
    lengths = np.hypot(stated[:, 0::3], stated[:, 1::3])
    wrong = on & ((lengths < _TINY) & ((lengths > 0) | (stated[:, 2::3] != 0))).any(axis=1)
    problems.rows("gen", wrong, lambda _: "gen_capability has a limit whose a and b are both 0")
    counts = (lengths > 0).sum(axis=1) + capability.cutting_curves(case.gen).sum(axis=1)
    most = capability.MAX_HALF_PLANES
    problems.rows(
        "gen",
        on & (counts > most),
        lambda i: f"its capability curve has {counts[i]} sides, over the limit of {most}",
    )


def _check_that_room_is_left(case: Case, on: Mask, problems: _Problems) -> None:
    planes, s_max = capability.half_planes(case, on), capability.ratings(case)
    boxes = case.gen[:, [Gen.PMIN, Gen.PMAX, Gen.QMIN, Gen.QMAX]]
    least = np.hypot(*np.clip(0, boxes[:, 0::2], boxes[:, 1::2]).T)
    for i, own in planes.items():
        least[i] = capability.least_apparent_power(boxes[i].tolist(), own)
    empty = on & np.isinf(least)
    problems.rows("gen", empty, lambda _: "its capability curve leaves no point within its limits")
    problems.rows(
        "gen",
        on & ~empty & (least > s_max * (1 + 1e-9)),
        lambda i: f"its limits need at least {least[i]:.6g} MVA, but its rating is {s_max[i]:.6g}",
    )


def _check_branches(case: Case, on: Mask, problems: _Problems) -> None:
    problems.known_bus("branch", Branch.F_BUS)
    problems.known_bus("branch", Branch.T_BUS)
    problems.numbers("branch", (Branch.BR_STATUS,), np.ones_like(on))
    _check_branch_data(case, on, problems)


def _check_branch_data(case: Case, on: Mask, problems: _Problems) -> None:
    branch = case.branch
    physical = (Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT)
    problems.numbers("branch", physical, on)
    loop = branch[:, Branch.F_BUS] == branch[:, Branch.T_BUS]
    problems.rows("branch", on & loop, lambda i: f"both ends are at bus {_show(branch[i, 0])}")
    short = np.hypot(branch[:, Branch.BR_R], branch[:, Branch.BR_X]) < _TINY
    problems.rows("branch", on & short, lambda _: "zero impedance: BR_R and BR_X are both 0")
    tap, rating = branch[:, Branch.TAP], branch[:, Branch.RATE_A]
    problems.values("branch", Branch.TAP, on & (tap != 0) & (tap < _TINY), "must be positive or 0")
    usable = (rating == 0) | (rating >= _TINY)
    problems.values("branch", Branch.RATE_A, on & ~usable, "must be positive or 0")
    problems.limits("branch", Branch.ANGMIN, Branch.ANGMAX, on)
    if case.branch_shunts is not None:
        usable = (abs(case.branch_shunts) < _HUGE).all(axis=1)
        problems.rows("branch", on & ~usable, lambda _: "its shunt admittance is not finite")


def _check_costs(gencost: Matrix, on: Mask, problems: _Problems) -> None:
    if len(gencost) not in (len(on), 2 * len(on)):
        problems.add(
            f"gencost has {len(gencost)} rows, but {len(on)} generators need {len(on)}, "
            f"or {2 * len(on)} with reactive costs"
        )
        return
    used = np.resize(on, len(gencost))
    faults = [
        cost_problem(row) if needed else None
        for row, needed in zip(gencost.tolist(), used, strict=True)
    ]
    problems.rows("gencost", np.array([bool(f) for f in faults]), lambda i: str(faults[i]))


def _check_islands(case: Case, islands: list[Island], problems: _Problems) -> None:
    dark = {i.buses[0]: i for i in islands if i.has_load and not i.sources}
    problems.rows(
        "bus",
        np.isin(np.arange(len(case.bus)), list(dark)),
        lambda i: (
            f"{dark[i].describe(case)} has load but no source: connect it, "
            "give it a generator, or take its buses out of service"
        ),
    )
    if not dark and not any(island.sources for island in islands):
        problems.add("no generator is in service")
