"""One interior-point method over all buses, its Newton system solved along the spanning tree.

The root sends an order down the tree. Each bus carries it out on its own terms, waits for its
children's reports, and sends one report up. The lines between two buses are assembled by the
deeper one, which follows the other's voltage and prices from the same orders.
"""

cimport cython
from libc.math cimport fabs, fmax, fmin, hypot, isfinite, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove, memset

from edgeopf._core.agent cimport (
    BAD_MESSAGE, INFEASIBLE, NOT_CONVERGED, OPTIMAL, TOO_LARGE, Solution
)
from edgeopf._core.model cimport eo_bus, eo_generator, eo_line
from edgeopf._core.newton.kernels cimport (
    EO_ACTIONS, EO_ANGLE, EO_COLD, EO_DIRECT, EO_FINISH, EO_FLAT, EO_INFEASIBLE, EO_LAST_STEP,
    EO_MAGNITUDE, EO_MULTIPLIERS, EO_POINT, EO_PREDICT, EO_PRICE_P, EO_PRICE_Q, EO_RESTART,
    EO_SMOOTH, EO_SOLVED, EO_VECTORS, EO_WARM, eo_add_reach, eo_add_residuals,
    eo_add_state, eo_blocks, eo_eliminated, eo_front, eo_front_correct, eo_front_factor,
    eo_front_solve, eo_front_sum, eo_line_flows, eo_order, eo_part, eo_point, eo_reach, eo_site,
    eo_site_assemble, eo_site_bytes, eo_site_direct, eo_site_init, eo_site_multipliers,
    eo_site_restart, eo_site_smooth, eo_site_start_flat, eo_site_start_warm, eo_site_step,
    eo_state, eo_steer_begin, eo_steer_reach, eo_steer_state, eo_steering, eo_unit
)
from edgeopf._core.pool cimport Message, borrow, recycle
from edgeopf._core.tree cimport TreeAgent
from edgeopf._core.wire cimport NEWTON_KINDS, all_finite

from edgeopf.view import Violation

cdef enum:
    HELLO = NEWTON_KINDS  # to a follower: v_min, v_max, shift angle, and a warm start's point
    SHAPE  # up, once: the buses of the parts to come
    ORDER  # down: an eo_order, then the step of the child's boundary buses if one was solved for
    STATE  # up: a part, then an eo_state
    REACH  # up: a correction for the boundary buses if one was asked for, then an eo_reach
    VOLTAGE  # from a follower, at the end: its angle and magnitude

cdef enum:
    HELLO_NUMBERS = 7
    ORDER_NUMBERS = 6
    STATE_NUMBERS = 13
    REACH_NUMBERS = 8
    MAX_ITERATIONS = 500

cdef enum Wait:
    FOR_HELLOS
    FOR_SHAPES
    FOR_ORDER
    FOR_REPORTS
    FOR_VOLTAGES


