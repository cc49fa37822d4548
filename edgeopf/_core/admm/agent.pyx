"""The `admm` agent: one message to each neighbour in each iteration. See docs/admm.md.

An ITERATE message holds the sender's offer and its end of each shared line. To a parent it adds
the subtree's tally and inner products, and to a child the mixing weights, whenever the schedule
has them due; a child's very first has its parent's angle. A bus computes only once it holds every
neighbour's message, and sums in the order of its ports, so timing has no effect.
"""

from libc.math cimport cos, fabs, fmax, fmin, sin, sqrt
from libc.string cimport memcpy, memset

from edgeopf._core.admm.kernels cimport *
from edgeopf._core.agent cimport (
    BAD_MESSAGE, INFEASIBLE, NOT_CONVERGED, NOT_FINITE, OPTIMAL, Port, Solution,
)
from edgeopf._core.model cimport eo_bus, eo_complex, eo_line
from edgeopf._core.pool cimport Message
from edgeopf._core.tree cimport IslandTotals, TreeAgent, typical_load, typical_price
from edgeopf._core.wire cimport ADMM_KINDS

from edgeopf.view import Violation

include "schedule.pxi"
include "start.pxi"
include "answer.pxi"

cdef enum:
    ITERATE = ADMM_KINDS
    LAST_TALLY  # climbs the tree on its own, once the iterations have run out
    STOP  # an Outcome, in place of the parent's next ITERATE

cdef enum:
    MAX_ITERATIONS = 20000
    MAX_HEIGHT = 1000000
    OFFER_NUMBERS = 2
    END_NUMBERS = 6
    OUTCOME_NUMBERS = 6

# A tested iteration, kept until its verdict can no longer come.
cdef struct Snapshot:
    eo_admm_iterate iterate
    eo_admm_tally tally

cdef struct Outcome:
    double verdict, iteration  # the iteration is the one that becomes the answer
    double turn, drift, bus_residual, line_residual  # from its tally

# What climbs the tree in one iteration.
cdef struct Report:
    eo_admm_tally tally
    double products[EO_ANDERSON_SAMPLES]
    int tally_count, product_count  # how many numbers of each are due


cdef class AdmmAgent(TreeAgent):
    """One bus's part in the alternating direction method of multipliers."""

    cdef eo_admm admm
    cdef eo_anderson anderson
    cdef Schedule schedule
    cdef Start* warm
    cdef Snapshot* snapshots
    cdef char* snapshot_memory
    cdef Report report
    cdef Outcome outcome
    cdef double weights[EO_ANDERSON_SAMPLES]
    cdef int weight_count
    cdef int limit
    cdef bint launched, reported_last
    cdef eo_admm_judge judge  # this and the next two at the root alone
    cdef eo_anderson_guard guard
    cdef double* products

    def __init__(self, view, settings, start=None):
        super().__init__(view, settings, start)
        self.limit = min(max(settings.max_iterations or MAX_ITERATIONS, 1), 10**9)
        self.warm = read_start(self, start)

    cdef int begin(self) except -1 nogil:
        if not self.depth <= self.island.height <= <int>MAX_HEIGHT:
            self.island.height = 0
            self.give_up(BAD_MESSAGE)
        self.schedule = make_schedule(<int>self.island.height, self.limit)
        allocate(self)
        if self.warm != NULL:
            apply_start(&self.admm, &self.bus, self.warm)
        if shortage(&self.island) > 0 and not self.finished:
            self.status, self.finished = INFEASIBLE, True
        return 0

    cdef int advance(self, int port) except -1 nogil:
        if not self.launched:
            launch(self)
        while self.launched and not self.finished and not obey_stop(self):
            if self.iteration == self.limit:
                return send_last_tally(self)
            if not all_have_spoken(self):
                break
            iterate(self)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        return write_solution(self, solution, violations, notes)

    cdef tuple remember(self):
        if self.status != OPTIMAL:
            return ()
        return write_memory(&self.bus, final_iterate(self), self.admm.island.cost_scale,
                            self.outcome.turn - self.outcome.drift)

    def subproblem(self):
        """The last x-update's cost scale and target, for tests and benchmarks of the kernel."""
        cdef eo_bus_target t = self.admm.target
        return self.admm.island.cost_scale, (
            complex(t.voltage.re, t.voltage.im), complex(t.current.re, t.current.im),
            t.voltage_weight, t.current_weight, complex(t.offer.re, t.offer.im),
        )


