"""What every agent has: its bus, an inbox for each neighbour, and a way to answer."""

from libc.math cimport isfinite
from libc.string cimport memcmp, memset

from edgeopf._core.arena cimport release
from edgeopf._core.ids cimport Ids, add_id, make_ids, place_of
from edgeopf._core.loading cimport load_view
from edgeopf._core.model cimport eo_line
from edgeopf._core.packed cimport Cell, Span, blank, pack, shape_of
from edgeopf._core.pool cimport allocate, free_chain, size_class_of
from edgeopf._core.rows cimport ProgressRow, ViewRow
from edgeopf._core.wire cimport ABORT, all_finite

from edgeopf._core.methods import METHODS
from edgeopf._core.wire import MAX_BYTES
from edgeopf.view import Answer, Progress, View, Violation

cdef enum:
    MAX_WAITING = 8  # no method lets a neighbour run this many messages ahead
    USUAL_CELLS = 48  # of an answer, beyond its fixed fields

cdef struct Abort:
    double fault, bus

cdef tuple FAULT_NOTES = (
    None,
    "bus {} received a message that breaks the protocol",
    "bus {} computed a number that is not finite",
    f"bus {{}} would have to send over {MAX_BYTES >> 20} MiB at once: "
    "there are too many loops, periods or batteries",
)


cdef class Agent:
    """One bus's part in one solve. Each link must deliver every message once, and in order.

    A subclass reacts to the messages at its ports, and sets `status` and `finished` at the end.
    """

    def __init__(self, view, settings, start=None):
        cdef Packed starts = None if start is None else pack(Answer, (start,))
        cdef Choices choices = choices_of(settings)
        self.load(pack(View, (view,)), 0, settings.method)
        start_from(self, &choices, starts, -1 if start is None else 0, code_of(self.method, starts))

    cdef int load(self, Packed views, Py_ssize_t index, str method) except -1:
        cdef int k
        cdef Port* port
        if self.method is not None:
            raise RuntimeError("an agent serves one solve")
        self.method = method
        load_view(<const ViewRow*>views.cells + index, views.cells, &self.bus, &self.arena)
        if self.bus.phases != NULL and not METHODS[method].unbalanced:
            raise ValueError(f"the method {method} takes no bus with phases")
        self.ports = <Port*>self.reserve(self.bus.port_count * sizeof(Port))
        for k in reversed(range(self.bus.line_count)):
            port = &self.ports[self.bus.lines[k].port]
            port.neighbour, port.first_line = self.bus.lines[k].far_bus, k
            port.line_count += 1
        self.root_id, self.island_buses = self.bus.id, 1
        self.periods, self.period_count = &self.bus, 1
        return 0

    def __dealloc__(self):
        cdef int port
        for port in range(self.bus.port_count if self.ports != NULL else 0):
            free_chain(self.ports[port].inbox.first)
        release(&self.arena)

    cdef int configure(self, const Choices* settings, const Earlier* start) except -1:
        """Take the settings, and copy what is of use from an earlier answer, which may be NULL."""
        return 0

    cdef bint renew(self) except -1:
        """After an optimal solve, prepare to go on from there with another load; false if not."""
        return False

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

    cdef int remember(self, Packed answers) except -1:
        """Extend `answers` by the numbers that a warm start of this method wants back."""
        return 0

    cdef int stock(self, int messages, size_t size) except -1 nogil:
        """Add messages of `size` bytes to the pool, so that iterations need not allocate."""
        for _ in range(messages):
            recycle(self.pool, allocate(size_class_of(size)))
        return 0

    cdef int keep_history(self) except -1 nogil:
        if self.history == NULL:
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

    @property
    def id(self):
        return self.bus.id

    @property
    def done(self):
        return self.finished

    @property
    def iterations(self):
        return self.iteration

    def progress(self):
        """The island's latest figures, if this agent is its root and has any."""
        cdef Record last = self.latest
        if self.records_seen == 0:
            return None
        return Progress(<int>last.iteration, last.primal, last.dual, last.cost)

    def answer(self):
        """The answer; before `done`, the current iterate, marked not converged."""
        return answers_of([self]).records()[0]


