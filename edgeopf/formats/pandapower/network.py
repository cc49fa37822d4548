"""A network's tables as plain data, from a live network or from its JSON file.

pandapower's JSON names a module and a class for each object, which its own reader imports and
calls. Here those names are only compared with known ones.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import inf
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from edgeopf import codec, files
from edgeopf.errors import InputError
from edgeopf.formats.matpower import MAX_FILE_BYTES
from edgeopf.text import storable

MAX_JSON_CONTAINERS = 2_000_000  # arrays and objects
MAX_JSON_VALUES = 20_000_000
MAX_JSON_DEPTH = 100
_UNMARKED = bytes(set(range(128)) - set(b'"[]{}'))
_HUGE = 1e30


@dataclass(eq=False)
class Element:
    """One row of a table. A getter notes a wrong value, and returns a harmless one for it."""

    table: str
    index: int
    values: Mapping[str, Any]
    problems: list[str] = field(repr=False)

    def __str__(self) -> str:
        if self.index < 0:
            return self.table
        name = self.name
        return f"{self.table} {self.index}" + (f" ({name[:60]})" if name else "")

    @property
    def name(self) -> str:
        name = self.values.get("name")
        return storable(str(name)) if isinstance(name, str | int) else ""

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", True)

    def complain(self, problem: str) -> None:
        self.problems.append(f"{self}: {problem}")

    def has(self, column: str) -> bool:
        value = self.values.get(column)
        return value is not None and not (isinstance(value, float) and value != value)

    def number(self, column: str, default: float | None = None) -> float:
        """Return a finite number, or `default` for NaN or a missing column."""
        if not self.has(column):
            if default is None:
                self.complain(f"{column} is missing or NaN")
            return 1.0 if default is None else default
        value = self.values[column]
        if is_number(value):
            return float(value)
        self.complain(f"{column} is {_show(value)}, but must be a finite number")
        return 1.0

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1 / _HUGE:
            self.complain(f"{column} is {value:g}, but must be positive")
            return 1.0
        return value

    def limit(self, column: str, default: float) -> float:
        value = self.values.get(column)
        if isinstance(value, float) and abs(value) >= _HUGE:
            return inf if value > 0 else -inf
        return self.number(column, default)

    def flag(self, column: str, default: bool = False) -> bool:
        if not self.has(column):
            return default
        if (value := self.values[column]) not in (False, True):
            self.complain(f"{column} is {_show(value)}, but must be true or false")
        return bool(value)

    def text(self, column: str) -> str:
        value = self.values.get(column)
        return value if isinstance(value, str) else ""


def is_number(value: Any) -> bool:
    return isinstance(value, float | int | np.floating | np.integer) and bool(
        -_HUGE < value < _HUGE
    )


def _show(value: Any) -> str:
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else repr(value)[:40]


class NetTables:
    """The tables, the settings, and the problems that reading them has shown."""

    def __init__(self, source: str, default_name: str, settings: Mapping[str, Any]) -> None:
        self.problems: list[str] = []
        self.tables: dict[str, dict[float, Element]] = {}
        self._groups: dict[str, dict[float, list[Element]]] = {}
        self._steps: dict[str, dict[tuple[float, float], Element]] = {}
        self.settings = Element("the network", -1, settings, self.problems)
        self.name = self.settings.name or storable(default_name)
        self.source = source
        version = str(settings.get("format_version") or settings.get("version"))[:20]
        if version.startswith(("0.", "1.")):
            raise self.error(
                f"pandapower {version} used other units: open it in pandapower and save it again"
            )

    def error(self, *problems: str) -> InputError:
        return InputError(*(f"{self.source or self.name}: {problem}" for problem in problems))

    def add_table(
        self, table: str, columns: list[str], rows: Iterable[tuple[Any, list[Any]]]
    ) -> None:
        elements = self.tables[table] = {}
        for index, row in rows:
            if not (is_number(index) and 0 <= index < 2**52 and index == int(index)):
                self.problems.append(f"{table}: index {_show(index)} is not a whole number from 0")
            elif index in elements:
                self.problems.append(f"{table} {index}: duplicate index")
            else:
                values = dict(zip(columns, row, strict=True))
                elements[int(index)] = Element(table, int(index), values, self.problems)

    def all(self, table: str) -> list[Element]:
        return list(self.tables.get(table, {}).values())

    def find(self, table: str, owner: Element, column: str) -> Element | None:
        """Follow the reference in one of `owner`'s columns, and note it if it leads nowhere."""
        index: Any = owner.values.get(column)
        if is_number(index) and (found := self.tables.get(table, {}).get(index)):
            return found
        owner.complain(f"unknown {table} {_show(index)} in {column}")
        return None

    def group(self, table: str, column: str, key: float) -> list[Element]:
        """Return the rows that hold `key` in the column by which this table is grouped."""
        if table not in self._groups:
            groups = self._groups[table] = {}
            for row in self.all(table):
                groups.setdefault(row.number(column), []).append(row)
        return self._groups[table].get(key, [])

    def characteristic(self, table: str, owner: Element, column: str) -> Element | None:
        """Return the row of `owner`'s characteristic for the step in one of its columns."""
        if table not in self._steps:
            rows = self.all(table)
            self._steps[table] = {
                (r.number("id_characteristic"), r.number("step")): r for r in rows
            }
        key = owner.number("id_characteristic_table"), owner.number(column)
        if key not in self._steps[table]:
            owner.complain(f"{table} has no step {key[1]:g} for characteristic {key[0]:g}")
        return self._steps[table].get(key)


