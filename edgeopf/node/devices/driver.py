"""What a driver does. Drivers speak watts, vars and volts, and count injection as positive."""

from collections.abc import Mapping
from math import inf
from typing import Literal, NamedTuple, Protocol

from edgeopf.errors import TransportError

Axis = Literal["p", "q"]
State = Literal["running", "asleep", "off", "fault"]
Powers = Mapping[Axis, float]
AXES: tuple[Axis, ...] = ("p", "q")


class DeviceError(TransportError):
    """A device did not answer, refused a request or made no sense."""


class SilenceError(DeviceError):
    """A device could not be reached, or did not answer."""


class RefusedError(DeviceError):
    """A device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class Ratings(NamedTuple):
    p_min: float = -inf
    p_max: float = inf
    q_min: float = -inf
    q_max: float = inf
    s_max: float = inf


class Phase(NamedTuple):
    name: str  # a, b or c
    volts: float | None  # to neutral
    p: float | None = None
    q: float | None = None
    volts_to_next: float | None = None  # a to b, b to c, c to a


class Control(NamedTuple):
    """How one axis of an inverter is commanded."""

    name: str  # of the point or register that takes the set-point
    has_timer: bool
    is_limit: bool = False  # it caps generation, and cannot ask for power or for charging
    write_only: bool = False
    lacks_rating: bool = False  # it takes a percent of a rating that is not known
    competitor: str | None = None  # an enabled mode of the device that sets the same quantity
    fault: str | None = None  # why the last writes did not take
    in_force: float | None = None  # the set-point last written, as the registers hold it
    astray: bool = False  # it is write-only, and the output is far from it


class Identity(NamedTuple):
    manufacturer: str = ""
    model: str = ""
    version: str = ""
    serial_number: str = ""
    kind: str = ""  # inverter or meter
    models: tuple[int, ...] = ()  # all SunSpec models that it lists
    measurement_model: int | None = None
    nominal_volts: float | None = None


class Reading(NamedTuple):
    """A quantity for which the device has no value is None."""

    p: float | None
    q: float | None
    volts: float | None = None  # the mean between phases; a single-phase device's one voltage
    wiring: str | None = None  # single, split or three
    phases: tuple[Phase, ...] = ()
    available: float | None = None
    charge: float | None = None  # of its battery, in percent
    state: State = "running"
    ratings: Ratings = Ratings()
    limit: float = inf  # on generation, set in the device by someone else
    controls: Mapping[Axis, Control] = {}
    modes: tuple[str, ...] = ()  # the device's enabled functions that act on P or Q, in words
    identity: Identity = Identity()
    own_sign: int = 1  # -1 if the device itself counts consumption as positive
    heartbeat: object = None  # differs from one read to the next while the device is alive

    @property
    def power(self) -> complex:
        return complex(self.p or 0.0, self.q or 0.0)


class Driver(Protocol):
    """Every method may block, and raises DeviceError."""

    def read(self) -> Reading: ...

    def write(self, point: Powers, fallback: Powers | None) -> None:
        """Arm the timers, then command `point`. No `fallback` means the device's own control."""

    def release(self, axes: tuple[Axis, ...]) -> None:
        """Return these axes to the device's own control."""