cdef eo_admm_island island_of(const IslandTotals* totals) noexcept nogil:
    cdef double load = typical_load(totals)
    if not load > 0:
        load = 0.01 * (fmin(totals.capacity, 1) if totals.capacity > 0 else 1)
    return eo_admm_island(
        load, typical_price(totals), <int>totals.height, totals.lines >= fmax(totals.buses, 1)
    )


cdef int allocate(AdmmAgent self) except -1 nogil:
    cdef int slots = self.schedule.checks_kept + 1, port, most = EO_ANDERSON_SAMPLES
    eo_admm_setup(
        &self.admm, &self.bus, island_of(&self.island), self.reserve(eo_admm_size(&self.bus))
    )
    self.snapshots = <Snapshot*>self.reserve(slots * sizeof(Snapshot))
    self.snapshot_memory = <char*>self.reserve(slots * eo_admm_iterate_size(&self.bus))
    self.anderson.size = 4 * self.admm.ends
    self.anderson.steps = <double*>self.reserve(2 * most * self.anderson.size * sizeof(double))
    self.anderson.states = self.anderson.steps + most * self.anderson.size
    if self.parent < 0:
        self.products = <double*>self.reserve(2 * most * most * sizeof(double))
    for port in range(self.bus.port_count):  # a neighbour is never more than two messages behind
        self.stock(2, 8 * (line_numbers(self, port)))
        if port == self.parent or self.links[port].is_child:
            self.stock(2, 8 * (line_numbers(self, port) + TALLY_NUMBERS))
            self.stock(2, 8 * (line_numbers(self, port) + TALLY_NUMBERS + most))
    return 0


cdef inline int line_numbers(AdmmAgent self, int port) noexcept nogil:
    return OFFER_NUMBERS + END_NUMBERS * self.ports[port].line_count


cdef inline int reported_iteration(AdmmAgent self) noexcept nogil:
    """The earlier iteration whose sums pass through this bus in the present one."""
    return self.iteration - (self.schedule.height - self.depth)


cdef inline int weights_due(AdmmAgent self) noexcept nogil:
    """How many mixing weights reach this bus in the present iteration."""
    return weights_at(&self.schedule, self.iteration - self.schedule.height - self.depth)


cdef bint are_moderate(const double* numbers, int count) noexcept nogil:
    cdef int k
    cdef bint moderate = True
    for k in range(count):
        moderate &= fabs(numbers[k]) < LARGEST
    return moderate


cdef int launch(AdmmAgent self) except -1 nogil:
    """Send the first messages, once the parent's has told where the angles stand."""
    cdef const double* numbers
    cdef int count
    if self.parent >= 0:
        count = line_numbers(self, self.parent)
        numbers = <const double*>self.expect(self.parent, ITERATE, 8 * (count + 1))
        if numbers == NULL:
            return 0
        self.count_hops(self.parent)
        align(&self.admm, &self.bus, self.warm, self.ports[self.parent].first_line, numbers[count])
        if self.warm == NULL:
            self.admm.now.offer = cx(numbers[0], numbers[1])
    self.launched = True
    return exchange(self, &self.admm.home, 1)


cdef int exchange(AdmmAgent self, const double* downwards, int down_count) except -1 nogil:
    """Send each neighbour this bus's end of the lines to it, with what is due along the tree."""
    cdef Report* report = &self.report
    cdef Port* link
    cdef double* numbers
    cdef int port, k, count, extra
    for port in range(self.bus.port_count):
        link, count = &self.ports[port], line_numbers(self, port)
        extra = down_count if self.links[port].is_child else 0
        if port == self.parent:
            extra = report.tally_count + report.product_count
        numbers = <double*>self.compose(port, ITERATE, 8 * (count + extra))
        (<eo_complex*>numbers)[0] = self.admm.now.offer
        for k in range(link.line_count):
            (<eo_admm_end*>(numbers + OFFER_NUMBERS))[k] = eo_admm_own_end(
                &self.admm, link.first_line + k
            )
        if port == self.parent:
            memcpy(numbers + count, &report.tally, report.tally_count * sizeof(double))
            count += report.tally_count
            memcpy(numbers + count, report.products, report.product_count * sizeof(double))
        elif extra:
            memcpy(numbers + count, downwards, extra * sizeof(double))
    return 0


cdef bint all_have_spoken(AdmmAgent self) noexcept nogil:
    cdef int port
    for port in range(self.bus.port_count):
        if self.peek(port) == NULL:
            return False
    return True


