from edgeopf._core.admm.kernels cimport eo_admm, eo_admm_end, eo_admm_iterate
from edgeopf._core.agent cimport Agent
from edgeopf._core.model cimport eo_bus, eo_complex

cdef enum Known:
    NOTHING
    FLOW  # the end's voltage and current, but no multiplier
    EVERYTHING

cdef struct LineStart:
    Known known
    eo_admm_end end
    double far_angle

cdef struct Start:
    double vm, va
    eo_complex price_estimate
    eo_complex* outputs
    LineStart* lines

cdef Start* read_start(Agent agent, answer) except? NULL
cdef tuple write_memory(const eo_bus* bus, const eo_admm_iterate* it, double scale, double angle)
cdef void apply_start(eo_admm* admm, const Start* start) noexcept nogil
cdef void align(eo_admm* admm, const Start* start, int end, double far_angle) noexcept nogil
cdef bint is_moderate(const double* numbers, int count) noexcept nogil
