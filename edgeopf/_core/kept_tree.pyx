"""An island begins at once on the tree of its last solve, and the first sweep confirms that tree.

Each bus tells its neighbours its old place (RESUME). If all agree on the root, each bus's parent
is one level above it, and the root counts as many buses as before, the parents form a spanning
tree, whatever has been switched since. A fingerprint tells whether what the method built on that
tree still fits. The island's totals climb it beside the method's first reports (CENSUS), and come
down beside the root's first reply (CONFIRM). Until then the method works with the last solve's
scales.

A bus that has no place, or finds a contradiction, floods RESET, and the island holds an election.
The root cannot have decided anything by then, since that bus's totals never reached it.

Agents that are renewed have the very same lines as before, and begin with the census.
"""

from libc.math cimport fmax, fmin
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from edgeopf._core.agent cimport BAD_MESSAGE, is_bus_id
from edgeopf._core.island cimport typical_load, typical_price
from edgeopf._core.pool cimport Queue, pop, push
from edgeopf._core.tree cimport Link, is_count, is_plausible, sum_subtree
from edgeopf._core.wire cimport BEGIN, NEWTON_KINDS

cdef enum:
    RESUME = BEGIN + 1  # a Place
    CENSUS  # IslandTotals
    CONFIRM  # IslandTotals
    RESET  # has no data

cdef int[4] SIZES = [sizeof(Place), sizeof(IslandTotals), sizeof(IslandTotals), 0]

cdef union Payload:
    Place place
    IslandTotals totals

cdef double LEAST_LOAD = 1e-4  # of the capacity: with next to no load, that is the only scale
cdef double STALE = 2  # tolerances follow the scales, so these may be off by this factor at most
cdef double AGEING = 1.4  # beyond this, new agents with new scales spare the island an election


cdef class KeptTreeAgent(TreeAgent):
    """A TreeAgent whose `begin` is called again if the kept tree turns out not to stand."""

    cdef bint renew(self) except -1:
        cdef Place* place
        cdef int port
        if self.stage == ELECTING:
            if self.is_renewed:
                return False  # each election takes more of the arena
            place = <Place*>self.reserve(sizeof(Place))
            place[0], self.kept = self.place(), place
        self.stage, self.is_renewed, self.is_cold = COUNTING, True, True
        self.round = self.surveyed = self.uncounted = 0
        for port in range(self.bus.port_count):
            self.links[port].heard, self.links[port].has_resumed = False, True
            self.uncounted += self.links[port].is_child
        return keeps_scales(self, AGEING)

    cdef int wake(self) except -1 nogil:
        cdef const Place* kept = self.kept
        cdef int port
        if self.is_renewed:
            return proceed(self)
        self.reserve_links()
        if kept == NULL or not is_place(kept):
            return self.elect()
        self.parent = self.port_of(<int64_t>kept.parent)
        if not (self.parent < 0) == (kept.depth == 0) == (kept.root == self.bus.id):
            return self.elect()
        self.stage, self.depth, self.root_id = GREETING, <int>kept.depth, <int64_t>kept.root
        for port in range(self.bus.port_count):
            (<Place*>self.compose(port, RESUME, sizeof(Place)))[0] = kept[0]
        return proceed(self)

    cdef int react(self, int port) except -1 nogil:
        cdef int kind = self.ports[port].inbox.last.kind
        cdef uint32_t hops = self.hops
        cdef Payload data
        if kind >= NEWTON_KINDS and self.begun:
            return self.advance(port)
        if kind >= NEWTON_KINDS or kind <= BEGIN:
            if self.stage == ELECTING and self.links[port].has_resumed:
                take_newest(self, port, NULL)  # sent before that neighbour heard of the election
                return 0
            if kind <= BEGIN and self.stage == GREETING and not self.links[port].has_resumed:
                abandon(self)
            return TreeAgent.react(self, port) if self.begun or self.stage == ELECTING else 0
        if kind > RESET or self.ports[port].inbox.last.size != SIZES[kind - RESUME]:
            return self.give_up(BAD_MESSAGE)
        take_newest(self, port, &data)
        if kind == RESUME:
            return on_resume(self, port, &data.place)
        if kind == RESET:
            self.links[port].has_resumed = False
            return 0 if self.stage == ELECTING else abandon(self)
        if self.stage == ELECTING:
            return 0
        if kind == CENSUS and self.links[port].is_child and not self.links[port].heard:
            self.links[port].heard = True
            self.links[port].totals[0] = data.totals
            self.uncounted -= 1
            return proceed(self) if is_plausible(&data.totals) else self.give_up(BAD_MESSAGE)
        if (kind == CONFIRM and port == self.parent and self.stage == COUNTING
                and self.uncounted == 0):
            self.hops = hops  # no report waits for it, and the root's reply comes behind it
            self.island = data.totals
            return confirm(self) if is_plausible(&data.totals) else self.give_up(BAD_MESSAGE)
        return self.give_up(BAD_MESSAGE)

    cdef Scales scales(self) noexcept nogil:
        """Those that this solve works with."""
        return scales_of(&self.island) if self.stage == ELECTING else self.kept.scales

    cdef Place place(self) noexcept:
        cdef Place place
        place.root, place.reference = self.root_id, self.island.reference
        place.scales = scales_of(&self.island)
        place.depth, place.buses = self.depth, self.island.buses
        place.parent = self.ports[self.parent].neighbour if self.parent >= 0 else self.bus.id
        place.fingerprint = place.map_length = 0
        place.shift_angle, place.degree = self.shift_angle, self.bus.port_count
        return place


