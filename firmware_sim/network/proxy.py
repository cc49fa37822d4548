"""Delay and loss on the links between nodes, in a relay between them and the broker."""

import asyncio
import random
from collections.abc import Callable
from contextlib import suppress

_PUBLISH_AT_MOST_ONCE = 0x30  # an MQTT packet's first byte; any other would need its reply

Impairment = Callable[[str], tuple[float, float]]  # from a topic to its delay and its loss


class Relay:
    """Passes MQTT on unchanged, but for the publications that `impairment` picks."""

    def __init__(self, broker: tuple[str, int], impairment: Impairment, seed: int) -> None:
        self._broker, self._impairment = broker, impairment
        self._random = random.Random(seed)
        self.lost = self.delayed = 0

    async def serve(self, source: asyncio.StreamReader, node: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            answers, broker = await asyncio.open_connection(*self._broker)
            await asyncio.gather(self._pass(source, broker, True), self._pass(answers, node, False))
        node.close()

    async def _pass(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, impaired: bool
    ) -> None:
        def send(packet: bytes) -> None:
            if not writer.is_closing():
                writer.write(packet)

        try:
            while True:
                head, body = await _packet(reader)
                delay, loss = 0.0, 0.0
                if impaired and head[0] == _PUBLISH_AT_MOST_ONCE:
                    topic = body[2 : 2 + int.from_bytes(body[:2])]
                    delay, loss = self._impairment(topic.decode(errors="replace"))
                if loss and self._random.random() < loss:
                    self.lost += 1
                elif delay:
                    self.delayed += 1
                    asyncio.get_running_loop().call_later(delay, send, head + body)
                else:
                    send(head + body)
                    await writer.drain()
        except (OSError, EOFError):
            pass
        finally:
            writer.close()


async def _packet(reader: asyncio.StreamReader) -> tuple[bytes, bytes]:
    """Read a packet's fixed header, whose length field has up to four bytes, and its body."""
    head = await reader.readexactly(2)
    while head[-1] & 0x80 and len(head) < 5:
        head += await reader.readexactly(1)
    size = sum((byte & 0x7F) << (7 * place) for place, byte in enumerate(head[1:]))
    return head, await reader.readexactly(size)
