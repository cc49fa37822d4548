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
cdef double WINDOW_PER_EPOCH = 0.7  # what is still left late in a solve moves slowly
cdef double LONGEST_GROWTH = 90

cdef struct Schedule:
    int height, limit
    int check_every, checks_kept
    int epoch, began, ends  # the present epoch's number, its first iteration and the next one's
    int stride, samples  # its windows have `samples` steps of `stride` iterations each
    int window, period


cdef Schedule make_schedule(int height, int limit) noexcept nogil:
    cdef Schedule s
    s.height, s.limit = height, limit
    s.check_every = 1 + height // CHECK_SPACING
    s.checks_kept = 2 * height // s.check_every + 2
    s.epoch, s.ends = -1, 0
    begin_epoch(&s)
    return s


cdef void begin_epoch(Schedule* s) noexcept nogil:
    cdef double growth = fmin(WINDOW_PER_EPOCH * (s.epoch + 1), LONGEST_GROWTH)
    cdef int wanted = <int>(LEAST_WINDOW + WINDOW_PER_LEVEL * s.height + growth)
    cdef int most = EO_ANDERSON_SAMPLES // PERIODS_PER_EPOCH
    s.stride = (wanted + most - 1) // most
    s.samples = (wanted + s.stride - 1) // s.stride
    s.window = s.stride * s.samples
    s.period = s.window + 2 * s.height
    s.epoch, s.began = s.epoch + 1, s.ends
    s.ends += PERIODS_PER_EPOCH * s.period


cdef inline int tick_at(const Schedule* s, int iteration) noexcept nogil:
    """The place in its period of an iteration of this epoch."""
    return (iteration - s.began) % s.period


cdef inline int sample_at(const Schedule* s, int iteration) noexcept nogil:
    """The number, in this epoch, of the step that an iteration belongs to; or -1."""
    cdef int tick = tick_at(s, iteration)
    if iteration < s.began or tick >= s.window:
        return -1
    return (iteration - s.began) // s.period * s.samples + tick // s.stride


cdef inline bint opens_sample(const Schedule* s, int iteration) noexcept nogil:
    return tick_at(s, iteration) % s.stride == 0


cdef inline int products_at(const Schedule* s, int iteration) noexcept nogil:
    """How many inner products an iteration gives rise to."""
    cdef int sample = sample_at(s, iteration)
    return sample + 1 if sample >= 0 and (tick_at(s, iteration) + 1) % s.stride == 0 else 0


cdef inline int weights_at(const Schedule* s, int iteration) noexcept nogil:
    """How many mixing weights the root finds from the products up to an iteration."""
    return sample_at(s, iteration) + 1 if tick_at(s, iteration) == s.window - 1 else 0


cdef inline bint is_checked(const Schedule* s, int iteration) noexcept nogil:
    """Whether this iteration is tested. Its verdict must reach every bus before the limit."""
    return 0 <= iteration < s.limit - 2 * s.height - 1 and iteration % s.check_every == 0


cdef inline int slot_of(const Schedule* s, int iteration) noexcept nogil:
    """Where a tested iteration waits for its verdict. The very last has a place of its own."""
    if iteration == s.limit - 1:
        return s.checks_kept
    return iteration // s.check_every % s.checks_kept
