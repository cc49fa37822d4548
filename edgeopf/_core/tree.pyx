"""The agents of an island elect a tree of shortest paths, rooted near the island's centre.

1. WAVE, ECHO: the echo algorithm with extinction elects the best-ranked bus as the leader.
2. OFFER, ACCEPT: the leader measures distances from itself, by Bellman-Ford with Dijkstra and
   Scholten's termination detection.
3. SURVEY, TOTALS: each bus picks its parent, and heights and sums flow up.
4. MOVE: the root's role walks to the centre of that tree, where 2 and 3 are repeated.
5. BEGIN: the island's totals flow down, and the method takes over.

A radial island has only one tree, and needs step 3 once and step 2 never.
The outcome does not depend on the order in which messages arrive.

Distances are in hops. For a method that works in sweeps, two things come first. The tree enters
each node once, by the fewest crossings. And on a large grid it grows along the least impedance,
so that the branches follow the high-voltage lines and few loops are cut between them.
"""

from libc.math cimport INFINITY, exp2, floor, fmax, fmin, logb, sqrt
from libc.string cimport memcpy

from edgeopf._core.agent cimport BAD_MESSAGE, is_bus_id
from edgeopf._core.arithmetic cimport cx_abs2
from edgeopf._core.island cimport add_totals, own_totals
from edgeopf._core.model cimport eo_line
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
    double candidate, reach
    Topology topology

cdef struct Offer:
    double round
    Metric metric
    Distance distance

cdef struct Survey:
    double round, is_radial, depth, degree

cdef struct Move:
    double reach_behind
    Metric metric

cdef struct Begin:
    IslandTotals island
    double root, shift_angle, first_tie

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

cdef double CROSSING_TIME = 1e6  # of a hop between nodes, in hops within one

# A hop is as long as a line of (WIDE_GRID / buses)^2 + LEAST_HOP times the typical impedance.
# Below that size, a breadth-first tree's cuts are as narrow, and it is lower.
cdef double WIDE_GRID = 1500
cdef double LEAST_HOP = 0.03
cdef double LONGEST_LINK = 1e5  # in hops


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
            return on_offer(self, port, &data.offer)
        if kind == ACCEPT:
            self.unanswered -= 1
            return settle_offers(self)
        if kind == SURVEY:
            return on_survey(self, port, &data.survey)
        if kind == TOTALS:
            return on_totals(self, port, &data.totals)
        if kind == MOVE:
            self.metric = data.move.metric
            return move_root(self, data.move.reach_behind)
        self.island = data.begin.island
        self.root_id, self.shift_angle = <int64_t>data.begin.root, data.begin.shift_angle
        self.first_tie = <int>data.begin.first_tie
        return hand_over(self)


cdef bint plausible(TreeAgent self, int port, int kind, const Election* data) noexcept nogil:
    if kind == WAVE or kind == ECHO:
        return self.round == 0 and is_bus_id(data.wave.candidate)
    if kind == OFFER or kind == SURVEY:
        return (max(self.round, 1) <= data.offer.round <= <int>LAST_ROUND
                and (kind == OFFER or is_count(data.survey.depth) and is_count(data.survey.degree)))
    if kind == ACCEPT:
        return self.unanswered > 0
    if kind == MOVE:
        return port == self.parent and self.round < LAST_ROUND
    if not is_plausible(&data.totals):
        return False
    if kind == TOTALS:
        return self.surveyed == self.round > 0 and port != self.parent
    return (self.surveyed == LAST_ROUND and self.heard == self.bus.port_count
            and port == self.parent and is_bus_id(data.begin.root)
            and is_count(data.begin.first_tie))


cdef void forget_links(TreeAgent self) noexcept nogil:
    cdef int port
    self.heard = 0
    for port in range(self.bus.port_count):
        self.links[port].heard = self.links[port].is_child = False
        self.links[port].reach = 0
        self.links[port].distance.crossings = INFINITY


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
            if tallest < 0 or self.links[port].reach > self.links[tallest].reach:
                tallest = port
    return tallest


cdef inline double reach_by(TreeAgent self, int port) noexcept nogil:
    return self.links[port].reach if port >= 0 else 0


