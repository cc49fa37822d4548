"""The iteration of Sun, Phan and Ghosh as they print it, in rectangular or polar form.

A bus takes each step once it has heard from all its neighbours, and reads them in a fixed order,
so timing never changes an iterate. Iteration 0 only exchanges the starting values. Then, and
every few iterations, the island pauses to test the OPF's optimality conditions: sums go up the
tree, and a verdict comes down.
"""

cimport cython
from libc.math cimport M_PI, atan2, hypot, remainder, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from edgeopf._core.agent cimport (
    BAD_MESSAGE, NOT_CONVERGED, NOT_FINITE, OPTIMAL, Choices, Earlier, LineFlow, Solution,
    earlier_output, is_bus_id,
)
from edgeopf._core.arithmetic cimport cx_mul_conj
from edgeopf._core.island cimport typical_price
from edgeopf._core.model cimport eo_line_currents
from edgeopf._core.paper.kernels cimport *
from edgeopf._core.tree cimport TreeAgent
from edgeopf._core.wire cimport PAPER_KINDS, all_finite

from edgeopf._core.paper.scope import refuse_unmodelled
from edgeopf.view import Violation

DEFAULT_PENALTY = 1e6  # cost per hour, for each p.u. squared

cdef enum:
    VOLTAGE = PAPER_KINDS  # an eo_pair: the sender's own
    ESTIMATE
    TEST  # up the tree
    TEST_RESULT  # down

cdef enum:
    TEST_EVERY = 10  # iterations; a test costs two trips along the tree
    MAX_ITERATIONS = 1000

cdef struct Estimate:
    eo_pair voltage, multiplier  # for the receiver's voltage
    eo_complex pull

cdef struct Test:
    eo_paper_sums sums
    double rotation  # zero unless the subtree holds the reference bus

cdef struct TestResult:
    double verdict, rotation  # the turn that puts the reference bus at its angle

cdef size_t[4] SIZES = [sizeof(eo_pair), sizeof(Estimate), sizeof(Test), sizeof(TestResult)]

cdef struct StartPoint:
    double vm, va
    eo_complex output, price


@cython.final
cdef class PaperAgent(TreeAgent):
    cdef eo_paper node
    cdef StartPoint start_point
    cdef bint has_start
    cdef int awaited  # the kind of message that comes next
    cdef int next_port  # those before it have been heard
    cdef int rounds  # iterations begun; `iteration` counts those completed
    cdef int max_iterations
    cdef Test test  # of this subtree, at the last test
    cdef eo_paper_verdict verdict
    cdef double rotation

    def __init__(self, view, settings, start=None):
        TreeAgent.__init__(self, view, settings, start)
        refuse_unmodelled((view,))

    cdef int configure(self, const Choices* settings, const Earlier* start) except -1:
        self.node.polar = settings.is_polar
        self.node.penalty = settings.penalty or <double>DEFAULT_PENALTY
        self.max_iterations = settings.max_iterations or <int>MAX_ITERATIONS
        return 0 if start == NULL else load_start(self, start)

    cdef int begin(self) except -1 nogil:
        cdef StartPoint start = self.start_point
        if not self.has_start:
            start = StartPoint(1, self.shift_angle, eo_complex(0, 0), eo_complex(0, 0))
        self.node.bus, self.node.link_count = &self.bus, self.bus.port_count
        self.node.links = <eo_paper_link*>self.reserve(self.bus.port_count * sizeof(eo_paper_link))
        self.stock(2 * self.bus.port_count + 1, sizeof(Estimate))
        eo_paper_start(&self.node, start.vm, start.va, start.output, start.price)
        return send_voltage(self)

    cdef int advance(self, int port) except -1 nogil:
        while not self.finished and hear_all(self):
            if self.awaited == VOLTAGE:
                update_estimates(self)
            elif self.awaited == ESTIMATE and is_tested(self):
                examine(self)
            elif self.awaited == TEST:
                pass_sums(self)
            elif self.awaited == TEST_RESULT:
                pass_verdict(self)
            else:
                update_own(self)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        cdef eo_complex own = eo_paper_phasor(&self.node, self.node.voltage)
        cdef int k
        solution.vm, solution.va = hypot(own.re, own.im), angle_of(self, own)
        solution.price_p, solution.price_q = self.node.price.re, self.node.price.im
        if self.bus.generator_count:
            solution.outputs[0] = self.node.output
        for k in range(self.bus.line_count):
            solution.flows[k] = flow_of(self, &self.bus.lines[k])
            if self.verdict != EO_PAPER_GO_ON and self.bus.lines[k].side == 0:
                list_broken_limits(self, &self.bus.lines[k], violations)
        if self.verdict != EO_PAPER_GO_ON and self.parent < 0:
            explain(self, violations, notes)
        return 0


