# The timetable that every bus of an island derives from the tree's height.
#
# A sum climbs one level of the tree in each iteration, and a reply descends as fast. So a period
# is a window in which steps are sampled, and then twice the height for the mixing weights to
# reach everyone. An epoch is two periods; it begins with new penalties, and no samples.

cdef enum:
    PERIODS_PER_EPOCH = 2
    CHECK_SPACING = 6  # one more iteration between checks for this many levels of the tree

cdef double LEAST_WINDOW = 10.5
cdef double WINDOW_PER_LEVEL = 0.4

cdef struct Schedule:
    int height, limit
    int stride, samples  # a window has `samples` steps of `stride` iterations each
    int window, period, epoch
    int check_every, checks_kept


cdef Schedule make_schedule(int height, int limit) noexcept nogil:
    cdef Schedule s
    cdef int wanted = <int>(LEAST_WINDOW + WINDOW_PER_LEVEL * height)
    cdef int most = EO_ANDERSON_SAMPLES // PERIODS_PER_EPOCH
    s.height, s.limit = height, limit
    s.stride = (wanted + most - 1) // most
    s.samples = (wanted + s.stride - 1) // s.stride
    s.window = s.stride * s.samples
    s.period = s.window + 2 * height
    s.epoch = PERIODS_PER_EPOCH * s.period
    s.check_every = 1 + height // CHECK_SPACING
    s.checks_kept = 2 * height // s.check_every + 2
    return s


cdef inline int sample_at(const Schedule* s, int iteration) noexcept nogil:
    """The number, in its epoch, of the step that this iteration belongs to; or -1."""
    cdef int tick = iteration % s.period
    if iteration < 0 or tick >= s.window:
        return -1
    return iteration % s.epoch // s.period * s.samples + tick // s.stride


cdef inline int products_at(const Schedule* s, int iteration) noexcept nogil:
    """How many inner products this iteration gives rise to."""
    cdef int sample = sample_at(s, iteration)
    return sample + 1 if sample >= 0 and (iteration % s.period + 1) % s.stride == 0 else 0


cdef inline int weights_at(const Schedule* s, int iteration) noexcept nogil:
    """How many mixing weights the root finds from the products up to this iteration."""
    return sample_at(s, iteration) + 1 if iteration % s.period == s.window - 1 else 0


cdef inline bint is_checked(const Schedule* s, int iteration) noexcept nogil:
    """Whether this iteration is tested. Its verdict must reach every bus before the limit."""
    return 0 <= iteration < s.limit - 2 * s.height - 1 and iteration % s.check_every == 0


cdef inline int slot_of(const Schedule* s, int iteration) noexcept nogil:
    """Where a tested iteration waits for its verdict. The very last has a place of its own."""
    if iteration == s.limit - 1:
        return s.checks_kept
    return iteration // s.check_every % s.checks_kept
