"""Messages in memory. A used message goes back to a pool, so a steady exchange allocates none."""

from libc.stdint cimport uint32_t
from libc.stdlib cimport free, malloc

cdef enum:
    SIZE_CLASSES = 25  # class k holds 2**k numbers

cdef struct Message:
    Message* next
    int port  # the link that it leaves by, and once delivered the link that it came by
    int kind
    int count
    int size_class
    uint32_t hops
    double* numbers

cdef struct Queue:
    Message* first
    Message* last

cdef struct Post:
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


cdef inline int size_class_of(int count) noexcept nogil:
    cdef int size_class = 4
    while size_class < SIZE_CLASSES and (1 << size_class) < count:
        size_class += 1
    return size_class


cdef inline Message* allocate(int size_class) except NULL nogil:
    cdef Message* message = NULL
    if size_class < SIZE_CLASSES:
        message = <Message*>malloc(sizeof(Message) + (sizeof(double) << size_class))
    if message == NULL:
        with gil:
            raise MemoryError()
    message.size_class = size_class
    message.numbers = <double*>(message + 1)
    return message


cdef inline Message* borrow(Post* post, int count) except NULL nogil:
    cdef int size_class = size_class_of(count)
    cdef Message* message = NULL
    if size_class < SIZE_CLASSES:
        message = post.spare[size_class]
    if message == NULL:
        message = allocate(size_class)
    else:
        post.spare[size_class] = message.next
    message.count = count
    return message


cdef inline void recycle(Post* post, Message* message) noexcept nogil:
    message.next = post.spare[message.size_class]
    post.spare[message.size_class] = message


cdef inline void free_chain(Message* message) noexcept nogil:
    cdef Message* following
    while message != NULL:
        following = message.next
        free(message)
        message = following


cdef inline void close_post(Post* post) noexcept nogil:
    cdef int size_class
    free_chain(post.outgoing.first)
    for size_class in range(SIZE_CLASSES):
        free_chain(post.spare[size_class])
