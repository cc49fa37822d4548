"""The loop that joins the engine to the broker, the devices, the clock and the config file."""

import gc
import logging
import os
import time
from collections import deque
from contextlib import suppress
from math import inf
from pathlib import Path

from edgeopf.codec import MAX_PROBLEMS, dumps, loads
from edgeopf.errors import InputError
from edgeopf.node.config.reader import NodeConfig, read_config
from edgeopf.node.devices import Devices
from edgeopf.node.rounds.engine import Engine, Phase, RoundOutcome
from edgeopf.node.telemetry import results
from edgeopf.node.telemetry.log import EventLog
from edgeopf.node.telemetry.plans import PlanTopic
from edgeopf.node.telemetry.status import StatusTopic
from edgeopf.tables import Table
from edgeopf.transport.mqtt import Connection, Message, random_nonce
from edgeopf.transport.topics import Topics

HOUSEKEEPING_SECONDS = 0.1  # between looks at the status, the log and the config file
DUPLICATE_WAIT_SECONDS = 0.3  # for an answer from another process that may have this node's name
REST_SECONDS = 0.5  # for which a changed config must stay the same before it is read
DEVICE_SECONDS = 0.05  # between looks at devices that keep the loop waiting
OVERDUE_PERIODS = 2  # without a result, after which the node reads and defends on its own clock
MAX_STEP_BYTES = 1024

log = logging.getLogger(__name__)


