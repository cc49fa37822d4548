"""One client of the bare exchange in mqtt_iteration.py, at QoS 0 and without Nagle's algorithm.

Like a node, it waits on the socket itself, which is cheaper than paho's `loop` with its wake-up
socket, and then reads a burst of packets.
"""

import pickle
import select
import socket
import sys
from collections import Counter
from pathlib import Path

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion

# Each step: the neighbour to wait for, if any, and then the (neighbour, payload) pairs to send.
Script = list[tuple[int | None, list[tuple[int, bytes]]]]

PREFIX = "edgeopf/run-000000000000/link"
BURST = 32  # packets read after one wait, as in a node


def play(host: str, port: int, bus: int, script: Script) -> None:
    unread: Counter[str] = Counter()
    received = 0
    steps = [
        (
            "" if cause is None else f"{PREFIX}/{bus}/{cause}",
            [(f"{PREFIX}/{to}/{bus}", payload) for to, payload in sent],
        )
        for cause, sent in script
    ]

    def on_message(_client: Client, _userdata: object, message: MQTTMessage) -> None:
        nonlocal received
        received += 1
        unread[message.topic] += 1

    subscribed = []
    client = Client(CallbackAPIVersion.VERSION2)
    client.on_message = on_message
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect(host, port, keepalive=600)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read() -> None:
        select.select([client.socket()], [], [])
        for _ in range(BURST):
            before = received
            if client.loop_read():
                raise SystemExit("lost the broker")
            if received == before:
                break

    client.subscribe(f"{PREFIX}/{bus}/+")
    while not subscribed:
        read()
    print("ready", flush=True)
    sys.stdin.readline()
    for awaited, sent in steps:
        if awaited:
            while not unread[awaited]:
                read()
            unread[awaited] -= 1
        for topic, payload in sent:
            client.publish(topic, payload)
    print("done", flush=True)
    sys.stdin.readline()


if __name__ == "__main__":
    play(*pickle.loads(Path(sys.argv[1]).read_bytes()))
