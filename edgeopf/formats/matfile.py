"""Reads MATLAB's binary files of versions 5 to 7.

scipy's reader trusts a file's sizes and type codes, and a damaged file crashes the interpreter.
This one checks each of them against the bytes that are there.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopf import files
from edgeopf.errors import InputError
from edgeopf.formats import matpower
from edgeopf.formats.matlab.limits import MAX_NESTING, MAX_NUMBERS
from edgeopf.grid import Case

MAX_UNPACKED_BYTES = 256 << 20
MAX_ARRAYS = 500_000  # variables, fields and cells

_VARIABLE_COST = 10  # unpacking a variable takes as long as counting so many arrays
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_TEXT_TYPES = {1: "latin-1", 2: "latin-1", 4: "utf-16", 16: "utf-8", 17: "utf-16", 18: "utf-32"}
_CELL, _STRUCT, _CHAR, _NUMERIC_CLASSES = 1, 2, 4, range(6, 16)
_COMPLEX = 0x800

Element = tuple[int, memoryview]  # a type code and its bytes


class _Unread:
    """Stands for a sparse matrix, an object or a function, so that its field is still named."""


class _DamagedError(Exception):
    pass


def read(path: Path) -> Case:
    """Read the struct `mpc`, or else the only struct that is a case, or else loose variables."""
    data = files.read_bytes(path, matpower.MAX_FILE_BYTES)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:_HEADER_BYTES])
    if order is None:
        raise InputError(f"{path}: not a MAT-file of version 5 to 7; write one with save -v7")
    try:
        variables = _Reader(order).variables(memoryview(data)[_HEADER_BYTES:])
    except _DamagedError as error:
        raise InputError(f"{path}: cannot read this MAT-file: {error}") from None
    cases = {k: v for k, v in variables.items() if isinstance(v, dict) and "bus" in v}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds several cases, and none is named mpc")
    fields = cases.get("mpc") or next(iter(cases.values()), variables)
    return matpower.from_fields(fields, path.stem, str(path))


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._limits = {"bytes": MAX_UNPACKED_BYTES, "arrays": MAX_ARRAYS, "numbers": MAX_NUMBERS}
        self._left: dict[str, float] = dict(self._limits)

    def variables(self, data: memoryview) -> dict[str, Any]:
        elements = []
        for element in self._elements(data):
            self._spend("arrays", _VARIABLE_COST)
            if element[0] == _COMPRESSED:
                self._survey(unpacked := self._unpack(element[1]))
                element = _next(self._elements(unpacked))
            elements.append(element)
        self._survey(data)
        self._left = dict(self._limits)
        arrays = (self._array(element, depth=0) for element in elements)
        return {name: value for name, value in arrays if name}

    def _survey(self, data: memoryview) -> None:
        """Count from the headers alone, so that a file beyond a limit is refused before it is read.

        Reading counts again, as a damaged header can mislead this count.
        """
        header = struct.Struct(f"{self._order}II8xI12xII")  # the tag, the class and the shape
        ends: list[int] = []  # of the cell arrays and structs that this element is in
        position = numbers = 0
        arrays, most, last = 0.0, self._left["arrays"], len(data) - header.size
        while position <= last and arrays <= most:
            tag, size, flags, rows, columns = header.unpack_from(data, position)
            kind, end = flags & 0xFF, position + 8 + (0 if tag >> 16 else size + -size % 8)
            if tag != _MATRIX or size < 32:  # a part of its parent's header, or an empty array
                arrays += 1 / 2
            elif kind in (_CELL, _STRUCT):
                ends = [*(outer for outer in ends if outer > position), end]
                if len(ends) > MAX_NESTING + 1:
                    raise _DamagedError(f"it is nested deeper than the limit of {MAX_NESTING}")
                arrays, end = arrays + 2, position + 8
            elif kind == _CHAR:
                arrays += rows or 1
            else:
                arrays, numbers = arrays + 1, numbers + min(rows * columns, size)
            position = end
        self._spend("arrays", arrays)
        self._spend("numbers", numbers)

    def _spend(self, what: str, amount: float) -> None:
        self._left[what] -= amount
        if self._left[what] < 0:
            raise _DamagedError(f"it holds more than the limit of {self._limits[what]:,} {what}")

    def _unpack(self, packed: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        try:
            data = stream.decompress(packed, int(self._left["bytes"]) + 1)
        except zlib.error:
            raise _DamagedError("its compressed data are damaged") from None
        self._spend("bytes", len(data))
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if kind >> 16:  # up to four bytes share the eight of their tag
                yield kind & 0xFFFF, data[position + 4 : position + 4 + min(kind >> 16, 4)]
                position += 8
                continue
            start = position + 8
            if start + size > len(data):
                raise _DamagedError("it is cut short")
            yield kind, data[start : start + size]
            position = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if position < len(data):
            raise _DamagedError("it is cut short")

    def _numbers(self, element: Element) -> NDArray[Any]:
        kind, data = element
        if kind not in _NUMBER_TYPES or len(data) % int(_NUMBER_TYPES[kind][1]):
            raise _DamagedError("a block of numbers is damaged")
        return np.frombuffer(data, self._order + _NUMBER_TYPES[kind])

    def _sizes(self, element: Element) -> list[int]:
        sizes = self._numbers(element)
        if sizes.dtype.kind == "f" or not 0 < len(sizes) <= 32 or sizes.min() < 0:
            raise _DamagedError("an array's header is damaged")
        return [int(size) for size in sizes]

    def _array(self, element: Element, depth: int) -> tuple[str, Any]:
        """Return an array's name, and its value in the form that a `.m` file would give."""
        self._spend("arrays", 1)
        if element[0] != _MATRIX:
            raise _DamagedError("an array is damaged")
        if depth > MAX_NESTING:
            raise _DamagedError(f"it is nested deeper than the limit of {MAX_NESTING}")
        if not element[1]:
            return "", np.zeros((0, 0))
        parts = self._elements(element[1])
        flags = self._sizes(_next(parts))[0]
        kind = flags & 0xFF
        if kind > _NUMERIC_CLASSES[-1] + 1:  # an opaque object has a name and no shape
            return _name(_next(parts)[1]), _Unread()
        shape, name = self._sizes(_next(parts)), _name(_next(parts)[1])
        if len(shape) != 2:
            return name, _Unread()
        rows, columns = shape if prod(shape) else (0, 0)
        if kind in _NUMERIC_CLASSES:
            real = self._matrix(_next(parts), rows, columns)
            is_complex = flags & _COMPLEX and self._matrix(_next(parts), rows, columns).any()
            return name, _Unread() if is_complex else real
        if not rows:
            return name, "" if kind == _CHAR else []
        if kind == _CHAR:
            return name, self._text(_next(parts), rows)
        if kind == _CELL:
            cells = [_cell(self._array(_next(parts), depth + 1)[1]) for _ in range(rows * columns)]
            return name, [cells[row::rows] for row in range(rows)]
        if kind == _STRUCT and rows == columns == 1:
            return name, self._struct(parts, depth)
        return name, _Unread()

    def _matrix(self, element: Element, rows: int, columns: int) -> NDArray[np.float64]:
        numbers = self._numbers(element)
        if len(numbers) != rows * columns:
            raise _DamagedError("a matrix does not have the size that it states")
        self._spend("numbers", len(numbers))
        with np.errstate(invalid="ignore"):
            return numbers.astype(float).reshape((rows, columns), order="F")

    def _text(self, element: Element, rows: int) -> str | list[list[str]]:
        if element[0] not in _TEXT_TYPES or rows > len(element[1]) + 1:
            raise _DamagedError("a string is damaged")
        encoding = _TEXT_TYPES[element[0]]
        if encoding in ("utf-16", "utf-32"):
            encoding += "-le" if self._order == "<" else "-be"
        text = str(element[1], encoding, "replace")
        if rows == 1:
            return text
        self._spend("arrays", rows)
        return [[text[row::rows].rstrip()] for row in range(rows)]

    def _struct(self, parts: Iterator[Element], depth: int) -> dict[str, Any]:
        width, names = max(self._sizes(_next(parts))[0], 1), _next(parts)[1]
        return {
            _name(names[start : start + width]): self._array(_next(parts), depth + 1)[1]
            for start in range(0, len(names), width)
        }


def _next(parts: Iterator[Element]) -> Element:
    if (element := next(parts, None)) is None:
        raise _DamagedError("it is cut short")
    return element


def _name(data: memoryview) -> str:
    return bytes(data[:64]).partition(b"\0")[0].decode("latin-1")


def _cell(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size <= 1:
        return value.item() if value.size else ""
    return value if isinstance(value, str) else _Unread()
