"""A bus's last answer, as what it expects of the real grid."""

from cmath import phase
from collections.abc import Iterable, Iterator, Mapping
from math import inf, isfinite
from typing import NamedTuple, Self

from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import Phasors, across
from edgeopf.node.feedback.messages import Room
from edgeopf.view import GROUND, Answer, Band, Flow, Line, Terminal, View


class Plan(NamedTuple):
    bus: int
    volts: Phasors  # the model's
    bias: Mapping[Terminal, float]
    outputs: Mapping[int, complex]  # by row
    available: float
    flows: Mapping[int, tuple[Line, Flow]]  # by row, each with its line as it was solved

    @classmethod
    def of(cls, view: View, answer: Answer, bias: Mapping[Terminal, float]) -> Self:
        outputs = {row: complex(p, q) for row, p, q in answer.outputs}
        flows = {f.row: (line, f) for line, f in zip(view.lines, answer.flows, strict=True)}
        return cls(view.id, circuit.phasors(answer), bias, outputs, available(view), flows)

    def vm(self, terminal: Terminal) -> float:
        return abs(across(self.volts, terminal)) + self.bias.get(terminal, 0.0)

    def real_volts(self) -> list[complex]:
        return [v and v * self.vm((k, GROUND)) / abs(v) for k, v in enumerate(self.volts)]

    def currents(self, row: int) -> dict[int, complex]:
        """Leaving the bus, by conductor. Empty if the line was not in the plan."""
        if row not in self.flows or not any(self.volts):
            return {}
        line, flow = self.flows[row]
        return circuit.currents(line, self.bus, self.volts, flow)

    def rooms(self, bands: Iterable[Band]) -> Iterator[Room]:
        for band in bands:
            vm = self.vm(band.terminal) / band.base
            yield Room(phase(across(self.volts, band.terminal)), vm - band.v_min, band.v_max - vm)

    def spare(self, view: View) -> complex:
        """What the generators would add if they gave all their power, and no reactive power."""
        return sum(
            (
                min(unit.p_max, unit.s_max) - self.outputs[unit.row]
                for unit in circuit.units(view)
                if unit.row in self.outputs and isfinite(unit.p_max)
            ),
            0j,
        )


def available(view: View) -> float:
    return sum(unit.p_max for unit in circuit.units(view) if 0 < unit.p_max < inf)
