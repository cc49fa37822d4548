"""The embedded broker's process: `python -m edgeopf.fleet.launch.embedded HOST PORT`."""

import asyncio
import logging
import sys
from functools import lru_cache

from amqtt.broker import Broker

_REMEMBERED_MATCHES = 1 << 18  # enough for 300 buses


async def serve(host: str, port: int) -> None:
    """Serve anonymous clients until killed. asyncio turns Nagle's algorithm off by itself."""
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{host}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    broker = Broker(config)
    # amqtt parses every filter again for every message, and a solve has a filter for each bus.
    broker._matches = lru_cache(maxsize=_REMEMBERED_MATCHES)(broker._matches)
    await broker.start()
    print("amqtt running", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.basicConfig(level=logging.CRITICAL)
    asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
