"""The agents of an island elect a breadth-first tree, rooted near the island's centre.

1. WAVE, ECHO: the echo algorithm with extinction elects the best-ranked bus as the leader.
2. OFFER, ACCEPT: the leader measures distances from itself, by Bellman-Ford with Dijkstra and
   Scholten's termination detection.
3. SURVEY, TOTALS: each bus picks its parent, and heights and sums flow up.
4. MOVE: the root's role walks to the centre of that tree, where 2 and 3 are repeated.
5. BEGIN: the island's totals flow down, and the method takes over.

A radial island has only one tree, and needs step 3 once and step 2 never.
The outcome does not depend on the order in which messages arrive.
"""

from libc.math cimport fabs, fmax, fmin, isfinite
from libc.string cimport memcpy, memset

from edgeopf._core.agent cimport BAD_MESSAGE, is_bus_id
from edgeopf._core.model cimport eo_bus, eo_cost_at, eo_generator, eo_line
from edgeopf._core.pool cimport Message
from edgeopf._core.wire cimport BEGIN, NEWTON_KINDS, TREE_KINDS

cdef enum:
    WAVE = TREE_KINDS
    ECHO
    OFFER
    ACCEPT  # has no data
    SURVEY
    TOTALS
    MOVE  # and then BEGIN

cdef struct Wave:
    double candidate

cdef struct Echo:
    double candidate, buses, ports, height

cdef struct Offer:
    double round, depth

cdef struct Survey:
    double round, depth, radial

cdef struct Move:
    double height_behind, radial

cdef struct Begin:
    IslandTotals island
    double root, shift_angle

cdef union Election:
    Wave wave
    Echo echo
    Offer offer
    Survey survey
    IslandTotals totals
    Move move
    Begin begin

cdef int[8] SIZES = [
    sizeof(Wave), sizeof(Echo), sizeof(Offer), 0, sizeof(Survey), sizeof(IslandTotals),
    sizeof(Move), sizeof(Begin),
]

cdef enum:
    LAST_ROUND = 2  # the tree from the leader, then the one from the centre

# These stand for an absent limit in sums, which must stay finite.
cdef double UNLIMITED_POWER = 1e12
cdef double UNLIMITED_VOLTAGE = 1e3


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
        self.reserve_links()
        return self.elect()

    cdef int reserve_links(self) except -1 nogil:
        cdef int port, ports = self.bus.port_count
        self.links = <Link*>self.reserve(ports * (sizeof(Link) + sizeof(IslandTotals)))
        for port in range(ports):
            self.links[port].totals = <IslandTotals*>(self.links + ports) + port
        return 0

    cdef int elect(self) except -1 nogil:
        cdef int port
        forget_links(self)
        self.candidate = self.bus.id
        for port in range(self.bus.port_count):
            if rank(self.ports[port].neighbour) < rank(self.bus.id):
                return 0  # its wave, or a better one, will come
        return join_wave(self, self.bus.id, -1)

    cdef int react(self, int port) except -1 nogil:
        cdef Election data
        cdef Message* message = self.peek(port)
        cdef int kind = message.kind
        if self.begun:
            return self.advance(port)
        if kind >= NEWTON_KINDS:
            return 0  # a neighbour has begun already; this waits for `advance`
        if kind > BEGIN or message.size != SIZES[kind - WAVE]:
            return self.give_up(BAD_MESSAGE)
        memcpy(&data, message.data, message.size)
        self.drop(port)
        if not plausible(self, port, kind, &data):
            return self.give_up(BAD_MESSAGE)
        if kind == WAVE or kind == ECHO:
            return on_wave(self, port, <int64_t>data.wave.candidate,
                           &data.echo if kind == ECHO else NULL)
        if kind == OFFER:
            return on_offer(self, port, <int>data.offer.round, <int>data.offer.depth)
        if kind == ACCEPT:
            self.unanswered -= 1
            return settle_offers(self)
        if kind == SURVEY:
            return on_survey(self, port, &data.survey)
        if kind == TOTALS:
            return on_totals(self, port, &data.totals)
        if kind == MOVE:
            self.radial = data.move.radial != 0
            return move_root(self, <int>data.move.height_behind)
        self.island = data.begin.island
        self.root_id, self.shift_angle = <int64_t>data.begin.root, data.begin.shift_angle
        return hand_over(self)


