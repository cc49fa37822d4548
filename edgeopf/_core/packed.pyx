"""Named tuples in one flat buffer, so that many views or answers need no Python object each.

The buffer is made of 8-byte cells, and the records stand at its start, field after field as their
annotations give them. A float, an int, a bool and the code of a text take one cell, and a missing
float is NaN. A record within a record stands in place. A tuple of any length is a Span, and so is
an optional record, with a count of 0 or 1. rows.pxd has the same layout as structs.
"""

cimport cython
from cpython.buffer cimport PyBuffer_FillInfo
from cpython.tuple cimport PyTuple_GetSlice, PyTuple_Size
from libc.math cimport NAN, isnan
from libc.stdint cimport INT32_MAX
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

from edgeopf._core.buffers cimport address_of

from collections.abc import Sequence
from types import GenericAlias
from typing import Literal, get_args, get_origin

STATUS_NAMES = ("not_converged", "optimal", "infeasible")  # these texts always have codes 0 to 2

cdef object build = tuple.__new__  # several times faster than a named tuple's constructor
cdef dict FIRST_CODES = {name: code for code, name in enumerate(STATUS_NAMES)}
cdef dict SHAPES = {}
cdef dict SCALARS = {float: NUMBER, int: WHOLE, bool: FLAG, str: TEXT}


@cython.final
cdef class Shape:
    """How the values of one annotation are laid out."""

    def __init__(self, kind):
        origin, options = get_origin(kind), get_args(kind)
        self.width = 1
        if kind in SCALARS or origin is Literal:
            self.form = SCALARS.get(kind, TEXT)
        elif type(None) in options:
            self.item = shape_of(options[0])
            self.form = OPTIONAL_NUMBER if self.item.form == NUMBER else OPTIONAL_RECORD
        elif ... in options:
            self.form, self.item = SEQUENCE, shape_of(options[0])
        else:
            self.form, self.kind = RECORD, origin or kind
            self.parts = tuple(map(shape_of, options or kind.__annotations__.values()))
            self.width = sum([part.width for part in self.parts])

    def dtype(self):
        """The layout as numpy's `dtype` takes it."""
        if self.form == RECORD:
            names = getattr(self.kind, "_fields", None) or [""] * len(self.parts)
            return [(name, part.dtype()) for name, part in zip(names, self.parts)]
        if self.form == SEQUENCE or self.form == OPTIONAL_RECORD:
            return [("first", "i4"), ("count", "i4")]
        return "f8" if self.form == NUMBER or self.form == OPTIONAL_NUMBER else "i8"


cpdef Shape shape_of(kind):
    if (shape := SHAPES.get(kind)) is None:
        shape = SHAPES[kind] = Shape(kind)
    return shape


