"""The AC check by phase: what would the set-points cause on the feeder's own elements?

A power flow of the set-points must give the agents' voltages, and both must meet every limit.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf.grid.check_circuit import Circuit, Volts
from edgeopf.grid.check_network import Complexes
from edgeopf.grid.feeder_problem import Problem, unbalance
from edgeopf.view import GROUND, Answer, Violation

TOLERANCE = METHODS["newton"].tolerance  # in p.u. of voltage, or as a share of a rating
FLOOR = 1e-9  # p.u. of power or current, for limits that are zero or nearly so


class PhaseFindings(NamedTuple):
    """What the check found. Currents and powers are the power flow's, if there is one."""

    faults: tuple[Violation, ...]  # none if the point passes; per unit
    mismatch: float  # the largest at any node, of the agents' voltages as they stand
    volts: list[complex]  # by node
    currents: dict[int, list[complex]]  # into each branch, by row and then as its nodes
    supplied: list[complex]  # the power of each supply, in VA
    drawn: list[complex]  # the power of each of the problem's demands


def judge_phases(problem: Problem, answers: Sequence[Answer]) -> PhaseFindings:
    """Check the answers, which come in the order of the problem's buses."""
    with np.errstate(all="ignore"):  # a point that overflows fails, as NaN meets no bound
        point = _Point(problem, answers)
        measures = (point.replay(), point.inverters(), point.voltages(), point.ratings())
        faults = tuple(
            fault._replace(amount=math.inf if math.isnan(fault.amount) else fault.amount)
            for measure in measures
            for fault, allowed in measure
            if not fault.amount <= allowed
        )
        volts = _plain(point.volts).tolist()
        mismatch = float(point.mismatch.max())
        return PhaseFindings(faults, mismatch, volts, point.currents, point.supplied, point.drawn())


def _plain(values: Volts) -> Complexes:
    """In double precision, and small enough that Python can multiply them."""
    plain = np.nan_to_num(values.astype(np.complex128))
    return np.where(np.abs(plain) < 1e100, plain, 1e100)


Measure = Iterator[tuple[Violation, float]]  # an excess, and how much of it is allowed


class _Point:
    def __init__(self, problem: Problem, answers: Sequence[Answer]) -> None:
        self.problem, self.base = problem, problem.base_va
        self.outputs = {row: complex(p, q) for a in answers for row, p, q in a.outputs}
        circuit = Circuit(problem, [self.outputs[row] * self.base for row in problem.inverters])
        self.circuit, self.reported = circuit, np.zeros(circuit.size, np.clongdouble)
        for nodes, answer in zip(problem.nodes_at.values(), answers, strict=True):
            self.reported[nodes] = [cmath.rect(c.vm, c.va) for c in answer.conductors[: len(nodes)]]
        self.reported *= circuit.bases
        self.mismatch = (
            np.abs(_plain(circuit.residual(self.reported)) * circuit.bases)[:-1] / self.base
        )
        self.replayed = circuit.power_flow(self.reported)
        self.volts = self.reported if self.replayed is None else self.replayed

        branches, supplies = circuit.branches, circuit.supplies
        flowing = _plain(branches.currents(self.volts[branches.nodes])).tolist()
        spans = zip(problem.branches, branches.first, branches.first[1:], strict=False)
        self.currents = {row: flowing[start:end] for row, start, end in spans}
        terminals = [problem.inner.get(node, node) for node in supplies.nodes.tolist()]
        fed = _plain(self.volts[terminals] * circuit.supplied(self.volts).conj())
        self.supplied: list[complex] = np.add.reduceat(fed, supplies.first[:-1]).tolist()

    def drawn(self) -> list[complex]:
        powers = iter(np.nan_to_num(self.circuit.leg_powers(self.volts)[1]).tolist())
        return [sum(next(powers) for _ in demand.legs) for demand in self.problem.demands]

    def _at(self, kind: str, amount: float, *nodes: int) -> Violation:
        numbers = tuple(self.problem.feeder.nodes[node].number for node in nodes if node != GROUND)
        return Violation(kind, self.problem.id_of(nodes[0]), float(amount), numbers)

    def replay(self) -> Measure:
        if self.replayed is None:
            worst = int(self.mismatch.argmax())
            yield self._at("replay_failed", self.mismatch[worst], worst), -math.inf
            return
        moved = np.abs(_plain(self.replayed - self.reported)) / self.circuit.bases
        for node in np.flatnonzero(moved > TOLERANCE).tolist():
            yield self._at("replay_voltage", moved[node], node), TOLERANCE
        for supply, supplied in zip(self.problem.feeder.supplies, self.supplied, strict=True):
            row = self.problem.unit_rows[supply.name]
            extra = abs(supplied.real / self.base - self.outputs[row].real)
            yield self._at("replay_p", extra, *supply.nodes), TOLERANCE
            yield from self._box(row, supplied, supply.limits, TOLERANCE)

    def inverters(self) -> Measure:
        for row, unit in self.problem.inverters.items():
            power = self.outputs[row] * self.base
            allowed = TOLERANCE * min(unit.s_max / self.base, 1) + FLOOR
            yield from self._box(
                row, power, (unit.p_min, unit.p_max, unit.q_min, unit.q_max), allowed
            )
            beyond = math.hypot(power.real, power.imag) - unit.s_max
            yield Violation("s_max", row, beyond / self.base), allowed

    def _box(self, row: int, power: complex, limits: Sequence[float], allowed: float) -> Measure:
        p_min, p_max, q_min, q_max = limits
        excess = {
            "p_min": p_min - power.real,
            "p_max": power.real - p_max,
            "q_min": q_min - power.imag,
            "q_max": power.imag - q_max,
        }
        for kind, amount in excess.items():
            yield Violation(kind, row, amount / self.base), allowed

    def voltages(self) -> Measure:
        problem = self.problem
        both = _plain(self.reported).tolist(), _plain(self.volts).tolist()
        for bus, limits in problem.limits.items():
            for (start, end), low, high, base in limits:
                levels = [abs(volts[start] - volts[end]) / base for volts in both]
                yield self._at("voltage_min", low - min(levels), start, end), TOLERANCE
                yield self._at("voltage_max", max(levels) - high, start, end), TOLERANCE
            if (most := problem.unbalance_max(bus)) < math.inf:
                nodes = problem.sequences[bus]
                worst = max(unbalance(*(volts[node] for node in nodes)) for volts in both)
                yield self._at("unbalance", worst - most, *nodes), TOLERANCE

    def ratings(self) -> Measure:
        for row, element in self.problem.branches.items():
            for node, current, amps in zip(
                element.nodes, self.currents[row], element.ratings, strict=True
            ):
                if abs(current) > amps:
                    per_unit = self.circuit.bases[node] / self.base
                    fault = self._at("rating", (abs(current) - amps) * per_unit, node)
                    yield fault._replace(element=row), TOLERANCE * amps * per_unit + FLOOR
