"""Several threads carry the messages of one router, each within a piece of the agents' tree.

A piece is a lane, and a thread takes any lane that has messages waiting. Only the messages between
two lanes need the lock. The agents are the same, and so are their answers, to the last bit.
"""

import os
from concurrent.futures import ThreadPoolExecutor, wait

cimport cython
from libc.string cimport memset

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.pool cimport Message, Pool, Queue, close_pool, free_chain, pop, push, trim
from edgeopf._core.router cimport MESSAGE_WORK, Endpoint, Lane, Router, carry, enqueue, post
from edgeopf._core.tree cimport TreeAgent


cdef extern from "<pthread.h>" nogil:
    ctypedef struct pthread_mutex_t:
        pass

    ctypedef struct pthread_cond_t:
        pass

    int pthread_mutex_init(pthread_mutex_t* mutex, void* attributes)
    int pthread_mutex_destroy(pthread_mutex_t* mutex)
    int pthread_mutex_lock(pthread_mutex_t* mutex)
    int pthread_mutex_unlock(pthread_mutex_t* mutex)
    int pthread_cond_init(pthread_cond_t* condition, void* attributes)
    int pthread_cond_destroy(pthread_cond_t* condition)
    int pthread_cond_wait(pthread_cond_t* condition, pthread_mutex_t* mutex)
    int pthread_cond_signal(pthread_cond_t* condition)
    int pthread_cond_broadcast(pthread_cond_t* condition)

cdef enum:
    MAX_THREADS = 8  # a tree has few heavy branches
    LANES_PER_THREAD = 16
    MESSAGES_SO_FAR = 20  # of an agent, when the threads begin

TICK_SECONDS = 0.1

cdef struct Piece:
    Lane lane  # first, so that a lane's address is its piece's
    char[64] gap  # keeps its thread's cache line apart from what the lock guards
    Queue mail  # from other lanes
    Piece* next  # in the list of those that wait for a thread
    bint is_active  # it is in that list, or has a thread

cdef struct Branch:
    double work  # the bus's own
    double below  # of the subtrees of its children that have no lane yet
    Py_ssize_t child, sibling  # the list of those children
    Py_ssize_t parent, uncounted


def thread_count():
    """One for each processor that this process may use, or as `OMP_NUM_THREADS` says."""
    wish = os.environ.get("OMP_NUM_THREADS", "").strip()
    if wish.isdecimal() and len(wish) < 6 and int(wish) > 0:
        return min(int(wish), MAX_THREADS)
    usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    return min(len(usable) if usable else os.cpu_count() or 1, MAX_THREADS)


