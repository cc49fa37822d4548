"""The bench's servers, on one event loop in a thread of their own."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from typing import Any, Self, TypeVar

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edgeopf.errors import TransportError
from firmware_sim.devices.firmware import Firmware
from firmware_sim.devices.models import BASE

T = TypeVar("T")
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

    def on_close(self, closer: Callable[[], object]) -> None:
        self._closers.append(closer)

    def serve(self, units: Sequence[Firmware], host: str = "127.0.0.1", port: int = 0) -> int:
        """Serve firmware as Modbus units 1, 2 and so on, and return the port."""
        devices = [
            SimDevice(
                unit,
                [SimData(BASE, count=firmware.size, datatype=DataType.REGISTERS)],
                action=partial(_answer, firmware),
            )
            for unit, firmware in enumerate(units, 1)
        ]
        return self.listen(devices, host, port)

    def listen(self, devices: list[SimDevice], host: str = "127.0.0.1", port: int = 0) -> int:
        async def start() -> int:
            server = ModbusTcpServer(devices, address=(host, port), ignore_missing_devices=True)
            try:
                await server.serve_forever(background=True)
            except RuntimeError:
                raise TransportError(f"cannot serve Modbus on {host}, port {port}") from None
            self.on_close(server.close)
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
    function: int,
    first: int,
    address: int,
    count: int,
    registers: list[int],
    values: Sequence[int] | None,
) -> ExcCodes | None:
    if firmware.silent:
        raise NoSuchIdException("silent")  # the server then sends nothing at all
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
