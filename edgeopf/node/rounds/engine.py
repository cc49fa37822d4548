"""The period protocol: a node's whole behaviour, with no I/O and no clock.

Solves are numbered rounds. Any idle node may begin the next one, and its neighbours follow as
soon as their own solve is over, so the fastest clock sets the pace and no solve is cut short by
it. A round is abandoned only when its model is out of date: a neighbour is lost or found, a
switch moves, or a neighbour abandons it.

Each node counts its period from when the round began anywhere, and not from when the news came.
So all begin the next round at once, and none waits for that news to cross the grid.

    IDLE -> GATHER (wait for the neighbours) -> MEASURE (wait for the snapshot) -> SOLVE -> IDLE
"""

from collections import Counter
from collections.abc import Callable, Container, Mapping
from enum import Enum
from math import inf
from typing import TYPE_CHECKING, NamedTuple

from edgeopf._core.wire import WireError
from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.control.bus import BusOutcome
from edgeopf.node.control.controller import Controller, Round
from edgeopf.node.control.inputs import Inputs
from edgeopf.node.devices import Snapshot
from edgeopf.node.planning.messages import decline
from edgeopf.node.rounds.handshake import Handshake, LineState, Settlement, settle
from edgeopf.node.rounds.neighbour import Neighbour
from edgeopf.tables import MAX_ID
from edgeopf.transport.frames import BEGIN, HANDSHAKE, PLAN_KINDS, QUIT, Drops, Record
from edgeopf.transport.link import Link
from edgeopf.view import Answer, Line, View

if TYPE_CHECKING:
    from edgeopf.node.planning.battery import Conduct
    from edgeopf.node.planning.planner import Planner

STALL_TIMEOUTS = 20  # a solve fails after this many time-outs without a message
STALL_SECONDS = 60.0  # and no sooner than this


class Phase(Enum):
    IDLE, GATHER, MEASURE, SOLVE = range(4)


class RoundOutcome(NamedTuple):
    round: int
    step: int  # 0 unless the node is stepped
    buses: list[BusOutcome]
    reasons: tuple[str, ...]  # beside those of the buses
    seconds: float
    taps: Mapping[int, float] = {}  # of the regulators, by row
    steps: Mapping[int, int] = {}  # of the capacitors
    batteries: Mapping[int, "Conduct"] = {}  # by row


