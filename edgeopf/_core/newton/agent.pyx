"""One interior-point method over all buses, its Newton system solved along the spanning tree.

The root sends a command down the tree. Each bus carries it out on its own terms, waits for its
children's reports, and sends one report up. The lines between two buses are assembled by
one of them, which follows the other's voltage and prices from the same commands.
"""

cimport cython
from libc.math cimport fmax, fmin
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from edgeopf._core.agent cimport (
    BAD_MESSAGE, INFEASIBLE, MAX_ITERATIONS, NOT_CONVERGED, OPTIMAL, TOO_LARGE, Earlier, Solution,
    is_bus_id,
)
from edgeopf._core.arithmetic cimport eo_are_finite
from edgeopf._core.kept_tree cimport CHANGED, CONFIRMED, ELECTING, KeptTreeAgent, Place, Scales
from edgeopf._core.model cimport eo_complex
from edgeopf._core.newton.answer cimport (
    Iterate, Start, list_violations, read_solution, read_start, write_memory
)
from edgeopf._core.newton.kernels cimport *
from edgeopf._core.packed cimport Packed
from edgeopf._core.pool cimport Message, borrow, recycle
from edgeopf._core.wire cimport NEWTON_KINDS

cdef enum:
    HELLO = NEWTON_KINDS  # to a follower: a Hello for each conductor that their lines join
    PATTERN  # up, on a new tree: an eo_entry for each conductor of the boundary, a fingerprint
    COMMAND  # down: an eo_command, then the step of the child's boundary if one was solved for
    TOTALS  # up: a contribution block, then eo_kkt_totals
    BOUNDS  # up: a correction for the boundary if one was asked for, then eo_step_bounds
    VOLTAGE  # from a follower, at the end: the voltage of each such conductor

cdef struct Hello:
    double v_min, v_max, flat_angle
    double[4] x  # of a warm start

cdef enum:
    USUAL_ITERATIONS = 500  # several times what all attempts need on the hardest public cases

cdef double HUGE_STEP = 1e100  # stands for a step that is not finite, as none such may be sent
cdef eo_kkt_totals NO_TOTALS  # zeros; to copy them is several times faster than to clear

cdef enum Wait:
    FOR_HELLOS
    FOR_PATTERNS
    FOR_COMMAND
    FOR_REPORTS
    FOR_VOLTAGES


@cython.final
cdef class NewtonAgent(KeptTreeAgent):
    cdef Wait waiting
    cdef int arrived  # ports, or children, already seen to have what is waited for
    cdef int child_count, boundary
    cdef int* children  # their ports; child k sends front.contributions[k + 1]
    cdef eo_command command
    cdef eo_front front
    cdef const double* map  # of the front
    cdef int map_length
    cdef double fingerprint
    cdef eo_bus_block block
    cdef eo_controller* controller  # at the root

    cdef Iterate iterate
    cdef const Start* warm
    cdef int max_iterations

    cdef int configure(self, settings, const Earlier* start) except -1:
        self.works_in_sweeps = True
        self.max_iterations = min(settings.max_iterations or USUAL_ITERATIONS, MAX_ITERATIONS)
        self.warm = read_start(start, &self.bus, &self.arena)
        self.is_cold = self.warm == NULL
        if not self.is_cold:
            self.kept, self.is_rough = self.warm.place, self.warm.is_rough
        return 0

    cdef int begin(self) except -1 nogil:
        cdef Iterate* iterate = &self.iterate
        cdef int port, ports = self.bus.port_count
        memset(&self.front, 0, sizeof(eo_front))
        memset(&self.block, 0, sizeof(eo_bus_block))
        self.child_count = 0
        wait(self, FOR_HELLOS)
        for port in range(ports):
            iterate.stride = max(iterate.stride, count_bits(far_conductors(self, port)))
        iterate.block = &self.block
        iterate.followers = <eo_complex*>self.reserve(
            (ports + 1) * sizeof(eo_contribution)
            + ports * (iterate.stride * sizeof(eo_complex) + 2 * sizeof(int))
        )
        self.front.contributions = <eo_contribution*>(iterate.followers + ports * iterate.stride)
        self.children = <int*>(self.front.contributions + ports + 1)
        self.block.followed = self.children + ports
        assign_lines(self)
        build_block(self)
        if self.stage != ELECTING and not resume_front(self):
            return CHANGED
        return send_hellos(self)

    cdef int advance(self, int port) except -1 nogil:
        while not self.finished:
            if self.waiting == FOR_COMMAND:
                if not take_command(self):
                    break
            elif self.waiting == FOR_HELLOS:
                if not hear_all(self, HELLO, sizeof(Hello)):
                    break
                wait(self, FOR_PATTERNS)
            elif self.waiting == FOR_VOLTAGES:
                if not hear_all(self, VOLTAGE, sizeof(eo_complex)):
                    break
                self.finished = True
            elif self.waiting == FOR_PATTERNS and self.stage != ELECTING:
                if self.parent < 0 and self.stage != CONFIRMED:
                    break
                take_first_command(self)
            else:
                while self.arrived < self.child_count and self.peek(self.children[self.arrived]):
                    self.arrived += 1
                if self.arrived < self.child_count:
                    break
                if self.waiting == FOR_PATTERNS:
                    analyse_front(self)
                    take_first_command(self)
                    continue
                if self.command.action >= <int>EO_PREDICT:
                    report_bounds(self)
                else:
                    report_totals(self)
                wait(self, FOR_COMMAND)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        read_solution(&self.iterate, solution)
        if holds_reference(self) and self.waiting == FOR_VOLTAGES:
            solution.va = self.bus.reference_angle  # without the rounding of the rotation
        if self.status != OPTIMAL:
            list_violations(&self.block, violations)
        if self.status == NOT_CONVERGED and self.parent < 0 and self.waiting == FOR_VOLTAGES:
            notes.append(explain(self))
        return 0

    cdef int remember(self, Packed answers) except -1:
        cdef Place place = self.place()
        place.fingerprint, place.map_length = self.fingerprint, self.map_length
        return write_memory(answers, &self.block, place, self.map) if self.status == OPTIMAL else 0


