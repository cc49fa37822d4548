"""A hash table from bus ids to places, for code that must not make a Python object for each."""

from libc.stdint cimport int64_t, uint64_t

from edgeopf._core.arena cimport Arena, reserve_in

cdef struct Slot:
    int64_t id
    Py_ssize_t place  # plus one, and 0 in a free slot

cdef struct Ids:
    Slot* slots
    int bits


cdef inline Ids make_ids(Arena* arena, Py_ssize_t count) except *:
    cdef int bits = 1
    while <Py_ssize_t>1 << bits < 2 * count:
        bits += 1
    return Ids(<Slot*>reserve_in(arena, sizeof(Slot) << bits), bits)


cdef inline Slot* slot_of(Ids ids, int64_t id) noexcept nogil:
    cdef uint64_t mixed = <uint64_t>id * 0x9E3779B97F4A7C15ULL
    cdef size_t at = (mixed ^ mixed >> 32) * 0xBF58476D1CE4E5B9ULL >> (64 - ids.bits)
    while ids.slots[at].place != 0 and ids.slots[at].id != id:
        at = (at + 1) & ((<size_t>1 << ids.bits) - 1)
    return &ids.slots[at]


cdef inline Py_ssize_t add_id(Ids ids, int64_t id, Py_ssize_t place) noexcept nogil:
    """Return the id's place, which stays the first one that it was given."""
    cdef Slot* slot = slot_of(ids, id)
    if slot.place == 0:
        slot[0] = Slot(id, place + 1)
    return slot.place - 1


cdef inline Ids with_room(Ids ids, Arena* arena, Py_ssize_t count) except *:
    """The same table, or a larger one if it cannot hold `count` ids."""
    cdef Slot slot
    if <Py_ssize_t>1 << ids.bits >= 2 * count:
        return ids
    cdef Ids larger = make_ids(arena, count)
    for slot in ids.slots[:1 << ids.bits]:
        if slot.place != 0:
            slot_of(larger, slot.id)[0] = slot
    return larger


cdef inline Py_ssize_t place_of(Ids ids, int64_t id) noexcept nogil:
    """-1 for an unknown id."""
    return slot_of(ids, id).place - 1
