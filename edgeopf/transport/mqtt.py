"""A connection to the broker that looks after itself, driven by `poll` from one thread.

A name server or a broker may hang for long, so connecting alone has a thread of its own.
"""

import os
import select
import socket
import ssl
import time
from collections.abc import Sequence
from contextlib import suppress
from threading import Thread
from typing import Any

from edgeopf.errors import InputError
from edgeopf.files import read_text
from edgeopf.transport.address import MAX_PAYLOAD_BYTES, Broker
from edgeopf.transport.paho import CallbackAPIVersion, Client, MQTTMessage

KEEPALIVE_SECONDS = 10
CONNECT_SECONDS = 3.0  # for each step of connecting
LOOK_SECONDS = 0.005  # between looks at the thread that connects
CLOSE_SECONDS = 2.0
RETRY_SECONDS = (0.05, 0.5)  # the first pause between attempts, and the longest
BURST = 32  # packets read in one `poll`
FILTERS_PER_PACKET = 8  # the most that AWS IoT takes
MAX_PACKET_BYTES = 1 << 19
MAX_QUEUED = 1000  # messages that may wait for a socket that takes nothing

Message = tuple[str, bytes, bool]  # topic, payload, whether it is a retained one replayed


def tls_context(broker: Broker) -> ssl.SSLContext:
    """Load the broker section's certificates, or raise InputError."""
    where = broker.ca_file
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
        if broker.cert_file:
            where = broker.cert_file
            context.load_cert_chain(broker.cert_file, broker.key_file, password=b"")
    except OSError as error:
        cause = getattr(error, "reason", None) or error.strerror
        need = "a PEM certificate" + ("" if where is broker.ca_file else " with its plain key")
        raise InputError(f"{where}: cannot load it as {need} ({cause})") from None
    return context


class _BoundedClient(Client):
    """Cuts a huge message short as it arrives. paho would hold all of it, up to 256 MiB."""

    def _sock_recv(self, bufsize: int) -> bytes:
        if bufsize == 1:  # the fixed header comes a byte at a time
            return super()._sock_recv(1)
        del self._in_packet["packet"][MAX_PACKET_BYTES:]
        return super()._sock_recv(min(bufsize, MAX_PAYLOAD_BYTES))


