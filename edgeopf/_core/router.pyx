"""Carries messages between the agents of one process, and to and from those of others."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t

from edgeopf._core.agent cimport NOT_FINITE, Agent
from edgeopf._core.arena cimport release, reserve_in
from edgeopf._core.ids cimport Slot, add_id, make_ids, with_room
from edgeopf._core.pool cimport close_pool, free_chain, pop, recycle
from edgeopf._core.wire cimport BEGIN, all_finite, decode, encode

from edgeopf._core.wire import WireError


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
    THREADED_AGENTS = 1500  # with fewer, handing work from thread to thread costs what it saves


@cython.final
@cython.no_gc_clear
cdef class Router:
    """`outside` has the ids of the buses that other processes host.

    A message for a bus that has no agent here, or none yet, comes out of `leaving`.
    """

    def __cinit__(self, outside=()):
        self.agents, self.exits, self.outside = [], [], outside
        self.endpoints = make_ids(&self.arena, 1)
        self.exit.lane, self.exit.queued = &self.lane, True

    def __dealloc__(self):
        cdef Slot slot
        for slot in self.endpoints.slots[:1 << self.endpoints.bits if self.endpoints.bits else 0]:
            if slot.place != 0:
                free_chain(self.endpoint_of(slot.id).inbox.first)
        free_chain(self.exit.inbox.first)
        close_pool(&self.pool)
        release(&self.arena)

    @property
    def busy(self):
        """Whether messages wait for `work`."""
        return self.lane.first != NULL

    @property
    def done(self):
        """Whether every agent so far has finished."""
        while self.finished < self.count and (<Agent>self.agents[self.finished]).finished:
            self.finished += 1
        return self.finished == self.count

    def start(self, agents):
        """Connect and wake more agents. Call `leaving` before, and `receive` what it had for them.

        Raises ValueError if a line to an agent of this router is known at one end alone.
        """
        cdef list batch = list(agents)
        cdef Endpoint* endpoints = self.admit(batch)
        cdef Py_ssize_t k, count = len(batch)
        for k in range(count):
            self.connect(&endpoints[k])
        with nogil:
            for k in range(count):
                (<Agent>endpoints[k].agent).wake()
                dispatch(&endpoints[k], &self.pool)

    def receive(self, int64_t bus, int64_t source, bytes message not None):
        """Queue a message for a started agent.

        Raises WireError, and changes nothing, if `wire.check` fails or the source is no neighbour.
        """
        cdef Endpoint* endpoint = self.endpoint_of(bus)
        if endpoint == NULL:
            raise KeyError(bus)
        cdef int port = (<Agent>endpoint.agent).port_of(source)
        if port < 0:
            raise WireError("malformed", f"bus {source} is no neighbour of bus {bus}")
        cdef Message* decoded = decode(&self.pool, message)
        decoded.port = port
        post(endpoint, decoded, False)

    def work(self, bint briefly=False):
        """Deliver one slice of the messages, or else those of one agent."""
        with nogil:
            carry(&self.lane, &self.pool, 1 if briefly else <int>SLICE)

    def leaving(self):
        """Take the (sender, receiver, message) triples that no agent here is to get.

        A message with a number that is not finite ends the island's solve instead.
        """
        cdef list found = []
        cdef Message* message
        cdef Endpoint* sender
        while self.exit.inbox.first != NULL:
            message = self.exit.inbox.first
            bus, far = self.exits[message.port]
            if all_finite(message.data, message.size):
                found.append((bus, far, encode(message)))
            else:
                sender = self.endpoint_of(bus)
                (<Agent>sender.agent).give_up(NOT_FINITE)
                dispatch(sender, &self.pool)
            recycle(&self.pool, pop(&self.exit.inbox))
        return found

    cdef Endpoint* admit(self, list batch) except NULL:
        cdef Agent agent
        cdef Py_ssize_t k, address, ports = 0
        for agent in batch:
            if agent is None or agent.started:
                raise RuntimeError("an agent serves one solve")
            ports += agent.bus.port_count
        cdef Endpoint* endpoints = <Endpoint*>reserve_in(&self.arena, len(batch) * sizeof(Endpoint))
        cdef Route* routes = <Route*>reserve_in(&self.arena, (ports + 1) * sizeof(Route))
        self.agents += batch
        self.endpoints = with_room(self.endpoints, &self.arena, len(self.agents))
        for k in range(len(batch)):
            agent = batch[k]
            agent.pool, agent.started = &self.pool, True
            endpoints[k].agent, endpoints[k].routes = <PyObject*>agent, routes
            endpoints[k].lane = &self.lane
            routes += agent.bus.port_count
            address = <Py_ssize_t>&endpoints[k]
            if add_id(self.endpoints, agent.bus.id, address) != address:
                raise ValueError("two agents have the same bus id")
        self.count = len(self.agents)
        self.lane.is_large = self.count > CACHED_AGENTS
        return endpoints

    cdef int connect(self, Endpoint* near) except -1:
        cdef Agent agent = <Agent>near.agent
        cdef Endpoint* far
        cdef int64_t neighbour
        cdef int port, back
        for port in range(agent.bus.port_count):
            if near.routes[port].endpoint != NULL:
                continue
            neighbour = agent.ports[port].neighbour
            far = self.endpoint_of(neighbour)
            if far == NULL:
                agent.ports[port].crosses = neighbour in self.outside
                near.routes[port].endpoint, near.routes[port].port = &self.exit, len(self.exits)
                self.exits.append((agent.bus.id, neighbour))
                continue
            back = (<Agent>far.agent).port_of(agent.bus.id)
            if back < 0:
                raise one_ended(agent.bus.id, neighbour)
            near.routes[port], far.routes[back] = route_to(far, back), route_to(near, port)
        return 0


cdef inline void fetch_neighbours(const Endpoint* endpoint) noexcept nogil:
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


cdef inline void dispatch(Endpoint* sender, Pool* pool) noexcept nogil:
    """Move what an agent has just sent into its neighbours' inboxes.

    Depth first keeps a sweep's work in the cache. The election takes turns, as real links would,
    except along the chains of a large grid.
    """
    cdef bint sweeps = (<Agent>sender.agent).works_in_sweeps
    cdef bint on_chain = sender.lane.is_large and (<Agent>sender.agent).bus.port_count <= 2
    cdef Message* message = pop(&pool.outgoing)
    cdef const Route* route
    while message != NULL:
        route = &sender.routes[message.port]
        message.port = route.port
        if route.endpoint.lane == sender.lane:
            post(route.endpoint, message, sweeps and (on_chain or message.kind >= BEGIN))
        else:
            message.destination = route.endpoint
            push(&sender.lane.outbound, message)
        message = pop(&pool.outgoing)


cdef int carry(Lane* lane, Pool* pool, Py_ssize_t most=SLICE) except -1 nogil:
    """Deliver one slice of a lane's messages, or until another lane has one to wait for."""
    cdef Endpoint* endpoint
    cdef Message* message
    cdef Py_ssize_t work = 0
    while lane.first != NULL and work < most and lane.outbound.first == NULL:
        endpoint = lane.first
        lane.first = endpoint.next
        if lane.is_large and (<Agent>endpoint.agent).works_in_sweeps:
            fetch_neighbours(endpoint)
        (<Agent>endpoint.agent).pool = pool
        while endpoint.inbox.first != NULL:
            message = pop(&endpoint.inbox)
            work += MESSAGE_WORK + message.size
            (<Agent>endpoint.agent).deliver(message)
            dispatch(endpoint, pool)
        endpoint.queued = False
    return 0


cdef inline Route route_to(Endpoint* endpoint, int port) noexcept:
    cdef const Port* far_port = &(<Agent>endpoint.agent).ports[port]
    return Route(endpoint, port, <const char*>endpoint.agent, far_port, endpoint.routes)


def one_ended(bus, far):
    return ValueError(f"bus {bus} has a line to bus {far}, which has none back")


def run(agents, tick=None):
    """Start all agents of a grid, and carry their messages until none is left.

    `tick` is called, and signals are handled, after each slice of work.
    """
    cdef Router router = Router()
    router.start(agents)
    if router.exits:
        raise one_ended(*router.exits[0])
    while router.busy:
        router.work()
        PyErr_CheckSignals()
        if tick is not None:
            tick()
        if router.count >= THREADED_AGENTS and is_sweeping(router.agents[router.count // 2]):
            from edgeopf._core.threads import finish

            finish(router, tick)


cdef inline bint is_sweeping(Agent agent):
    return agent.works_in_sweeps and agent.iteration > 0
