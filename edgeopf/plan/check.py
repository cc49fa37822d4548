"""The check across periods: do the set-points keep every battery and ramp within its limits?

A battery's energy is worked out here from its net power alone. A plan that has it charge and
discharge at once to burn energy therefore overfills it, and fails.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf.grid.case import Matrix
from edgeopf.view import Battery, Horizon, Violation

TOLERANCE = METHODS["newton"].tolerance  # p.u., or p.u. hours
MAX_SHARE = 1e-4  # of its capacity: the tolerance of a battery that is small beside the base power

Fault = tuple[int, Violation]  # with its period, from 0


def energies(battery: Battery, hours: tuple[float, ...], powers: Matrix) -> Matrix:
    """What a battery holds at the end of each period, if it gives these powers."""
    supplied = powers + battery.idle_loss
    factors = np.where(supplied > 0, 1 / battery.discharge_efficiency, battery.charge_efficiency)
    held: Matrix = battery.energy - np.cumsum(supplied * factors * hours)
    return held


def faults_across(horizon: Horizon, powers: Mapping[int, Matrix]) -> Iterator[Fault]:
    """`powers` has each generator's P in every period, by its row."""
    for battery in horizon.batteries:
        held = energies(battery, horizon.hours, powers[battery.row])
        allowed = min(TOLERANCE, MAX_SHARE * battery.energy_max)
        yield from _beyond("energy_max", battery.row, held - battery.energy_max, allowed)
        yield from _beyond("energy_min", battery.row, battery.energy_min - held[:-1], allowed)
        lack = battery.final_energy - held[-1:]
        yield from _beyond("energy_final", battery.row, lack, allowed, first=len(held) - 1)
    lengths = np.array(horizon.hours[:-1])
    for ramp in horizon.ramps:
        rise = np.diff(powers[ramp.row])
        yield from _beyond("ramp_up", ramp.row, rise - ramp.up * lengths, TOLERANCE, first=1)
        yield from _beyond("ramp_down", ramp.row, -rise - ramp.down * lengths, TOLERANCE, first=1)


def _beyond(kind: str, row: int, excess: Matrix, allowed: float, first: int = 0) -> Iterator[Fault]:
    if not excess.max(initial=0) <= allowed:  # NaN meets no bound
        for index in np.flatnonzero(~(excess <= allowed)).tolist():
            yield (
                first + index,
                Violation(kind, row, float(np.nan_to_num(excess[index], nan=1e100))),
            )
