"""What is flooded through an island beside the agents' messages.

A bus passes news on before its agent's next message, so every bus has it before it can finish.
"""

from enum import IntEnum
from math import hypot
from struct import Struct
from typing import NamedTuple

from edgeopf._core.wire import WireError
from edgeopf.node.feedback.messages import pack_numbers, unpack_numbers
from edgeopf.transport.frames import DEGRADED, PATH, SUSPECT
from edgeopf.view import Line

MAX_DEGRADATIONS = 8  # of one cause, at one bus
SHORTER = 0.99  # a path replaces another below this share of its length, which ends the flood
# A sensor is at fault only if that explains the measurements this much better than a wrong load:
# e times as likely, and by more than the linearisation's error.
SCORE_LEAD, SCORE_RATIO = 2.0, 1.02
WRONG_LOAD_SCORE = 25.0  # five sigmas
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
    r: float
    x: float
    price: float  # at the reference bus
    row: int = -1


class Suspects(NamedTuple):
    """The largest squared normalised residuals of the state estimate."""

    sensor: float = 0.0  # of a voltage or a flow
    sensor_bus: float = 0.0
    load: float = 0.0
    load_bus: float = 0.0

    @property
    def bad_sensor(self) -> int | None:
        found = self.sensor > SCORE_RATIO * self.load + SCORE_LEAD
        return int(self.sensor_bus) if found else None

    @property
    def wrong_load(self) -> int | None:
        found = self.load > WRONG_LOAD_SCORE and self.bad_sensor is None
        return int(self.load_bus) if found else None


class News:
    """What one bus has heard in this round. Each method returns the record to pass on, if any."""

    def __init__(self) -> None:
        self.degradations: set[Degradation] = set()
        self.path: Path | None = None
        self.suspects = Suspects()

    @property
    def causes(self) -> set[Cause]:
        return {cause for cause, _ in self.degradations}

    def degrade(self, degradation: Degradation) -> Record | None:
        alike = sum(cause == degradation[0] for cause, _ in self.degradations)
        if degradation in self.degradations or alike >= MAX_DEGRADATIONS:
            return None
        self.degradations.add(degradation)
        return DEGRADED, _DEGRADED.pack(*degradation)

    def supply(self, path: Path) -> Record | None:
        if self.path is not None and path.length >= SHORTER * self.path.length:
            return None
        self.path = path
        return PATH, pack_numbers(path[:4])

    def suspect(self, other: Suspects) -> Record | None:
        known = self.suspects
        self.suspects = Suspects(*max(known[:2], other[:2]), *max(known[2:], other[2:]))
        return (SUSPECT, pack_numbers(self.suspects)) if self.suspects != known else None

    def hear(self, kind: int, payload: bytes, line: Line) -> Record | None:
        """Take a record that came over the line, or raise WireError."""
        if kind == DEGRADED and len(payload) == _DEGRADED.size and payload[0] < len(Cause):
            cause, element = _DEGRADED.unpack(payload)
            return self.degrade((Cause(cause), element))
        if kind == SUSPECT:
            return self.suspect(Suspects(*unpack_numbers(payload, len(Suspects._fields))))
        if kind == PATH:
            length, r, x, price = unpack_numbers(payload, 4)
            length = abs(length) + hypot(line.r, line.x)
            return self.supply(Path(length, r + line.r, x + line.x, price, line.row))
        raise WireError("malformed", f"a record of kind {kind} and {len(payload)} bytes")