cdef inline bint crosses(TreeAgent self, int port) noexcept nogil:
    return self.works_in_sweeps and self.ports[port].crosses


cdef inline double time_of(TreeAgent self, int port) noexcept nogil:
    return CROSSING_TIME if crosses(self, port) else 1


cdef int join_wave(TreeAgent self, int64_t candidate, int source) except -1 nogil:
    cdef int port
    forget_links(self)
    self.candidate, self.parent = candidate, source
    self.topology = Topology(1, self.bus.port_count, 0, 0)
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
        self.topology.buses += echo.topology.buses
        self.topology.ports += echo.topology.ports
        self.topology.crossing_ports += echo.topology.crossing_ports
        self.topology.exponents += echo.topology.exponents
        self.links[port].is_child, self.links[port].reach = True, echo.reach + time_of(self, port)
    return finish_wave(self)


cdef int finish_wave(TreeAgent self) except -1 nogil:
    cdef const eo_line* line
    cdef int port
    if self.heard < self.bus.port_count:
        return 0
    for port in range(self.bus.port_count):
        line = &self.bus.lines[self.ports[port].first_line]
        self.topology.crossing_ports += crosses(self, port)
        self.topology.exponents += fmax(fmin(logb(cx_abs2(line.series)), 200), -200)
    if self.parent >= 0:
        (<Echo*>self.compose(self.parent, ECHO, sizeof(Echo)))[0] = Echo(
            self.candidate, reach_by(self, tallest_child(self, -1)), self.topology
        )
        return 0
    self.metric = choose_metric(&self.topology, self.works_in_sweeps)
    return move_root(self, 0) if self.metric.is_radial else grow(self, 1)


cdef Metric choose_metric(const Topology* island, bint works_in_sweeps) noexcept nogil:
    cdef double smallness = WIDE_GRID / island.buses
    cdef double typical_admittance = exp2(floor(island.exponents / fmax(island.ports, 1)) / 2)
    return Metric(
        island.ports == 2 * (island.buses - 1), 0 < island.crossing_ports < island.ports,
        typical_admittance / (smallness * smallness + LEAST_HOP) if works_in_sweeps else 0,
    )


cdef int move_root(TreeAgent self, double reach_behind) except -1 nogil:
    """Pass the root's role on while that lowers the tree. Of two centres, the lower id wins."""
    cdef int tallest = tallest_child(self, -1)
    if tallest < 0:
        return grow(self, LAST_ROUND)
    cdef double rest = fmax(reach_behind, reach_by(self, tallest_child(self, tallest)))
    rest += time_of(self, tallest)
    cdef double gain = reach_by(self, tallest) - rest
    if gain > 0 or gain == 0 and self.ports[tallest].neighbour < self.bus.id:
        (<Move*>self.compose(tallest, MOVE, sizeof(Move)))[0] = Move(rest, self.metric)
        return 0
    return grow(self, LAST_ROUND)


cdef void enter_round(TreeAgent self, int round) noexcept nogil:
    if round > self.round:
        forget_links(self)
        self.round, self.parent, self.owed_port = round, -1, -1
        self.distance.crossings = INFINITY


cdef int grow(TreeAgent self, int round) except -1 nogil:
    """Start a tree with this bus as its root."""
    enter_round(self, round)
    self.depth, self.distance = 0, Distance(0, 0, 0)
    return survey(self) if self.metric.is_radial else offer(self, -1)


cdef inline bint is_nearer(const Distance* a, const Distance* b) noexcept nogil:
    if a.crossings != b.crossings:
        return a.crossings < b.crossings
    return a.entry < b.entry or a.entry == b.entry and a.length < b.length


cdef Distance extend(TreeAgent self, Distance far, int port) noexcept nogil:
    """This bus's distance by way of a neighbour. The first round only seeks the centre."""
    cdef const eo_line* lines = self.bus.lines + self.ports[port].first_line
    cdef double admittance = 0
    cdef int k
    if self.metric.has_areas and crosses(self, port):
        return Distance(far.crossings + 1, rank(self.bus.id) >> 12, 0)
    far.length += 1
    if self.round == LAST_ROUND and self.metric.hop_admittance > 0:
        for k in range(self.ports[port].line_count):
            admittance += sqrt(cx_abs2(lines[k].series))
        far.length += floor(fmin(self.metric.hop_admittance / admittance, LONGEST_LINK))
    return far


