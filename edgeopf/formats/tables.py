"""Writes a result as CSV tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from edgeopf import files
from edgeopf.grid import Case
from edgeopf.result import Result

_SUMMARY = ("name", "method", "status", "objective", "iterations", "messages", "solve_seconds")
_TABLES = {
    "buses": ("id", "name", "vm", "va_deg", "price_p", "price_q"),
    "generators": ("row", "bus", "pg_mw", "qg_mvar"),
    "branches": (
        *("row", "from_bus", "to_bus"),
        *("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"),
    ),
    "violations": ("kind", "element", "amount", "unit", "text"),
}
_MATRICES = {"generators": "gen", "branches": "branch"}


def write(result: Result, case: Case, path: Path) -> None:
    """Write a summary to X.csv, and the tables to X_buses.csv, X_generators.csv and so on."""
    for table, columns in _TABLES.items():
        records = getattr(result, table)
        rows = [[getattr(record, column) for column in columns] for record in records]
        if table in _MATRICES:
            columns = (*columns, "name")
            for row, record in zip(rows, records, strict=True):
                row.append(case.element(_MATRICES[table], record.row - 1))
        _write_table(path.with_stem(f"{path.stem}_{table}"), columns, rows)
    _write_table(path, _SUMMARY, [[getattr(result, column) for column in _SUMMARY]])


def _write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(header)
    writer.writerows(map(_as_cell, row) for row in rows)
    files.write_atomically(path, text.getvalue().encode(errors="replace"))


def _as_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
