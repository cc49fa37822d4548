"""The rules between a solve and a device. All powers here are in one unit, whichever it is."""

import math

from edgeopf.node.devices.driver import Ratings, Reading, SetPoint
from edgeopf.view import Generator

VOLTAGE_RANGE_PU = (0.5, 1.5)  # outside it, a bus is dead or a scale is wrong
METER_MARGIN = 10.0  # a load may reach this multiple of its configured value
INVERTER_MARGIN = 1.5  # readings may pass a rating by this factor, as sun at a cloud's edge does
STANDBY_SHARE = 0.05  # available power may read below zero by the inverter's own draw


def narrow(unit: Generator, ratings: Ratings, available: float | None) -> Generator:
    """Return the generator with limits that its device can meet. The device's limits win."""
    ceiling = math.inf if available is None else max(available, 0.0)
    p_low, p_high = max(ratings.p_min, -ratings.s_max), min(ratings.p_max, ratings.s_max, ceiling)
    q_low, q_high = max(ratings.q_min, -ratings.s_max), min(ratings.q_max, ratings.s_max)
    return unit._replace(
        p_min=_clip(unit.p_min, p_low, p_high),
        p_max=_clip(unit.p_max, p_low, p_high),
        q_min=_clip(unit.q_min, q_low, q_high),
        q_max=_clip(unit.q_max, q_low, q_high),
        s_max=min(unit.s_max, ratings.s_max),
    )


def pin(unit: Generator, point: SetPoint) -> Generator:
    """Return the generator as a fixed injection, for a device that cannot be commanded."""
    return Generator(unit.row, point.p, point.p, point.q, point.q, unit.cost_p, unit.cost_q)


def clamp(point: SetPoint, unit: Generator, s_max: float) -> SetPoint:
    """Bring a set-point within the limits. Active power gives way: Q holds the voltage."""
    q = _clip(_clip(point.q, unit.q_min, unit.q_max), -s_max, s_max)
    room = math.sqrt(s_max * s_max - q * q)
    return SetPoint(_clip(_clip(point.p, unit.p_min, unit.p_max), -room, room), q)


def implausible(reading: Reading, max_power: float, nominal_volts: float | None) -> str | None:
    """Return why a reading, in watts and volts, cannot be true; or None."""
    available = reading.available or 0.0
    if not all(map(math.isfinite, (reading.p, reading.q, reading.volts or 0.0, available))):
        return "a value is not a number"
    if (power := math.hypot(reading.p, reading.q)) > max_power:
        return f"power of {power / 1e6:.4g} MVA, above {max_power / 1e6:.4g}"
    if not -STANDBY_SHARE * max_power <= available <= max_power:
        return f"available power of {available / 1e6:.4g} MW"
    if reading.volts is not None and nominal_volts is not None:
        low, high = VOLTAGE_RANGE_PU
        if not low <= (vm := reading.volts / nominal_volts) <= high:
            return f"voltage of {vm:.3g} p.u."
    return None


def _clip(value: float, low: float, high: float) -> float:
    return max(low, min(value, high))
