"""What a node knows of one neighbouring node."""

from math import inf
from struct import Struct

from edgeopf import __version__
from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.node.rounds.handshake import OPEN_BY_INPUT, Handshake, Settlement, settle
from edgeopf.tables import MAX_ID
from edgeopf.transport.frames import BEGIN, HANDSHAKE, QUIT, RECORD_COST, VERSION, Record
from edgeopf.transport.link import Link
from edgeopf.view import Line

MAX_EARLY_BYTES = MAX_BYTES + (1 << 20)
_BEGIN = Struct("<QQd")  # round, step or 0, seconds since the round began anywhere
_QUIT = Struct("<Q?")  # round, whether the solve failed


class Neighbour:
    """All but the neighbour's last handshake is forgotten when the link's session ends."""

    def __init__(self, name: str, link: Link, mine: Handshake) -> None:
        self.name, self.link = name, link
        self._mine = mine
        self._theirs: Handshake | None = None
        self.settlement: Settlement = settle(mine, None, name)
        self.new_session()

    def new_session(self) -> None:
        self.session = self.link.session
        self.introduced = False  # its handshake has come in this session
        self.round = self.step = 0  # the round that it is in, if it wants this node there
        self.began = inf  # when that round began, by this node's clock
        self.waiting = False  # this node has not yet taken up that round
        self.invited = 0  # the round that this node has told it of
        self._early: list[Record] = []
        self._early_bytes = 0
        self.link.send(HANDSHAKE, 0, self._mine.encode())

    @property
    def joined(self) -> bool:
        """Whether the two nodes can, and must, solve together."""
        return self.introduced and bool(self.settlement.agreed)

    @property
    def errors(self) -> tuple[str, ...]:
        if (theirs := self.link.foreign_version) is None:
            return self.settlement.errors
        older = "that node" if theirs < VERSION else "this node"
        versions = f"{VERSION} here (edgeopf {__version__}) and {theirs} at {self.name}"
        return (f"the link's version is {versions}: upgrade {older}",)

    @property
    def doubtful(self) -> list[Line]:
        """Open lines that a live neighbour of another version may have been told to close."""
        lines = self._mine.lines.values() if self.link.foreign_version is not None else ()
        known = self.settlement.agreed.keys() | self.settlement.disputed.keys()
        return [
            own.line for own in lines if own.switch != OPEN_BY_INPUT and own.line.row not in known
        ]

    def propose(self, mine: Handshake) -> None:
        if mine != self._mine:
            self._mine = mine
            self.settlement = settle(mine, self._theirs, self.name)
            self.link.send(HANDSHAKE, 0, mine.encode())

    def invite(self, number: int, step: int, age: float) -> None:
        if self.invited != number:
            self.invited = number
            self.link.send(BEGIN, 0, _BEGIN.pack(number, step, age))

    def quit(self, number: int, failed: bool) -> None:
        if self.invited == number:
            self.link.send(QUIT, 0, _QUIT.pack(number, failed))

    def take_handshake(self, payload: bytes) -> None:
        self._theirs, self.introduced = Handshake.decode(payload), True
        self.settlement = settle(self._mine, self._theirs, self.name)

    def take_begin(self, payload: bytes, now: float) -> None:
        number, step, age = _BEGIN.unpack(payload) if len(payload) == _BEGIN.size else (0, 0, 0)
        if not 0 < number <= MAX_ID or step > MAX_ID or not age >= 0 or not self.introduced:
            raise WireError("malformed", "a round's start that is out of range or out of turn")
        self.take_early()
        self.round, self.step, self.waiting = number, step, True
        self.began = now - self.link.delay - age

    def take_quit(self, payload: bytes) -> tuple[int, bool]:
        """Return the round that the neighbour has left, and whether its solve failed."""
        if len(payload) != _QUIT.size:
            raise WireError("malformed", f"a round's end of {len(payload)} bytes")
        self.take_early()
        self.round, self.waiting = 0, False
        number, failed = _QUIT.unpack(payload)
        return number, failed

    def keep(self, record: Record) -> None:
        """Hold a record until this node's agents for its round exist."""
        self._early.append(record)
        self._early_bytes += len(record[2]) + RECORD_COST
        if self._early_bytes > MAX_EARLY_BYTES:
            raise WireError("overflow", "too many messages ahead of their solve")

    def take_early(self) -> list[Record]:
        early, self._early, self._early_bytes = self._early, [], 0
        return early