cdef str explain(NewtonAgent self):
    cdef const eo_kkt_totals* totals = &self.controller.totals
    how = "reached its limit of" if self.iteration >= self.max_iterations else "stalled after"
    place = f"in the island of bus {self.bus.id}"
    if totals.worst_residual > 0 and is_bus_id(totals.worst_bus):
        place = f"and its largest residual at bus {<int64_t>totals.worst_bus}"
    return (
        f"newton {how} {self.iteration} iterations, with neither an optimum nor a least "
        f"violation, {place}"
    )


cdef inline uint64_t far_conductors(NewtonAgent self, int port) noexcept nogil:
    return eo_port_conductors(&self.bus, port, True)


cdef inline bint holds_reference(NewtonAgent self) noexcept nogil:
    """Whether the answer is turned to this bus's angle. By phase, the sources fix the angles."""
    return self.island.reference == self.bus.id and self.bus.phases == NULL


cdef inline void wait(NewtonAgent self, Wait waiting) noexcept nogil:
    self.waiting, self.arrived = waiting, 0


cdef void assign_lines(NewtonAgent self) noexcept nogil:
    """Follow the parent. Across a loop, the bus with more neighbours is followed, since it then
    stands in a boundary once for all of them."""
    cdef bint lower, follows
    cdef int port, lead
    for port in range(self.bus.port_count):
        lead = self.links[port].degree - self.bus.port_count
        lower = self.ports[port].neighbour < self.bus.id
        follows = port == self.parent or lead > 0 or lead == 0 and lower
        self.block.followed[port] = 0 if follows and not self.links[port].is_child else -1
        if self.links[port].is_child:
            self.children[self.child_count] = port
            self.child_count += 1
    self.front.contribution_count = self.child_count + 1


cdef int build_block(NewtonAgent self) except -1 nogil:
    cdef eo_bus_block* block = &self.block
    cdef Scales scales = self.scales()
    block.scales.power, block.scales.price = scales.power, scales.price
    block.bus, block.holds_angle = &self.bus, self.parent < 0
    eo_bus_block_init(block, self.reserve(eo_bus_block_init(block, NULL)))
    return 0


cdef int send_hellos(NewtonAgent self) except -1 nogil:
    cdef eo_point* own = &self.block.points[self.block.own]
    cdef int k, port
    own.x[EO_MAGNITUDE], own.flat_angle = 1, self.shift_angle
    if self.warm != NULL:
        for k in range(1 if self.bus.phases == NULL else self.bus.phases.count):
            memcpy(own[k].x, self.warm.points[k], sizeof(eo_vector))
    for port in range(self.bus.port_count):
        if self.block.followed[port] < 0:
            tell(self, port, HELLO, sizeof(Hello))
    return 0


