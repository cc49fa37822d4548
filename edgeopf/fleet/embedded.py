"""The embedded broker's process: `python -m edgeopf.fleet.embedded HOST PORT`."""

import asyncio
import logging
import sys

from amqtt.broker import Broker


async def serve(host: str, port: int) -> None:
    """Serve anonymous clients until killed. asyncio turns Nagle's algorithm off by itself."""
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{host}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    print("amqtt running", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.basicConfig(level=logging.CRITICAL)
    asyncio.run(serve(sys.argv[1], int(sys.argv[2])))
