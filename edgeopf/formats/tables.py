"""Writes a result as CSV tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from edgeopf import files
from edgeopf.grid import Case, Feeder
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


def write(result: Result, case: Case | Feeder, path: Path) -> None:
    """Write a summary to X.csv, and the tables to X_buses.csv, X_generators.csv and so on."""
    for table, columns in _TABLES.items():
        records = getattr(result, table)
        rows = [[getattr(record, column) for column in columns] for record in records]
        if table in _MATRICES:
            columns = (*columns, "name")
            for row, record in zip(rows, records, strict=True):
                row.append(
                    case.element(_MATRICES[table], record.row - 1)
                    if isinstance(case, Case) and not result.has_phases
                    else record.name
                )
        _write_table(path.with_stem(f"{path.stem}_{table}"), columns, rows)
    if result.has_phases:
        _write_phases(result, path)
    _write_table(path, _SUMMARY, [[getattr(result, column) for column in _SUMMARY]])


def _write_phases(result: Result, path: Path) -> None:
    nodes = (
        (
            *(bus.id, bus.name, phase.node, phase.vm, phase.va_deg, phase.price_p, phase.price_q),
            *(bus.base_kv, bus.unbalance, *(bus.position or ("", ""))),
        )
        for bus in result.buses
        for phase in bus.phases
    )
    header = ("bus", "name", "node", "vm", "va_deg", "price_p", "price_q", "base_kv", "unbalance")
    _write_table(path.with_stem(f"{path.stem}_phases"), (*header, "x", "y"), nodes)
    names = {bus.id: bus.name for bus in result.buses}
    flows = (
        (
            line.row,
            line.name,
            flow.bus,
            names[flow.bus],
            flow.node,
            flow.p_mw,
            flow.q_mvar,
            flow.amps,
        )
        for line in result.branches
        for flow in line.phases
    )
    columns = ("row", "name", "bus", "bus_name", "node", "p_mw", "q_mvar", "amps")
    _write_table(path.with_stem(f"{path.stem}_branch_phases"), columns, flows)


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