cdef bint plausible(TreeAgent self, int port, int kind, const Election* data) noexcept nogil:
    if kind == WAVE or kind == ECHO:
        return (self.round == 0 and is_bus_id(data.wave.candidate)
                and (kind == WAVE or is_count(data.echo.height)))
    if kind == OFFER or kind == SURVEY:
        return (max(self.round, 1) <= data.offer.round <= <int>LAST_ROUND
                and is_count(data.offer.depth))
    if kind == ACCEPT:
        return self.unanswered > 0
    if kind == MOVE:
        return port == self.parent and self.round < LAST_ROUND and is_count(data.move.height_behind)
    if not is_plausible(&data.totals):
        return False
    if kind == TOTALS:
        return self.surveyed == self.round > 0 and port != self.parent
    return (self.surveyed == LAST_ROUND and self.heard == self.bus.port_count
            and port == self.parent and is_bus_id(data.begin.root))


cdef void forget_links(TreeAgent self) noexcept nogil:
    cdef int port
    self.heard = 0
    for port in range(self.bus.port_count):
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
    for port in range(self.bus.port_count):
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
    self.echo_buses, self.echo_ports = 1, self.bus.port_count
    for port in range(self.bus.port_count):
        if port == source:
            hear(self, port)
        else:
            (<Wave*>self.compose(port, WAVE, sizeof(Wave))).candidate = candidate
    return finish_wave(self)


cdef int on_wave(TreeAgent self, int port, int64_t candidate, const Echo* echo) except -1 nogil:
    if echo == NULL and rank(candidate) < rank(self.candidate):
        return join_wave(self, candidate, port)
    if candidate != self.candidate:
        return 0
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    if echo != NULL:
        self.echo_buses += echo.buses
        self.echo_ports += echo.ports
        self.links[port].is_child, self.links[port].height = True, <int>echo.height + 1
    return finish_wave(self)


cdef int finish_wave(TreeAgent self) except -1 nogil:
    if self.heard < self.bus.port_count:
        return 0
    if self.parent >= 0:
        (<Echo*>self.compose(self.parent, ECHO, sizeof(Echo)))[0] = Echo(
            self.candidate, self.echo_buses, self.echo_ports,
            height_by(self, tallest_child(self, -1)),
        )
        return 0
    self.radial = self.echo_ports == 2 * (self.echo_buses - 1)
    return move_root(self, 0) if self.radial else grow(self, 1)


cdef int move_root(TreeAgent self, int height_behind) except -1 nogil:
    """Pass the root's role on while that lowers the tree. Of two centres, the lower id wins."""
    cdef int tallest = tallest_child(self, -1)
    cdef int rest = max(height_behind, height_by(self, tallest_child(self, tallest)))
    cdef int lead = height_by(self, tallest) - rest
    if lead > 1 or lead == 1 and self.ports[tallest].neighbour < self.bus.id:
        (<Move*>self.compose(tallest, MOVE, sizeof(Move)))[0] = Move(rest + 1, self.radial)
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
    cdef int port
    for port in range(self.bus.port_count):
        if port != source:
            (<Offer*>self.compose(port, OFFER, sizeof(Offer)))[0] = Offer(self.round, self.depth)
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
    cdef int port
    self.surveyed = self.round
    for port in range(self.bus.port_count):
        if self.parent < 0 and self.links[port].depth == self.depth - 1:
            self.parent = port
        else:
            (<Survey*>self.compose(port, SURVEY, sizeof(Survey)))[0] = Survey(
                self.round, self.depth, self.radial
            )
    return finish_survey(self)


cdef int on_survey(TreeAgent self, int port, const Survey* heard) except -1 nogil:
    cdef int round = <int>heard.round, depth = <int>heard.depth
    enter_round(self, round)
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    self.links[port].depth = depth
    if self.surveyed == round:
        return finish_survey(self)
    self.radial = heard.radial != 0
    if self.radial:
        self.depth = depth + 1
    return survey(self)


cdef int on_totals(TreeAgent self, int port, const IslandTotals* totals) except -1 nogil:
    cdef Link* link = &self.links[port]
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    link.totals[0] = totals[0]
    link.is_child, link.depth, link.height = True, self.depth + 1, <int>totals.height + 1
    return finish_survey(self)


