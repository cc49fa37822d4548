"""Strings, cell arrays and structs, and the functions that take values of any kind."""

from __future__ import annotations

import re
from collections.abc import Callable
from math import floor, isfinite, log10

import numpy as np

from edgeopf.formats.matlab import values
from edgeopf.formats.matlab.limits import ARRAY_COST, OBJECT_COST, STEP_COST, Budget, MatlabError
from edgeopf.formats.matlab.values import Cells, Numbers, Subscript, Value, as_array, scalar

_MEASURES: dict[str, Callable[[int, int], float | bool]] = {
    "numel": lambda rows, columns: float(rows * columns),
    "length": lambda rows, columns: float(max(rows, columns) if rows and columns else 0),
    "isempty": lambda rows, columns: not (rows and columns),
    "isscalar": lambda rows, columns: rows == columns == 1,
    "isvector": lambda rows, columns: 1 in (rows, columns),
}
NAMES = frozenset({
    *(*_MEASURES, "size", "isequal", "deal", "horzcat", "vertcat"),
    *("struct", "isfield", "rmfield", "cell", "sprintf", "num2str", "strcat", "strcmp", "strcmpi"),
})  # fmt: skip
_FIELD = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_FORMAT_PART = re.compile(r"%%|%[-+ 0]?[0-9]{0,2}(?:\.[0-9]{1,2})?[difegs]|\\[nt\\]|[^%\\]+|.")
_ESCAPES = {"%%": "%", "\\n": "\n", "\\t": "\t", "\\\\": "\\"}
_LONGEST_NUMBER = 420  # characters: 309 digits, the point and 99 decimals


def shape_of(value: Value) -> tuple[int, int]:
    if isinstance(value, Numbers):
        return len(value.data), value.data.shape[1]
    if isinstance(value, dict):
        return 1, 1
    if not value:
        return 0, 0
    return (1, len(value)) if isinstance(value, str) else (len(value), len(value[0]))


def as_text(value: Value) -> str:
    if not isinstance(value, str):
        raise MatlabError("expected a string")
    return value


def joined(parts: list[Value], budget: Budget) -> str:
    texts = list(map(as_text, parts))
    budget.spend(ARRAY_COST + sum(map(len, texts)))
    return "".join(texts)


def transposed(cells: Cells, budget: Budget) -> Cells:
    values.pay_for_text(cells, budget)
    return list(map(list, zip(*cells, strict=True)))


def _place(cells: Cells, subscripts: list[Subscript]) -> tuple[int, int]:
    """The row and column that the braces name, which may lie beyond the ends."""
    if any(subscript is None or subscript.size != 1 for subscript in subscripts):
        raise MatlabError("braces can pick only one cell")
    first, *second = (values.as_whole(s) - 1 for s in subscripts if s is not None)
    if (least := min([first, *second])) < 0:
        raise MatlabError(f"an index must be a whole number from 1, not {least + 1}")
    height, width = shape_of(cells)
    if second:
        return first, second[0]
    if height > 1 and width > 1 and first >= height * width:
        raise MatlabError(f"index {first + 1} is beyond the end, which is {height * width}")
    return (0, first) if height <= 1 else (first, 0) if width == 1 else divmod(first, height)[::-1]


def select_cell(cells: Cells, subscripts: list[Subscript], budget: Budget) -> Value:
    """Evaluate `cells{subscripts}`."""
    budget.spend(ARRAY_COST)
    (row, column), (height, width) = _place(cells, subscripts), shape_of(cells)
    if row >= height or column >= width:
        raise MatlabError(f"this index is beyond the end of a {height}x{width} cell array")
    cell = cells[row][column]
    return cell if isinstance(cell, str) else scalar(cell)


def store_cell(cells: Cells, subscripts: list[Subscript], new: Value, budget: Budget) -> None:
    """Evaluate `cells{subscripts} = new`. Rows may be shared, so they are replaced."""
    (row, column), (height, width) = _place(cells, subscripts), shape_of(cells)
    added = max(height, row + 1) * max(width, column + 1) - height * width
    budget.spend(ARRAY_COST + OBJECT_COST * added + width)
    if column >= width:
        cells[:] = [[*old, *[""] * (column + 1 - width)] for old in cells]
        budget.spend(height * width)
    cells += [[""] * max(width, column + 1)] * (row + 1 - height)
    cells[row] = [*cells[row][:column], values.as_cell(new), *cells[row][column + 1 :]]


