"""What every agent has: its bus, an inbox for each neighbour, and a way to answer."""

from libc.math cimport isfinite
from libc.string cimport memset

from edgeopf._core.arena cimport release
from edgeopf._core.loading cimport load_view
from edgeopf._core.pool cimport allocate, close_pool, free_chain, size_class_of
from edgeopf._core.wire cimport ABORT, all_finite, decode, encode

from edgeopf._core.methods import METHODS
from edgeopf._core.wire import MAX_BYTES, WireError
from edgeopf.view import Answer, Conductor, Flow, Output, Progress

cdef enum:
    MAX_WAITING = 8  # no method lets a neighbour run this many messages ahead

cdef struct Abort:
    double fault, bus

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
        self.load(view, settings)

    cdef int load(self, view, settings) except -1:
        cdef int k
        cdef Port* port
        if self.arena.next != NULL:
            raise RuntimeError("an agent serves one solve")
        load_view(view, &self.bus, &self.arena)
        if self.bus.phases != NULL and not METHODS[settings.method].unbalanced:
            raise ValueError(f"the method {settings.method} takes no bus with phases")
        self.ports = <Port*>self.reserve(self.bus.port_count * sizeof(Port))
        for k in reversed(range(self.bus.line_count)):
            port = &self.ports[self.bus.lines[k].port]
            port.neighbour, port.first_line = self.bus.lines[k].far_bus, k
            port.line_count += 1
        self.method = settings.method
        self.root_id, self.island_buses = self.bus.id, 1
        return 0

    def __dealloc__(self):
        cdef int port
        for port in range(self.bus.port_count if self.ports != NULL else 0):
            free_chain(self.ports[port].inbox.first)
        if self.owns_pool:
            close_pool(self.pool)
        release(&self.arena)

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

    cdef object by_phase(self, answer):
        """Add the values of each conductor to the answer of a bus with phases."""
        return answer

    cdef int stock(self, int messages, size_t size) except -1 nogil:
        """Add messages of `size` bytes to the pool, so that iterations need not allocate."""
        for _ in range(messages):
            recycle(self.pool, allocate(size_class_of(size)))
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
        cdef int port
        if self.fault != NO_FAULT:
            return 0
        self.fault, self.fault_bus = fault, bus
        self.finished, self.status = True, NOT_CONVERGED
        for port in range(self.bus.port_count):
            if port != source:
                (<Abort*>self.compose(port, ABORT, sizeof(Abort)))[0] = Abort(<int>fault, bus)
        return 0

    cdef int deliver(self, Message* message) except -1 nogil:
        """Take over a message that has arrived, and react to it."""
        cdef int port = message.port
        cdef const Abort* abort = <const Abort*>message.data
        if self.finished:
            recycle(self.pool, message)
            return 0
        if message.kind != ABORT and self.ports[port].waiting < MAX_WAITING:
            push(&self.ports[port].inbox, message)
            self.ports[port].waiting += 1
            return self.react(port)
        recycle(self.pool, message)
        if (message.kind == ABORT and message.size == sizeof(Abort)
                and 1 <= abort.fault <= <int>TOO_LARGE and is_bus_id(abort.bus)):
            return self.spread_fault(<Fault><int>abort.fault, <int64_t>abort.bus, port)
        return self.give_up(BAD_MESSAGE)

    cdef int port_of(self, int64_t neighbour) noexcept nogil:
        """The port that leads to a bus, or -1."""
        cdef int port
        for port in range(self.bus.port_count):
            if self.ports[port].neighbour == neighbour:
                return port
        return -1

    cdef list outgoing(self):
        cdef list sent = []
        cdef Message* message
        while self.pool.outgoing.first != NULL:
            message = self.pool.outgoing.first
            if all_finite(message.data, message.size):
                sent.append((self.ports[message.port].neighbour, encode(message)))
            else:
                self.give_up(NOT_FINITE)
            recycle(self.pool, pop(&self.pool.outgoing))
        return sent

    @property
    def neighbours(self):
        return tuple([self.ports[port].neighbour for port in range(self.bus.port_count)])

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
        self.pool = <Pool*>self.reserve(sizeof(Pool))
        self.started = self.owns_pool = True
        self.wake()
        return self.outgoing()

    def receive(self, int64_t neighbour, bytes message not None):
        """Take one message and return those to send.

        Raises WireError, and changes nothing, if `wire.check` fails or the sender is no neighbour.
        A well-formed message that breaks the protocol ends the island's solve as not converged.
        """
        cdef int port = self.port_of(neighbour)
        cdef Message* decoded
        if not self.owns_pool:
            raise RuntimeError("start() comes before receive()")
        if port < 0:
            raise WireError("malformed", f"bus {neighbour} is no neighbour of bus {self.bus.id}")
        decoded = decode(self.pool, message)
        decoded.port = port
        with nogil:
            self.deliver(decoded)
        return self.outgoing()

    def progress(self):
        """The island's latest figures, if this agent is its root and has any."""
        return as_progress(self.latest) if self.records_seen else None

    def answer(self):
        """The answer; before `done`, the current iterate, marked not converged."""
        cdef size_t size = (
            self.bus.line_count * sizeof(LineFlow) + self.bus.generator_count * sizeof(eo_complex)
        )
        cdef Arena scratch = Arena(NULL, NULL)
        try:
            return build_answer(self, <LineFlow*>reserve_in(&scratch, size), size)
        finally:
            release(&scratch)


