from libc.stdint cimport int64_t, uint32_t

from edgeopf._core.arena cimport Arena, reserve_in
from edgeopf._core.model cimport eo_bus, eo_complex
from edgeopf._core.packed cimport Packed
from edgeopf._core.pool cimport Message, Pool, Queue, borrow, pop, push, recycle
from edgeopf._core.rows cimport AnswerRow, ConductorRow, FlowRow, OutputRow
from edgeopf._core.wire cimport Header

cdef enum Status:  # the codes of these texts in a Packed
    NOT_CONVERGED
    OPTIMAL
    INFEASIBLE

# Why a solve was broken off. It spreads through the island in ABORT messages.
cdef enum Fault:
    NO_FAULT
    BAD_MESSAGE
    NOT_FINITE
    TOO_LARGE

cdef inline bint is_bus_id(double number) noexcept nogil:
    """Whether a number from a neighbour is safe to cast to an id."""
    return -1e16 < number < 1e16

cdef enum:
    HISTORY_LENGTH = 256  # enough points for a chart
    MAX_ITERATIONS = 1000000000  # of any method, so that a count fits an int

# The link to one neighbour, which is joined by bus.lines[first_line:first_line + line_count].
cdef struct Port:
    int64_t neighbour
    Queue inbox
    int waiting
    int first_line, line_count
    bint crosses  # it leads to another process; the transport says so before `wake`, at both ends

cdef struct Record:
    double iteration, primal, dual, cost

# A line as this bus sees it: the power that leaves the bus, and the far end's voltage.
cdef struct LineFlow:
    eo_complex power
    double far_vm, far_va

# What a method's `collect` fills in.
cdef struct Solution:
    double vm, va, price_p, price_q
    eo_complex* outputs  # for each generator
    LineFlow* flows  # for each of bus.lines; an exact method may get NULL
    # At a bus with phases.
    ConductorRow* conductors
    double* far_phases  # with the flows: vm and va of each line's far conductors in turn
    int period  # which is asked for

# The Settings but for the method. A limit or a penalty of 0 leaves it to the method.
cdef struct Choices:
    int max_iterations
    bint is_polar
    double penalty

# A bus's answer of an earlier solve. It lasts only while `configure` runs.
cdef struct Earlier:
    const AnswerRow* answer
    const OutputRow* outputs
    const FlowRow* flows
    const double* memory
    int memory_count  # 0 if the answer is another method's


cdef inline eo_complex earlier_output(const Earlier* earlier, int64_t row) noexcept:
    """A generator's set-point, or 0 if it had none."""
    cdef int k
    for k in reversed(range(earlier.answer.outputs.count)):
        if earlier.outputs[k].row == row:
            return eo_complex(earlier.outputs[k].p, earlier.outputs[k].q)
    return eo_complex(0, 0)


cdef class Agent:
    cdef eo_bus bus
    cdef const eo_bus* periods  # the bus in each period of a plan; otherwise just `bus`
    cdef int period_count
    cdef Port* ports  # sorted by neighbour
    cdef Pool* pool  # the transport's
    cdef bint finished
    cdef bint works_in_sweeps  # along the tree; then the tree and the router's order suit that
    cdef Status status
    cdef int iteration
    cdef uint32_t hops
    cdef int64_t sent_messages, sent_bytes
    cdef int64_t root_id, island_buses
    cdef double island_demand

    cdef bint started
    cdef Fault fault
    cdef int64_t fault_bus
    cdef Arena arena
    cdef Record* history
    cdef Record latest
    cdef int history_count, history_stride, records_seen
    cdef str method

    # For a subclass to supply.
    cdef int configure(self, const Choices* settings, const Earlier* start) except -1
    cdef bint renew(self) except -1
    cdef int wake(self) except -1 nogil
    cdef int react(self, int port) except -1 nogil
    cdef bint has_iterate(self) noexcept nogil
    cdef int collect(self, Solution* solution, list violations, list notes) except -1
    cdef int remember(self, Packed answers) except -1

    # For a subclass to call.
    cdef int stock(self, int messages, size_t size) except -1 nogil
    cdef int keep_history(self) except -1 nogil
    cdef void record(self, double primal, double dual, double cost) noexcept nogil
    cdef int give_up(self, Fault fault) except -1 nogil

    # For a transport to call.
    cdef int deliver(self, Message* message) except -1 nogil
    cdef int port_of(self, int64_t neighbour) noexcept nogil

    cdef int load(self, Packed views, Py_ssize_t index, str method) except -1
    cdef int spread_fault(self, Fault fault, int64_t bus, int source) except -1 nogil

    cdef inline void* reserve(self, size_t size) except NULL nogil:
        """Zeroed memory that lasts as long as the agent."""
        return reserve_in(&self.arena, size)

    cdef inline void* compose(self, int port, int kind, size_t size) except NULL nogil:
        """Queue a message of `size` bytes, for the caller to fill in before it returns."""
        cdef Message* message = borrow(self.pool, size)
        message.port, message.kind = port, kind
        message.hops = self.hops + 1
        push(&self.pool.outgoing, message)
        self.sent_messages += 1
        self.sent_bytes += sizeof(Header) + size
        return message.data

    cdef inline Message* peek(self, int port) noexcept nogil:
        """The oldest message that waits at a port, or NULL."""
        return self.ports[port].inbox.first

    cdef inline const void* expect(self, int port, int kind, size_t size) except? NULL nogil:
        """The data of the oldest message at a port, or NULL if there is none.

        Any other kind or length ends the solve, and gives NULL too.
        """
        cdef Message* message = self.ports[port].inbox.first
        if message == NULL:
            return NULL
        if message.kind != kind or <size_t>message.size != size:
            self.give_up(BAD_MESSAGE)
            return NULL
        return message.data

    cdef inline void drop(self, int port) noexcept nogil:
        """Let go of the oldest message at a port. The next `compose` may reuse its memory."""
        cdef Message* message = pop(&self.ports[port].inbox)
        self.ports[port].waiting -= 1
        if message.hops > self.hops:
            self.hops = message.hops
        recycle(self.pool, message)

    cdef inline void count_hops(self, int port) noexcept nogil:
        """Call this to compose from a message before dropping it."""
        if self.ports[port].inbox.first.hops > self.hops:
            self.hops = self.ports[port].inbox.first.hops
