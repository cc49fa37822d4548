"""Zeroed memory that is freed all at once."""

from libc.stdint cimport uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

cdef enum:
    ALIGNMENT = 32  # of the widest vector, which is slow across two cache lines
    BLOCK_BYTES = 4000  # shared by small requests; one holds all of a plain bus's agent

# An arena, and the head of each of its blocks.
cdef struct Arena:
    Arena* next
    char* unused  # in the first block; small requests are served from there to its end


cdef inline char* aligned(void* address) noexcept nogil:
    return <char*>address + (-<uintptr_t>address & (ALIGNMENT - 1))


cdef inline int out_of_memory() except -1 with gil:
    """A function that held a block `with gil` itself would take the lock in every call."""
    raise MemoryError()


cdef inline char* add_block(Arena* after, size_t size) except NULL nogil:
    cdef Arena* block = <Arena*>malloc(size)
    if block == NULL:
        out_of_memory()
    block.next, after.next = after.next, block
    return aligned(block + 1)


cdef inline void* reserve_in(Arena* arena, size_t size) except NULL nogil:
    cdef size_t padded = sizeof(Arena) + ALIGNMENT + size
    cdef char* piece = aligned(arena.unused)
    if 2 * padded > BLOCK_BYTES:
        return memset(add_block(arena if piece == NULL else arena.next, padded), 0, size)
    if piece == NULL or piece + size > <char*>arena.next + <int>BLOCK_BYTES:
        piece = add_block(arena, BLOCK_BYTES)
    arena.unused = piece + size
    return memset(piece, 0, size)


cdef inline void release(Arena* arena) noexcept nogil:
    cdef Arena* block
    while arena.next != NULL:
        block = arena.next
        arena.next = block.next
        free(block)
    arena.unused = NULL
