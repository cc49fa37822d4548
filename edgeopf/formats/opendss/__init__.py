"""OpenDSS feeders, read through OpenDSS's own engine in a child process.

A `.dss` file is a program. `script` lets through only what builds a circuit, `engine` runs that,
and `circuit` turns the outcome into a feeder.
"""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from edgeopf.errors import InputError
from edgeopf.extras import install_hint
from edgeopf.files import read_bytes
from edgeopf.formats.opendss import rules
from edgeopf.formats.opendss.circuit import to_feeder
from edgeopf.grid.feeder import Feeder
from edgeopf.text import printable

PLACE_MARK = "edgeopf at "


def read(path: Path) -> Feeder:
    """Read a script and all that it redirects to."""
    if find_spec("dss") is None:
        raise InputError(f"{path}: {install_hint(ModuleNotFoundError(name='dss'))}")
    if not path.exists():
        read_bytes(path, 0)  # for its message
    answer = _ask_engine(path)
    if "problem" in answer:
        raise InputError(printable(answer["problem"]))
    return to_feeder(answer, path)


def child_process(module: str, path: Path) -> tuple[list[str], dict[str, str]]:
    """The command and the environment of a process that runs a script in the engine."""
    # -P keeps the working folder, where the script may lie among Python files, off the path.
    command = [sys.executable, "-B", "-P", "-m", module, os.fspath(path)]
    settings = {key: value for key, value in os.environ.items() if not key.startswith("DSS_")}
    return command, settings | {"OPENBLAS_NUM_THREADS": "1"}


def _ask_engine(path: Path) -> dict[str, Any]:
    command, environment = child_process(f"{__name__}.engine", path)
    try:
        child = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            env=environment,
            timeout=rules.MAX_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        place = _last_place(error.stderr or b"", path)
        raise InputError(f"{place}: not read within {rules.MAX_SECONDS} seconds") from None
    if child.returncode:
        last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        cause = f"status {child.returncode}" if last.startswith(PLACE_MARK) or not last else last
        place = _last_place(child.stderr, path)
        raise InputError(printable(f"{place}: OpenDSS's engine stopped: {cause[:200]}"))
    answer: dict[str, Any] = json.loads(child.stdout)
    return answer


def _last_place(log: bytes, path: Path) -> str:
    _, mark, rest = log.rpartition(f"\n{PLACE_MARK}".encode())
    line, whole, _ = rest.partition(b"\n")
    return str(json.loads(line) if mark and whole else path)
