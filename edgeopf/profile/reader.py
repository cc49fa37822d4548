"""Read a profile from CSV, as spreadsheets save it."""

import re
from pathlib import Path

from edgeopf.csv_table import MAX_TITLE_LINES, Row, read_csv
from edgeopf.errors import InputError
from edgeopf.profile.cells import Faults, clean, decimal_mark, number, ungrouped
from edgeopf.profile.model import PRICE, Column, Key, Profile
from edgeopf.profile.times import TIME_TITLE, read_times
from edgeopf.tables import shown

MAX_BYTES = 4 << 20
MAX_SHARE = {"load": 10.0, "solar": 1.5}  # a larger number is a power whose unit is not named
MIN_SHARE = -0.05  # records dip below zero by a sensor's offset
MAX_PRICE = 1e9  # per MWh

_SERIES = re.compile(r"(load|solar|pv)(?:[ _-]*(\d{1,16}))?[ _]*[(\[]?\s*([^()\[\]]*?)\s*[)\]]?")
_UNITS = {  # the factor, and whether it gives MW
    **dict.fromkeys(("", "pu", "p.u.", "p.u", "share"), (1.0, False)),
    **{"%": (0.01, False), "percent": (0.01, False), "w/m2": (1e-3, False)},
    **{"w": (1e-6, True), "kw": (1e-3, True), "mw": (1.0, True)},
}
_PRICE = re.compile(
    r"(?:(?:day[ _-]?ahead|spot|energy)[ _])?prices?(?![a-z])[ _]*[(\[]?\s*([^()\[\]]*?)\s*[)\]]?"
)
_CENTS = r"ct|c|cents?|p|pence|¢|øre|öre|rp"
_CURRENCY = r"[a-z]{0,2}[$€£¥₹]|eur|usd|gbp|chf|aud|cad|nzd|nok|sek|dkk|pln|jpy|inr|cny"
_PRICE_UNIT = re.compile(
    rf"(?:{_CURRENCY})?|(?:({_CENTS})|{_CURRENCY}|[a-z]{{3}})?[ _]*(?:/|per)?[ _]*([mk])wh"
)
_MONEY = re.compile(rf"([+(-]?) ?(?:{_CURRENCY})? ?([^()]*?) ?(?:{_CURRENCY})?(\)?)")
_FOOTER = re.compile(
    r"(?:grand |daily )?(?:totals?|sum|summe|gesamt|average|avg|mean|min(?:imum)?|max(?:imum)?)\b.*"
)
_AMBIGUOUS = "is ambiguous: save it without thousands separators"


def read_profile(path: Path) -> Profile:
    faults = Faults(path)
    separator, header, rows = read_csv(path, MAX_BYTES, _is_header, clean)
    if header is None:
        raise InputError(
            f"{path}: no header in the first {MAX_TITLE_LINES} lines: "
            "a profile has a column named time, and one named load, solar or price"
        )
    if rows and not re.search(r"\d", "".join(rows[0].cells).replace("m2", "")):
        header = _with_units(header, rows.pop(0))
    notices = _drop_totals(faults, header, rows)
    if len(rows) < 2:
        raise InputError(f"{path}: a profile needs at least two rows below its header")
    width = max(index for index, cell in enumerate(header.cells) if cell) + 1
    for row in rows:
        if any(row.cells[width:]):
            faults.add(row, "more cells than the header has; with decimal commas, separate by ;")
    faults.raise_any()
    mark = decimal_mark([cell for row in rows for cell in row.cells], separator)
    times, labels, hours, period_notices, period_problems = read_times(faults, header, rows)
    columns = _columns(faults, header, rows, times, mark)
    faults.raise_any()
    try:
        if prices := _prices(Faults(path), header, rows, mark):
            columns[PRICE] = Column(times, prices)
    except InputError as error:
        period_problems += error.problems
        notices.append(f"{error.problems[0]}; the prices are not used")
    notices += [
        f"{path}: column {shown(title)} is not used"
        for title in header.cells
        if title and not (_is_time(title) or _is_series(title))
    ]
    return Profile(
        *(columns, times[0], 2 * times[-1] - times[-2], tuple(notices), str(path)),
        *(times, labels, hours, period_notices, period_problems),
    )


def _is_time(title: str) -> bool:
    return title == "date" or bool(TIME_TITLE.fullmatch(title))


def _is_series(title: str) -> re.Match[str] | None:
    """The match's last group is the unit."""
    return _SERIES.fullmatch(title) or _PRICE.fullmatch(title)


def _is_header(cells: list[str]) -> bool:
    return any(map(_is_time, cells)) and any(map(_is_series, cells))


