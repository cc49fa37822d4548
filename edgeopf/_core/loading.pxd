from edgeopf._core.arena cimport Arena
from edgeopf._core.model cimport eo_bus

cdef int load_view(view, eo_bus* bus, Arena* arena) except -1
