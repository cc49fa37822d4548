"""The AC check: does the assembled point obey the grid's physics and every limit?

It judges and never repairs. An exact method's point is judged as it stands. A first-order
method's is judged by what its set-points would cause, because across a stiff line a harmless
voltage error shows as a large power mismatch.
"""

from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf.grid.check_network import Complexes, Indices, Network, Reals, column
from edgeopf.view import Answer, Generator, Violation

DIRECT_TOLERANCE = METHODS["newton"].tolerance
REPLAY_TOLERANCE = METHODS["admm"].tolerance

# Errors that add up, as mismatches over an island or angles along a path, get this much more room.
ACCUMULATION = 10

# An island that exports far more than it uses is measured by this share of its generation,
# and one without any load by this share of its capacity, which counts as 1 p.u. at most.
GENERATION_SHARE = 0.05
CAPACITY_SHARE = 0.01

# What a few roundings of a voltage do to the flow in a line, for each p.u. of its admittance.
ROUNDING = 8 * np.finfo(np.float64).eps


class CheckFindings(NamedTuple):
    """What the check found. The arrays follow `Network.lines`."""

    faults: tuple[Violation, ...]  # none if the point passes; per unit and radians
    mismatch: float  # the largest at any bus, of the point as it stands
    flows: tuple[Complexes, Complexes]  # into the from and to ends
    loading: Reals  # as a share of the rating


class _Measure(NamedTuple):
    kind: str
    elements: Indices
    amounts: Reals
    allowed: Reals | float


def judge(network: Network, answers: Sequence[Answer], *, by_replay: bool) -> CheckFindings:
    """Check the answers, which come in the order of the network's buses."""
    with np.errstate(all="ignore"):  # a point that overflows fails, as NaN meets no bound
        point = _Point(network, answers, REPLAY_TOLERANCE if by_replay else DIRECT_TOLERANCE)
        mismatch = float(np.abs(point.mismatch()).max())
        measures = [*point.generator_limits(), point.reference_angles()]
        measures += point.replay() if by_replay else point.power_balance()
        measures += [*point.voltage_limits(), *point.line_limits()]
        faults = tuple(fault for measure in measures for fault in _faults(measure))
        return CheckFindings(faults, mismatch, point.flows, point.loading())


def capability_excess(unit: Generator, p: float, q: float) -> float:
    """How far a set-point lies beyond the capability curve, in p.u.; negative inside it."""
    return max((a * p + b * q - c for a, b, c in unit.capability), default=-inf)


def _faults(measure: _Measure) -> Iterator[Violation]:
    failed = ~(measure.amounts <= measure.allowed)
    amounts = np.nan_to_num(measure.amounts[failed], nan=inf, posinf=inf)
    for element, amount in zip(measure.elements[failed].tolist(), amounts.tolist(), strict=True):
        yield Violation(measure.kind, element, amount)