cdef int load_start(PaperAgent self, const Earlier* start) except -1:
    cdef StartPoint* point = &self.start_point
    point.vm, point.va = start.answer.vm, start.answer.va
    point.price = eo_complex(start.answer.price_p, start.answer.price_q)
    if self.bus.generator_count:
        point.output = earlier_output(start, self.bus.generators[0].row)
    self.has_start = point.vm > 0 and all_finite(&point.vm, sizeof(StartPoint))
    return 0


cdef int send(PaperAgent self, int port, int kind, const void* data) except -1 nogil:
    cdef size_t size = SIZES[kind - VOLTAGE]
    if not all_finite(data, size):
        self.give_up(NOT_FINITE)
    if not self.finished:
        memcpy(self.compose(port, kind, size), data, size)
    return 0


cdef inline void wait_for(PaperAgent self, int kind) noexcept nogil:
    self.awaited, self.next_port = kind, 0


cdef inline bint is_due(PaperAgent self, int port) noexcept nogil:
    if self.awaited == TEST:
        return self.links[port].is_child
    return self.awaited != TEST_RESULT or port == self.parent


cdef bint hear_all(PaperAgent self) except -1 nogil:
    """Take the awaited message from each port that owes one; false while one is missing."""
    cdef const void* data
    while self.next_port < self.bus.port_count:
        if is_due(self, self.next_port):
            data = self.expect(self.next_port, self.awaited, SIZES[self.awaited - VOLTAGE])
            if data == NULL:
                return False
            if not take(self, &self.node.links[self.next_port], data):
                self.give_up(BAD_MESSAGE)
                return False
            self.drop(self.next_port)
        self.next_port += 1
    return True


cdef bint take(PaperAgent self, eo_paper_link* link, const void* data) noexcept nogil:
    """Note what a message says; false if no honest neighbour would have sent it."""
    cdef const Estimate* estimate = <const Estimate*>data
    cdef const Test* test = <const Test*>data
    cdef const TestResult* result = <const TestResult*>data
    if self.awaited == VOLTAGE:
        link.voltage = (<const eo_pair*>data)[0]
    elif self.awaited == ESTIMATE:
        link.their_estimate, link.their_multiplier = estimate.voltage, estimate.multiplier
        link.their_pull = estimate.pull
    elif self.awaited == TEST:
        if test.sums.mismatch < 0 or test.sums.gap < 0 or not is_bus_id(test.sums.worst_bus):
            return False
        eo_paper_add_sums(&self.test.sums, &test.sums)
        self.test.rotation += test.rotation
    else:
        if not <int>EO_PAPER_GO_ON <= result.verdict <= <int>EO_PAPER_OUT_OF_ITERATIONS:
            return False
        self.verdict, self.rotation = <eo_paper_verdict><int>result.verdict, result.rotation
        return self.verdict != EO_PAPER_GO_ON or self.iteration < self.max_iterations
    return True


cdef int update_own(PaperAgent self) except -1 nogil:
    """The paper's step 1."""
    eo_paper_x_update(&self.node)
    self.rounds += 1
    return send_voltage(self)


cdef int send_voltage(PaperAgent self) except -1 nogil:
    cdef int port
    wait_for(self, VOLTAGE)
    for port in range(self.bus.port_count):
        send(self, port, VOLTAGE, &self.node.voltage)
    return 0


cdef int update_estimates(PaperAgent self) except -1 nogil:
    """The paper's steps 2 and 3."""
    cdef const eo_paper_link* link
    cdef Estimate message
    cdef int port
    self.iteration = self.rounds
    if self.iteration == 0:
        eo_paper_start_estimates(&self.node)
    else:
        eo_paper_y_update(&self.node)
        eo_paper_update_multipliers(&self.node)
    wait_for(self, ESTIMATE)
    for port in range(self.bus.port_count):
        link = &self.node.links[port]
        message = Estimate(link.estimate, link.multiplier, eo_paper_pull(&self.node, port))
        send(self, port, ESTIMATE, &message)
    return 0


