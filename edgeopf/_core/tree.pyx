"""The agents of an island elect a breadth-first tree, rooted near the island's centre.

1. WAVE, ECHO: rival waves spread, and only the best-ranked bus's comes back complete.
2. OFFER, ACCEPT: that bus measures distances from itself (Bellman-Ford, every offer answered).
3. SURVEY, FACTS: each bus picks its parent, and heights and sums flow up.
4. MOVE: the root's role walks to the centre of that tree, where 2 and 3 are repeated.
5. BEGIN: the facts flow down, and the method takes over.

A radial island has only one tree, and needs step 3 once and step 2 never.
The outcome does not depend on the order in which messages arrive.
"""

from libc.math cimport fabs, fmax, fmin, isfinite
from libc.string cimport memcpy

from edgeopf._core.agent cimport BAD_MESSAGE
from edgeopf._core.model cimport eo_bus, eo_cost_at, eo_generator, eo_line
from edgeopf._core.pool cimport Message
from edgeopf._core.wire cimport BEGIN, NEWTON_KINDS, TREE_KINDS

cdef enum:
    WAVE = TREE_KINDS  # candidate
    ECHO  # candidate, buses, ports, height
    OFFER  # round, depth
    ACCEPT
    SURVEY  # round, depth, radial
    FACTS  # Facts
    MOVE  # the height of the rest of the tree, radial
    # then BEGIN: Facts, root, shift_angle

cdef enum:
    FACT_COUNT = 10
    LAST_ROUND = 2
    FAR = 1000000000  # no depth is this large

cdef int[8] LENGTHS = [1, 4, 2, 0, 3, FACT_COUNT, 2, FACT_COUNT + 2]


cdef class TreeAgent(Agent):
    """An agent that takes part in the election, and then hands over to its method."""

    cdef int begin(self) except -1 nogil:
        """The tree stands: send the method's first messages."""
        return 0

    cdef int advance(self, int port) except -1 nogil:
        """Do all that the waiting messages allow.

        One has just arrived at `port`; right after `begin` that is -1, and any may be waiting.
        """
        return 0

    cdef bint has_iterate(self) noexcept nogil:
        return self.begun

    cdef int wake(self) except -1 nogil:
        cdef int port
        self.links = <Link*>self.reserve(self.port_count * (sizeof(Link) + sizeof(Facts)))
        for port in range(self.port_count):
            self.links[port].facts = <Facts*>(self.links + self.port_count) + port
        self.candidate = self.bus.id
        for port in range(self.port_count):
            if rank(self.ports[port].neighbour) < rank(self.bus.id):
                return 0  # its wave, or a better one, will come
        return join_wave(self, self.bus.id, -1)

    cdef int react(self, int port) except -1 nogil:
        cdef double[FACT_COUNT + 2] numbers
        cdef Message* message = self.peek(port)
        cdef int kind = message.kind
        if self.begun:
            return self.advance(port)
        if kind >= NEWTON_KINDS:
            return 0  # a neighbour has begun already; this waits for `advance`
        if kind > BEGIN or message.count != LENGTHS[kind - WAVE]:
            return self.give_up(BAD_MESSAGE)
        memcpy(numbers, message.numbers, message.count * sizeof(double))
        self.drop(port)
        if not plausible(self, port, kind, numbers):
            return self.give_up(BAD_MESSAGE)
        if kind == WAVE or kind == ECHO:
            return on_wave(self, port, kind, numbers)
        if kind == OFFER:
            return on_offer(self, port, <int>numbers[0], <int>numbers[1])
        if kind == ACCEPT:
            self.unanswered -= 1
            return settle_offers(self)
        if kind == SURVEY:
            return on_survey(self, port, <int>numbers[0], <int>numbers[1], numbers[2] != 0)
        if kind == FACTS:
            return on_facts(self, port, <const Facts*>numbers)
        if kind == MOVE:
            self.radial = numbers[1] != 0
            return move_root(self, <int>numbers[0])
        memcpy(&self.facts, numbers, sizeof(Facts))
        self.root_id, self.shift_angle = <int64_t>numbers[FACT_COUNT], numbers[FACT_COUNT + 1]
        return hand_over(self)


cdef inline bint is_count(double number) noexcept nogil:
    return 0 <= number < <int>FAR


cdef inline bint is_id(double number) noexcept nogil:
    return fabs(number) < 1e16


