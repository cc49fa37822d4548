"""The arrays of `feeder_problem.Inputs`, for compiled code."""

from edgeopf._core.buffers cimport address_of

cdef struct Range:
    double p_min, p_max, q_min, q_max, s_max, available


cdef inline const void* sized(array, size_t size) except? NULL:
    cdef Py_ssize_t found = 0
    cdef const void* data = address_of(array, &found)
    if <size_t>found != size:
        raise ValueError("an array does not fit the feeder")
    return data


cdef inline const double complex* powers_of(inputs, int demands) except? NULL:
    return <const double complex*>sized(inputs.powers, demands * sizeof(double complex))


cdef inline const Range* ranges_of(inputs, int inverters) except? NULL:
    return <const Range*>sized(inputs.ranges, inverters * sizeof(Range))
