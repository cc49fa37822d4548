"""What lies between a Modbus server and its client: a fussy network card, or a serial line."""

import asyncio
import os
import time
import tty
from collections.abc import Callable
from contextlib import suppress

from firmware_sim.devices.personalities import Personality

Address = tuple[str, int]
CHUNK_BYTES = 4096


async def relay(
    personality: Personality,
    server: Address,
    requests: asyncio.StreamReader,
    client: asyncio.StreamWriter,
) -> None:
    """Serve one connection: ignore what comes too early, and close it when it idles."""
    hears_from = time.monotonic() + personality.deaf_seconds
    with suppress(OSError, asyncio.CancelledError):  # a timeout is an OSError
        answers, device = await asyncio.open_connection(*server)
        back = asyncio.create_task(_copy(answers, client.write))
        try:
            idle = personality.idle_seconds or None
            while data := await asyncio.wait_for(requests.read(CHUNK_BYTES), idle):
                if time.monotonic() >= hears_from:
                    device.write(data)
        finally:
            back.cancel()
            device.close()
    client.close()


class SerialLine:
    """A pseudo-terminal that carries the frames of a server of RTU over TCP."""

    def __init__(self) -> None:
        # The far end stays open here too, or a client's leaving would hang the line up.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.path = os.ttyname(self._far)

    async def join(self, server: Address) -> None:
        answers, self._device = await asyncio.open_connection(*server)
        self._back = asyncio.create_task(_copy(answers, lambda data: os.write(self._near, data)))
        asyncio.get_running_loop().add_reader(
            self._near, lambda: self._device.write(os.read(self._near, CHUNK_BYTES))
        )

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._near)
        self._back.cancel()
        self._device.close()
        os.close(self._near)
        os.close(self._far)


async def _copy(source: asyncio.StreamReader, send: Callable[[bytes], object]) -> None:
    with suppress(OSError):
        while data := await source.read(CHUNK_BYTES):
            send(data)
