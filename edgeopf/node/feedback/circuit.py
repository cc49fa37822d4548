"""A view as a circuit of conductors. A balanced bus is the case of one, with one load and one band.

All feedback works on this form, so nothing else in it asks which kind of grid it has.
"""

from cmath import rect
from collections.abc import Iterable, Mapping, Sequence
from operator import mul
from typing import NamedTuple

from edgeopf.node.equipment import Matrix, rows_of
from edgeopf.view import (
    BALANCED,
    GROUND,
    Admittance,
    Answer,
    Band,
    Flow,
    Generator,
    Line,
    Source,
    Terminal,
    View,
)

LIVE = 0.3  # p.u. to ground, above which a conductor is a phase and no neutral
IDEAL = Admittance((1e6,), (0.0,))  # behind which a balanced reference bus has its source
# An ungrounded section's admittance is all but singular, so a share of its diagonal grounds it:
# enough to keep a stray current from raising its voltages, or just enough to outweigh rounding.
LEAKAGE, LEAST_LEAKAGE = 1e-6, 1e-13

Phasors = Sequence[complex]  # one for each conductor of a bus


def size(view: View) -> int:
    return len(view.phases.nodes) if view.phases else 1


def bands(view: View) -> tuple[Band, ...]:
    return view.phases.bands if view.phases else (Band(BALANCED, view.v_min, view.v_max),)


def shunt(view: View) -> Matrix:
    """Empty if there is none."""
    if view.phases:
        return rows_of(view.phases.shunt, size(view)) if view.phases.shunt.g else []
    return [[complex(view.g_shunt, view.b_shunt)]] if view.g_shunt or view.b_shunt else []


def units(view: View) -> list[Generator]:
    """The generators that follow a set-point. The others are the grid's sources."""
    if view.phases:
        return [unit for unit in view.generators if not unit.source]
    return list(view.generators) if view.reference_angle is None else []


def terminals(unit: Generator) -> tuple[Terminal, ...]:
    return unit.terminals or (BALANCED,)


def sources(view: View, vm: float) -> list[Source]:
    """`vm` is that of a balanced reference bus, as far as its band allows."""
    if view.phases or view.reference_angle is None:
        return [unit.source for unit in view.generators if unit.source]
    vm = max(view.v_min, min(vm, view.v_max))
    return [Source((0,), (vm,), (view.reference_angle,), IDEAL)]


def with_bands(view: View, new: Sequence[Band]) -> View:
    if not new:
        return view
    phases = view.phases and view.phases._replace(bands=tuple(new))
    return view._replace(v_min=new[0].v_min, v_max=new[0].v_max, phases=phases)


def with_source_voltages(view: View, magnitudes: Sequence[float]) -> View:
    """They are in the order of `sources` and their conductors."""
    if not view.phases:
        return view._replace(v_min=magnitudes[0], v_max=magnitudes[0])
    rest = iter(magnitudes)
    generators = tuple(
        unit._replace(source=own._replace(vm=tuple(next(rest) for _ in own.vm)))
        if (own := unit.source)
        else unit
        for unit in view.generators
    )
    return view._replace(generators=generators)


def derated(line: Line, share: float) -> Line:
    if not share:
        return line
    coupling = line.coupling
    if coupling:
        coupling = coupling._replace(ratings=tuple(own * (1 - share) for own in coupling.ratings))
    return line._replace(rating=line.rating * (1 - share), coupling=coupling)


def rating(line: Line) -> float:
    """Of its weakest conductor."""
    return min(line.coupling.ratings, default=line.rating) if line.coupling else line.rating


def phasors(answer: Answer) -> tuple[complex, ...]:
    return tuple(rect(own.vm, own.va) for own in answer.conductors) or (rect(answer.vm, answer.va),)


def far_phasors(flow: Flow) -> list[complex]:
    return [rect(*own) for own in flow.far_phases or ((flow.far_vm, flow.far_va),)]


def across(values: Phasors, terminal: Terminal) -> complex:
    first, second = terminal
    return values[first] - (0j if second == GROUND else values[second])


def through(terminal: Terminal, current: complex) -> list[tuple[int, complex]]:
    """The currents that leave each conductor, when one flows from the first to the second."""
    first, second = terminal
    return [(first, current)] if second == GROUND else [(first, current), (second, -current)]


def drawn(
    terminals: Sequence[Terminal], power: complex, volts: Phasors
) -> list[tuple[int, complex]]:
    """The currents of a power that these terminals draw in equal shares."""
    share = power / len(terminals)
    return [
        entry
        for terminal in terminals
        for entry in through(terminal, (share / across(volts, terminal)).conjugate())
    ]


