"""One interior-point method over all buses, its Newton system solved along the spanning tree.

The root sends a command down the tree. Each bus carries it out on its own terms, waits for its
children's reports, and sends one report up. The lines between two buses are assembled by
one of them, which follows the other's voltage and prices from the same commands.
In a plan, each message holds all periods.
"""

cimport cython
from libc.math cimport fmax, fmin
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memset

from edgeopf._core.agent cimport (
    BAD_MESSAGE, INFEASIBLE, MAX_ITERATIONS, NOT_CONVERGED, OPTIMAL, TOO_LARGE, Choices, Earlier,
    Solution, is_bus_id,
)
from edgeopf._core.kept_tree cimport CHANGED, CONFIRMED, ELECTING, KeptTreeAgent, Place, Scales
from edgeopf._core.model cimport eo_complex
from edgeopf._core.newton.answer cimport (
    Iterate, Start, list_violations, read_solution, read_start, write_memory
)
from edgeopf._core.newton.kernels cimport *
from edgeopf._core.newton.periods cimport Plan, load_plan
from edgeopf._core.packed cimport Packed
from edgeopf._core.pool cimport Message, borrow, recycle, scratch_of
from edgeopf._core.wire cimport MAX_MESSAGE_BYTES, NEWTON_KINDS, Header

from edgeopf.view import MAX_TIES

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
    PLAN_ITERATIONS = 1500  # at negative prices, each period has saddles of its own

cdef int MOST_TIES = MAX_TIES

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
    cdef eo_sweep sweep
    cdef eo_period single  # the only period, unless this is a plan
    cdef const Plan* plan
    cdef const double* map  # of the front
    cdef int map_length
    cdef size_t scratch_bytes  # for a sweep
    cdef double fingerprint
    cdef eo_controller* controller  # at the root

    cdef Iterate iterate  # of the first period
    cdef const Start* warm
    cdef int max_iterations

    cdef int configure(self, const Choices* settings, const Earlier* start) except -1:
        self.works_in_sweeps = True
        self.max_iterations = settings.max_iterations
        self.warm = read_start(start, &self.bus, &self.arena)
        self.is_cold = self.warm == NULL
        if not self.is_cold:
            self.kept, self.is_rough = self.warm.place, self.warm.is_rough
        return 0

    cdef bint renew(self) except -1:
        cdef eo_bus_block* block = block_of(self, 0)
        cdef int outputs = self.bus.generator_count
        if self.plan != NULL or self.bus.phases != NULL:
            return False
        if self.sweep.multipliers == NULL:
            self.sweep.outputs = <eo_complex*>self.reserve(outputs * sizeof(eo_complex))
            self.sweep.multipliers = <double*>self.reserve(block.inequality_count * sizeof(double))
        eo_bus_block_rewind(block, <eo_complex*>self.sweep.outputs, <double*>self.sweep.multipliers)
        self.warm = NULL
        wait(self, FOR_PATTERNS)
        return KeptTreeAgent.renew(self)

    def look_ahead(self, list periods not None, Py_ssize_t index, hours, batteries, ramps):
        """Make a new agent plan: its bus's view stands at `index` in each of the packed periods."""
        if self.started or self.warm != NULL or self.plan != NULL:
            raise RuntimeError("a plan begins flat, and once")
        self.plan = load_plan(&self.bus, periods, index, hours, batteries, ramps, &self.arena)
        self.periods, self.period_count = self.plan.buses, len(periods)
        self.tie_count = self.plan.tie_count

    cdef int begin(self) except -1 nogil:
        cdef Iterate* iterate = &self.iterate
        cdef int port, ports = self.bus.port_count, count = self.period_count
        memset(&self.single, 0, sizeof(eo_period))
        self.sweep.periods, self.sweep.count, self.child_count = &self.single, count, 0
        if count > 1:
            self.sweep.periods = <eo_period*>self.reserve(count * sizeof(eo_period))
        wait(self, FOR_HELLOS)
        for port in range(ports):
            iterate.stride = max(iterate.stride, count_bits(far_conductors(self, port)))
        iterate.block = block_of(self, 0)
        iterate.followers = <eo_complex*>self.reserve(
            (ports + 1) * sizeof(eo_contribution)
            + ports * (count * iterate.stride * sizeof(eo_complex) + 2 * sizeof(int))
        )
        front_of(self).contributions = <eo_contribution*>followers_of(self, count)
        self.children = <int*>(front_of(self).contributions + ports + 1)
        assign_lines(self)
        build_blocks(self)
        if self.plan != NULL and self.island.ties > MOST_TIES:
            return self.give_up(TOO_LARGE)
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
                report(self)
                wait(self, FOR_COMMAND)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        cdef Iterate iterate = self.iterate
        iterate.block = block_of(self, solution.period)
        iterate.followers = followers_of(self, solution.period)
        read_solution(&iterate, solution)
        if holds_reference(self) and self.waiting == FOR_VOLTAGES:
            solution.va = self.bus.reference_angle  # without the rounding of the rotation
        if self.status != OPTIMAL:
            list_violations(iterate.block, violations)
        if self.status == NOT_CONVERGED and self.parent < 0 and self.waiting == FOR_VOLTAGES:
            notes.append(explain(self))
        return 0

    cdef int remember(self, Packed answers) except -1:
        cdef Place place = self.place()
        place.fingerprint, place.map_length = self.fingerprint, self.map_length
        if self.status == OPTIMAL and self.plan == NULL:
            write_memory(answers, block_of(self, 0), place, self.map)
        return 0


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


