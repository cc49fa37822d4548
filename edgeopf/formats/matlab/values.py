"""MATLAB's values, and how they are joined and indexed."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeopf.formats.matlab.limits import (
    ARRAY_COST,
    MAX_NESTING,
    MAX_NUMBERS,
    OBJECT_COST,
    STEP_COST,
    Budget,
    MatlabError,
)

Array = NDArray[Any]  # two dimensions, of floats or booleans
Subscript = Array | None  # None is `:`


@dataclass(slots=True)
class Numbers:
    data: Array
    lines: NDArray[np.int64] | None = None  # where each row was written


Cells = list[list[str | float]]
Value: TypeAlias = "Numbers | str | Cells | dict[str, Value]"


def scalar(value: float) -> Numbers:
    return Numbers(np.array(value, ndmin=2))


def as_array(value: Value) -> Array:
    if isinstance(value, Numbers):
        return value.data
    kind = {str: "a string", list: "a cell array", dict: "a struct"}[type(value)]
    raise MatlabError(f"expected numbers, but found {kind}")


def as_scalar(data: Array) -> float:
    if data.size != 1:
        raise MatlabError(f"expected one number, but found a {size_of(data)} matrix")
    return float(data.item())


def as_whole(data: Array) -> int:
    if not ((value := as_scalar(data)).is_integer() and abs(value) < 2**31):
        raise MatlabError(f"expected a whole number below 2^31, but found {value:g}")
    return int(value)


def as_logical(data: Array) -> Array:
    if np.isnan(data).any():
        raise MatlabError("NaN is neither true nor false")
    return data.astype(bool)


def shape_from(arguments: list[Array]) -> tuple[int, int]:
    """Read a size as `zeros` takes it."""
    if sum(argument.size for argument in arguments) <= 2:
        sizes = [float(size) for argument in arguments for size in argument.ravel().tolist()] or [
            1.0
        ]
        if all(size.is_integer() for size in sizes):
            return max(int(sizes[0]), 0), max(int(sizes[-1]), 0)
    raise MatlabError("a size must be one or two whole numbers")


def size_of(data: Array) -> str:
    return "x".join(map(str, data.shape))


def copy_of(value: Value, budget: Budget, depth: int = 0) -> Value:
    """Copy what can be changed in place, which strings and the rows of cell arrays cannot."""
    if isinstance(value, Numbers):
        budget.spend_on(*value.data.shape)
        return Numbers(value.data.copy(), value.lines)
    if isinstance(value, dict):
        if depth > MAX_NESTING:
            raise MatlabError(f"structs are nested deeper than the limit of {MAX_NESTING}")
        budget.spend(10 * OBJECT_COST * len(value))
        return {name: copy_of(field, budget, depth + 1) for name, field in value.items()}
    pay_for_text([[value]] if isinstance(value, str) else value, budget)
    return value[:]


def pay_for_text(cells: Cells, budget: Budget, line: int = 0) -> None:
    """Strings are shared in memory, but each use of one may be written out again."""
    characters = sum(len(cell) for row in cells for cell in row if isinstance(cell, str))
    budget.spend(OBJECT_COST * sum(map(len, cells)) + characters, line)


def join_numbers(rows: list[tuple[list[Value], int]], budget: Budget) -> Numbers:
    """Build a matrix from its rows' items, each row with its line."""
    budget.spend(ARRAY_COST // 2)
    blocks: list[Array] = []
    lines = []
    for items, line in rows:
        try:
            parts = [data for data in map(as_array, items) if data.size]
        except MatlabError as error:
            raise MatlabError(f"{error} inside [ ]", line) from None
        if not parts:
            continue
        if len({len(part) for part in parts}) > 1:
            raise MatlabError("matrices side by side must have equally many rows", line)
        budget.spend(ARRAY_COST // 2 + sum(STEP_COST // 2 + part.size for part in parts), line)
        blocks.append(parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1))
        _check_width(blocks[-1].shape[1], blocks[0].shape[1], line)
        first = items[0]
        known = first.lines if isinstance(first, Numbers) and first.data is parts[0] else None
        lines.append(np.full(len(parts[0]), line) if known is None else known)
    if not blocks:
        return Numbers(np.zeros((0, 0)))
    return Numbers(np.concatenate(blocks), np.concatenate(lines))


def as_cell(value: Value) -> str | float:
    """What a cell holds of a value. An empty cell holds the empty string."""
    if isinstance(value, str):
        return value
    return as_scalar(data) if (data := as_array(value)).size else ""


def join_cells(rows: list[tuple[list[Value], int]], budget: Budget) -> Cells:
    """Build a cell array of strings and single numbers."""
    cells: Cells = []
    for items, line in rows:
        if len(items) == 1 and isinstance(items[0], list):
            block = items[0]
        else:
            block = [list(map(as_cell, items))]
        if block:
            pay_for_text(block, budget, line)
            cells += block
            _check_width(len(block[0]), len(cells[0]), line)
    return cells


def _check_width(width: int, wanted: int, line: int) -> None:
    if width != wanted:
        raise MatlabError(f"this row has {width} columns, but those above it have {wanted}", line)


def _positions(subscript: Subscript, extent: int, may_grow: bool = False) -> NDArray[np.intp]:
    """Turn one subscript into positions from 0."""
    if subscript is None:
        return np.arange(extent)
    flat = subscript.ravel(order="F")
    numbers = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    wrong = ~(numbers >= 1) | (numbers != np.floor(numbers))
    if wrong.any():
        raise MatlabError(f"an index must be a whole number from 1, not {numbers[wrong][0]:g}")
    if numbers.size and numbers.max() > (MAX_NUMBERS if may_grow else extent):
        raise MatlabError(f"index {numbers.max():g} is beyond the end, which is {extent}")
    return numbers.astype(np.intp) - 1


def _single_place(data: Array, subscripts: list[Subscript]) -> tuple[int, int] | None:
    """The row and column, if the subscripts are the plain numbers of one that is there.

    Loops mostly index so, and this is ten times as quick as the general way.
    """
    numbers = [s.item() for s in subscripts if s is not None and s.size == 1 and s.dtype != bool]
    if len(numbers) < len(subscripts) or not all(map(float.is_integer, numbers)) or not data.size:
        return None
    row, column = int(numbers[0]) - 1, int(numbers[-1]) - 1
    if len(numbers) == 1:
        column, row = divmod(row, len(data))
    return (row, column) if 0 <= row < len(data) and 0 <= column < data.shape[1] else None


def select(source: Numbers, subscripts: list[Subscript], budget: Budget) -> Numbers:
    """Evaluate `source(subscripts)`."""
    data = source.data
    budget.spend(3 * STEP_COST)
    if place := _single_place(data, subscripts):
        return scalar(data[place])
    budget.spend(3 * ARRAY_COST)
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, data.shape)
        budget.spend_on(len(rows), len(columns))
        lines = None if source.lines is None else source.lines[rows]
        return Numbers(data[np.ix_(rows, columns)], lines)
    (subscript,) = subscripts
    positions = _positions(subscript, data.size)
    budget.spend(len(positions))
    picked = data.T.flat[positions]
    if subscript is None:
        shape = (len(picked), 1)
    elif data.size != 1 and 1 in data.shape and 1 in subscript.shape:
        shape = (1, len(picked)) if len(data) == 1 else (len(picked), 1)
    elif subscript.dtype == bool:
        shape = (1, len(picked)) if len(subscript) == 1 else (len(picked), 1)
    else:
        shape = subscript.shape
    return Numbers(picked.reshape(shape, order="F"))


