"""The node's own check at a bus with phases: Kirchhoff's law on each conductor, and the limits."""

import cmath
from collections.abc import Callable, Iterator, Sequence
from math import inf, tau
from operator import mul

from edgeopf.node.conductors import name_of
from edgeopf.node.equipment import rows_of
from edgeopf.view import GROUND, Admittance, Answer, Phases, Terminal, View, law_at

Measure = tuple[
    str, float, float
]  # what is wrong, by how much, and what the tolerance is a share of

TURN = cmath.rect(1, tau / 3)


def measures(
    view: View,
    phases: Phases,
    answer: Answer,
    scale: float,
    share: float,
    rounding: Callable[[float], float],
) -> Iterator[Measure]:
    """Each conductor may use `share` of the tolerance, beside the `rounding` of its admittance.

    Raises ValueError if the answer has other conductors.
    """
    bus = _Bus(phases, answer)
    yield from bus.add_lines(view, answer, scale)
    yield from bus.add_generators(view, answer, scale)
    bus.add_loads(phases)
    for k, current in enumerate(bus.leaving[:GROUND]):
        what = f"bus {view.id}: current is out of balance at node {phases.nodes[k]}"
        yield what, abs(current) - rounding(bus.stiffness[k]), scale * share
    for band in phases.bands:
        vm = abs(bus.across(band.terminal)) / band.base
        where = f"bus {view.id}: voltage {name_of(view, band.terminal)}"
        yield f"{where} is under its minimum", band.v_min - vm, 1.0
        yield f"{where} is over its maximum", vm - band.v_max, 1.0
    if phases.sequence and phases.unbalance_max < inf:
        a, b, c = (bus.volts[k] for k in phases.sequence)
        unbalance = abs((a + TURN**2 * b + TURN * c) / (a + TURN * b + TURN**2 * c))
        yield f"bus {view.id}: unbalance is over its limit", unbalance - phases.unbalance_max, 1.0


class _Bus:
    """Sums the currents that leave each conductor. The ground is the last."""

    def __init__(self, phases: Phases, answer: Answer) -> None:
        own = zip(phases.nodes, answer.conductors, strict=True)
        self.volts = [*(cmath.rect(conductor.vm, conductor.va) for _, conductor in own), 0j]
        self.leaving, self.stiffness = [0j] * len(self.volts), [0.0] * len(self.volts)

    def across(self, terminal: Terminal) -> complex:
        return self.volts[terminal[0]] - self.volts[terminal[1]]

    def add_lines(self, view: View, answer: Answer, scale: float) -> Iterator[Measure]:
        for line, flow in zip(view.lines, answer.flows, strict=True):
            if line.coupling is None:
                raise ValueError("a line without phases")
            at_from, at_to, admittance, ratings = line.coupling
            own, others = (at_from, at_to) if line.from_bus == view.id else (at_to, at_from)
            near = [self.volts[k] for k in own]
            far = [cmath.rect(*phasor) for _, phasor in zip(others, flow.far_phases, strict=True)]
            first, volts = (0, near + far) if line.from_bus == view.id else (len(far), far + near)
            currents = self._add(own, admittance, volts, first)
            error = abs(_power(near, currents) - complex(flow.p, flow.q))
            yield f"line {line.row}: the flow differs from Ohm's law", error, scale
            for current, rating in zip(currents, ratings[first:], strict=False):
                yield (
                    f"line {line.row}: a current is over its rating",
                    abs(current) / rating - 1,
                    1.0,
                )

    def add_generators(self, view: View, answer: Answer, scale: float) -> Iterator[Measure]:
        for unit, (row, p, q) in zip(view.generators, answer.outputs, strict=True):
            for terminal in unit.terminals:
                self._draw(terminal, -complex(p, q) / len(unit.terminals))
            if source := unit.source:
                near = [self.volts[k] for k in source.conductors]
                behind = map(cmath.rect, source.vm, source.va)
                drops = [v - e for v, e in zip(near, behind, strict=True)]
                taken = _power(near, self._add(source.conductors, source.admittance, drops))
                yield f"generator {row}: P differs from Ohm's law", abs(taken.real + p), scale

    def add_loads(self, phases: Phases) -> None:
        if phases.shunt.g:
            self._add(range(len(phases.nodes)), phases.shunt, self.volts[:GROUND])
        for load in phases.loads:
            p, q = law_at(load.law, abs(self.across(load.terminal)) / load.rated_voltage)
            self._draw(load.terminal, complex(p * load.p, q * load.q))

    def _draw(self, terminal: Terminal, power: complex) -> None:
        current = (power / self.across(terminal)).conjugate() if power else 0j
        self.leaving[terminal[0]] += current
        self.leaving[terminal[1]] -= current

    def _add(
        self, own: Sequence[int], admittance: Admittance, volts: Sequence[complex], first: int = 0
    ) -> list[complex]:
        """Add and return the currents into an element, whose rows from `first` on are `own`."""
        rows = rows_of(admittance, len(volts))[first : first + len(own)]
        currents = [sum(map(mul, row, volts), 0j) for row in rows]
        for k, row, current in zip(own, rows, currents, strict=True):
            self.leaving[k] += current
            self.stiffness[k] += max(map(abs, row))
        return currents


def _power(volts: Sequence[complex], currents: Sequence[complex]) -> complex:
    return sum((v * i.conjugate() for v, i in zip(volts, currents, strict=True)), 0j)
