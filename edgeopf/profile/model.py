"""Load, sun and prices over time: the columns of a user's file."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeopf.profile.clock import DAY


class Key(NamedTuple):
    """`kind` is load, solar or price. `element` is a bus or a generator's row, or None for all."""

    kind: str
    element: int | None = None


PRICE = Key("price")  # per MWh


class Column(NamedTuple):
    times: tuple[float, ...]
    values: tuple[float, ...]
    in_mw: bool = False  # or else shares of the case's value


@dataclass(frozen=True)
class Profile:
    """Times are seconds from the first midnight. They are the clock's, unless it is put back."""

    columns: Mapping[Key, Column] = field(default_factory=dict)
    start: float = 0.0
    end: float = DAY  # one row's interval after the last row
    notices: tuple[str, ...] = ()
    source: str = field(default="", compare=False)

    # Each row as a period of a plan.
    times: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()
    hours: tuple[float, ...] = ()  # that pass until the next row, whatever the clocks do
    period_notices: tuple[str, ...] = ()  # on how the hours were found
    # Faults in prices and UTC offsets. They stop a plan; a bench without one runs all the same.
    period_problems: tuple[str, ...] = ()

    def shares(
        self, kind: str, peaks_mw: Mapping[int, float], times: Sequence[float], otherwise: float
    ) -> NDArray[np.float64]:
        """By time and element, the share of its value in the case, which `peaks_mw` gives."""
        found = np.full((len(times), len(peaks_mw)), otherwise)
        if common := self.columns.get(Key(kind)):
            found[:] = _shares(common, sum(peaks_mw.values()), times)[:, None]
        own = {key.element: column for key, column in self.columns.items() if key.kind == kind}
        for index, (element, peak) in enumerate(peaks_mw.items()):
            if element in own:
                found[:, index] = _shares(own[element], peak, times)
        return found


def _shares(column: Column, peak_mw: float, times: Sequence[float]) -> NDArray[np.float64]:
    values: NDArray[np.float64] = np.interp(times, column.times, column.values)
    return values / (peak_mw or math.inf) if column.in_mw else values
