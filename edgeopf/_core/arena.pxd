"""Zeroed memory that is freed all at once."""

from libc.stdlib cimport calloc, free

cdef struct Arena:
    Arena* next  # each block begins with the link to the one before it
    void* padding  # keeps what follows aligned for doubles on 32-bit processors too


cdef inline void* reserve_in(Arena* arena, size_t size) except NULL nogil:
    cdef Arena* block = <Arena*>calloc(1, sizeof(Arena) + size)
    if block == NULL:
        with gil:
            raise MemoryError()
    block.next, arena.next = arena.next, block
    return block + 1


cdef inline void release(Arena* arena) noexcept nogil:
    cdef Arena* block
    while arena.next != NULL:
        block = arena.next
        arena.next = block.next
        free(block)