cdef int iterate(AdmmAgent self) except -1 nogil:
    cdef int down_count = weights_due(self)
    if not y_update(self, down_count):
        return self.give_up(BAD_MESSAGE)
    if self.iteration == self.schedule.began:
        eo_admm_adapt(&self.admm, self.schedule.epoch)
    eo_admm_x_update(&self.admm)
    if is_checked(&self.schedule, self.iteration) or self.iteration == self.limit - 1:
        take_snapshot(self)
    eo_admm_update_multipliers(&self.admm)
    sample(self)
    complete_report(self)
    if self.parent < 0:
        act_on_report(self, down_count)
    if self.finished:
        return 0
    if tick_at(&self.schedule, self.iteration + 1) == 0:
        eo_anderson_mix(&self.anderson, self.weight_count, self.weights, state_of(self))
    if not are_moderate(state_of(self), self.anderson.size):
        return self.give_up(NOT_FINITE)
    self.iteration += 1
    if self.iteration == self.schedule.ends:
        begin_epoch(&self.schedule)
    return exchange(self, self.weights, down_count) if self.iteration < self.limit else 0


cdef inline double* state_of(AdmmAgent self) noexcept nogil:
    return <double*>self.admm.now.state


cdef bint y_update(AdmmAgent self, int down_count) except -1 nogil:
    """Take in every neighbour's message. False if one breaks the protocol."""
    cdef Report* report = &self.report
    cdef const double* numbers
    cdef int port, count, extra, k
    report.tally_count = TALLY_NUMBERS * is_checked(&self.schedule, reported_iteration(self))
    report.product_count = products_at(&self.schedule, reported_iteration(self))
    memset(&report.tally, 0, report.tally_count * sizeof(double))
    memset(report.products, 0, report.product_count * sizeof(double))
    for port in range(self.bus.port_count):
        count, extra = line_numbers(self, port), 0
        if port == self.parent:
            extra = down_count if self.iteration else 1
        elif self.links[port].is_child:
            extra = report.tally_count + report.product_count
        numbers = <const double*>self.expect(port, ITERATE, 8 * (count + extra))
        if numbers == NULL or not update_lines(self, &self.ports[port], numbers):
            return False
        numbers += count
        if port == self.parent:
            memcpy(self.weights, numbers, down_count * sizeof(double))
        elif extra:
            if report.tally_count:
                eo_admm_add_tally(&report.tally, <const eo_admm_tally*>numbers)
            for k in range(report.product_count):
                report.products[k] += numbers[report.tally_count + k]
        self.drop(port)
    if self.bus.port_count == 0:
        eo_admm_y_update(&self.admm, 0, NULL, self.admm.now.offer)
    if down_count:
        self.weight_count = down_count
    return True


cdef bint update_lines(AdmmAgent self, const Port* link, const double* numbers) noexcept nogil:
    cdef eo_complex offer = cx(numbers[0], numbers[1])
    cdef const eo_admm_end* far = <const eo_admm_end*>(numbers + OFFER_NUMBERS)
    cdef int end
    for end in range(link.first_line, link.first_line + link.line_count):
        if not (far.weight[0] > 0 and far.weight[1] > 0):
            return False
        eo_admm_y_update(&self.admm, end, far, offer)
        if self.iteration == 0 and self.warm != NULL and self.warm.lines[end].known == FLOW:
            eo_admm_infer_multiplier(&self.admm, end, offer)
        far += 1
    return True


cdef void take_snapshot(AdmmAgent self) noexcept nogil:
    cdef int slot = slot_of(&self.schedule, self.iteration)
    cdef char* memory = self.snapshot_memory + slot * eo_admm_iterate_size(&self.bus)
    self.snapshots[slot].iterate = eo_admm_copy(&self.admm, memory)
    self.snapshots[slot].tally = eo_admm_measure(&self.admm, self.bus.id == self.island.reference)


cdef void sample(AdmmAgent self) noexcept nogil:
    """Add this iteration to the step that it belongs to, and to the state that trails one."""
    cdef const Schedule* s = &self.schedule
    cdef int trailed = self.iteration - 2 * s.height
    cdef int step = sample_at(s, self.iteration), state = sample_at(s, trailed)
    cdef const eo_admm_iterate* now = &self.admm.now
    if step >= 0:
        eo_anderson_add_step(&self.anderson, step, <double*>now.x, <double*>now.y, now.weight,
                             1.0 / s.stride, opens_sample(s, self.iteration))
    if state >= 0:
        eo_anderson_add_state(&self.anderson, state, state_of(self), 1.0 / s.stride,
                              opens_sample(s, trailed))


