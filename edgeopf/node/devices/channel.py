"""A device as the control loop sees it: requests that never block, and its recent health."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any, TypeVar

from edgeopf.node.devices import safety
from edgeopf.node.devices.config import DeviceConfig, Inverter, Meter
from edgeopf.node.devices.driver import DeviceError, Driver, Reading

if TYPE_CHECKING:
    from edgeopf.node.devices.modbus import Port

T = TypeVar("T")
log = logging.getLogger(__name__)

DUSK_SHARE = 0.05  # of its rating: an inverter that falls silent above this has not gone to sleep


class Channel:
    """Only the driver's calls run on the worker's thread. All state belongs to the caller's."""

    def __init__(
        self,
        device: Meter | Inverter,
        config: DeviceConfig,
        driver: Driver,
        port: "Port",
        worker: Executor,
        wake: Callable[[], object],
    ) -> None:
        self.device, self._connection = device, device.connection
        self.name = f"{device.name} ({self._connection.address}, unit {self._connection.unit})"
        self.driver = driver
        self.good: Reading | None = None  # the last reading that passed every check
        self.read_fault: str | None = None
        self.write_fault: str | None = None  # of the last write
        self.silent = False
        self._config, self._port, self._worker, self._wake = config, port, worker, wake
        self._reading: Future[Reading] | None = None
        self._writing: Future[None] | None = None
        self._ordered_at = 0.0
        self._misses = 0
        self._repeats = 0
        self._heartbeat: object = None

    @property
    def jobs(self) -> list[Future[Any]]:
        return [job for job in (self._reading, self._writing) if job and not job.done()]

    @property
    def turn(self) -> tuple[float, bool]:
        """Failing devices go last and take turns, or they would use up the time of their line."""
        return self._port.silent_since(self._connection.unit), self.read_fault is not None

    @property
    def is_writing(self) -> bool:
        return self._writing is not None

    @property
    def fresh(self) -> Reading | None:
        """This period's reading, if it was good."""
        return None if self.read_fault or self.silent else self.good

    @property
    def recent(self) -> Reading | None:
        """The last good reading, unless it is too old to stand in."""
        return self.good if self._misses <= self._config.hold_periods else None

    def cancel(self) -> None:
        """Drop requests that have not begun: a set-point must not go out a period late."""
        for job in self.jobs:
            job.cancel()

    def start_read(self) -> None:
        self._reading = self._submit(self.driver.read)

    def start_write(self, command: Callable[[], None]) -> None:
        self.cancel()
        self._writing = self._submit(command)

    def take_reading(self, max_power: Callable[[Reading], float]) -> None:
        """Judge the read of this period. One that is still under way has failed."""
        job, self._reading = self._reading, None
        if job is None:
            return
        fault = self._failure(job)
        self.silent = fault is not None and self._may_sleep(fault, max_power)
        if self.silent:
            last = self.good or Reading(None, None)
            fault, self.good = None, last._replace(p=None, q=None, volts=None, state="asleep")
        elif fault is None and not (fault := self._doubt(job.result(), max_power)):
            self.good = self._awake(job.result())
        self._misses = self._misses + 1 if fault else 0
        self.announce(self.read_fault, fault, "reads")
        self.read_fault = fault

    def take_write(self) -> None:
        """Note how the last write ended, if it has. A slow one holds up the next read instead."""
        if self._writing is not None and self._writing.done():
            cause, self._writing = self._failure(self._writing), None
            self.write_fault = cause and f"write failed: {cause}"

    def announce(self, before: str | None, now: str | None, ability: str) -> None:
        """Log a fault once, and its end."""
        if now and now.split(":")[0] != (before or "").split(":")[0]:
            log.warning("%s: %s", self.name, now)
        elif before and not now:
            log.info("%s %s again", self.name, ability)

    def _awake(self, reading: Reading) -> Reading:
        """An idle battery may say that it sleeps, and only a set-point would wake it."""
        has_battery = isinstance(self.device, Inverter) and self.device.has_battery
        is_idle = has_battery and reading.state == "asleep" and reading.p is not None
        return reading._replace(state="running") if is_idle else reading

    def _may_sleep(self, fault: str, max_power: Callable[[Reading], float]) -> bool:
        if not (isinstance(self.device, Inverter) and self.device.silent_at_night):
            return False
        last = self.good
        dusk = (
            last is None or abs(last.power) <= DUSK_SHARE * max_power(last) / safety.INVERTER_MARGIN
        )
        return dusk and any(word in fault for word in ("no answer", "connect"))

    def _doubt(self, reading: Reading, max_power: Callable[[Reading], float]) -> str | None:
        if reading.p is None and isinstance(self.device, Meter):
            return "no value: the meter gives no active power"
        if reason := safety.implausible(
            reading, max_power(reading), self._connection.nominal_volts
        ):
            return f"implausible: {reason}"
        # A device at rest, such as a solar inverter at night, may well repeat itself.
        active = (
            reading.power or reading.available or "heartbeat" in dict(self._connection.registers)
        )
        repeated = reading.heartbeat == self._heartbeat and active and reading.state == "running"
        self._repeats = self._repeats + 1 if repeated else 0
        self._heartbeat = reading.heartbeat
        if 0 < self._config.frozen_periods <= self._repeats:
            return f"stale: unchanged for {self._config.frozen_periods} periods"
        return None

    def _submit(self, call: Callable[[], T]) -> Future[T]:
        self._ordered_at = time.monotonic()
        job = self._worker.submit(call)
        job.add_done_callback(lambda _: self._wake())
        return job

    def _failure(self, job: Future[Any]) -> str | None:
        if job.cancel() or not job.done():
            return self._port.explain_delay(self._connection.unit, self._ordered_at)
        if (error := job.exception()) is None:
            return None
        return str(error) if isinstance(error, DeviceError) else f"driver failed: {error!r}"