cdef int offer(TreeAgent self, int source) except -1 nogil:
    cdef int port
    for port in range(self.bus.port_count):
        if port != source:
            (<Offer*>self.compose(port, OFFER, sizeof(Offer)))[0] = Offer(
                self.round, self.metric, self.distance
            )
            self.unanswered += 1
    return settle_offers(self)


cdef int on_offer(TreeAgent self, int port, const Offer* heard) except -1 nogil:
    enter_round(self, <int>heard.round)
    self.metric = heard.metric
    self.links[port].distance = extend(self, heard.distance, port)
    cdef bint improves = is_nearer(&self.links[port].distance, &self.distance)
    if improves and self.unanswered == 0:
        self.owed_port = port  # answered once all that it sets off has died down
    else:
        self.compose(port, ACCEPT, 0)
    if not improves:
        return 0
    self.distance = self.links[port].distance
    return offer(self, port)


cdef int settle_offers(TreeAgent self) except -1 nogil:
    if self.unanswered > 0:
        return 0
    if self.owed_port < 0:
        return survey(self)
    self.compose(self.owed_port, ACCEPT, 0)
    self.owed_port = -1
    return 0


cdef int survey(TreeAgent self) except -1 nogil:
    """The depth is known: tell every neighbour but the parent."""
    cdef int port
    self.surveyed = self.round
    for port in range(self.bus.port_count):
        if port != self.parent:
            (<Survey*>self.compose(port, SURVEY, sizeof(Survey)))[0] = Survey(
                self.round, self.metric.is_radial, self.depth, self.bus.port_count
            )
    return finish_survey(self)


cdef int nearest_port(TreeAgent self) noexcept nogil:
    cdef int port, nearest = 0
    for port in range(1, self.bus.port_count):
        if is_nearer(&self.links[port].distance, &self.links[nearest].distance):
            nearest = port
    return nearest


cdef int on_survey(TreeAgent self, int port, const Survey* heard) except -1 nogil:
    """Once any neighbour surveys, all distances are final."""
    enter_round(self, <int>heard.round)
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    self.links[port].degree = <int>heard.degree
    if self.surveyed == self.round:
        return finish_survey(self)
    if self.parent < 0:
        self.metric.is_radial = heard.is_radial
        self.parent = port if heard.is_radial else nearest_port(self)
    if port != self.parent:
        return 0
    self.depth = <int>heard.depth + 1
    return survey(self)


cdef int on_totals(TreeAgent self, int port, const IslandTotals* totals) except -1 nogil:
    cdef Link* link = &self.links[port]
    if not hear(self, port):
        return self.give_up(BAD_MESSAGE)
    link.totals[0] = totals[0]
    link.is_child, link.reach = True, totals.reach + time_of(self, port)
    return finish_survey(self)


cdef void sum_subtree(TreeAgent self) noexcept nogil:
    cdef int port
    self.island = own_totals(self.periods, self.period_count)
    self.island.ties = self.tie_count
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
    self.island.reach = reach_by(self, tallest_child(self, -1))
    if self.parent >= 0:
        (<IslandTotals*>self.compose(self.parent, TOTALS, sizeof(IslandTotals)))[0] = self.island
        return 0
    if self.round < LAST_ROUND:
        return move_root(self, 0)
    self.keep_history()
    return hand_over(self)


cdef int hand_over(TreeAgent self) except -1 nogil:
    cdef const eo_line* line
    cdef double tie = self.first_tie + self.tie_count
    cdef int port
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            line = &self.bus.lines[self.ports[port].first_line]
            (<Begin*>self.compose(port, BEGIN, sizeof(Begin)))[0] = Begin(
                self.island, self.root_id,
                self.shift_angle + (line.shift if line.side else -line.shift), tie,
            )
            tie += self.links[port].totals.ties
    self.island_buses, self.island_demand = <int64_t>self.island.buses, self.island.demand
    self.begin()
    self.begun = True
    return 0 if self.finished else self.advance(-1)