cdef int tell(NewtonAgent self, int port, int kind, size_t size) except -1 nogil:
    """Send a HELLO or a VOLTAGE, with `size` bytes for each conductor at the port."""
    cdef uint64_t conductors = eo_port_conductors(&self.bus, port, False)
    cdef char* data = <char*>self.compose(port, kind, count_bits(conductors) * size)
    cdef const eo_point* point
    cdef Hello* hello
    while conductors:
        point, hello = &self.block.points[self.block.own + lowest_bit(conductors)], <Hello*>data
        if kind == HELLO:
            hello.v_min, hello.v_max, hello.flat_angle = point.v_min, point.v_max, point.flat_angle
            memcpy(hello.x, point.x, sizeof(eo_vector))
        else:
            memcpy(data, point.x, size)
        conductors &= conductors - 1
        data += size
    return 0


cdef bint hear_all(NewtonAgent self, int kind, size_t size) except -1 nogil:
    """Take a HELLO from each followed bus, or a VOLTAGE from each follower; false until then."""
    cdef const void* data
    cdef int k, port, count
    while self.arrived < self.bus.port_count:
        port = self.arrived
        if (self.block.followed[port] >= 0) == (kind == HELLO):
            count = count_bits(far_conductors(self, port))
            data = self.expect(port, kind, count * size)
            if data == NULL:
                return False
            if kind == VOLTAGE:
                memcpy(self.iterate.followers + port * self.iterate.stride, data, count * size)
            for k in range(count if kind == HELLO else 0):
                follow(&self.block.points[self.block.followed[port] + k], <const Hello*>data + k)
            self.drop(port)
        self.arrived += 1
    return True


cdef inline void follow(eo_point* point, const Hello* hello) noexcept nogil:
    point.v_min, point.v_max, point.flat_angle = hello.v_min, hello.v_max, hello.flat_angle
    memcpy(point.x, hello.x, sizeof(eo_vector))


cdef int analyse_front(NewtonAgent self) except -1 nogil:
    """Lay out the front from the children's patterns, and send the parent what remains of it."""
    cdef eo_front* front = &self.front
    cdef int k, total = self.block.size
    for k in range(self.child_count):
        if not take_pattern(self, k):
            return self.give_up(BAD_MESSAGE)
        self.count_hops(self.children[k])
        total += front.contributions[k + 1].size

    cdef Message* scratch = borrow(self.pool, total * (2 * sizeof(eo_entry) + sizeof(int)))
    cdef eo_entry* merged = <eo_entry*>scratch.data + total
    cdef int* places = <int*>(merged + total)
    eo_bus_block_pattern(&self.block, <eo_entry*>scratch.data)
    front.contributions[0].size, front.contributions[0].data = self.block.size, scratch.data
    eo_front_analyse(front, merged)
    self.boundary = front.size - front.pivot_count
    if self.boundary > EO_MAX_BOUNDARY or front.size > EO_MAX_FRONT:
        self.give_up(TOO_LARGE)
    elif self.parent < 0 and self.boundary > 0:
        self.give_up(BAD_MESSAGE)
    else:
        self.map_length = eo_map_length(front)
        self.map = <double*>self.reserve(self.map_length * sizeof(double))
        eo_front_map(front, merged, self.bus.id, places, <double*>self.map)
        build_front(self, <eo_entry*>scratch.data)
        send_pattern(self, merged, places)
    recycle(self.pool, scratch)
    return 0


cdef bint take_pattern(NewtonAgent self, int k) noexcept nogil:
    cdef const Message* message = self.peek(self.children[k])
    cdef const eo_entry* entries = <const eo_entry*>message.data
    cdef eo_contribution* child = &self.front.contributions[k + 1]
    child.size, child.data = message.size // sizeof(eo_entry), entries
    if message.kind != PATTERN or message.size % sizeof(eo_entry) != sizeof(double):
        return False
    self.links[self.children[k]].fingerprint = (<const double*>(entries + child.size))[0]
    return child.size <= EO_MAX_BOUNDARY and eo_is_pattern(entries, child.size)


