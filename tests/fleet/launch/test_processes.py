import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from edgeopf.errors import TransportError
from edgeopf.fleet.launch.processes import Launcher
from tests.support.brokers import BROKERS, Tap, alive, wait_until

PARENT = """
import time
from edgeopf.fleet.launch.processes import Launcher
launcher = Launcher()
launcher.start("stubborn", ["sh", "-c", "trap '' TERM HUP; sleep 600 & wait"])
print(launcher.folder, flush=True)
time.sleep(600)
"""


def test_nothing_outlives_a_killed_parent():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE) as parent:
        folder = Path(parent.stdout.readline().decode().strip())
        watched = psutil.Process(parent.pid)
        wait_until(lambda: len(watched.children(recursive=True)) == 3, "the grandchild")
        family = watched.children(recursive=True)
        assert folder.is_dir()
        parent.kill()
    wait_until(lambda: not any(map(alive, family)), "the family's end")
    assert not folder.exists()


def test_closing_ends_the_children_and_removes_the_folder():
    with Launcher() as launcher:
        child = launcher.start("sleeper", ["sleep", "600"])
        assert child.running
    assert not child.running
    assert not launcher.folder.exists()


def test_an_end_is_explained():
    with Launcher() as launcher:
        failed = launcher.start("it", ["sh", "-c", "echo one; echo two >&2; exit 4"])
        assert failed.describe_exit() == "it exited with status 4: two"
        killed = launcher.start("it", ["sleep", "600"])
        killed.kill()
        assert "signal 9" in killed.describe_exit()
        with pytest.raises(TransportError, match="cannot start it: No such file"):
            launcher.start("it", [launcher.folder / "missing"])


@pytest.mark.parametrize("kind", BROKERS)
def test_a_broker_listens_on_loopback_alone_and_restarts_on_its_port(kind):
    with BROKERS[kind]() as broker:
        broker.stop()
        broker.start()
        sockets = psutil.Process(broker.child.process.pid).net_connections()
        assert [tuple(s.laddr) for s in sockets] == [("127.0.0.1", broker.port)]
        with Tap(broker) as tap:
            tap.publish("a/b", b"hello")
            assert tap.wait_for(lambda *_: True) == ("a/b", b"hello")
    assert not broker.running


@pytest.mark.parametrize("kind", BROKERS)
def test_a_port_in_use_is_reported(kind):
    with (
        socket.create_server(("127.0.0.1", 0)) as other,
        pytest.raises(TransportError, match=r"(?i)already in use"),
        BROKERS[kind](other.getsockname()[1]),
    ):
        pass
