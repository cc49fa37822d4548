"""A plan's share of a link. Its messages are long, and go in pieces that control can pass."""

from collections import deque

from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.node.planning.messages import PIECE
from edgeopf.transport.frames import PLAN_PIECE
from edgeopf.transport.link import Link

WINDOW_BYTES = 60_000  # the most of a plan that a control period's message can find ahead of it


class Channel:
    """To one neighbour, for one plan and one session of the link."""

    def __init__(self, link: Link, number: int) -> None:
        self.link, self._number, self._session = link, number, link.session
        self._outgoing: deque[tuple[int, memoryview]] = deque()
        self._incoming = bytearray()
        self._sent_at: float | None = None

    @property
    def is_open(self) -> bool:
        return self.link.session == self._session

    @property
    def is_ready(self) -> bool:
        """Whether `push` would send."""
        return bool(self._outgoing) and self.is_open and self.link.is_drained

    @property
    def is_empty(self) -> bool:
        return not (self._outgoing and self.is_open)

    def send(self, kind: int, row: int, payload: bytes) -> None:
        """Queue an agent's message."""
        self._outgoing.append((row, memoryview(payload)))

    def push(self, now: float) -> None:
        """Put one window on the link, if nothing else is on its way there."""
        room = WINDOW_BYTES if self.is_ready else 0
        while room > 0 and self._outgoing:
            row, rest = self._outgoing.popleft()
            if len(rest) > room:
                self._outgoing.appendleft((row, rest[room:]))
            head = PIECE.pack(self._number, len(rest) <= room)
            self.link.send(PLAN_PIECE, row, head + rest[:room])
            room, self._sent_at = room - len(rest), now

    def window_seconds(self, now: float) -> float:
        """How long the last window took, once and if it has just been acknowledged; or 0."""
        if self._sent_at is None or not self.link.is_drained:
            return 0.0
        seconds, self._sent_at = now - self._sent_at, None
        return seconds

    def take(self, payload: bytes) -> bytes | None:
        """Take a piece of this plan. Return the agent's message if it is now whole."""
        self._incoming += memoryview(payload)[PIECE.size :]
        if len(self._incoming) > MAX_BYTES:
            raise WireError("oversized", "a plan's message beyond the limit")
        if not PIECE.unpack_from(payload)[1]:
            return None
        message, self._incoming = bytes(self._incoming), bytearray()
        return message