cdef int build_front(NewtonAgent self, const eo_entry* own) except -1 nogil:
    """The fingerprint covers the map and all that it follows from, down to the leaves."""
    cdef double mark = eo_fingerprint(0, own, self.block.size * sizeof(eo_entry))
    cdef int k
    for k in range(self.child_count):
        mark = eo_fingerprint(mark, &self.links[self.children[k]].fingerprint, sizeof(double))
    self.fingerprint = eo_fingerprint(mark, self.map, self.map_length * sizeof(double))
    eo_front_init(&self.front, self.map, self.reserve(eo_front_bytes(&self.front)))
    return 0


cdef bint resume_front(NewtonAgent self) except -1 nogil:
    """Lay out the front as in the last solve; false if this bus or a child has changed since."""
    cdef eo_front* front = &self.front
    self.map, self.map_length = self.warm.map, <int>self.kept.map_length
    if not eo_front_measure(front, self.map, self.map_length):
        return False
    self.boundary = front.size - front.pivot_count
    if front.contributions[0].size != self.block.size or self.parent < 0 and self.boundary > 0:
        return False
    cdef Message* scratch = borrow(self.pool, self.block.size * sizeof(eo_entry))
    eo_bus_block_pattern(&self.block, <eo_entry*>scratch.data)
    build_front(self, <eo_entry*>scratch.data)
    recycle(self.pool, scratch)
    return self.fingerprint == self.kept.fingerprint


cdef int send_pattern(NewtonAgent self, const eo_entry* merged, const int* places) except -1 nogil:
    cdef int k, pivots = self.front.pivot_count
    drop_reports(self)
    if self.parent < 0:
        return 0
    cdef size_t size = self.boundary * sizeof(eo_entry)
    cdef eo_entry* entries = <eo_entry*>self.compose(self.parent, PATTERN, size + sizeof(double))
    (<double*>(entries + self.boundary))[0] = self.fingerprint
    for k in range(self.front.size):
        if places[k] >= pivots:
            entries[places[k] - pivots] = merged[k]
    return 0


cdef int take_first_command(NewtonAgent self) except -1 nogil:
    """Every bus can tell what the root would say first, which saves a sweep."""
    cdef eo_controller own
    cdef int level = EO_MULTIPLIERS
    if self.stage == ELECTING and self.island.cold_buses + self.island.rough_buses > 0:
        level = EO_COLD if self.island.cold_buses > 0 else EO_POINT
    own = eo_control_begin(
        self.island.buses, self.island.lines, self.block.scales.power, self.max_iterations, level
    )
    if self.parent < 0:
        self.controller = <eo_controller*>self.reserve(sizeof(eo_controller))
        self.controller[0] = own
    self.command, self.iteration = own.command, <int>own.command.iteration
    wait(self, FOR_REPORTS)
    return 0


cdef inline size_t step_bytes(double action, int size) noexcept nogil:
    """The length of what follows a command."""
    cdef bint solves = action == <int>EO_FLAT or <int>EO_FULL_STEP <= action <= <int>EO_DIRECT
    return solves * size * sizeof(eo_vector)


cdef bint take_command(NewtonAgent self) except -1 nogil:
    """Pass the next command on to the children, and start on it; false if there is none yet."""
    cdef const eo_command* command
    cdef Message* message
    if self.parent < 0:
        command = &self.controller.command
    else:
        message = self.peek(self.parent)
        if message == NULL:
            return False
        if not is_command(message, self.boundary):
            self.give_up(BAD_MESSAGE)
            return False
        command = <const eo_command*>message.data
        self.count_hops(self.parent)
    self.command, self.iteration = command[0], <int>command.iteration
    pass_command(self, command + 1)
    if self.parent >= 0:
        self.drop(self.parent)
    if self.command.action == <int>EO_FINISH:
        conclude(self)
    else:
        wait(self, FOR_REPORTS)
    return True


cdef inline bint is_command(const Message* message, int boundary) noexcept nogil:
    cdef const eo_command* command = <const eo_command*>message.data
    return (message.kind == COMMAND and <size_t>message.size >= sizeof(eo_command)
            and 0 <= command.action < <int>EO_ACTIONS and command.action == <int>command.action
            and 0 <= command.iteration <= <int>MAX_ITERATIONS
            and <size_t>message.size == sizeof(eo_command) + step_bytes(command.action, boundary))


