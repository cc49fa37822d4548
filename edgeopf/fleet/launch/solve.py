"""One solve or plan over MQTT, with a process for each bus.

This process hands each child its own views, says when to begin and collects the answers, all
through pipes. The iterates go from child to child through the broker, and never pass here.
"""

import os
import secrets
import selectors
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any

from edgeopf import codec
from edgeopf.errors import InputError, TransportError
from edgeopf.fleet.launch.arguments import conceal_password
from edgeopf.fleet.launch.broker import EmbeddedBroker
from edgeopf.fleet.launch.broker_check import largest_payload
from edgeopf.fleet.launch.processes import Child, Launcher, python_command
from edgeopf.grid import Grid
from edgeopf.node.once import Job
from edgeopf.transport.address import Broker, parse_url
from edgeopf.view import Answer, Horizon, Progress, Settings, View

MAX_PROCESSES = 300  # each takes about 25 MiB, and two of this process's file descriptors
PASSWORD_VARIABLE = "EDGEOPF_BROKER_PASSWORD"

_READY_SECONDS = 60.0  # on top of a second for each process
_SILENCE_SECONDS = 300.0  # without one more iteration anywhere
_LOOK_SECONDS = 0.2

Event = dict[str, Any]


def solve_over_mqtt(
    grid: Grid,
    settings: Settings,
    starts: Mapping[int, Answer] | None = None,
    broker_url: str | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> tuple[list[Answer], float]:
    """Return the buses' answers, and the seconds from the start signal to the last of them."""
    start_of = (starts or {}).get

    def job(broker: Broker, index: int) -> Job:
        view = grid.views[index]
        return Job(broker, (view,), settings, start_of(view.id))

    (answers,), seconds = _run(grid.views, job, settings, broker_url, progress)
    return answers, seconds


def plan_over_mqtt(
    periods: Sequence[Sequence[View]],
    horizon: Horizon,
    settings: Settings,
    broker_url: str | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> tuple[list[list[Answer]], float]:
    """The same for a plan, with the views and the answers of each period."""

    def job(broker: Broker, index: int) -> Job:
        views = tuple(own[index] for own in periods)
        batteries = tuple(own for own in horizon.batteries if own.bus == views[0].id)
        ramps = tuple(own for own in horizon.ramps if own.bus == views[0].id)
        return Job(broker, views, settings, horizon=Horizon(horizon.hours, batteries, ramps))

    return _run(periods[0], job, settings, broker_url, progress)


def _run(
    views: Sequence[View],
    job: Callable[[Broker, int], Job],
    settings: Settings,
    broker_url: str | None,
    progress: Callable[[Progress], None] | None,
) -> tuple[list[list[Answer]], float]:
    """`job` makes that of the bus with this index among the views."""
    if len(views) > MAX_PROCESSES:
        raise InputError(
            f"a solve over MQTT starts a process for each bus, {MAX_PROCESSES} at most, and this "
            f"case has {len(views):,} buses: solve it in-process, or provision it with --areas"
        )
    with ExitStack() as stack:
        own_broker = None
        if broker_url is None:
            embedded = stack.enter_context(EmbeddedBroker())
            broker_url, own_broker = embedded.url, embedded.child
        broker = _settings_of_run(broker_url)
        jobs = {view.id: job(broker, index) for index, view in enumerate(views)}
        workers = _WorkerPool(
            stack.enter_context(Launcher()), list(jobs), settings.method, own_broker
        )
        workers.link_up(jobs)
        began = time.perf_counter()
        plain = workers.solve(progress)
        seconds = time.perf_counter() - began
    periods = zip(*(plain[view.id] for view in views), strict=True)
    return [[codec.decode(Answer, answer) for answer in own] for own in periods], seconds


def _settings_of_run(url: str) -> Broker:
    """Give the run topics that no other run has, and frames that the broker carries."""
    conceal_password(url)
    broker = parse_url(url)
    password = broker.password or (os.environ.get(PASSWORD_VARIABLE) if broker.username else None)
    broker = broker._replace(prefix=f"edgeopf/run-{secrets.token_hex(6)}", password=password)
    return broker._replace(max_payload_bytes=largest_payload(broker))


class _WorkerPool:
    """The buses' processes. Any failure among them, or of our own broker, ends the solve."""

    def __init__(
        self, launcher: Launcher, buses: list[int], method: str, broker: Child | None
    ) -> None:
        command = python_command("edgeopf.node.once", method)
        self._broker = broker
        self._children = {
            bus: launcher.start(f"the process of bus {bus}", command, pipes=True) for bus in buses
        }
        self._unread = dict.fromkeys(buses, b"")
        self._selector = selectors.PollSelector()
        for bus, child in self._children.items():
            assert child.process.stdout
            self._selector.register(child.process.stdout, selectors.EVENT_READ, bus)

    def link_up(self, jobs: Mapping[int, Job]) -> None:
        self._hear_from_all("start")
        for bus, child in self._children.items():
            _tell(child, jobs[bus].line())
        self._hear_from_all("link up")

    def _hear_from_all(self, task: str) -> None:
        waiting = set(self._children)
        for bus, _ in self._events(waiting, _READY_SECONDS + len(waiting), task):
            waiting.discard(bus)

    def solve(self, progress: Callable[[Progress], None] | None) -> dict[int, list[Any]]:
        """Each bus's answers as it wrote them, period by period."""
        for child in self._children.values():
            _tell(child, b"go\n")
        answers, waiting, speaker = {}, set(self._children), None
        for bus, event in self._events(waiting, _SILENCE_SECONDS, "answer"):
            if event["event"] == "answer":
                answers[bus] = event["answers"]
                waiting.discard(bus)
            elif progress and (bus == speaker or speaker not in waiting):  # one island at a time
                speaker = bus
                progress(codec.decode(Progress, event["progress"]))
        return answers

    def _events(self, waiting: set[int], patience: float, task: str) -> Iterator[tuple[int, Event]]:
        """Yield the children's events until the caller has emptied `waiting`."""
        heard = time.monotonic()
        while waiting:
            if self._broker and not self._broker.running:
                raise TransportError(self._broker.describe_exit())
            for key, _ in self._selector.select(_LOOK_SECONDS):
                heard = time.monotonic()
                yield from ((key.data, event) for event in self._read(key.data, key.fd))
            if time.monotonic() - heard > patience:
                raise TransportError(
                    f"nothing has happened for {patience:.0f} s, and {len(waiting)} of the buses "
                    f"did not {task}, such as bus {min(waiting)}"
                )

    def _read(self, bus: int, descriptor: int) -> Iterator[Event]:
        if not (chunk := os.read(descriptor, 1 << 16)):
            raise TransportError(self._children[bus].describe_exit())
        *lines, self._unread[bus] = (self._unread[bus] + chunk).split(b"\n")
        for event in map(codec.loads, lines):
            if event["event"] == "error":
                raise TransportError(event["text"])
            yield event


def _tell(child: Child, line: bytes) -> None:
    assert child.process.stdin
    with suppress(BrokenPipeError):  # its end shows when its output is read
        while line:
            line = line[child.process.stdin.write(line) :]