def make_agents(kind, Packed views not None, settings, Packed starts=None):
    """One agent of a class for each view. Each gets its own view and start, and nothing else."""
    cdef list agents = []
    cdef str method = settings.method
    cdef Arena arena
    cdef Agent agent
    cdef Py_ssize_t k, count = 0 if starts is None else starts.count
    cdef Choices choices = choices_of(settings)
    cdef int64_t code = code_of(method, starts)
    cdef Ids ids
    if views.shape.kind is not View or count and starts.shape.kind is not Answer:
        raise TypeError("agents are built from views and answers")
    new = kind.__new__
    memset(&arena, 0, sizeof(arena))
    try:
        ids = make_ids(&arena, count)
        for k in range(count):
            add_id(ids, (<const AnswerRow*>starts.cells)[k].id, k)
        for k in range(views.count):
            agent = new(kind)
            agent.load(views, k, method)
            start_from(agent, &choices, starts, place_of(ids, agent.bus.id), code)
            agents.append(agent)
    finally:
        release(&arena)
    return agents


def renew_agents(list agents not None, Packed earlier not None, Packed views not None):
    """Give each agent of the `earlier` views its new load, for a solve from where it has ended.

    False if anything else has changed, or an agent declines. The agents are then of no more use.
    """
    cdef const ViewRow* view = <const ViewRow*>views.cells
    cdef Agent agent
    if len(agents) != views.count or not differ_in_loads_alone(earlier, views):
        return False
    for agent in agents:
        if not (agent.finished and agent.status == OPTIMAL and agent.renew()):
            return False
        agent.bus.p_load, agent.bus.q_load, view = view.p_load, view.q_load, view + 1
        agent.started, agent.finished, agent.status = False, False, NOT_CONVERGED
        agent.iteration = agent.hops = agent.sent_messages = agent.sent_bytes = 0
        agent.history_count = agent.records_seen = agent.latest.iteration = 0
    return True


cdef bint differ_in_loads_alone(Packed earlier, Packed views) noexcept:
    cdef const ViewRow* old = <const ViewRow*>earlier.cells
    cdef const ViewRow* new = <const ViewRow*>views.cells
    cdef Py_ssize_t k, count = views.count
    cdef ViewRow row
    if views.shape.kind is not View or earlier.count != count or earlier.size != views.size:
        return False
    for k in range(count):
        row = new[k]
        row.p_load, row.q_load = old[k].p_load, old[k].q_load
        if memcmp(&row, &old[k], sizeof(row)):
            return False
    return not memcmp(old + count, new + count, views.size * sizeof(Cell) - count * sizeof(row))


cdef Choices choices_of(settings) except *:
    limit = min(max(settings.max_iterations or 0, 0), <int>MAX_ITERATIONS)
    return Choices(limit, settings.form == "polar", settings.penalty or 0)


cdef int64_t code_of(str method, Packed starts) except -2:
    return -1 if starts is None else starts.codes.get(method, -1)


cdef int start_from(
    Agent agent, const Choices* settings, Packed starts, Py_ssize_t index, int64_t method
) except -1:
    if index < 0:
        return agent.configure(settings, NULL)
    cdef const AnswerRow* row = <const AnswerRow*>starts.cells + index
    cdef bint is_own = row.method == method
    cdef Earlier start = Earlier(
        row, <const OutputRow*>starts.at(row.outputs), <const FlowRow*>starts.at(row.flows),
        <const double*>starts.at(row.memory), row.memory.count if is_own else 0,
    )
    return agent.configure(settings, &start)


def answers_of(list agents not None, bint flows=True, int period=0):
    """The agents' answers for one period, packed. An exact method's can do without `flows`."""
    cdef Packed answers = blank(Answer, len(agents), len(agents) * USUAL_CELLS)
    cdef list violations = [], notes = []
    cdef AnswerRow row
    cdef Agent agent
    cdef str method = None
    cdef bint with_flows = True
    cdef Py_ssize_t k
    for k in range(len(agents)):
        agent = <Agent?>agents[k]
        if not 0 <= period < agent.period_count:
            raise IndexError(f"there is no period {period}")
        if agent.method is not method:
            method, row.method = agent.method, answers.code(agent.method)
            with_flows = flows or not METHODS[method].exact
        write_answer(agent, answers, &row, period, with_flows, violations, notes)
        (<AnswerRow*>answers.cells)[k] = row
    return answers


