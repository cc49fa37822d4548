"""A profile's times: hours, clock times or stamps, also on a day when the clocks change."""

import calendar
import re
from contextlib import suppress
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from edgeopf.csv_table import Row
from edgeopf.errors import InputError
from edgeopf.profile.cells import Faults, number
from edgeopf.profile.clock import DAY, HOUR, clock, parse_clock
from edgeopf.tables import shown

TIME_TITLE = re.compile(r"(time|timestamp|date[ _/]?time|hours?)\s*(?:[(\[].*[)\]])?")

_ZONES = {  # hours ahead of UTC
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2},
    **{"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_STAMP = re.compile(
    r"(?:(.{6,30}?),?[ t]+)??(\d+:[\d:.,]+ ?(?:[ap]\.?m\.?)?) ?"
    rf"(?:\(?({'|'.join(_ZONES)})\)?)?([+-][\d:]+)?"
)
_OFFSET = re.compile(r"([+-])(0?\d|1[0-4]):?([0-5]\d)?")
_DATE = re.compile(r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"\b({'|'.join(_MONTHS)})[a-z]*")
_ORDERS = ((1, 2, 3), (3, 2, 1), (3, 1, 2))  # where the year, the month and the day stand
# A spreadsheet saves a stamp that has lost its format as days from this one: 1954 to 2119 here.
_SERIAL_ZERO, _SERIAL_DAYS = date(1899, 12, 30), (20_000, 80_000)

# Without UTC offsets, an hour that is missing or comes twice is a change of the clocks if it
# begins at one of these hours, on a Sunday in one of these months.
_CHANGE_HOURS = range(4)
_CHANGE_MONTHS = (3, 4, 9, 10, 11)


class Timeline(NamedTuple):
    times: tuple[float, ...]
    labels: tuple[str, ...]
    hours: tuple[float, ...]
    notices: tuple[str, ...]
    problems: tuple[str, ...]  # of the hours alone


class _Stamps(NamedTuple):
    """What the clocks showed, in seconds from the first midnight."""

    times: list[float]
    offsets: list[float | None]  # from UTC
    first_days: frozenset[date] = frozenset()  # each way to read the first row's date


def read_times(faults: Faults, header: Row, rows: list[Row]) -> Timeline:
    titles = (index for index, title in enumerate(header.cells) if TIME_TITLE.fullmatch(title))
    index = next(titles, None)
    index = header.cells.index("date") if index is None else index
    if number(rows[0].cell(index)) is None:
        stamps = _stamps(faults, header, rows, index)
    else:
        stamps = _plain_hours(faults, header, rows, index)
    faults.raise_any()
    labels = tuple(_label(stamps, at) for at in range(len(rows)))
    notices: list[str] = []
    if any(offset is not None for offset in stamps.offsets):
        passed = [t - (offset or 0) for t, offset in zip(stamps.times, stamps.offsets, strict=True)]
    else:
        passed = _across_changes(faults, rows, stamps, notices)
    steps = [later - earlier for earlier, later in pairwise(passed)]
    problems = _step_problems(faults, rows, stamps, steps, labels)
    if all(earlier < later for earlier, later in pairwise(stamps.times)):
        times = stamps.times
    elif problems:
        raise InputError(*problems)
    else:
        times = [stamps.times[0] + time - passed[0] for time in passed]
    hours = tuple(step / HOUR for step in (*steps, steps[-1]))
    return Timeline(tuple(times), labels, hours, tuple(notices), problems)


def _step_problems(
    faults: Faults, rows: list[Row], stamps: _Stamps, steps: list[float], labels: tuple[str, ...]
) -> tuple[str, ...]:
    own = Faults(faults.path)
    try:
        for at, step in enumerate(steps, start=1):
            if (stamps.offsets[at] is None) != (stamps.offsets[at - 1] is None):
                own.add(rows[at], "give a UTC offset in every row, or in none")
            elif step <= 0:
                own.add(rows[at], f"times must rise, but {labels[at]} follows {labels[at - 1]}")
        own.raise_any()
    except InputError as error:
        return error.problems
    return ()


def _plain_hours(faults: Faults, header: Row, rows: list[Row], index: int) -> _Stamps:
    hours = [number(row.cell(index)) for row in rows]
    if all(_SERIAL_DAYS[0] < (serial or 0) < _SERIAL_DAYS[1] for serial in hours):
        first = int(hours[0] or 0)
        times = [float(round(((serial or 0) - first) * DAY)) for serial in hours]
        return _Stamps(times, [None] * len(rows), frozenset({_SERIAL_ZERO + timedelta(first)}))
    times = [float(round((hour or 0.0) * HOUR)) for hour in hours]
    for row, hour in zip(rows, hours, strict=True):
        if hour is None or not 0 <= hour < 10_000:
            faults.add(row, f"time must be hours from 0 to 9999, not {shown(row.cell(index))}")
    if not faults.problems and max(times) <= HOUR:
        faults.add(rows[-1], "times up to 1 may be hours or days: format them as HH:MM")
    if re.search(r"[(\[] ?(?!h)\w", header.cells[index]):
        faults.add(header, "times that are plain numbers must be in hours")
    return _Stamps(times, [None] * len(rows))


