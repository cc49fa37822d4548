from libc.math cimport fabs, fmax, isfinite, sqrt
from libc.stdint cimport int64_t, uint64_t

from edgeopf._core.agent cimport Agent, is_bus_id

# Sums over the generators that have a cost. Each term is weighted by the range of P, and taken
# at its middle and at Q = 0.
cdef struct PriceTotals:
    double weight
    double slope_p, slope_q
    double steepness, curvature  # sizes, for P and Q together

# What the election teaches every agent about its island. All are doubles, as on the wire.
cdef struct IslandTotals:
    double buses
    double lines
    double load_square  # the sum of |load|^2
    double demand  # the least real power that loads and shunts draw
    double supply  # the most that generators give; each counts as UNLIMITED_POWER at most
    double gaining_lines  # line ends with a negative resistance or conductance
    double capacity  # the sum of the generators' ranges,
    double capacity_cost  # and of each range times its mid-range marginal cost, made positive
    PriceTotals prices
    double cold_buses, rough_buses  # those with no start, and those with one that lacks multipliers
    double height  # of the tree
    double reference  # the id of the lowest reference bus; the root's if there is none

cdef struct Link:
    int depth  # the neighbour's
    int height  # of a child's subtree, counted from here
    bint is_child
    bint heard
    bint has_resumed  # that neighbour works on a kept tree
    IslandTotals* totals  # of a child's subtree


cdef class TreeAgent(Agent):
    # These hold from `begin` on.
    cdef bint begun
    cdef int parent  # a port, or -1 at the root
    cdef int depth
    cdef Link* links  # one for each port
    cdef IslandTotals island
    cdef double shift_angle  # this bus's angle at no flow: the shifts summed from the root

    cdef bint is_cold, is_rough  # for a method to set, if it wants them counted

    cdef int64_t candidate
    cdef int round, surveyed, heard, unanswered, owed_port
    cdef bint radial
    cdef double echo_buses, echo_ports

    # For a method to supply.
    cdef int begin(self) except -1 nogil
    cdef int advance(self, int port) except -1 nogil

    cdef int reserve_links(self) except -1 nogil
    cdef int elect(self) except -1 nogil


cdef void sum_subtree(TreeAgent self) noexcept nogil

cdef enum:
    FAR = 1000000000  # no depth is this large


cdef inline bint is_count(double number) noexcept nogil:
    return 0 <= number < <int>FAR


cdef inline bint is_plausible(const IslandTotals* totals) noexcept nogil:
    return is_count(totals.height) and is_count(totals.buses) and is_bus_id(totals.reference)


cdef inline double typical_load(const IslandTotals* island) noexcept nogil:
    """The root-mean-square load of a bus, which may be zero."""
    return sqrt(fabs(island.load_square) / fmax(island.buses, 1))


cdef inline double typical_price(const IslandTotals* island) noexcept nogil:
    """The generators' mean marginal cost, or 1 if they have none."""
    cdef double price = island.capacity_cost / island.capacity
    return price if 0 < price and isfinite(price) else 1


cdef inline uint64_t rank(int64_t bus) noexcept nogil:
    """A fixed shuffle of the ids (SplitMix64's mixer): ids in a row would make waves collide."""
    cdef uint64_t mixed = <uint64_t>bus + 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBULL
    return mixed ^ (mixed >> 31)
