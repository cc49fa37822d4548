"""A reliable, ordered link to one neighbour, over a broker that loses, repeats and reorders.

It does no I/O and reads no clock. A session joins two random nonces, one from each end. No nonce
serves twice, so a frame from an earlier session or boot can never be taken for a current one.
"""

from collections import deque
from collections.abc import Callable
from math import inf

from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.transport import frames
from edgeopf.transport.frames import ACK, DATA, HELLO, MENDED, PROBE, RECORD, Drops, Record

WINDOW = 16  # frames that may await their acknowledgement
MAX_BACKLOG = 4 * MAX_BYTES  # bytes that may wait for room in the window

# Acknowledgements ride on the next frame back, so a clean link waits long before it resends and
# sends nothing extra. A link that has lately lost a frame resends about as soon as it can.
CLEAN_PATIENCE = 0.25
LOSSY_PATIENCE = 0.004
LOSSY_SECONDS = 60.0
BACKOFF, FAST_TRIES, MAX_TRIES = 1.5, 2, 30  # the wait grows after the fast tries, up to the most
SMOOTHING = 4  # round trips over which their time is averaged
# Per time-out. Silence is probed several times before it ends a session, as probes may be lost.
HELLOS, SILENCES, PROBES = 6, 4, 10


class Link:
    """`session` is 0 while the link is down, and differs from one session to the next."""

    def __init__(
        self, nonce: Callable[[], int], timeout: float, max_payload: int, drops: Drops
    ) -> None:
        self.timeout = timeout
        self.max_payload = max_payload
        self.resent = 0
        self.last_fault = ""
        self.foreign_version: int | None = None  # of the frames, while they are of another
        self._nonce, self._drops = nonce, drops
        self._offer = nonce()  # this end's nonce for the next session
        self._round_trip = 0.0
        self._lossy_until = -inf
        self._replies: list[bytes] = []
        self.close()

    def close(self) -> None:
        """End the session, and forget all that was under way."""
        self.session = self._theirs = 0
        self._heard = self._asked = -inf
        self._backlog = bytearray()
        self._unacked: deque[tuple[float, bytes]] = deque()
        self._next = self._tries = 0
        self._quickest = inf  # round trip
        self._expected = self._acked = 0
        self._ahead: dict[int, bytes] = {}
        self._stream = bytearray()

    def expire(self, now: float) -> None:
        """End the session if the neighbour has been silent for too long. Comes before `flush`."""
        if self.session and now >= self._heard + self.timeout:
            self.close()

    def reject(self, error: WireError) -> None:
        """Count a message as dropped."""
        self._drops[error.reason] += 1
        self.last_fault = str(error)

    def send(self, kind: int, row: int, payload: bytes) -> None:
        """Queue a record for the next `flush`. It is void if the session ends first."""
        if len(self._backlog) > MAX_BACKLOG:
            self.reject(WireError("overflow", "the neighbour acknowledges nothing"))
            self.close()
        elif self.session:
            self._backlog += RECORD.pack(kind, row, len(payload))
            self._backlog += payload

    def receive(self, frame: bytes, now: float) -> list[Record]:
        """Take a frame, and return the records that it completes."""
        self.expire(now)  # if this process was held up, what waited for it is out of date
        try:
            (_, kind, stamp, sender, receiver, number, ack), data = frames.decode(frame)
            current = receiver == self.session and sender == self._theirs
            if not current and not self._shake_hands(sender, receiver, now):
                return []
            self._take_ack(ack)
        except WireError as error:
            self.reject(error)
            if error.reason == "version":
                self.foreign_version = frame[0]
            return []
        self._heard, self.foreign_version = now, None
        fresh = bool(data) and self._take_data(number, data)
        if kind != DATA:
            self._take_signal(kind, stamp, fresh, now)
        try:
            return frames.take_records(self._stream)
        except WireError as error:
            self.reject(error)
            self.close()
            return []

    def flush(self, now: float) -> list[bytes]:
        """Return the frames to publish now."""
        out, self._replies = self._replies, []
        while self._backlog and len(self._unacked) < WINDOW:
            room = self.max_payload - frames.OVERHEAD
            data = bytes(self._backlog[:room])
            del self._backlog[:room]
            out.append(self._frame(DATA, 0, self._next, data))
            self._unacked.append((now, data))
            self._next += 1
        if self._expected - self._acked >= WINDOW // 2:
            out.append(self._frame(ACK))
        if now >= self.deadline():
            out.append(self._ask(now))
        return out

    def acknowledge(self) -> None:
        """Say what has arrived, as no frame will go back for some time."""
        if self._acked != self._expected:
            self._replies.append(self._frame(ACK))

    @property
    def is_drained(self) -> bool:
        """Whether the neighbour has acknowledged all that was sent."""
        return not (self._backlog or self._unacked)

    @property
    def delay(self) -> float:
        """The least time that a frame takes to arrive, or 0 while that is unknown."""
        return max(self._quickest - 0.001, 0.0) / 2 if self._quickest < inf else 0.0

    def deadline(self) -> float:
        """When `flush` will have something to send unasked."""
        if not self.session:
            return self._asked + min(self.timeout / HELLOS, 1.0)
        due = max(self._heard + self.timeout / SILENCES, self._asked + self.timeout / PROBES)
        if self._unacked:
            patience = LOSSY_PATIENCE if self._heard < self._lossy_until else CLEAN_PATIENCE
            wait = (patience + 2 * self._round_trip) * BACKOFF ** max(self._tries - FAST_TRIES, 0)
            due = min(due, (self._asked if self._tries else self._unacked[0][0]) + wait)
        return min(due, self._heard + self.timeout)

    def _frame(self, kind: int, stamp: int = 0, number: int = 0, data: bytes = b"") -> bytes:
        self._acked = ack = self._expected
        return frames.encode(kind, stamp, self.session, self._theirs, number, ack, data)

    def _ask(self, now: float) -> bytes:
        """Greet a neighbour that is down; or demand an answer, with the oldest frame if any."""
        self._asked = now
        if not self.session:
            return frames.encode(HELLO, 0, self._offer, 0, 0, 0)
        if not self._unacked:
            return self._frame(PROBE, _stamp(now))
        self._tries = min(self._tries + 1, MAX_TRIES)
        self.resent += 1
        oldest = self._next - len(self._unacked)
        return self._frame(PROBE, _stamp(now), oldest, self._unacked[0][1])

    def _shake_hands(self, sender: int, receiver: int, now: float) -> bool:
        """Handle a frame from outside the session. Return whether it opens a new one."""
        if receiver == self._offer:
            self.close()
            self.session, self._theirs, self._offer = self._offer, sender, self._nonce()
            self._heard = now
            self._replies.append(self._frame(PROBE, _stamp(now)))
            return True
        if receiver:
            raise WireError("stale", "a frame from an earlier session")
        if sender != self._theirs:  # the session stands until the sender proves to be alive
            self._replies.append(frames.encode(HELLO, 0, self._offer, sender, 0, 0))
        return False

    def _take_ack(self, ack: int) -> None:
        if ack > self._next:
            raise WireError("malformed", "an acknowledgement of a frame that was never sent")
        while len(self._unacked) > self._next - ack:
            self._unacked.popleft()
            self._tries = 0

    def _take_data(self, number: int, data: bytes) -> bool:
        """Put data in its place in the stream. Return whether it was new."""
        if number == self._expected:
            self._stream += data
            self._expected += 1
            while self._expected in self._ahead:
                self._stream += self._ahead.pop(self._expected)
                self._expected += 1
        elif number < self._expected or number in self._ahead:
            self._drops["repeated"] += 1
            return False
        elif number < self._expected + WINDOW:
            self._ahead[number] = data
        else:
            self.reject(WireError("overflow", "a frame beyond the window"))
            return False
        return True

    def _take_signal(self, kind: int, stamp: int, fresh: bool, now: float) -> None:
        if kind == MENDED or fresh:
            self._lossy_until = now + LOSSY_SECONDS
        if kind == PROBE:
            self._replies.append(self._frame(MENDED if fresh else ACK, stamp))
        elif stamp:
            seconds = (_stamp(now) - stamp) % 0xFFFF / 1000
            self._quickest = min(self._quickest, seconds)
            self._round_trip += (min(seconds, self.timeout) - self._round_trip) / SMOOTHING


def _stamp(now: float) -> int:
    """Milliseconds, wrapped and never 0. The answer echoes them, so clocks need not agree."""
    return int(now * 1000) % 0xFFFF + 1
