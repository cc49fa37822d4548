"""What every agent has: its bus, a mailbox for each neighbour, and a way to answer."""

from libc.math cimport fabs, isfinite
from libc.stdlib cimport calloc, free

from edgeopf._core.model cimport eo_cost, eo_generator, eo_line
from edgeopf._core.pool cimport allocate, close_post, free_chain, size_class_of
from edgeopf._core.wire cimport ABORT, all_finite, decode, encode

from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.view import Answer, Flow, Output, Progress

include "loading.pxi"

cdef enum:
    MAX_WAITING = 8  # no method lets a neighbour run this many messages ahead
    BLOCK_HEADER = 16  # holds the link to the next block, and keeps the alignment

cdef object build = tuple.__new__  # several times faster than a named tuple's constructor
cdef tuple STATUS_NAMES = ("not_converged", "optimal", "infeasible")
cdef tuple FAULT_NOTES = (
    None,
    "bus {} received a message that breaks the protocol",
    "bus {} computed a number that is not finite",
    f"bus {{}} would have to send over {MAX_BYTES >> 20} MiB at once: the grid has too many loops",
)


cdef class Agent:
    """One bus's part in one solve. Each link must deliver every message once, and in order.

    A subclass reacts to the messages at its ports, and sets `status` and `finished` at the end.
    """

    def __init__(self, view, settings, start=None):
        if self.blocks != NULL:
            raise RuntimeError("an agent serves one solve")
        load_view(self, view)
        self.method = settings.method
        self.root_id, self.island_buses = self.bus.id, 1

    def __dealloc__(self):
        cdef void* block
        cdef int port
        for port in range(self.port_count):
            free_chain(self.ports[port].inbox.first)
        if self.owns_post:
            close_post(self.post)
        while self.blocks != NULL:
            block = self.blocks
            self.blocks = (<void**>block)[0]
            free(block)

    cdef int wake(self) except -1 nogil:
        """Send the first messages."""
        return 0

    cdef int react(self, int port) except -1 nogil:
        """Do all that the waiting messages allow; one has just arrived at `port`."""
        return 0

    cdef bint has_iterate(self) noexcept nogil:
        """Whether `collect` and `remember` may be called."""
        return False

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        """Write down the current iterate."""
        return 0

    cdef tuple remember(self):
        """The numbers that a warm start of this method wants back."""
        return ()

    cdef void* reserve(self, size_t size) except NULL nogil:
        """Zeroed memory that lasts as long as the agent."""
        cdef void** block = <void**>calloc(1, BLOCK_HEADER + size)
        if block == NULL:
            with gil:
                raise MemoryError()
        block[0], self.blocks = self.blocks, block
        return <char*>block + BLOCK_HEADER

    cdef int stock(self, int messages, int count) except -1 nogil:
        """Add messages of `count` numbers to the pool, so that iterations need not allocate."""
        for _ in range(messages):
            recycle(self.post, allocate(size_class_of(count)))
        return 0

    cdef int keep_history(self) except -1 nogil:
        self.history = <Record*>self.reserve(HISTORY_LENGTH * sizeof(Record))
        self.history_stride = 1
        return 0

    cdef void record(self, double primal, double dual, double cost) noexcept nogil:
        """Note the island's figures at this iteration. A full history is thinned by half."""
        cdef int k
        if self.history == NULL or not isfinite(primal + dual + cost):
            return
        self.latest = Record(self.iteration, primal, dual, cost)
        if self.history_count == HISTORY_LENGTH:
            self.history_count //= 2
            self.history_stride *= 2
            for k in range(self.history_count):
                self.history[k] = self.history[2 * k]
        if self.records_seen % self.history_stride == 0:
            self.history[self.history_count] = self.latest
            self.history_count += 1
        self.records_seen += 1

    cdef int give_up(self, Fault fault) except -1 nogil:
        """End the whole island's solve as not converged."""
        return self.spread_fault(fault, self.bus.id, -1)

    cdef int spread_fault(self, Fault fault, int64_t bus, int source) except -1 nogil:
        cdef double* numbers
        cdef int port
        if self.fault != NO_FAULT:
            return 0
        self.fault, self.fault_bus = fault, bus
        self.finished, self.status = True, NOT_CONVERGED
        for port in range(self.port_count):
            if port != source:
                numbers = self.compose(port, ABORT, 2)
                numbers[0], numbers[1] = <int>fault, bus
        return 0

    cdef int deliver(self, Message* message) except -1 nogil:
        """Take over a message that has arrived, and react to it."""
        cdef int port = message.port
        cdef const double* numbers = message.numbers
        if self.finished:
            recycle(self.post, message)
            return 0
        if message.kind != ABORT and self.ports[port].waiting < MAX_WAITING:
            push(&self.ports[port].inbox, message)
            self.ports[port].waiting += 1
            return self.react(port)
        recycle(self.post, message)
        if (message.kind == ABORT and message.count == 2
                and 1 <= numbers[0] <= <int>TOO_LARGE and fabs(numbers[1]) < 1e16):
            return self.spread_fault(<Fault><int>numbers[0], <int64_t>numbers[1], port)
        return self.give_up(BAD_MESSAGE)

    cdef int port_of(self, int64_t neighbour) noexcept nogil:
        """The port that leads to a bus, or -1."""
        cdef int port
        for port in range(self.port_count):
            if self.ports[port].neighbour == neighbour:
                return port
        return -1

    cdef list outgoing(self):
        cdef list sent = []
        cdef Message* message
        while self.post.outgoing.first != NULL:
            message = self.post.outgoing.first
            if all_finite(message.numbers, message.count):
                sent.append((self.ports[message.port].neighbour, encode(message)))
            else:
                self.give_up(NOT_FINITE)
            recycle(self.post, pop(&self.post.outgoing))
        return sent

    @property
    def neighbours(self):
        return tuple([self.ports[port].neighbour for port in range(self.port_count)])

    @property
    def done(self):
        return self.finished

    @property
    def iterations(self):
        return self.iteration

    def start(self):
        """Begin, before any `receive`. Return the (neighbour, message) pairs to send."""
        if self.started:
            raise RuntimeError("an agent serves one solve")
        self.post = <Post*>self.reserve(sizeof(Post))
        self.started = self.owns_post = True
        self.wake()
        return self.outgoing()

    def receive(self, int64_t neighbour, bytes message not None):
        """Take one message and return those to send."""
        cdef int port = self.port_of(neighbour)
        cdef Message* decoded
        if not self.owns_post:
            raise RuntimeError("start() comes before receive()")
        if port < 0:
            raise WireError("malformed", f"bus {neighbour} is no neighbour of bus {self.bus.id}")
        decoded = decode(self.post, message)
        decoded.port = port
        with nogil:
            self.deliver(decoded)
        return self.outgoing()

    def progress(self):
        """The island's latest figures, if this agent is its root and has any."""
        return as_progress(self.latest) if self.records_seen else None

    def answer(self):
        """The answer; before `done`, the current iterate, marked not converged."""
        cdef int count = 2 * self.bus.generator_count + 4 * self.bus.line_count
        cdef double* numbers = <double*>calloc(count + 1, sizeof(double))
        if numbers == NULL:
            raise MemoryError()
        try:
            return build_answer(self, numbers, count)
        finally:
            free(numbers)