def _stamps(faults: Faults, header: Row, rows: list[Row], index: int) -> _Stamps:
    dates, seconds, offsets = [], [], []
    date_index = header.cells.index("date") if "date" in header.cells else None
    for row in rows:
        cell = row.cell(index)
        # Spreadsheets leave the time off a midnight.
        match = _STAMP.fullmatch(f"{cell} 0:00" if _DATE.fullmatch(cell) else cell)
        if not match or (time := parse_clock(match[2])) is None:
            faults.add(row, f"time must be like 13:30 or 2030-06-21 13:30, not {shown(cell)}")
            continue
        dates.append(match[1] or ("" if date_index is None else row.cell(date_index)))
        seconds.append(time)
        offsets.append(_offset(match[3], match[4]))
    faults.raise_any()
    readings = _readings(dates)
    if len(set(dates)) == 1:  # then a fall of half a day or more is the passing of midnight
        days = [0]
        for before, time in pairwise(seconds):
            days.append(days[-1] + (before - time >= DAY / 2))
    elif readings:
        days = [(day - readings[0][0]).days for day in readings[0]]
    else:
        row = next(row for row, text in zip(rows, dates, strict=True) if text != dates[0])
        faults.add(row, "from here on, dates must be consecutive days, like 2030-06-21")
        raise InputError(*faults.problems)
    times = [float(day * DAY + time) for day, time in zip(days, seconds, strict=True)]
    return _Stamps(times, offsets, frozenset(reading[0] for reading in readings))


def _offset(zone: str | None, text: str | None) -> float | None:
    if text and (match := _OFFSET.fullmatch(text)):
        return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * 60)
    return _ZONES[zone] * HOUR if zone else None


def _readings(dates: list[str]) -> list[list[date]]:
    """The dates, in each order of their fields that makes them consecutive days."""
    found = []
    for order in _ORDERS:
        with suppress(ValueError):
            known = {text: _date(text, order) for text in set(dates)}
            days = [known[text] for text in dates]
            if all(0 <= (later - earlier).days <= 1 for earlier, later in pairwise(days)):
                found.append(days)
    return found


def _date(text: str, order: tuple[int, int, int]) -> date:
    if match := _DATE.search(text):
        year, month, day = (int(match[at]) for at in order)
    elif match := _MONTH.search(text):
        first, last = map(int, re.findall(r"\d{1,4}", text))
        year, day = (first, last) if first > 31 else (last, first)
        month = _MONTHS.index(match[1]) + 1
    else:
        raise ValueError(text)
    if not 0 <= year < 9000:
        raise ValueError(text)
    return date(year + 2000 * (year < 100), month, day)


def _across_changes(
    faults: Faults, rows: list[Row], stamps: _Stamps, notices: list[str]
) -> list[float]:
    """The time that has passed at each row, if no offsets tell where the clocks change."""
    times = stamps.times
    steps = [later - earlier for earlier, later in pairwise(times)]
    passed, changed = [times[0]], False
    for at, step in enumerate(steps):
        around = {*steps[max(at - 1, 0) : at], *steps[at + 1 : at + 2]}
        usual = around.pop() if len(around) == 1 else 0
        if 0 < usual <= HOUR and abs(step - usual) == HOUR:
            hour = times[at] + usual if step > usual else times[at + 1]
            place = f"{faults.place(rows[at + 1])}: the hour from {clock(hour % DAY)}"
            if not changed and _may_change(stamps, hour, steps.count(usual) == len(steps) - 1):
                how = ("is missing", "forward") if step > usual else ("comes twice", "back")
                notices.append(f"{place} {how[0]}, which is taken for the clocks going {how[1]}")
                step, changed = usual, True
            elif step > usual:
                notices.append(f"{place} has no row, so the row before it lasts an hour longer")
        passed.append(passed[-1] + step)
    return passed


def _may_change(stamps: _Stamps, time: float, is_even: bool) -> bool:
    """Without dates, it takes a whole day of even steps to tell."""
    if time % DAY // HOUR not in _CHANGE_HOURS:
        return False
    if not stamps.first_days:
        return is_even and stamps.times[-1] - stamps.times[0] >= DAY - HOUR
    days = (first + timedelta(time // DAY) for first in stamps.first_days)
    return any(day.weekday() == calendar.SUNDAY and day.month in _CHANGE_MONTHS for day in days)


def _label(stamps: _Stamps, at: int) -> str:
    """ISO 8601, with the date if it can be read in one way alone."""
    time, offset = stamps.times[at], stamps.offsets[at]
    zone = "" if offset is None else f"{'-' if offset < 0 else '+'}{clock(abs(offset))}"
    if len(stamps.first_days) != 1:
        return clock(time) + zone
    day = min(stamps.first_days) + timedelta(time // DAY)
    return f"{day.isoformat()}T{clock(time % DAY)}{zone}"
