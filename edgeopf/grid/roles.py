"""Which generators follow the sun. Few cases say so."""

from collections.abc import Iterable
from math import inf

from edgeopf.grid.costs import cost_at
from edgeopf.view import Generator

SOLAR_PRICE_SHARE = 0.1  # a unit this much cheaper than the source is taken to be solar


def can_follow_sun(unit: Generator) -> bool:
    return unit.p_min == 0 < unit.p_max < inf


def is_solar(unit: Generator, sources: Iterable[Generator]) -> bool:
    return can_follow_sun(unit) and all(
        _mean_price(unit, unit.p_max) <= SOLAR_PRICE_SHARE * _mean_price(source, unit.p_max)
        for source in sources
    )


def _mean_price(unit: Generator, power: float) -> float:
    return (cost_at(unit.cost_p, power) - cost_at(unit.cost_p, 0.0)) / power
