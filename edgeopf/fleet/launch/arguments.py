"""Keep a password that was given on the command line out of the list of processes."""

import ctypes
import os
from contextlib import suppress
from pathlib import Path

_ARG_START = 48 - 3  # field 48 of /proc/self/stat, counted from field 3, which follows the name


def conceal_password(url: str) -> None:
    """Overwrite the URL's password in this process's arguments. Only Linux allows it."""
    login, _, _ = os.fsencode(url).split(b"://", 1)[-1].rpartition(b"@")
    if not (password := login.partition(b":")[2]):
        return
    with suppress(OSError, LookupError):
        arguments = Path("/proc/self/cmdline").read_bytes()
        start = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[_ARG_START])
        place = arguments.find(b":" + password + b"@")
        if start and place >= 0:
            ctypes.memset(start + place + 1, ord("*"), len(password))