@cython.final
cdef class NewtonAgent(TreeAgent):
    cdef Wait waiting
    cdef int arrived  # ports, or children, already seen to have what is waited for
    cdef int child_count, boundary
    cdef int* children  # their ports; child k sends front.parts[k + 1]
    cdef eo_order order
    cdef eo_front front
    cdef eo_site site
    cdef eo_steering* steering  # at the root

    cdef int* followed  # for each port: that bus's index in site.points, or -1 if it follows
    cdef double* flat_angles  # for each of site.points
    cdef double* far_voltages  # for each port of a follower
    cdef const double* start_values
    cdef int memory_count, max_iterations
    cdef double rotation

    def __init__(self, view, settings, start=None):
        TreeAgent.__init__(self, view, settings, start)
        self.depth_first = True
        self.max_iterations = min(settings.max_iterations or MAX_ITERATIONS, 1_000_000)
        if start is not None and start.status == "optimal":
            load_start(self, start)

    cdef int begin(self) except -1 nogil:
        cdef int ports = self.bus.port_count
        self.far_voltages = <double*>self.reserve(
            (3 * ports + 1) * sizeof(double) + (ports + 1) * sizeof(eo_part)
            + 2 * ports * sizeof(int)
        )
        self.flat_angles = self.far_voltages + 2 * ports
        self.front.parts = <eo_part*>(self.flat_angles + ports + 1)
        self.children = <int*>(self.front.parts + ports + 1)
        self.followed = self.children + ports
        assign_lines(self)
        build_site(self)
        if self.parent < 0:
            self.steering = <eo_steering*>self.reserve(sizeof(eo_steering))
            self.steering.buses, self.steering.power = self.island.buses, self.site.scales.power
            self.steering.max_iterations = self.max_iterations
        return send_hellos(self)

    cdef int advance(self, int port) except -1 nogil:
        while not self.finished:
            if self.waiting == FOR_ORDER:
                if not take_order(self):
                    break
            elif self.waiting == FOR_HELLOS:
                if not take_hellos(self):
                    break
                wait(self, FOR_SHAPES)
            elif self.waiting == FOR_VOLTAGES:
                if not take_voltages(self):
                    break
                self.finished = True
            else:
                while self.arrived < self.child_count and self.peek(self.children[self.arrived]):
                    self.arrived += 1
                if self.arrived < self.child_count:
                    break
                if self.waiting == FOR_SHAPES:
                    plan_front(self)
                elif self.order.action >= <int>EO_PREDICT:
                    report_reach(self)
                else:
                    report_state(self)
                wait(self, FOR_ORDER)
        return 0

    cdef int collect(self, Solution* solution, list violations, list notes) except -1:
        read_solution(self, solution)
        if self.status != OPTIMAL:
            list_violations(self, solution, violations)
        if self.status == NOT_CONVERGED and self.parent < 0 and self.waiting == FOR_VOLTAGES:
            notes.append(
                f"newton found neither an optimum nor a least violation in {self.iteration} "
                f"iterations, in the island of bus {self.bus.id}"
            )
        return 0

    cdef tuple remember(self):
        if self.status != OPTIMAL:
            return ()
        cdef int k, count = eo_site_multipliers(&self.site, NULL)
        cdef double* numbers = <double*>malloc((count + 1) * sizeof(double))
        if numbers == NULL:
            raise MemoryError()
        try:
            eo_site_multipliers(&self.site, numbers)
            return tuple([numbers[k] for k in range(count)])
        finally:
            free(numbers)


include "symbolic.pxi"
include "answer.pxi"


cdef inline void wait(NewtonAgent self, Wait waiting) noexcept nogil:
    self.waiting, self.arrived = waiting, 0


cdef void assign_lines(NewtonAgent self) noexcept nogil:
    """Follow each neighbour that is nearer the root, or as near and of a lower id."""
    cdef eo_site* site = &self.site
    cdef bint lower
    cdef int port, depth
    site.size = 1
    for port in range(self.bus.port_count):
        depth, lower = self.links[port].depth, self.ports[port].neighbour < self.bus.id
        self.followed[port] = -1
        if self.links[port].is_child:
            self.children[self.child_count] = port
            self.child_count += 1
        elif port == self.parent or depth < self.depth or depth == self.depth and lower:
            self.followed[port] = site.size - lower
            site.own += lower
            site.size += 1
    self.front.part_count = self.child_count + 1


cdef int build_site(NewtonAgent self) except -1 nogil:
    cdef eo_site* site = &self.site
    cdef double load = sqrt(fabs(self.island.load_square) / self.island.buses)
    cdef double capacity = self.island.capacity / self.island.buses
    cdef double price = self.island.capacity_cost / self.island.capacity
    # With next to no load, the generators' size is the only scale there is.
    site.scales.power = fmax(load, 1e-4 * fmin(capacity, 1)) if load > 0 else fmin(capacity, 1)
    if not site.scales.power > 0:
        site.scales.power = 1
    site.scales.price = price if 0 < price and isfinite(price) else 1
    site.bus, site.holds_angle = &self.bus, self.parent < 0
    eo_site_init(
        site, self.followed, self.reserve(eo_site_bytes(&self.bus, self.followed, site.size))
    )
    return 0


