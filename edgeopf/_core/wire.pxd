from edgeopf._core.pool cimport Message, Post

cdef enum:
    HEADER_BYTES = 8
    MAX_NUMBERS = 8388607

# A message's kind. Each method numbers its own from its base, so that none takes another's.
cdef enum:
    ABORT = 0
    TREE_KINDS = 1
    BEGIN = 8  # the last of the election
    NEWTON_KINDS = 16
    ADMM_KINDS = 48
    PAPER_KINDS = 64

cdef bint all_finite(const double* numbers, Py_ssize_t count) noexcept nogil
cdef bytes encode(const Message* message)
cdef Message* decode(Post* post, bytes data) except NULL
