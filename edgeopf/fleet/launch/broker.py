"""Brokers as real processes: the embedded amqtt, and Mosquitto."""

import os
import re
import shutil
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Self

from edgeopf.errors import InputError, TransportError
from edgeopf.fleet.launch.processes import Child, Launcher, python_command

LOOPBACK = "127.0.0.1"
_START_SECONDS = 120.0
# Waiting for this line, and not for the port, tells our broker from a stranger on the same port.
_RUNNING = re.compile(r" running$", re.MULTILINE)


def free_port(host: str = LOOPBACK) -> int:
    """Return a TCP port on which nothing listens at present."""
    try:
        with socket.create_server((host, 0)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        raise TransportError(f"cannot listen on {host}: {error.strerror}") from None


class Broker(ABC):
    """A broker that runs inside a `with` block, where it can be stopped and started again.

    It keeps its port, a free one unless told otherwise, and forgets its messages.
    """

    name: str

    def __init__(self, port: int | None = None, host: str = LOOPBACK) -> None:
        self.host = host
        self.port = port or free_port(host)
        self.child: Child | None = None
        self._launcher: Launcher | None = None

    @property
    def url(self) -> str:
        return f"mqtt://{self.host}:{self.port}"

    @property
    def running(self) -> bool:
        return self.child is not None and self.child.running

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Start the broker unless it runs, and return once it takes connections."""
        if self.running:
            return
        self._launcher = self._launcher or Launcher()
        self.child = self._launcher.start(self.name, self._command(self._launcher.folder))
        deadline = time.monotonic() + _START_SECONDS
        while not _RUNNING.search(self.child.log()):
            if not self.child.running:
                raise TransportError(self.child.describe_exit())
            if time.monotonic() > deadline:
                raise TransportError(f"{self.name} did not start in {_START_SECONDS:.0f} s")
            time.sleep(0.01)

    def stop(self) -> None:
        """Kill the broker, as a power cut would."""
        if self.child:
            self.child.kill()

    def close(self) -> None:
        """Stop the broker and remove its files."""
        if self._launcher:
            self._launcher.close()
        self._launcher = None

    @abstractmethod
    def _command(self, folder: Path) -> Sequence[str | Path]:
        """Return the broker's command, after writing what it needs into `folder`."""


class EmbeddedBroker(Broker):
    """amqtt, which pip installs. It lets anyone in, so keep it on a network that you trust."""

    name = "the embedded broker"

    def _command(self, folder: Path) -> Sequence[str | Path]:
        if find_spec("amqtt") is None:
            raise InputError("the embedded broker needs amqtt: install edgeopf's extra 'solve'")
        return python_command("edgeopf.fleet.launch.embedded", self.host, str(self.port))


class Mosquitto(Broker):
    """Mosquitto, open to anyone."""

    name = "Mosquitto"

    def _command(self, folder: Path) -> Sequence[str | Path]:
        program = find_mosquitto()
        if program is None:
            raise TransportError("Mosquitto is not installed (Debian's package is 'mosquitto')")
        return [program, "-c", self._write_config(folder)]

    def _write_config(self, folder: Path) -> Path:
        lines = [
            f"listener {self.port} {self.host}",
            "allow_anonymous true",
            "set_tcp_nodelay true",
            "user root",  # keeps the user who starts it, and so the right to read their files
        ]
        path = folder / "mosquitto.conf"
        path.write_text("\n".join(lines) + "\n")
        return path


def find_mosquitto() -> str | None:
    """Return Mosquitto's program, which packages put outside an ordinary user's PATH."""
    folders = [*os.get_exec_path(), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))
