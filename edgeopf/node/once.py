"""One bus, one solve or plan: the process that `--transport mqtt` starts for each bus.

The first line on standard input is the job. The process prints JSON events, one a line: `ready`
when its links are up; then, once a second line has come, `progress` and `answer`; or `error`. It
keeps answering its neighbours until standard input closes, as it does when the parent dies.

Given a method as its argument, it loads that first and prints `loaded`. The parent waits for this
from all, or the last processes to load would leave the broker no time to answer the first.
"""

import os
import select
import sys
import time
from collections import Counter
from typing import Any, NamedTuple

from edgeopf._core import agent_type, make_planners
from edgeopf._core.agent import answers_of
from edgeopf._core.methods import METHODS
from edgeopf._core.wire import WireError
from edgeopf.codec import decode, dumps, encode, loads
from edgeopf.errors import EdgeOpfError, TransportError
from edgeopf.node.control.agents import Solve
from edgeopf.transport.address import Broker
from edgeopf.transport.frames import Drops
from edgeopf.transport.link import Link
from edgeopf.transport.mqtt import Connection, random_nonce
from edgeopf.transport.topics import Topics
from edgeopf.view import Answer, Horizon, Settings, View

TIMEOUT_SECONDS = 60.0  # long, as hundreds of processes may share a few cores
BROKER_SECONDS = 5.0  # how long the broker may stay out of reach
HOUSEKEEPING_SECONDS = (
    0.2  # between progress events, and between looks at the parent and the broker
)
_STDIN = 0


class Job(NamedTuple):
    broker: Broker  # with no files
    views: tuple[View, ...]  # of this bus, for each period
    settings: Settings
    start: Answer | None = None
    horizon: Horizon | None = None  # of a plan, with this bus's devices alone

    def line(self) -> bytes:
        return f"{dumps(encode(self))}\n".encode()


def _emit(event: str, **details: Any) -> None:
    sys.stdout.write(f"{dumps({'event': event, **details})}\n")
    sys.stdout.flush()


class _Worker:
    def __init__(self, job: Job) -> None:
        broker, views, settings, start, horizon = job
        view, self._periods = views[0], len(views)
        drops: Drops = Counter()
        far_buses = {line.far_end(view.id) for line in view.lines}
        links = {
            far: Link(random_nonce, TIMEOUT_SECONDS, broker.max_payload_bytes, drops)
            for far in sorted(far_buses)
        }
        topics, name = Topics(broker.prefix), str(view.id)
        self._inbound = {topics.link(name, str(far)): link for far, link in links.items()}
        self._outbound = [(topics.link(str(far), name), link) for far, link in links.items()]
        self._links, self._bus = links, view.id
        self._solve = Solve([view], settings, links)
        if horizon is None:
            self._solve.build(view, start)
        else:
            (planner,) = make_planners([[own] for own in views], horizon, settings)
            self._solve.agents[view.id] = planner
        self._agent = self._solve.agents[view.id]
        self._connection = Connection(broker, f"bus-{name}", [topics.link(name, "+")])
        self._sessions: list[int] | None = None  # of the links, once all are up
        self._started = self._answered = False
        self._reported = -1
        self._connected_at = time.monotonic()

    def run(self) -> None:
        connection, housekeeping_at, deadline, now = self._connection, 0.0, 0.0, 0.0
        while True:
            messages = connection.poll(min(deadline, housekeeping_at) - now, _STDIN)
            now = time.monotonic()
            for topic, frame, _ in messages:
                if link := self._inbound.get(topic):
                    for record in link.receive(frame, now):
                        self._start()
                        self._solve.receive(link, *record)
            while self._solve.busy:  # one bus can only answer what has come
                self._solve.work()
            if not messages or now >= housekeeping_at or not self._started:
                if not self._obey_parent():
                    return
                self._watch(now)
            if now >= housekeeping_at:
                housekeeping_at = now + HOUSEKEEPING_SECONDS
                self._report_progress()
            deadline = self._flush(now) if connection.ready else housekeeping_at
            if self._solve.done and not self._answered:
                self._answered = True
                answers = (answers_of([self._agent], True, at)[0] for at in range(self._periods))
                _emit("answer", answers=encode(tuple(answers)))

    def _start(self) -> None:
        if not self._started:
            self._started = True
            self._solve.start(self._bus)

    def _flush(self, now: float) -> float:
        deadline = now + HOUSEKEEPING_SECONDS
        for topic, link in self._outbound:
            for frame in link.flush(now):
                self._connection.publish(topic, frame)
            deadline = min(deadline, link.deadline())
        return deadline

    def _obey_parent(self) -> bool:
        """Start if the parent says so. Return False if it is gone."""
        if select.select([_STDIN], [], [], 0)[0]:
            if not os.read(_STDIN, 4096):
                return False
            self._start()
        return True

    def _watch(self, now: float) -> None:
        connection = self._connection
        if connection.ready or not connection.error:
            self._connected_at = now
        elif not connection.sessions or now - self._connected_at > BROKER_SECONDS:
            raise TransportError(connection.error)
        for link in self._links.values():
            link.expire(now)
        sessions = [link.session for link in self._links.values()]
        if self._sessions is None:
            if connection.ready and all(sessions):
                self._sessions = sessions
                _emit("ready")
        elif sessions != self._sessions and not self._answered:
            pairs = zip(self._links, sessions, self._sessions, strict=True)
            far = next(far for far, current, first in pairs if current != first)
            raise TransportError(f"bus {self._bus} lost its link to bus {far}")

    def _report_progress(self) -> None:
        progress = self._agent.progress()
        if progress and progress.iteration > self._reported and not self._answered:
            self._reported = progress.iteration
            _emit("progress", progress=encode(progress))


def _read_job() -> bytes:
    """Read the first line. The parent sends no more until it has seen `ready`."""
    line = bytearray()
    while not line.endswith(b"\n") and (chunk := os.read(_STDIN, 1 << 16)):
        line += chunk
    return bytes(line)


def main() -> int:
    try:
        for method in METHODS.keys() & sys.argv[1:]:
            agent_type(method)
            _emit("loaded")
        if (line := _read_job()).endswith(b"\n"):
            _Worker(decode(Job, loads(line))).run()
    except (EdgeOpfError, WireError) as error:
        _emit("error", text=str(error))
        return TransportError.exit_status
    except BrokenPipeError:
        pass  # the parent is gone
    return 0


if __name__ == "__main__":
    os._exit(main())  # all is flushed, and tearing down the interpreter only takes time
