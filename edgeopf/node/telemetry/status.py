"""A node's status topic: what the node says there, and what it learns from reading it back."""

import logging
import os
import time
from typing import Any

from edgeopf import __version__
from edgeopf.codec import dumps, loads
from edgeopf.errors import InputError
from edgeopf.node.rounds.engine import Engine
from edgeopf.node.telemetry.results import FORMAT
from edgeopf.tables import as_number
from edgeopf.transport import frames

QUIET_SECONDS = 1.0  # the least time between two statuses that differ in counts alone
DUPLICATE_SECONDS = 60.0  # how long the status tells of a second node with this name
MAX_STATUS_BYTES = 1 << 20

log = logging.getLogger(__name__)


class StatusTopic:
    """Of two processes with one name, the younger exits. Each knows its own age."""

    def __init__(self, name: str, now: float) -> None:
        self.boot = os.urandom(8).hex()
        self.heard_self = False
        self.contested = False  # the broker held an `online` status of another process
        self._name, self._born, self._started = name, now, time.time()
        self._said: tuple[Any, Any] = None, None
        self._said_at = self._duplicate_until = now

    def bare(self, state: str) -> dict[str, Any]:
        return {"format": FORMAT, "node": self._name, "boot": self.boot, "state": state}

    def repeat(self) -> None:
        """Have the next `news` give the status, changed or not."""
        self._said = None, None

    def news(self, engine: Engine, now: float) -> str | None:
        """The status, if it is time to publish it."""
        config, links = engine.config, {k: n.link for k, n in engine.neighbours.items()}
        state = {
            "version": __version__,
            "link_version": frames.VERSION,
            "buses": [view.id for view in config.views],
            "method": config.settings.method,
            "period_seconds": config.timing.period_seconds,
            "neighbours": {name: "up" if link.session else "down" for name, link in links.items()},
            "errors": engine.errors() + [self._duplicate()] * (now < self._duplicate_until),
        }
        counts = {
            "round": engine.round,
            "dropped": dict(engine.drops),
            "resent": sum(link.resent for link in links.values()),
        }
        recounted = counts != self._said[1] and now >= self._said_at + QUIET_SECONDS
        if state == self._said[0] and not recounted:
            return None
        self._said, self._said_at = (state, counts), now
        age = {"started": self._started, "uptime_seconds": now - self._born}
        return dumps(self.bare("online") | age | state | counts)

    def hear(self, payload: bytes, replayed: bool, now: float) -> None:
        """Take a message from the node's own status topic. Raises InputError to exit."""
        try:
            status = dict(loads(payload[:MAX_STATUS_BYTES]))
        except (ValueError, TypeError):
            status = {}
        online = status.get("state") == "online"
        if online and status.get("boot") == self.boot:
            self.heard_self = True
        elif replayed:
            self.contested |= online
        elif online and (as_number(status.get("uptime_seconds")) or 0) > now - self._born:
            raise InputError(f"{self._duplicate()}; this one started later, and gives way")
        else:  # a duplicate that must hear of this node, or the late will of an earlier boot
            if online:
                if now >= self._duplicate_until:
                    log.error("%s", self._duplicate())
                self._duplicate_until = now + DUPLICATE_SECONDS
            self.repeat()

    def _duplicate(self) -> str:
        return f"duplicate node id: another running node is also named {self._name}"
