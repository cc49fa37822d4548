"""The node's log. It tells of changes, so a healthy node is silent and a flood stays short."""

import logging

from edgeopf.node.config.reader import NodeConfig
from edgeopf.node.rounds.engine import Engine, RoundOutcome
from edgeopf.node.telemetry.results import reasons_of, status_of
from edgeopf.transport.mqtt import Connection

QUIET_SECONDS = 10.0  # between two lines about dropped frames
REFUSALS_PER_SECOND = 5

log = logging.getLogger(__name__)


class EventLog:
    def __init__(self) -> None:
        self._broker = ""
        self._up: dict[str, bool] = {}
        self._errors: set[str] = set()
        self._last: tuple[str, list[str]] | None = None
        self._defended: set[int] = set()
        self._dropped = 0
        self._drops_at = self._refusals_at = 0.0
        self._refusals = 0

    def outcome(self, config: NodeConfig, outcome: RoundOutcome) -> None:
        summary = status, reasons = status_of(outcome), reasons_of(config, outcome)
        level = logging.INFO if status == "optimal" else logging.WARNING
        log.log(
            logging.DEBUG if summary == self._last else level,
            "round %d: %s after %d iterations in %.3f s%s",
            outcome.round,
            status,
            max(own.answer.iterations for own in outcome.buses),
            outcome.seconds,
            "".join(f"; {reason}" for reason in reasons),
        )
        self._last = summary

    def overdue(self, engine: Engine) -> None:
        if self._last is not None:
            self._last = None
            log.warning("round %d is overdue, in phase %s", engine.round, engine.phase.name.lower())

    def defence(self, buses: list[int]) -> None:
        for bus in set(buses) - self._defended:
            log.warning("bus %d: its local defence has moved its set-points", bus)
        self._defended = set(buses)

    def refusal(self, text: str, now: float) -> None:
        if now >= self._refusals_at + 1:
            self._refusals_at, self._refusals = now, 0
        self._refusals += 1
        if self._refusals <= REFUSALS_PER_SECOND:
            log.warning("dropped: %s", text)

    def review(self, engine: Engine, connection: Connection, now: float) -> None:
        broker = f"connected to {connection.broker}" if connection.ready else connection.error
        if broker and broker != self._broker:
            self._broker = broker
            log.log(logging.INFO if connection.ready else logging.WARNING, "%s", broker)
        up = {name: bool(own.link.session) for name, own in engine.neighbours.items()}
        for name, state in up.items():
            if state and not self._up.get(name):
                log.info("neighbour %s is up", name)
            elif self._up.get(name) and not state:
                log.warning("neighbour %s is lost", name)
        self._up = up
        errors = set(engine.errors())
        for error in sorted(errors - self._errors):
            log.error("the neighbours disagree: %s", error)
        self._errors = errors
        self._review_drops(engine, now)

    def _review_drops(self, engine: Engine, now: float) -> None:
        usual = ("repeated", "stale", "bad_input")
        counts = {cause: count for cause, count in engine.drops.items() if cause not in usual}
        if sum(counts.values()) == self._dropped or now < self._drops_at:
            return
        self._dropped, self._drops_at = sum(counts.values()), now + QUIET_SECONDS
        links = {name: own.link for name, own in engine.neighbours.items()}
        log.warning(
            "frames dropped so far: %s%s",
            ", ".join(f"{count} {cause}" for cause, count in sorted(counts.items())),
            "".join(f"; last from {k}: {v.last_fault}" for k, v in links.items() if v.last_fault),
        )
