"""What every command shares: how it ends, and how it speaks to the terminal."""

import io
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from edgeopf.errors import EdgeOpfError
from edgeopf.extras import install_hint
from edgeopf.text import printable

INTERNAL_ERROR = 70  # EX_SOFTWARE: Python's own 1 would read as "infeasible"
MAX_PROBLEMS_SHOWN = 200


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived. It unwinds like Ctrl-C, so that child processes are stopped."""


def guarded(program: str, command: Callable[[], int]) -> int:
    """Run a command, and turn each way in which it can fail into a message and an exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names may not fit the locale
    try:
        with _unwinding_on_sigterm():
            status = command()
            sys.stdout.flush()
            return status
    except EdgeOpfError as error:
        _complain(program, str(error))
        return error.exit_status
    except Terminated:
        say(f"{program}: terminated")
        return 128 + signal.SIGTERM
    except KeyboardInterrupt:
        say(f"{program}: interrupted")
        return 128 + signal.SIGINT
    except Exception as error:
        return _explain(program, error)


def say(text: str) -> None:
    """Write one line of progress or warning to standard error."""
    print(printable(text), file=sys.stderr, flush=True)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    def terminate(number: int, frame: FrameType | None) -> None:
        raise Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _complain(program: str, message: str) -> None:
    lines = message.split("\n")
    for line in lines[:MAX_PROBLEMS_SHOWN]:
        say(f"{program}: error: {line}")
    if len(lines) > MAX_PROBLEMS_SHOWN:
        say(f"{program}: and {len(lines) - MAX_PROBLEMS_SHOWN:,} more")


def _explain(program: str, error: Exception) -> int:
    if isinstance(error, OSError):
        _drop_unwritable_output()
        if isinstance(error, BrokenPipeError):  # as in `| head`, which is no fault
            return 128 + signal.SIGPIPE
        place = f"{error.filename}: " if error.filename else ""
        _complain(program, f"{place}{error.strerror or error}")
    elif isinstance(error, MemoryError):
        _complain(program, "out of memory")
    elif isinstance(error, ModuleNotFoundError) and (hint := install_hint(error)):
        _complain(program, hint)
    else:
        traceback.print_exception(error)
        _complain(program, "this is a bug in edgeopf; please report it with the lines above")
        return INTERNAL_ERROR
    return EdgeOpfError.exit_status


def _drop_unwritable_output() -> None:
    """Python flushes standard output as it exits, and would report the same failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
