"""What nodes tell each other of a plan. docs/protocol.md has the layout."""

from enum import IntEnum
from math import isfinite
from struct import Struct
from typing import NamedTuple, Self

from edgeopf._core.wire import WireError
from edgeopf.tables import MAX_ID
from edgeopf.transport.frames import PLAN, PLAN_QUIT
from edgeopf.transport.link import Link
from edgeopf.view import MAX_PERIODS

MAX_TIME = 2.5e11  # Unix seconds, within the year 9999
MAX_RATE = 1e5  # of a clock
_INVITATION = Struct("<IQ4dH")
_QUIT = Struct("<IBQ")
PIECE = Struct("<I?")  # the plan's number, and whether this piece ends an agent's message


class Invitation(NamedTuple):
    """The start of a plan, which floods the island. Times are by the leader's clock."""

    number: int
    leader: int  # its reference bus
    now: float  # when this was sent on
    rate: float  # of that clock
    start: float
    step: float  # periods end at its multiples
    periods: int

    def encode(self) -> bytes:
        return _INVITATION.pack(*self)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        if len(payload) != _INVITATION.size:
            raise WireError("malformed", f"a plan's start of {len(payload)} bytes")
        own = cls(*_INVITATION.unpack(payload))
        if not all(map(isfinite, own)):
            raise WireError("non_finite", "a plan's start with a number that is not finite")
        times = 0 <= min(own.now, own.start) <= max(own.now, own.start) <= MAX_TIME
        sizes = own.leader <= MAX_ID and own.step >= 1 and 0 < own.periods <= MAX_PERIODS
        if not (times and sizes and 0 <= own.rate <= MAX_RATE):
            raise WireError("malformed", "a plan's start that is out of range")
        return own

    def edges(self) -> list[float]:
        """The start of each period, and the end of the last. The first is cut short."""
        first = self.start // self.step
        return [self.start, *((first + k + 1) * self.step for k in range(self.periods))]


class Obstacle(IntEnum):
    """Why a plan was given up."""

    UNPLANNED, OTHER_HORIZON, STALE_FORECAST, CHANGED, BAD_MESSAGE, TOO_SLOW = range(6)


_REASONS = (
    "its node's config has no plan_periods",
    "its node's config has another plan_step_minutes, or fewer plan_periods",
    "a forecast at its node does not cover the present",
    "its node's neighbours, lines or config changed during the plan",
    "its node got a message that does not fit the plan",
    "its node gave up a plan that took more than two of its periods",
)


class Quit(NamedTuple):
    """The end of a plan, which floods the island too."""

    number: int
    obstacle: Obstacle
    bus: int

    @property
    def reason(self) -> str:
        return f"bus {self.bus}: {_REASONS[self.obstacle]}"

    def encode(self) -> bytes:
        return _QUIT.pack(*self)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        if len(payload) != _QUIT.size or _QUIT.unpack(payload)[1] >= len(Obstacle):
            raise WireError("malformed", f"a plan's end of {len(payload)} bytes, or of no cause")
        number, obstacle, bus = _QUIT.unpack(payload)
        return cls(number, Obstacle(obstacle), bus)


def decline(link: Link, kind: int, payload: bytes, bus: int) -> None:
    """Answer for a node that does not plan."""
    if kind == PLAN:
        link.send(
            PLAN_QUIT, 0, Quit(Invitation.decode(payload).number, Obstacle.UNPLANNED, bus).encode()
        )
