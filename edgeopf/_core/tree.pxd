from libc.stdint cimport int64_t, uint64_t

from edgeopf._core.agent cimport Agent, is_bus_id
from edgeopf._core.island cimport IslandTotals

# How the leader has the buses measure their distance from a root.
cdef struct Metric:
    double is_radial
    double has_areas  # some links cross between nodes, and some do not
    double hop_admittance  # a link counts as one hop more for each time that this holds its own

# From the root. The fields are compared in their order.
cdef struct Distance:
    double crossings  # from node to node
    double entry  # the rank of the bus at which the path entered this node
    double length  # from there: a whole number, so that sums are exact

# Sums of whole numbers, which the first wave gathers in any order.
cdef struct Topology:
    double buses, ports, crossing_ports
    double exponents  # binary, of each port's squared admittance

cdef struct Link:
    Distance distance  # of this bus, by way of the link
    double reach  # of a child's subtree, counted from here
    double fingerprint  # of a child's structure
    int degree  # the neighbour's number of ports, unless it is a child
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
    cdef int first_tie  # the island's ties are numbered subtree by subtree

    cdef bint is_cold, is_rough  # for a method to set, if it wants them counted
    cdef int tie_count  # likewise

    cdef int64_t candidate
    cdef int round, surveyed, heard, unanswered, owed_port
    cdef Metric metric
    cdef Distance distance
    cdef Topology topology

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
    return (is_count(totals.height) and is_count(totals.buses) and is_count(totals.ties)
            and is_bus_id(totals.reference))


cdef inline uint64_t rank(int64_t bus) noexcept nogil:
    """A fixed shuffle of the ids (SplitMix64's mixer): ids in a row would make waves collide."""
    cdef uint64_t mixed = <uint64_t>bus + 0x9E3779B97F4A7C15ULL
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBULL
    return mixed ^ (mixed >> 31)
