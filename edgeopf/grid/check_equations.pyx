"""A balanced grid's currents and islands, for the AC check. It shares no code with the agents."""

cimport cython
from libc.math cimport cos, isnan, sin

from edgeopf._core.arena cimport release, reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.ids cimport Ids, add_id, make_ids, place_of
from edgeopf.grid.forest cimport join, lowest_of

import numpy as np


@cython.final
cdef class Equations:
    """Buses in the views' order, and each line once, as its from bus has it."""

    def __init__(self, Packed views not None):
        self.views, self.buses, self.size = views, <const ViewRow*>views.cells, views.count
        read_lines(self)
        find_islands(self)

    def __dealloc__(self):
        release(&self.arena)

    cdef void evaluate(
        self, const double complex* volts, double complex* into_lines, double complex* leaving
    ) noexcept:
        """The currents into each line at its two ends, and from each bus into lines and shunt."""
        cdef const Branch* line
        cdef double complex inner, far, through
        cdef int k
        for k in range(self.size):
            leaving[k] = phasor(self.buses[k].g_shunt, self.buses[k].b_shunt) * volts[k]
        for k in range(self.line_count):
            line = &self.lines[k]
            inner, far = volts[line.start] * line.inverse_ratio, volts[line.end]
            through = line.series * (inner - far)  # subtracting first keeps a stiff line's digits
            into_lines[2 * k] = line.inverse_ratio.conjugate() * (
                through + phasor(line.row.g_from, line.row.b_from) * inner
            )
            into_lines[2 * k + 1] = phasor(line.row.g_to, line.row.b_to) * far - through
            leaving[line.start] += into_lines[2 * k]
            leaving[line.end] += into_lines[2 * k + 1]

    def currents(self, volts):
        """`evaluate` on arrays. The lines' currents come in two columns."""
        given = np.ascontiguousarray(volts, complex).reshape(self.size)
        into_lines, leaving = np.empty((self.line_count, 2), complex), np.empty(self.size, complex)
        self.evaluate(
            <double complex*>address_of(given, NULL), <double complex*>address_of(into_lines, NULL),
            <double complex*>address_of(leaving, NULL),
        )
        return into_lines, leaving

    def ends(self):
        return [(self.lines[k].start, self.lines[k].end) for k in range(self.line_count)]

    def islands(self):
        return [self.island_of[k] for k in range(self.size)]

    def held(self):
        """Each island's reference, the lowest id of several; or else its first generator's bus."""
        return [self.held_in[k] for k in range(self.island_count)]


cdef int read_lines(Equations self) except -1:
    cdef Ids ids = make_ids(&self.arena, self.size)
    cdef const LineRow* row
    cdef Branch* line
    cdef double square
    cdef int k, count = 0
    for k in range(self.size):
        add_id(ids, self.buses[k].id, k)
        for row in (<const LineRow*>self.views.at(self.buses[k].lines))[:self.buses[k].lines.count]:
            count += row.from_bus == self.buses[k].id
    self.lines = line = <Branch*>reserve_in(&self.arena, count * sizeof(Branch))
    for k in range(self.size):
        for row in (<const LineRow*>self.views.at(self.buses[k].lines))[:self.buses[k].lines.count]:
            if row.from_bus != self.buses[k].id:
                continue
            line.row, line.start, line.end = row, k, place_of(ids, row.to_bus)
            if line.end < 0:
                raise ValueError(f"line {row.row} leads to bus {row.to_bus}, which has no view")
            square = row.r * row.r + row.x * row.x
            line.series = phasor(row.r / square, -row.x / square)
            line.inverse_ratio = phasor(cos(row.shift) / row.tap, -sin(row.shift) / row.tap)
            line += 1
    self.line_count = count
    return 0


cdef int find_islands(Equations self) except -1:
    cdef int* parents = <int*>reserve_in(&self.arena, 3 * self.size * sizeof(int))
    cdef int* held
    cdef int k, lowest
    self.island_of, self.held_in = parents + self.size, parents + 2 * self.size
    for k in range(self.size):
        parents[k] = k
    for k in range(self.line_count):
        join(parents, self.lines[k].start, self.lines[k].end)
    for k in range(self.size):
        lowest = lowest_of(parents, k)
        if lowest == k:
            self.island_of[k], self.held_in[self.island_count] = self.island_count, k
            self.island_count += 1
        self.island_of[k] = self.island_of[lowest]
        held = &self.held_in[self.island_of[k]]
        if precedes(&self.buses[k], &self.buses[held[0]]):
            held[0] = k
    return 0


cdef inline int rank(const ViewRow* bus) noexcept:
    return 1 + (bus.generators.count == 0) if isnan(bus.reference_angle) else 0


cdef inline bint precedes(const ViewRow* bus, const ViewRow* other) noexcept:
    return rank(bus) < rank(other) or rank(bus) == rank(other) and bus.id < other.id