@cython.final
cdef class Workers:
    """Takes over a router whose agents were all started together."""

    cdef Router router
    cdef pthread_mutex_t lock
    cdef pthread_cond_t changed
    cdef Piece* pieces
    cdef Piece* waiting
    cdef readonly int piece_count
    cdef int serving
    cdef bint stopped

    def __cinit__(self, Router router not None, int lanes):
        pthread_mutex_init(&self.lock, NULL)
        pthread_cond_init(&self.changed, NULL)
        self.router = router
        self.pieces = <Piece*>reserve_in(&router.arena, (lanes + 1) * sizeof(Piece))
        self.divide(lanes)
        cdef Endpoint* endpoint
        while router.lane.first != NULL:
            endpoint = router.lane.first
            router.lane.first = endpoint.next
            enqueue(endpoint, False)
            self.activate(<Piece*>endpoint.lane)

    def __dealloc__(self):
        pthread_cond_destroy(&self.changed)
        pthread_mutex_destroy(&self.lock)

    cdef int divide(self, int lanes) except -1:
        """From the leaves up, cut off a bus's subtrees once they hold a lane's share of the work.

        Small ones share a lane, as the many feeders of one substation must.
        """
        cdef Router router = self.router
        cdef Py_ssize_t k, at, count = router.count, ordered = 0
        cdef Endpoint* endpoints = router.endpoint_of((<TreeAgent>router.agents[0]).bus.id)
        cdef Branch* branches = <Branch*>reserve_in(&router.arena, count * sizeof(Branch))
        cdef Py_ssize_t* order = <Py_ssize_t*>reserve_in(&router.arena, count * sizeof(k))
        cdef TreeAgent agent
        cdef Branch* above
        cdef double share = 0
        for k in range(count):
            agent, endpoints[k].lane = router.agents[k], &self.pieces[0].lane
            branches[k].work = MESSAGES_SO_FAR * MESSAGE_WORK + agent.sent_bytes
            share += branches[k].work / lanes
            branches[k].parent = branches[k].child = -1
            if agent.begun and agent.parent >= 0:
                branches[k].parent = endpoints[k].routes[agent.parent].endpoint - endpoints
                branches[branches[k].parent].uncounted += 1
        self.piece_count = 1
        for k in range(count):
            at = k
            while branches[at].uncounted == 0:
                branches[at].uncounted, order[ordered] = -1, at
                ordered += 1
                if branches[at].parent < 0:
                    break
                above = &branches[branches[at].parent]
                above.below += branches[at].work + branches[at].below
                branches[at].sibling, above.child = above.child, at
                if above.below > share and self.piece_count <= lanes:
                    while above.child >= 0:
                        endpoints[above.child].lane = &self.pieces[self.piece_count].lane
                        above.child = branches[above.child].sibling
                    above.below = 0
                    self.piece_count += 1
                above.uncounted -= 1
                at = branches[at].parent
        for k in reversed(range(ordered)):
            at = order[k]
            if endpoints[at].lane == &self.pieces[0].lane and branches[at].parent >= 0:
                endpoints[at].lane = endpoints[branches[at].parent].lane
            endpoints[at].lane.is_large = True
        return 0

    cdef void activate(self, Piece* piece) noexcept nogil:
        if not piece.is_active:
            piece.is_active, piece.next = True, self.waiting
            self.waiting = piece
            pthread_cond_signal(&self.changed)

    cdef Piece* take_turn(self, Piece* piece) noexcept nogil:
        """Trade a piece's mail, and keep it if it has work. Otherwise wait for one that has."""
        cdef Message* message
        cdef Piece* far
        while piece != NULL and piece.lane.outbound.first != NULL:
            message = pop(&piece.lane.outbound)
            far = <Piece*>(<Endpoint*>message.destination).lane
            push(&far.mail, message)
            self.activate(far)
        if piece != NULL and piece.lane.first == NULL and piece.mail.first == NULL:
            piece.is_active, piece = False, NULL
            self.serving -= 1
        while piece == NULL and self.waiting == NULL and self.serving > 0 and not self.stopped:
            pthread_cond_wait(&self.changed, &self.lock)
        if self.stopped or piece == NULL and self.waiting == NULL:
            return NULL
        if piece == NULL:
            piece = self.waiting
            self.waiting = piece.next
            self.serving += 1
        while piece.mail.first != NULL:
            message = pop(&piece.mail)
            post(<Endpoint*>message.destination, message, True)
        return piece

    def serve(self):
        """One thread's work, until no message is left or `stop` is called."""
        cdef Piece* piece = NULL
        cdef Pool pool
        memset(&pool, 0, sizeof(pool))
        try:
            with nogil:
                while True:
                    pthread_mutex_lock(&self.lock)
                    piece = self.take_turn(piece)
                    pthread_mutex_unlock(&self.lock)
                    if piece == NULL:
                        break
                    carry(&piece.lane, &pool)
                    trim(&pool)
        finally:
            self.stop()
            close_pool(&pool)

    def stop(self):
        with nogil:
            pthread_mutex_lock(&self.lock)
            self.stopped = True
            pthread_cond_broadcast(&self.changed)
            pthread_mutex_unlock(&self.lock)

    def close(self):
        """Once no thread serves: free what an interruption left on its way."""
        cdef int k
        for k in range(self.piece_count):
            free_chain(self.pieces[k].mail.first)
            free_chain(self.pieces[k].lane.outbound.first)


def finish(Router router not None, tick):
    """Carry all remaining messages. With a single processor, leave them to the caller."""
    threads = thread_count()
    if threads == 1:
        return
    workers = Workers(router, threads * LANES_PER_THREAD)
    with ThreadPoolExecutor(threads) as executor:
        try:
            jobs = [executor.submit(workers.serve) for _ in range(threads)]
            while wait(jobs, TICK_SECONDS).not_done:
                if tick is not None:
                    tick()
        finally:
            workers.stop()
            executor.shutdown()
            workers.close()
    for job in jobs:
        job.result()