cdef inline eo_bus_block* block_of(NewtonAgent self, int period) noexcept nogil:
    return &self.sweep.periods[period].block


cdef inline eo_front* front_of(NewtonAgent self) noexcept nogil:
    """That of the first period. The others have its sizes, and share its contributions."""
    return &self.sweep.periods.front


cdef inline eo_complex* followers_of(NewtonAgent self, int period) noexcept nogil:
    return self.iterate.followers + period * self.bus.port_count * self.iterate.stride


cdef inline int* followed_of(NewtonAgent self) noexcept nogil:
    return self.children + self.bus.port_count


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
        followed_of(self)[port] = 0 if follows and not self.links[port].is_child else -1
        if self.links[port].is_child:
            self.children[self.child_count] = port
            self.child_count += 1
    front_of(self).contribution_count = self.child_count + 1


cdef int build_blocks(NewtonAgent self) except -1 nogil:
    """A plan holds its angle at the reference bus, so that all periods need the same rotation."""
    cdef Scales scales = self.scales()
    cdef eo_bus_block* block
    cdef int t
    for t in range(self.period_count):
        block = block_of(self, t)
        block.bus, block.followed = &self.periods[t], followed_of(self)
        block.scales.power, block.scales.price = scales.power, scales.price
        block.holds_angle = self.parent < 0
        if self.plan != NULL:
            block.holds_angle = self.island.reference == self.bus.id
            block.scales.price /= self.plan.weights[t]
            block.tie_data = self.plan.ties + t * self.tie_count
            block.tie_count, block.first_tie = self.tie_count, self.first_tie
        eo_bus_block_init(block, self.reserve(eo_bus_block_init(block, NULL)))
        block.points[block.own].x[EO_MAGNITUDE] = 1
        block.points[block.own].flat_angle = self.shift_angle
        if t > 0:
            eo_bus_block_precede(block_of(self, t - 1), block)
    return 0


cdef int send_hellos(NewtonAgent self) except -1 nogil:
    cdef eo_bus_block* block = block_of(self, 0)
    cdef int k, port
    if self.warm != NULL:
        for k in range(1 if self.bus.phases == NULL else self.bus.phases.count):
            memcpy(block.points[block.own + k].x, self.warm.points[k], sizeof(eo_vector))
    for port in range(self.bus.port_count):
        if block.followed[port] < 0:
            tell(self, port, HELLO, sizeof(Hello))
    return 0


cdef int tell(NewtonAgent self, int port, int kind, size_t size) except -1 nogil:
    """Send a HELLO or a VOLTAGE, with `size` bytes for each period and conductor at the port."""
    cdef uint64_t left, conductors = eo_port_conductors(&self.bus, port, False)
    cdef size_t count = self.period_count * count_bits(conductors)
    cdef char* data = <char*>self.compose(port, kind, count * size)
    cdef const eo_point* point
    cdef Hello* hello
    cdef int t
    for t in range(self.period_count):
        left = conductors
        while left:
            point = &block_of(self, t).points[block_of(self, t).own + lowest_bit(left)]
            if kind == HELLO:
                hello = <Hello*>data
                hello.v_min, hello.v_max = point.v_min, point.v_max
                hello.flat_angle = point.flat_angle
                memcpy(hello.x, point.x, sizeof(eo_vector))
            else:
                memcpy(data, point.x, sizeof(eo_complex))
            left &= left - 1
            data += size
    return 0


