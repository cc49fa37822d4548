"""The last line of defence: a bus whose voltage is out of band moves its own generators.

It needs no solve, broker or neighbour. With z = r + jx the impedance that a generator and a sensor
share on the way to the source, the output lifts that voltage by about r P + x Q. The defence bounds
the lift of the voltage that is farthest out, and moves the bound as an integral controller.
Set-points within the bound pass unchanged, so the hand-over is continuous.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from math import copysign, isfinite, sqrt

from edgeopf.node.equipment import Matrix
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import Phasors, across
from edgeopf.node.feedback.sensor import DEADBAND, PERSISTENCE, Sensor
from edgeopf.view import GROUND, Band, Generator, View

RELEASE_GAIN = 0.3  # it acts with gain 1, but six coupled buses may release at once without a swing
USUAL_LIFT = 0.05  # p.u. at full output, taken where the impedance to the source is unknown

SetPoints = Mapping[int, complex]  # by row
Impedances = Mapping[int, complex]  # by row


class Defence:
    def __init__(self) -> None:
        self._side = 0.0  # 1 against a high voltage, -1 against a low one, 0 at rest
        self._bound = 0.0  # on the lift times the side
        self._impedances: Impedances = {}  # for the voltage that is bounded
        self._own_control: dict[int, complex] = {}  # P as a share of its maximum, and Q

    def step(
        self,
        view: View,
        sensors: Sequence[Sensor],
        outputs: SetPoints,
        dispatch: SetPoints | None,
        supply: tuple[Matrix, Phasors] | None,
    ) -> SetPoints | None:
        """End a period. Return the set-points to use in place of `dispatch`, if there are any.

        `supply` has the grid's admittance as the bus sees it, and the bus's voltages.
        """
        units = circuit.units(view)
        sensors = [own for own in sensors if not own.fault and _touching(units, own.band)]
        if not sensors:
            self._side = 0.0
            return None
        present = {unit.row: outputs.get(unit.row, complex(_full(unit))) for unit in units}
        sensors = [own for own in sensors if own.reading is not None]
        # A dispatch corrects the voltage at less cost, so it has the first periods to itself.
        out = [own.excess for own in sensors if own.periods_out >= (PERSISTENCE if dispatch else 1)]
        if out:
            self._engage(units, copysign(1.0, max(out, key=abs)), present)
        if not self._side:
            return None
        if sensors:
            worst = max(sensors, key=self._beyond)
            self._impedances = _impedances(units, worst.band, supply)
            # Aiming just beyond the limit lets a dispatch that meets it take over.
            error = self._beyond(worst) - DEADBAND / 2
            self._bound = self._lift(present) - (1.0 if error > 0 else RELEASE_GAIN) * error
        wanted = {
            unit.row: (dispatch or {}).get(unit.row, self._undefended(unit)) for unit in units
        }
        if self._lift(wanted) <= self._bound:
            self._side = 0.0
            return None
        for move in (self._move_reactive, self._move_active):  # reactive power costs less
            for unit in units:
                surplus, z = self._lift(wanted) - self._bound, self._impedances.get(unit.row, 0j)
                wanted[unit.row] = move(unit, wanted[unit.row], z, max(surplus, 0.0))
        return {**(dispatch or {}), **wanted}

    def _beyond(self, sensor: Sensor) -> float:
        limit = sensor.band.v_max if self._side > 0 else sensor.band.v_min
        return self._side * (sensor.last - limit)

    def _lift(self, points: SetPoints) -> float:
        """Times the side."""
        pairs = ((self._impedances.get(row, 0j), point) for row, point in points.items())
        return self._side * sum(z.real * point.real + z.imag * point.imag for z, point in pairs)

    def _engage(self, units: Sequence[Generator], side: float, present: SetPoints) -> None:
        if side != self._side:
            self._side = side
            self._own_control = {
                g.row: complex(present[g.row].real / (_full(g) or 1.0), present[g.row].imag)
                for g in units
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


def _touching(units: Sequence[Generator], band: Band) -> list[Generator]:
    own = set(band.terminal) - {GROUND}
    return [unit for unit in units if any(own & set(t) for t in circuit.terminals(unit))]


def _impedances(
    units: Sequence[Generator], band: Band, supply: tuple[Matrix, Phasors] | None
) -> Impedances:
    if supply:
        (admittance, volts), found = supply, {}
        with suppress(ArithmeticError):
            direction = across(volts, band.terminal).conjugate()
            for unit in units:
                currents = circuit.summed(circuit.drawn(circuit.terminals(unit), 1, volts))
                rise = across(circuit.drops(admittance, currents), band.terminal)
                found[unit.row] = rise * direction / abs(direction) / band.base
            if all(isfinite(abs(z)) for z in found.values()):
                return found
    near = _touching(units, band)
    return {unit.row: (1 + 1j) * USUAL_LIFT / (sum(map(_size, near)) or 1.0) for unit in near}


def _full(unit: Generator) -> float:
    return unit.p_max if isfinite(unit.p_max) else 0.0


def _size(unit: Generator) -> float:
    return max((abs(n) for n in (unit.p_min, unit.p_max, unit.q_max) if isfinite(n)), default=0.0)
