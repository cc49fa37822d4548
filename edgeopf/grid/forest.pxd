"""Connected components by union and find. Each vertex starts as its own parent."""


cdef inline int lowest_of(int* parents, int vertex) noexcept:
    """The lowest vertex of its component."""
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


cdef inline void join(int* parents, int first, int second) noexcept:
    first, second = lowest_of(parents, first), lowest_of(parents, second)
    parents[max(first, second)] = min(first, second)