def _is_input(table: str, columns: Iterable[str]) -> bool:
    """Tell tables of elements, whose indices matter, from results and users' own tables."""
    if table.startswith(("_", "res_")):
        return False
    marks = {"in_service", "bus", "et", "vn_kv", "from_bus", "hv_bus"}
    marks |= {"id_characteristic", "id_q_capability_curve"}
    return not marks.isdisjoint(columns)


def read_object(net: Mapping[str, Any]) -> NetTables:
    """Copy a live network's tables, and leave it unchanged."""
    settings = {k: v for k, v in net.items() if isinstance(v, str | Real)}
    network = NetTables("", "network", settings)
    for table, frame in net.items():
        if hasattr(frame, "columns") and _is_input(table, frame.columns) and len(frame):
            cells = frame.to_numpy(dtype=object, copy=True)
            cells[frame.isna().to_numpy()] = None
            rows = zip(frame.index.tolist(), cells.tolist(), strict=True)
            network.add_table(table, list(frame.columns), rows)
    return network


def read_json(path: Path) -> NetTables:
    """Read a file written by `pandapower.to_json`, of version 2.0 or later."""
    top = _parse(files.read_text(path, MAX_FILE_BYTES), str(path))
    if isinstance(top, dict) and top.get("_class") == "pandapowerNet":
        top = top.get("_object")
        top = _parse(top, str(path)) if isinstance(top, str) else top
    if not (isinstance(top, dict) and _is_frame(top.get("bus"))):
        raise InputError(f"{path}: not a pandapower network as its to_json writes them")
    settings = {key: _scalar(value) for key, value in top.items() if not _is_frame(value)}
    network = NetTables(str(path), path.stem, settings)
    frames = {k: v for k, v in top.items() if _is_frame(v) and not k.startswith(("_", "res_"))}
    contents = {table: frame.get("_object") for table, frame in frames.items()}
    _check_limits([text for text in contents.values() if isinstance(text, str)], str(path))
    for table, content in contents.items():
        if isinstance(content, str):
            content = codec.loads(content, f"{path}, table {table[:40]}")
        _add_frame(network, table, content)
    return network


def _is_frame(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") in ("DataFrame", "GeoDataFrame")


def _scalar(value: Any) -> Any:
    """Unwrap a number that was saved with its numpy type."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        try:
            return float(value.get("_object", ""))
        except (TypeError, ValueError, OverflowError):
            return None
    return value


def _add_frame(network: NetTables, table: str, frame: Any) -> None:
    match frame:
        case {"columns": list(columns), "index": list(index), "data": list(data)}:
            widths = [len(row) if isinstance(row, list) else -1 for row in data]
            if widths == [len(columns)] * len(index):
                if _is_input(table, columns := list(map(str, columns))):
                    network.add_table(table, columns, zip(index, data, strict=True))
                return
    if not table.endswith("geodata"):
        network.problems.append(f"the table {table[:40]} is not in to_json's 'split' layout")


def _parse(text: str, place: str) -> Any:
    _check_limits([text], place)
    return codec.loads(text, place)


def _check_limits(texts: list[str], place: str) -> None:
    """Counting is quick, and parsing up to a limit is not."""
    if sum(text.count("[") + text.count("{") for text in texts) > MAX_JSON_CONTAINERS:
        raise InputError(f"{place}: more than the limit of {MAX_JSON_CONTAINERS:,} brackets")
    if sum(text.count(",") for text in texts) > MAX_JSON_VALUES:
        raise InputError(f"{place}: more than the limit of {MAX_JSON_VALUES:,} values")
    if _depth("".join(texts)) > MAX_JSON_DEPTH:
        raise InputError(f"{place}: nested too deeply, beyond the limit of {MAX_JSON_DEPTH} levels")


def _depth(text: str) -> int:
    """The deepest nesting of the brackets that stand outside strings."""
    data = text.encode("ascii", "ignore").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(data.translate(None, _UNMARKED).replace(b'""', b""), np.uint8)
    marks = marks[~np.logical_xor.accumulate(marks == ord('"'))]
    steps = np.isin(marks, list(b"[{")).astype(np.int8) - np.isin(marks, list(b"]}"))
    return int(steps.cumsum(dtype=np.int32).max(initial=0))
