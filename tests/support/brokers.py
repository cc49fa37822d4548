"""Real brokers on free loopback ports, and a client that records their traffic.

with BROKERS["mosquitto"]() as broker, Tap(broker) as tap:
    ...
    tap.wait_for(lambda topic, payload: topic.endswith("/result"))
"""

import threading
import time

import psutil
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from edgeopf.fleet.launch import broker as brokers
from edgeopf.fleet.launch.broker import EmbeddedBroker


class Mosquitto(brokers.Mosquitto):
    """With further `settings`; or on a `config` file that was written for `port`."""

    def __init__(self, *address, settings=(), config=None):
        super().__init__(*address)
        self._settings, self._config = settings, config

    def _write_config(self, folder):
        if self._config:
            return self._config
        path = super()._write_config(folder)
        path.write_text("\n".join([path.read_text(), *self._settings, ""]))
        return path


BROKERS = {"embedded": EmbeddedBroker, "mosquitto": Mosquitto}
PATIENCE_SECONDS = 90


def wait_until(condition, what="the condition", timeout=PATIENCE_SECONDS):
    """Return the condition's first true value, or fail."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what}"
        time.sleep(0.02)
    return value


def terminate(child):
    """Send SIGTERM, and return the exit status."""
    child.process.terminate()
    return child.process.wait(PATIENCE_SECONDS)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Tap:
    """Records (topic, payload) pairs in `messages`, across restarts of the broker."""

    def __init__(self, broker, topic="#", tls=None):
        self.messages = []
        self._subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe(topic)
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_message = lambda _c, _u, m: self.messages.append((m.topic, m.payload))
        client.reconnect_delay_set(0.05, 0.2)
        if tls:
            client.tls_set_context(tls)
        client.connect(broker.host, broker.port)

    def __enter__(self):
        self._client.loop_start()
        assert self._subscribed.wait(PATIENCE_SECONDS), "the broker did not take the subscription"
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, topic, payload, retain=False):
        """Publish, and return once the broker has acknowledged it."""
        self._client.publish(topic, payload, 1, retain).wait_for_publish(PATIENCE_SECONDS)

    def wait_for(self, matches, since=0):
        """Return the first (topic, payload) from index `since` on that matches."""
        return wait_until(
            lambda: next((m for m in self.messages[since:] if matches(*m)), None), "a message"
        )