cdef object as_progress(Record record):
    return build(Progress, (<int>record.iteration, record.primal, record.dual, record.cost))


cdef object build_answer(Agent agent, double* numbers, int count):
    cdef Solution solution = Solution(1, 0, 0, 0, numbers, numbers + 2 * agent.bus.generator_count)
    cdef Status status = agent.status if agent.finished else NOT_CONVERGED
    cdef list violations = [], notes = []
    cdef tuple memory = ()
    cdef bint usable = agent.has_iterate()
    cdef int k
    if usable:
        agent.collect(&solution, violations, notes)
        usable = all_finite(&solution.vm, 4) and all_finite(numbers, count)
    if usable:
        memory = agent.remember()
        violations = [violation for violation in violations if isfinite(violation.amount)]
    else:
        status, violations = NOT_CONVERGED, []
        solution.vm, solution.va, solution.price_p, solution.price_q = 1, 0, 0, 0
        for k in range(count):
            numbers[k] = 0
        for k in range(agent.bus.line_count):
            solution.flows[4 * k + 2] = 1
    for value in memory:
        if not isfinite(value):
            memory = ()
    if agent.fault != NO_FAULT:
        notes.append(FAULT_NOTES[<int>agent.fault].format(agent.fault_bus))
    return build(Answer, (
        agent.bus.id, STATUS_NAMES[<int>status], solution.vm, solution.va, solution.price_p,
        solution.price_q, outputs_of(agent, solution.outputs), flows_of(agent, solution.flows),
        tuple(violations), agent.iteration, agent.sent_messages, agent.sent_bytes, agent.hops,
        agent.root_id, agent.island_buses, history_of(agent), tuple(notes), agent.method, memory,
    ))


cdef tuple outputs_of(Agent agent, const double* numbers):
    cdef int k
    return tuple([
        build(Output, (agent.bus.generators[k].row, numbers[2 * k], numbers[2 * k + 1]))
        for k in range(agent.bus.generator_count)
    ])


cdef tuple flows_of(Agent agent, const double* numbers):
    cdef list flows = [None] * agent.bus.line_count
    cdef const double* flow
    cdef int k
    for k in range(agent.bus.line_count):
        flow = numbers + 4 * k
        flows[agent.view_order[k]] = build(
            Flow, (agent.bus.lines[k].row, flow[0], flow[1], flow[2], flow[3])
        )
    return tuple(flows)


cdef tuple history_of(Agent agent):
    cdef int k
    if agent.records_seen == 0:
        return ()
    history = [as_progress(agent.history[k]) for k in range(agent.history_count)]
    if (agent.records_seen - 1) % agent.history_stride:
        history.append(as_progress(agent.latest))
    return tuple(history)