cdef bint hear_all(NewtonAgent self, int kind, size_t size) except -1 nogil:
    """Take a HELLO from each followed bus, or a VOLTAGE from each follower; false until then."""
    cdef const char* data
    cdef int k, t, port, count, first
    while self.arrived < self.bus.port_count:
        port = self.arrived
        first = followed_of(self)[port]
        if (first >= 0) == (kind == HELLO):
            if self.peek(port) == NULL:  # after a NULL from `expect`, Cython takes the GIL
                return False
            count = count_bits(far_conductors(self, port))
            data = <const char*>self.expect(port, kind, self.period_count * count * size)
            if data == NULL:
                return False
            for t in range(self.period_count):
                if kind == VOLTAGE:
                    memcpy(followers_of(self, t) + port * self.iterate.stride, data, count * size)
                for k in range(count if kind == HELLO else 0):
                    follow(&block_of(self, t).points[first + k], <const Hello*>data + k)
                data += count * size
            self.drop(port)
        self.arrived += 1
    return True


cdef inline void follow(eo_point* point, const Hello* hello) noexcept nogil:
    point.v_min, point.v_max, point.flat_angle = hello.v_min, hello.v_max, hello.flat_angle
    memcpy(point.x, hello.x, sizeof(eo_vector))


cdef int analyse_front(NewtonAgent self) except -1 nogil:
    """Lay out the front from the children's patterns, and send the parent what remains of it."""
    cdef eo_front* front = front_of(self)
    cdef int k, total = block_of(self, 0).size
    for k in range(self.child_count):
        if not take_pattern(self, k):
            return self.give_up(BAD_MESSAGE)
        self.count_hops(self.children[k])
        total += front.contributions[k + 1].size

    cdef eo_entry* own = <eo_entry*>scratch_of(
        self.pool, total * (2 * sizeof(eo_entry) + sizeof(int))
    )
    cdef eo_entry* merged = own + total
    cdef int* places = <int*>(merged + total)
    eo_bus_block_pattern(block_of(self, 0), own)
    front.contributions[0].size, front.contributions[0].data = block_of(self, 0).size, own
    eo_front_analyse(front, merged)
    self.boundary = front.size - front.pivot_count
    if (self.boundary > EO_MAX_BOUNDARY or front.size > EO_MAX_FRONT
            or <double>self.period_count * eo_contribution_bytes(self.boundary)
            + sizeof(eo_kkt_totals) + sizeof(Header) > <int>MAX_MESSAGE_BYTES):
        self.give_up(TOO_LARGE)
    elif self.parent < 0 and self.boundary != border_size(self):
        self.give_up(BAD_MESSAGE)
    else:
        self.map_length = eo_map_length(front)
        self.map = <double*>self.reserve(self.map_length * sizeof(double))
        eo_front_map(front, merged, self.bus.id, places, <double*>self.map)
        build_fronts(self, own)
        send_pattern(self, merged, places)
    return 0


cdef inline int border_size(NewtonAgent self) noexcept nogil:
    """What is left at the root: the ties' unknowns."""
    if self.plan == NULL:
        return 0
    return (<int>self.island.ties + EO_TIES_PER_BLOCK - 1) // EO_TIES_PER_BLOCK


cdef bint take_pattern(NewtonAgent self, int k) noexcept nogil:
    cdef const Message* message = self.peek(self.children[k])
    cdef const eo_entry* entries = <const eo_entry*>message.data
    cdef eo_contribution* child = &front_of(self).contributions[k + 1]
    child.size, child.data = message.size // sizeof(eo_entry), entries
    if message.kind != PATTERN or message.size % sizeof(eo_entry) != sizeof(double):
        return False
    self.links[self.children[k]].fingerprint = (<const double*>(entries + child.size))[0]
    return child.size <= EO_MAX_BOUNDARY and eo_is_pattern(entries, child.size)


