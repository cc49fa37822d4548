"""Write set-points to a device's registers: timers first, and only what has changed."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from edgeopf.node.devices.driver import Axis, DeviceError, RefusedError
from edgeopf.node.devices.modbus import Port
from edgeopf.node.devices.registers import Register

LAG_SECONDS = 1.5  # SunSpec lets a write take 1 s to show
POLL_SECONDS = 0.1
MAX_UNSEEN = 100  # writes to one register that may be on their way at once
MISSES = 2  # one write that never shows may have been undone by a timer or a restart
DEADBAND = 1e-3  # a set-point that moves by less than this share of the rating is not written
ROUNDING = 0.01  # the share of the rating by which a device may round the set-point that it keeps

Words = list[int]


class Command(NamedTuple):
    """All that one axis needs in the device. Each stage maps an address to its words."""

    settings: Mapping[int, Words]  # timers and modes, which must hold before any set-point goes out
    register: Register
    value: float
    rating: float  # in the unit of the value
    enable: Mapping[int, Words]
    extras: Mapping[int, Words] = {}  # written with the value, when they change
    refresh_seconds: float = inf  # the value and the enable are repeated this often, for the timer
    rearms: bool = False  # the settings are repeated with them
    latches: bool = False  # a new value takes effect when the enable is written
    mirrored: bool = False  # the next register gets the value's negative, in the same request


@dataclass
class _Unseen:
    """Writes to one register that the device has not shown yet, oldest first."""

    axis: Axis
    since: float
    agrees: Callable[[Words, Words], bool]
    values: list[Words] = field(default_factory=list)


class Writer:
    """`stored` gives a register's words at the last read, or None if they cannot be read back.

    `reread` reads the registers again.
    """

    def __init__(
        self,
        port: Port,
        unit: int,
        stored: Callable[[int], Words | None] = lambda _: None,
        reread: Callable[[], object] = lambda: None,
    ) -> None:
        self._port, self._unit, self._stored, self._reread = port, unit, stored, reread
        self.in_force: dict[Axis, float] = {}
        self._refusals: dict[Axis, str] = {}
        self._misses: dict[tuple[Axis, int], int] = {}  # in a row, by axis and address
        self._written: dict[int, Words] = {}
        self._unseen: dict[int, _Unseen] = {}
        self._armed_at: dict[Axis, float] = {}

    def fault(self, axis: Axis) -> str | None:
        lost = [at for (own, at), count in self._misses.items() if own == axis and count >= MISSES]
        return self._refusals.get(axis) or (_not_kept(lost[0]) if lost else None)

    def forget(self) -> None:
        """After a break the device may have restarted, so nothing counts as written."""
        for record in (self._written, self._unseen, self._armed_at):
            record.clear()

    def restart_timer(self, axis: Axis) -> None:
        self._armed_at.pop(axis, None)

    def verify(self) -> None:
        """Compare the registers, just read, with what was written. Devices may ignore a write."""
        now = time.monotonic()
        for address, unseen in list(self._unseen.items()):
            if (stored := self._stored(address)) is None:
                unseen.values.clear()
                self._misses.pop((unseen.axis, address), None)
            elif shown := [i for i, own in enumerate(unseen.values) if unseen.agrees(own, stored)]:
                del unseen.values[: shown[-1] + 1]
                unseen.since = now
                self._misses.pop((unseen.axis, address), None)
            elif now > unseen.since + LAG_SECONDS:
                unseen.values.clear()
                key = unseen.axis, address
                self._misses[key] = self._misses.get(key, 0) + 1
            if not unseen.values:
                del self._unseen[address]

    def write(self, builders: Mapping[Axis, Callable[[], Command]], shared_enable: bool) -> None:
        """An axis that fails does not stop the other, unless one enable switches both on."""
        failures: dict[Axis, str] = {}
        commands: dict[Axis, Command] = {}
        due: set[Axis] = set()

        def build(axis: Axis) -> None:
            commands[axis] = command = builders[axis]()
            command.register.encode(command.value)  # what does not fit must not be half written
            age = time.monotonic() - self._armed_at.get(axis, -inf)
            if age >= command.refresh_seconds < inf:
                due.add(axis)

        def is_off(axis: Axis) -> bool:
            return any(self._believed(at) != own for at, own in commands[axis].enable.items())

        def arm(axis: Axis) -> None:
            command = commands[axis]
            if self._put(axis, command.settings, always=command.rearms and axis in due):
                due.add(axis)

        def set_value(axis: Axis) -> None:
            command = commands[axis]
            if not is_off(axis):  # so the value will take effect at once
                self._await(axis, command.settings)
            self._put(axis, command.extras)
            if self._put_value(axis, command, axis in due) and command.latches:
                due.add(axis)

        def enable(axis: Axis) -> None:
            command = commands[axis]
            if is_off(axis):
                self._await(axis, [*command.settings, command.register.address])
            if self._put(axis, command.enable, always=axis in due) or axis in due:
                self._armed_at[axis] = time.monotonic()

        for stage in (build, arm, set_value, enable):
            for axis in sorted(builders.keys() - failures.keys(), reverse=True):  # Q, then P
                try:
                    stage(axis)
                except DeviceError as error:
                    failures[axis] = str(error)
                    if shared_enable or type(error) not in (DeviceError, RefusedError):
                        failures = dict.fromkeys(builders, str(error)) | failures
                        break
        for axis in builders:
            self._refusals.pop(axis, None)
        self._refusals |= failures
        if failures:
            raise DeviceError("; ".join(dict.fromkeys(failures.values())))

    def release(self, disables: Mapping[Axis, Mapping[int, Words]]) -> None:
        refusal = None
        for axis, words in disables.items():
            try:
                self._put(axis, words)
                self.in_force.pop(axis, None)
            except RefusedError as error:
                refusal = error
        if refusal:
            raise refusal

    def _believed(self, address: int) -> Words | None:
        if unseen := self._unseen.get(address):
            return unseen.values[-1]
        return self._stored(address) or self._written.get(address)

    def _put(self, axis: Axis, writes: Mapping[int, Words], always: bool = False) -> bool:
        """Write those that differ from what the device holds. Return whether there were any."""
        new = {at: words for at, words in writes.items() if always or self._believed(at) != words}
        for address, words in _runs(new):
            self._port.write(self._unit, address, words)
        for address, words in writes.items():
            if address in new:
                self._note(axis, address, words, list.__eq__)
            elif address not in self._unseen:
                self._misses.pop((axis, address), None)
        return bool(new)

    def _put_value(self, axis: Axis, command: Command, always: bool) -> bool:
        register, address = command.register, command.register.address

        def near(share: float) -> Callable[[Words, Words], bool]:
            tolerance = share * command.rating
            return lambda a, b: abs(register.decode(a) - register.decode(b)) <= tolerance

        words, last, held = register.encode(command.value), self._written.get(address), None
        if last and (held := self._believed(address)) and not near(ROUNDING)(last, held):
            last = None  # another master, a timer or a restart has changed it
        # Zero is exact, since it may mean "off".
        changed = not last or not near(DEADBAND if command.value else 0.0)(words, last)
        if changed or always:
            mirror = register.encode(-command.value) if command.mirrored else []
            self._port.write(self._unit, address, words + mirror)
            self._note(axis, address, words, near(ROUNDING))
        self.in_force[axis] = register.decode(self._written[address])
        return changed

    def _note(
        self, axis: Axis, address: int, words: Words, agrees: Callable[[Words, Words], bool]
    ) -> None:
        self._written[address] = words
        if self._stored(address) is not None:
            unseen = self._unseen.setdefault(address, _Unseen(axis, time.monotonic(), agrees))
            unseen.values = [*unseen.values[-MAX_UNSEEN:], words]

    def _await(self, axis: Axis, addresses: Collection[int]) -> None:
        """Wait until the device shows what was written there."""
        pause = 0.0
        while not self._unseen.keys().isdisjoint(addresses):
            time.sleep(pause)
            self._reread()
            self.verify()
            pause = POLL_SECONDS
        if lost := [address for address in addresses if (axis, address) in self._misses]:
            raise DeviceError(_not_kept(lost[0]))


def encoded(values: Iterable[tuple[Register | None, float]]) -> dict[int, Words]:
    """A stage of a command, from registers that may be absent."""
    return {register.address: register.encode(value) for register, value in values if register}


def _runs(writes: Mapping[int, Words]) -> Sequence[tuple[int, Words]]:
    """Join adjacent registers into one request."""
    runs: list[tuple[int, Words]] = []
    for address, words in sorted(writes.items()):
        if not runs or runs[-1][0] + len(runs[-1][1]) != address:
            runs.append((address, []))
        runs[-1][1].extend(words)
    return runs


def _not_kept(address: int) -> str:
    return f"it did not keep what was written at register {address}"
