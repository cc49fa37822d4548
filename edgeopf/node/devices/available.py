"""Estimate the power that an inverter could give, from its output and the limit that it was given.

An output below the limit is all that there is. An output at the limit only says that there is
more, so the solve is offered a step above it. All constants are shares of the rating.
"""

import math

AT_LIMIT = 0.01  # an output this near its limit is held by it
USES_ALL = 0.005  # a plan this near the estimate would have taken more
FIRST_STEP = 0.2  # it doubles while the plan takes it all, so three periods reach full power
HEADROOM = 0.1  # by which the sun may lift the output above the plan within one period
HEADROOM_SLACK = 0.02  # a limit that is this near to giving that headroom is left as it is
# A device that stays a little below its limit looks clouded, so headroom is given slowly.
HEADROOM_GROWTH = 0.01


class AvailablePower:
    """All powers are in one unit, whichever it is."""

    def __init__(self) -> None:
        self.estimate = math.inf
        self._step = FIRST_STEP
        self._output = self._rating = 0.0
        self._limit, self._held = math.inf, False

    def update(self, output: float, limit: float, rating: float) -> None:
        """Take a reading, and the limit or set-point under which it was made."""
        self._output, self._limit, self._rating = max(output, 0.0), limit, rating
        self._held = output >= limit - AT_LIMIT * rating
        self.estimate = self._output + (self._step * rating if self._held else 0.0)

    def limit_for(self, planned: float) -> float:
        """The limit to write. If the plan takes all the sun, it leaves room for the sun to rise."""
        rating = self._rating
        uses_all = planned >= self.estimate - USES_ALL * rating
        self._step = min(2 * self._step, 1.0) if uses_all and self._held else FIRST_STEP
        if self._held or not uses_all:
            return planned
        room = (self._limit - self._output) / rating
        if abs(room - HEADROOM) <= HEADROOM_SLACK:
            return self._limit
        return self._output + min(room + HEADROOM_GROWTH, HEADROOM) * rating
