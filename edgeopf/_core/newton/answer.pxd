from edgeopf._core.agent cimport Earlier, Solution
from edgeopf._core.arena cimport Arena
from edgeopf._core.kept_tree cimport Place
from edgeopf._core.model cimport eo_bus, eo_complex
from edgeopf._core.newton.kernels cimport eo_bus_block, eo_vector
from edgeopf._core.packed cimport Packed

# What an earlier answer says of a bus.
cdef struct Start:
    Place* place  # or NULL
    const double* map  # of its front, if it has a place
    bint is_rough  # it has no multipliers of this method
    eo_vector* points  # one for each conductor
    eo_complex* outputs
    double* multipliers
    int multiplier_count

# What an answer is made from. A voltage is the first two numbers of a point.
cdef struct Iterate:
    const eo_bus_block* block
    eo_complex* followers  # for each port, `stride` voltages of the far bus, if that follows
    int stride
    double rotation

cdef const Start* read_start(const Earlier* earlier, const eo_bus* bus, Arena* arena) except? NULL
cdef int write_memory(
    Packed answers, const eo_bus_block* block, Place place, const double* map
) except -1
cdef void read_solution(const Iterate* iterate, Solution* solution) noexcept
cdef int list_violations(const eo_bus_block* block, list found) except -1