def _with_units(header: Row, units: Row) -> Row:
    """Join a row of units to the names above it."""
    cells = list(header.cells)
    for index, title in enumerate(cells):
        match, unit = _is_series(title), units.cell(index).strip("()[]-")
        if unit and ((match and not match.groups()[-1]) or title == "time"):
            cells[index] = f"{title} ({unit})"
    return header._replace(cells=cells)


def _drop_totals(faults: Faults, header: Row, rows: list[Row]) -> list[str]:
    """Take off the last rows if they have a word such as "total" and no time, and say so."""
    clocks = [index for index, title in enumerate(header.cells) if _is_time(title)]
    notices: list[str] = []
    while rows and any(map(_FOOTER.fullmatch, rows[-1].cells)):
        if any(re.search(r"^\d|\d:\d", rows[-1].cell(index)) for index in clocks):
            break
        notices.insert(0, f"{faults.place(rows.pop())}: a row of totals is not used")
    return notices


def _columns(
    faults: Faults, header: Row, rows: list[Row], times: tuple[float, ...], mark: str | None
) -> dict[Key, Column]:
    columns = {}
    for index, title in enumerate(header.cells):
        if not (match := _SERIES.fullmatch(title)):
            continue
        key = Key("load" if match[1] == "load" else "solar", int(match[2]) if match[2] else None)
        if key in columns:
            faults.add(header, f"column {shown(title)} repeats an earlier one")
        elif match[3] not in _UNITS:
            faults.add(header, f"column {shown(title)}: units are p.u., %, W, kW, MW and W/m2")
        else:
            values = (_value(faults, row, index, key.kind, match[3], mark) for row in rows)
            columns[key] = Column(times, tuple(values), _UNITS[match[3]][1])
    return columns


def _value(faults: Faults, row: Row, index: int, kind: str, unit: str, mark: str | None) -> float:
    (factor, in_mw), cell = _UNITS[unit], row.cell(index)
    percent = cell.endswith("%") and not in_mw
    text = cell.removesuffix("%").strip() if percent else cell
    # A share is small, so its mark is a decimal one. In kW, 1,250 may be either.
    plain = ungrouped(text, mark) if in_mw or unit == "w/m2" else text
    found = number(plain or "")
    value = (found or 0.0) * (0.01 if percent else factor)
    if plain is None:
        faults.add(row, f"{shown(cell)} {_AMBIGUOUS}")
    elif found is None:
        faults.add(row, f"{kind} must be a number, not {shown(cell)}")
    elif not in_mw and not MIN_SHARE <= value <= MAX_SHARE[kind]:
        faults.add(
            row,
            f"{kind} is a share of the case's value, from 0 to {MAX_SHARE[kind]:g}, not "
            f"{shown(cell)}; name another unit in the header, as in '{kind} (kW)'",
        )
    # Solar records show the inverter's own small draw at night.
    return round(max(value, 0.0) if kind == "solar" else value, 12)


def _prices(faults: Faults, header: Row, rows: list[Row], mark: str | None) -> tuple[float, ...]:
    """Per MWh, or none without a column."""
    prices: list[float] = []
    for index, title in enumerate(header.cells):
        if not (match := _PRICE.fullmatch(title)):
            continue
        if prices:
            faults.add(header, f"column {shown(title)} repeats an earlier one")
        elif not (unit := _PRICE_UNIT.fullmatch(match[1])):
            faults.add(header, f"column {shown(title)}: units are like EUR/MWh, $/kWh and ct/kWh")
        else:
            factor = (1e3 if unit[2] == "k" else 1.0) / (100 if unit[1] else 1)
            prices = [_price(faults, row, row.cell(index), factor, mark) for row in rows]
    faults.raise_any()
    return tuple(prices)


def _price(faults: Faults, row: Row, cell: str, factor: float, mark: str | None) -> float:
    """A currency's sign may stand beside the number, and accountants write (5.00) for -5."""
    money, text = _MONEY.fullmatch(cell), cell
    if money and (money[1] == "(") == bool(money[3]):
        text = money[1].replace("(", "-") + money[2]
    if (plain := ungrouped(text, mark)) is None:
        faults.add(row, f"{shown(cell)} {_AMBIGUOUS}")
    elif (found := number(plain)) is None:
        faults.add(row, f"price must be a number, not {shown(cell)}")
    elif abs(found * factor) > MAX_PRICE:
        faults.add(row, f"price must be within {MAX_PRICE:g} per MWh of 0, not {shown(cell)}")
    else:
        return round(found * factor, 12)
    return 0.0
