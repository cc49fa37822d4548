from edgeopf._core.arena cimport Arena
from edgeopf._core.packed cimport Packed, Span

ctypedef long double complex Exact

# A branch, a shunt or a supply, in this order. Conductors are numbered on from one to the next.
cdef struct Stamp:
    int first, count
    const double complex* admittance
    const double complex* behind  # a supply's voltages, or NULL

# One leg of a load or of an inverter.
cdef struct Leg:
    int start, end
    double rated_volts
    Span law
    double complex power  # at the rated voltage
    double factored_size  # of that power, when the Jacobian was factored
    double complex across, drawn, slope  # V, S and |V| dS/d|V|


cdef class Circuit:
    cdef int size  # the feeder's nodes, and last the ground
    cdef double* bases
    cdef int* live  # the nodes of the problem's buses in turn
    cdef int* unknown  # each node's place in `live`, or -1
    cdef int live_count
    cdef Stamp* stamps
    cdef int* nodes  # of the conductors
    cdef int stamp_count, conductor_count
    cdef Leg* legs  # the demands', and then the inverters'
    cdef int leg_count

    # At the voltages of the last `evaluate`.
    cdef Exact* currents  # into each conductor
    cdef Exact* residual  # what leaves each node, and nothing brings

    cdef Packed laws
    cdef list arrays
    cdef object factors
    cdef Arena arena

    cdef void evaluate(self, const Exact* volts) noexcept
    cdef bint power_flow(self, Exact* volts) except -1


cdef inline int node_of(Circuit circuit, int node) noexcept:
    return circuit.size - 1 if node < 0 else node