class _Watcher:
    """Tells of a changed file once it has come to rest: half a config may well be a valid one."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen, self._seen_at = self._stamp(), -inf
        self._told: tuple[int, ...] | None = self._seen

    def forget(self) -> None:
        self._told = None

    def changed(self, now: float) -> bool:
        if (stamp := self._stamp()) != self._seen:
            self._seen, self._seen_at = stamp, now
        if stamp == self._told or now < self._seen_at + REST_SECONDS:
            return False
        self._told = stamp
        return True

    def _stamp(self) -> tuple[int, ...]:
        try:
            file = self._path.stat()
        except OSError:
            return ()
        return file.st_ino, file.st_mtime_ns, file.st_size


class Service:
    """`stop` and `reload` may be called from a signal handler."""

    def __init__(self, path: Path, dry_run: bool = False) -> None:
        self._path, self._dry_run = path, dry_run
        self._watcher = _Watcher(path)
        config, now = self._read(), time.monotonic()
        self._topics = topics = Topics(config.broker.prefix)
        self._link_prefix = topics.link(config.name, "")
        self._status = StatusTopic(config.name, now)
        will = topics.status(config.name), dumps(self._status.bare("offline"))
        self._engine = Engine(config, random_nonce, now)
        self._connection = Connection(config.broker, config.name, self._filters(), will)
        self._log, self._plans = EventLog(), PlanTopic()
        self._wake_reader, self._wake_writer = os.pipe()
        for descriptor in (self._wake_reader, self._wake_writer):
            os.set_blocking(descriptor, False)
        self._devices = Devices(config.devices, config.base_mva, self._wake)
        self._running, self._woken, self._linked = True, False, False
        self._sessions = self._reading = 0  # the broker's sessions seen; the round being measured
        self._writing: RoundOutcome | None = None
        self._defending = self._has_written = False  # a read for the local defence is under way
        self._published: tuple[int, list[str]] = 0, []  # the last step, and its result
        self._unsent: deque[str] = deque()  # the parts of a result
        self._housekeeping_at, self._links_at, self._overdue = (
            now,
            inf,
            now + config.timing.period_seconds,
        )

    def stop(self) -> None:
        self._running = False
        self._wake()

    def reload(self) -> None:
        self._watcher.forget()

    def run(self) -> None:
        config = self._engine.config
        log.info("node %s starts with %d bus(es)", config.name, len(config.views))
        gc.freeze()  # the modules stay for good, so collections need not visit them
        try:
            while self._running:
                self._turn()
            self._publish_status(dumps(self._status.bare("stopped")))
            log.info("node %s stops", config.name)
        finally:
            self._devices.close()
            self._connection.close()

    def _turn(self) -> None:
        engine, connection = self._engine, self._connection
        deadline = min(self._housekeeping_at, self._deadline() if self._linked else inf)
        messages = connection.poll(deadline - time.monotonic(), self._wake_reader)
        now = time.monotonic()
        if self._woken or not messages:
            self._woken = False
            with suppress(BlockingIOError):
                os.read(self._wake_reader, 4096)
        if connection.sessions != self._sessions:
            self._on_connect(now)
        for message in messages:
            self._route(message, now)
        if self._defending and not self._devices.busy:
            self._defend(now)
        if self._linked:
            if self._needs_devices():
                self._step_devices(now)
            for name, frame in engine.advance(now):
                connection.publish(self._topics.link(name, engine.config.name), frame)
        while engine.planner and engine.planner.outcomes:
            plan = self._plans.payload(
                engine.config, self._status.boot, engine.planner.outcomes.pop(0)
            )
            connection.publish(self._topics.plan(engine.config.name), plan, True)
        while self._unsent and not connection.congested:  # frames must not queue behind a result
            connection.publish(self._topics.result(engine.config.name), self._unsent.popleft())
        if now >= self._housekeeping_at:
            self._housekeep(now)

    def _needs_devices(self) -> bool:
        return bool(self._engine.phase is Phase.MEASURE or self._engine.outcomes or self._writing)

    def _deadline(self) -> float:
        if self._needs_devices():
            wait = time.monotonic() + DEVICE_SECONDS if self._devices.busy else -inf
            return min(self._engine.deadline(), wait)
        return self._engine.deadline()

    def _wake(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake_writer, b"\0")
        self._woken = True

    def _on_connect(self, now: float) -> None:
        self._sessions = self._connection.sessions
        self._engine.connected(now)
        self._status.repeat()
        self._links_at = min(self._links_at, now)
        self._housekeeping_at = now

    def _route(self, message: Message, now: float) -> None:
        (topic, payload, replayed), engine = message, self._engine
        if topic == self._topics.status(engine.config.name):
            self._status.hear(payload, replayed, now)
            self._housekeeping_at = now
        elif topic.startswith(self._link_prefix) or topic == self._topics.step():
            if replayed:
                engine.drops["stale"] += 1
            elif not topic.startswith(self._link_prefix):
                self._take_step(payload, now)
            elif self._linked:
                engine.receive(topic[len(self._link_prefix) :], payload, now)
        else:
            kind, label = topic.split("/")[-2:]
            try:
                engine.take_input(kind, label, payload, now, replayed)
            except InputError as error:
                self._refuse("; ".join(error.problems), now)

    def _refuse(self, text: str, now: float) -> None:
        self._engine.drops["bad_input"] += 1
        self._log.refusal(text, now)

    def _take_step(self, payload: bytes, now: float) -> None:
        if not self._engine.config.timing.stepped:
            return
        try:
            table = Table(loads(payload[:MAX_STEP_BYTES], "step"), "step", [])
        except ValueError as error:
            return self._refuse(str(error), now)
        step = table.integer("step", low=1)
        if table.problems:
            self._refuse(table.problems[0], now)
        elif step == self._published[0] and self._engine.phase is Phase.IDLE:
            self._unsent = deque(self._published[1])
        else:
            self._engine.take_step(step, now)

    def _step_devices(self, now: float) -> None:
        """Take the next step of: write set-points, publish the result, read, start solving."""
        engine, devices = self._engine, self._devices
        if devices.busy or self._defending:
            return
        if self._writing:
            outcome, self._writing = self._writing, None
            self._report(outcome)
            self._log.outcome(engine.config, outcome)
            gc.collect()  # Python's lists of spare tuples would grow for thousands of periods
        elif engine.outcomes:
            self._writing = engine.outcomes.pop(0)
            devices.write(filter(None, (bus.command for bus in self._writing.buses)))
            self._has_written = True
            self._overdue = now + OVERDUE_PERIODS * engine.config.timing.period_seconds
        elif self._reading != engine.round:
            self._reading = engine.round
            devices.start_read()
        else:
            engine.measured(devices.snapshot(engine.views), now)

    def _defend(self, now: float) -> None:
        """End a period that has had no result. It may have had no broker either."""
        self._defending = False
        answers = self._engine.defend(self._devices.snapshot(self._engine.inputs.views()), now)
        self._has_written |= bool(answers)
        if self._has_written:
            self._devices.write(answers)
        self._log.defence([answer.id for answer in answers])

    def _report(self, outcome: RoundOutcome) -> None:
        """On an uplink too slow for every result, those that go out are whole."""
        engine, devices = self._engine, self._devices.report()
        if self._unsent and not outcome.step:
            engine.drops["unsent_result"] += 1
            return
        self._published = 0, []
        self._unsent = deque(results.payloads(engine.config, self._status.boot, outcome, devices))
        if outcome.step:
            self._published = outcome.step, list(self._unsent)

    def _publish_status(self, status: str) -> None:
        self._connection.publish(self._topics.status(self._engine.config.name), status, True)

    def _housekeep(self, now: float) -> None:
        engine, timing = self._engine, self._engine.config.timing
        self._housekeeping_at = now + HOUSEKEEPING_SECONDS
        engine.inputs.clock.system_offset = time.time() - time.monotonic()
        if self._connection.ready and (status := self._status.news(engine, now)):
            self._publish_status(status)
        if not self._linked:
            self._link_when_safe(now)
        if now >= self._overdue and not (timing.stepped or self._devices.busy or self._writing):
            self._overdue = now + timing.period_seconds
            self._defending, self._reading = True, 0
            self._devices.start_read()
            self._log.overdue(engine)
        if not (self._writing or self._defending) and self._watcher.changed(now):
            self._reconfigure(now)
        self._log.review(self._engine, self._connection, now)

    def _link_when_safe(self, now: float) -> None:
        """Wait for retained inputs, which precede the status's echo, and for a duplicate node."""
        status = self._status
        if not status.heard_self:
            wait = self._engine.config.timing.timeout_seconds
        else:
            wait = DUPLICATE_WAIT_SECONDS if status.contested else 0.0
        if now >= self._links_at + wait:
            if not status.heard_self:
                log.warning("the broker does not return this node's status: check its ACL")
            self._linked = True
            self._engine.connected(now)

    def _filters(self) -> list[str]:
        """Some brokers replay retained messages only to a filter without wildcards."""
        config, topics = self._engine.config, self._topics
        filters = list(topics.read_by(config.name))
        if config.broker.exact_filters:
            filters.remove(topics.input(config.name))
            filters += (topics.input(config.name, *key) for key in self._engine.inputs.elements)
        return filters

    def _read(self) -> NodeConfig:
        config = read_config(self._path)
        if self._dry_run:
            return config._replace(devices=config.devices._replace(dry_run=True))
        return config

    def _reconfigure(self, now: float) -> None:
        old = self._engine.config
        try:
            config = self._read()
        except InputError as error:
            for problem in error.problems[:MAX_PROBLEMS]:
                log.error("keeping the old config: %s", problem)
            return
        if (config.name, config.broker) != (old.name, old.broker):
            log.warning("a new node name or [broker] table takes effect at the next start")
            config = config._replace(name=old.name, broker=old.broker)
        if config == old:
            return
        log.info("the config has changed")
        for problem in self._engine.reconfigure(config, now):
            log.warning("dropped: %s", problem)
        self._engine.outcomes.clear()
        self._connection.resubscribe(self._filters())  # inputs may be waiting for new elements
        if (config.devices, config.base_mva) != (old.devices, old.base_mva):
            self._devices.close()
            self._devices = Devices(config.devices, config.base_mva, self._wake)
