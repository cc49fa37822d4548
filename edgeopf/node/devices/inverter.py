"""What one inverter is told, and what a solve may assume of it."""

import json
import logging
import math
from functools import partial
from typing import Any

from edgeopf.node.devices import safety
from edgeopf.node.devices.available import AvailablePower
from edgeopf.node.devices.capabilities import describe, obstacles
from edgeopf.node.devices.channel import Channel
from edgeopf.node.devices.config import DeviceConfig, Inverter
from edgeopf.node.devices.driver import AXES, Axis, Powers, Ratings, Reading
from edgeopf.view import Generator, Output

CLAMP_NOTICE = 1e-3  # the share of a set-point that it must lose to be reported as clamped
ASTRAY_PERIODS = 5  # for which an inverter may ramp towards a set-point that cannot be read back
MAX_CHARGE_PERCENT = 102.0  # a full battery may read a little high
log = logging.getLogger(__name__)


class InverterController:
    """Works in per unit. `watts` is the base power."""

    def __init__(
        self, inverter: Inverter, channel: Channel, config: DeviceConfig, watts: float
    ) -> None:
        self.channel = channel
        self._inverter, self._config, self._watts = inverter, config, watts
        self._unit: Generator | None = None  # as configured at the last snapshot
        self._axes: tuple[Axis, ...] = ()  # that the device has, and that may be commanded
        self._problem: str | None = None  # of a device that reads well
        self._sun = AvailablePower()
        self._is_estimated = False
        self._astray = dict.fromkeys(AXES, 0)  # periods in a row
        self._without_timer = inverter.without_timer or not config.reversion_seconds
        self._touched: set[Axis] = set()  # the axes that it has ever commanded
        self._periods_without_result = 0
        self._action = "none"
        self._sent: Powers = {}  # the last set-point, until the device is released
        self._clamped = False
        self._largest = 0.0
        self._described: object = None
        self._parked = False  # it has been given its fallback for the night

    @property
    def _running(self) -> bool:
        return self.channel.good is None or self.channel.good.state == "running"

    @property
    def fault(self) -> str | None:
        write_fault = self.channel.write_fault if self._running else None
        return self.channel.read_fault or write_fault or self._problem

    @property
    def output(self) -> complex | None:
        """As measured in this period. Where Q is not measured, its set-point stands in."""
        if self.channel.read_fault or (reading := self.channel.good) is None:
            return None
        control = reading.controls.get("q")
        if reading.q is None and self._running and control:
            reading = reading._replace(q=control.in_force)
        return reading.power / self._watts

    @property
    def charge(self) -> float | None:
        """Of its battery as measured in this period, as a share of the capacity."""
        percent = reading.charge if (reading := self.channel.fresh) else None
        is_sound = percent is not None and 0 <= percent <= MAX_CHARGE_PERCENT
        return min(percent or 0.0, 100) / 100 if is_sound and self._inverter.has_battery else None

    def limit(self, unit: Generator) -> Generator:
        """Take this period's reading, and return the generator as the solve should see it."""
        self._unit, channel = unit, self.channel
        channel.take_reading(partial(self._plausible_power, unit))
        if (output := self.output) is None or (reading := channel.good) is None:
            expected = self._expected_output(unit)
            return safety.pin(unit, expected.real, expected.imag)
        self._review(reading)
        if reading.state != "running":
            return safety.pin(unit, output.real, output.imag)
        self._estimate(unit, reading)
        free = [axis for axis in self._axes if not reading.controls[axis].fault]
        return safety.pin(
            self._narrowed(unit, self._available()),
            None if "p" in free else output.real,
            None if "q" in free else output.imag,
        )

    def command(self, output: Output) -> None:
        """Write a finished solve's set-point, unless the device is in doubt."""
        self._periods_without_result = 0
        reading = self.channel.fresh
        if self._unit is None or reading is None or not self._axes:
            return self._note("none")
        if reading.state != "running":
            return self._park()
        wanted = complex(output.p, output.q)
        point = safety.clamp(wanted, self._narrowed(self._unit, self._available()))
        lost = abs(wanted - point) * self._watts
        if self._is_estimated:
            with_headroom = complex(self._sun.limit_for(point.real), point.imag)
            point = safety.clamp(with_headroom, self._narrowed(self._unit, None))
        powers = self._by_axis(point)
        if "p" in powers and "p" in self._sent and reading.controls["p"].fault:
            # The solve took P as measured. Written as a limit, one cloud would hold it down.
            powers["p"] = self._sent["p"]
        all_free = len(self._axes) == len(AXES)
        self._note("set", all_free and lost > max(1.0, CLAMP_NOTICE * abs(wanted) * self._watts))
        self._send(powers)

    def hold(self) -> None:
        """Keep the last set-point in force, until too many periods have had no result."""
        self._periods_without_result += 1
        if self._periods_without_result > self._config.hold_periods:
            return self.fall_back()
        self._note("none")
        if self._sent and self.channel.fresh and not self._parked:
            self._send(self._sent)  # which writes only to restart a timer

    def fall_back(self) -> None:
        point = self._fallback()
        used = tuple(axis for axis in AXES if axis in self._axes or axis in self._touched)
        if self._inverter.fallback_p_mw is None and used:
            self._note("release")
            self._sent = {}
            if not self._config.dry_run:
                self.channel.start_write(partial(self.channel.driver.release, used))
        elif point is not None and self._axes:
            self._note("fallback")
            self._send(self._by_axis(point))
        else:
            self._note("none")

    def report(self) -> dict[str, Any]:
        channel, reading = self.channel, self.channel.good
        channel.take_write()
        action, mega = self._action, self._watts / 1e6
        sent = self._sent if action in ("set", "fallback") else {}
        if action != "none" and (channel.is_writing or channel.write_fault):
            action = "pending" if channel.is_writing else "failed"
        available = self._available() if reading and reading.state == "running" else None
        return {
            "kind": "inverter",
            "generator": self._inverter.generator,
            "fault": self.fault,
            "action": action,
            "p_mw": sent["p"] * mega if "p" in sent else None,
            "q_mvar": sent["q"] * mega if "q" in sent else None,
            "clamped": self._clamped,
            "dry_run": self._config.dry_run,
            "state": reading and reading.state,
            "commanded": list(self._axes),
            "available_mw": None if available is None else available * mega,
            "modes": list(reading.modes) if reading else [],
        }

    def _review(self, reading: Reading) -> None:
        """Decide what may be commanded, and find what a person should know."""
        inverter = self._inverter
        barred = obstacles(reading, self._without_timer)
        wanted = [axis for axis in AXES if axis in inverter.control and axis in reading.controls]
        self._axes = tuple(axis for axis in wanted if axis not in barred)
        problems = ["the inverter reports a fault"] * (reading.state == "fault")
        if inverter.has_battery and reading.charge is not None and self.charge is None:
            problems.append(f"implausible: a charge of {reading.charge:g}%")
        if not self._running or self._parked or not self._axes:
            self.channel.write_fault = None  # no write will come to end it
        if self._running:
            self._parked = False
            problems += [barred[axis] for axis in wanted if axis in barred]
            problems += filter(None, (self._disobedience(axis, reading) for axis in self._axes))
        problem = "; ".join(dict.fromkeys(problems)) or None
        self.channel.announce(self._problem, problem, "takes commands")
        self._problem = problem
        if (summary := (reading.identity, self._axes, reading.modes)) != self._described:
            self._described = summary
            log.info("%s: %s", self.channel.name, json.dumps(describe(reading)))

    def _disobedience(self, axis: Axis, reading: Reading) -> str | None:
        control = reading.controls[axis]
        self._astray[axis] = self._astray[axis] + 1 if control.astray else 0
        if control.fault:
            return f"write failed: {control.fault}"
        if self._astray[axis] >= ASTRAY_PERIODS:
            return f"it does not follow {control.name}: allow external set-points in the device"
        return None

    def _estimate(self, unit: Generator, reading: Reading) -> None:
        ratings = self._ratings()
        stated = min(ratings.s_max, ratings.p_max)
        rating = stated if math.isfinite(stated) else unit.p_max
        self._is_estimated = (
            self._inverter.estimate_available
            and reading.available is None
            and "p" in self._axes
            and unit.p_min >= 0  # what can charge is storage, whose power does not pass with clouds
            and not self._inverter.has_battery
            and 0 < rating < math.inf
        )
        if not self._is_estimated:
            return
        output, control = reading.power.real / self._watts, reading.controls["p"]
        limit = math.inf
        if control.in_force is not None:
            limit = control.in_force / self._watts
        elif not self._config.dry_run and (reading.modes or not control.is_limit):
            limit = output  # it may be following a set-point from before this node's start
        self._sun.update(output, limit, rating)

    def _available(self) -> float | None:
        reading = self.channel.good
        if reading and reading.available is not None:
            return reading.available / self._watts
        return self._sun.estimate if self._is_estimated else None

    def _park(self) -> None:
        """Leave no daytime limit in a sleeping device. It may refuse, so it is asked once."""
        if not self._parked and self._sent:
            self.fall_back()
        self._parked = True
        self._note("none")

    def _note(self, action: str, clamped: bool = False) -> None:
        if action != self._action and action in ("release", "fallback") and self._running:
            verb = "would fall" if self._config.dry_run else "falls"
            log.warning("%s %s back", self.channel.name, verb)
        self._action, self._clamped = action, clamped

    def _by_axis(self, point: complex) -> dict[Axis, float]:
        return {axis: point.real if axis == "p" else point.imag for axis in self._axes}

    def _send(self, powers: Powers) -> None:
        self._sent = {axis: powers[axis] for axis in self._axes if axis in powers}
        self._touched.update(self._sent)
        if self._config.dry_run:
            return
        point = {axis: value * self._watts for axis, value in self._sent.items()}
        fixed = self._fallback()
        fallback = None if fixed is None else self._by_axis(fixed * self._watts)
        self.channel.start_write(partial(self.channel.driver.write, point, fallback))

    def _fallback(self) -> complex | None:
        p_mw, q_mvar = self._inverter.fallback_p_mw, self._inverter.fallback_q_mvar or 0.0
        if p_mw is None or self._unit is None or self.channel.good is None:
            return None
        # A fallback of zero must be possible even where the dispatch has a minimum.
        unit = self._unit._replace(p_min=min(self._unit.p_min, 0.0))
        return safety.clamp(complex(p_mw, q_mvar) * 1e6 / self._watts, self._narrowed(unit, None))

    def _expected_output(self, unit: Generator) -> complex:
        """What a device that cannot be read is probably doing."""
        if (last := self.channel.good) is None:
            return 0j
        if self.channel.recent or not self._axes:
            return last.power / self._watts
        sunlit = self._narrowed(unit, self._available()).p_max
        fallback = self._fallback()
        if fallback is None and self._inverter.has_battery:
            fallback = 0j
        elif fallback is None:
            fallback = complex(last.power.real / self._watts if last.available is None else sunlit)
        # Without a timer, the last set-point stays.
        held = {x: self._sent[x] for x in self._sent if not self._reverts(last, x)}
        p, q = held.get("p", fallback.real), held.get("q", fallback.imag)
        return complex(min(p, sunlit), q)

    def _reverts(self, reading: Reading, axis: Axis) -> bool:
        control = reading.controls.get(axis)
        return bool(self._config.reversion_seconds and control and control.has_timer)

    def _narrowed(self, unit: Generator, available: float | None) -> Generator:
        ratings, reading = self._ratings(), self.channel.good
        if reading:
            ratings = ratings._replace(p_max=min(ratings.p_max, reading.limit / self._watts))
            if "p" in reading.controls and reading.controls["p"].is_limit:
                ratings = ratings._replace(p_min=0.0)
        return safety.narrow(unit, ratings, available)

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