cdef int build_fronts(NewtonAgent self, const eo_entry* own) except -1 nogil:
    """The fingerprint covers the map and all that it follows from, down to the leaves."""
    cdef double mark = eo_fingerprint(0, own, block_of(self, 0).size * sizeof(eo_entry))
    cdef eo_front* front
    cdef int k, t
    for k in range(self.child_count):
        mark = eo_fingerprint(mark, &self.links[self.children[k]].fingerprint, sizeof(double))
    self.fingerprint = eo_fingerprint(mark, self.map, self.map_length * sizeof(double))
    for t in range(self.period_count):
        front = &self.sweep.periods[t].front
        front[0] = front_of(self)[0]
        eo_front_init(front, self.map, self.reserve(eo_front_bytes(front)))
    return 0


cdef bint resume_front(NewtonAgent self) except -1 nogil:
    """Lay out the front as in the last solve; false if this bus or a child has changed since."""
    cdef eo_front* front = front_of(self)
    cdef int size = block_of(self, 0).size
    self.map, self.map_length = self.warm.map, <int>self.kept.map_length
    if not eo_front_measure(front, self.map, self.map_length):
        return False
    self.boundary = front.size - front.pivot_count
    if front.contributions[0].size != size or self.parent < 0 and self.boundary > 0:
        return False
    cdef eo_entry* own = <eo_entry*>scratch_of(self.pool, size * sizeof(eo_entry))
    eo_bus_block_pattern(block_of(self, 0), own)
    build_fronts(self, own)
    return self.fingerprint == self.kept.fingerprint


cdef int send_pattern(NewtonAgent self, const eo_entry* merged, const int* places) except -1 nogil:
    cdef int k, pivots = front_of(self).pivot_count
    drop_reports(self)
    if self.parent < 0:
        return 0
    cdef size_t size = self.boundary * sizeof(eo_entry)
    cdef eo_entry* entries = <eo_entry*>self.compose(self.parent, PATTERN, size + sizeof(double))
    (<double*>(entries + self.boundary))[0] = self.fingerprint
    for k in range(front_of(self).size):
        if places[k] >= pivots:
            entries[places[k] - pivots] = merged[k]
    return 0


cdef int take_first_command(NewtonAgent self) except -1 nogil:
    """Every bus can tell what the root would say first, which saves a sweep."""
    cdef double power = block_of(self, 0).scales.power
    cdef int level = EO_MULTIPLIERS
    if self.max_iterations == 0:
        self.max_iterations = USUAL_ITERATIONS if self.plan == NULL else PLAN_ITERATIONS
    if self.stage == ELECTING and self.island.cold_buses + self.island.rough_buses > 0:
        level = EO_COLD if self.island.cold_buses > 0 else EO_POINT
    if self.parent < 0:
        if self.controller == NULL:
            self.controller = <eo_controller*>self.reserve(sizeof(eo_controller))
        self.controller[0] = eo_control_begin(
            self.island.buses, self.island.lines, self.period_count, power, self.max_iterations,
            level,
        )
    eo_first_command(power, level, &self.command)
    self.iteration = <int>self.command.iteration
    wait(self, FOR_REPORTS)
    return prepare_sweeps(self)


cdef int prepare_sweeps(NewtonAgent self) except -1 nogil:
    cdef eo_sweep* sweep = &self.sweep
    sweep.holds_reference, self.scratch_bytes = holds_reference(self), eo_sweep_scratch_bytes(sweep)
    if self.warm != NULL:
        sweep.outputs = self.warm.outputs
        if self.warm.multiplier_count == block_of(self, 0).inequality_count:
            sweep.multipliers = self.warm.multipliers
    if self.parent < 0 and self.boundary > 0:
        sweep.horizon = <eo_horizon*>self.reserve(sizeof(eo_horizon))
        sweep.horizon.periods, sweep.horizon.ties = self.period_count, <int>self.island.ties
        eo_horizon_init(sweep.horizon, self.reserve(eo_horizon_init(sweep.horizon, NULL)))
    return 0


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
        if not is_command(message, self.period_count * self.boundary):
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


