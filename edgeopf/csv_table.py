"""The one reader of users' CSV files, as spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edgeopf.errors import InputError
from edgeopf.files import read_text

MAX_TITLE_LINES = 50  # above the header, not counting empty lines and comments
_SEPARATORS = ";\t|,"  # the comma loses a tie, since it is also a decimal mark
_COMMENT = re.compile(r'(?m)^[ \t]*(#|# .*|"# .*)$')  # but not #N/A


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


class CsvTable(NamedTuple):
    separator: str
    header: Row | None
    rows: list[Row]  # below the header, without empty rows and comments


def read_csv(
    path: Path,
    max_bytes: int,
    is_header: Callable[[list[str]], bool],
    clean: Callable[[str], str] = str.strip,
) -> CsvTable:
    """The separator is the one that shows a header, or else the one that most lines hold."""
    lines = [f"{line}\n" for line in _COMMENT.sub("", read_text(path, max_bytes)).split("\n")]

    def rows(part: Iterable[str], separator: str, skipped: int) -> Iterator[Row]:
        records = csv.reader(part, delimiter=separator, skipinitialspace=True)
        try:
            for record in records:
                if any(cells := list(map(clean, record))):
                    yield Row(skipped + records.line_num, cells)
        except csv.Error as error:
            raise InputError(f"{path}, line {skipped + records.line_num}: {error}") from None

    filled = (index for index, line in enumerate(lines) if line.strip())
    for index in islice(filled, MAX_TITLE_LINES + 1):
        for separator in _SEPARATORS:
            header = None
            with suppress(InputError):
                header = next(rows([lines[index]], separator, index), None)
            if header and is_header(header.cells):
                below = rows(lines[index + 1 :], separator, index + 1)
                return CsvTable(separator, header, list(below))
    separator = max(_SEPARATORS, key=lambda mark: sum(mark in line for line in lines))
    return CsvTable(separator, None, list(rows(lines, separator, 0)))