cdef void sum_subtree(TreeAgent self) noexcept nogil:
    cdef int port
    self.island = own_totals(&self.bus)
    self.island.cold_buses, self.island.rough_buses = self.is_cold, self.is_rough
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            add_totals(&self.island, self.links[port].totals)
    if self.parent < 0 and self.island.reference < 0:
        self.island.reference = self.bus.id


cdef int finish_survey(TreeAgent self) except -1 nogil:
    if self.heard < self.bus.port_count:
        return 0
    sum_subtree(self)
    if self.parent >= 0:
        (<IslandTotals*>self.compose(self.parent, TOTALS, sizeof(IslandTotals)))[0] = self.island
        return 0
    if self.round < LAST_ROUND:
        return move_root(self, 0)
    self.keep_history()
    return hand_over(self)


cdef int hand_over(TreeAgent self) except -1 nogil:
    cdef const eo_line* line
    cdef int port
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            line = &self.bus.lines[self.ports[port].first_line]
            (<Begin*>self.compose(port, BEGIN, sizeof(Begin)))[0] = Begin(
                self.island, self.root_id,
                self.shift_angle + (line.shift if line.side else -line.shift),
            )
    self.island_buses, self.island_demand = <int64_t>self.island.buses, self.island.demand
    self.begin()
    self.begun = True
    return 0 if self.finished else self.advance(-1)


cdef IslandTotals own_totals(const eo_bus* bus) noexcept nogil:
    cdef IslandTotals totals
    cdef double voltage = bus.v_min if bus.g_shunt >= 0 else fmin(bus.v_max, UNLIMITED_VOLTAGE)
    cdef const eo_line* line
    cdef int k
    memset(&totals, 0, sizeof(totals))
    totals.buses, totals.lines = 1, bus.line_count / 2.0
    totals.load_square = bus.p_load * bus.p_load + bus.q_load * bus.q_load
    totals.demand = bus.p_load + bus.g_shunt * voltage * voltage
    totals.reference = bus.id if bus.is_reference else -1
    for k in range(bus.line_count):
        line = &bus.lines[k]
        totals.gaining_lines += line.series.re < 0 or line.shunt[line.side].re < 0
    for k in range(bus.generator_count):
        add_generator(&totals, &bus.generators[k])
    return totals


cdef void add_generator(IslandTotals* totals, const eo_generator* generator) noexcept nogil:
    # An open end counts as one unit past zero or past the other end.
    cdef double low = generator.p_min, high = generator.p_max, slope = 0, curvature = 0
    cdef double slope_q = 0, curvature_q = 0
    cdef PriceTotals own
    if not isfinite(low):
        low = fmin(high, 0) - 1
    if not isfinite(high):
        high = fmax(low, 0) + 1
    eo_cost_at(&generator.cost_p, (low + high) / 2, &slope, &curvature)
    totals.supply += fmin(generator.p_max, UNLIMITED_POWER)
    if generator.terminals != NULL and slope == 0:
        return  # free sunshine would hide the source's price, which a start by phase needs
    totals.capacity += high - low
    totals.capacity_cost += (high - low) * fabs(slope)
    eo_cost_at(&generator.cost_q, 0, &slope_q, &curvature_q)
    own = PriceTotals(
        1, slope, slope_q, fabs(slope) + fabs(slope_q), fabs(curvature) + fabs(curvature_q)
    )
    if own.steepness + own.curvature > 0:
        add_prices(&totals.prices, &own, high - low)


cdef void add_prices(PriceTotals* totals, const PriceTotals* part, double weight) noexcept nogil:
    totals.weight += weight * part.weight
    totals.slope_p += weight * part.slope_p
    totals.slope_q += weight * part.slope_q
    totals.steepness += weight * part.steepness
    totals.curvature += weight * part.curvature


cdef void add_totals(IslandTotals* totals, const IslandTotals* child) noexcept nogil:
    totals.buses += child.buses
    totals.lines += child.lines
    totals.load_square += child.load_square
    totals.demand += child.demand
    totals.supply += child.supply
    totals.gaining_lines += child.gaining_lines
    totals.capacity += child.capacity
    totals.capacity_cost += child.capacity_cost
    add_prices(&totals.prices, &child.prices, 1)
    totals.cold_buses += child.cold_buses
    totals.rough_buses += child.rough_buses
    totals.height = fmax(totals.height, child.height + 1)
    if child.reference >= 0 and not 0 <= totals.reference < child.reference:
        totals.reference = child.reference
