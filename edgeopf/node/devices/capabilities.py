"""Which of an inverter's controls may be used, and a device's description for people."""

import math
from typing import Any

from edgeopf.node.devices.driver import AXES, Axis, Reading

FORMAT = 1
SIGNIFICANT_DIGITS = 9  # more than any register holds, and free of the scaling's rounding


def obstacles(reading: Reading, without_timer: bool) -> dict[Axis, str]:
    """For each control that the device has and a node must not use, why, and what would help."""
    found: dict[Axis, str] = {}
    for axis, control in reading.controls.items():
        other = {"p": "q", "q": "p"}[axis]
        give_up = f'control = "{other if other in reading.controls else "none"}"'
        if control.competitor:
            cause = f"{control.competitor} is enabled; disable it in the device, or set {give_up}"
        elif control.lacks_rating:
            remedy = "rating_mva, or " * (axis == "p") + give_up
            cause = f"{control.name} is a percent of a rating that is not stated; set {remedy}"
        elif not (control.has_timer or without_timer):
            cause = (
                f"{control.name} has no dependable reversion timer, so a dead node's set-point "
                f"would stay; accept that with without_timer = true, or set {give_up}"
            )
        else:
            continue
        found[axis] = f"{axis.upper()} is not commanded: {cause}"
    return found


def describe(reading: Reading) -> dict[str, Any]:
    """What `probe` and a dry run report. Powers have the device's own sign."""
    identity, ratings = reading.identity, reading.ratings

    def own(power: float | None) -> float | None:
        return None if power is None else _number(reading.own_sign * power)

    def control(axis: Axis) -> dict[str, Any] | None:
        found = reading.controls.get(axis)
        keys = ("name", "has_timer", "is_limit", "write_only", "competitor")
        return {key: getattr(found, key) for key in keys} if found else None

    return {
        "format": FORMAT,
        **identity._asdict(),
        "state": reading.state,
        "p_w": own(reading.p),
        "q_var": own(reading.q),
        "positive": "generation" if reading.own_sign > 0 else "consumption",
        "available_w": _number(reading.available),
        "charge_percent": _number(reading.charge),
        "wiring": reading.wiring,
        "volts": _number(reading.volts),
        "phases": [
            {"name": x.name, "volts": _number(x.volts), "p_w": own(x.p), "q_var": own(x.q)}
            for x in reading.phases
        ],
        "ratings": {
            "generation_w": _number(ratings.p_max),
            "charging_w": _number(-ratings.p_min),
            "injected_var": _number(ratings.q_max),
            "absorbed_var": _number(-ratings.q_min),
            "apparent_va": _number(ratings.s_max),
        },
        **{f"sets_{axis}": axis in reading.controls for axis in AXES},
        "controls": {axis: control(axis) for axis in AXES},
        "modes": list(reading.modes),
        "obstacles": list(obstacles(reading, without_timer=False).values()),
    }


def _number(value: float | None) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    return float(f"{value:.{SIGNIFICANT_DIGITS}g}") + 0.0
