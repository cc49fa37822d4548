"""Listen to a deployment. A monitor never publishes, and nothing depends on it."""

import time
from contextlib import AbstractContextManager

from edgeopf.errors import TransportError
from edgeopf.fleet.monitor.config import MonitorConfig
from edgeopf.fleet.monitor.state import Dispatch, MonitorState
from edgeopf.node.config.reader import PERIOD_RANGE
from edgeopf.transport.mqtt import Connection

BROKER_PATIENCE_SECONDS = 10.0
USUAL_PATIENCE_SECONDS = 120.0  # on top of three periods
_POLL_SECONDS = 0.1


class Monitor(AbstractContextManager["Monitor"]):
    """Keeps its state up to date, through restarts of the broker."""

    def __init__(self, config: MonitorConfig) -> None:
        self.state = MonitorState(config)
        self._connection = Connection(config.broker, "monitor", self.state.filters)

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    @property
    def outage(self) -> str:
        """Why the broker cannot be heard, or nothing if it can."""
        if self._connection.ready:
            return ""
        return self._connection.error or f"no answer yet from the broker {self.state.config.broker}"

    def listen(self) -> list[Dispatch]:
        """Wait a moment for messages, and return the dispatches that they complete."""
        messages = self._connection.poll(_POLL_SECONDS)
        heard = [self.state.hear(*message, time.monotonic()) for message in messages]
        if self.outage:
            self.state.forget_confirmations()
        return [dispatch for dispatch in heard if dispatch]

    def next_dispatch(self, timeout_seconds: float | None = None) -> Dispatch:
        """Wait for a dispatch that is not degraded; at the time-out, make do with one that is.

        One failed solve is passed over, as nodes then try again from a flat start.
        """
        began = connected = time.monotonic()
        failures = 0
        while time.monotonic() - began < (timeout_seconds or self._usual_patience()):
            for dispatch in self.listen():
                if dispatch.degraded:
                    continue
                failures += dispatch.result.status == "not_converged"
                if dispatch.result.status != "not_converged" or failures > 1:
                    return dispatch
            if not self.outage:
                connected = time.monotonic()
            elif time.monotonic() - connected > BROKER_PATIENCE_SECONDS:
                break
        if self.outage:
            raise TransportError(self.outage)
        members = self.state.members.values()
        if self.state.dispatch and all(member.state == "online" for member in members):
            return self.state.dispatch
        title = f"no complete dispatch in {time.monotonic() - began:.0f} s"
        raise TransportError("\n".join([title, *self.state.wanting(), *self.state.problems()]))

    def _usual_patience(self) -> float:
        periods = (m.status.period_seconds for m in self.state.members.values() if m.status)
        return USUAL_PATIENCE_SECONDS + 3 * min(max(periods, default=0.0), PERIOD_RANGE[1])
