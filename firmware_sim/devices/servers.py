"""The bench's servers, on one event loop in a thread of their own."""

import asyncio
import itertools
import logging
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from functools import partial
from typing import Any, Self, TypeVar

from pymodbus import FramerType
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edgeopf.errors import TransportError
from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.links import SerialLine, relay
from firmware_sim.devices.models import BASE

T = TypeVar("T")
LOOPBACK = "127.0.0.1"
_REGISTER_FUNCTIONS = (3, 6, 16)

logging.getLogger("pymodbus.logging").setLevel(logging.CRITICAL)


class Servers:
    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._closers: list[Callable[[], object]] = []

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.run(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def serve(
        self, units: Sequence[Firmware], host: str = LOOPBACK, port: int = 0, rtu: bool = False
    ) -> int:
        """Serve firmware as Modbus units 1, 2 and so on, and return the port."""
        devices = [
            SimDevice(
                unit,
                [SimData(BASE, count=firmware.size, datatype=DataType.REGISTERS)],
                action=partial(_answer, firmware, itertools.count(1)),
            )
            for unit, firmware in enumerate(units, 1)
        ]

        def mute(sending: bool, frame: bytes) -> bytes:
            """A silent device does not even refuse a bad address."""
            unit = frame[0 if rtu else 6] if sending else 0
            return b"" if 0 < unit <= len(units) and units[unit - 1].silent else frame

        personality = units[0].personality
        if not (personality.deaf_seconds or personality.idle_seconds):
            return self.listen(devices, host, port, rtu, mute)
        behind = LOOPBACK, self.listen(devices, rtu=rtu, trace=mute)
        return self.accept(partial(relay, personality, behind), host, port)

    def serve_serial(self, units: Sequence[Firmware]) -> str:
        """Serve firmware by RTU on a pseudo-terminal, and return its path."""
        line = SerialLine()
        self.run(line.join((LOOPBACK, self.serve(units, rtu=True))))
        self._closers.append(line.close)
        return line.path

    def accept(self, handler: Callable[..., Awaitable[None]], host: str, port: int) -> int:
        """Give each TCP connection's reader and writer to the handler. Return the port."""
        try:
            server = self.run(asyncio.start_server(handler, host, port))
        except OSError as error:
            raise TransportError(f"cannot listen on {host}, port {port}: {error}") from None
        self._closers.append(server.close)
        return int(server.sockets[0].getsockname()[1])

    def listen(
        self,
        devices: list[SimDevice],
        host: str = LOOPBACK,
        port: int = 0,
        rtu: bool = False,
        trace: Callable[[bool, bytes], bytes] | None = None,
    ) -> int:
        async def start() -> int:
            server = ModbusTcpServer(
                devices,
                framer=FramerType.RTU if rtu else FramerType.SOCKET,
                address=(host, port),
                ignore_missing_devices=True,
                trace_packet=trace,
            )
            try:
                await server.serve_forever(background=True)
            except RuntimeError:
                raise TransportError(f"cannot serve Modbus on {host}, port {port}") from None
            self._closers.append(server.close)
            assert isinstance(server.transport, asyncio.Server)
            return int(server.transport.sockets[0].getsockname()[1])

        return self.run(start())

    async def _close(self) -> None:
        for closer in self._closers:
            closer()
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await asyncio.sleep(0)  # transports close on the loop's next turn


async def _answer(
    firmware: Firmware,
    requests: Iterator[int],
    function: int,
    first: int,
    address: int,
    count: int,
    registers: list[int],
    values: Sequence[int] | None,
) -> ExcCodes | None:
    if firmware.silent:
        raise NoSuchIdException("silent")  # the server then sends nothing at all
    personality = firmware.personality
    if personality.answer_seconds:
        await asyncio.sleep(personality.answer_seconds)
    if personality.busy_every and next(requests) % personality.busy_every == 0:
        return ExcCodes.DEVICE_BUSY
    if function not in _REGISTER_FUNCTIONS:
        return ExcCodes.ILLEGAL_FUNCTION
    try:
        if values:
            firmware.write(address, values)
    except KeyError:
        return ExcCodes.ILLEGAL_ADDRESS
    except ValueError:
        return ExcCodes.ILLEGAL_VALUE
    registers[address - first : address - first + count] = firmware.read(address, count)
    return None
