"""What a driver does. Drivers speak watts, vars and volts, and count injection as positive."""

from math import inf
from typing import NamedTuple, Protocol

from edgeopf.errors import TransportError


class DeviceError(TransportError):
    """A device did not answer, refused a request or made no sense."""


class RefusedError(DeviceError):
    """A device answered with a Modbus exception."""


class Ratings(NamedTuple):
    p_min: float = -inf
    p_max: float = inf
    q_min: float = -inf
    q_max: float = inf
    s_max: float = inf


class Reading(NamedTuple):
    p: float
    q: float
    volts: float | None = None
    available: float | None = None
    running: bool = True
    ratings: Ratings = Ratings()
    heartbeat: object = None  # differs from one read to the next while the device is alive


class SetPoint(NamedTuple):
    p: float
    q: float


class Driver(Protocol):
    """Every method may block, and raises DeviceError."""

    def read(self) -> Reading: ...

    def write(self, point: SetPoint, reversion_seconds: int, fallback: SetPoint | None) -> None:
        """Arm the timer, then command `point`. A `fallback` of None is the device's own control."""

    def release(self) -> None:
        """Return the device to its own control."""