def store(
    target: Numbers, subscripts: list[Subscript], new: Array, line: int, budget: Budget
) -> None:
    """Evaluate `target(subscripts) = new` in place, growing the target as needed."""
    if target.data.dtype == bool and new.dtype != bool:
        budget.spend(target.data.size)
        target.data = target.data.astype(float)
    budget.spend(3 * STEP_COST)
    if new.size == 1 and (place := _single_place(target.data, subscripts)):
        target.data[place] = new.item()
        return
    budget.spend(4 * ARRAY_COST)
    if len(subscripts) == 1:
        _store_linear(target, subscripts[0], new, line, budget)
        return
    extents = target.data.shape if any(target.data.shape) else new.shape
    rows, columns = (_positions(s, n, True) for s, n in zip(subscripts, extents, strict=True))
    shape = (len(rows), len(columns))
    budget.spend_on(*shape)
    if new.size != 1 and [n for n in new.shape if n != 1] != [n for n in shape if n != 1]:
        raise MatlabError(f"cannot put a {size_of(new)} matrix in {shape[0]}x{shape[1]} places")
    if all(shape):
        _grow(target, int(rows.max()) + 1, int(columns.max()) + 1, line, budget)
        target.data[np.ix_(rows, columns)] = new if new.size == 1 else new.reshape(shape)


def _store_linear(
    target: Numbers, subscript: Subscript, new: Array, line: int, budget: Budget
) -> None:
    (height, width), size = target.data.shape, target.data.size
    positions = _positions(subscript, size, may_grow=height <= 1 or width == 1)
    budget.spend(len(positions))
    if new.size not in (1, len(positions)):
        raise MatlabError(f"cannot put {new.size} numbers in {len(positions)} places")
    if (length := int(positions.max(initial=-1)) + 1) > size:
        shape = (1, length) if height <= 1 else (length, 1)
        _grow(target, *shape, line, budget)
    target.data.T.flat[positions] = new.ravel(order="F")


def _grow(target: Numbers, height: int, width: int, line: int, budget: Budget) -> None:
    old_height, old_width = target.data.shape
    if height <= old_height and width <= old_width:
        return
    height, width = max(height, old_height), max(width, old_width)
    budget.spend_on(height, width)
    grown = np.zeros((height, width), target.data.dtype)
    grown[:old_height, :old_width] = target.data
    target.data = grown
    if target.lines is not None:
        target.lines = np.append(target.lines, np.full(height - old_height, line))


def delete(target: Numbers, subscripts: list[Subscript], budget: Budget) -> None:
    """Evaluate `target(subscripts) = []` in place."""
    if len(subscripts) == 1 and 1 in target.data.shape:
        subscripts = [None, *subscripts] if len(target.data) == 1 else [*subscripts, None]
    if len(subscripts) == 1 or all(subscript is not None for subscript in subscripts):
        raise MatlabError("only whole rows or columns can be deleted")
    budget.spend(3 * ARRAY_COST)
    axis = 0 if subscripts[1] is None else 1
    positions = _positions(subscripts[axis], target.data.shape[axis])
    budget.spend_on(*target.data.shape)
    target.data = np.delete(target.data, positions, axis)
    if axis == 0 and target.lines is not None:
        target.lines = np.delete(target.lines, positions)
