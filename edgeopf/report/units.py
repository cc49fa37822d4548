"""Numbers as people read them. Devices import this module, so it needs no numpy."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class PowerUnits(NamedTuple):
    per_mega: float
    active: str
    reactive: str
    apparent: str


MEGA, KILO = PowerUnits(1, "MW", "MVAr", "MVA"), PowerUnits(1e3, "kW", "kvar", "kVA")


def number(value: float, digits: int = 4) -> str:
    """So many significant digits, all whole ones kept, and an exponent only at the extremes."""
    if value == 0:
        return "0"
    if not 1e-6 <= abs(value) < 1e12:
        return f"{value:.{min(digits, 3) - 1}e}"
    return fixed(value, decimals_for(value, digits))


def decimals_for(value: float, digits: int = 4) -> int:
    """The decimals that show a value with so many significant digits."""
    return min(9, max(0, digits - 1 - math.floor(math.log10(abs(value) or 1))))


def fixed(value: float, decimals: int) -> str:
    """A set number of decimals, as in a column, and never a minus zero."""
    return f"{value:z,.{decimals}f}" if abs(value) < 1e12 else f"{value:.2e}"


def duration(seconds: float) -> str:
    """A time in the largest unit that fits."""
    for size, unit in ((1.0, "s"), (1e-3, "ms")):
        if seconds >= size:
            return f"{number(seconds / size, 3)} {unit}"
    return f"{number(seconds * 1e6, 3)} us"


def data_size(count: float) -> str:
    """Bytes, in the largest decimal unit that fits."""
    for size, unit in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if count >= size:
            return f"{number(count / size, 3)} {unit}"
    return f"{count:.0f} B"


def counted(count: int, noun: str, plural: str = "") -> str:
    """Such as `1 bus` or `1,200 buses`."""
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def columns(rows: Sequence[Sequence[str]], *, labelled: bool = False) -> list[str]:
    """Align cells to the right; if the rows are labelled, the first column to the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if labelled else ">", *">" * (len(widths) - 1)]
    layout = "".join(f"  {{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return [layout.format(*row) for row in rows]