class _Point:
    """The point under judgement. After `replay`, `volts` and `flows` are the power flow's."""

    def __init__(self, network: Network, answers: Sequence[Answer], tolerance: float) -> None:
        self.network, self.answers, self.tolerance = network, answers, tolerance
        self.reported_vm: Reals = column(answers, "vm")
        self.volts: Complexes = self.reported_vm * np.exp(1j * column(answers, "va"))
        self.flows = network.line_flows(self.volts)
        outputs = [output for answer in answers for output in answer.outputs]
        self.outputs: Complexes = column(outputs, "p") + 1j * column(outputs, "q")
        self.injections = network.injections(self.outputs)
        self.scale = self._power_scale()
        self.power_tolerance = tolerance * np.minimum(1, self.scale)[network.island]

    def _power_scale(self) -> Reals:
        """Each island's size in p.u., so that a small grid on a large base gains nothing."""
        network, buses = self.network, self.network.generator_bus
        load = network.island_sums(np.abs(network.load))
        generation = network.island_sums(np.abs(self.outputs), buses)
        reach = [max(-unit.p_min, unit.p_max) for unit in network.generators]
        capacity = network.island_sums(np.array(reach), buses)
        idle = CAPACITY_SHARE * np.where(capacity > 0, np.minimum(capacity, 1), 1)
        return np.maximum(np.where(load > 0, load, idle), GENERATION_SHARE * generation)

    def mismatch(self) -> Complexes:
        return self.volts * self.network.bus_currents(self.volts).conj() - self.injections

    def _rounding(self) -> Reals:
        """The mismatch at each bus that even the best voltages in double precision may show."""
        network = self.network
        admittance = np.zeros(network.size)
        for buses in (network.start, network.end):
            np.add.at(admittance, buses, np.abs(network.series))
        return np.minimum(ROUNDING * admittance, DIRECT_TOLERANCE)

    def power_balance(self) -> list[_Measure]:
        network, mismatch, rounding = self.network, np.abs(self.mismatch()), self._rounding()
        allowed = np.minimum(self.power_tolerance + rounding, self.tolerance)
        allowed_in_all = ACCUMULATION * self.tolerance * self.scale + network.island_sums(rounding)
        islands = network.ids[network.held]
        return [
            _Measure("power_balance", network.ids, mismatch, allowed),
            _Measure("island_balance", islands, network.island_sums(mismatch), allowed_in_all),
        ]

    def replay(self) -> list[_Measure]:
        from edgeopf.grid.check_replay import replay  # scipy is slow to import

        network, held, reported = self.network, self.network.held, self.volts
        replayed = replay(network, reported, self.injections)
        if replayed is None:
            mismatch = np.abs(self.mismatch())
            worst = np.argmax(mismatch, keepdims=True)
            self.flows = self._agents_flows()
            return [_Measure("replay_failed", network.ids[worst], mismatch[worst], -inf)]
        self.volts, self.flows = replayed, network.line_flows(replayed)
        extra, allowed = self.mismatch()[held], self.tolerance * self.scale
        moved, turned = (
            np.abs(abs(replayed) - self.reported_vm),
            np.abs(np.angle(replayed / reported)),
        )
        return [
            _Measure("replay_voltage", network.ids, moved, self.tolerance),
            _Measure("replay_angle", network.ids, turned, ACCUMULATION * self.tolerance),
            _Measure("replay_p", network.ids[held], np.abs(extra.real), allowed),
            _Measure("replay_q", network.ids[held], np.abs(extra.imag), allowed),
        ]

    def _agents_flows(self) -> tuple[Complexes, Complexes]:
        """The flows as the agents hold them, which a stiff line does not blow up."""
        held = {(a.id, f.row): complex(f.p, f.q) for a in self.answers for f in a.flows}
        lines = self.network.lines
        return (
            np.array([held.get((line.from_bus, line.row), 0j) for line in lines], np.complex128),
            np.array([held.get((line.to_bus, line.row), 0j) for line in lines], np.complex128),
        )

    def generator_limits(self) -> list[_Measure]:
        network, p, q = self.network, self.outputs.real, self.outputs.imag
        units, tied = network.generators, ~np.isnan(network.q_per_p)
        excess = {
            "p_min": column(units, "p_min") - p,
            "p_max": p - column(units, "p_max"),
            "q_min": column(units, "q_min") - q,
            "q_max": q - column(units, "q_max"),
            "power_factor": np.where(tied, np.abs(q - network.q_per_p * p), 0),
            "s_max": np.abs(self.outputs) - column(units, "s_max"),
            "capability": np.array(list(map(capability_excess, units, p, q))),
        }
        rows, allowed = column(units, "row", np.int64), self.power_tolerance[network.generator_bus]
        return [_Measure(kind, rows, amounts, allowed) for kind, amounts in excess.items()]

    def reference_angles(self) -> _Measure:
        network = self.network
        held = network.held[~np.isnan(network.reference_angle[network.held])]
        off = np.angle(self.volts[held] * np.exp(-1j * network.reference_angle[held]))
        return _Measure("reference_angle", network.ids[held], np.abs(off), self.tolerance)

    def voltage_limits(self) -> list[_Measure]:
        network, both = self.network, (self.reported_vm, np.abs(self.volts))
        return [
            _Measure("voltage_min", network.ids, network.v_min - np.minimum(*both), self.tolerance),
            _Measure("voltage_max", network.ids, np.maximum(*both) - network.v_max, self.tolerance),
        ]

    def loading(self) -> Reals:
        network = self.network
        at_ends = [
            np.abs(flow) / np.where(network.rates_current, np.abs(self.volts[buses]), 1)
            for flow, buses in zip(self.flows, (network.start, network.end), strict=True)
        ]
        loading: Reals = np.maximum(*at_ends) / network.rating
        return loading

    def line_limits(self) -> list[_Measure]:
        network, lines = self.network, self.network.lines
        rows, rating = column(lines, "row", np.int64), network.rating
        overload = np.where(np.isfinite(rating), (self.loading() - 1) * rating, 0)
        across = self.volts[network.start] / network.ratio * self.volts[network.end].conj()
        angle = network.shift + np.angle(across)
        return [
            _Measure("rating", rows, overload, self.tolerance * rating),
            _Measure("angle_min", rows, column(lines, "angle_min") - angle, self.tolerance),
            _Measure("angle_max", rows, angle - column(lines, "angle_max"), self.tolerance),
        ]