cdef bint plausible(TreeAgent self, int port, int kind, const double* numbers) noexcept nogil:
    cdef const Facts* facts = <const Facts*>numbers
    if kind == WAVE or kind == ECHO:
        return self.round == 0 and is_id(numbers[0]) and (kind == WAVE or is_count(numbers[3]))
    if kind == OFFER or kind == SURVEY:
        return max(self.round, 1) <= numbers[0] <= <int>LAST_ROUND and is_count(numbers[1])
    if kind == ACCEPT:
        return self.unanswered > 0
    if kind == MOVE:
        return port == self.parent and self.round < LAST_ROUND and is_count(numbers[0])
    if not (is_count(facts.height) and is_count(facts.buses) and is_id(facts.reference)):
        return False
    if kind == FACTS:
        return self.surveyed == self.round > 0 and port != self.parent
    return (self.surveyed == LAST_ROUND and self.heard == self.port_count and port == self.parent
            and is_id(numbers[FACT_COUNT]))


cdef void forget_links(TreeAgent self) noexcept nogil:
    cdef int port
    self.heard = 0
    for port in range(self.port_count):
        self.links[port].heard = self.links[port].is_child = False
        self.links[port].height = 0
        self.links[port].depth = FAR


cdef bint hear(TreeAgent self, int port) noexcept nogil:
    """Count a neighbour's one message of this step; false if it is a second."""
    if self.links[port].heard:
        return False
    self.links[port].heard = True
    self.heard += 1
    return True


cdef int tallest_child(TreeAgent self, int other_than) noexcept nogil:
    cdef int port, tallest = -1
    for port in range(self.port_count):
        if self.links[port].is_child and port != other_than:
            if tallest < 0 or self.links[port].height > self.links[tallest].height:
                tallest = port
    return tallest


cdef inline int height_by(TreeAgent self, int port) noexcept nogil:
    return self.links[port].height if port >= 0 else 0


cdef int join_wave(TreeAgent self, int64_t candidate, int source) except -1 nogil:
    cdef int port
    forget_links(self)
    self.candidate, self.parent = candidate, source
    self.echo_buses, self.echo_ports = 1, self.port_count
    for port in range(self.port_count):
        if port == source:
            hear(self, port)
        else:
            self.compose(port, WAVE, 1)[0] = candidate
    return finish_wave(self)


cdef int on_wave(TreeAgent self, int port, int kind, const double* numbers) except -1 nogil:
    cdef int64_t candidate = <int64_t>numbers[0]
    if kind == WAVE and rank(candidate) < rank(self.candidate):
        return join_wave(self, candidate, port)
    if candidate != self.candidate:
        return 0
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    if kind == ECHO:
        self.echo_buses += numbers[1]
        self.echo_ports += numbers[2]
        self.links[port].is_child, self.links[port].height = True, <int>numbers[3] + 1
    return finish_wave(self)


cdef int finish_wave(TreeAgent self) except -1 nogil:
    cdef double* numbers
    if self.heard < self.port_count:
        return 0
    if self.parent >= 0:
        numbers = self.compose(self.parent, ECHO, 4)
        numbers[0], numbers[1], numbers[2] = self.candidate, self.echo_buses, self.echo_ports
        numbers[3] = height_by(self, tallest_child(self, -1))
        return 0
    self.radial = self.echo_ports == 2 * (self.echo_buses - 1)
    return move_root(self, 0) if self.radial else grow(self, 1)


cdef int move_root(TreeAgent self, int height_behind) except -1 nogil:
    """Pass the root's role on while that lowers the tree. Of two centres, the lower id wins."""
    cdef int tallest = tallest_child(self, -1)
    cdef int rest = max(height_behind, height_by(self, tallest_child(self, tallest)))
    cdef int lead = height_by(self, tallest) - rest
    cdef double* numbers
    if lead > 1 or lead == 1 and self.ports[tallest].neighbour < self.bus.id:
        numbers = self.compose(tallest, MOVE, 2)
        numbers[0], numbers[1] = rest + 1, self.radial
        return 0
    return grow(self, LAST_ROUND)


cdef void enter_round(TreeAgent self, int round) noexcept nogil:
    if round > self.round:
        forget_links(self)
        self.round, self.depth, self.parent, self.owed_port = round, FAR, -1, -1


cdef int grow(TreeAgent self, int round) except -1 nogil:
    """Start a tree with this bus as its root."""
    enter_round(self, round)
    self.depth = 0
    return survey(self) if self.radial else offer(self, -1)


cdef int offer(TreeAgent self, int source) except -1 nogil:
    cdef double* numbers
    cdef int port
    for port in range(self.port_count):
        if port != source:
            numbers = self.compose(port, OFFER, 2)
            numbers[0], numbers[1] = self.round, self.depth
            self.unanswered += 1
    return settle_offers(self)


cdef int on_offer(TreeAgent self, int port, int round, int depth) except -1 nogil:
    enter_round(self, round)
    self.links[port].depth = depth
    if depth + 1 < self.depth and self.unanswered == 0:
        self.owed_port = port  # answered once all that it sets off has died down
    else:
        self.compose(port, ACCEPT, 0)
    if depth + 1 < self.depth:
        self.depth = depth + 1
        return offer(self, port)
    return 0


