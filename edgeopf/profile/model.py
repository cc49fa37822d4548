"""Load and sun over time: the synthetic day, and the columns of a user's file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from firmware_sim.scenario.clock import DAY, HOUR

SUNRISE_HOUR, SUNSET_HOUR = 6.0, 18.0
# A residential day as (hour, share of the peak): a small morning peak and a large one at dusk.
_HOURS, _LOAD = zip(
    *((0, 0.45), (3, 0.35), (5, 0.38), (7.5, 0.7), (10, 0.55), (13, 0.5)),
    *((16, 0.62), (19, 1.0), (21, 0.85), (24, 0.45)),
    strict=True,
)


class Key(NamedTuple):
    """`kind` is load or solar. `element` is a bus or a generator's row, or None for all."""

    kind: str
    element: int | None = None


class Column(NamedTuple):
    times: tuple[float, ...]
    values: tuple[float, ...]
    in_mw: bool = False  # or else shares of the case's value


@dataclass(frozen=True)
class Profile:
    """What has no column follows the synthetic day."""

    columns: Mapping[Key, Column] = field(default_factory=dict)
    start: float = 0.0
    end: float = DAY  # one row's interval after the last row
    notices: tuple[str, ...] = ()

    def shares(self, kind: str, peaks_mw: Mapping[int, float], time: float) -> dict[int, float]:
        """Return each element's share of its value in the case, which `peaks_mw` gives."""
        common = self._share(Key(kind), sum(peaks_mw.values()), time)
        if common is None:
            common = _synthetic(kind, time % DAY / HOUR)
        own = {at: self._share(Key(kind, at), peak, time) for at, peak in peaks_mw.items()}
        return {at: common if share is None else share for at, share in own.items()}

    def _share(self, key: Key, peak_mw: float, time: float) -> float | None:
        if (column := self.columns.get(key)) is None:
            return None
        value = float(np.interp(time, column.times, column.values))
        return value / (peak_mw or math.inf) if column.in_mw else value


def _synthetic(kind: str, hour: float) -> float:
    if kind == "load":
        return float(np.interp(hour, _HOURS, _LOAD))
    if not SUNRISE_HOUR < hour < SUNSET_HOUR:
        return 0.0
    return math.pow(math.sin(math.pi * (hour - SUNRISE_HOUR) / (SUNSET_HOUR - SUNRISE_HOUR)), 1.3)
