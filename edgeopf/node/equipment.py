"""What a node knows of its equipment beyond the views: regulators, capacitors and batteries."""

from collections.abc import Iterable
from typing import NamedTuple

from edgeopf.view import Admittance, Generator, Line, View

LEAST_EFFICIENCY = 0.01

Matrix = list[list[complex]]


class Regulator(NamedTuple):
    """The tap changer of a line."""

    at_to: bool  # the tapped winding is at the line's to bus
    tap: float  # that winding's ratio, at which the line is stated
    step_size: float = 0.00625
    tap_min: float = 0.9
    tap_max: float = 1.1
    series_x: float = 0.0  # p.u., between the tapped winding and the line's conductors at that end
    name: str = ""


class Capacitor(NamedTuple):
    """A switched shunt. The first `step` of its steps are part of its bus's shunt as stated."""

    bus: int
    conductors: tuple[int, ...]
    steps: tuple[Admittance, ...]  # what each adds, over those conductors
    step: int
    name: str = ""


class Storage(NamedTuple):
    """The battery behind a generator. The fields are those of `Battery`."""

    energy_max: float
    energy_min: float = 0.0
    final_energy: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_loss: float = 0.0

    def drain(self, power: float) -> float:
        """The energy that it loses in an hour in which it gives the grid that power."""
        net = power + self.idle_loss
        return net / self.discharge_efficiency if net > 0 else net * self.charge_efficiency

    def power_for(self, drain: float) -> float:
        net = drain * self.discharge_efficiency if drain > 0 else drain / self.charge_efficiency
        return net - self.idle_loss


def source_among(units: Iterable[Generator]) -> Generator:
    """Of a reference bus's generators."""
    return max(units, key=lambda unit: (unit.source is not None, unit.p_max))


def rows_of(admittance: Admittance, size: int) -> Matrix:
    entries = list(map(complex, *admittance)) or [0j] * (size * size)
    return [entries[size * k : size * (k + 1)] for k in range(size)]


def admittance_of(rows: Matrix) -> Admittance:
    entries = [entry for row in rows for entry in row]
    return Admittance(tuple(y.real for y in entries), tuple(y.imag for y in entries))


def at_tap(line: Line, regulator: Regulator, tap: float) -> Line:
    """The line with its regulator's winding at another ratio.

    With d the old ratio over the new, the transformer's Y becomes D Y D, where D is d at the tapped
    end and 1 at the other. A reactance x outside D is x d^2 inside it, of which the line holds x.
    """
    if tap == regulator.tap:
        return line
    coupling, d = line.coupling, regulator.tap / tap
    if coupling is None:
        if not regulator.at_to:
            return line._replace(tap=line.tap / d)
        impedance = {key: getattr(line, key) / (d * d) for key in ("r", "x")}
        shunts = {key: getattr(line, key) * d * d for key in ("g_from", "b_from", "g_to", "b_to")}
        return line._replace(tap=line.tap * d, **impedance, **shunts)
    first, size = (
        len(coupling.from_conductors),
        len(coupling.from_conductors + coupling.to_conductors),
    )
    tapped = range(first, size) if regulator.at_to else range(first)
    rows, z = rows_of(coupling.admittance, size), 1j * regulator.series_x * (d * d - 1)
    for at in tapped if z else ():
        pivot = [y * z / (1 + z * rows[at][at]) for y in rows[at]]
        rows = [[y - row[at] * p for y, p in zip(row, pivot, strict=True)] for row in rows]
    scales = [d if k in tapped else 1.0 for k in range(size)]
    rows = [[y * scales[i] * scales[j] for j, y in enumerate(row)] for i, row in enumerate(rows)]
    return line._replace(coupling=coupling._replace(admittance=admittance_of(rows)))


def at_step(view: View, capacitor: Capacitor, step: int) -> View:
    """The capacitor's bus with that many of its steps in."""
    if step == capacitor.step:
        return view
    low, high = sorted((step, capacitor.step))
    sign, conductors = (1 if step == high else -1), capacitor.conductors
    phases = view.phases
    balanced = [[complex(view.g_shunt, view.b_shunt)]]
    shunt = rows_of(phases.shunt, len(phases.nodes)) if phases else balanced
    for admittance in capacitor.steps[low:high]:
        for i, row in zip(conductors, rows_of(admittance, len(conductors)), strict=True):
            for j, y in zip(conductors, row, strict=True):
                shunt[i][j] += sign * y
    if phases:
        return view._replace(phases=phases._replace(shunt=admittance_of(shunt)))
    return view._replace(g_shunt=shunt[0][0].real, b_shunt=shunt[0][0].imag)
