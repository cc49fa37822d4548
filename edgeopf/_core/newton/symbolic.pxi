# Which buses each front holds, and which of them it eliminates.
#
# A part's shape is a list of (bus id, tally) by rising id. A bus adds its number of neighbours to
# its own tally, and whoever assembles the lines between two buses takes one from each. A tally of
# zero therefore says that all terms of that bus lie in this subtree, with no global knowledge.

cdef struct Entry:
    double bus, tally

cdef enum:
    MAX_BOUNDARY = 1000  # buses; a part of this size nearly fills the largest message


cdef inline int part_numbers(int size) noexcept nogil:
    return 4 * EO_VECTORS * size + 16 * eo_blocks(size)


cdef bint is_shape(const Message* message) noexcept nogil:
    """A SHAPE message is the subtree's least warmth, then entries."""
    cdef const Entry* entries = <const Entry*>((<double*>message.data) + 1)
    cdef int k, size = (message.size // 8) // 2
    if message.kind != SHAPE or (message.size // 8) % 2 == 0 or size > MAX_BOUNDARY:
        return False
    for k in range(1, size):
        if not entries[k - 1].bus < entries[k].bus:
            return False
    return 0 <= (<double*>message.data)[0] <= <int>EO_MULTIPLIERS


cdef void own_shape(NewtonAgent self, Entry* entries) noexcept nogil:
    cdef int port
    entries[self.site.own] = Entry(self.bus.id, self.bus.port_count - (self.site.size - 1))
    for port in range(self.bus.port_count):
        if self.followed[port] >= 0:
            entries[self.followed[port]] = Entry(self.ports[port].neighbour, -1)


cdef int merge_shape(Entry* merged, int count, const Entry* entries, int size) noexcept nogil:
    """Merge `entries` into the first `count` of `merged`, and return the new count."""
    cdef int i = count - 1, j = size - 1, end = count + size, at = end
    while j >= 0:
        at -= 1
        if i >= 0 and merged[i].bus >= entries[j].bus:
            merged[at] = merged[i]
            i -= 1
            if merged[at].bus == entries[j].bus:
                merged[at].tally += entries[j].tally
                j -= 1
        else:
            merged[at] = entries[j]
            j -= 1
    memmove(merged + i + 1, merged + at, (end - at) * sizeof(Entry))
    return i + 1 + end - at


cdef int order_front(NewtonAgent self, const Entry* merged, int size, int* places) noexcept nogil:
    """Put complete buses first, and return their number.

    This bus comes last among them: at the root it holds the angle, which would leave its block
    nearly singular until the others have been eliminated into it.
    """
    cdef int k, own = -1, pivots = 0, at
    for k in range(size):
        if merged[k].tally == 0 and merged[k].bus == self.bus.id:
            own = k
        elif merged[k].tally == 0:
            places[k] = pivots
            pivots += 1
    if own >= 0:
        places[own] = pivots
        pivots += 1
    at = pivots
    for k in range(size):
        if merged[k].tally != 0:
            places[k] = at
            at += 1
    return pivots


cdef int* map_part(
    eo_part* part, const Entry* entries, const Entry* merged, const int* places, int size, int* room
) noexcept nogil:
    """Fill in a part's two maps, in `room`; return what is left of it."""
    cdef int* index = room + part.size
    cdef int k, a = 0
    for k in range(size):
        index[places[k]] = -1
        if a < part.size and entries[a].bus == merged[k].bus:
            room[a], index[places[k]] = places[k], a
            a += 1
    part.place, part.index = room, index
    return index + size


cdef inline const Entry* entries_of(NewtonAgent self, int part, const Entry* own) noexcept nogil:
    return <const Entry*>(<double*>self.peek(self.children[part - 1]).data + 1) if part else own


cdef int plan_front(NewtonAgent self) except -1 nogil:
    """Lay out the front from the children's shapes, and send the parent what remains of it."""
    cdef eo_front* front = &self.front
    cdef int warmth = own_warmth(self)
    cdef int k, total = self.site.size
    cdef Message* message
    front.parts[0].size = self.site.size
    for k in range(self.child_count):
        message = self.peek(self.children[k])
        if not is_shape(message):
            return self.give_up(BAD_MESSAGE)
        self.count_hops(self.children[k])
        warmth = min(warmth, <int>(<double*>message.data)[0])
        front.parts[k + 1].size = (message.size // 8) // 2
        total += (message.size // 8) // 2

    cdef Message* scratch = borrow(self.pool, 40 * total)
    cdef Entry* own = <Entry*>scratch.data
    cdef Entry* merged = own + total
    cdef int* places = <int*>(merged + total)
    own_shape(self, own)
    for k in range(front.part_count):
        front.size = merge_shape(merged, front.size, entries_of(self, k, own), front.parts[k].size)
    front.pivot_count = order_front(self, merged, front.size, places)
    self.boundary = front.size - front.pivot_count
    if self.boundary > MAX_BOUNDARY or front.size > 3 * MAX_BOUNDARY:
        self.give_up(TOO_LARGE)
    elif self.parent < 0 and self.boundary > 0:
        self.give_up(BAD_MESSAGE)
    else:
        reserve_front(self, own, merged, places, total)
        report_shape(self, merged, warmth)
    recycle(self.pool, scratch)
    return 0


cdef int reserve_front(
    NewtonAgent self, const Entry* own, const Entry* merged, const int* places, int total
) except -1 nogil:
    cdef eo_front* front = &self.front
    cdef size_t numbers = 16 * (eo_blocks(front.size) - eo_blocks(self.boundary))
    cdef int k
    front.eliminated = <eo_eliminated*>self.reserve(
        front.pivot_count * sizeof(eo_eliminated) + numbers * sizeof(double)
        + (total + front.part_count * front.size) * sizeof(int)
    )
    front.rows = <double*>(front.eliminated + front.pivot_count)
    cdef int* room = <int*>(front.rows + numbers)
    for k in range(front.part_count):
        room = map_part(&front.parts[k], entries_of(self, k, own), merged, places, front.size, room)
    return 0


cdef int report_shape(NewtonAgent self, const Entry* merged, int warmth) except -1 nogil:
    cdef double* numbers
    cdef int k
    drop_reports(self)
    if self.parent < 0:
        eo_steer_begin(self.steering, warmth)
        return 0
    numbers = <double*>self.compose(self.parent, SHAPE, 8 * (1 + 2 * self.boundary))
    numbers[0] = warmth
    for k in range(self.front.size):
        if merged[k].tally != 0:
            numbers[1], numbers[2] = merged[k].bus, merged[k].tally
            numbers += 2
    return 0
