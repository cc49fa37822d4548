from edgeopf._core.island cimport IslandTotals
from edgeopf._core.tree cimport TreeAgent

# A typical bus's load and marginal cost. All buses of an island must use the very same.
cdef struct Scales:
    double power, price

# What a bus keeps of its tree from one solve to the next.
cdef struct Place:
    double root, reference
    Scales scales
    double depth, parent, shift_angle  # the root is its own parent
    double buses, degree
    double fingerprint, map_length  # of what the method has built on the tree

cdef enum:
    CHANGED = 1  # `begin` returns this if what it built on the kept tree no longer fits

cdef enum Stage:
    ELECTING
    GREETING
    COUNTING
    CONFIRMED


cdef class KeptTreeAgent(TreeAgent):
    cdef const Place* kept  # for a method to set, if it has a start
    cdef Stage stage
    cdef int uncounted  # children whose totals are missing
    cdef bint is_renewed

    cdef Scales scales(self) noexcept nogil
    cdef Place place(self) noexcept