cdef int pass_command(NewtonAgent self, const void* known) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef const eo_command* command = &self.command
    cdef bint solving = step_bytes(command.action, 1) > 0, flat = command.action == <int>EO_FLAT
    cdef bint corrected = command.action == <int>EO_DIRECT
    cdef Message* scratch = NULL
    cdef eo_vector* step = NULL
    cdef const eo_contribution* child
    cdef eo_command* sent
    cdef int k, a
    if solving:
        scratch = borrow(self.pool, front.size * sizeof(eo_vector))
        front.scratch = step = <eo_vector*>scratch.data
        eo_front_solve(front, known, 0 if flat else command.mu, command.omega if corrected else 0)
        keep_finite(step, front.pivot_count * sizeof(eo_vector), HUGE_STEP)
        for a in range(self.block.size):
            memcpy(self.block.points[a].dx, step[front.contributions[0].place[a]], sizeof(step[0]))
    for k in range(self.child_count):
        child = &front.contributions[k + 1]
        sent = <eo_command*>self.compose(
            self.children[k], COMMAND, sizeof(eo_command) + step_bytes(command.action, child.size)
        )
        sent[0] = self.command
        for a in range(child.size * solving):
            memcpy(<eo_vector*>(sent + 1) + a, step[child.place[a]], sizeof(eo_vector))
    if solving:
        recycle(self.pool, scratch)
    return 0


