"""The in-process transport: it carries each message to the neighbour that it is addressed to."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject

from edgeopf._core.agent cimport Agent, Port
from edgeopf._core.arena cimport Arena, release, reserve_in
from edgeopf._core.pool cimport Message, Pool, Queue, close_pool, free_chain, pop, push
from edgeopf._core.wire cimport BEGIN


cdef extern from * nogil:
    """
    /* The empty statement keeps GCC from dropping prefetches as if they had no effect. */
    #define prefetch(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    """
    void prefetch(const void* address)

cdef enum:
    CACHED_AGENTS = 1000  # more than these do not stay in the processor's cache
    CACHE_LINE = 64
    AGENT_LINES = 15  # the cache lines of an agent that a delivery reads
    SLICE = 16000000  # the work between two ticks, counted in bytes carried: a few milliseconds
    MESSAGE_WORK = 800  # what any message costs, in the same measure

cdef struct Endpoint

cdef struct Route:
    Endpoint* endpoint
    int port
    # Where the delivery will look, so that all can be fetched at once and ahead of time.
    const char* agent
    const Port* far_port
    const Route* onward

cdef struct Endpoint:
    PyObject* agent
    Route* routes  # one for each port
    Queue inbox
    Endpoint* next  # in the queue of endpoints that have messages waiting
    bint queued


@cython.final
cdef class Router:
    cdef list agents
    cdef Endpoint* endpoints
    cdef Route* routes
    cdef Endpoint* first
    cdef Endpoint* last
    cdef Pool pool
    cdef Arena arena
    cdef Py_ssize_t count

    def __init__(self, agents):
        cdef Agent agent
        cdef Py_ssize_t ports = 0
        self.agents = list(agents)
        for agent in self.agents:
            if agent is None or agent.started:
                raise RuntimeError("an agent serves one solve")
            ports += agent.bus.port_count
        self.endpoints = <Endpoint*>reserve_in(&self.arena, len(self.agents) * sizeof(Endpoint))
        self.routes = <Route*>reserve_in(&self.arena, (ports + 1) * sizeof(Route))
        self.count = len(self.agents)
        self.connect()

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.count):
            free_chain(self.endpoints[k].inbox.first)
        close_pool(&self.pool)
        release(&self.arena)

    cdef int connect(self) except -1:
        cdef Agent agent
        cdef Route* route = self.routes
        cdef Py_ssize_t k, far
        cdef int port
        cdef dict place = {(<Agent>self.agents[k]).bus.id: k for k in range(self.count)}
        if len(place) < self.count:
            raise ValueError("two agents have the same bus id")
        for k in range(self.count):
            agent = self.agents[k]
            self.endpoints[k].agent, self.endpoints[k].routes = <PyObject*>agent, route
            for port in range(agent.bus.port_count):
                far = place.get(agent.ports[port].neighbour, k)
                route.endpoint = &self.endpoints[far]
                route.port = (<Agent>self.agents[far]).port_of(agent.bus.id)
                if route.port < 0:
                    raise ValueError(
                        f"bus {agent.bus.id} has a line to bus {agent.ports[port].neighbour}, "
                        "which has none back"
                    )
                route.agent = <const char*><PyObject*>self.agents[far]
                route.far_port = &(<Agent>self.agents[far]).ports[route.port]
                route += 1
        while route != self.routes:
            route -= 1
            route.onward = route.endpoint.routes
        return 0

    cdef inline void fetch_neighbours(self, const Endpoint* endpoint) noexcept nogil:
        """In a sweep one of them is next, and waiting for its memory is much of the time."""
        cdef const Route* route
        cdef int port, line
        for port in range((<Agent>endpoint.agent).bus.port_count):
            route = &endpoint.routes[port]
            prefetch(route.endpoint)
            prefetch(route.far_port)
            prefetch(route.onward)
            prefetch(route.onward + 1)
            for line in range(AGENT_LINES):
                prefetch(route.agent + line * CACHE_LINE)

    cdef int wake(self) except -1 nogil:
        cdef Endpoint* endpoint
        cdef Py_ssize_t k
        for k in range(self.count):
            endpoint = &self.endpoints[k]
            (<Agent>endpoint.agent).pool = &self.pool
            (<Agent>endpoint.agent).started = True
            (<Agent>endpoint.agent).wake()
            self.dispatch(endpoint)
        return 0

    cdef inline void dispatch(self, Endpoint* sender) noexcept nogil:
        """Move what an agent has just sent into its neighbours' inboxes.

        Depth first keeps the work in the cache. The election takes turns, as real links would,
        except along the chains of a large grid.
        """
        cdef bint depth_first = (<Agent>sender.agent).depth_first
        cdef int ports = (<Agent>sender.agent).bus.port_count
        cdef bint on_chain = self.count > CACHED_AGENTS and ports <= 2
        cdef Message* message = pop(&self.pool.outgoing)
        cdef Route route
        while message != NULL:
            route = sender.routes[message.port]
            message.port = route.port
            push(&route.endpoint.inbox, message)
            if not route.endpoint.queued:
                self.enqueue(route.endpoint, depth_first and (on_chain or message.kind >= BEGIN))
            message = pop(&self.pool.outgoing)

    cdef inline void enqueue(self, Endpoint* endpoint, bint at_front) noexcept nogil:
        endpoint.queued = True
        if self.first == NULL:
            endpoint.next = NULL
            self.first = self.last = endpoint
        elif at_front:
            endpoint.next = self.first
            self.first = endpoint
        else:
            endpoint.next = NULL
            self.last.next = endpoint
            self.last = endpoint

    cdef int carry(self) except -1 nogil:
        """Deliver one slice of the messages."""
        cdef Endpoint* endpoint
        cdef Message* message
        cdef Py_ssize_t work = 0
        while self.first != NULL and work < SLICE:
            endpoint = self.first
            self.first = endpoint.next
            if self.count > CACHED_AGENTS and (<Agent>endpoint.agent).depth_first:
                self.fetch_neighbours(endpoint)
            while endpoint.inbox.first != NULL:
                message = pop(&endpoint.inbox)
                work += MESSAGE_WORK + message.size
                (<Agent>endpoint.agent).deliver(message)
                self.dispatch(endpoint)
            endpoint.queued = False
        return 0


def run(agents, tick=None):
    """Start the agents and carry their messages until none is left.

    `tick` is called, and signals are handled, after each slice of work.
    """
    cdef Router router = Router(agents)
    with nogil:
        router.wake()
    while router.first != NULL:
        with nogil:
            router.carry()
        PyErr_CheckSignals()
        if tick is not None:
            tick()