cdef inline bint is_tested(PaperAgent self) noexcept nogil:
    return self.iteration % TEST_EVERY == 0 or self.iteration == self.max_iterations


cdef void examine(PaperAgent self) noexcept nogil:
    cdef eo_complex own = eo_paper_phasor(&self.node, self.node.voltage)
    cdef double load = sqrt(self.island.buses * self.island.load_square)
    eo_paper_examine(&self.node, load, &self.test.sums)
    self.test.rotation = 0
    if self.bus.id == self.island.reference:
        self.test.rotation = self.bus.reference_angle - atan2(own.im, own.re)
    wait_for(self, TEST)


cdef int pass_sums(PaperAgent self) except -1 nogil:
    cdef const eo_paper_sums* island = &self.test.sums
    wait_for(self, TEST_RESULT)
    if self.parent >= 0:
        return send(self, self.parent, TEST, &self.test)
    if not all_finite(&self.test, sizeof(Test)):
        return self.give_up(NOT_FINITE)
    self.verdict = eo_paper_judge(island, typical_price(&self.island))
    self.rotation = self.test.rotation
    if self.verdict == EO_PAPER_STALLED and self.iteration == 0:
        self.verdict = EO_PAPER_GO_ON  # nothing has had the chance to move
    if self.verdict == EO_PAPER_GO_ON and self.iteration == self.max_iterations:
        self.verdict = EO_PAPER_OUT_OF_ITERATIONS
    self.record(island.mismatch, island.gap, island.cost)
    return 0


cdef int pass_verdict(PaperAgent self) except -1 nogil:
    cdef TestResult message = TestResult(<int>self.verdict, self.rotation)
    cdef int port
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            send(self, port, TEST_RESULT, &message)
    if self.verdict == EO_PAPER_GO_ON:
        return update_own(self)
    self.status = OPTIMAL if self.verdict == EO_PAPER_OPTIMAL else NOT_CONVERGED
    self.finished = True
    return 0


cdef double angle_of(PaperAgent self, eo_complex voltage) noexcept:
    """The paper pins no angle. A finished solve is turned to the reference's."""
    cdef double rotation = 0 if self.verdict == EO_PAPER_GO_ON else self.rotation
    return remainder(atan2(voltage.im, voltage.re) + rotation, 2 * M_PI)


cdef LineFlow flow_of(PaperAgent self, const eo_line* line) noexcept:
    """The line as this bus sees it: with its estimate at the far end."""
    cdef eo_complex own = eo_paper_phasor(&self.node, self.node.voltage), far = own
    cdef eo_complex[2] voltages, currents
    if self.rounds > 0 or self.awaited != VOLTAGE:  # before that, there is no estimate
        far = eo_paper_phasor(&self.node, self.node.links[line.port].estimate)
    voltages[line.side], voltages[1 - line.side] = own, far
    eo_line_currents(line, voltages, currents)
    return LineFlow(
        cx_mul_conj(own, currents[line.side]), hypot(far.re, far.im), angle_of(self, far)
    )


cdef int list_broken_limits(PaperAgent self, const eo_line* line, list violations) except -1:
    cdef eo_paper_excess excess = eo_paper_line_excess(&self.node, line)
    cdef dict amounts = excess
    violations += [Violation(kind, line.row, amount) for kind, amount in amounts.items() if amount]
    return 0


cdef int explain(PaperAgent self, list violations, list notes) except -1:
    """The root speaks for its island."""
    cdef const eo_paper_sums* island = &self.test.sums
    if self.verdict != EO_PAPER_OPTIMAL:
        how = "stopped moving" if self.verdict == EO_PAPER_STALLED else "reached its limit"
        notes.append(
            f"The paper's iteration {how} at a point that fails the test for an optimum: "
            f"power mismatch {island.mismatch:.2g} p.u. in all, "
            f"optimality gap {island.gap:.2g} per hour"
            + (", and a limit is broken." if island.broken else ".")
        )
        if island.worst_mismatch > 0:
            violations.append(
                Violation("bus_residual", <int64_t>island.worst_bus, island.worst_mismatch)
            )
    subproblems = f"of {2 * self.iteration * self.island.buses:,.0f} subproblems"
    if island.infeasible:
        notes.append(
            f"{island.infeasible:,.0f} {subproblems} had no feasible point, "
            "and took the least violation."
        )
    if island.unsolved:
        notes.append(f"{island.unsolved:,.0f} {subproblems} were not solved to full accuracy.")
    return 0
