"""One solve at one node: its agents, and the routing of their messages.

Two more records travel from bus to bus with the agents' messages. A reason for degradation is
flooded ahead of them, so each bus of the island has it before its agent can finish. The path
spreads from the reference bus, and tells each bus which line supplies it.
"""

from collections import deque
from collections.abc import Mapping, Sequence
from enum import IntEnum
from math import hypot
from struct import Struct
from typing import NamedTuple

from edgeopf._core import make_agent
from edgeopf._core.wire import WireError
from edgeopf.transport.frames import AGENT, DEGRADED, PATH
from edgeopf.transport.link import Link
from edgeopf.view import Answer, Line, Settings, View

MAX_DEGRADATIONS = 8  # of one cause, at one bus
MAX_PATH = 1e30  # beyond any impedance or price, and safe to square
SHORTER = 0.99  # a path replaces another below this share of its length, which ends the flood
_DEGRADED = Struct("<BQ")
_PATH = Struct("<4d")


class Cause(IntEnum):
    """Why the model may differ from the grid."""

    STAND_IN = 0  # for the far side of a line
    BLIND = 1  # the same, with no usable boundary values
    DEVICE = 2  # at a bus
    NARROWED = 3  # a bus's voltage band


Degradation = tuple[Cause, int]


class Path(NamedTuple):
    """The shortest way from a reference bus, whose last line is `row`."""

    length: float  # the sum of |z|
    r: float
    x: float
    price: float  # at the reference bus
    row: int = -1


class Solve:
    """`links` has the link to each bus that is at a line's far end and not among the views."""

    def __init__(
        self,
        views: Sequence[View],
        settings: Settings,
        starts: Mapping[int, Answer],
        links: Mapping[int, Link],
    ) -> None:
        self.agents = {view.id: make_agent(view, settings, starts.get(view.id)) for view in views}
        self.degradations: dict[int, set[Degradation]] = {view.id: set() for view in views}
        self.paths: dict[int, Path] = {}
        self._links = links
        self._queue: deque[tuple[int, int, int, bytes]] = deque()
        self._unfinished = set(self.agents)
        # The lowest row between two buses stands for the pair on the wire.
        self._lines: dict[int, dict[int, Line]] = {view.id: {} for view in views}
        self._entries: dict[tuple[Link, int], tuple[int, int]] = {}
        for view in views:
            for line in sorted(view.lines, reverse=True):
                far = line.far_end(view.id)
                self._lines[view.id][far] = line
                if far not in self.agents:
                    self._entries[links[far], line.row] = view.id, far

    @property
    def busy(self) -> bool:
        """Whether messages between this node's own buses wait for `work`."""
        return bool(self._queue)

    @property
    def done(self) -> bool:
        return not self._unfinished and not self._queue

    def degrade(self, bus: int, degradation: Degradation, source: int = -1) -> None:
        """Flood a reason through the bus's island. A node's own come before `start`."""
        known = self.degradations[bus]
        if (
            degradation not in known
            and sum(cause == degradation[0] for cause, _ in known) < MAX_DEGRADATIONS
        ):
            known.add(degradation)
            self._flood(bus, source, DEGRADED, _DEGRADED.pack(*degradation))

    def supply(self, bus: int, path: Path, source: int = -1) -> None:
        """Offer the bus a path, which goes on to its neighbours if it is the shortest so far."""
        known = self.paths.get(bus)
        if known is None or path.length < SHORTER * known.length:
            self.paths[bus] = path
            self._flood(bus, source, PATH, _PATH.pack(*path[:4]))

    def start(self) -> None:
        for bus, agent in self.agents.items():
            self._after(bus, agent.start())

    def receive(self, link: Link, kind: int, row: int, payload: bytes) -> None:
        """Take a record from another node, or raise WireError."""
        entry = self._entries.get((link, row))
        if entry is None:
            raise WireError("malformed", f"a message on line {row}, which is not in this solve")
        self._deliver(*entry, kind, payload)

    def work(self, limit: int) -> None:
        """Deliver up to `limit` messages between this node's own buses."""
        queue = self._queue
        while queue and limit:
            self._deliver(*queue.popleft())
            limit -= 1

    def _deliver(self, bus: int, source: int, kind: int, payload: bytes) -> None:
        if kind == AGENT:
            self._after(bus, self.agents[bus].receive(source, payload))
        elif kind == DEGRADED and len(payload) == _DEGRADED.size and payload[0] < len(Cause):
            cause, element = _DEGRADED.unpack(payload)
            self.degrade(bus, (Cause(cause), element), source)
        elif kind == PATH and len(payload) == _PATH.size:
            length, r, x, price = numbers = _PATH.unpack(payload)
            if not sum(map(abs, numbers)) < MAX_PATH or length < 0:
                raise WireError("non_finite", "a path with a number that is out of range")
            line = self._lines[bus][source]
            path = Path(length + hypot(line.r, line.x), r + line.r, x + line.x, price, line.row)
            self.supply(bus, path, source)
        else:
            raise WireError("malformed", f"a record of kind {kind} and {len(payload)} bytes")

    def _after(self, bus: int, messages: list[tuple[int, bytes]]) -> None:
        for far, message in messages:
            self._send(bus, far, AGENT, message)
        if self.agents[bus].done:
            self._unfinished.discard(bus)

    def _flood(self, bus: int, source: int, kind: int, payload: bytes) -> None:
        for far in self._lines[bus]:
            if far != source:
                self._send(bus, far, kind, payload)

    def _send(self, bus: int, far: int, kind: int, payload: bytes) -> None:
        if far in self.agents:
            self._queue.append((far, bus, kind, payload))
        else:
            self._links[far].send(kind, self._lines[bus][far].row, payload)
