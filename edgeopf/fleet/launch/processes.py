"""Child processes that never outlive their parent, however it ends."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from edgeopf.errors import TransportError

# The watchdog leads the children's process group and waits on a pipe from the parent. The kernel
# closes that pipe even when the parent is killed, and the watchdog then ends the whole group.
_WATCHDOG = "trap '' HUP INT TERM; read -r _; rm -rf -- \"$1\"; kill -s KILL 0"
_LOG_TAIL_BYTES = 4096


def python_command(module: str, *arguments: str | Path) -> list[str]:
    """Return the command that runs a module, whatever files the working directory holds."""
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


class Child:
    """One process of a `Launcher`. What it prints, other than to a pipe, goes to `log_path`."""

    def __init__(self, name: str, process: subprocess.Popen[bytes], log_path: Path) -> None:
        self.name = name
        self.process = process
        self.log_path = log_path

    @property
    def running(self) -> bool:
        return self.process.poll() is None

    def log(self) -> str:
        """Return all that the process has printed."""
        return self.log_path.read_text(errors="replace")

    def kill(self) -> int:
        """End the process with SIGKILL, and return its exit status."""
        self.process.kill()
        return self.process.wait()

    def describe_exit(self) -> str:
        """Say how the process ended, with the last line that it printed."""
        status = self.process.wait()
        how = f"exited with status {status}"
        if status < 0:
            how = f"was ended by signal {-status} ({signal.strsignal(-status)})"
        last_lines = self.log()[-_LOG_TAIL_BYTES:].strip().splitlines()[-1:]
        return ": ".join([f"{self.name} {how}", *last_lines])


class Launcher(AbstractContextManager["Launcher"]):
    """Starts processes, and ends them all when it is closed or this process dies.

    The children have a process group of their own, so Ctrl-C reaches the parent alone.
    `folder` is private scratch space that goes when they do.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="edgeopf-"))
        self._children: list[Child] = []
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "edgeopf-watchdog", self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self, name: str, command: Sequence[str | Path], *, pipes: bool = False) -> Child:
        """Start a command. With `pipes`, its standard input and output are unbuffered pipes."""
        log_path = self.folder / f"{len(self._children)}.log"
        try:
            with log_path.open("ab") as log:
                process = subprocess.Popen(
                    command,
                    bufsize=0,
                    stdin=subprocess.PIPE if pipes else subprocess.DEVNULL,
                    stdout=subprocess.PIPE if pipes else log,
                    stderr=log,
                    process_group=self._watchdog.pid,
                )
        except OSError as error:
            raise TransportError(f"cannot start {name}: {error.strerror}") from None
        self._children.append(Child(name, process, log_path))
        return self._children[-1]

    def start_node(self, config: Path) -> Child:
        """Start `edgeopf node` on a config file."""
        return self.start(f"node {config.stem}", python_command("edgeopf", "node", config))

    def close(self) -> None:
        """Kill whatever still runs, the children's own children too."""
        if self._watchdog.returncode is not None:
            return
        # The watchdog is not yet reaped, so the group's id cannot have passed to another.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._watchdog.pid, signal.SIGKILL)
        for process in [*(child.process for child in self._children), self._watchdog]:
            process.kill()
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                pipe.close()
        shutil.rmtree(self.folder, ignore_errors=True)