cdef int send_hellos(NewtonAgent self) except -1 nogil:
    cdef eo_point* own = &self.site.points[self.site.own]
    cdef double* numbers
    cdef int port
    own.x[EO_MAGNITUDE] = 1
    if self.start_values != NULL:
        memcpy(own.x, self.start_values, sizeof(own.x))
    self.flat_angles[self.site.own] = self.shift_angle
    for port in range(self.bus.port_count):
        if self.followed[port] < 0:
            numbers = <double*>self.compose(port, HELLO, 8 * (HELLO_NUMBERS))
            numbers[0], numbers[1], numbers[2] = own.v_min, own.v_max, self.shift_angle
            memcpy(numbers + 3, own.x, sizeof(own.x))
    return 0


cdef bint take_hellos(NewtonAgent self) except -1 nogil:
    cdef const double* numbers
    cdef eo_point* point
    cdef int index
    while self.arrived < self.bus.port_count:
        index = self.followed[self.arrived]
        if index >= 0:
            numbers = <const double*>self.expect(self.arrived, HELLO, 8 * (HELLO_NUMBERS))
            if numbers == NULL:
                return False
            point = &self.site.points[index]
            point.v_min, point.v_max, self.flat_angles[index] = numbers[0], numbers[1], numbers[2]
            memcpy(point.x, numbers + 3, sizeof(point.x))
            self.drop(self.arrived)
        self.arrived += 1
    return True


cdef bint take_voltages(NewtonAgent self) except -1 nogil:
    cdef const double* numbers
    while self.arrived < self.bus.port_count:
        if self.followed[self.arrived] < 0:
            numbers = <const double*>self.expect(self.arrived, VOLTAGE, 8 * (2))
            if numbers == NULL:
                return False
            memcpy(self.far_voltages + 2 * self.arrived, numbers, 2 * sizeof(double))
            self.drop(self.arrived)
        self.arrived += 1
    return True


cdef inline bint solves(int action) noexcept nogil:
    return action == EO_FLAT or action == EO_PREDICT or action == EO_DIRECT


cdef bint take_order(NewtonAgent self) except -1 nogil:
    """Pass the next order on to the children, and start on it; false if there is none yet."""
    cdef const double* known = NULL
    cdef Message* message
    if self.parent < 0:
        self.order = self.steering.order
    else:
        message = self.peek(self.parent)
        if message == NULL:
            return False
        if not is_order(message, self.boundary):
            self.give_up(BAD_MESSAGE)
            return False
        memcpy(&self.order, (<double*>message.data), sizeof(eo_order))
        known = (<double*>message.data) + ORDER_NUMBERS
        self.count_hops(self.parent)
    self.iteration = <int>self.order.iteration
    pass_order(self, known)
    if self.parent >= 0:
        self.drop(self.parent)
    if self.order.action == <int>EO_FINISH:
        conclude(self)
    else:
        wait(self, FOR_REPORTS)
    return True