class Connection:
    """`ready` says that it is connected and subscribed; `error` says why it last was not.

    `sessions` counts the times that it became ready.
    """

    def __init__(
        self,
        broker: Broker,
        name: str,
        filters: Sequence[str],
        will: tuple[str, str] | None = None,
    ) -> None:
        self.broker = broker
        self.ready = False
        self.error = ""
        self.sessions = 0
        self._filters = filters
        self._unconfirmed = 0  # packets of filters
        self._inbox: list[Message] = []
        self._queued = 0
        self._retry_at = self._tend_at = 0.0
        self._pause = RETRY_SECONDS[0]
        self._explained = False
        self._connecting: Thread | None = None  # while it runs, the client is that thread's
        # Whoever knows a client's id can evict it, so the id is random and never published.
        self._client = client = _BoundedClient(
            CallbackAPIVersion.VERSION2, f"{name}-{os.urandom(8).hex()}"
        )
        client.connect_timeout = CONNECT_SECONDS
        client.on_socket_open = _send_without_delay
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_disconnect, client.on_message = self._on_disconnect, self._on_message
        if broker.tls:
            client.tls_set_context(tls_context(broker))
        if broker.username:
            file = broker.password_file
            password = read_text(file, 4096).strip("\n") if file else broker.password
            client.username_pw_set(broker.username, password)
        if will:
            client.will_set(*will, retain=True)

    @property
    def congested(self) -> bool:
        """Whether messages wait for the socket to take them."""
        return self.ready and self._client.want_write()

    def publish(self, topic: str, payload: bytes | str, retain: bool = False) -> None:
        """Send at most once. Nothing is kept for a broker that is away."""
        if not self.ready:
            return
        self._queued = self._queued + 1 if self._client.want_write() else 0
        if self._queued < MAX_QUEUED:
            self._client.publish(topic, payload, 0, retain)

    def resubscribe(self, filters: Sequence[str]) -> None:
        """Have the broker replay the retained messages."""
        self._filters = filters
        if self.ready or self._unconfirmed:
            self._subscribe()

    def poll(self, timeout: float, wake: int | None = None) -> list[Message]:
        """Wait for messages, or for the descriptor `wake` to be readable. May return early."""
        others: list[Any] = [] if wake is None else [wake]
        now = time.monotonic()
        if not self._connecting and self._client.socket() is None and now >= self._retry_at:
            self._connecting = Thread(target=self._connect, daemon=True)
            self._connecting.start()
        if self._connecting and self._connecting.is_alive():
            select.select(others, [], [], max(min(timeout, LOOK_SECONDS), 0))
            return []
        self._connecting = None
        if self._client.socket() is None:
            select.select(others, [], [], max(min(timeout, self._retry_at - now), 0))
            return []
        self._exchange(min(max(timeout, 0), 1.0), others)
        if now >= self._tend_at:
            self._tend_at = now + 1
            self._client.loop_misc()
        messages, self._inbox = self._inbox, []
        return messages

    def close(self) -> None:
        """Send what is queued and leave, so that the will is not published."""
        self.ready = False
        if self._connecting or (own := self._client.socket()) is None:
            return
        deadline = time.monotonic() + CLOSE_SECONDS
        # Closing with unread data resets the connection, and the broker then loses the last
        # packets. So a second descriptor stays open, and reads until the broker hangs up.
        with socket.socket(fileno=os.dup(own.fileno())) as spare, suppress(OSError):
            self._client.disconnect()
            while self._client.socket() and time.monotonic() < deadline:
                select.select([], [spare], [], 0.1)
                self._client.loop_write()
            while (left := deadline - time.monotonic()) > 0:
                if select.select([spare], [], [], left)[0] and not spare.recv(1 << 16):
                    break

    def _exchange(self, timeout: float, others: list[Any]) -> None:
        client = self._client
        own: Any = client.socket()
        writers = [own] if client.want_write() else []
        held = self.broker.tls and own.pending()
        readable, writable, _ = select.select([own, *others], writers, [], 0 if held else timeout)
        if writable:
            client.loop_write()
        if not held and own not in readable:
            return
        # With a queue at the socket, one more read is cheaper than one more turn of the loop.
        for _ in range(BURST):
            count = len(self._inbox)
            if client.loop_read() or len(self._inbox) == count:
                break
        if hasattr(socket, "TCP_QUICKACK"):  # a broker that uses Nagle's algorithm waits for it
            with suppress(OSError):
                own.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _connect(self) -> None:
        self._explained = False
        try:
            self._client.connect(self.broker.host, self.broker.port, KEEPALIVE_SECONDS)
        except ssl.SSLCertVerificationError as error:
            self._fail(f"the certificate of {self.broker} is not trusted: {error.verify_message}")
        except OSError as error:
            self._fail(f"cannot reach the broker at {self.broker}: {error.strerror or error}")

    def _fail(self, reason: str) -> None:
        self.ready, self._unconfirmed = False, 0
        if not self._explained:
            self.error, self._explained = reason, True
            self._retry_at = time.monotonic() + self._pause
            self._pause = min(2 * self._pause, RETRY_SECONDS[1])

    def _subscribe(self) -> None:
        for first in range(0, len(self._filters), FILTERS_PER_PACKET):
            filters = self._filters[first : first + FILTERS_PER_PACKET]
            self._client.subscribe([(topic, 0) for topic in filters])
            self._unconfirmed += 1

    def _on_connect(self, client: Client, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            self._fail(f"the broker at {self.broker} refused the connection: {reason}")
        else:
            self._subscribe()

    def _on_subscribe(
        self, client: Client, _: Any, mid: int, reasons: Any, properties: Any
    ) -> None:
        self._unconfirmed -= 1
        if any(reason.is_failure for reason in reasons):
            self._fail(f"the broker at {self.broker} refused a subscription")
            client.disconnect()
        elif not self.ready and not self._unconfirmed:
            self.ready, self.error, self._pause = True, "", RETRY_SECONDS[0]
            self.sessions += 1

    def _on_disconnect(self, *_: Any) -> None:
        if self.ready:
            self._fail(f"lost the broker at {self.broker}")
        else:
            hint = "this client's certificate" if self.broker.tls else "clients without TLS"
            self._fail(f"the broker at {self.broker} hung up; does it accept {hint}?")

    def _on_message(self, client: Client, _: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):
            self._inbox.append((message.topic, bytes(message.payload), message.retain))


def _send_without_delay(client: Client, _: Any, own: Any) -> None:
    with suppress(OSError):
        own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def random_nonce() -> int:
    return int.from_bytes(os.urandom(4)) or 1
