"""Writes a result or a schedule as CSV tables."""

import csv
import io
from collections.abc import Iterable, Sequence
from operator import attrgetter
from pathlib import Path

from edgeopf import files
from edgeopf.grid import Case, Feeder
from edgeopf.result import Result
from edgeopf.result.schedule import Period, Schedule

_SUMMARY = ("name", "method", "status", "objective", "iterations", "messages", "solve_seconds")
_TABLES = {
    "buses": ("id", "name", "vm", "va_deg", "price_p", "price_q"),
    "generators": ("row", "bus", "pg_mw", "qg_mvar"),
    "branches": (
        *("row", "from_bus", "to_bus"),
        *("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"),
    ),
}
_FINDING = ("kind", "element", "amount", "unit", "text")
_PHASE = ("node", "vm", "va_deg", "price_p", "price_q")
_SCHEDULE = ("name", "status", "total_cost", "iterations", "messages", "solve_seconds")
_PERIOD = (
    *("hours", "price", "cost", "load_mw", "source_mw", "solar_mw", "curtailed_mw"),
    *("vm_min", "vm_max"),
)
_STORAGE = ("row", "name", "bus", "p_mw", "q_mvar", "energy_mwh")
_MATRICES = {"generators": "gen", "branches": "branch"}


Table = tuple[Sequence[str], list[Sequence[object]]]  # its header and its rows


def write(result: Result, case: Case | Feeder, path: Path) -> None:
    """Write a summary to X.csv, and the tables to X_buses.csv, X_generators.csv and so on."""
    tables = _grid_tables(result, case) | {"violations": _table(result.violations, _FINDING)}
    _write_tables(path, tables, _table([result], _SUMMARY))


def write_schedule(schedule: Schedule, case: Case | Feeder, path: Path) -> None:
    """The same tables with each row's period, and X_periods.csv and X_storage.csv."""
    tables: dict[str, Table] = {}
    for number, period in enumerate(schedule.periods, start=1):
        own = {"periods": _table([period], _PERIOD), "storage": _table(period.storage, _STORAGE)}
        for name, (header, rows) in (own | _grid_tables(period, case)).items():
            joined = tables.setdefault(name, (("period", "time", *header), []))[1]
            joined += ((number, period.time, *row) for row in rows)
    tables["violations"] = _table(schedule.violations, ("period", "time", *_FINDING))
    _write_tables(path, tables, _table([schedule], _SCHEDULE))


def paths_beside(path: Path) -> list[Path]:
    """All that the tables of X.csv may be written to."""
    names = (*_TABLES, "phases", "branch_phases", "violations", "periods", "storage")
    return [_beside(path, name) for name in names]


def _beside(path: Path, name: str) -> Path:
    return path.with_stem(f"{path.stem}_{name}")


def _table(records: Iterable[object], columns: Sequence[str]) -> Table:
    return columns, list(map(attrgetter(*columns), records))


def _grid_tables(result: Result | Period, case: Case | Feeder) -> dict[str, Table]:
    tables, has_phases = {}, bool(result.buses and result.buses[0].phases)
    for name, columns in _TABLES.items():
        records = getattr(result, name)
        tables[name] = header, rows = _table(records, columns)
        if name in _MATRICES:
            labels = (
                case.element(_MATRICES[name], record.row - 1)
                if isinstance(case, Case) and not has_phases
                else record.name
                for record in records
            )
            named = zip(rows, labels, strict=True)
            tables[name] = (*header, "name"), [(*row, label) for row, label in named]
    return tables | _phase_tables(result) if has_phases else tables


def _phase_tables(result: Result | Period) -> dict[str, Table]:
    voltage = attrgetter(*_PHASE)
    nodes: list[Sequence[object]] = [
        (bus.id, bus.name, *voltage(phase), bus.base_kv, bus.unbalance, *(bus.position or ("", "")))
        for bus in result.buses
        for phase in bus.phases
    ]
    names = {bus.id: bus.name for bus in result.buses}
    flows: list[Sequence[object]] = [
        (line.row, line.name, own.bus, names[own.bus], own.node, own.p_mw, own.q_mvar, own.amps)
        for line in result.branches
        for own in line.phases
    ]
    columns = ("row", "name", "bus", "bus_name", "node", "p_mw", "q_mvar", "amps")
    return {
        "phases": (("bus", "name", *_PHASE, "base_kv", "unbalance", "x", "y"), nodes),
        "branch_phases": (columns, flows),
    }


def _write_tables(path: Path, tables: dict[str, Table], summary: Table) -> None:
    for name, table in tables.items():
        _write_table(_beside(path, name), *table)
    _write_table(path, *summary)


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
