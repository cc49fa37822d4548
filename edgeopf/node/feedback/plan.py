"""A bus's last answer, as what it expects of the real grid."""

from cmath import phase
from collections.abc import Container, Iterable, Iterator, Mapping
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
    batteries: Container[int] = ()  # by row

    @classmethod
    def of(
        cls, view: View, answer: Answer, bias: Mapping[Terminal, float], batteries: Container[int]
    ) -> Self:
        outputs = {row: complex(p, q) for row, p, q in answer.outputs}
        flows = {f.row: (line, f) for line, f in zip(view.lines, answer.flows, strict=True)}
        sun = available(view, batteries)
        return cls(view.id, circuit.phasors(answer), bias, outputs, sun, flows, batteries)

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
        """What the generators would add if they gave all their power, and no reactive power.

        A battery would rest.
        """
        return sum(
            (
                min(unit.p_max, unit.s_max) * (unit.row not in self.batteries)
                - self.outputs[unit.row]
                for unit in circuit.units(view)
                if unit.row in self.outputs and isfinite(unit.p_max)
            ),
            0j,
        )


def available(view: View, batteries: Container[int]) -> float:
    units = circuit.units(view)
    return sum(g.p_max for g in units if 0 < g.p_max < inf and g.row not in batteries)
