"""A profile's cells as numbers, and the problems that reading them has shown."""

import re
import unicodedata
from pathlib import Path

from edgeopf.csv_table import Row
from edgeopf.errors import InputError

MAX_PROBLEMS = 20

NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d{1,2})?", re.ASCII)
GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # thousands, or three decimals


class Faults:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problems: list[str] = []

    def place(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"

    def add(self, row: Row, text: str) -> None:
        self.problems.append(f"{self.place(row)}: {text}")
        if len(self.problems) >= MAX_PROBLEMS:
            raise InputError(*self.problems, f"{self.path}: stopped after {MAX_PROBLEMS} problems")

    def raise_any(self) -> None:
        if self.problems:
            raise InputError(*self.problems)


def clean(cell: str) -> str:
    text = cell[:100]
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    return " ".join(text.split()).lower()


def number(text: str) -> float | None:
    return float(text.replace(",", ".")) if len(text) < 40 and NUMBER.fullmatch(text) else None


def decimal_mark(cells: list[str], separator: str) -> str | None:
    """The mark that the file's unambiguous numbers agree on."""
    marks: set[str] = set()
    for cell in set(cells):
        if EITHER.fullmatch(cell):
            continue
        if grouped := GROUPED.fullmatch(cell):
            marks.update(grouped[2] or "")
        elif NUMBER.fullmatch(cell):
            marks.update(mark for mark in ".," if mark in cell)
    if not marks and separator == ",":
        return "."
    return marks.pop() if len(marks) == 1 else None


def ungrouped(text: str, mark: str | None) -> str | None:
    """Without thousands separators. None if 1,250 may be either, for want of a decimal mark."""
    if not (grouped := GROUPED.fullmatch(text)):
        return text
    if EITHER.fullmatch(text) and mark in (None, grouped[1]):
        return mark and text
    return text.replace(grouped[1], "")
