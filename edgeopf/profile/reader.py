"""Read a profile from CSV, as spreadsheets save it."""

import re
import unicodedata
from contextlib import suppress
from datetime import date
from itertools import pairwise
from pathlib import Path

from edgeopf.csv_table import MAX_TITLE_LINES, Row, read_csv
from edgeopf.errors import InputError
from edgeopf.tables import shown
from firmware_sim.scenario.clock import DAY, HOUR, clock, parse_clock
from firmware_sim.scenario.profile import Column, Key, Profile

MAX_BYTES = 4 << 20
MAX_PROBLEMS = 20
MAX_SHARE = {"load": 10.0, "solar": 1.5}  # a larger number is a power whose unit is not named
MIN_SHARE = -0.05  # records dip below zero by a sensor's offset

_TIME = re.compile(r"(time|timestamp|date[ _/]?time|hours?)\s*(?:[(\[].*[)\]])?")
_SERIES = re.compile(r"(load|solar|pv)(?:[ _-]*(\d{1,16}))?[ _]*[(\[]?\s*([^()\[\]]*?)\s*[)\]]?")
_UNITS = {  # the factor, and whether it gives MW
    **dict.fromkeys(("", "pu", "p.u.", "p.u", "share"), (1.0, False)),
    **{"%": (0.01, False), "percent": (0.01, False), "w/m2": (1e-3, False)},
    **{"w": (1e-6, True), "kw": (1e-3, True), "mw": (1.0, True)},
}
_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # thousands, or three decimals
_STAMP = re.compile(r"(?:(.{6,30}?),?[ t]+)??(\d+:[\d:.,]+ ?(?:[ap]\.?m\.?)?) ?(z|utc|[+-][\d:]+)?")
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})")


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[str] = []
        self.notices: list[str] = []
        self.decimal_mark: str | None = None

    def fault(self, row: Row, text: str) -> None:
        self.problems.append(f"{self.path}, line {row.line}: {text}")
        if len(self.problems) >= MAX_PROBLEMS:
            raise InputError(*self.problems, f"{self.path}: stopped after {MAX_PROBLEMS} problems")

    def stop_at_faults(self) -> None:
        if self.problems:
            raise InputError(*self.problems)


def read_profile(path: Path) -> Profile:
    reader = _Reader(path)
    separator, header, rows = read_csv(path, MAX_BYTES, _is_header, _clean)
    if header is None:
        raise InputError(
            f"{path}: no header in the first {MAX_TITLE_LINES} lines: "
            "a profile has a column named time, and one named load or solar"
        )
    if rows and not re.search(r"\d", "".join(rows[0].cells).replace("m2", "")):
        header = _with_units(header, rows.pop(0))
    if len(rows) < 2:
        raise InputError(f"{path}: a profile needs at least two rows below its header")
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            reader.fault(row, "more cells than the header has; with decimal commas, separate by ;")
    reader.stop_at_faults()
    reader.decimal_mark = _decimal_mark(rows, separator)
    times = _times(reader, header, rows)
    columns = _columns(reader, header, rows, times)
    reader.stop_at_faults()
    return Profile(columns, times[0], 2 * times[-1] - times[-2], tuple(reader.notices))


def _is_header(cells: list[str]) -> bool:
    return any(map(_TIME.fullmatch, cells)) and any(map(_SERIES.fullmatch, cells))


def _clean(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell[:100]).replace("\N{MINUS SIGN}", "-")
    return " ".join(text.split()).lower()


def _with_units(header: Row, units: Row) -> Row:
    """Join a row of units to the names above it."""
    cells = list(header.cells)
    for index, title in enumerate(cells):
        match, unit = _SERIES.fullmatch(title), units.cell(index).strip("()[]-")
        if unit and ((match and not match[3]) or title == "time"):
            cells[index] = f"{title} ({unit})"
    return header._replace(cells=cells)


def _decimal_mark(rows: list[Row], separator: str) -> str | None:
    """The mark that the file's unambiguous numbers agree on."""
    marks: set[str] = set()
    for cell in (cell for row in rows for cell in row.cells if not _EITHER.fullmatch(cell)):
        if grouped := _GROUPED.fullmatch(cell):
            marks.update(grouped[2] or "")
        elif _NUMBER.fullmatch(cell):
            marks.update(mark for mark in ".," if mark in cell)
    if not marks and separator == ",":
        return "."
    return marks.pop() if len(marks) == 1 else None


def _columns(
    reader: _Reader, header: Row, rows: list[Row], times: list[float]
) -> dict[Key, Column]:
    columns = {}
    for index, title in enumerate(header.cells):
        if not (match := _SERIES.fullmatch(title)):
            if title and title != "date" and not _TIME.fullmatch(title):
                reader.notices.append(f"{reader.path}: column {shown(title)} is not used")
            continue
        key = Key("load" if match[1] == "load" else "solar", int(match[2]) if match[2] else None)
        if key in columns:
            reader.fault(header, f"column {shown(title)} repeats an earlier one")
        elif match[3] not in _UNITS:
            reader.fault(header, f"column {shown(title)}: units are p.u., %, W, kW, MW and W/m2")
        else:
            values = _values(reader, rows, index, key.kind, match[3])
            columns[key] = Column(tuple(times), values, _UNITS[match[3]][1])
    return columns


