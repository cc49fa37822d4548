"""One solve at one node: its agents, and the routing of records from bus to bus."""

from collections import deque
from collections.abc import Mapping, Sequence
from typing import Protocol

from edgeopf._core import make_agent, wire
from edgeopf._core.agent import Agent
from edgeopf._core.router import Router
from edgeopf._core.wire import WireError
from edgeopf.transport.frames import AGENT, RECORD_COST
from edgeopf.view import Answer, Line, Settings, View

MAX_EARLY_BYTES = 16 << 20  # for agents that have not started; only the election can send any
SLICE = 500  # records between the node's own buses in one `work`, so that links stay alive


class Link(Protocol):
    """The way to another node."""

    def send(self, kind: int, row: int, payload: bytes) -> None: ...


class Solve:
    """`links` has the link to each bus that is at a line's far end and not among the views.

    Each bus's agent is built, and then started, whenever its view is final. The compiled router
    carries the agents' messages, and a queue here all other records.
    """

    def __init__(
        self, views: Sequence[View], settings: Settings, links: Mapping[int, Link]
    ) -> None:
        self.agents: dict[int, Agent] = {}
        self._settings, self._links = settings, links
        self._queue: deque[tuple[int, int, int, bytes]] = deque()
        self._router = Router(links)
        self._early: dict[int, list[tuple[int, bytes]]] = {view.id: [] for view in views}
        self._early_bytes = 0
        # The lowest row between two buses stands for the pair on the wire.
        self._lines: dict[int, dict[int, Line]] = {view.id: {} for view in views}
        self._entries: dict[tuple[Link, int], tuple[int, int]] = {}
        for view in views:
            for line in sorted(view.lines, reverse=True):
                far = line.far_end(view.id)
                self._lines[view.id][far] = line
                if far not in self._lines:
                    self._entries[links[far], line.row] = view.id, far

    @property
    def busy(self) -> bool:
        """Whether messages between this node's own buses wait for `work`."""
        return bool(self._queue) or self._router.busy

    @property
    def done(self) -> bool:
        return not self._early and not self.busy and self._router.done

    def build(self, view: View, start: Answer | None) -> None:
        """The view may be that of a further bus, whose lines all end at this node."""
        self.agents[view.id] = make_agent(view, self._settings, start)

    def start(self, bus: int) -> None:
        self._router.start([self.agents[bus]])
        for source, message in self._early.pop(bus, ()):
            self._router.receive(bus, source, message)
        self._pass_on()

    def receive(self, link: Link, kind: int, row: int, payload: bytes) -> None:
        """Take a record from another node, or raise WireError."""
        entry = self._entries.get((link, row))
        if entry is None:
            raise WireError("malformed", f"a message on line {row}, which is not in this solve")
        self._deliver(*entry, kind, payload)

    def work(self, briefly: bool = False) -> None:
        """Deliver a slice of what waits. Other records go first: news must outrun the agents."""
        for _ in range(SLICE):
            if not self._queue:
                self._router.work(briefly)
                self._pass_on()
                return
            self._take(*self._queue.popleft())

    def _deliver(self, bus: int, source: int, kind: int, payload: bytes) -> None:
        if kind != AGENT:
            self._take(bus, source, kind, payload)
        elif bus not in self._early:
            self._router.receive(bus, source, payload)
        else:
            wire.check(payload)
            self._early_bytes += len(payload) + RECORD_COST
            if self._early_bytes > MAX_EARLY_BYTES:
                raise WireError("overflow", "too many messages ahead of their solve")
            self._early[bus].append((source, payload))

    def _take(self, bus: int, source: int, kind: int, payload: bytes) -> None:
        """A record that is not for an agent."""
        raise WireError("malformed", f"a record of kind {kind} and {len(payload)} bytes")

    def _pass_on(self) -> None:
        for bus, far, message in self._router.leaving():
            if far in self._early:
                self._early[far].append((bus, message))
            else:
                self._send(bus, far, AGENT, message)

    def _send(self, bus: int, far: int, kind: int, payload: bytes) -> None:
        if far in self._lines:
            self._queue.append((far, bus, kind, payload))
        else:
            self._links[far].send(kind, self._lines[bus][far].row, payload)
