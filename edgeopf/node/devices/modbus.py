"""One Modbus line, shared by the units on it: TCP, RTU over TCP, or RTU on a serial port."""

import logging
import os
import select
import socket
import struct
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from edgeopf.node.devices.config import DeviceConnection
from edgeopf.node.devices.driver import DeviceError, RefusedError, SilenceError

# pymodbus would log each failure with a dump of frames; the node reports a fault once.
logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)

LONGEST_ANSWER_SECONDS = (
    3.0  # real devices take up to about one; a longer wait tells slow from dead
)
LONGEST_WAKING_SECONDS = 5.5  # some devices are deaf for up to 5 s after a connection opens
BUSY_WAITS_SECONDS = (0.05, 0.1, 0.2, 0.4, 0.8)
FRAME_GAP_BITS = 3.5 * 11  # the silence between RTU frames
MIN_FRAME_GAP_SECONDS = 0.00175  # fixed by the standard above 19,200 baud

_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "request still under way",
    6: "device busy",
    10: "no path through the gateway",
    11: "no answer behind the gateway",
}
BUSY, _BEHIND_GATEWAY = (5, 6), (10, 11)


@dataclass
class _History:
    """How one unit has answered."""

    asked_at: float = -inf
    answered_at: float = -inf
    latency: float = 0.0  # of its last answer
    silent: bool = False  # its last request ran out of time


