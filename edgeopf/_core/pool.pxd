"""Messages in memory. A used message goes back to a pool, so a steady exchange allocates none."""

from libc.stdint cimport uint32_t
from libc.stdlib cimport free, malloc

from edgeopf._core.arena cimport ALIGNMENT, aligned, out_of_memory


cdef extern from * nogil:
    int leading_zeros "__builtin_clzll"(unsigned long long bits)

cdef enum:
    SMALLEST_CLASS = 7  # class k holds 2**k bytes
    SIZE_CLASSES = 28
    LARGE_CLASS = 13
    LARGE_SPARES = 8

cdef struct Message:
    Message* next
    int port  # the link that it leaves by, and once delivered the link that it came by
    int kind
    int size  # of `data`, in bytes
    int size_class
    uint32_t hops
    void* destination  # while it passes between two threads
    void* data  # the struct of its kind, all of whose fields are doubles

cdef struct Queue:
    Message* first
    Message* last

cdef struct Pool:
    Queue outgoing
    Message* spare[SIZE_CLASSES]
    Message* scratch


cdef inline void push(Queue* queue, Message* message) noexcept nogil:
    message.next = NULL
    if queue.first == NULL:
        queue.first = message
    else:
        queue.last.next = message
    queue.last = message


cdef inline Message* pop(Queue* queue) noexcept nogil:
    cdef Message* message = queue.first
    if message != NULL:
        queue.first = message.next
    return message


cdef inline int size_class_of(size_t size) noexcept nogil:
    return 64 - leading_zeros(max(size, <size_t>1 << SMALLEST_CLASS) - 1)


cdef inline Message* allocate(int size_class) except NULL nogil:
    cdef Message* message = NULL
    if size_class < SIZE_CLASSES:
        message = <Message*>malloc(sizeof(Message) + ALIGNMENT + (<size_t>1 << size_class))
    if message == NULL:
        out_of_memory()
    message.size_class = size_class
    message.data = aligned(message + 1)
    return message


cdef inline Message* borrow(Pool* pool, size_t size) except NULL nogil:
    cdef int size_class = size_class_of(size)
    cdef Message* message = NULL
    if size_class < SIZE_CLASSES:
        message = pool.spare[size_class]
    if message == NULL:
        message = allocate(size_class)
    else:
        pool.spare[size_class] = message.next
    message.size = size
    return message


cdef inline void recycle(Pool* pool, Message* message) noexcept nogil:
    message.next = pool.spare[message.size_class]
    pool.spare[message.size_class] = message


cdef inline void* scratch_of(Pool* pool, size_t size) except NULL nogil:
    """Room that lasts until the next call."""
    if pool.scratch == NULL or <size_t>pool.scratch.size < size:
        free(pool.scratch)
        pool.scratch = NULL
        pool.scratch = allocate(size_class_of(size))
        pool.scratch.size = 1 << pool.scratch.size_class
    return pool.scratch.data


cdef inline void free_chain(Message* message) noexcept nogil:
    cdef Message* following
    while message != NULL:
        following = message.next
        free(message)
        message = following


cdef inline void trim(Pool* pool) noexcept nogil:
    """Between threads, large messages can pile up in one pool while another allocates."""
    cdef Message** link
    cdef int size_class, kept
    for size_class in range(LARGE_CLASS, SIZE_CLASSES):
        link, kept = &pool.spare[size_class], 0
        while link[0] != NULL and kept < LARGE_SPARES:
            link, kept = &link[0].next, kept + 1
        free_chain(link[0])
        link[0] = NULL


cdef inline void close_pool(Pool* pool) noexcept nogil:
    cdef int size_class
    free(pool.scratch)
    free_chain(pool.outgoing.first)
    for size_class in range(SIZE_CLASSES):
        free_chain(pool.spare[size_class])
