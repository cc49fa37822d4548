"""Try a broker from end to end before any process is started for it.

MQTT 3.1.1 neither tells a broker's size limit nor reports a publish that an ACL denies.
"""

import time
from contextlib import closing

from edgeopf.errors import TransportError
from edgeopf.transport.address import MAX_PAYLOAD_BYTES, MIN_PAYLOAD_BYTES, Broker
from edgeopf.transport.mqtt import Connection

PATIENCE_SECONDS = 15.0
_TOPIC = "probe".ljust(40, "-")  # no link's topic is longer
_MARKER = b"end"


def largest_payload(broker: Broker) -> int:
    """Return the largest power of two bytes that the broker carries, or raise TransportError."""
    topic, size = f"{broker.prefix}/{_TOPIC}", MAX_PAYLOAD_BYTES
    while size >= MIN_PAYLOAD_BYTES:
        with closing(Connection(broker, "probe", [topic])) as connection:
            _await_ready(connection)
            if _echoes(connection, topic, bytes(size)):
                return size
        size //= 2
    raise TransportError(
        f"the broker at {broker} does not carry messages of {MIN_PAYLOAD_BYTES} bytes, "
        "the least that the buses need"
    )


def _await_ready(connection: Connection) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not connection.ready:
        if connection.error:
            raise TransportError(connection.error)
        if time.monotonic() > deadline:
            raise TransportError(f"the broker at {connection.broker} does not answer")
        connection.poll(0.1)


def _echoes(connection: Connection, topic: str, payload: bytes) -> bool:
    """A broker that dislikes the payload hangs up, or drops it and delivers the marker alone."""
    connection.publish(topic, payload)
    connection.publish(topic, _MARKER)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while connection.ready:
        if messages := connection.poll(0.1):
            return messages[0][1] == payload
        if time.monotonic() > deadline:
            raise TransportError(
                f"the broker at {connection.broker} delivers nothing: "
                "does it let this client write and read under edgeopf/?"
            )
    return False