cdef inline bint is_command(const Message* message, int vectors) noexcept nogil:
    cdef const eo_command* command = <const eo_command*>message.data
    return (message.kind == COMMAND and <size_t>message.size >= sizeof(eo_command)
            and 0 <= command.action < <int>EO_ACTIONS and command.action == <int>command.action
            and 0 <= command.iteration <= <int>MAX_ITERATIONS
            and <size_t>message.size - sizeof(eo_command)
            == eo_step_bytes(<int>command.action, vectors))


cdef int pass_command(NewtonAgent self, const void* known) except -1 nogil:
    cdef int k, action = <int>self.command.action
    cdef eo_contribution* child
    cdef eo_command* sent
    cdef size_t size, each = eo_step_bytes(action, self.period_count)
    for k in range(self.child_count):
        child = &front_of(self).contributions[k + 1]
        size = sizeof(eo_command) + each * child.size
        sent = <eo_command*>self.compose(self.children[k], COMMAND, size)
        sent[0], child.data = self.command, sent + 1
    if each > 0:
        eo_sweep_down(&self.sweep, &self.command, known, scratch_of(self.pool, self.scratch_bytes))
    return 0


cdef inline size_t report_bytes(NewtonAgent self, int size) noexcept nogil:
    cdef int action = <int>self.command.action
    cdef size_t totals = sizeof(eo_step_bounds) if action >= EO_PREDICT else sizeof(eo_kkt_totals)
    return self.period_count * eo_algebra_bytes(action, size) + totals


cdef inline void drop_reports(NewtonAgent self) noexcept nogil:
    cdef int k
    for k in range(self.child_count):
        self.drop(self.children[k])


cdef inline double load_share(NewtonAgent self) noexcept nogil:
    """The share of their ranges at which the generators would meet the load, within reason."""
    return fmin(fmax(1 - (self.island.supply - self.island.demand) / self.island.capacity, 0), 1)


cdef int report(NewtonAgent self) except -1 nogil:
    """Carry out the command, now that each child has a report waiting."""
    cdef int k, kind = BOUNDS if self.command.action >= <int>EO_PREDICT else TOTALS
    cdef size_t size = report_bytes(self, self.boundary)
    cdef eo_contribution* child
    cdef Message* own = NULL
    cdef char* out
    for k in range(self.child_count):
        child = &front_of(self).contributions[k + 1]
        child.data = self.expect(self.children[k], kind, report_bytes(self, child.size))
        if child.data == NULL:
            return 0
        self.count_hops(self.children[k])
    if self.parent >= 0:
        out = <char*>self.compose(self.parent, kind, size)
    else:
        own = borrow(self.pool, size)
        out = <char*>own.data
    cdef void* scratch = scratch_of(self.pool, self.scratch_bytes)
    if self.command.action == <int>EO_FLAT:
        self.sweep.share = load_share(self)
    if kind == BOUNDS:
        eo_sweep_direction(&self.sweep, &self.command, out, scratch)
    else:
        eo_sweep_point(&self.sweep, &self.command, out, scratch)
    drop_reports(self)
    if own == NULL:
        return 0
    if kind == BOUNDS:
        eo_control_direction(self.controller, <eo_step_bounds*>(out + size) - 1)
    else:
        decide(self, <eo_kkt_totals*>(out + size) - 1)
    recycle(self.pool, own)
    return 0


cdef void decide(NewtonAgent self, const eo_kkt_totals* totals) noexcept nogil:
    cdef Scales scales = self.scales()
    if (self.command.action != <int>EO_SMOOTH and not totals.broken
            and self.iteration > self.latest.iteration):
        self.record(
            totals.worst_mismatch,
            totals.dual / (self.island.buses * self.period_count * scales.power),
            totals.cost * scales.price / self.period_count,
        )
    eo_control_point(self.controller, totals)


cdef int conclude(NewtonAgent self) except -1 nogil:
    cdef int port
    self.iterate.rotation = self.command.rotation
    if self.command.ending == <int>EO_SOLVED:
        self.status = OPTIMAL
    elif self.command.ending == <int>EO_INFEASIBLE:
        self.status = INFEASIBLE
    for port in range(self.bus.port_count):
        if followed_of(self)[port] >= 0:
            tell(self, port, VOLTAGE, sizeof(eo_complex))
    wait(self, FOR_VOLTAGES)
    return 0
