from edgeopf._core.admm.kernels cimport eo_admm, eo_admm_end, eo_admm_iterate
from edgeopf._core.agent cimport Agent, Earlier
from edgeopf._core.model cimport eo_bus, eo_complex
from edgeopf._core.packed cimport Packed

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

cdef Start* read_start(Agent agent, const Earlier* earlier) except? NULL
cdef int write_memory(
    Packed answers, const eo_bus* bus, const eo_admm_iterate* it, double scale, double angle
) except -1
cdef void apply_start(eo_admm* admm, const Start* start) noexcept nogil
cdef void align(eo_admm* admm, const Start* start, int end, double far_angle) noexcept nogil
cdef bint is_moderate(const double* numbers, int count) noexcept nogil
