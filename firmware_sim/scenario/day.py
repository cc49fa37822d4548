"""The synthetic day, which fills in for the columns that a profile lacks."""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np

from edgeopf.profile.clock import DAY, HOUR
from edgeopf.profile.model import PRICE, Profile

SUNRISE_HOUR, SUNSET_HOUR = 6.0, 18.0
# A residential day as (hour, share of the peak): a small morning peak and a large one at dusk.
_HOURS, _LOAD = zip(
    *((0, 0.45), (3, 0.35), (5, 0.38), (7.5, 0.7), (10, 0.55), (13, 0.5)),
    *((16, 0.62), (19, 1.0), (21, 0.85), (24, 0.45)),
    strict=True,
)
# A market's price per MWh in each hour of a sunny day.
_PRICES = (
    *(48, 44, 41, 40, 42, 50, 66, 82, 74, 55, 38, 26),
    *(20, 19, 24, 37, 58, 86, 112, 124, 104, 80, 64, 54),
)


def shares_at(
    profile: Profile, kind: str, peaks_mw: Mapping[int, float], time: float
) -> dict[int, float]:
    """Return each element's share of its value in the case, which `peaks_mw` gives."""
    found = profile.shares(kind, peaks_mw, [time], _synthetic(kind, time % DAY / HOUR))
    return dict(zip(peaks_mw, found[0].tolist(), strict=True))


def price_at(profile: Profile, time: float) -> float:
    """A price holds until the next row."""
    if column := profile.columns.get(PRICE):
        return column.values[max(bisect_right(column.times, time) - 1, 0)]
    return float(_PRICES[int(time % DAY // HOUR)])


def _synthetic(kind: str, hour: float) -> float:
    if kind == "load":
        return float(np.interp(hour, _HOURS, _LOAD))
    if not SUNRISE_HOUR < hour < SUNSET_HOUR:
        return 0.0
    return math.pow(math.sin(math.pi * (hour - SUNRISE_HOUR) / (SUNSET_HOUR - SUNRISE_HOUR)), 1.3)
