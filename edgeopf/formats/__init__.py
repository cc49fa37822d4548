"""Readers and writers of cases, and writers of results. Loading a file never runs code from it."""

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from edgeopf import files
from edgeopf.errors import InputError
from edgeopf.formats import matfile, matpower, matpower_writer, opendss, pandapower, solved, tables
from edgeopf.formats.opendss import edits
from edgeopf.grid import Case, Feeder
from edgeopf.result import Result
from edgeopf.result.schedule import Schedule

Source = str | os.PathLike[str] | Mapping[str, Any] | Case | Feeder

_REFUSED = {
    ".py": "loading a Python file would run it: import it yourself, and pass its dictionary",
    **dict.fromkeys(
        (".p", ".pkl", ".pickle"),
        "loading a pickle could run code from it: save the network with pandapower.to_json",
    ),
    **dict.fromkeys(
        (".xls", ".xlsx", ".csv", ".sqlite", ".db", ".raw", ".xml", ".zip", ".gz"),
        "this format is not read: give MATPOWER's .m or .mat, pandapower's .json or OpenDSS's .dss",
    ),
}


def load(source: Source, *, unbalanced: bool = False) -> Case | Feeder:
    """Read a case from a file, a PYPOWER dictionary or a pandapower network.

    A file is MATPOWER's `.m` or `.mat`, pandapower's `.json` or OpenDSS's `.dss`. The last gives
    a Feeder, and so does a pandapower network if `unbalanced` is set. The case shares no matrix
    with its source. Raises InputError if the source cannot be read.
    """
    case = _read(source, unbalanced)
    if unbalanced and isinstance(case, Case):
        raise InputError(
            f"{case.source or case.name}: it has no data by phase: only an OpenDSS file or a "
            "pandapower network can be solved unbalanced"
        )
    return case


def load_case(source: Source, user: str) -> Case:
    """Read a balanced case for a `user`, such as "provision", that takes no other."""
    case = None if _is_script(source) else load(source)
    if not isinstance(case, Case):
        raise InputError(f"{source}: {user} does not take an unbalanced feeder")
    return case


def _is_script(source: Source) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".dss"


def _read(source: Source, unbalanced: bool) -> Case | Feeder:
    if isinstance(source, Case | Feeder):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        suffix = path.suffix.lower()
        if suffix in _REFUSED:
            raise InputError(f"{path}: {_REFUSED[suffix]}")
        with _without_collector():
            if suffix == ".json":
                return pandapower.read(path, unbalanced=unbalanced)
            if suffix == ".dss":
                return opendss.read(path)
            return matfile.read(path) if suffix == ".mat" else matpower.read(path)
    if pandapower.is_network(source):
        return pandapower.read(source, unbalanced=unbalanced)
    if isinstance(source, Mapping):
        return matpower.from_fields(source, "case")
    raise InputError(
        "a case is a path, a PYPOWER dictionary or a pandapower network, "
        f"not {type(source).__name__}"
    )


@contextmanager
def _without_collector() -> Iterator[None]:
    """A reader makes millions of objects and no garbage, so collections would only slow it."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def save(case: Case, path: Path) -> list[str]:
    """Write a case as plain MATPOWER literals, and return notices of what had to change."""
    if path.suffix.lower() != ".m":
        raise InputError(f"{path}: the name of a MATPOWER case must end in .m")
    _protect(case.source, path)
    text, notices = matpower_writer.render(case, path.stem)
    files.write_atomically(path, text)
    return notices


def check_output(path: Path, case: Case | Feeder, *, of_schedule: bool = False) -> None:
    """Refuse a name that `write_result` would refuse, so that no solve is wasted."""
    own = [".m"] if isinstance(case, Case) else [".dss"] if case.files else []
    *others, last = suffixes = [".json", ".csv", *([] if of_schedule else own)]
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name of a result must end in {', '.join(others)} or {last}")
    for source in (case.source, *(case.files if isinstance(case, Feeder) else ())):
        _protect(source, path)


def write_result(
    result: Result | Schedule, case: Source, path: str | os.PathLike[str]
) -> list[str]:
    """Write the result of solving `case`, and return notices of what the format cannot hold.

    The suffix chooses the form: `.json`, `.csv` for a set of tables, `.m` for a solved case, or
    `.dss` for an OpenDSS feeder's set-points. A schedule has the first two.
    """
    path, case = Path(path), load(case)
    check_output(path, case, of_schedule=isinstance(result, Schedule))
    if path.suffix.lower() == ".json":
        files.write_atomically(path, result.to_json() + "\n")
        return []
    if isinstance(result, Schedule):
        tables.write_schedule(result, case, path)
        return []
    if path.suffix.lower() == ".csv":
        tables.write(result, case, path)
        return []
    if isinstance(case, Feeder):
        text, notices = edits.render(result, case)
    else:
        remark = f"Solved by {result.method}: {result.status}, objective {result.objective!r}."
        text, notices = matpower_writer.render(solved.with_result(case, result), path.stem, remark)
    files.write_atomically(path, text)
    return notices


def _protect(source: str | os.PathLike[str], path: Path) -> None:
    try:
        same = path.samefile(source)
    except OSError:
        return
    if same and path.is_file():
        raise InputError(f"{path}: this is the case's own file; choose another name")
