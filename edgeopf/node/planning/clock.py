"""The time of day that a fleet plans by. It need not be that of any node but the leader."""

from datetime import UTC, datetime

from edgeopf.node.planning.messages import MAX_TIME
from edgeopf.tables import Table, shown


class Clock:
    """Maps the node's monotonic time to Unix seconds."""

    def __init__(self) -> None:
        self.system_offset = 0.0  # the system's time less the monotonic; it counts until `set`
        self.rate = 1.0
        self._setting: tuple[float, float] | None = None

    def set(self, time: float, rate: float, now: float) -> None:
        self._setting, self.rate = (time, now), rate

    def unset(self) -> None:
        self._setting, self.rate = None, 1.0

    def time(self, now: float) -> float:
        time, then = self._setting or (now + self.system_offset, now)
        return max(0.0, min(time + self.rate * (now - then), MAX_TIME))


def read_time(table: Table, key: str) -> float:
    """Read an ISO 8601 time with its UTC offset, or Unix seconds."""
    if not isinstance(text := table.raw(key), str):
        return table.number(key, None, 0, MAX_TIME) if key in table else 0.0
    try:
        stamp = datetime.fromisoformat(text)
        if stamp.tzinfo and 0 <= stamp.timestamp() <= MAX_TIME:
            return stamp.timestamp()
    except (ValueError, OverflowError):
        pass
    table.fault(f"{key} must be like 2030-06-21T13:30Z, with Z or a UTC offset, not {shown(text)}")
    return 0.0


def written(time: float) -> str:
    return datetime.fromtimestamp(min(time, MAX_TIME), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
