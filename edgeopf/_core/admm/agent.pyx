"""The `admm` agent: one message to each neighbour in each iteration. See docs/admm.md.

An ITERATE message holds the sender's price estimate and its end of each shared line. To a parent
it adds the subtree's residual sums and inner products, and to a child the mixing weights, whenever
the schedule has them due; a child's very first has its parent's angle. A bus computes only once it
holds every neighbour's message, and sums in the order of its ports, so timing has no effect.
"""

from libc.math cimport INFINITY, fabs, fmax, fmin, sqrt
from libc.string cimport memcpy, memset

from edgeopf._core.admm.start cimport (
    FLOW, align, apply_start, is_moderate, read_start, write_memory,
)
from edgeopf._core.agent cimport (
    BAD_MESSAGE, INFEASIBLE, NOT_CONVERGED, NOT_FINITE, OPTIMAL, Choices, Earlier, LineFlow, Port,
    Solution,
)
from edgeopf._core.arithmetic cimport cx, cx_abs2, cx_mul_conj
from edgeopf._core.island cimport IslandTotals, PriceTotals, typical_load, typical_price
from edgeopf._core.packed cimport Packed
from edgeopf._core.pool cimport Message
from edgeopf._core.wire cimport ADMM_KINDS

from edgeopf.view import Violation

cdef enum:
    ITERATE = ADMM_KINDS
    LAST_SUMS  # climb the tree on their own, once the iterations have run out
    STOP  # in place of the parent's next ITERATE

cdef enum:
    MAX_ITERATIONS = 20000
    MAX_HEIGHT = 1000000  # keeps the schedule's arithmetic within an int

cdef double IDLE_LOAD = 0.01  # of the capacity, or of 1 p.u.: the scale of an island with no load
cdef double PRICED_SHARE = 0.5  # of the mean marginal cost without free generators: a least scale
cdef double ROUNDING = 1e-9  # of the demand: a shortage this small is none
cdef double AMONG_THE_WORST = 0.7  # of the island's largest residual
cdef dict REASONS = {
    EO_ADMM_DIVERGED:
        "admm gave up because prices kept rising, which suggests that the limits cannot be met",
    EO_ADMM_STALLED: "admm gave up because its residuals stopped falling",
    EO_ADMM_UNSTABLE: "admm gave up because each point that it settled on may be a saddle",
    EO_ADMM_OUT_OF_ITERATIONS: "admm reached its limit of iterations",
}


cdef class AdmmAgent(TreeAgent):
    """One bus's part in the alternating direction method of multipliers."""

    cdef int configure(self, const Choices* settings, const Earlier* start) except -1:
        self.limit = settings.max_iterations or <int>MAX_ITERATIONS
        self.warm = read_start(self, start)
        return 0

    cdef int begin(self) except -1 nogil:
        if not self.depth <= self.island.height <= <int>MAX_HEIGHT:
            self.island.height = 0
            self.give_up(BAD_MESSAGE)
        self.schedule = eo_schedule_make(<int>self.island.height, self.limit)
        allocate(self)
        if self.warm != NULL:
            apply_start(&self.admm, self.warm)
        if shortage(&self.island) > 0 and not self.finished:
            self.status, self.finished = INFEASIBLE, True
        return 0

    cdef int advance(self, int port) except -1 nogil:
        if not self.launched:
            launch(self)
        while self.launched and not self.finished and not obey_stop(self):
            if self.iteration == self.limit:
                return send_last_sums(self)
            if not all_have_spoken(self):
                break
            iterate(self)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        return write_solution(self, solution, violations, notes)

    cdef int remember(self, Packed answers) except -1:
        if self.status != OPTIMAL:
            return 0
        return write_memory(answers, &self.bus, final_iterate(self), self.admm.island.cost_scale,
                            self.stop.turn - self.stop.drift)


