"""One battery from period to period: its charge, and how a control period follows its plan.

The plan's power is a kink in a made-up cost, whose slopes lie on either side of the price that the
plan expected at the battery. So the battery keeps to the plan while the grid is much as planned,
and leaves it where a limit has moved its price: it takes up sun that would be curtailed.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Literal, NamedTuple

from edgeopf.node.equipment import Storage
from edgeopf.view import Battery, Cost, Generator

MARGIN = 0.005  # of the capacity, kept from each limit: devices may round to a whole percent
DEADBAND = 0.25  # the share by which a price may differ from the plan's before the battery moves
LEAST_PRICE = 0.2  # for that purpose, as a share of the plan's highest
DEAR = 3.0  # times that highest price: a slope that only a limit of the grid overcomes
# Of its charging power: what a plan may need to reach the final charge. Each plan that needs more
# lowers that charge, so a small share would let it slip from plan to plan.
REACH = 0.995

State = Literal["following", "holding", "resting"]


class Course(NamedTuple):
    """A battery's part of a plan."""

    edges: Sequence[float]  # of the periods, in Unix seconds
    powers: Sequence[float]
    energies: Sequence[float]  # at each period's end
    prices: Sequence[float]  # at the battery; none if the plan was infeasible
    highest_price: float  # in size, and above 0
    until: float  # when it is too old to follow


class Conduct(NamedTuple):
    """What a battery does in a control period."""

    state: State
    energy: float | None
    planned: float | None = None
    reason: str = ""


class Follower:
    """Times are monotonic seconds as `now`, and the fleet's as `time`."""

    def __init__(self, storage: Storage) -> None:
        self.storage = storage
        self.course: Course | None = None
        self.energy: float | None = None
        self.power = 0.0  # in force
        self.is_free = False  # in the last control period, it could have followed a plan
        self._age, self._counted_at = 0.0, 0.0  # of the measurement, in the fleet's seconds

    def measure(self, charge: float | None, now: float, rate: float, oldest: float) -> None:
        """Without a new `charge`, which is a share of the capacity, count on from the last."""
        seconds, self._counted_at = rate * (now - self._counted_at), now
        self._age = self._age + seconds if charge is None else 0.0
        if charge is not None:
            self.energy = charge * self.storage.energy_max
        elif self.energy is None or self._age > oldest:
            self.energy = None
        else:
            self.energy -= self.storage.drain(self.power) * seconds / 3600

    def steer(
        self, unit: Generator, time: float, least_seconds: float, is_alone: bool
    ) -> tuple[Generator, Conduct]:
        """The generator for a control period, whose set-point may last `least_seconds` or more."""
        energy, course = self.energy, self.course
        self.is_free = energy is not None and unit.p_min < unit.p_max
        if energy is None:
            return at_rest(unit), Conduct("resting", None, None, "its charge is not known")
        if unit.p_min == unit.p_max:
            return unit, Conduct("resting", energy, None, "its power cannot be commanded")
        if course is None or not course.edges[0] - least_seconds <= time < course.until:
            return at_rest(unit), Conduct("resting", energy, None, "it has no current plan")
        period = max(bisect_right(course.edges, time) - 1, 0)
        hours = max(course.edges[period + 1] - time, least_seconds) / 3600
        low, high = self._limits(energy)
        least, most = (self.storage.power_for((energy - end) / hours) for end in (high, low))
        price, dear = 0.0, DEAR * course.highest_price
        band, planned = dear, course.powers[period]
        if course.prices and not is_alone:
            price = course.prices[period]
            band = DEADBAND * max(abs(price), LEAST_PRICE * course.highest_price)
        cost = _kinked(planned, unit.p_max - unit.p_min, (price - band, price + band, dear))
        conduct = Conduct("holding" if band == dear else "following", energy, planned)
        return _between(unit, least, most)._replace(cost_p=cost), conduct

    def to_plan(self, bus: int, unit: Generator, hours: float) -> Battery:
        """Of one that `is_free`. The final charge is one that it can reach."""
        energy = self.energy
        assert energy is not None
        own, (low, high) = self.storage, self._limits(energy)
        final = min(own.final_energy, high, energy - hours * own.drain(REACH * unit.p_min))
        efficiencies = own.charge_efficiency, own.discharge_efficiency
        return Battery(
            bus, unit.row, energy, low, high, max(final, low), *efficiencies, own.idle_loss
        )

    def _limits(self, energy: float) -> tuple[float, float]:
        """One that is beyond a limit goes no further."""
        own = self.storage
        margin = min(MARGIN * own.energy_max, (own.energy_max - own.energy_min) / 2)
        return min(own.energy_min + margin, energy), max(own.energy_max - margin, energy)


def energies(
    battery: Battery, storage: Storage, hours: Sequence[float], powers: Sequence[float]
) -> list[float]:
    """At each period's end, by the net power alone."""
    changes = (-length * storage.drain(power) for length, power in zip(hours, powers, strict=True))
    return list(accumulate(changes, initial=battery.energy))[1:]


def _between(unit: Generator, least: float, most: float) -> Generator:
    p_min, p_max = (max(unit.p_min, min(limit, unit.p_max)) for limit in (least, most))
    return unit._replace(p_min=p_min, p_max=p_max, cost_p=Cost())


def at_rest(unit: Generator) -> Generator:
    return _between(unit, 0.0, 0.0)


def _kinked(planned: float, size: float, slopes: tuple[float, float, float]) -> Cost:
    """Zero at the plan's power. The last slope is for discharging more than the plan does."""
    below, above, beyond = slopes
    points = [(planned - size, -below * size), (planned, 0.0)]
    if planned < -1e-6 * size:
        points.append((0.0, -above * planned))
    return Cost(points=(*points, (points[-1][0] + size, points[-1][1] + beyond * size)))
