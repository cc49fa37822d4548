"""A user's view of edgeopf: its installed commands, a broker, and an MQTT client."""

import json
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

STORED = Path(__file__).with_name("release_0_1")
PATIENCE_SECONDS = 90


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Work in a copy of the stored files."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def shell(stored, monkeypatch, capsys):
    """Run a command line in this process, check its exit status, and return what it printed."""

    def run(line, status=0):
        words = line.split()
        monkeypatch.setattr(sys, "argv", words)
        try:
            code = entry_points(group="console_scripts")[words[0]].load()()
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return err if status > 1 else out

    return run


@pytest.fixture
def port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Processes(ExitStack):
    def start(self, *command, log=None):
        errors = log and self.enter_context(Path(log).open("w"))  # noqa: SIM115
        process = self.enter_context(subprocess.Popen(command, stderr=errors))
        self.callback(process.kill)

    def start_broker(self, config, port):
        def listening():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        self.start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", config)
        self.wait_until(listening)

    @staticmethod
    @contextmanager
    def repeating(action):
        """Do it again and again in a thread, while the block lasts."""
        done = threading.Event()

        def repeat():
            while not done.wait(0.05):
                action()

        thread = threading.Thread(target=repeat)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    @staticmethod
    def wait_until(condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)


@pytest.fixture
def processes():
    with Processes() as running:
        yield running


@pytest.fixture
def open_broker(stored, processes, port):
    """The URL of a broker without credentials."""
    Path("open.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
    )
    processes.start_broker("open.conf", port)
    return f"mqtt://127.0.0.1:{port}"


@pytest.fixture
def connect(stored, processes, port):
    """Start the stored site's broker, moved to a free port. Return a way to connect to it."""
    for path in [*stored.glob("site/**/*.toml"), stored / "site/broker/mosquitto.conf"]:
        text = re.sub(r"\b18883\b", str(port), path.read_text(encoding="utf-8"))
        text = text.replace("/etc/edgeopf-broker", str(stored / "site/broker"))
        path.write_text(text, encoding="utf-8")
    processes.start_broker("site/broker/mosquitto.conf", port)

    def client_of(credential):
        """The client's `latest` holds the last document on each topic that it may read."""
        client = Client(CallbackAPIVersion.VERSION2)
        client.latest = {}
        client.tls_set("site/ca.pem", f"site/{credential}.crt", f"site/{credential}.key")
        client.on_message = lambda _c, _u, m: client.latest.update({m.topic: json.loads(m.payload)})
        client.connect("localhost", port)
        client.subscribe("edgeopf/#")
        client.loop_start()
        processes.callback(client.loop_stop)
        processes.callback(client.disconnect)
        return client

    return client_of


@pytest.fixture
def lost_keys():
    """List the keys of an earlier JSON document that a later one lacks, or gives another type."""

    def lost(earlier, later, path=""):
        if isinstance(earlier, dict) and isinstance(later, dict):
            return [
                found
                for key, value in earlier.items()
                for found in lost(value, later.get(key, ...), f"{path}/{key}")
            ]
        if isinstance(earlier, list) and isinstance(later, list):
            return lost(earlier[0], later[0], path) if earlier and later else []
        kinds = {type(earlier), type(later)}
        kept = len(kinds) == 1 or kinds == {int, float} or None in (earlier, later)
        return [] if kept and later is not ... else [path]

    return lost
