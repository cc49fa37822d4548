from libc.stdint cimport uint8_t, uint16_t, uint32_t

from edgeopf._core.pool cimport Message, Pool

cdef struct Header:
    uint8_t version, kind
    uint16_t zero
    uint32_t hops  # the length of the chain of messages that led to this one

cdef enum:
    MAX_MESSAGE_BYTES = 64 << 20

# A message's kind. Each method numbers its own from its base, so that none takes another's.
cdef enum:
    ABORT = 0
    TREE_KINDS = 1
    BEGIN = 8  # the last of the election; a kept tree's follow
    NEWTON_KINDS = 16
    ADMM_KINDS = 48
    PAPER_KINDS = 64

cdef bint all_finite(const void* doubles, size_t size) noexcept nogil
cdef bytes encode(const Message* message)
cdef Message* decode(Pool* pool, bytes data) except NULL
