"""The in-process transport: it carries each message to the neighbour that it is addressed to."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from libc.stdlib cimport calloc, free

from edgeopf._core.agent cimport Agent, Port
from edgeopf._core.pool cimport Message, Post, Queue, close_post, free_chain, pop, push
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
    AGENT_LINES = 15
    SLICE = 2000000  # the work between two ticks, counted in numbers carried
    MESSAGE_WORK = 100

cdef struct Station

cdef struct Route:
    Station* station
    int port
    # Where the delivery will look, so that all can be fetched at once and ahead of time.
    const char* agent
    const Port* mailbox
    const Route* onward

cdef struct Station:
    PyObject* agent
    Route* routes  # one for each port
    Queue mail
    Station* next  # in the line of stations that have mail
    bint in_line


@cython.final
cdef class Network:
    cdef list agents
    cdef Station* stations
    cdef Route* routes
    cdef Station* first
    cdef Station* last
    cdef Post post
    cdef Py_ssize_t count

    def __init__(self, agents):
        cdef Agent agent
        cdef Py_ssize_t ports = 0
        self.agents = list(agents)
        for agent in self.agents:
            if agent is None or agent.started:
                raise RuntimeError("an agent serves one solve")
            ports += agent.port_count
        self.stations = <Station*>calloc(len(self.agents) + 1, sizeof(Station))
        self.routes = <Route*>calloc(ports + 1, sizeof(Route))
        if self.stations == NULL or self.routes == NULL:
            raise MemoryError()
        self.count = len(self.agents)
        self.connect()

    def __dealloc__(self):
        cdef Py_ssize_t k
        for k in range(self.count):
            free_chain(self.stations[k].mail.first)
        close_post(&self.post)
        free(self.stations)
        free(self.routes)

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
            self.stations[k].agent, self.stations[k].routes = <PyObject*>agent, route
            for port in range(agent.port_count):
                far = place.get(agent.ports[port].neighbour, k)
                route.station = &self.stations[far]
                route.port = (<Agent>self.agents[far]).port_of(agent.bus.id)
                if route.port < 0:
                    raise ValueError(
                        f"bus {agent.bus.id} has a line to bus {agent.ports[port].neighbour}, "
                        "which has none back"
                    )
                route.agent = <const char*><PyObject*>self.agents[far]
                route.mailbox = &(<Agent>self.agents[far]).ports[route.port]
                route += 1
        while route != self.routes:
            route -= 1
            route.onward = route.station.routes
        return 0

    cdef inline void fetch_neighbours(self, const Station* station) noexcept nogil:
        """In a sweep one of them is next, and waiting for its memory is much of the time."""
        cdef const Route* route
        cdef int port, line
        for port in range((<Agent>station.agent).port_count):
            route = &station.routes[port]
            prefetch(route.station)
            prefetch(route.mailbox)
            prefetch(route.onward)
            prefetch(route.onward + 1)
            for line in range(AGENT_LINES):
                prefetch(route.agent + line * CACHE_LINE)

    cdef int wake(self) except -1 nogil:
        cdef Station* station
        cdef Py_ssize_t k
        for k in range(self.count):
            station = &self.stations[k]
            (<Agent>station.agent).post = &self.post
            (<Agent>station.agent).started = True
            (<Agent>station.agent).wake()
            self.dispatch(station)
        return 0

    cdef inline void dispatch(self, Station* sender) noexcept nogil:
        """Move what an agent has just sent into its neighbours' mail.

        Depth first keeps the work in the cache. The election takes turns, as real links would,
        except along the chains of a large grid.
        """
        cdef bint depth_first = (<Agent>sender.agent).depth_first
        cdef bint on_chain = self.count > CACHED_AGENTS and (<Agent>sender.agent).port_count <= 2
        cdef Message* message = pop(&self.post.outgoing)
        cdef Route route
        while message != NULL:
            route = sender.routes[message.port]
            message.port = route.port
            push(&route.station.mail, message)
            if not route.station.in_line:
                self.line_up(route.station, depth_first and (on_chain or message.kind >= BEGIN))
            message = pop(&self.post.outgoing)

    cdef inline void line_up(self, Station* station, bint at_front) noexcept nogil:
        station.in_line = True
        if self.first == NULL:
            station.next = NULL
            self.first = self.last = station
        elif at_front:
            station.next = self.first
            self.first = station
        else:
            station.next = NULL
            self.last.next = station
            self.last = station

    cdef int carry(self) except -1 nogil:
        """Deliver one slice of mail."""
        cdef Station* station
        cdef Message* message
        cdef Py_ssize_t work = 0
        while self.first != NULL and work < SLICE:
            station = self.first
            self.first = station.next
            if self.count > CACHED_AGENTS and (<Agent>station.agent).depth_first:
                self.fetch_neighbours(station)
            while station.mail.first != NULL:
                message = pop(&station.mail)
                work += MESSAGE_WORK + message.count
                (<Agent>station.agent).deliver(message)
                self.dispatch(station)
            station.in_line = False
        return 0


def run(agents, tick=None):
    """Start the agents and carry their messages until none is left."""
    cdef Network network = Network(agents)
    with nogil:
        network.wake()
    while network.first != NULL:
        with nogil:
            network.carry()
        PyErr_CheckSignals()
        if tick is not None:
            tick()
