"""What nodes that plan are told: the time, and forecasts that are wrong by a stated share."""

import math
import random
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from edgeopf.node.config.reader import NodeConfig
from edgeopf.profile.clock import HOUR
from firmware_sim.scenario.day import price_at
from firmware_sim.scenario.model import BatterySettings, Scenario

MIDNIGHT = 1_908_230_400  # the nodes' date: 2030-06-21, in Unix seconds
MEMORY_HOURS = 4.0  # over which an error fades to 1/e


class Forecasts:
    """Made once, as on the day before. All nodes share one error of each kind, so none cancels."""

    def __init__(self, scenario: Scenario, settings: BatterySettings) -> None:
        self._scenario, self._periods = scenario, settings.planning.periods
        schedule, profile = scenario.schedule, scenario.profile
        self._origin = MIDNIGHT - (MIDNIGHT + schedule.start) % schedule.step  # steps are periods
        shares = [scenario.plant.shares(profile, time) for time in schedule.times]
        self.values: dict[str, list[float]] = {}  # by label
        for kind in shares[0]:
            own = {f"{kind}_{x}": x for x in shares[0][kind] if (kind, x) in profile.columns}
            others = sorted(shares[0][kind].keys() - own.values())
            elements = own | ({kind: others[0]} if others else {})
            true = {label: [step[kind][x] for step in shares] for label, x in elements.items()}
            self._add(kind, true, settings.forecast_error_percent)
        prices = [price_at(profile, time) for time in schedule.times]
        self._add("price", {"price": prices}, settings.price_error_percent)

    def inputs(self, config: NodeConfig, now: float) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """The kind, label and keys of each input for that node."""
        schedule = self._scenario.schedule
        is_leader = any(view.reference_angle is not None for view in config.views)
        if is_leader or not schedule.real:  # in real time, the others have it from their plans
            yield (
                "clock",
                "utc",
                {"time": self._origin + now, "rate": schedule.speed * schedule.real},
            )
        step = int((now - schedule.start) // schedule.step)
        first = max(step - 1, 0)
        span = {"start": self._origin + schedule.start + first * schedule.step}
        labels = {"load", "solar", *(f"load_{view.id}" for view in config.views)}
        labels |= {f"solar_{row}" for row in config.solar} | ({"price"} if is_leader else set())
        for label in sorted(labels & self.values.keys()):
            if values := self.values[label][first : step + self._periods]:
                yield (
                    "forecast",
                    label,
                    span | {"step_minutes": schedule.step / 60, "values": values},
                )

    def _add(self, kind: str, true: dict[str, list[float]], percent: float) -> None:
        if true:
            sizes = [fmean(map(abs, step)) for step in zip(*true.values(), strict=True)]
            errors = self._errors(kind, sizes, percent / 100)
            for label, values in true.items():
                self.values[label] = [
                    x * max(1 + e, 0) for x, e in zip(values, errors, strict=True)
                ]

    def _errors(self, kind: str, sizes: Sequence[float], share: float) -> list[float]:
        """Relative errors that wander, and whose root mean square is that share of the values'."""
        draw = random.Random(f"{self._scenario.firmware.seed} {kind} forecast")
        kept = math.exp(-self._scenario.schedule.step / HOUR / MEMORY_HOURS)
        errors = [draw.gauss(0, 1)]
        for _ in sizes[1:]:
            errors.append(kept * errors[-1] + draw.gauss(0, math.sqrt(1 - kept * kept)))
        found = math.hypot(*(size * error for size, error in zip(sizes, errors, strict=True)))
        return [error * share * math.hypot(*sizes) / (found or 1.0) for error in errors]
