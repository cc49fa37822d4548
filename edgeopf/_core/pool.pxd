"""Messages in memory. A used message goes back to a pool, so a steady exchange allocates none."""

from libc.stdint cimport uint32_t
from libc.stdlib cimport free, malloc

cdef enum:
    SMALLEST_CLASS = 7  # class k holds 2**k bytes
    SIZE_CLASSES = 28

cdef struct Message:
    Message* next
    int port  # the link that it leaves by, and once delivered the link that it came by
    int kind
    int size  # of `data`, in bytes
    int size_class
    uint32_t hops
    void* data  # the struct of its kind, all of whose fields are doubles

cdef struct Queue:
    Message* first
    Message* last

cdef struct Pool:
    Queue outgoing
    Message* spare[SIZE_CLASSES]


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
    cdef int size_class = SMALLEST_CLASS
    while size_class < SIZE_CLASSES and (<size_t>1 << size_class) < size:
        size_class += 1
    return size_class


cdef inline Message* allocate(int size_class) except NULL nogil:
    cdef Message* message = NULL
    if size_class < SIZE_CLASSES:
        message = <Message*>malloc(sizeof(Message) + (<size_t>1 << size_class))
    if message == NULL:
        with gil:
            raise MemoryError()
    message.size_class = size_class
    message.data = message + 1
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


cdef inline void free_chain(Message* message) noexcept nogil:
    cdef Message* following
    while message != NULL:
        following = message.next
        free(message)
        message = following


cdef inline void close_pool(Pool* pool) noexcept nogil:
    cdef int size_class
    free_chain(pool.outgoing.first)
    for size_class in range(SIZE_CLASSES):
        free_chain(pool.spare[size_class])
