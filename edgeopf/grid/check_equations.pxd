from libc.math cimport hypot, sqrt

from edgeopf._core.arena cimport Arena
from edgeopf._core.packed cimport Packed
from edgeopf._core.rows cimport LineRow, ViewRow

cdef struct Branch:
    const LineRow* row
    int start, end  # places among the views
    double complex series, inverse_ratio


cdef class Equations:
    cdef readonly Packed views
    cdef const ViewRow* buses
    cdef Branch* lines
    cdef int* island_of  # each bus's, numbered by their first buses
    cdef int* held_in  # each island's
    cdef readonly int size, line_count, island_count
    cdef Arena arena

    cdef void evaluate(
        self, const double complex* volts, double complex* into_lines, double complex* leaving
    ) noexcept


cdef inline double complex phasor(double re, double im) noexcept:
    cdef double complex value
    value.real, value.imag = re, im
    return value


cdef inline double size_of(double complex value) noexcept:
    """`hypot` is slow, and needed only where the square overflows."""
    cdef double square = value.real * value.real + value.imag * value.imag
    return sqrt(square) if square < 1e300 else hypot(value.real, value.imag)