cdef eo_admm_island island_of(const IslandTotals* totals) noexcept nogil:
    """The scales, and as the first price the generators' mean marginal cost with its sign."""
    cdef const PriceTotals* prices = &totals.prices
    cdef double load = typical_load(totals), scale = typical_price(totals), least
    cdef eo_complex first = cx(0, 0)
    if not load > 0:
        load = IDLE_LOAD * (fmin(totals.capacity, 1) if totals.capacity > 0 else 1)
    least = PRICED_SHARE * (prices.steepness + load * prices.curvature) / prices.weight
    if 0 < least < INFINITY and (least > scale or totals.capacity_cost == 0):
        scale = least
    if totals.capacity > 0:
        first.re = prices.slope_p / totals.capacity / scale
        first.im = prices.slope_q / totals.capacity / scale
    return eo_admm_island(
        load, scale, <int>totals.height, totals.lines >= fmax(totals.buses, 1), first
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
        self.stock(2, lines_size(self, port))
        if port == self.parent or self.links[port].is_child:
            self.stock(2, lines_size(self, port) + sizeof(eo_admm_sums))
            self.stock(2, lines_size(self, port) + sizeof(Upward))
    return 0


cdef inline size_t lines_size(AdmmAgent self, int port) noexcept nogil:
    return sizeof(Iterate) + (self.ports[port].line_count - 1) * sizeof(eo_admm_end)


cdef inline void* tree_part(const Iterate* message, const Port* link) noexcept nogil:
    return <void*>&message.ends[link.line_count]


cdef inline size_t upward_size(AdmmAgent self) noexcept nogil:
    return self.sums_due * sizeof(eo_admm_sums) + self.product_count * sizeof(double)


cdef inline void* due_part(AdmmAgent self, Upward* upward) noexcept nogil:
    return <void*>upward if self.sums_due else <void*>upward.products


cdef inline int reported_iteration(AdmmAgent self) noexcept nogil:
    """The earlier iteration whose sums pass through this bus in the present one."""
    return self.iteration - (self.schedule.height - self.depth)


cdef inline int weights_due(AdmmAgent self) noexcept nogil:
    """How many mixing weights reach this bus in the present iteration."""
    return eo_weights_at(&self.schedule, self.iteration - self.schedule.height - self.depth)


cdef int launch(AdmmAgent self) except -1 nogil:
    """Send the first messages, once the parent's has told where the angles stand."""
    cdef const Iterate* message
    cdef const Port* link
    cdef size_t size
    if self.parent >= 0:
        link, size = &self.ports[self.parent], lines_size(self, self.parent) + sizeof(double)
        message = <const Iterate*>self.expect(self.parent, ITERATE, size)
        if message == NULL:
            return 0
        self.count_hops(self.parent)
        align(&self.admm, self.warm, link.first_line, (<double*>tree_part(message, link))[0])
        if self.warm == NULL:
            self.admm.now.price_estimate = message.price_estimate
    self.launched = True
    return exchange(self, &self.admm.home, sizeof(double))


cdef int exchange(AdmmAgent self, const void* downward, size_t down_size) except -1 nogil:
    """Send each neighbour this bus's end of the lines to it, with what is due along the tree."""
    cdef const Port* link
    cdef const void* due
    cdef Iterate* message
    cdef size_t size
    cdef int port, k
    for port in range(self.bus.port_count):
        link, due = &self.ports[port], downward
        size = self.links[port].is_child * down_size
        if port == self.parent:
            due, size = due_part(self, &self.upward), upward_size(self)
        message = <Iterate*>self.compose(port, ITERATE, lines_size(self, port) + size)
        message.price_estimate = self.admm.now.price_estimate
        for k in range(link.line_count):
            message.ends[k] = eo_admm_own_end(&self.admm, link.first_line + k)
        if size:
            memcpy(tree_part(message, link), due, size)
    return 0


cdef bint all_have_spoken(AdmmAgent self) noexcept nogil:
    cdef int port
    for port in range(self.bus.port_count):
        if self.peek(port) == NULL:
            return False
    return True


cdef int iterate(AdmmAgent self) except -1 nogil:
    cdef int down_count = weights_due(self)
    cdef size_t down_size = 0
    if down_count:
        self.weight_count = down_count
        down_size = sizeof(Downward) - (EO_ANDERSON_SAMPLES - down_count) * sizeof(double)
    if not y_update(self, down_size):
        return self.give_up(BAD_MESSAGE)
    if self.iteration == self.schedule.began:
        eo_admm_adapt(&self.admm, self.schedule.epoch)
        eo_admm_convexify(
            &self.admm, self.downward.perturbation, self.iteration == 0 and self.warm == NULL
        )
    eo_admm_x_update(&self.admm)
    if eo_is_checked(&self.schedule, self.iteration) or self.iteration == self.limit - 1:
        take_snapshot(self)
    eo_admm_update_multipliers(&self.admm)
    sample(self)
    add_own_upward(self)
    if self.parent < 0:
        act_at_root(self, down_count)
    if self.finished:
        return 0
    if eo_tick_at(&self.schedule, self.iteration + 1) == 0:
        eo_anderson_mix(&self.anderson, self.weight_count, self.downward.weights, state_of(self))
    if not is_moderate(state_of(self), self.anderson.size):
        return self.give_up(NOT_FINITE)
    self.iteration += 1
    if self.iteration == self.schedule.ends:
        eo_schedule_next_epoch(&self.schedule)
    return exchange(self, &self.downward, down_size) if self.iteration < self.limit else 0


cdef inline double* state_of(AdmmAgent self) noexcept nogil:
    return <double*>self.admm.now.state


cdef bint y_update(AdmmAgent self, size_t down_size) except -1 nogil:
    """Take in every neighbour's message. False if one breaks the protocol."""
    cdef const Iterate* message
    cdef size_t size
    cdef int port
    self.sums_due = eo_is_checked(&self.schedule, reported_iteration(self))
    self.product_count = eo_products_at(&self.schedule, reported_iteration(self))
    memset(due_part(self, &self.upward), 0, upward_size(self))
    for port in range(self.bus.port_count):
        size = self.links[port].is_child * upward_size(self)
        if port == self.parent:
            size = down_size if self.iteration else sizeof(double)
        message = <const Iterate*>self.expect(port, ITERATE, lines_size(self, port) + size)
        if message == NULL or not update_lines(self, &self.ports[port], message):
            return False
        if port == self.parent:
            memcpy(&self.downward, tree_part(message, &self.ports[port]), down_size)
        elif size:
            add_child_upward(self, tree_part(message, &self.ports[port]))
        self.drop(port)
    if self.bus.port_count == 0:
        eo_admm_y_update(&self.admm, 0, NULL, self.admm.now.price_estimate)
    return True


cdef void add_child_upward(AdmmAgent self, const void* due) noexcept nogil:
    cdef const double* products = &(<Upward*>due).products[0] if self.sums_due else <double*>due
    cdef int k
    if self.sums_due:
        eo_admm_add_sums(&self.upward.sums, &(<Upward*>due).sums)
    for k in range(self.product_count):
        self.upward.products[k] += products[k]


cdef bint update_lines(AdmmAgent self, const Port* link, const Iterate* message) noexcept nogil:
    cdef const eo_admm_end* far = &message.ends[0]
    cdef int end
    for end in range(link.first_line, link.first_line + link.line_count):
        if not (far.rho[0] > 0 and far.rho[1] > 0):
            return False
        eo_admm_y_update(&self.admm, end, far, message.price_estimate)
        if self.iteration == 0 and self.warm != NULL and self.warm.lines[end].known == FLOW:
            eo_admm_infer_multiplier(&self.admm, end, message.price_estimate)
        far += 1
    return True


cdef void take_snapshot(AdmmAgent self) noexcept nogil:
    cdef int slot = eo_slot_of(&self.schedule, self.iteration)
    cdef char* memory = self.snapshot_memory + slot * eo_admm_iterate_size(&self.bus)
    self.snapshots[slot].iterate = eo_admm_copy(&self.admm, memory)
    self.snapshots[slot].sums = eo_admm_measure(&self.admm, self.bus.id == self.island.reference)


cdef void sample(AdmmAgent self) noexcept nogil:
    """Add this iteration to the step that it belongs to, and to the state that trails one."""
    cdef const eo_schedule* s = &self.schedule
    cdef int trailed = self.iteration - 2 * s.height
    cdef int step = eo_sample_at(s, self.iteration), state = eo_sample_at(s, trailed)
    cdef const eo_admm_iterate* now = &self.admm.now
    if step >= 0:
        eo_anderson_add_step(&self.anderson, step, <double*>now.x, <double*>now.y, now.rho,
                             1.0 / s.stride, eo_opens_sample(s, self.iteration))
    if state >= 0:
        eo_anderson_add_state(&self.anderson, state, state_of(self), 1.0 / s.stride,
                              eo_opens_sample(s, trailed))


cdef void add_own_upward(AdmmAgent self) noexcept nogil:
    cdef int slot
    if self.sums_due:
        slot = eo_slot_of(&self.schedule, reported_iteration(self))
        eo_admm_add_sums(&self.upward.sums, &self.snapshots[slot].sums)
    if self.product_count:
        eo_anderson_add_products(&self.anderson, self.product_count - 1, self.upward.products)


cdef int act_at_root(AdmmAgent self, int weight_count) except -1 nogil:
    cdef int count = self.product_count, most = EO_ANDERSON_SAMPLES
    cdef eo_schedule coming
    cdef eo_admm_verdict verdict
    memcpy(self.products + count * (count - 1) // 2, self.upward.products, count * sizeof(double))
    if weight_count:
        eo_anderson_weights(
            &self.guard, weight_count, self.products, self.products + most * most,
            self.downward.weights,
        )
    if weight_count and self.iteration + self.schedule.period >= self.schedule.ends:
        coming = self.schedule
        eo_schedule_next_epoch(&coming)
        self.downward.perturbation = eo_admm_next_perturbation(&self.judge, coming.ends)
    if self.sums_due:
        verdict = decide(self, &self.upward.sums, reported_iteration(self))
        if verdict != EO_ADMM_GO_ON:
            conclude(self, verdict, &self.upward.sums, reported_iteration(self))
    return 0


cdef eo_admm_verdict decide(AdmmAgent self, const eo_admm_sums* sums, int at) noexcept nogil:
    cdef eo_admm_verdict verdict = eo_admm_decide(&self.judge, &self.admm.island, sums, at)
    self.record(self.judge.primal, self.judge.dual, sums.cost * self.admm.island.cost_scale)
    return verdict


cdef int conclude(
    AdmmAgent self, eo_admm_verdict verdict, const eo_admm_sums* sums, int at
) except -1 nogil:
    self.stop = Stop(
        <int>verdict, at, sums.turn, sums.drift, sums.bus_residual, sums.line_residual
    )
    return finish(self)


cdef int finish(AdmmAgent self) except -1 nogil:
    cdef int port
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            (<Stop*>self.compose(port, STOP, sizeof(Stop)))[0] = self.stop
    self.status = OPTIMAL if self.stop.verdict == <int>EO_ADMM_CONVERGED else NOT_CONVERGED
    # The deepest buses have iterated this far when they hear of it.
    self.iteration = min(<int>self.stop.iteration + 2 * self.schedule.height + 1, self.limit)
    self.finished = True
    return 0


cdef bint obey_stop(AdmmAgent self) except -1 nogil:
    """Whether the parent's next message is a STOP. It must name the iteration that is due."""
    cdef Message* message = self.peek(self.parent) if self.parent >= 0 else NULL
    cdef int due = self.iteration - self.schedule.height - self.depth
    cdef const Stop* stop
    if message == NULL or message.kind != STOP:
        return False
    if self.iteration == self.limit:
        due = self.limit - 1
    elif not eo_is_checked(&self.schedule, due):
        due = -1
    stop = <const Stop*>message.data
    if (message.size != sizeof(Stop) or due < 0 or stop.iteration != due
            or not 1 <= stop.verdict <= <int>EO_ADMM_OUT_OF_ITERATIONS):
        self.give_up(BAD_MESSAGE)
        return True
    self.stop = stop[0]
    self.drop(self.parent)
    finish(self)
    return True


cdef int send_last_sums(AdmmAgent self) except -1 nogil:
    """With no iteration left to carry them, the last one's sums climb the tree alone."""
    cdef eo_admm_sums sums = self.snapshots[self.schedule.checks_kept].sums
    cdef const eo_admm_sums* part
    cdef eo_admm_verdict verdict
    cdef int port
    if self.reported_last:
        return 0
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            part = <const eo_admm_sums*>self.expect(port, LAST_SUMS, sizeof(sums))
            if part == NULL:
                return 0
            self.count_hops(port)
            eo_admm_add_sums(&sums, part)
    self.reported_last = True
    if self.parent >= 0:
        (<eo_admm_sums*>self.compose(self.parent, LAST_SUMS, sizeof(sums)))[0] = sums
        return 0
    verdict = decide(self, &sums, self.limit - 1)
    if verdict == EO_ADMM_GO_ON:
        verdict = EO_ADMM_OUT_OF_ITERATIONS
    return conclude(self, verdict, &sums, self.limit - 1)


cdef double shortage(const IslandTotals* island) noexcept nogil:
    """How much load the island cannot meet even without losses, unless some line gains power."""
    cdef double lack = island.demand - island.supply
    return lack if island.gaining_lines == 0 and lack > ROUNDING * fabs(island.demand) else 0


cdef const eo_admm_iterate* final_iterate(AdmmAgent self) noexcept:
    if self.stop.verdict == <int>EO_ADMM_GO_ON:
        return &self.admm.now
    return &self.snapshots[eo_slot_of(&self.schedule, <int>self.stop.iteration)].iterate


cdef int write_solution(AdmmAgent self, Solution* out, list violations, list notes) except -1:
    cdef const eo_admm_iterate* it = final_iterate(self)
    cdef double scale = self.admm.island.cost_scale
    cdef double rotation = self.stop.turn - self.stop.drift
    cdef double angle = eo_admm_angle(it.voltage, self.admm.home + self.stop.drift), shift
    cdef int k
    out.vm, out.va = sqrt(cx_abs2(it.voltage)), angle + rotation
    out.price_p, out.price_q = scale * it.price.re, scale * it.price.im
    memcpy(out.outputs, it.output, self.bus.generator_count * sizeof(eo_complex))
    for k in range(self.bus.line_count):
        shift = self.bus.lines[k].shift if self.bus.lines[k].side else -self.bus.lines[k].shift
        out.flows[k] = LineFlow(
            cx_mul_conj(it.y[2 * k], it.y[2 * k + 1]), sqrt(cx_abs2(it.far_voltage[k])),
            eo_admm_angle(it.far_voltage[k], angle + shift) + rotation,
        )
    if self.status == INFEASIBLE:
        write_shortage(self, out, violations)
    elif self.stop.verdict > <int>EO_ADMM_CONVERGED:
        write_residuals(self, it, violations)
        if self.parent < 0:
            notes.append(REASONS[<int>self.stop.verdict])
    return 0


cdef int write_shortage(AdmmAgent self, Solution* out, list violations) except -1:
    """The least shortage has every generator at its most. No price would clear it."""
    cdef int k
    for k in range(self.bus.generator_count):
        eo_dispatch_set(&self.admm.update.dispatch, k, cx(self.bus.generators[k].p_max, 0))
        out.outputs[k] = eo_dispatch_output(&self.admm.update.dispatch, k)
    out.price_p = out.price_q = 0
    if self.bus.id == self.island.reference:
        violations.append(Violation("p_shortage", self.bus.id, shortage(&self.island)))
    return 0


cdef int write_residuals(AdmmAgent self, const eo_admm_iterate* it, list violations) except -1:
    cdef double residual = eo_admm_bus_residual(it, self.admm.ends)
    cdef int k
    if residual > AMONG_THE_WORST * self.stop.bus_residual:
        violations.append(Violation("bus_residual", self.bus.id, residual))
    for k in range(self.bus.line_count):
        residual = eo_admm_line_residual(it, k)
        if residual > AMONG_THE_WORST * self.stop.line_residual:
            violations.append(Violation("line_residual", self.bus.lines[k].row, residual))
    return 0