cdef int settle_offers(TreeAgent self) except -1 nogil:
    if self.unanswered > 0:
        return 0
    if self.owed_port < 0:
        return survey(self)
    self.compose(self.owed_port, ACCEPT, 0)
    self.owed_port = -1
    return 0


cdef int survey(TreeAgent self) except -1 nogil:
    """Distances are final: pick the parent, and tell every other neighbour."""
    cdef double* numbers
    cdef int port
    self.surveyed = self.round
    for port in range(self.port_count):
        if self.parent < 0 and self.links[port].depth == self.depth - 1:
            self.parent = port
        else:
            numbers = self.compose(port, SURVEY, 3)
            numbers[0], numbers[1], numbers[2] = self.round, self.depth, self.radial
    return finish_survey(self)


cdef int on_survey(TreeAgent self, int port, int round, int depth, bint radial) except -1 nogil:
    enter_round(self, round)
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    self.links[port].depth = depth
    if self.surveyed == round:
        return finish_survey(self)
    self.radial = radial
    if radial:
        self.depth = depth + 1
    return survey(self)


cdef int on_facts(TreeAgent self, int port, const Facts* facts) except -1 nogil:
    cdef Link* link = &self.links[port]
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    link.facts[0] = facts[0]
    link.is_child, link.depth, link.height = True, self.depth + 1, <int>facts.height + 1
    return finish_survey(self)


cdef int finish_survey(TreeAgent self) except -1 nogil:
    cdef int port
    if self.heard < self.port_count:
        return 0
    self.facts = own_facts(&self.bus)
    for port in range(self.port_count):
        if self.links[port].is_child:
            add_facts(&self.facts, self.links[port].facts)
    if self.parent >= 0:
        memcpy(self.compose(self.parent, FACTS, FACT_COUNT), &self.facts, sizeof(Facts))
        return 0
    if self.round < LAST_ROUND:
        return move_root(self, 0)
    if self.facts.reference < 0:
        self.facts.reference = self.bus.id
    self.keep_history()
    return hand_over(self)


cdef int hand_over(TreeAgent self) except -1 nogil:
    cdef const eo_line* line
    cdef double* numbers
    cdef int port
    for port in range(self.port_count):
        if self.links[port].is_child:
            line = &self.bus.lines[self.ports[port].first_line]
            numbers = self.compose(port, BEGIN, FACT_COUNT + 2)
            memcpy(numbers, &self.facts, sizeof(Facts))
            numbers[FACT_COUNT] = self.root_id
            numbers[FACT_COUNT + 1] = self.shift_angle + (line.shift if line.side else -line.shift)
    self.island_buses = <int64_t>self.facts.buses
    self.begin()
    self.begun = True
    return 0 if self.finished else self.advance(-1)


cdef Facts own_facts(const eo_bus* bus) noexcept nogil:
    cdef Facts facts = Facts(1, bus.line_count / 2.0, 0, bus.p_load, 0, 0, 0, 0, 0, -1)
    cdef double voltage = bus.v_min if bus.g_shunt >= 0 else fmin(bus.v_max, 1e3)
    cdef const eo_line* line
    cdef int k
    facts.load_square = bus.p_load * bus.p_load + bus.q_load * bus.q_load
    facts.demand += bus.g_shunt * voltage * voltage
    if bus.is_reference:
        facts.reference = bus.id
    for k in range(bus.line_count):
        line = &bus.lines[k]
        facts.gaining_lines += line.series.re < 0 or line.shunt[line.side].re < 0
    for k in range(bus.generator_count):
        add_generator(&facts, &bus.generators[k])
    return facts


cdef void add_generator(Facts* facts, const eo_generator* generator) noexcept nogil:
    # An open end counts as one unit past zero or past the other end.
    cdef double low = generator.p_min, high = generator.p_max, slope = 0, curvature = 0
    if not isfinite(low):
        low = fmin(high, 0) - 1
    if not isfinite(high):
        high = fmax(low, 0) + 1
    eo_cost_at(&generator.cost_p, (low + high) / 2, &slope, &curvature)
    facts.supply += fmin(generator.p_max, 1e12)
    facts.cost_weight += high - low
    facts.cost_sum += (high - low) * fabs(slope)


cdef void add_facts(Facts* facts, const Facts* child) noexcept nogil:
    facts.buses += child.buses
    facts.lines += child.lines
    facts.load_square += child.load_square
    facts.demand += child.demand
    facts.supply += child.supply
    facts.gaining_lines += child.gaining_lines
    facts.cost_weight += child.cost_weight
    facts.cost_sum += child.cost_sum
    facts.height = fmax(facts.height, child.height + 1)
    if child.reference >= 0 and not 0 <= facts.reference < child.reference:
        facts.reference = child.reference
