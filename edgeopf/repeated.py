"""Solve one grid again and again, with new loads and limits."""

import warnings
from collections.abc import Mapping
from typing import Any, NoReturn

from numpy.typing import ArrayLike

from edgeopf._core.packed import Packed
from edgeopf.formats import Source, load
from edgeopf.grid import Feeder
from edgeopf.grid.feeder_options import FeederOptions, checked
from edgeopf.grid.feeder_problem import pose
from edgeopf.grid.updates import Key, Updatable, UpdatableCase, UpdatableFeeder
from edgeopf.in_process import StandingAgents
from edgeopf.result import Result, assemble
from edgeopf.solver import choose_settings, prepare, refuse_phases
from edgeopf.view import Answer, Method

Values = ArrayLike | Mapping[Any, float] | None


class Solver:
    """One grid, set up once and then updated and solved many times, in this process.

    The arguments mean what they mean to `solve`. The solver has its own copy of the case's
    numbers. Use it from one thread at a time.

    Raises:
        InputError: the case or an option is wrong.
    """

    def __init__(
        self,
        case: Source,
        method: Method = "newton",
        *,
        max_iterations: int | None = None,
        unbalanced: bool = False,
        vmin: float | None = None,
        vmax: float | None = None,
        max_line_loading: float | None = None,
        max_transformer_loading: float | None = None,
        max_unbalance: float | None = None,
        source_price: float | None = None,
        curtailment_price: float | None = None,
    ) -> None:
        self._settings = settings = choose_settings(method, None, None, max_iterations)
        limits = (vmin, vmax, max_line_loading, max_transformer_loading, max_unbalance)
        options = checked(FeederOptions(*limits, source_price, curtailment_price))
        case = load(case, unbalanced=unbalanced)
        self._model: Updatable
        if isinstance(case, Feeder):
            refuse_phases(case, settings)
            self._model = UpdatableFeeder(pose(case, options))
        else:
            self._model = UpdatableCase(case, lambda own: prepare(own, settings, options))
        self._agents = StandingAgents(settings)
        self._start: Packed[Answer] | None = None
        self._warn(())

    def __repr__(self) -> str:
        return f"<Solver {self._model.grid.name!r}: {self._settings.method}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Solver cannot be copied or pickled: set up another from the case")

    def update(
        self,
        *,
        pd_mw: Values = None,
        qd_mvar: Values = None,
        pmin_mw: Values = None,
        pmax_mw: Values = None,
        qmin_mvar: Values = None,
        qmax_mvar: Values = None,
        vmin: Values = None,
        vmax: Values = None,
        rate_mva: Values = None,
    ) -> None:
        """Set new loads, limits of generators, voltage limits or ratings of branches.

        Each is one number for all elements, an array in the order of `values`, or a mapping from
        some of its keys. What is not given stays as it is.

        Raises:
            InputError: something is wrong, and then nothing has changed.
        """
        model = self._model
        before = model.grid
        model.update((pd_mw, qd_mvar, pmin_mw, pmax_mw, qmin_mvar, qmax_mvar, vmin, vmax, rate_mva))
        if model.grid.base_mva != before.base_mva:
            self._start = None  # its numbers are in another per unit
        if model.grid.notices is not before.notices:
            self._warn(before.notices)

    def values(self, name: str) -> dict[Key, float]:
        """The values in force of one of `update`'s arguments, by element."""
        return self._model.values(name)

    def solve(self, *, warm: bool = True) -> Result:
        """Solve and check as `solve` does: from the last optimum, or from flat if not `warm`."""
        grid, settings = self._model.grid, self._settings
        answers, seconds = self._agents.solve(grid.packed, self._start if warm else None)
        result = assemble(
            grid, answers, method=settings.method, solve_seconds=seconds, check=self._model.check
        )
        if result.status == "optimal":
            self._start = answers
        return result

    def _warn(self, known: tuple[str, ...]) -> None:
        for notice in self._model.grid.notices:
            if notice not in known:
                warnings.warn(notice, stacklevel=3)
