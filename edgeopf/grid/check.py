"""The AC check: does the assembled point obey the grid's physics and every limit?

It judges and never repairs. An exact method's point is judged as it stands. A first-order
method's is judged by what its set-points would cause, because across a stiff line a harmless
voltage error shows as a large power mismatch.
"""

from math import inf

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf._core.packed import Packed
from edgeopf.grid.arrays import table
from edgeopf.grid.check_equations import Equations
from edgeopf.grid.check_network import Indices, Network, Reals
from edgeopf.grid.check_point import ACCUMULATION, Point
from edgeopf.view import Answer, Generator, View, Violation

DIRECT_TOLERANCE = METHODS["newton"].tolerance
REPLAY_TOLERANCE = METHODS["admm"].tolerance


def judge(views: Packed[View], answers: Packed[Answer], *, by_replay: bool) -> tuple[Point, float]:
    """Check answers that fit the views one by one.

    Return the point with its faults, and the largest mismatch at any bus as the answers stand.
    """
    point = Point(Equations(views), answers, REPLAY_TOLERANCE if by_replay else DIRECT_TOLERANCE)
    mismatch = point.largest_mismatch
    point.check_generators()
    point.check_reference_angles()
    if by_replay:
        with np.errstate(all="ignore"):
            _check_replay(point, Network(views), answers)
    else:
        point.check_power_balance()
    point.check_voltages()
    point.check_lines()
    return point, mismatch


def capability_excess(unit: Generator, p: float, q: float) -> float:
    """How far a set-point lies beyond the capability curve, in p.u.; negative inside it."""
    return max((a * p + b * q - c for a, b, c in unit.capability), default=-inf)


def _check_replay(point: Point, network: Network, answers: Packed[Answer]) -> None:
    """Move the point to the power flow of its set-points, and judge how far that is."""
    from edgeopf.grid.check_replay import replay  # scipy is slow to import

    def bound(kind: str, buses: Indices, amounts: Reals, allowed: Reals | float) -> None:
        failed = ~(amounts <= allowed)
        sizes = np.nan_to_num(amounts[failed], nan=inf, posinf=inf).tolist()
        pairs = zip(buses[failed].tolist(), sizes, strict=True)
        point.faults.extend(Violation(kind, bus, size) for bus, size in pairs)

    volts, mismatches = (np.frombuffer(x, complex) for x in (point.volts, point.mismatches))
    reported, tolerance, held = volts.copy(), point.tolerance, network.held
    replayed = replay(network, reported, np.frombuffer(point.injections, complex))
    if replayed is None:
        worst = np.argmax(abs(mismatches), keepdims=True)
        bound("replay_failed", network.ids[worst], abs(mismatches[worst]), -inf)
        np.frombuffer(point.flows, complex)[:] = _agents_flows(network, answers)
        return
    volts[:] = replayed
    point.evaluate()
    moved = abs(abs(replayed) - table(answers, Answer)["vm"])
    bound("replay_voltage", network.ids, moved, tolerance)
    bound("replay_angle", network.ids, abs(np.angle(replayed / reported)), ACCUMULATION * tolerance)
    allowed = tolerance * np.frombuffer(point.scales)
    bound("replay_p", network.ids[held], abs(mismatches[held].real), allowed)
    bound("replay_q", network.ids[held], abs(mismatches[held].imag), allowed)


def _agents_flows(network: Network, answers: Packed[Answer]) -> list[complex]:
    """The flows as the agents hold them, which a stiff line does not blow up."""
    held = {(a.id, flow.row): complex(flow.p, flow.q) for a in answers for flow in a.flows}
    lines = network.lines
    return [held.get((bus, line.row), 0j) for line in lines for bus in (line.from_bus, line.to_bus)]