cdef Scales scales_of(const IslandTotals* island) noexcept nogil:
    cdef double load = typical_load(island), capacity = fmin(island.capacity / island.buses, 1)
    cdef double power = fmax(load, LEAST_LOAD * capacity) if load > 0 else capacity
    return Scales(power if power > 0 else 1, typical_price(island))


cdef bint is_place(const Place* place) noexcept nogil:
    return (is_bus_id(place.root) and is_bus_id(place.parent) and is_count(place.depth)
            and is_count(place.degree) and place.scales.power > 0 and place.scales.price > 0)


cdef void take_newest(KeptTreeAgent self, int port, Payload* data) noexcept nogil:
    """Take the message that has just arrived, past any of the method's that wait before it."""
    cdef Queue* inbox = &self.ports[port].inbox
    for _ in range(self.ports[port].waiting - 1):
        push(inbox, pop(inbox))
    if data != NULL:
        memcpy(data, inbox.first.data, inbox.first.size)
    self.drop(port)


cdef int on_resume(KeptTreeAgent self, int port, const Place* far) except -1 nogil:
    cdef const Place* own = self.kept
    cdef Link* link = &self.links[port]
    if link.has_resumed or self.begun:
        return self.give_up(BAD_MESSAGE)
    link.has_resumed = True
    if self.stage == ELECTING:
        self.compose(port, RESET, 0)
        return 0
    cdef double below = far.depth - own.depth
    cdef bint is_child = far.parent == self.bus.id
    if (far.root != own.root or far.reference != own.reference or not is_place(far)
            or far.scales.power != own.scales.power or far.scales.price != own.scales.price
            or is_child and below != 1 or port == self.parent and below != -1):
        return abandon(self)
    link.degree, link.is_child = <int>far.degree, is_child
    link.fingerprint = far.fingerprint
    self.uncounted += is_child
    self.heard += 1
    return proceed(self)


cdef int proceed(KeptTreeAgent self) except -1 nogil:
    """Begin once all neighbours agree, and report the subtree's totals once they are complete."""
    if self.heard < self.bus.port_count:
        return 0
    if self.stage == GREETING:
        self.stage, self.shift_angle = COUNTING, self.kept.shift_angle
        if self.begin() == CHANGED:
            return abandon(self)
        self.begun = True
    if self.uncounted == 0:
        sum_subtree(self)
        if self.parent >= 0:
            send_totals(self, self.parent, CENSUS)
        elif not still_fits(self):
            return abandon(self)
        else:
            self.keep_history()
            confirm(self)
    if self.stage != CONFIRMED:
        self.island.reference = self.kept.reference
    return 0 if self.finished else self.advance(-1)


cdef int send_totals(KeptTreeAgent self, int port, int kind) except -1 nogil:
    (<IslandTotals*>self.compose(port, kind, sizeof(IslandTotals)))[0] = self.island
    return 0


cdef bint keeps_scales(KeptTreeAgent self, double factor) noexcept nogil:
    cdef Scales fresh = scales_of(&self.island), kept = self.kept.scales
    return (kept.power <= fresh.power * factor and fresh.power <= kept.power * factor
            and kept.price <= fresh.price * factor and fresh.price <= kept.price * factor)


cdef bint still_fits(KeptTreeAgent self) noexcept nogil:
    return (self.island.reference == self.kept.reference and self.island.buses == self.kept.buses
            and keeps_scales(self, STALE))


cdef int confirm(KeptTreeAgent self) except -1 nogil:
    cdef int port
    self.stage = CONFIRMED
    self.island_buses, self.island_demand = <int64_t>self.island.buses, self.island.demand
    for port in range(self.bus.port_count):
        if self.links[port].is_child:
            send_totals(self, port, CONFIRM)
    return 0


cdef int abandon(KeptTreeAgent self) except -1 nogil:
    cdef int port
    if self.stage == CONFIRMED:
        return self.give_up(BAD_MESSAGE)
    self.stage, self.begun, self.root_id = ELECTING, False, self.bus.id
    for port in range(self.bus.port_count):
        while self.peek(port) != NULL and self.peek(port).kind >= NEWTON_KINDS:
            self.drop(port)
        self.compose(port, RESET, 0)
    return self.elect()
