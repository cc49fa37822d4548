"""Grids whose loads and limits change between solves. An update is taken whole or not at all."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from edgeopf.errors import InputError
from edgeopf.grid.case import Case, Mask, Matrix
from edgeopf.grid.columns import Branch, Bus, Gen
from edgeopf.grid.conversion import with_loads
from edgeopf.grid.feeder import Phasors
from edgeopf.grid.feeder_options import checked
from edgeopf.grid.feeder_problem import Inputs, Problem, pose, power_base
from edgeopf.grid.feeder_views import convert
from edgeopf.grid.model import Grid
from edgeopf.grid.survey import HUGE
from edgeopf.text import printable, some_of

if TYPE_CHECKING:
    from edgeopf.grid.check_phases import PhaseCheck

Key = int | str

_COLUMNS = {
    "pd_mw": ("bus", int(Bus.PD)),
    "qd_mvar": ("bus", int(Bus.QD)),
    "pmin_mw": ("gen", int(Gen.PMIN)),
    "pmax_mw": ("gen", int(Gen.PMAX)),
    "qmin_mvar": ("gen", int(Gen.QMIN)),
    "qmax_mvar": ("gen", int(Gen.QMAX)),
    "vmin": ("bus", int(Bus.VMIN)),
    "vmax": ("bus", int(Bus.VMAX)),
    "rate_mva": ("branch", int(Branch.RATE_A)),
}
_LOADS = ("pd_mw", "qd_mvar")
_ONLY_LOADS = frozenset(_LOADS)
_LIMITS = ("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar")  # as the columns of `Inputs.ranges`
_BAND = ("vmin", "vmax")
_ARRAYS = ("bus", "gen", "branch", "gencost", "branch_shunts", "gen_s_max", "gen_capability")


class Updatable:
    """A subclass says what its elements are called, and takes whole arrays of new values."""

    grid: Grid
    check: "PhaseCheck | None" = None

    def __init__(self) -> None:
        self._known_places: dict[str, Mapping[Any, int]] = {}

    def keys(self, name: str) -> Sequence[Key]:
        raise NotImplementedError

    def current(self, name: str) -> Matrix:
        raise NotImplementedError

    def apply(self, changes: dict[str, Matrix]) -> None:
        raise NotImplementedError

    def values(self, name: str) -> dict[Key, float]:
        if not isinstance(name, str) or name not in _COLUMNS:
            raise InputError(f"the name must be one of {', '.join(_COLUMNS)}, not {name!r}")
        return dict(zip(self.keys(name), self.current(name).tolist(), strict=True))

    def update(self, given: Sequence[Any]) -> None:
        """Take values, or None, for each name of `_COLUMNS` in turn."""
        changes, problems = {}, []
        for name, values in zip(_COLUMNS, given, strict=True):
            if values is None:
                continue
            try:
                changes[name] = self._read(name, values)
            except InputError as error:
                problems += [printable(f"update: {problem}") for problem in error.problems]
        if problems:
            raise InputError(*problems)
        if changes:
            self.apply(changes)

    def _read(self, name: str, given: Any) -> Matrix:
        if not hasattr(given, "keys"):
            values, count = _numbers(name, given), len(self.keys(name))
            if values.shape == (count,):
                return values
            if values.ndim == 0:
                return np.full(count, values)
            found = " by ".join(map(str, values.shape))
            raise InputError(f"{name} needs {count:,} numbers in a row, and has {found}")
        places, pairs = self._places(name), list(given.items())
        rows = [places.get(key.casefold() if isinstance(key, str) else key) for key, _ in pairs]
        if unknown := [repr(key) for (key, _), row in zip(pairs, rows, strict=True) if row is None]:
            raise InputError(f"{name} has no element {some_of(unknown)}: `values` lists its keys")
        new, values = _numbers(name, [value for _, value in pairs]), self.current(name).copy()
        if new.ndim != 1 or len(set(rows)) < len(rows):
            raise InputError(f"{name} must give each element one number")
        values[np.array(rows, np.intp)] = new
        return values

    def _places(self, name: str) -> Mapping[Any, int]:
        if name not in self._known_places:
            keys = (key.casefold() if isinstance(key, str) else key for key in self.keys(name))
            self._known_places[name] = {key: place for place, key in enumerate(keys)}
        return self._known_places[name]


def _numbers(name: str, given: Any) -> Matrix:
    try:
        values = np.asarray(given)
    except ValueError:  # rows of several lengths
        values = np.asarray(None)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must be a number, an array of numbers or a mapping to numbers")
    return values.astype(float, copy=False)


class UpdatableCase(Updatable):
    """A copy of a case, which an update edits. One of more than loads converts it anew."""

    def __init__(self, case: Case, build: Callable[[Case], Grid]) -> None:
        super().__init__()
        self.grid, self._build = build(case), build
        arrays = {name: getattr(case, name) for name in _ARRAYS}
        own: dict[str, Any] = {
            name: np.array(values, float, order="C")
            for name, values in arrays.items()
            if values is not None
        }
        self._case = replace(case, source="update", line_numbers={}, **own)
        self._keys: dict[str, Sequence[int]] = {
            "bus": case.bus[:, Bus.BUS_I].astype(np.int64).tolist(),
            "gen": range(1, len(case.gen) + 1),
            "branch": range(1, len(case.branch) + 1),
        }
        self._columns = {name: own[matrix][:, at] for name, (matrix, at) in _COLUMNS.items()}

    def keys(self, name: str) -> Sequence[Key]:
        return self._keys[_COLUMNS[name][0]]

    def current(self, name: str) -> Matrix:
        column: Matrix = self._columns[name]
        return column

    def apply(self, changes: dict[str, Matrix]) -> None:
        before = {name: self._columns[name].copy() for name in changes}
        try:
            self._write(changes)
            self.grid = self._with_loads(changes) or self._build(self._case)
        except BaseException:
            self._write(before)
            raise

    def _with_loads(self, changes: dict[str, Matrix]) -> Grid | None:
        if not changes.keys() <= _ONLY_LOADS:
            return None
        views = with_loads(self.grid.packed, self._case.bus, self._case.base_mva)
        return None if views is None else self.grid.with_views(views)

    def _write(self, columns: dict[str, Matrix]) -> None:
        for name, values in columns.items():
            self._columns[name][:] = values


class UpdatableFeeder(Updatable):
    """A feeder is converted once. Only a new band, or a load of another size, converts it again."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self._legs = np.array([len(demand.legs) for demand in problem.demands], float)
        self._loads = list(_load_names(problem))
        self._units = [unit.name for unit in problem.inverters.values()]
        self._convert(problem)
        self._inputs = problem.inputs

    def _convert(self, problem: Problem) -> None:
        from edgeopf.grid.check_phases import PhaseCheck  # scipy is slow to import

        converted, self.check = convert(problem), PhaseCheck(problem)
        self._problem, (self.grid, self._writer) = problem, converted

    def keys(self, name: str) -> Sequence[Key]:
        if name in _LOADS:
            return self._loads
        if name in _LIMITS:
            return self._units
        if name in _BAND:
            return (self.grid.name,)
        raise InputError(f"{name} is for balanced cases: a feeder has max_line_loading")

    def current(self, name: str) -> Matrix:
        if name in _BAND:
            return np.array([self._problem.options.band()[_BAND.index(name)]])
        if name in _LIMITS:
            return self._inputs.ranges[:, _LIMITS.index(name)] / 1e6
        powers = self._inputs.powers
        return np.asarray((powers.real if name == "pd_mw" else powers.imag) * self._legs / 1e6)

    def apply(self, changes: dict[str, Matrix]) -> None:
        problems: list[str] = []
        with np.errstate(all="ignore"):
            inputs = Inputs(self._powers(changes, problems), self._ranges(changes, problems))
        problem = self._problem
        options = problem.options
        if band := {name: changes[name].item() for name in _BAND if name in changes}:
            try:
                options = checked(options._replace(**band))
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(*(printable(f"update: {text}") for text in problems))
        # Tolerances are shares of the base, so it may lag behind a rising load but no falling one.
        base = power_base(inputs, self._legs)
        base = problem.base_va if problem.base_va <= base <= 10 * problem.base_va else base
        if options != problem.options:
            problem = pose(problem.feeder, options)
        if problem is not self._problem or base != problem.base_va:
            self._convert(replace(problem, base_va=base))
        assert self.check
        self.grid = replace(self.grid, views=self._writer.views(inputs))
        self._inputs = self.check.inputs = inputs

    def _powers(self, changes: dict[str, Matrix], problems: list[str]) -> Phasors:
        powers = self._inputs.powers.copy()
        for name, part in zip(_LOADS, (powers.real, powers.imag), strict=True):
            if name in changes:
                wrong = ~(abs(changes[name]) < HUGE)
                problems += _naming(self._loads, wrong, f"{name} must be a finite number")
                part[:] = changes[name] * 1e6 / self._legs
        return powers

    def _ranges(self, changes: dict[str, Matrix], problems: list[str]) -> Matrix:
        if changes.keys().isdisjoint(_LIMITS):
            return self._inputs.ranges
        old = self._inputs.ranges
        box = np.column_stack([changes.get(name, self.current(name)) for name in _LIMITS])
        low, high, s_max, has_sun = box[:, 0::2], box[:, 1::2], old[:, 4], old[:, 5] < np.inf
        for side, (lower, upper) in enumerate((_LIMITS[:2], _LIMITS[2:])):
            rules = {
                f"{lower} must be a number or -inf": ~(low[:, side] < HUGE),
                f"{upper} must be a number or inf": ~(high[:, side] > -HUGE),
                f"crossed limits: {lower} is above {upper}": low[:, side] > high[:, side],
            }
            for rule, wrong in rules.items():
                problems += _naming(self._units, wrong, rule)
        rule = "pmax_mw is the available power, and must be finite"
        problems += _naming(self._units, has_sun & (high[:, 0] >= HUGE), rule)
        if not problems:
            beyond = 1e6 * np.hypot(*np.clip(0, low, high).T) > s_max * (1 + 1e-9)
            problems += _naming(self._units, beyond, "its limits need more than its rating")
        ranges = old.copy()
        ranges[:, :4] = np.where(box == old[:, :4] / 1e6, old[:, :4], box * 1e6)
        ranges[:, 1:4:2] = np.where(low == high, ranges[:, 0:4:2], ranges[:, 1:4:2])  # rounding
        if "pmax_mw" in changes:
            ranges[has_sun, 5] = ranges[has_sun, 1]
        return ranges


def _naming(names: list[str], wrong: Mask, rule: str) -> list[str]:
    if not np.count_nonzero(wrong):
        return []
    return [f"{some_of([names[at] for at in np.flatnonzero(wrong).tolist()])}: {rule}"]


def _load_names(problem: Problem) -> Iterator[str]:
    """A load of pandapower's is one demand on each phase."""
    counts = Counter(demand.name for demand in problem.demands)
    for demand in problem.demands:
        phase = problem.feeder.nodes[demand.legs[0][0]].number
        yield demand.name if counts[demand.name] == 1 else f"{demand.name}, phase {phase}"