cdef int write_answer(
    Agent agent, Packed answers, AnswerRow* row, int period, bint flows, list violations, list notes
) except -1:
    """The two lists are empty before and after."""
    cdef bint usable = write_solution(agent, answers, row, period, flows, violations, notes)
    row.id, row.status = agent.bus.id, agent.status if agent.finished and usable else NOT_CONVERGED
    row.iterations, row.messages, row.bytes = agent.iteration, agent.sent_messages, agent.sent_bytes
    row.hops, row.root, row.island_buses = agent.hops, agent.root_id, agent.island_buses
    row.island_demand = agent.island_demand
    row.memory = row.violations = row.notes = row.history = Span(answers.size, 0)
    if usable:
        agent.remember(answers)
        row.memory.count = answers.size - row.memory.first
        if not all_finite(answers.at(row.memory), row.memory.count * sizeof(double)):
            row.memory.count = 0
    if agent.fault != NO_FAULT:
        notes.append(FAULT_NOTES[<int>agent.fault].format(agent.fault_bus))
    if violations or notes:
        kept = [violation for violation in violations if usable and isfinite(violation.amount)]
        row.violations = answers.append(shape_of(Violation), kept)
        row.notes = answers.append(shape_of(str), notes)
        del violations[:], notes[:]
    if agent.records_seen:
        row.history = write_history(agent, answers)
    return 0


cdef inline int far_conductors(const eo_line* line) noexcept:
    if line.coupling == NULL:
        return 0
    return line.coupling.from_count if line.side else line.coupling.count - line.coupling.from_count


cdef bint write_solution(
    Agent agent, Packed answers, AnswerRow* row, int period, bint flows, list violations, list notes
) except -1:
    """Write the voltages, prices, set-points and flows. False if a flat start stands for them."""
    cdef const eo_bus* bus = &agent.bus
    cdef int k, far = 0, lines = bus.line_count if flows else 0, units = bus.generator_count
    for k in range(lines):
        far += far_conductors(&bus.lines[k])
    row.outputs = answers.extend(units, sizeof(OutputRow) // sizeof(Cell))
    row.flows = answers.extend(lines, sizeof(FlowRow) // sizeof(Cell))
    row.conductors = answers.extend(
        0 if bus.phases == NULL else bus.phases.count, sizeof(ConductorRow) // sizeof(Cell)
    )
    cdef Span far_phases = answers.extend(far, 2)
    cdef Span scratch = answers.extend(
        (lines * sizeof(LineFlow) + units * sizeof(eo_complex)) // sizeof(Cell), 1
    )
    cdef eo_complex* outputs = <eo_complex*>answers.at(scratch)
    cdef Solution found
    found.period = period
    found.vm, found.va, found.price_p, found.price_q = 1, 0, 0, 0
    found.outputs, found.flows = outputs, <LineFlow*>(outputs + units) if flows else NULL
    found.conductors = <ConductorRow*>answers.at(row.conductors)
    found.far_phases = <double*>answers.at(far_phases)
    cdef size_t size = (answers.size - row.conductors.first) * sizeof(Cell)
    cdef bint usable = agent.has_iterate()
    if usable:
        agent.collect(&found, violations, notes)
        usable = all_finite(found.conductors, size) and all_finite(&found.vm, 4 * sizeof(double))
    if not usable:
        found.vm, found.va, found.price_p, found.price_q = 1, 0, 0, 0
        memset(found.conductors, 0, size)
        for k in range(row.conductors.count):
            found.conductors[k].vm = 1
        for k in range(lines):
            found.flows[k].far_vm = 1
    row.vm, row.va, row.price_p, row.price_q = found.vm, found.va, found.price_p, found.price_q
    for k in range(units):
        (<OutputRow*>answers.at(row.outputs))[k] = OutputRow(
            bus.generators[k].row, outputs[k].re, outputs[k].im
        )
    for k in range(lines):
        far_phases.count = far_conductors(&bus.lines[k]) if usable else 0
        (<FlowRow*>answers.at(row.flows))[bus.lines[k].view_index] = FlowRow(
            bus.lines[k].row, found.flows[k].power.re, found.flows[k].power.im,
            found.flows[k].far_vm, found.flows[k].far_va, far_phases,
        )
        far_phases.first += 2 * far_phases.count
    answers.size = scratch.first
    return usable


cdef Span write_history(Agent agent, Packed answers) except *:
    cdef int k, count = agent.history_count + ((agent.records_seen - 1) % agent.history_stride > 0)
    cdef Span span = answers.extend(count, sizeof(ProgressRow) // sizeof(Cell))
    cdef Record step
    for k in range(count):
        step = agent.history[k] if k < agent.history_count else agent.latest
        (<ProgressRow*>answers.at(span))[k] = ProgressRow(
            <int64_t>step.iteration, step.primal, step.dual, step.cost
        )
    return span