cdef object as_progress(Record record):
    return build(Progress, (<int>record.iteration, record.primal, record.dual, record.cost))


cdef object build_answer(Agent agent, LineFlow* flows, size_t size):
    cdef eo_complex* outputs = <eo_complex*>(flows + agent.bus.line_count)
    cdef Solution solution = Solution(1, 0, 0, 0, outputs, flows)
    cdef Status status = agent.status if agent.finished else NOT_CONVERGED
    cdef list violations = [], notes = []
    cdef tuple memory = ()
    cdef bint usable = agent.has_iterate()
    cdef int k
    if usable:
        agent.collect(&solution, violations, notes)
        usable = all_finite(flows, size) and isfinite(
            solution.vm + solution.va + solution.price_p + solution.price_q
        )
    if usable:
        memory = agent.remember()
        violations = [violation for violation in violations if isfinite(violation.amount)]
    else:
        status, violations = NOT_CONVERGED, []
        solution.vm, solution.va, solution.price_p, solution.price_q = 1, 0, 0, 0
        memset(flows, 0, size)
        for k in range(agent.bus.line_count):
            flows[k].far_vm = 1
    for value in memory:
        if not isfinite(value):
            memory = ()
    if agent.fault != NO_FAULT:
        notes.append(FAULT_NOTES[<int>agent.fault].format(agent.fault_bus))
    answer = build(Answer, (
        agent.bus.id, STATUS_NAMES[<int>status], solution.vm, solution.va, solution.price_p,
        solution.price_q, outputs_of(&agent.bus, outputs), flows_of(&agent.bus, flows),
        tuple(violations), agent.iteration, agent.sent_messages, agent.sent_bytes, agent.hops,
        agent.root_id, agent.island_buses, history_of(agent), tuple(notes), agent.method, memory,
        agent.island_demand, (),
    ))
    if agent.bus.phases == NULL:
        return answer
    if usable:
        return agent.by_phase(answer)
    return answer._replace(conductors=(Conductor(1.0, 0.0, 0.0, 0.0),) * agent.bus.phases.count)


cdef tuple outputs_of(const eo_bus* bus, const eo_complex* outputs):
    cdef int k
    return tuple([
        build(Output, (bus.generators[k].row, outputs[k].re, outputs[k].im))
        for k in range(bus.generator_count)
    ])


cdef tuple flows_of(const eo_bus* bus, const LineFlow* flows):
    cdef list found = [None] * bus.line_count
    cdef LineFlow flow
    cdef int k
    for k in range(bus.line_count):
        flow = flows[k]
        found[bus.lines[k].view_index] = build(
            Flow, (bus.lines[k].row, flow.power.re, flow.power.im, flow.far_vm, flow.far_va, ())
        )
    return tuple(found)


cdef tuple history_of(Agent agent):
    cdef int k
    if agent.records_seen == 0:
        return ()
    history = [as_progress(agent.history[k]) for k in range(agent.history_count)]
    if (agent.records_seen - 1) % agent.history_stride:
        history.append(as_progress(agent.latest))
    return tuple(history)
