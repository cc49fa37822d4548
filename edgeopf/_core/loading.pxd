from edgeopf._core.arena cimport Arena
from edgeopf._core.model cimport eo_bus
from edgeopf._core.packed cimport Cell
from edgeopf._core.rows cimport ViewRow

cdef int load_view(const ViewRow* view, const Cell* cells, eo_bus* bus, Arena* arena) except -1
cdef int load_period(
    const ViewRow* view, const Cell* cells, const eo_bus* first, eo_bus* bus, Arena* arena
) except -1
