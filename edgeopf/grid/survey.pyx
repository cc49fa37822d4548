"""One compiled pass over a case: what is in service, its islands, and the rows that break a rule.

validate.py puts the findings into words, and checks what few cases have: curves of cost and of
capability.
"""

cimport cython
from libc.math cimport fabs, floor, fmax, fmin, hypot, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from edgeopf._core.arena cimport release, reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.ids cimport Ids, add_id, make_ids, place_of
from edgeopf.grid.forest cimport join, lowest_of

import numpy as np

from edgeopf import tables, view
from edgeopf.grid import columns

# Beyond these sizes, the squares and quotients that the solvers form overflow.
HUGE, TINY = 1e30, 1e-30

cdef double LARGEST = HUGE, LEAST = TINY, MAX_ID = tables.MAX_ID
cdef double REF = columns.BusType.REF, NONE = columns.BusType.NONE
cdef double POLYNOMIAL = columns.POLYNOMIAL, MAX_COEFFICIENTS = view.MAX_COEFFICIENTS
cdef object contiguous = np.ascontiguousarray, float64 = np.float64


@cython.final
cdef class Survey:
    """Of a case whose matrices have the right shapes.

    `faults` has the rows that break each rule, by the matrix, the rule and the column.
    `other_costs` are the rows in use of `gencost` that are no sound polynomials. `odd_islands`
    lack a source or have not exactly one reference bus.
    """

    def __init__(self, case):
        self.arrays, self.faults, self.other_costs, self.odd_islands = [], {}, [], []
        self.bus, self.gen = read(self, case.bus), read(self, case.gen)
        self.branch, self.gencost = read(self, case.branch), read(self, case.gencost)
        self.shunts, self.s_max = read(self, case.branch_shunts), read(self, case.gen_s_max)
        self.buses = <BusFacts*>reserve_in(
            &self.arena,
            self.bus.rows * sizeof(BusFacts) + self.gen.rows * sizeof(GeneratorFacts)
            + self.branch.rows * sizeof(BranchFacts),
        )
        self.generators = <GeneratorFacts*>(self.buses + self.bus.rows)
        self.branches = <BranchFacts*>(self.generators + self.gen.rows)
        cdef Ids labels = make_ids(&self.arena, self.bus.rows)
        cdef int k
        for k in range(self.bus.rows):
            check_bus(self, k, labels)
        for k in range(self.gen.rows):
            check_generator(self, k, labels)
        for k in range(self.branch.rows):
            check_branch(self, k, labels)
        if self.gencost.rows in (self.gen.rows, 2 * self.gen.rows):
            for k in range(self.gencost.rows):
                if self.generators[k % self.gen.rows].on and not is_polynomial(self.gencost, k):
                    self.other_costs.append(k)
        find_islands(self)

    def __dealloc__(self):
        release(&self.arena)