def ends(line: Line, bus: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The line's conductors at that bus, and at its far end."""
    at_from, at_to = line.coupling[:2] if line.coupling else ((0,), (0,))
    return (at_from, at_to) if bus == line.from_bus else (at_to, at_from)


def line_admittance(line: Line) -> Matrix:
    """Over the from and then the to conductors."""
    if coupling := line.coupling:
        count = len(coupling.from_conductors) + len(coupling.to_conductors)
        return rows_of(coupling.admittance, count)
    series, ratio = 1 / complex(line.r, line.x), rect(line.tap, line.shift)
    return [
        [(series + complex(line.g_from, line.b_from)) / line.tap**2, -series / ratio.conjugate()],
        [-series / ratio, series + complex(line.g_to, line.b_to)],
    ]


def currents(line: Line, bus: int, volts: Phasors, flow: Flow) -> dict[int, complex]:
    """What leaves each of the bus's conductors into the line, in an answer."""
    if not line.coupling:
        return {0: (complex(flow.p, flow.q) / volts[0]).conjugate()}
    near, far = ends(line, bus)[0], far_phasors(flow)
    own, rows = [volts[k] for k in near], line_admittance(line)
    both, rows = (own + far, rows) if bus == line.from_bus else (far + own, rows[len(far) :])
    return summed(zip(near, times(rows, both), strict=False))


def summed(entries: Iterable[tuple[int, complex]]) -> dict[int, complex]:
    total: dict[int, complex] = {}
    for at, value in entries:
        total[at] = total.get(at, 0j) + value
    return total


class Port(NamedTuple):
    """All lines between a bus and one neighbour, such as a bank of regulators, as one element."""

    bus: int
    lines: Sequence[Line]
    near: Sequence[int]  # the bus's conductors that they touch, in rising order
    far: Sequence[int]  # the same at the neighbour

    @classmethod
    def of(cls, bus: int, lines: Sequence[Line]) -> "Port":
        near, far = zip(*(ends(line, bus) for line in lines), strict=True)
        return cls(bus, lines, sorted(set().union(*near)), sorted(set().union(*far)))

    @property
    def impedance(self) -> complex:
        """Roughly that of one phase."""
        return complex(self.lines[0].r, self.lines[0].x)

    def admittance(self) -> Matrix:
        """Over the near and then the far conductors."""
        total = zeros(len(self.near) + len(self.far))
        for line in self.lines:
            near, far = ends(line, self.bus)
            here = [self.near.index(k) for k in near]
            there = [len(self.near) + self.far.index(k) for k in far]
            places = here + there if self.bus == line.from_bus else there + here
            add(total, places, line_admittance(line))
        return total


def zeros(count: int) -> Matrix:
    return [[0j] * count for _ in range(count)]


def add(total: Matrix, places: Sequence[int], part: Sequence[Sequence[complex]]) -> None:
    """Add as much of `part` as has places."""
    for i, row in zip(places, part, strict=False):
        target = total[i]
        for j, entry in zip(places, row, strict=False):
            target[j] += entry


def times(matrix: Iterable[Sequence[complex]], vector: Phasors) -> list[complex]:
    return [sum(map(mul, row, vector), 0j) for row in matrix]


def _solve(admittance: Matrix, sides: Matrix, leakage: float) -> Matrix:
    """Y^-1 B for a B of several columns. Raises ArithmeticError."""
    count = len(admittance)
    rows = [[*row, *side] for row, side in zip(admittance, sides, strict=True)]
    for k, row in enumerate(rows):
        row[k] += leakage * (abs(row[k]) + LEAKAGE)
    for k in range(count):
        sizes = [abs(row[k]) for row in rows[k:]]
        best = k + sizes.index(max(sizes))
        rows[k], rows[best] = rows[best], rows[k]
        inverse = 1 / rows[k][k]
        pivot = rows[k] = [entry * inverse for entry in rows[k]]
        for i, row in enumerate(rows):
            if i != k and (factor := row[k]):
                rows[i] = [a - factor * b for a, b in zip(row, pivot, strict=True)]
    return [row[count:] for row in rows]


def drops(admittance: Matrix, flowing: Mapping[int, complex]) -> list[complex]:
    """The voltages that drive these currents."""
    sides = [[flowing.get(k, 0j)] for k in range(len(admittance))]
    return [own for (own,) in _solve(admittance, sides, LEAKAGE)]


def reduced(admittance: Matrix, keep: int) -> Matrix:
    """Kron's reduction to the first conductors."""
    gone = admittance[keep:]
    gains = _solve([row[keep:] for row in gone], [row[:keep] for row in gone], LEAST_LEAKAGE)
    columns = list(zip(*gains, strict=True))
    return [
        [a - b for a, b in zip(row, times(columns, row[keep:]), strict=False)]
        for row in admittance[:keep]
    ]
