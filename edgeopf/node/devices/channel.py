"""A device as the control loop sees it: requests that never block, and its recent health."""

import logging
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from edgeopf.node.devices import safety
from edgeopf.node.devices.config import DeviceConfig, Inverter, Meter
from edgeopf.node.devices.driver import DeviceError, Driver, Reading

T = TypeVar("T")
log = logging.getLogger(__name__)


class Channel:
    """Only the driver's calls run on the worker's thread. All state belongs to the caller's."""

    def __init__(
        self,
        device: Meter | Inverter,
        config: DeviceConfig,
        driver: Driver,
        worker: Executor,
        wake: Callable[[], object],
    ) -> None:
        connection = device.connection
        self.name = f"{device.name} ({connection.address}, unit {connection.unit})"
        self.driver = driver
        self.good: Reading | None = None  # the last reading that passed every check
        self.read_fault: str | None = None
        self.write_fault: str | None = None
        self._nominal_volts = connection.nominal_volts
        self._has_heartbeat = "heartbeat" in dict(connection.registers)
        self._config, self._worker, self._wake = config, worker, wake
        self._reading: Future[Reading] | None = None
        self._writing: Future[None] | None = None
        self._misses = 0
        self._repeats = 0
        self._heartbeat: object = None

    @property
    def fault(self) -> str | None:
        return self.read_fault or self.write_fault

    @property
    def jobs(self) -> list[Future[Any]]:
        return [job for job in (self._reading, self._writing) if job and not job.done()]

    @property
    def recent(self) -> Reading | None:
        """The last good reading, unless it is too old to stand in."""
        return self.good if self._misses <= self._config.hold_periods else None

    @property
    def vm(self) -> float | None:
        """This period's voltage in per unit, if it was measured."""
        if self.read_fault or not self.good or self.good.volts is None or not self._nominal_volts:
            return None
        return self.good.volts / self._nominal_volts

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
        fault = _failure(job)
        if fault is None:
            reading = job.result()
            reason = safety.implausible(reading, max_power(reading), self._nominal_volts)
            fault = f"implausible: {reason}" if reason else self._frozen(reading)
        if fault is None:
            self.good = job.result()
        self._misses = self._misses + 1 if fault else 0
        self._announce(self.read_fault, fault, "reads")
        self.read_fault = fault

    def take_write(self, final: bool) -> None:
        """Note how the last write ended. If `final`, one that is still under way has failed."""
        if self._writing is not None and (final or self._writing.done()):
            cause, self._writing = _failure(self._writing), None
            fault = cause and f"write failed: {cause}"
            self._announce(self.write_fault, fault, "takes commands")
            self.write_fault = fault

    def _frozen(self, reading: Reading) -> str | None:
        # A device at rest, such as a solar inverter at night, may well repeat itself.
        idle = not (reading.p or reading.q or reading.available or self._has_heartbeat)
        repeated = reading.heartbeat == self._heartbeat and not idle
        self._repeats = self._repeats + 1 if repeated else 0
        self._heartbeat = reading.heartbeat
        if 0 < self._config.frozen_periods <= self._repeats:
            return f"stale: unchanged for {self._config.frozen_periods} periods"
        return None

    def _submit(self, call: Callable[[], T]) -> Future[T]:
        job = self._worker.submit(call)
        job.add_done_callback(lambda _: self._wake())
        return job

    def _announce(self, before: str | None, now: str | None, ability: str) -> None:
        if now and now.split(":")[0] != (before or "").split(":")[0]:
            log.warning("%s: %s", self.name, now)
        elif before and not now:
            log.info("%s %s again", self.name, ability)


def _failure(job: Future[Any]) -> str | None:
    if job.cancel() or not job.done():
        return "no answer"
    if (error := job.exception()) is None:
        return None
    return str(error) if isinstance(error, DeviceError) else f"driver failed: {error!r}"
