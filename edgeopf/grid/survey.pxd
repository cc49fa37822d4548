from edgeopf._core.arena cimport Arena

# The columns of columns.py that compiled code reads.
cdef enum:
    BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN

cdef enum:
    GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN, PC1, PC2

cdef enum:
    F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS, ANGMIN, ANGMAX

cdef enum:
    MODEL, STARTUP, SHUTDOWN, NCOST, COST

cdef struct Matrix:
    const double* data  # NULL if the case lacks it
    Py_ssize_t rows, width

cdef struct BusFacts:
    int island  # the first row of its island
    bint on, is_source, is_loaded
    # Of the whole island, in its first row.
    bint has_source, has_load
    int references, held

cdef struct GeneratorFacts:
    int bus  # a row of `bus`, or -1
    bint on

cdef struct BranchFacts:
    int[2] ends
    bint on, is_sound  # its data would do if it were on


cdef class Survey:
    cdef Matrix bus, gen, branch, gencost, shunts, s_max
    cdef BusFacts* buses
    cdef GeneratorFacts* generators
    cdef BranchFacts* branches
    cdef Arena arena
    cdef list arrays
    cdef readonly dict faults
    cdef readonly list other_costs, odd_islands
    cdef readonly bint has_source, has_curves


cdef inline const double* row_of(Matrix matrix, Py_ssize_t row) noexcept:
    return matrix.data + row * matrix.width


cdef inline bint is_dispatchable_load(const double* generator) noexcept:
    return generator[PMIN] < 0 and generator[PMAX] == 0
