from libc.stdint cimport int32_t, int64_t

# Records that follow one another: the cell at which they begin, and how many there are.
cdef struct Span:
    int32_t first, count

cdef union Cell:
    double number
    int64_t whole
    Span span

cdef enum Form:
    NUMBER
    OPTIONAL_NUMBER
    WHOLE
    FLAG
    TEXT
    RECORD
    OPTIONAL_RECORD
    SEQUENCE


cdef class Shape:
    cdef Form form
    cdef readonly int width  # in cells
    cdef object kind  # of a record
    cdef tuple parts  # a record's fields
    cdef Shape item  # what a span leads to


cdef class Packed:
    cdef Shape shape
    cdef Cell* cells
    cdef Py_ssize_t count, size, capacity
    cdef dict codes  # of the texts
    cdef tuple built

    cdef int grow(self, Py_ssize_t capacity) except -1
    cdef Span extend(self, Py_ssize_t count, Py_ssize_t width) except *
    cdef int64_t code(self, text) except -1
    cdef int write(self, Shape shape, value, Py_ssize_t at) except -1
    cdef Span append(self, Shape shape, values) except *

    cdef inline void* at(self, Span span) noexcept nogil:
        """Valid until more is added."""
        return self.cells + span.first


cpdef Shape shape_of(kind)
cdef Packed blank(kind, Py_ssize_t count, Py_ssize_t room)
cpdef Packed pack(kind, records)
