cimport cython
from cpython.object cimport PyObject
from libc.stdint cimport int64_t

from edgeopf._core.agent cimport Port
from edgeopf._core.arena cimport Arena
from edgeopf._core.ids cimport Ids, place_of
from edgeopf._core.pool cimport Message, Pool, Queue, push

cdef enum:
    MESSAGE_WORK = 800  # what any message costs, counted in bytes carried

cdef struct Endpoint

# Endpoints that one thread serves at a time.
cdef struct Lane:
    Endpoint* first  # of those that have messages waiting
    Endpoint* last
    Queue outbound  # for other lanes
    bint is_large  # the agents do not all stay in the processor's cache

cdef struct Route:
    Endpoint* endpoint
    int port  # at that endpoint; for the exit, an index into `exits`
    # Where the delivery will look, so that all can be fetched at once and ahead of time.
    const char* agent
    const Port* far_port
    const Route* onward

cdef struct Endpoint:
    PyObject* agent
    Route* routes  # one for each port
    Lane* lane
    Queue inbox
    Endpoint* next  # in its lane's queue
    bint queued


@cython.final
cdef class Router:
    cdef list agents
    cdef Ids endpoints  # their addresses, by bus id
    cdef object outside
    cdef Endpoint exit  # always marked as queued, so that it never is
    cdef list exits  # the sender's and the receiver's bus id of each route to the exit
    cdef Lane lane
    cdef Pool pool
    cdef Arena arena
    cdef Py_ssize_t count, finished  # agents; and how many of the first are known to be done

    cdef Endpoint* admit(self, list batch) except NULL
    cdef int connect(self, Endpoint* near) except -1

    cdef inline Endpoint* endpoint_of(self, int64_t bus) noexcept:
        """NULL if that bus has no agent here."""
        cdef Py_ssize_t address = place_of(self.endpoints, bus)
        return NULL if address == -1 else <Endpoint*>address


cdef int carry(Lane* lane, Pool* pool, Py_ssize_t most=*) except -1 nogil


cdef inline void enqueue(Endpoint* endpoint, bint at_front) noexcept nogil:
    cdef Lane* lane = endpoint.lane
    endpoint.queued = True
    if lane.first == NULL:
        endpoint.next = NULL
        lane.first = lane.last = endpoint
    elif at_front:
        endpoint.next = lane.first
        lane.first = endpoint
    else:
        endpoint.next = NULL
        lane.last.next = endpoint
        lane.last = endpoint


cdef inline void post(Endpoint* endpoint, Message* message, bint at_front) noexcept nogil:
    push(&endpoint.inbox, message)
    if not endpoint.queued:
        enqueue(endpoint, at_front)
