"""What one inverter is told, and what a solve may assume of it."""

import logging
import math
from functools import partial
from typing import Any

from edgeopf.node.devices import safety
from edgeopf.node.devices.channel import Channel
from edgeopf.node.devices.config import DeviceConfig, Inverter
from edgeopf.node.devices.driver import Ratings, Reading, SetPoint
from edgeopf.view import Generator, Output

CLAMP_NOTICE = 1e-3  # the share of a set-point that it must lose to be reported as clamped
log = logging.getLogger(__name__)


class InverterController:
    """Works in per unit. `watts` is the base power."""

    def __init__(
        self, inverter: Inverter, channel: Channel, config: DeviceConfig, watts: float
    ) -> None:
        self.channel = channel
        self._inverter, self._config, self._watts = inverter, config, watts
        self._unit: Generator | None = None  # as of the last snapshot
        self._periods_without_result = 0
        self._action = "none"
        self._point: SetPoint | None = None
        self._clamped = False
        self._largest = 0.0

    def limit(self, unit: Generator) -> Generator:
        """Take this period's reading, and return the generator as the solve should see it."""
        self._unit, channel = unit, self.channel
        channel.take_reading(partial(self._plausible_power, unit))
        if channel.fault:
            return safety.pin(unit, self._expected_output(unit))
        if channel.good and not channel.good.running:
            return safety.pin(unit, SetPoint(0.0, 0.0))
        return self._narrowed(unit, by_sun=True)

    def command(self, output: Output) -> None:
        """Write a finished solve's set-point, unless the device is in doubt."""
        self._periods_without_result = 0
        if self._unit is None or self.channel.read_fault:
            self._note("none")
            return
        wanted = SetPoint(output.p, output.q)
        point = safety.clamp(wanted, self._narrowed(self._unit, by_sun=True), self._ratings().s_max)
        lost = math.dist(wanted, point) * self._watts
        self._note("set", point, lost > max(1.0, CLAMP_NOTICE * math.hypot(*wanted) * self._watts))
        self._send(point)

    def hold(self) -> None:
        """Leave the last set-point in force, until too many periods have had no result."""
        self._periods_without_result += 1
        if self._periods_without_result > self._config.hold_periods:
            self.fall_back()
        else:
            self._note("none")

    def fall_back(self) -> None:
        point = self._fallback()
        if self._inverter.fallback_p_mw is None:
            self._note("release")
            if not self._config.dry_run:
                self.channel.start_write(self.channel.driver.release)
        elif point is None:
            self._note("none")  # its ratings are not known yet
        else:
            self._note("fallback", point)
            self._send(point)

    def report(self) -> dict[str, Any]:
        self.channel.take_write(final=False)
        mega = self._watts / 1e6
        return {
            "kind": "inverter",
            "generator": self._inverter.generator,
            "fault": self.channel.fault,
            "action": self._action,
            "p_mw": self._point.p * mega if self._point else None,
            "q_mvar": self._point.q * mega if self._point else None,
            "clamped": self._clamped,
            "dry_run": self._config.dry_run,
        }

    def _note(self, action: str, point: SetPoint | None = None, clamped: bool = False) -> None:
        if action != self._action and action in ("release", "fallback"):
            verb = "would fall" if self._config.dry_run else "falls"
            log.warning("%s %s back", self.channel.name, verb)
        self._action, self._point, self._clamped = action, point, clamped

    def _send(self, point: SetPoint) -> None:
        if self._config.dry_run:
            return
        fallback = self._fallback()
        self.channel.start_write(
            partial(
                self.channel.driver.write,
                self._in_watts(point),
                self._config.reversion_seconds,
                fallback and self._in_watts(fallback),
            )
        )

    def _in_watts(self, point: SetPoint) -> SetPoint:
        return SetPoint(point.p * self._watts, point.q * self._watts)

    def _fallback(self) -> SetPoint | None:
        p_mw, q_mvar = self._inverter.fallback_p_mw, self._inverter.fallback_q_mvar or 0.0
        if p_mw is None or self._unit is None or self.channel.good is None:
            return None
        point = SetPoint(p_mw * 1e6 / self._watts, q_mvar * 1e6 / self._watts)
        # A fallback of zero must be possible even where the dispatch has a minimum.
        unit = self._unit._replace(p_min=min(self._unit.p_min, 0.0))
        return safety.clamp(point, self._narrowed(unit, by_sun=False), self._ratings().s_max)

    def _expected_output(self, unit: Generator) -> SetPoint:
        """What a device that cannot be commanded is probably doing."""
        if recent := self.channel.recent:
            return SetPoint(recent.p / self._watts, recent.q / self._watts)
        if (last := self.channel.good) is None:
            return SetPoint(0.0, 0.0)
        sunlit = self._narrowed(unit, by_sun=True).p_max
        if fallback := self._fallback():
            return SetPoint(min(fallback.p, sunlit), fallback.q)
        return SetPoint(last.p / self._watts if last.available is None else sunlit, 0.0)

    def _narrowed(self, unit: Generator, by_sun: bool) -> Generator:
        good = self.channel.good
        available = good.available if good and by_sun else None
        return safety.narrow(
            unit, self._ratings(), None if available is None else available / self._watts
        )

    def _ratings(self) -> Ratings:
        stated = self.channel.good.ratings if self.channel.good else Ratings()
        s_max = min(stated.s_max, (self._inverter.rating_mva or math.inf) * 1e6)
        return Ratings(*(value / self._watts for value in stated._replace(s_max=s_max)))

    def _plausible_power(self, unit: Generator, reading: Reading) -> float:
        rating = min(reading.ratings.s_max, (self._inverter.rating_mva or math.inf) * 1e6)
        if math.isinf(rating):
            p, q = max(-unit.p_min, unit.p_max), max(-unit.q_min, unit.q_max)
            # The limits may be an operator's curtailment, well below what the device can do.
            self._largest = rating = max(self._largest, math.hypot(p, q) * self._watts)
        return safety.INVERTER_MARGIN * rating or math.inf