cdef Matrix read(Survey self, values) except *:
    cdef Py_ssize_t size = 0, rows
    if values is None:
        return Matrix(NULL, 0, 0)
    array = contiguous(values, float64)
    self.arrays.append(array)
    cdef const double* data = <const double*>address_of(array, &size)
    rows = len(array)
    return Matrix(data, rows, size // sizeof(double) // max(rows, 1))


# A row under examination. One that is not `reported` only learns whether it is sound.
cdef struct Row:
    const double* values
    void* matrix
    void* faults
    int index
    bint reported, is_sound


cdef inline Row examine(Survey self, str name, Matrix matrix, int index) noexcept:
    return Row(row_of(matrix, index), <void*>name, <void*>self.faults, index, True, True)


cdef int mark(Row* row, str rule, int column) except -1:
    row.is_sound = False
    if row.reported:
        (<dict>row.faults).setdefault((<str>row.matrix, rule, column), []).append(row.index)
    return 0


cdef inline int require(Row* row, bint holds, str rule, int column) except -1:
    return 0 if holds else mark(row, rule, column)


cdef inline int number(Row* row, int column) except -1:
    return require(row, fabs(row.values[column]) < LARGEST, "number", column)


cdef inline int limits(Row* row, int lower, int upper) except -1:
    cdef double low = row.values[lower], high = row.values[upper]
    require(row, low < LARGEST, "lower", lower)
    require(row, high > -LARGEST, "upper", upper)
    return require(row, not -LARGEST < high < low < LARGEST, "crossed", lower)


cdef inline int64_t key_of(double label) noexcept:
    cdef int64_t bits = 0
    if label != 0:
        memcpy(&bits, &label, sizeof(label))
    return bits


cdef int known_bus(Row* row, int column, Ids labels) except -2:
    cdef int found = place_of(labels, key_of(row.values[column]))
    require(row, found >= 0, "known bus", column)
    return found


cdef int check_bus(Survey self, int index, Ids labels) except -1:
    cdef Row row = examine(self, "bus", self.bus, index)
    cdef const double* bus = row.values
    cdef double label = bus[BUS_I], kind = bus[BUS_TYPE]
    cdef bint is_first = not isnan(label) and add_id(labels, key_of(label), index) == index
    cdef int column
    cdef bint is_whole = 0 <= label <= MAX_ID and label == floor(label)
    self.buses[index].on = is_first and kind != NONE
    self.buses[index].is_loaded = bus[PD] != 0 or bus[QD] != 0
    require(&row, is_whole, "value", BUS_I)
    require(&row, is_first or not is_whole, "unique", BUS_I)
    require(&row, kind in (1, 2, 3, 4), "value", BUS_TYPE)
    if kind == NONE:
        return 0
    for column in range(<int>PD, <int>BS + 1):
        number(&row, column)
    number(&row, VA)
    limits(&row, VMIN, VMAX)
    return require(&row, not bus[VMIN] <= bus[VMAX] <= 0, "value", VMAX)


cdef int check_generator(Survey self, int index, Ids labels) except -1:
    cdef Row row = examine(self, "gen", self.gen, index)
    cdef const double* unit = row.values
    cdef int bus = known_bus(&row, GEN_BUS, labels)
    cdef double s_max = 0 if self.s_max.data == NULL else self.s_max.data[index]
    cdef bint on = bus >= 0 and self.buses[bus].on and unit[GEN_STATUS] > 0
    self.generators[index] = GeneratorFacts(bus, on)
    number(&row, GEN_STATUS)
    if not on:
        return 0
    self.has_curves |= self.gen.width > PC2 and (unit[PC1] != 0 or unit[PC2] != 0)
    # At a reference bus, a unit that can only absorb is a grid connection for export.
    if is_dispatchable_load(unit) and row_of(self.bus, bus)[BUS_TYPE] != REF:
        self.buses[bus].is_loaded = True
    else:
        self.buses[bus].is_source = True
    limits(&row, PMIN, PMAX)
    limits(&row, QMIN, QMAX)
    if s_max != 0:
        require(&row, s_max >= LEAST, "rating", 0)
        require(&row, hypot(nearest(unit, PMIN, PMAX), nearest(unit, QMIN, QMAX)) <= s_max,
                "room", 0)
    return 0


cdef inline double nearest(const double* unit, int lower, int upper) noexcept:
    """The value within two limits that is nearest to 0."""
    return fmin(fmax(0, unit[lower]), unit[upper])


cdef int check_branch(Survey self, int index, Ids labels) except -1:
    cdef Row row = examine(self, "branch", self.branch, index)
    cdef const double* line = row.values
    cdef BranchFacts* facts = &self.branches[index]
    cdef int side, column
    facts.on = line[BR_STATUS] != 0
    for side in range(2):
        facts.ends[side] = known_bus(&row, F_BUS + side, labels)
        facts.on &= facts.ends[side] >= 0 and self.buses[facts.ends[side]].on
    number(&row, BR_STATUS)
    row.reported = facts.on
    for column in range(<int>BR_R, <int>BR_B + 1):
        number(&row, column)
    number(&row, TAP)
    number(&row, SHIFT)
    require(&row, line[F_BUS] != line[T_BUS], "two ends", 0)
    if fabs(line[BR_R]) < LEAST and fabs(line[BR_X]) < LEAST:
        require(&row, hypot(line[BR_R], line[BR_X]) >= LEAST, "impedance", 0)
    require(&row, line[TAP] == 0 or not line[TAP] < LEAST, "value", TAP)
    require(&row, line[RATE_A] == 0 or line[RATE_A] >= LEAST, "value", RATE_A)
    limits(&row, ANGMIN, ANGMAX)
    if self.shunts.data != NULL:
        require(&row, are_numbers(row_of(self.shunts, index), 4), "shunts", 0)
    facts.is_sound = row.is_sound
    return 0


cdef bint are_numbers(const double* values, int count) noexcept:
    cdef int k
    for k in range(count):
        if not fabs(values[k]) < LARGEST:
            return False
    return True


cdef bint is_polynomial(Matrix gencost, int index) noexcept:
    cdef const double* cost = row_of(gencost, index)
    cdef double count = cost[NCOST]
    return (cost[MODEL] == POLYNOMIAL and 0 <= count <= min(MAX_COEFFICIENTS, gencost.width - COST)
            and count == floor(count) and are_numbers(cost + COST, <int>count))


cdef int find_islands(Survey self) except -1:
    """Each island holds the angle of its reference bus, or else of a source: the lowest label."""
    cdef int* parents = <int*>reserve_in(&self.arena, self.bus.rows * sizeof(int))
    cdef BusFacts* island
    cdef dict odd = {}
    cdef int k
    for k in range(self.bus.rows):
        parents[k] = self.buses[k].held = k
    for k in range(self.branch.rows):
        if self.branches[k].on:
            join(parents, self.branches[k].ends[0], self.branches[k].ends[1])
    for k in range(self.bus.rows):
        self.buses[k].island = lowest_of(parents, k)
        if not self.buses[k].on:
            continue
        island = &self.buses[self.buses[k].island]
        island.references += is_reference(self, k)
        island.has_source |= self.buses[k].is_source
        island.has_load |= self.buses[k].is_loaded
        self.has_source |= self.buses[k].is_source
        if serves_better(self, k, island.held):
            island.held = k
    for k in range(self.bus.rows):
        island = &self.buses[self.buses[k].island]
        if self.buses[k].on and not (island.has_source and island.references == 1):
            odd.setdefault(self.buses[k].island, []).append((row_of(self.bus, k)[BUS_I], k))
    for members in sorted(map(sorted, odd.values())) if odd else ():
        rows = [k for _, k in members]
        self.odd_islands.append((
            rows,
            [k for k in rows if is_reference(self, k)],
            [k for k in rows if self.buses[k].is_source],
            self.buses[self.buses[<int>rows[0]].island].has_load,
        ))
    return 0


cdef inline bint is_reference(Survey self, int row) noexcept:
    return row_of(self.bus, row)[BUS_TYPE] == REF


cdef inline bint serves_better(Survey self, int row, int other) noexcept:
    cdef int own = 2 if is_reference(self, row) else self.buses[row].is_source
    cdef int rival = 2 if is_reference(self, other) else self.buses[other].is_source
    if own != rival:
        return own > rival
    return row_of(self.bus, row)[BUS_I] < row_of(self.bus, other)[BUS_I]
