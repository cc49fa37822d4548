from edgeopf._core.agent cimport Solution
from edgeopf._core.arena cimport Arena
from edgeopf._core.model cimport eo_bus, eo_complex
from edgeopf._core.newton.kernels cimport eo_bus_block, eo_vector

cdef struct Voltage:
    double angle, magnitude

# What an earlier answer says of a bus.
cdef struct Start:
    double[4] x
    eo_complex* outputs
    double* multipliers
    int multiplier_count

cdef const Start* read_start(answer, const eo_bus* bus, Arena* arena) except? NULL
cdef void read_solution(
    const eo_bus_block* block, const Voltage* followers, double rotation, Solution* solution
) noexcept
cdef int list_violations(const eo_bus_block* block, const Solution* solution, list found) except -1
