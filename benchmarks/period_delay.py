"""A period of 33 node processes on slow links: `python -m benchmarks.period_delay [--periods N]`.

The nodes reach Mosquitto through a proxy that holds all bytes towards them for 20 ms. Before each
period every load moves by up to 2%. A listener at the broker times a period from the first frame
that begins its round to the last result, which a node publishes after its set-points. The hops
are the longest chain of the agents' messages in that period, as the results state it.
"""

import argparse
import json
import random
import select
import socket
import struct
import sys
import time
from collections import defaultdict, deque
from contextlib import suppress
from multiprocessing import Process
from statistics import median

from edgeopf.fleet.launch.broker import Mosquitto
from edgeopf.grid import build
from edgeopf.node.config.reader import Timing
from edgeopf.transport import frames
from edgeopf.transport.address import parse_url
from edgeopf.transport.mqtt import Connection
from tests.support import der
from tests.support.nodes import Nodes
from tests.support.simulation import moved_loads

DELAY_SECONDS = 0.02
TARGET_RATIO = 1.3
TIMING = Timing(period_seconds=5.0, timeout_seconds=10.0)
SETTLING_PERIODS = 3
PATIENCE_SECONDS = 120


def delay(listener: socket.socket, broker: tuple[str, int]) -> None:
    """Serve as the proxy for ever."""
    peers: dict[socket.socket, tuple[socket.socket, bool]] = {}  # the other end; whether it waits
    held: deque[tuple[float, socket.socket, bytes]] = deque()
    while True:
        wait = max(held[0][0] - time.monotonic(), 0) if held else None
        for own in select.select([listener, *peers], [], [], wait)[0]:
            if own is listener:
                node, upstream = listener.accept()[0], socket.create_connection(broker)
                peers |= {node: (upstream, False), upstream: (node, True)}
                for end in (node, upstream):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            elif not (data := own.recv(1 << 16)):
                peers.pop(own)[0].shutdown(socket.SHUT_WR)
            elif peers[own][1]:
                held.append((time.monotonic() + DELAY_SECONDS, peers[own][0], data))
            else:
                peers[own][0].sendall(data)
        while held and held[0][0] <= time.monotonic():
            _, node, data = held.popleft()
            with suppress(OSError):
                node.sendall(data)


def begun_rounds(frame: bytes) -> list[int]:
    records = frames.take_records(bytearray(frames.decode(frame)[1]))
    return [struct.unpack_from("<Q", data)[0] for kind, _, data in records if kind == frames.BEGIN]


def time_period(listener: Connection, count: int) -> tuple[float, int, bool]:
    """Wait for the next results. Return the seconds, the hops, and whether all are optimal."""
    began, results, deadline = None, defaultdict(list), time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline:
        for topic, payload, _ in listener.poll(1):
            if "/link/" in topic:
                began = began or (time.monotonic() if begun_rounds(payload) else None)
                continue
            result = json.loads(payload)
            (own := results[result["round"]]).append(result)
            if len(own) == count and began:
                hops = max(bus["answer"]["hops"] for result in own for bus in result["buses"])
                return time.monotonic() - began, hops, all(r["status"] == "optimal" for r in own)
    sys.exit("no period ended")


def measure(nodes: Nodes, periods: int) -> list[float]:
    listener = Connection(parse_url(nodes.broker.url), "timer", ["+/link/+/+", "+/result/+"])
    draw, ratios, count = random.Random(0), [], len(nodes.configs)
    for period in range(-SETTLING_PERIODS, periods):
        seconds, hops, optimal = time_period(listener, count)
        for name, bus, keys in moved_loads(nodes.configs.values(), draw):
            listener.publish(nodes.topics(name).input(name, "bus", bus), json.dumps(keys))
        if period >= 0:
            ratios.append(seconds / (hops * DELAY_SECONDS) if optimal else float("inf"))
            print(
                f"{seconds:.3f} s for {hops} hops: {ratios[-1]:.2f} times their delay", flush=True
            )
    listener.close()
    return ratios


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--periods", type=int, default=10)
    periods = parser.parse_args().periods
    with Mosquitto() as broker, socket.create_server(("127.0.0.1", 0), backlog=64) as listener:
        proxy = Process(target=delay, args=(listener, (broker.host, broker.port)), daemon=True)
        proxy.start()
        nodes = Nodes(broker, build(der.with_inverters("case33bw")), "newton", None, TIMING)
        for name, config in nodes.configs.items():
            slow = config.broker._replace(port=listener.getsockname()[1])
            nodes.configs[name] = config._replace(broker=slow)
        with nodes:
            ratio = median(measure(nodes, periods))
            proxy.kill()
    print(
        f"median: {ratio:.2f} times hops x {DELAY_SECONDS * 1e3:g} ms; the target is {TARGET_RATIO}"
    )
    return 0 if ratio <= TARGET_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
