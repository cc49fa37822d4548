"""A message as bytes: an 8-byte header, then finite doubles, all little-endian.

The header holds the version (1 byte), the kind (1), zero (2) and the hop count (4).
"""

from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from libc.math cimport isfinite
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from edgeopf._core.pool cimport borrow


cdef extern from *:
    """
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "edgeopf copies numbers to the wire as they lie in memory: little-endian only"
    #endif
    """

cdef enum:
    WIRE_VERSION = 1

VERSION = WIRE_VERSION
MAX_BYTES = HEADER_BYTES + 8 * MAX_NUMBERS


class WireError(ValueError):
    """A message that must be dropped. `reason`: malformed, oversized, non_finite or version."""

    def __init__(self, reason, detail):
        super().__init__(detail)
        self.reason = reason


def check(bytes message not None):
    """Raise WireError unless the bytes are a well-formed message of this version."""
    count_numbers(message)


cdef bint all_finite(const double* numbers, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    cdef double number = 0
    for k in range(count):
        memcpy(&number, <const char*>numbers + 8 * k, 8)  # bytes need not be aligned
        if not isfinite(number):
            return False
    return True


cdef int count_numbers(bytes data) except -1:
    cdef Py_ssize_t size = len(data)
    cdef const uint8_t* raw = <const uint8_t*>PyBytes_AsString(data)
    if size > HEADER_BYTES + 8 * MAX_NUMBERS:
        raise WireError("oversized", f"a message of {size} bytes; the limit is {MAX_BYTES}")
    if size >= HEADER_BYTES and raw[0] != WIRE_VERSION:
        raise WireError("version", f"a message of version {raw[0]}; this is version {VERSION}")
    if size < HEADER_BYTES or size % 8 or raw[2] or raw[3]:
        raise WireError("malformed", f"{size} bytes that are no message")
    if not all_finite(<const double*>(raw + HEADER_BYTES), size // 8 - 1):
        raise WireError("non_finite", "a message with a number that is not finite")
    return size // 8 - 1


cdef bytes encode(const Message* message):
    cdef bytes data = PyBytes_FromStringAndSize(NULL, HEADER_BYTES + 8 * message.count)
    cdef uint8_t* raw = <uint8_t*>PyBytes_AsString(data)
    raw[0], raw[1], raw[2], raw[3] = WIRE_VERSION, message.kind, 0, 0
    memcpy(raw + 4, &message.hops, 4)
    memcpy(raw + HEADER_BYTES, message.numbers, 8 * message.count)
    return data


cdef Message* decode(Post* post, bytes data) except NULL:
    cdef Message* message = borrow(post, count_numbers(data))
    cdef const uint8_t* raw = <const uint8_t*>PyBytes_AsString(data)
    message.kind = raw[1]
    memcpy(&message.hops, raw + 4, 4)
    memcpy(message.numbers, raw + HEADER_BYTES, 8 * message.count)
    return message