cdef void complete_report(AdmmAgent self) noexcept nogil:
    cdef Report* report = &self.report
    cdef int slot
    if report.tally_count:
        slot = slot_of(&self.schedule, reported_iteration(self))
        eo_admm_add_tally(&report.tally, &self.snapshots[slot].tally)
    if report.product_count:
        eo_anderson_add_products(&self.anderson, report.product_count - 1, report.products)


cdef int act_on_report(AdmmAgent self, int weight_count) except -1 nogil:
    cdef int count = self.report.product_count, most = EO_ANDERSON_SAMPLES
    cdef eo_admm_verdict verdict
    memcpy(self.products + count * (count - 1) // 2, self.report.products, count * sizeof(double))
    if weight_count:
        eo_anderson_weights(
            &self.guard, weight_count, self.products, self.products + most * most, self.weights
        )
    if self.report.tally_count:
        verdict = decide(self, &self.report.tally, reported_iteration(self))
        if verdict != EO_ADMM_GO_ON:
            conclude(self, verdict, &self.report.tally, reported_iteration(self))
    return 0


cdef eo_admm_verdict decide(AdmmAgent self, const eo_admm_tally* tally, int at) noexcept nogil:
    cdef eo_admm_verdict verdict = eo_admm_decide(&self.judge, &self.admm.island, tally, at)
    self.record(self.judge.primal, self.judge.dual, tally.cost * self.admm.island.cost_scale)
    return verdict


cdef int conclude(
    AdmmAgent self, eo_admm_verdict verdict, const eo_admm_tally* tally, int at
) except -1 nogil:
    self.outcome = Outcome(
        <int>verdict, at, tally.turn, tally.drift, tally.bus_residual, tally.line_residual
    )
    return stop(self)


cdef int stop(AdmmAgent self) except -1 nogil:
    cdef int port
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            memcpy(<double*>self.compose(port, STOP, 8 * (OUTCOME_NUMBERS)), &self.outcome, sizeof(Outcome))
    self.status = OPTIMAL if self.outcome.verdict == <int>EO_ADMM_CONVERGED else NOT_CONVERGED
    # The deepest buses have iterated this far when they hear of it.
    self.iteration = min(<int>self.outcome.iteration + 2 * self.schedule.height + 1, self.limit)
    self.finished = True
    return 0


cdef bint obey_stop(AdmmAgent self) except -1 nogil:
    """Whether the parent's next message is a STOP. It must name the iteration that is due."""
    cdef Message* message = self.peek(self.parent) if self.parent >= 0 else NULL
    cdef int due = self.iteration - self.schedule.height - self.depth
    cdef const Outcome* outcome
    if message == NULL or message.kind != STOP:
        return False
    if self.iteration == self.limit:
        due = self.limit - 1
    elif not is_checked(&self.schedule, due):
        due = -1
    outcome = <const Outcome*>(<double*>message.data)
    if ((message.size // 8) != OUTCOME_NUMBERS or due < 0 or outcome.iteration != due
            or not 1 <= outcome.verdict <= <int>EO_ADMM_OUT_OF_ITERATIONS):
        self.give_up(BAD_MESSAGE)
        return True
    self.outcome = outcome[0]
    self.drop(self.parent)
    stop(self)
    return True


cdef int send_last_tally(AdmmAgent self) except -1 nogil:
    """With no iteration left to carry it, the last one's tally climbs the tree by itself."""
    cdef eo_admm_tally tally = self.snapshots[self.schedule.checks_kept].tally
    cdef const double* numbers
    cdef eo_admm_verdict verdict
    cdef int port
    if self.reported_last:
        return 0
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            numbers = <const double*>self.expect(port, LAST_TALLY, 8 * (TALLY_NUMBERS))
            if numbers == NULL:
                return 0
            self.count_hops(port)
            eo_admm_add_tally(&tally, <const eo_admm_tally*>numbers)
    self.reported_last = True
    if self.parent >= 0:
        memcpy(<double*>self.compose(self.parent, LAST_TALLY, 8 * (TALLY_NUMBERS)), &tally, sizeof(tally))
        return 0
    verdict = decide(self, &tally, self.limit - 1)
    if verdict == EO_ADMM_GO_ON:
        verdict = EO_ADMM_OUT_OF_ITERATIONS
    return conclude(self, verdict, &tally, self.limit - 1)