class Port:
    """Blocking requests, from one thread. It connects on demand."""

    def __init__(self, connection: DeviceConnection, timeout_seconds: float) -> None:
        self._connection, self._timeout = connection, timeout_seconds
        self._client = _client(connection)
        self._units: dict[int, _History] = {}
        self._interrupted = threading.Event()
        self._pause = connection.connect_pause_seconds
        self._opened_at = self._ready_at = self._heard_at = -inf
        self.waking_seconds = 0.0  # from opening the connection to the first request answered

    def add(self, unit: int) -> None:
        self._units.setdefault(unit, _History())

    def read(self, unit: int, address: int, count: int, table: str = "holding") -> list[int]:
        client = self._client
        call = client.read_holding_registers if table == "holding" else client.read_input_registers
        what = f"reading register {address}"
        words = self._ask(unit, what, lambda: call(address, count=count, device_id=unit)).registers
        if len(words) != count:
            raise DeviceError(f"{what}: got {len(words)} registers, not {count}")
        return list(words)

    def write(self, unit: int, address: int, words: list[int]) -> None:
        what = f"writing register {address}"
        self._ask(unit, what, lambda: self._client.write_registers(address, words, device_id=unit))

    def explain_delay(self, unit: int, since: float) -> str:
        """Say why work that was ordered at `since` has not ended. Any thread may ask."""
        own, limit = self._units[unit], f"timeout_seconds is {self._timeout:g}"
        if (now := time.monotonic()) < self._ready_at:
            return f"connecting: it gets a pause of {self._pause:g} s first"
        waited = now - own.asked_at if own.asked_at > own.answered_at else 0.0
        if own.silent or waited > max(self._timeout / 2, 2 * own.latency):
            return "no answer"
        if own.answered_at > since or own.latency > self._timeout / 2:
            return f"too slow: a request takes {own.latency:.2g} s, and {limit} for all"
        if any(other.asked_at > since for other in self._units.values() if other is not own):
            return f"too slow: other units on its line took the time, and {limit}"
        return "no answer"

    def silent_since(self, unit: int) -> float:
        """When a silent unit was last asked; minus infinity for any other."""
        own = self._units[unit]
        return own.asked_at if own.silent else -inf

    def interrupt(self) -> None:
        """From now on, wait for no device that is silent or busy. Any thread may call this."""
        self._interrupted.set()

    def close(self) -> None:
        self._client.close()  # type: ignore[no-untyped-call]

    def _ask(self, unit: int, what: str, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        for wait in (0.0, *BUSY_WAITS_SECONDS):
            self._sleep(wait)
            response = self._exchange_or_retry(self._units[unit], request)
            if not response.isError():
                return response
            if (code := response.exception_code) not in BUSY:
                break
        text = f"{what}: {_EXCEPTIONS.get(code, f'exception {code}')}"
        raise SilenceError(text) if code in _BEHIND_GATEWAY else RefusedError(text, code)

    def _exchange_or_retry(self, unit: _History, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        """A frame may be lost, and a device may have closed an idle connection."""
        if not unit.silent:
            try:
                return self._exchange(unit, request)
            except SilenceError:
                pass
        return self._exchange(unit, request)

    def _exchange(self, unit: _History, request: Callable[[], ModbusPDU]) -> ModbusPDU:
        if unit.silent and self._interrupted.is_set():
            raise SilenceError("no answer")
        self._connect()
        if self._connection.is_rtu:
            self._await_quiet(unit)
        # A silent unit must not hold up the others on its line for longer than the timeout.
        patient = len(self._units) == 1 or unit.asked_at == -inf
        self._set_wait(max(self._timeout, LONGEST_ANSWER_SECONDS if patient else 2 * unit.latency))
        unit.asked_at = time.monotonic()
        try:
            response = request()
        except (ConnectionException, OSError):
            self._drop_connection()
            raise SilenceError("no answer: it closed the connection") from None
        except (ModbusException, ValueError, struct.error):
            unit.silent = True
            if time.monotonic() > max(self._heard_at, self._ready_at) + LONGEST_WAKING_SECONDS:
                self._drop_connection()  # the far end may have forgotten it
            raise SilenceError("no answer") from None
        if self._heard_at < self._opened_at:
            self.waking_seconds = unit.asked_at - self._opened_at
            self._pause = self._connection.connect_pause_seconds
        unit.answered_at = self._heard_at = time.monotonic()
        unit.latency, unit.silent = unit.answered_at - unit.asked_at, False
        return response

    def _connect(self) -> None:
        if self._client.connected:
            return
        self._set_wait(max(self._timeout, LONGEST_ANSWER_SECONDS))
        if not self._client.connect():
            raise SilenceError(_why_unreachable(self._connection))
        self._opened_at = time.monotonic()
        self._ready_at = self._opened_at + self._pause
        self._sleep(self._pause)

    def _drop_connection(self) -> None:
        """After a connection that never gave an answer, every other one begins with a pause."""
        self.close()
        if self._heard_at < self._opened_at and not self._connection.is_serial:
            usual = self._connection.connect_pause_seconds
            self._pause = max(usual, LONGEST_WAKING_SECONDS) if self._pause == usual else usual

    def _await_quiet(self, unit: _History) -> None:
        """RTU frames carry no number, so a late answer would pass for that of the next request."""
        now = time.monotonic()
        if unit.silent and now < unit.asked_at + LONGEST_ANSWER_SECONDS:
            raise SilenceError("no answer")
        gap = max(FRAME_GAP_BITS / self._connection.baud, MIN_FRAME_GAP_SECONDS)
        time.sleep(max(self._heard_at + gap - now, 0.0))
        stream = self._client.socket  # a serial client empties its own buffer
        if isinstance(stream, socket.socket) and select.select([stream], [], [], 0)[0]:
            self.close()
            self._connect()

    def _set_wait(self, seconds: float) -> None:
        for part in (self._client, self._client.transaction):
            part.comm_params.timeout_connect = seconds

    def _sleep(self, seconds: float) -> None:
        if seconds and self._interrupted.wait(seconds):
            raise DeviceError("interrupted")


def _client(connection: DeviceConnection) -> ModbusSerialClient | ModbusTcpClient:
    path, port = connection.line
    if connection.is_serial:
        return ModbusSerialClient(
            connection.address,  # a link may lead elsewhere after an adapter is plugged in again
            baudrate=connection.baud,
            parity=connection.parity[0].upper(),
            stopbits=connection.stop_bits,
            retries=0,
        )
    framer = FramerType.RTU if connection.is_rtu else FramerType.SOCKET
    return ModbusTcpClient(path, port=port, framer=framer, retries=0)


def _why_unreachable(connection: DeviceConnection) -> str:
    if not connection.is_serial:
        return "cannot connect"
    if not os.access(connection.address, os.F_OK):
        return "cannot connect: there is no such serial port"
    if not os.access(connection.address, os.R_OK | os.W_OK):
        return "cannot connect: this user may not open the port; as a rule the group dialout may"
    return "cannot connect: it is no serial port, is in use, or refuses the line's settings"