cdef inline bint is_order(const Message* message, int boundary) noexcept nogil:
    cdef const eo_order* order = <const eo_order*>(<double*>message.data)
    if message.kind != ORDER or (message.size // 8) < ORDER_NUMBERS:
        return False
    return (0 <= order.action < <int>EO_ACTIONS and order.action == <int>order.action
            and 0 <= order.iteration < 1e9
            and (message.size // 8) == ORDER_NUMBERS + 4 * boundary * solves(<int>order.action))


cdef int pass_order(NewtonAgent self, const double* known) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef bint solving = solves(<int>self.order.action), flat = self.order.action == <int>EO_FLAT
    cdef Message* scratch = NULL
    cdef const eo_part* part
    cdef double* numbers
    cdef int k, a
    if solving:
        scratch = borrow(self.pool, 32 * front.size)
        front.vectors = (<double*>scratch.data)
        eo_front_solve(front, known, 0 if flat else self.order.mu, 0 if flat else self.order.omega)
        keep_finite(front.vectors, 4 * front.pivot_count, 1e100)
        for a in range(self.site.size):
            memcpy(self.site.points[a].dx, front.vectors + 4 * front.parts[0].place[a], 32)
    for k in range(self.child_count):
        part = &front.parts[k + 1]
        numbers = <double*>self.compose(self.children[k], ORDER, 8 * (ORDER_NUMBERS + 4 * part.size * solving))
        memcpy(numbers, &self.order, sizeof(eo_order))
        for a in range(part.size * solving):
            memcpy(numbers + ORDER_NUMBERS + 4 * a, front.vectors + 4 * part.place[a], 32)
    if solving:
        recycle(self.pool, scratch)
    return 0


cdef inline bint keep_finite(double* numbers, int count, double substitute) noexcept nogil:
    """Replace all the numbers if any is not finite, as none such may be sent; true if none was."""
    cdef double total = 0
    cdef int k
    for k in range(count):
        total += numbers[k]
    if isfinite(total):
        return True
    for k in range(count):
        numbers[k] = substitute
    return False


cdef int conclude(NewtonAgent self) except -1 nogil:
    cdef int port
    self.rotation = self.order.rotation
    if self.order.verdict == <int>EO_SOLVED:
        self.status = OPTIMAL
    elif self.order.verdict == <int>EO_INFEASIBLE:
        self.status = INFEASIBLE
    for port in range(self.bus.port_count):
        if self.followed[port] >= 0:
            memcpy(<double*>self.compose(port, VOLTAGE, 8 * (2)), self.site.points[self.site.own].x, 16)
    wait(self, FOR_VOLTAGES)
    return 0


cdef inline int report_numbers(int action, int buses) noexcept nogil:
    """The length of a report's linear algebra."""
    if action >= EO_PREDICT:
        return 4 * buses if action == EO_PREDICT else 0
    return 4 * EO_VECTORS * buses if action == EO_LAST_STEP else part_numbers(buses)


cdef bint gather_reports(NewtonAgent self, int kind, int totals) except -1 nogil:
    """Point the front's parts at the children's reports."""
    cdef eo_part* part
    cdef int k
    for k in range(self.child_count):
        part = &self.front.parts[k + 1]
        part.numbers = <const double*>self.expect(
            self.children[k], kind, 8 * (report_numbers(<int>self.order.action, part.size) + totals)
        )
        if part.numbers == NULL:
            return False
        self.count_hops(self.children[k])
    return True


cdef inline const double* totals_of(NewtonAgent self, int child) noexcept nogil:
    cdef const eo_part* part = &self.front.parts[child + 1]
    return part.numbers + report_numbers(<int>self.order.action, part.size)


cdef inline void drop_reports(NewtonAgent self) noexcept nogil:
    cdef int k
    for k in range(self.child_count):
        self.drop(self.children[k])


cdef void move(NewtonAgent self, double* part, eo_state* state) noexcept nogil:
    """Go to the point that the order names, and write this bus's part there."""
    cdef eo_site* site = &self.site
    cdef int k, action = <int>self.order.action
    cdef double damping = 0
    if action == EO_SMOOTH:
        for k in range(site.size):
            site.points[k].x[EO_ANGLE] = self.flat_angles[k]
        eo_site_smooth(site, part)
        return
    if action == EO_FLAT:
        eo_site_start_flat(site, &self.order, load_share(self))
    elif action == EO_WARM and self.start_values != NULL:
        start_warm(self)
    elif action == EO_RESTART:
        eo_site_restart(site, &self.order)
    else:
        eo_site_step(site, &self.order.step)
        damping = self.order.step.damping
    eo_site_assemble(site, damping, part, state)
    if self.island.reference == self.bus.id:
        state.rotation = self.bus.reference_angle - site.points[site.own].x[EO_ANGLE]


cdef inline double load_share(NewtonAgent self) noexcept nogil:
    """The share of their ranges at which the generators would meet the load, within reason."""
    return fmin(fmax(1 - (self.island.supply - self.island.demand) / self.island.capacity, 0), 1)


cdef int own_warmth(NewtonAgent self) noexcept nogil:
    if self.start_values == NULL:
        return EO_COLD
    if self.memory_count == eo_site_multipliers(&self.site, NULL):
        return EO_MULTIPLIERS
    return EO_POINT


cdef void start_warm(NewtonAgent self) noexcept nogil:
    cdef const double* outputs = self.start_values + 4
    cdef int k, units = 2 * self.bus.generator_count
    cdef bint fits = own_warmth(self) == EO_MULTIPLIERS
    for k in range(units):
        self.site.units[k].x = outputs[k]
    eo_site_start_warm(&self.site, &self.order, outputs + units if fits else NULL)


cdef int report_state(NewtonAgent self) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef int k, negative, action = <int>self.order.action
    cdef int own = part_numbers(self.site.size), count = report_numbers(action, self.boundary)
    cdef eo_state state
    if not gather_reports(self, STATE, STATE_NUMBERS):
        return 0
    cdef Message* scratch = borrow(self.pool, 8 * (own + 4 * EO_VECTORS * front.size))
    cdef double* out = <double*>&state
    if self.parent >= 0:
        out = <double*>self.compose(self.parent, STATE, 8 * (count + STATE_NUMBERS))
    front.parts[0].numbers, front.vectors = (<double*>scratch.data), (<double*>scratch.data) + own

    memset(&state, 0, sizeof(state))
    move(self, (<double*>scratch.data), &state)
    if action == EO_LAST_STEP:
        eo_front_sum(front, out)
        state.inertia = 0
    else:
        negative = eo_front_factor(front, out)
        state.broken = negative < 0
        state.inertia += negative - 2 * front.pivot_count
    eo_add_residuals(front, &self.site.scales, &state)
    for k in range(self.child_count):
        eo_add_state(&state, <const eo_state*>totals_of(self, k))
    if not keep_finite(<double*>&state, STATE_NUMBERS, 0):
        state.broken = 1
    if state.broken:
        memset(out, 0, count * sizeof(double))
    recycle(self.pool, scratch)
    drop_reports(self)

    if self.parent >= 0:
        memcpy(out + count, &state, sizeof(state))
        return 0
    if action != EO_SMOOTH and not state.broken and self.iteration > self.latest.iteration:
        self.record(state.worst_mismatch, state.dual / (self.island.buses * self.site.scales.power),
                    state.cost * self.site.scales.price)
    eo_steer_state(self.steering, &state)
    return 0


cdef int report_reach(NewtonAgent self) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef int k, count = report_numbers(<int>self.order.action, self.boundary)
    cdef Message* scratch
    cdef eo_reach reach
    if not gather_reports(self, REACH, REACH_NUMBERS):
        return 0
    cdef double* out = <double*>&reach
    if self.parent >= 0:
        out = <double*>self.compose(self.parent, REACH, 8 * (count + REACH_NUMBERS))

    memset(&reach, 0, sizeof(reach))
    for k in range(self.child_count):
        eo_add_reach(&reach, <const eo_reach*>totals_of(self, k))
    if self.order.action == <int>EO_PREDICT:
        scratch = borrow(self.pool, 32 * (self.site.size + front.size))
        front.parts[0].numbers = (<double*>scratch.data)
        front.vectors = (<double*>scratch.data) + 4 * self.site.size
        eo_site_direct(&self.site, self.order.mu, self.order.omega, (<double*>scratch.data), &reach)
        eo_front_correct(front, out)
        recycle(self.pool, scratch)
    else:
        eo_site_direct(&self.site, self.order.mu, self.order.omega, NULL, &reach)
    if not (keep_finite(out, count, 0) & keep_finite(<double*>&reach, REACH_NUMBERS, 0)):
        reach.broken = 1
    drop_reports(self)

    if self.parent >= 0:
        memcpy(out + count, &reach, sizeof(reach))
    else:
        eo_steer_reach(self.steering, &reach)
    return 0