def _values(
    reader: _Reader, rows: list[Row], index: int, kind: str, unit: str
) -> tuple[float, ...]:
    factor, in_mw = _UNITS[unit]
    values = []
    for row in rows:
        cell = row.cell(index)
        percent = cell.endswith("%") and not in_mw
        text = cell.removesuffix("%").strip() if percent else cell
        # A share is small, so its mark is a decimal one. In kW, 1,250 may be either.
        grouped = _GROUPED.fullmatch(text) if in_mw or unit == "w/m2" else None
        either = grouped and _EITHER.fullmatch(text)
        if grouped and not (either and grouped[1] == reader.decimal_mark):
            text = text.replace(grouped[1], "")
        number = _number(text)
        value = (number or 0.0) * (0.01 if percent else factor)
        if number is None:
            reader.fault(row, f"{kind} must be a number, not {shown(cell)}")
        elif either and reader.decimal_mark is None:
            reader.fault(row, f"{shown(cell)} is ambiguous: save it without thousands separators")
        elif not in_mw and not MIN_SHARE <= value <= MAX_SHARE[kind]:
            reader.fault(
                row,
                f"{kind} is a share of the case's value, from 0 to {MAX_SHARE[kind]:g}, not "
                f"{shown(cell)}; name another unit in the header, as in '{kind} (kW)'",
            )
        # Solar records show the inverter's own small draw at night.
        values.append(round(max(value, 0.0) if kind == "solar" else value, 12))
    return tuple(values)


def _number(text: str) -> float | None:
    return float(text.replace(",", ".")) if len(text) < 40 and _NUMBER.fullmatch(text) else None


def _times(reader: _Reader, header: Row, rows: list[Row]) -> list[float]:
    index = next(index for index, title in enumerate(header.cells) if _TIME.fullmatch(title))
    hours = [_number(row.cell(index)) for row in rows]
    if None in hours and hours[0] is None:
        times = _clock_times(reader, header, rows, index)
    else:
        times = [float(round((hour or 0.0) * HOUR)) for hour in hours]
        for row, hour in zip(rows, hours, strict=True):
            if hour is None or not 0 <= hour < 10_000:
                reader.fault(
                    row, f"time must be hours from 0 to 9999, not {shown(row.cell(index))}"
                )
        if not reader.problems and max(times) <= HOUR:
            reader.fault(rows[-1], "times up to 1 may be hours or days: format them as HH:MM")
        if re.search(r"[(\[] ?(?!h)\w", header.cells[index]):
            reader.fault(header, "times that are plain numbers must be in hours")
    reader.stop_at_faults()
    for row, (before, time) in zip(rows[1:], pairwise(times), strict=True):
        if time <= before:
            reader.fault(row, f"times must rise, but {clock(time)} follows {clock(before)}")
    return times


def _clock_times(reader: _Reader, header: Row, rows: list[Row], index: int) -> list[float]:
    dates, seconds = [], []
    date_index = header.cells.index("date") if "date" in header.cells else None
    for row in rows:
        cell = row.cell(index)
        # Spreadsheets leave the time off a midnight.
        match = _STAMP.fullmatch(f"{cell} 0:00" if _DATE.fullmatch(cell) else cell)
        if not match or (time := parse_clock(match[2])) is None:
            reader.fault(row, f"time must be like 13:30 or 2030-06-21 13:30, not {shown(cell)}")
            continue
        dates.append(match[1] or ("" if date_index is None else row.cell(date_index)))
        seconds.append(time)
    reader.stop_at_faults()
    if len(set(dates)) > 1:
        days = _days(reader, rows, dates)
    else:  # without dates, a fall of half a day or more is the passing of midnight
        days = [0]
        for before, time in pairwise(seconds):
            days.append(days[-1] + (before - time >= DAY / 2))
    return [float(day * DAY + time) for day, time in zip(days, seconds, strict=True)]


def _days(reader: _Reader, rows: list[Row], dates: list[str]) -> list[int]:
    """Count days from the first row's, in the order of fields that makes them consecutive."""
    fields = {text: _DATE.fullmatch(text) for text in dates}
    for year, month, day in ((1, 2, 3), (3, 2, 1), (3, 1, 2)):
        with suppress(ValueError, KeyError):
            ordinals = {
                text: date(int(match[year]), int(match[month]), int(match[day])).toordinal()
                for text, match in fields.items()
                if match
            }
            days = [ordinals[text] - ordinals[dates[0]] for text in dates]
            if all(0 <= later - earlier <= 1 for earlier, later in pairwise(days)):
                return days
    row = next(row for row, text in zip(rows, dates, strict=True) if text != dates[0])
    reader.fault(row, "from here on, dates must be consecutive days, in numbers like 2030-06-21")
    raise InputError(*reader.problems)