def call(name: str, arguments: list[Value], wanted: int, budget: Budget) -> list[Value]:
    """Return the function's outputs, or none if it is not one of these."""
    match name, arguments:
        case _, [x] if name in _MEASURES:
            return [scalar(_MEASURES[name](*shape_of(x)))]
        case "size", [x]:
            sizes = np.array([shape_of(x)], dtype=float)
            return list(map(scalar, sizes[0])) if wanted > 1 else [Numbers(sizes)]
        case "size", [x, Numbers(axis)] if values.as_scalar(axis) in (1, 2):
            return [scalar(float(shape_of(x)[values.as_whole(axis) - 1]))]
        case "deal", [_, *others] if len(others) in (0, wanted - 1):
            sources = arguments if others else arguments * max(wanted, 1)
            return [values.copy_of(source, budget) for source in sources]
        case "horzcat" | "vertcat", _:
            rows = [arguments] if name == "horzcat" else [[x] for x in arguments]
            return [Numbers(values.join_numbers([(row, 0) for row in rows], budget).data)]
        case "isequal", [Numbers(x), Numbers(y)]:
            budget.spend(x.size)
            return [scalar(np.array_equal(x, y))]
    result = _on_structs_and_cells(name, arguments, budget)
    result = _on_strings(name, arguments, budget) if result is None else result
    return [] if result is None else [result]


def _on_structs_and_cells(name: str, arguments: list[Value], budget: Budget) -> Value | None:
    match name, arguments:
        case "struct", _ if len(arguments) % 2 == 0:
            fields = dict(zip(map(as_text, arguments[::2]), arguments[1::2], strict=True))
            is_array = any(isinstance(field, list) for field in fields.values())
            return fields if all(map(_FIELD.fullmatch, fields)) and not is_array else None
        case "isfield", [owner, str(field)]:
            return scalar(isinstance(owner, dict) and field in owner)
        case "rmfield", [dict(owner), str(field)] if field in owner:
            budget.spend(OBJECT_COST * len(owner))
            return {key: value for key, value in owner.items() if key != field}
        case "cell", [_, *_]:
            return _on_structs_and_cells("repmat", [[[""]], *arguments], budget)
        case "repmat", [list(cells), *sizes] if sizes:
            down, across = values.shape_from(list(map(as_array, sizes)))
            height, width = shape_of(cells)
            budget.spend(OBJECT_COST * ((down or 1) * (across or 1) * (height * width or 1)))
            return [row * across for row in cells] * down if across else []
    return None


def _on_strings(name: str, arguments: list[Value], budget: Budget) -> Value | None:
    match name, arguments:
        case "strcmp" | "strcmpi" | "isequal", [str(x), str(y)]:
            budget.spend(len(x) + len(y))
            return scalar(x.lower() == y.lower() if name == "strcmpi" else x == y)
        case "strcat", _:
            budget.spend(sum(len(as_text(part)) for part in arguments))
            return "".join(as_text(part).rstrip() for part in arguments)
        case "num2str", [Numbers(x)] if x.size == 1 and isfinite(number := float(x.item())):
            digits = 16 if number.is_integer() else max(floor(log10(abs(number))), 0) + 5
            return f"{number:.{digits}g}"
        case "sprintf", [str(template), *rest]:
            return _sprintf(template, rest, budget)
    return None


def _sprintf(template: str, arguments: list[Value], budget: Budget) -> str | None:
    """Fill a format that has one conversion for each argument."""
    budget.spend(STEP_COST * len(template) + _LONGEST_NUMBER * len(arguments))
    items, parts = list(map(values.as_cell, reversed(arguments))), []
    for part in _FORMAT_PART.findall(template):
        if part in _ESCAPES or part[0] not in "%\\":
            parts.append(_ESCAPES.get(part, part))
        elif items and _fits(items[-1], part):
            parts.append(part % items.pop())
            budget.spend(len(parts[-1]))
        else:
            return None
    return None if items else "".join(parts)


def _fits(item: str | float, conversion: str) -> bool:
    """Tell whether Python's conversion gives what MATLAB's does."""
    if isinstance(item, str):
        return conversion[-1] == "s"
    return conversion[-1] in ("difeg" if item.is_integer() else "feg") and isfinite(item)
