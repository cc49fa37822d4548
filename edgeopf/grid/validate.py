"""Everything that makes a case meaningless, found in one pass and put into words.

Rows that are out of service need only name known buses: the rest of their data is not used.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid import capability
from edgeopf.grid.case import Case, Mask, Matrix
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.grid.costs import cost_problem
from edgeopf.grid.islands import Island
from edgeopf.grid.survey import HUGE, TINY, Survey
from edgeopf.grid.unmodelled import user_terms

MAX_LISTED = 100  # problems of one kind
LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 13, "gencost": 4}
_FINITE = "must be a finite number"


class _Problems:
    def __init__(self, case: Case) -> None:
        self.case = case
        self.found: list[str] = []
        self.faults: dict[tuple[str, str, int], list[int]] = {}  # the survey's

    def add(self, text: str) -> None:
        self.found.append(f"{self.case.source or self.case.name}: {text}")

    def rows(self, matrix: str, wrong: Mask | list[int], explain: Callable[[int], str]) -> None:
        """Report each row that `wrong` marks or lists."""
        rows = wrong if isinstance(wrong, list) else np.flatnonzero(wrong).tolist()
        self.found += [f"{self.case.locate(matrix, i)}: {explain(i)}" for i in rows[:MAX_LISTED]]
        if len(rows) > MAX_LISTED:
            self.add(f"{len(rows) - MAX_LISTED:,} more rows of {matrix} have the same problem")

    def broken(self, matrix: str, rule: str, column: int, explain: Callable[[int], str]) -> None:
        """Report each row that the survey found to break a rule."""
        self.rows(matrix, self.faults.get((matrix, rule, column), []), explain)

    def value(self, matrix: str, column: IntEnum, words: str) -> Callable[[int], str]:
        """Explain a row by its value in a column, and the rule that this breaks."""
        values = getattr(self.case, matrix)[:, column]
        return lambda i: f"{column.name} is {_show(values[i])}, but {words}"

    def values(self, matrix: str, column: IntEnum, words: str, rule: str = "value") -> None:
        self.broken(matrix, rule, column, self.value(matrix, column, words))

    def numbers(self, matrix: str, columns: Iterable[IntEnum]) -> None:
        for column in columns:
            self.values(matrix, column, _FINITE, "number")

    def limits(self, matrix: str, lower: IntEnum, upper: IntEnum) -> None:
        low, high = getattr(self.case, matrix)[:, [lower, upper]].T
        self.values(matrix, lower, "must be a number or -Inf", "lower")
        self.values(matrix, upper, "must be a number or Inf", "upper")
        self.broken(
            matrix,
            "crossed",
            lower,
            lambda i: (
                f"crossed limits: {lower.name} {low[i]:.10g} is above {upper.name} {high[i]:.10g}"
            ),
        )

    def known_bus(self, matrix: str, column: IntEnum) -> None:
        labels = getattr(self.case, matrix)[:, column]
        self.broken(
            matrix,
            "known bus",
            column,
            lambda i: f"unknown bus {_show(labels[i])} in {column.name}",
        )

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)


def validate(case: Case) -> Survey:
    """Return the survey of a valid case, or raise an InputError that lists every problem."""
    problems = _Problems(case)
    _check_shapes(case, problems)
    problems.raise_any()
    if not 1e-9 <= case.base_mva <= 1e9:
        problems.add(f"baseMVA is {_show(case.base_mva)}, but must be from 1e-9 to 1e9")
    survey = Survey(case)
    problems.faults = survey.faults
    if survey.faults or survey.has_curves or case.gen_capability is not None:
        with np.errstate(all="ignore"):
            _check_buses(case, problems)
            _check_generators(case, problems)
            _check_branches(case, problems)
    if case.gencost is not None:
        _check_costs(case.gencost, survey, problems)
    if survey.odd_islands or not survey.has_source:
        _check_islands(case, survey, problems)
    for field, meaning in user_terms(case):
        problems.add(f"{field} ({meaning}) is not modelled: remove it to solve without it")
    problems.raise_any()
    return survey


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
    if case.branch_shunts is not None and case.branch_shunts.shape != (len(case.branch), 4):
        problems.add(f"branch_shunts must have {len(case.branch)} rows and 4 columns")


def _check_buses(case: Case, problems: _Problems) -> None:
    problems.values("bus", Bus.BUS_I, "must be a whole number from 0 to 2^53")
    first = case.bus_rows(case.bus[:, Bus.BUS_I])
    problems.broken(
        "bus", "unique", Bus.BUS_I, lambda i: f"duplicate label: row {first[i] + 1} has it too"
    )
    problems.values("bus", Bus.BUS_TYPE, "must be 1, 2, 3 or 4")
    problems.numbers("bus", (Bus.PD, Bus.QD, Bus.GS, Bus.BS, Bus.VA))
    problems.limits("bus", Bus.VMIN, Bus.VMAX)
    problems.values("bus", Bus.VMAX, "must be positive")


def _check_generators(case: Case, problems: _Problems) -> None:
    on = case.in_service()[1]
    problems.known_bus("gen", Gen.GEN_BUS)
    problems.numbers("gen", (Gen.GEN_STATUS,))
    problems.limits("gen", Gen.PMIN, Gen.PMAX)
    problems.limits("gen", Gen.QMIN, Gen.QMAX)
    _check_curves(case, on, problems)
    _check_own_limits(case, on, problems)
    if not problems.found:
        _check_that_room_is_left(case, on, problems)


def _check_curves(case: Case, on: Mask, problems: _Problems) -> None:
    cuts = capability.cutting_curves(case.gen) & on[:, None]
    used = cuts[:, 0] | cuts[:, 1]
    if not used.any():
        return
    needed = [(Gen.PC1, used), (Gen.PC2, used), (Gen.QC1MAX, cuts[:, 0]), (Gen.QC2MAX, cuts[:, 0])]
    for column, among in (*needed, (Gen.QC1MIN, cuts[:, 1]), (Gen.QC2MIN, cuts[:, 1])):
        wrong = among & ~(abs(case.gen[:, column]) < HUGE)
        problems.rows("gen", wrong, problems.value("gen", column, _FINITE))
    p1, p2, low1, high1, low2, high2 = case.gen[:, Gen.PC1 : Gen.QC2MAX + 1].T
    rule = "must be below PC2 in a capability curve"
    problems.rows("gen", used & (p1 > p2), problems.value("gen", Gen.PC1, rule))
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
        rule = "must be positive, or 0 for no rating"
        problems.broken("gen", "rating", 0, lambda i: f"gen_s_max is {_show(s_max[i])}, but {rule}")
    if (stated := case.gen_capability) is None:
        return
    wrong = on & ~(abs(stated) < HUGE).all(axis=1)
    problems.rows("gen", wrong, lambda _: "gen_capability must hold finite numbers")
    lengths = np.hypot(stated[:, 0::3], stated[:, 1::3])
    wrong = on & ((lengths < TINY) & ((lengths > 0) | (stated[:, 2::3] != 0))).any(axis=1)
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


def _check_branches(case: Case, problems: _Problems) -> None:
    labels = case.branch[:, Branch.F_BUS]
    problems.known_bus("branch", Branch.F_BUS)
    problems.known_bus("branch", Branch.T_BUS)
    physical = (Branch.BR_R, Branch.BR_X, Branch.BR_B, Branch.TAP, Branch.SHIFT)
    problems.numbers("branch", (Branch.BR_STATUS, *physical))
    problems.broken("branch", "two ends", 0, lambda i: f"both ends are at bus {_show(labels[i])}")
    problems.broken("branch", "impedance", 0, lambda _: "zero impedance: BR_R and BR_X are both 0")
    problems.values("branch", Branch.TAP, "must be positive or 0")
    problems.values("branch", Branch.RATE_A, "must be positive or 0")
    problems.limits("branch", Branch.ANGMIN, Branch.ANGMAX)
    problems.broken("branch", "shunts", 0, lambda _: "its shunt admittance is not finite")


def _check_costs(gencost: Matrix, survey: Survey, problems: _Problems) -> None:
    count = len(problems.case.gen)
    if len(gencost) not in (count, 2 * count):
        problems.add(
            f"gencost has {len(gencost)} rows, but {count} generators need {count}, "
            f"or {2 * count} with reactive costs"
        )
    elif survey.other_costs:
        faults = {i: cost_problem(gencost[i].astype(float).tolist()) for i in survey.other_costs}
        problems.rows("gencost", [i for i in faults if faults[i]], lambda i: str(faults[i]))


def _check_islands(case: Case, survey: Survey, problems: _Problems) -> None:
    islands = map(Island._make, survey.odd_islands)
    dark = {i.buses[0]: i for i in islands if i.has_load and not i.sources}
    problems.rows(
        "bus",
        sorted(dark),
        lambda i: (
            f"{dark[i].describe(case)} has load but no source: connect it, "
            "give it a generator, or take its buses out of service"
        ),
    )
    if not dark and not survey.has_source:
        problems.add("no generator is in service")
