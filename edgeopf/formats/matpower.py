"""Reads MATPOWER's fields, whether a `.m` file, a `.mat` file or a dictionary holds them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from edgeopf import files
from edgeopf.errors import InputError
from edgeopf.formats import matlab
from edgeopf.grid.case import Case, Matrix
from edgeopf.grid.columns import Branch, Gen
from edgeopf.text import storable

MAX_FILE_BYTES = 64 << 20
MAX_FILE_ROWS = 500_000  # in one matrix: a short file can compute, or unpack to, a huge case
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4}
OWN_FIELDS = ("gen_s_max", "gen_capability")  # edgeopf's, which MATPOWER ignores
_READ = {"version", "baseMVA", "bus_name", *_LEAST_COLUMNS, *OWN_FIELDS}


def read(path: Path) -> Case:
    """Evaluate a `.m` file."""
    fields, lines = matlab.evaluate(files.read_text(path, MAX_FILE_BYTES), str(path))
    return from_fields(fields, path.stem, str(path), lines)


def from_fields(
    fields: Mapping[str, Any],
    name: str,
    source: str = "",
    lines: Mapping[str, Sequence[int]] | None = None,
) -> Case:
    """Copy the fields into a case. `lines` has the line of each row, by the matrix's name."""
    lines, problems, matrices = lines or {}, [], {}
    for key in ("baseMVA", *_LEAST_COLUMNS, *OWN_FIELDS):
        try:
            matrices[key] = _matrix(key, fields.get(key))
            if source and len(matrices[key]) > MAX_FILE_ROWS:
                raise ValueError(f"has more than the limit of {MAX_FILE_ROWS:,} rows")
        except ValueError as error:
            line = f", line {lines[key][0]}" if len(lines.get(key, ())) else ""
            problems.append(f"{source or name}{line}: {key} {error}")
    version = _version(fields.get("version"))
    if version not in ("", "1", "2"):
        problems.append(f"{source or name}: the case has version {version!r}; 1 and 2 are known")
    if problems:
        raise InputError(*problems)

    gen, branch = _as_version_2(matrices["gen"], matrices["branch"], version)
    names, notices = _bus_names(fields.get("bus_name"), len(matrices["bus"]))
    s_max, half_planes = (matrices[key] for key in OWN_FIELDS)
    return Case(
        name=storable(name),
        base_mva=matrices["baseMVA"].item(),
        bus=matrices["bus"],
        gen=gen,
        branch=branch,
        gencost=matrices["gencost"] if len(matrices["gencost"]) else None,
        bus_names=names,
        other_fields={str(key): value for key, value in fields.items() if key not in _READ},
        source=source,
        line_numbers={key: lines[key] for key in (*_LEAST_COLUMNS, "storage") if key in lines},
        notices=notices,
        gen_s_max=(s_max.ravel() if 1 in s_max.shape else s_max) if s_max.size else None,
        gen_capability=half_planes if half_planes.size else None,
    )


def _matrix(key: str, value: Any) -> Matrix:
    if value is None and key not in ("gencost", *OWN_FIELDS):
        raise ValueError("is missing")
    try:
        array = np.asarray([] if value is None else value)
    except (ValueError, TypeError):
        raise ValueError("has rows of different lengths") from None
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    if array.dtype.kind not in "biuf" or array.ndim > 2:
        raise ValueError("must hold real numbers alone, in at most two dimensions")
    matrix = np.array(array, dtype=float, ndmin=2)
    if key == "baseMVA":
        if matrix.size != 1:
            raise ValueError("must be one number")
        return matrix
    least = _LEAST_COLUMNS.get(key, 1)
    if not matrix.size:
        return np.zeros((0, least))
    if matrix.shape[1] < least:
        raise ValueError(f"has {matrix.shape[1]} columns, but needs at least {least}")
    return matrix


def _version(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, int | float):
        return f"{value:g}"
    return "" if value is None else str(value).strip()[:20]


def _as_version_2(gen: Matrix, branch: Matrix, version: str) -> tuple[Matrix, Matrix]:
    """Add free angle limits. Version 1 keeps results where version 2 has more limits."""
    if version != "2" and gen.shape[1] <= 14 and branch.shape[1] in (11, 15, 17):
        gen, branch = gen[:, : Gen.PC1], branch[:, : Branch.ANGMIN]
    missing = [-360.0, 360.0][branch.shape[1] - Branch.ANGMIN :]
    if missing:
        branch = np.hstack([branch, np.tile(missing, (len(branch), 1))])
    return gen, branch


def _bus_names(value: Any, count: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names, and a notice if they cannot be matched with the buses."""
    if value is None:
        return (), ()
    table = np.array(value, dtype=object)
    if table.ndim == 2 and len(table) == count:
        table = table[:, :1]
    names = tuple(table.ravel())
    if names and (len(names) != count or not all(isinstance(name, str) for name in names)):
        return (), (f"mpc.bus_name is not used: it is not a list of {count} names",)
    return tuple(map(str, names)), ()
