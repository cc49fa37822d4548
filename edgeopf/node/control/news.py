"""What is flooded through an island beside the agents' messages.

A bus passes news on before its agent's next message, so every bus has it before it can finish.
"""

from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from math import isqrt
from struct import Struct
from typing import NamedTuple

from edgeopf._core.wire import WireError
from edgeopf.node.equipment import Matrix, rows_of
from edgeopf.node.feedback import circuit
from edgeopf.node.feedback.circuit import Port
from edgeopf.node.feedback.messages import joined, pack_numbers, parts, unpack_numbers
from edgeopf.transport.frames import DEGRADED, PATH
from edgeopf.view import MAX_CONDUCTORS, Line, View

MAX_DEGRADATIONS = 8  # of one cause, at one bus
SHORTER = 0.99  # a path replaces another below this share of its length, which ends the flood
GROUNDED = 1e-3  # the least admittance to ground of a grounded section, as a share of its phases'
_DEGRADED = Struct("<BQ")

Record = tuple[int, bytes]


class Cause(IntEnum):
    """Why the model may differ from the grid."""

    STAND_IN = 0  # for the far side of a line
    BLIND = 1  # the same, with no usable boundary values
    DEVICE = 2  # at a bus
    NARROWED = 3  # a bus's voltage band, for the sake of a lost side


Degradation = tuple[Cause, int]


class Path(NamedTuple):
    """The shortest way from a reference bus, whose last line is `row`."""

    length: float  # the sum of |z|
    price: float  # at the reference bus
    admittance: Matrix  # Thevenin's of that way, over all of the bus's conductors
    row: int = -1
    grounded: bool = True  # if not, the bus's section floats
    origin: tuple[bytes, Sequence[Line]] | None = None  # what the admittance was found from

    def with_shunt(self, view: View) -> Matrix:
        total = [row.copy() for row in self.admittance]
        circuit.add(total, range(len(total)), circuit.shunt(view))
        return total


class News:
    """What one bus has heard in this round. Each method returns the record to pass on, if any."""

    def __init__(self, view: View, last_path: Path | None) -> None:
        self._view, self._last_path = view, last_path
        self.degradations: set[Degradation] = set()
        self.path: Path | None = None

    @property
    def causes(self) -> set[Cause]:
        return {cause for cause, _ in self.degradations}

    def degrade(self, degradation: Degradation) -> Record | None:
        alike = sum(cause == degradation[0] for cause, _ in self.degradations)
        if degradation in self.degradations or alike >= MAX_DEGRADATIONS:
            return None
        self.degradations.add(degradation)
        return DEGRADED, _DEGRADED.pack(*degradation)

    def supply(self, price: float) -> Record:
        """Begin the paths at a reference bus."""
        admittance = circuit.zeros(circuit.size(self._view))
        for own in circuit.sources(self._view, 1.0):
            circuit.add(admittance, own.conductors, rows_of(own.admittance, len(own.conductors)))
        return self._follow(Path(0.0, price, admittance))

    def hear(self, kind: int, payload: bytes, port: Port) -> Record | None:
        """Take a record that came over the port's lines, or raise WireError."""
        if kind == DEGRADED and len(payload) == _DEGRADED.size and payload[0] < len(Cause):
            cause, element = _DEGRADED.unpack(payload)
            return self.degrade((Cause(cause), element))
        count = isqrt(max(len(payload) // 16 - 1, 0))
        if kind != PATH or not port.far[-1] < count <= MAX_CONDUCTORS:
            raise WireError("malformed", f"a record of kind {kind} and {len(payload)} bytes")
        length, price, *numbers = unpack_numbers(payload, 2 + 2 * count * count)
        length = abs(length) + abs(port.impedance)
        if self.path is None or length < SHORTER * self.path.length:
            origin, last = (payload[16:], port.lines), self._last_path
            if last and last.origin == origin:
                return self._follow(last._replace(length=length, price=price))
            with suppress(ArithmeticError):
                beyond = [joined(numbers[2 * count * k :][: 2 * count]) for k in range(count)]
                admittance = _through(port, beyond, circuit.size(self._view))
                largest = max(abs(entry) for row in admittance for entry in row)
                grounded, row = (
                    abs(sum(map(sum, admittance))) > GROUNDED * largest,
                    port.lines[0].row,
                )
                return self._follow(Path(length, price, admittance, row, grounded, origin))
        return None

    def _follow(self, path: Path) -> Record:
        self.path = path
        entries = (entry for row in path.with_shunt(self._view) for entry in row)
        return PATH, pack_numbers([path.length, path.price, *parts(entries)])


def _through(port: Port, beyond: Matrix, count: int) -> Matrix:
    """The neighbour's admittance as this bus sees it through the port's lines."""
    both = circuit.zeros(count + len(beyond))
    circuit.add(both, [*port.near, *(count + k for k in port.far)], port.admittance())
    circuit.add(both, range(count, len(both)), beyond)
    return circuit.reduced(both, count)