cdef class Packed:
    """An immutable sequence of records, which are built on first use.

    The constructor copies a buffer that holds `count` records, and whose spans all lie within it.
    """

    def __init__(self, kind, Py_ssize_t count, cells, texts=STATUS_NAMES):
        cdef Py_ssize_t size = 0
        cdef const void* source = address_of(cells, &size)
        if self.shape is not None:
            raise TypeError("packed records cannot be changed")
        self.shape, self.codes = shape_of(kind), {text: k for k, text in enumerate(texts)}
        self.size = size // sizeof(Cell)
        self.grow(self.size)
        if not 0 <= count * self.shape.width <= self.size:
            raise ValueError(f"{size} bytes cannot hold {count} records")
        self.count = count
        memcpy(self.cells, source, self.size * sizeof(Cell))

    def __dealloc__(self):
        free(self.cells)

    cdef int grow(self, Py_ssize_t capacity) except -1:
        cdef Cell* moved = NULL
        if capacity < INT32_MAX and <size_t>capacity < <size_t>-1 // sizeof(Cell):
            moved = <Cell*>realloc(self.cells, (capacity + 1) * sizeof(Cell))
        if moved == NULL:
            raise MemoryError()
        self.cells, self.capacity = moved, capacity
        return 0

    cdef Span extend(self, Py_ssize_t count, Py_ssize_t width) except *:
        """Add zeroed room for `count` records."""
        cdef Py_ssize_t first = self.size, size = first + count * width
        if count == 0:
            return Span(first, 0)
        if size > self.capacity:
            self.grow(size + first // 2)
        memset(self.cells + first, 0, count * width * sizeof(Cell))
        self.size = size
        return Span(first, count)

    cdef int64_t code(self, text) except -1:
        return self.codes.setdefault(text, len(self.codes))

    cdef int write(self, Shape shape, value, Py_ssize_t at) except -1:
        cdef Shape part
        cdef Span span
        cdef tuple fields
        cdef Py_ssize_t k
        if shape.form == NUMBER:
            self.cells[at].number = value
        elif shape.form == OPTIONAL_NUMBER:
            self.cells[at].number = NAN if value is None else value
        elif shape.form == WHOLE:
            self.cells[at].whole = value
        elif shape.form == FLAG:
            self.cells[at].whole = bool(value)
        elif shape.form == TEXT:
            self.cells[at].whole = self.code(value)
        elif shape.form == RECORD:
            fields = as_tuple(value)
            if len(fields) != len(shape.parts):
                raise TypeError(f"expected a {shape.kind.__name__} of {len(shape.parts)} fields")
            for k in range(len(fields)):
                part = <Shape>shape.parts[k]
                self.write(part, fields[k], at)
                at += part.width
        else:
            if shape.form == OPTIONAL_RECORD:
                value = () if value is None else (value,)
            span = self.append(shape.item, value)
            self.cells[at].span = span
        return 0

    cdef Span append(self, Shape shape, values) except *:
        cdef tuple items = as_tuple(values)
        cdef Span span = self.extend(len(items), shape.width)
        cdef Py_ssize_t k
        for k in range(span.count):
            self.write(shape, items[k], span.first + k * shape.width)
        return span

    def records(self):
        if self.built is None:
            self.built = read_all(self.shape, self.cells, Span(0, self.count), list(self.codes))
        return self.built

    def gather(self, *path):
        """The cells of one field's records, of all records in turn. More names lead deeper."""
        cdef Packed found = blank(self.shape.kind, 0, 0)
        cdef list offsets = [], shapes = [self.shape]
        for name in path:
            shape = shapes.pop()
            index = (<Shape>shape).kind._fields.index(name)
            offsets.append((shape.width, sum([x.width for x in (<Shape>shape).parts[:index]])))
            shapes.append((<Shape>(<Shape>shape).parts[index]).item)
        collect(self.cells, Span(0, self.count), offsets, 0, shapes[0].width, found)
        return (<char*>found.cells)[:found.size * sizeof(Cell)]

    @classmethod
    def __class_getitem__(cls, kind):
        return GenericAlias(cls, kind)

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        return self.records().__getitem__(index)

    def __iter__(self):
        return iter(self.records())

    def __eq__(self, other):
        return self.records() == (other.records() if isinstance(other, Packed) else other)

    def __hash__(self):
        return hash(self.records())

    def __add__(self, other):
        return (*self, *other)

    def __radd__(self, other):
        return (*other, *self)

    def __repr__(self):
        return f"<{self.count} packed {self.shape.kind.__name__} records>"

    def __reduce__(self):
        return Packed, (self.shape.kind, self.count, bytes(memoryview(self)), tuple(self.codes))

    def __getbuffer__(self, Py_buffer* buffer, int flags):
        PyBuffer_FillInfo(buffer, self, self.cells, self.size * sizeof(Cell), True, flags)


Sequence.register(Packed)


cdef Packed blank(kind, Py_ssize_t count, Py_ssize_t room):
    """Zeroed records for compiled code to fill in, which expects to add `room` more cells."""
    cdef Packed packed = Packed.__new__(Packed)
    packed.shape, packed.codes, packed.count = shape_of(kind), FIRST_CODES.copy(), count
    packed.grow(count * packed.shape.width + room)
    packed.extend(count, packed.shape.width)
    return packed


cpdef Packed pack(kind, records):
    """The records packed, which they may be already."""
    if isinstance(records, Packed) and (<Packed>records).shape.kind is kind:
        return records
    cdef Packed packed = blank(kind, 0, 0)
    packed.built = tuple(records)
    packed.count = packed.append(packed.shape, packed.built).count
    return packed


cdef inline tuple as_tuple(values):
    """A plain copy: under the limited API, a named tuple's items are fetched by a method call."""
    if isinstance(values, tuple):
        return PyTuple_GetSlice(values, 0, PyTuple_Size(values))
    return tuple(values)


cdef object read(Shape shape, const Cell* cells, Py_ssize_t at, list texts):
    cdef Cell cell = cells[at]
    cdef Shape part
    cdef list fields
    if shape.form == NUMBER:
        return cell.number
    if shape.form == OPTIONAL_NUMBER:
        return None if isnan(cell.number) else cell.number
    if shape.form == WHOLE:
        return cell.whole
    if shape.form == FLAG:
        return cell.whole != 0
    if shape.form == TEXT:
        return texts[cell.whole]
    if shape.form == SEQUENCE:
        return read_all(shape.item, cells, cell.span, texts) if cell.span.count else ()
    if shape.form == OPTIONAL_RECORD:
        return read(shape.item, cells, cell.span.first, texts) if cell.span.count else None
    fields = []
    for part in shape.parts:
        fields.append(read(part, cells, at, texts))
        at += part.width
    return build(shape.kind, fields)


cdef tuple read_all(Shape shape, const Cell* cells, Span span, list texts):
    cdef Py_ssize_t k
    return tuple([
        read(shape, cells, span.first + k * shape.width, texts) for k in range(span.count)
    ])


cdef int collect(
    const Cell* cells, Span span, list steps, int depth, Py_ssize_t width, Packed found
) except -1:
    """Each step has the width of the records at its depth, and where their field stands."""
    cdef Py_ssize_t k, stride, offset
    cdef Span room
    if depth == len(steps):
        room = found.extend(span.count, width)
        memcpy(found.at(room), cells + span.first, span.count * width * sizeof(Cell))
        return 0
    stride, offset = steps[depth]
    for k in range(span.count):
        collect(cells, cells[span.first + k * stride + offset].span, steps, depth + 1, width, found)
    return 0
