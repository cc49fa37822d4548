"""Ohm's law on one line, in voltage magnitudes and powers."""

from edgeopf.view import Line


def across(line: Line, bus: int, vm: float, power: complex) -> tuple[float, complex]:
    """From a bus's voltage and the power that leaves it, find the same two at the far end."""
    shunts = complex(line.g_from, line.b_from), complex(line.g_to, line.b_to)
    taps = line.tap, 1.0
    if bus != line.from_bus:
        shunts, taps = shunts[::-1], taps[::-1]
    near = vm / taps[0]
    current = power.conjugate() / near - shunts[0] * near
    far = near - complex(line.r, line.x) * current
    return abs(far) * taps[1], far * (shunts[1] * far - current).conjugate()
