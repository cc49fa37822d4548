from edgeopf._core.admm.kernels cimport *
from edgeopf._core.admm.start cimport Start
from edgeopf._core.tree cimport TreeAgent

# A tested iteration, kept until its verdict can no longer come.
cdef struct Snapshot:
    eo_admm_iterate iterate
    eo_admm_sums sums

# An ITERATE message has one end for each shared line, and then what is due along the tree.
cdef struct Iterate:
    eo_complex price_estimate
    eo_admm_end ends[1]

# What climbs the tree in one iteration. Only the part that is due is sent.
cdef struct Upward:
    eo_admm_sums sums
    double products[EO_ANDERSON_SAMPLES]

# What descends the tree once in each period. Only the weights that are due are sent.
cdef struct Downward:
    double perturbation  # of the next epoch
    double weights[EO_ANDERSON_SAMPLES]

cdef struct Stop:
    double verdict, iteration  # the iteration is the one that becomes the answer
    double turn, drift, bus_residual, line_residual  # from its sums


cdef class AdmmAgent(TreeAgent):
    cdef eo_admm admm
    cdef eo_anderson anderson
    cdef eo_schedule schedule
    cdef Start* warm
    cdef Snapshot* snapshots
    cdef char* snapshot_memory
    cdef Upward upward
    cdef Stop stop
    cdef Downward downward
    cdef int weight_count, product_count, limit
    cdef bint sums_due, launched, reported_last
    cdef eo_admm_judge judge  # this and the next two at the root alone
    cdef eo_anderson_guard guard
    cdef double* products
