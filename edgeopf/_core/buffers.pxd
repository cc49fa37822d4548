"""The memory of an array, without numpy's headers."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer


cdef inline void* address_of(array, Py_ssize_t* size) except? NULL:
    """Where a contiguous array's bytes are, for as long as the caller keeps it as it is."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS)
    cdef void* address = buffer.buf
    if size != NULL:
        size[0] = buffer.len
    PyBuffer_Release(&buffer)
    return address