cdef inline bint keep_finite(void* doubles, size_t size, double substitute) noexcept nogil:
    """Replace all the numbers if any is not finite, as none such may be sent; true if none was."""
    cdef size_t k
    if eo_are_finite(doubles, size):
        return True
    for k in range(size // sizeof(double)):
        (<double*>doubles)[k] = substitute
    return False


cdef inline size_t algebra_bytes(int action, int size) noexcept nogil:
    """The length of a report's linear algebra, which its totals follow."""
    if action >= EO_PREDICT:
        return size * sizeof(eo_vector) if action == EO_PREDICT else 0
    return size * sizeof(eo_vectors) if action == EO_LAST_STEP else eo_contribution_bytes(size)


cdef bint gather_reports(NewtonAgent self, int kind, size_t totals) except -1 nogil:
    """Point the front's contributions at the children's reports."""
    cdef eo_contribution* child
    cdef int k
    for k in range(self.child_count):
        child = &self.front.contributions[k + 1]
        child.data = self.expect(
            self.children[k], kind, algebra_bytes(<int>self.command.action, child.size) + totals
        )
        if child.data == NULL:
            return False
        self.count_hops(self.children[k])
    return True


cdef inline const void* totals_of(NewtonAgent self, int k) noexcept nogil:
    cdef const eo_contribution* child = &self.front.contributions[k + 1]
    return <const char*>child.data + algebra_bytes(<int>self.command.action, child.size)


cdef inline void drop_reports(NewtonAgent self) noexcept nogil:
    cdef int k
    for k in range(self.child_count):
        self.drop(self.children[k])


cdef void move(NewtonAgent self, void* contribution, eo_kkt_totals* totals) noexcept nogil:
    """Go to the point that the command names, and write this bus's contribution there."""
    cdef eo_bus_block* block = &self.block
    cdef int action = <int>self.command.action
    cdef double regularisation = 0
    if action == EO_SMOOTH:
        eo_bus_block_smooth(block, contribution)
        return
    if action == EO_FLAT:
        eo_bus_block_start_flat(block, &self.command, load_share(self))
    elif action == EO_WARM and self.warm != NULL:
        start_warm(self)
    elif action == EO_FULL_STEP:
        eo_bus_block_full_step(block, &self.command, totals)
    elif action == EO_RESTART:
        eo_bus_block_restart(block, &self.command)
    else:
        eo_bus_block_step(block, &self.command.step)
        regularisation = self.command.step.regularisation
    eo_bus_block_assemble(block, regularisation, contribution, totals)
    if holds_reference(self):
        totals.rotation = self.bus.reference_angle - block.points[block.own].x[EO_ANGLE]


cdef inline double load_share(NewtonAgent self) noexcept nogil:
    """The share of their ranges at which the generators would meet the load, within reason."""
    return fmin(fmax(1 - (self.island.supply - self.island.demand) / self.island.capacity, 0), 1)


cdef void start_warm(NewtonAgent self) noexcept nogil:
    cdef bint fits = self.warm.multiplier_count == self.block.inequality_count
    cdef const double* multipliers = self.warm.multipliers if fits else NULL
    eo_bus_block_start_warm(&self.block, &self.command, self.warm.outputs, multipliers)


cdef int report_totals(NewtonAgent self) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef const eo_scales* scales = &self.block.scales
    cdef int k, negative, action = <int>self.command.action
    cdef size_t own = eo_contribution_bytes(self.block.size)
    cdef size_t size = algebra_bytes(action, self.boundary)
    cdef eo_kkt_totals totals
    if not gather_reports(self, TOTALS, sizeof(totals)):
        return 0
    cdef Message* scratch = borrow(self.pool, own + front.size * sizeof(eo_vectors))
    cdef void* out = &totals  # the root has no boundary, so nothing is written here
    if self.parent >= 0:
        out = self.compose(self.parent, TOTALS, size + sizeof(totals))
    front.contributions[0].data, front.scratch = scratch.data, <char*>scratch.data + own

    totals = NO_TOTALS
    move(self, scratch.data, &totals)
    if action == EO_LAST_STEP:
        eo_front_sum(front, out)
        totals.inertia = 0
    else:
        negative = eo_front_factor(front, out)
        totals.broken = negative < 0
        totals.inertia += negative - 2 * front.pivot_count
    eo_add_residuals(front, scales, &totals)
    for k in range(self.child_count):
        eo_add_kkt_totals(&totals, <const eo_kkt_totals*>totals_of(self, k))
    if not keep_finite(&totals, sizeof(totals), 0):
        totals.broken = 1
    if totals.broken:
        memset(out, 0, size)
    recycle(self.pool, scratch)
    drop_reports(self)

    if self.parent >= 0:
        memcpy(<char*>out + size, &totals, sizeof(totals))
        return 0
    if action != EO_SMOOTH and not totals.broken and self.iteration > self.latest.iteration:
        self.record(totals.worst_mismatch, totals.dual / (self.island.buses * scales.power),
                    totals.cost * scales.price)
    eo_control_point(self.controller, &totals)
    return 0


cdef int report_bounds(NewtonAgent self) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef const eo_command* command = &self.command
    cdef size_t size = algebra_bytes(<int>command.action, self.boundary)
    cdef Message* scratch
    cdef eo_step_bounds bounds
    cdef int k
    if not gather_reports(self, BOUNDS, sizeof(bounds)):
        return 0
    cdef void* out = &bounds
    if self.parent >= 0:
        out = self.compose(self.parent, BOUNDS, size + sizeof(bounds))

    memset(&bounds, 0, sizeof(bounds))
    for k in range(self.child_count):
        eo_add_step_bounds(&bounds, <const eo_step_bounds*>totals_of(self, k))
    if command.action == <int>EO_PREDICT:
        scratch = borrow(self.pool, (self.block.size + front.size) * sizeof(eo_vector))
        front.contributions[0].data = scratch.data
        front.scratch = <eo_vector*>scratch.data + self.block.size
        eo_bus_block_direct(&self.block, command.mu, command.omega, scratch.data, &bounds)
        eo_front_correct(front, out)
        recycle(self.pool, scratch)
    else:
        eo_bus_block_direct(&self.block, command.mu, command.omega, NULL, &bounds)
    if not (keep_finite(out, size, 0) & keep_finite(&bounds, sizeof(bounds), 0)):
        bounds.broken = 1
    drop_reports(self)

    if self.parent >= 0:
        memcpy(<char*>out + size, &bounds, sizeof(bounds))
    else:
        eo_control_direction(self.controller, &bounds)
    return 0


cdef int conclude(NewtonAgent self) except -1 nogil:
    cdef int port
    self.iterate.rotation = self.command.rotation
    if self.command.ending == <int>EO_SOLVED:
        self.status = OPTIMAL
    elif self.command.ending == <int>EO_INFEASIBLE:
        self.status = INFEASIBLE
    for port in range(self.bus.port_count):
        if self.block.followed[port] >= 0:
            tell(self, port, VOLTAGE, sizeof(eo_complex))
    wait(self, FOR_VOLTAGES)
    return 0
