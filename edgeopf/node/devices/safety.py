"""The rules between a solve and a device. All powers here are in one unit, whichever it is."""

import math

from edgeopf.node.devices.driver import Ratings, Reading
from edgeopf.view import Generator

VOLTAGE_RANGE_PU = (0.5, 1.5)  # outside it, a bus is dead or a scale is wrong
METER_MARGIN = 10.0  # a load may reach this multiple of its configured value
INVERTER_MARGIN = 1.5  # readings may pass a rating by this factor, as sun at a cloud's edge does
STANDBY_SHARE = 0.05  # available power may read below zero by the inverter's own draw
SPLIT_PHASE_VOLTS = (220, 250)  # a system of this line voltage has half of it to neutral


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


def pin(unit: Generator, p: float | None, q: float | None) -> Generator:
    """Fix the axes that cannot be commanded. The other keeps the room that its limits leave."""
    if p is None and q is None:
        return unit
    p_range, q_range = (unit.p_min, unit.p_max), (unit.q_min, unit.q_max)
    if p is None and q is not None:
        p_range = _room(*p_range, q, unit.s_max, unit.capability)
    if q is None and p is not None:
        swapped = tuple((b, a, c) for a, b, c in unit.capability)
        q_range = _room(*q_range, p, unit.s_max, swapped)
    p_range, q_range = p_range if p is None else (p, p), q_range if q is None else (q, q)
    pinned = Generator(unit.row, *p_range, *q_range, unit.cost_p, unit.cost_q)
    return pinned._replace(terminals=unit.terminals)


def _room(
    low: float,
    high: float,
    other: float,
    s_max: float,
    cuts: tuple[tuple[float, float, float], ...],
) -> tuple[float, float]:
    """The range of x within the circle and within each cut a x + b other <= c."""
    reach = math.sqrt(max(s_max * s_max - other * other, 0.0))
    top = min([reach, *((c - b * other) / a for a, b, c in cuts if a > 0)])
    bottom = max([-reach, *((c - b * other) / a for a, b, c in cuts if a < 0)])
    top = _clip(top, low, high)
    return _clip(bottom, low, top), top


def clamp(point: complex, unit: Generator) -> complex:
    """Bring a point within the limits, as an optimum already is. Q holds the voltage, and stays."""
    q = _clip(_clip(point.imag, unit.q_min, unit.q_max), -unit.s_max, unit.s_max)
    room = math.sqrt(unit.s_max * unit.s_max - q * q)
    return complex(_clip(_clip(point.real, unit.p_min, unit.p_max), -room, room), q)


def is_split_phase(reading: Reading, nominal_volts: float) -> bool:
    low, high = SPLIT_PHASE_VOLTS
    return reading.wiring == "split" or low <= nominal_volts <= high


def per_unit_volts(reading: Reading, nominal_volts: float | None) -> float | None:
    """A single-phase device may be wired to neutral in a system whose line voltage is named."""
    if reading.volts is None or nominal_volts is None:
        return None
    if reading.volts == 0 and reading.state != "running":
        return None  # it has stopped measuring
    vm = reading.volts / nominal_volts
    line_per_phase = 2.0 if is_split_phase(reading, nominal_volts) else math.sqrt(3)
    to_neutral = reading.wiring == "single" and vm < 1 / math.sqrt(line_per_phase)
    return vm * line_per_phase if to_neutral else vm


def implausible(reading: Reading, max_power: float, nominal_volts: float | None) -> str | None:
    """Return why a reading, in watts and volts, cannot be true; or None."""
    power, available = abs(reading.power), reading.available or 0.0
    by_phase = [value or 0.0 for phase in reading.phases for value in phase[1:]]
    if not all(map(math.isfinite, (power, reading.volts or 0.0, available, *by_phase))):
        return "a value is not a number"
    if power > max_power:
        return f"power of {power / 1e6:.4g} MVA, above {max_power / 1e6:.4g}"
    if not -STANDBY_SHARE * max_power <= available <= max_power:
        return f"available power of {available / 1e6:.4g} MW"
    low, high = VOLTAGE_RANGE_PU
    if (vm := per_unit_volts(reading, nominal_volts)) is not None and not low <= vm <= high:
        return f"voltage of {vm:.3g} p.u."
    return None


def _clip(value: float, low: float, high: float) -> float:
    return max(low, min(value, high))
