"""The last line of defence: a bus whose voltage is out of band moves its own generators.

It needs no solve, broker or neighbour. With z = r + jx the impedance to the source, the bus's
outputs lift its voltage by about r P + x Q. The defence bounds that lift, and moves the bound as
an integral controller. Set-points within the bound pass unchanged, so the hand-over is continuous.
"""

from collections.abc import Mapping
from math import copysign, isfinite, sqrt

from edgeopf.node.feedback.sensor import DEADBAND, PERSISTENCE, Sensor, excess
from edgeopf.view import Generator, View

RELEASE_GAIN = 0.3  # it acts with gain 1, but six coupled buses may release at once without a swing
USUAL_LIFT = 0.05  # p.u. at full output, taken where the impedance to the source is unknown

SetPoints = Mapping[int, complex]  # by row


class Defence:
    def __init__(self) -> None:
        self._side = 0.0  # 1 against a high voltage, -1 against a low one, 0 at rest
        self._bound = 0.0  # on the lift times the side
        self._own_control: dict[int, complex] = {}  # P as a share of its maximum, and Q

    def step(
        self,
        view: View,
        sensor: Sensor,
        outputs: SetPoints,
        dispatch: SetPoints | None,
        impedance: complex | None,
    ) -> SetPoints | None:
        """End a period. Return the set-points to use in place of `dispatch`, if there are any."""
        units, vm = view.generators, sensor.trusted
        if sensor.fault or view.reference_angle is not None or not units:
            self._side = 0.0
            return None
        present = {unit.row: outputs.get(unit.row, complex(_full(unit))) for unit in units}
        # A dispatch corrects the voltage at less cost, so it has the first periods to itself.
        if vm is not None and sensor.periods_out >= (PERSISTENCE if dispatch else 1):
            self._engage(view, copysign(1.0, excess(view, vm)), present)
        if not self._side:
            return None
        z = impedance or (1 + 1j) * USUAL_LIFT / (sum(map(_size, units)) or 1.0)
        if vm is not None:
            limit = view.v_max if self._side > 0 else view.v_min
            # Aiming just beyond the limit lets a dispatch that meets it take over.
            error = self._side * (vm - limit) - DEADBAND / 2
            gain = 1.0 if error > 0 else RELEASE_GAIN
            self._bound = self._side * _lift(z, present) - gain * error
        wanted = dict(dispatch or {unit.row: self._undefended(unit) for unit in units})
        if self._side * _lift(z, wanted) <= self._bound:
            self._side = 0.0
            return None
        for move in (self._move_reactive, self._move_active):  # reactive power costs less
            for unit in units:
                surplus = self._side * _lift(z, wanted) - self._bound
                wanted[unit.row] = move(unit, wanted[unit.row], z, max(surplus, 0.0))
        return wanted

    def _engage(self, view: View, side: float, present: SetPoints) -> None:
        if side != self._side:
            self._side = side
            self._own_control = {
                g.row: complex(present[g.row].real / (_full(g) or 1.0), present[g.row].imag)
                for g in view.generators
            }

    def _undefended(self, unit: Generator) -> complex:
        """What the generator did when the defence began, with P following the sun."""
        share = self._own_control.get(unit.row, 1 + 0j)
        return _within(unit, share.real * (_full(unit) or 1.0), share.imag)

    def _move_reactive(self, unit: Generator, point: complex, z: complex, lift: float) -> complex:
        change = self._side * lift / z.imag if z.imag > 0 else 0.0
        return _within(unit, point.real, point.imag - change)

    def _move_active(self, unit: Generator, point: complex, z: complex, lift: float) -> complex:
        slope = z.real + z.imag * (unit.q_per_p or 0.0)
        change = self._side * lift / slope if slope > 0 else 0.0
        return _within(unit, point.real - change, point.imag)


def _within(unit: Generator, p: float, q: float) -> complex:
    p = max(unit.p_min, -unit.s_max, min(p, unit.p_max, unit.s_max))
    room = sqrt(max(unit.s_max * unit.s_max - p * p, 0.0))
    low = max([unit.q_min, -room, *((c - a * p) / b for a, b, c in unit.capability if b < 0)])
    high = min([unit.q_max, room, *((c - a * p) / b for a, b, c in unit.capability if b > 0)])
    return complex(p, max(low, min(q if unit.q_per_p is None else unit.q_per_p * p, high)))


def _lift(z: complex, points: SetPoints) -> float:
    return sum(z.real * point.real + z.imag * point.imag for point in points.values())


def _full(unit: Generator) -> float:
    return unit.p_max if isfinite(unit.p_max) else 0.0


def _size(unit: Generator) -> float:
    return max((abs(n) for n in (unit.p_min, unit.p_max, unit.q_max) if isfinite(n)), default=0.0)
