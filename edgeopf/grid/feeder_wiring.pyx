"""What must be read from every entry of a feeder's admittances."""

cimport cython
from libc.math cimport hypot, sqrt

from edgeopf._core.arena cimport Arena, release, reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf.grid.feeder_inputs cimport sized
from edgeopf.grid.forest cimport join, lowest_of

import numpy as np

from edgeopf.view import GROUND


@cython.final
cdef class Wiring:
    cdef readonly list bus_of  # each node
    cdef readonly set live  # the ground, and the nodes that elements and loads join to a source
    # For each element.
    cdef readonly list buses  # each once, in the order of its nodes
    cdef readonly list is_whole_branch  # it is live, and carries current between buses

    cdef int* parents
    cdef int* bus_at
    cdef int* nodes  # of the element that was read last
    cdef int size
    cdef Arena arena

    def __init__(self, feeder):
        cdef int k, start, end
        self.bus_of = [node[0] for node in feeder.nodes]
        self.size = len(self.bus_of)
        self.parents = <int*>reserve_in(&self.arena, 3 * self.size * sizeof(int))
        self.bus_at, self.nodes = self.parents + self.size, self.parents + 2 * self.size
        for k in range(self.size):
            self.parents[k], self.bus_at[k] = k, self.bus_of[k]
        for demand in feeder.demands:
            for start, end in demand.legs:
                if end >= 0:
                    join(self.parents, self.checked(start), self.checked(end))
        coupled = [self.join_nodes(element) for element in feeder.elements]
        fed = {
            lowest_of(self.parents, self.checked(node))
            for supply in feeder.supplies for node in supply.nodes
        }
        self.live = {GROUND, *[k for k in range(self.size) if lowest_of(self.parents, k) in fed]}
        self.buses = [self.buses_at(element.nodes) for element in feeder.elements]
        self.is_whole_branch = [
            is_coupled and self.live.issuperset(element.nodes)
            for is_coupled, element in zip(coupled, feeder.elements)
        ]

    def __dealloc__(self):
        release(&self.arena)

    cdef int checked(self, int node) except -1:
        if not 0 <= node < self.size:
            raise ValueError(f"the feeder has no node {node}")
        return node

    cdef int read_nodes(self, nodes) except -1:
        cdef int count = 0
        for node in nodes:
            self.nodes[self.checked(count)] = self.checked(node)
            count += 1
        return count

    cdef bint join_nodes(self, element) except -1:
        """True if the element joins two buses."""
        cdef int i, j, count = self.read_nodes(element.nodes)
        cdef bint is_coupled = False
        array = np.ascontiguousarray(element.admittance, complex)
        cdef const double complex* entries = matrix_of(array, count)
        for i in range(count):
            for j in range(count):
                if entries[i * count + j] != 0:
                    is_coupled |= self.bus_at[self.nodes[i]] != self.bus_at[self.nodes[j]]
                    if i < j:
                        join(self.parents, self.nodes[i], self.nodes[j])
        return is_coupled

    cpdef tuple buses_at(self, nodes):
        cdef list buses = []
        cdef int k
        for k in range(self.read_nodes(nodes)):
            if k == 0 or self.bus_at[self.nodes[k]] != self.bus_at[self.nodes[k - 1]]:
                if (bus := self.bus_of[self.nodes[k]]) not in buses:
                    buses.append(bus)
        return tuple(buses)

    def common_mode(self, tuple buses, list bank):
        """The admittances between whole buses, with each bus's scaled by its largest own one."""
        cdef int i, j, count, size = len(buses)
        cdef const double complex* entries
        cdef double complex own
        matrix, sizes = np.zeros((size, size), complex), np.zeros(size)
        cdef double complex* common = <double complex*>address_of(matrix, NULL)
        cdef double* largest = <double*>address_of(sizes, NULL)
        cdef int* places = self.nodes
        for element in bank:
            count = self.read_nodes(element.nodes)
            array = np.ascontiguousarray(element.admittance, complex)
            entries = matrix_of(array, count)
            for i in range(count):
                places[i] = buses.index(self.bus_of[self.nodes[i]])
            for i in range(count):
                own = entries[i * count + i]
                largest[places[i]] = max(largest[places[i]], hypot(own.real, own.imag))
                for j in range(count):
                    common[places[i] * size + places[j]] += entries[i * count + j]
        for i in range(size):
            for j in range(size):
                common[i * size + j] /= sqrt(largest[i] or 1) * sqrt(largest[j] or 1)
        return matrix


cdef inline const double complex* matrix_of(array, int count) except? NULL:
    return <const double complex*>sized(array, count * count * sizeof(double complex))