class Engine:
    """Feed it with `receive`, then call `advance`, and again no later than `deadline`.

    In the phase MEASURE, call `measured` with a snapshot of `views`. Take results off `outcomes`.
    """

    def __init__(self, config: NodeConfig, nonce: Callable[[], int], now: float) -> None:
        self.config = config
        self.drops: Drops = Counter()
        self.inputs = Inputs(config)
        self.neighbours: dict[str, Neighbour] = {}
        self.outcomes: list[RoundOutcome] = []
        self.phase, self.round, self.step = Phase.IDLE, 0, 0
        self.views: tuple[View, ...] = ()
        self._nonce = nonce
        self._controller = Controller()
        self._solve: Round | None = None
        self._partners: list[Neighbour] = []
        self._lines: tuple[list[Line], list[Line]] = [], []  # live, and in need of a stand-in
        self._own = Settlement({}, {}, (), {})  # of the lines with both ends here
        self._taps: dict[int, float] = {}
        self._steps: dict[int, int] = {}
        self._faults: tuple[str, ...] = ()
        self._due = inf if config.timing.stepped else now
        self._began = self._built = self._stalls = now
        self._written = -inf  # when set-points were last given out
        self.planner: Planner | None = None
        self._configure_planner(now)
        self._meet_neighbours()
        self.connected(now)

    def connected(self, now: float) -> None:
        """The broker has come, or come back: give the neighbours time to find it too."""
        self._grace = now + self.config.timing.timeout_seconds

    def reconfigure(self, config: NodeConfig, now: float) -> list[str]:
        """Move to a new config. Return what is wrong with the inputs that no longer fit."""
        self._interrupt(now)
        old, self.config = self.config, config
        if (config.base_mva, config.settings) != (old.base_mva, old.settings):
            self._controller = Controller()
        for row in config.lines().keys() - old.lines().keys():
            self._controller.note_idle(row, now)
        if not config.timing.stepped:
            self._due = now
        problems = self.inputs.reconfigure(config)
        self._configure_planner(now)
        self._meet_neighbours()
        return problems

    def take_input(self, kind: str, label: str, payload: bytes, now: float, old: bool) -> None:
        """Raises InputError. Measurements do not count in an `old` input, of unknown age."""
        if self.inputs.update(kind, label, payload, -inf if old else now):
            self._interrupt(now)

    def take_step(self, step: int, now: float) -> None:
        if step > self.step:
            self._interrupt(now)
            self.step, self._due = step, now

    def receive(self, sender: str, frame: bytes, now: float) -> None:
        neighbour = self.neighbours.get(sender)
        if neighbour is None:
            self.drops["unknown_sender"] += 1
            return
        link = neighbour.link
        records = link.receive(frame, now)
        if link.session != neighbour.session:
            self._session_changed(neighbour, now)
        try:
            for record in records:
                self._take(neighbour, record, now)
        except WireError as error:  # the neighbour's state is anyone's guess, so start afresh
            link.reject(error)
            link.close()
            self._session_changed(neighbour, now)

    def measured(self, snapshot: Snapshot, now: float) -> None:
        lost = {line.row for line in self._lines[1]}
        snapshot = self._complete(snapshot, now, lost)
        links = {bus: self.neighbours[name].link for bus, name in self.config.peers.items()}
        self._solve = self._controller.prepare(self.config, snapshot, self._lines, links, now)
        self.phase, self._built, self._faults = Phase.SOLVE, now, snapshot.faults
        self._postpone_stall(now)
        for neighbour in self._partners:
            for record in neighbour.take_early():
                self._feed(neighbour, record, now)

    def defend(self, snapshot: Snapshot, now: float) -> list[Answer]:
        """For a period with no result: the set-points of the local defence, where it acts."""
        snapshot = self._complete(snapshot, now)
        self._written = now
        return self._controller.defend(snapshot)

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """Do what is due. Return the frames to publish, each with the neighbour's name."""
        for neighbour in self.neighbours.values():
            neighbour.link.expire(now)
            if neighbour.link.session != neighbour.session:
                self._session_changed(neighbour, now)
        if self._solve:
            self._work(self._solve, now)
        if self.phase is not Phase.SOLVE:
            self._prepare(now)
        if self.planner:
            self.planner.advance(now, self._idle_until())
        return [(n.name, frame) for n in self.neighbours.values() for frame in n.link.flush(now)]

    def deadline(self) -> float:
        if self._solve:
            own = -inf if self._solve.busy or self._solve.done else self._stalls
        elif self.phase is Phase.GATHER:
            own = self._grace
        else:
            own = self._due if self.phase is Phase.IDLE else inf
        if self.planner:
            own = min(own, self.planner.deadline(self._idle_until()))
        return min([own, *(neighbour.link.deadline() for neighbour in self.neighbours.values())])

    def errors(self) -> list[str]:
        return [text for n in self.neighbours.values() for text in n.errors]

    def _configure_planner(self, now: float) -> None:
        if planning := self.config.planning:
            from edgeopf.node.planning.planner import Planner  # other nodes save its memory

            self.planner = self.planner or Planner(self.inputs, self._nonce)
            self.planner.configure(self.config, planning, now)
        elif self.planner:
            self.planner.abandon(now)
            self.planner = None

    def _idle_until(self) -> float:
        return self._due if self.phase is Phase.IDLE and not self.outcomes else -inf

    def _complete(self, snapshot: Snapshot, now: float, lost: Container[int] = ()) -> Snapshot:
        snapshot = self.inputs.add_measurements(snapshot, self._written, now, lost)
        return self.planner.steer(snapshot, now) if self.planner else snapshot

    def _meet_neighbours(self) -> None:
        """Tell each neighbour the state of the lines to it, as of now."""
        config = self.config
        shared: dict[str | None, dict[int, LineState]] = {}
        for row, own in self.inputs.line_states().items():
            shared.setdefault(config.peer_of(own.line), {})[row] = own
        method, limit = config.settings.method, config.settings.max_iterations or 0
        self._own = settle(
            Handshake(method, limit, config.base_mva, shared.get(None, {})), None, ""
        )
        timeout, size = config.timing.timeout_seconds, config.broker.max_payload_bytes
        known, self.neighbours = self.neighbours, {}
        for name in sorted(set(config.peers.values())):
            offer = Handshake(method, limit, config.base_mva, shared[name])
            if neighbour := known.get(name):
                neighbour.link.timeout, neighbour.link.max_payload = timeout, size
                neighbour.propose(offer)
            else:
                neighbour = Neighbour(name, Link(self._nonce, timeout, size, self.drops), offer)
            self.neighbours[name] = neighbour

    def _session_changed(self, neighbour: Neighbour, now: float) -> None:
        if neighbour in self._partners:
            neighbour.invited = 0
            self._interrupt(now)
        neighbour.new_session()
        if neighbour.session and not self.config.timing.stepped:
            self._due = now

    def _take(self, neighbour: Neighbour, record: Record, now: float) -> None:
        kind, _, payload = record
        if kind == HANDSHAKE:
            neighbour.take_handshake(payload)
        elif kind == BEGIN:
            neighbour.take_begin(payload, now)
            left_out = self.phase is not Phase.GATHER and neighbour not in self._partners
            if left_out and neighbour.joined:  # it is back, or a switch has closed
                self._interrupt(now)
        elif kind == QUIT:
            number, failed = neighbour.take_quit(payload)
            if number == self.round and neighbour in self._partners:
                if failed and self._solve:
                    self._finish(
                        self._solve, now, f"the solve failed at or beyond {neighbour.name}"
                    )
                else:
                    self._interrupt(now)
        elif kind in PLAN_KINDS:
            if self.planner:
                self.planner.take(neighbour, record, self.neighbours, now)
            else:
                decline(neighbour.link, kind, payload, self.config.views[0].id)
        elif neighbour.waiting or self.phase is Phase.MEASURE:
            neighbour.keep(record)
        elif neighbour in self._partners:
            self._feed(neighbour, record, now)

    def _feed(self, neighbour: Neighbour, record: Record, now: float) -> None:
        if self._solve is None:
            return
        try:
            self._solve.receive(neighbour.link, *record)
            self._postpone_stall(now)
        except WireError as error:
            neighbour.link.reject(error)
            self._finish(self._solve, now, f"{neighbour.name} sent {error}")

    def _postpone_stall(self, now: float) -> None:
        timeout = self.config.timing.timeout_seconds
        self._stalls = now + max(STALL_SECONDS, STALL_TIMEOUTS * timeout)

    def _work(self, solve: Round, now: float) -> None:
        if solve.busy:
            solve.work()
            self._postpone_stall(now)
        if solve.done:
            self._finish(solve, now)
        elif now >= self._stalls:
            self._finish(solve, now, "the solve stalled: no message came for too long")

    def _prepare(self, now: float) -> None:
        calling = [n for n in self.neighbours.values() if n.waiting and n.joined]
        highest = max((neighbour.round for neighbour in calling), default=0)
        if self.phase is Phase.GATHER and highest > self.round:
            self._interrupt(now)
        if self.phase is Phase.IDLE and (calling or now >= self._due):
            # The count wraps, or one neighbour that names the last round could stop all for good.
            self.phase, self.round = Phase.GATHER, max(self.round % MAX_ID + 1, highest)
            self._began, self.views, self._steps = now, self.inputs.views(), self.inputs.steps()
            self._meet_neighbours()
        if self.phase is Phase.GATHER:
            if self.config.timing.stepped:
                self.step = max([self.step, *(neighbour.step for neighbour in calling)])
            first = min((n.began for n in calling if n.round == self.round), default=inf)
            earliest = now - self.config.timing.period_seconds / 2  # whatever a neighbour says
            self._began = min(self._began, max(first, earliest))
            self._gather(now)

    def _gather(self, now: float) -> None:
        if now >= self._grace:
            self._grace = inf
        ready = True
        for neighbour in self.neighbours.values():
            if neighbour.joined:
                neighbour.invite(self.round, self.step, now - self._began)
                ready &= neighbour.waiting and neighbour.round == self.round
            elif not neighbour.introduced:
                ready &= not neighbour.session and self._grace == inf
        if ready:
            self._fix_participants(now)

    def _fix_participants(self, now: float) -> None:
        """Decide which neighbours take part in the round, and with which lines."""
        self._partners = [n for n in self.neighbours.values() if n.joined]
        live, self._taps = list(self._own.agreed.values()), dict(self._own.taps)
        lost: list[Line] = []
        for neighbour in self.neighbours.values():
            agreed, disputed, _, taps = neighbour.settlement
            self._taps |= taps
            (live if neighbour.joined else lost).extend(agreed.values())
            lost.extend(disputed.values())
        for neighbour in self._partners:
            neighbour.waiting = False
        for row in self.config.lines().keys() - {line.row for line in (*live, *lost)}:
            self._controller.note_idle(row, now)
        lost += (line for neighbour in self.neighbours.values() for line in neighbour.doubtful)
        self.phase, self._lines = Phase.MEASURE, (live, lost)

    def _interrupt(self, now: float) -> None:
        """Abandon the round, if there is one, and begin another at once."""
        if self.phase is not Phase.IDLE:
            for neighbour in self.neighbours.values():
                neighbour.quit(self.round, failed=False)
            self._rest(now)

    def _finish(self, solve: Round, now: float, failure: str = "") -> None:
        buses = self._controller.conclude(solve, now, may_repeat=not failure)
        for neighbour in self._partners:
            if failure:
                neighbour.quit(self.round, failed=True)
            neighbour.link.acknowledge()
        if buses is None:
            self._rest(now)
            return
        self._written = now
        reasons = (*self.errors(), *self._faults, *filter(None, [failure]))
        summary = reasons, now - self._built, self._taps, self._steps
        conducts = self.planner.conducts if self.planner else {}
        self.outcomes.append(RoundOutcome(self.round, self.step, buses, *summary, conducts))
        if self.planner:
            outlooks = [solve.buses[own.id].outlook(own, solve.news[own.id]) for own in self.views]
            self.planner.period_ended(outlooks, self.neighbours, now)
        timing = self.config.timing
        self._rest(inf if timing.stepped else self._began + timing.period_seconds)

    def _rest(self, until: float) -> None:
        if self._solve:
            self._solve.close()
        self.phase, self._due, self._solve, self._partners = Phase.IDLE, until, None, []
