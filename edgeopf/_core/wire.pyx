"""A message as bytes: a Header, then finite doubles, all little-endian."""

from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from libc.math cimport isfinite
from libc.string cimport memcpy

from edgeopf._core.pool cimport borrow


cdef extern from *:
    """
    #if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
    #error "edgeopf copies numbers to the wire as they lie in memory: little-endian only"
    #endif
    """

cdef enum:
    WIRE_VERSION = 2

VERSION = WIRE_VERSION
MAX_BYTES = MAX_MESSAGE_BYTES


class WireError(ValueError):
    """A message that must be dropped. `reason`: malformed, oversized, non_finite or version."""

    def __init__(self, reason, detail):
        super().__init__(detail)
        self.reason = reason


def check(bytes message not None):
    """Raise WireError unless the bytes are a well-formed message of this version."""
    read_header(message)


cdef bint all_finite(const void* doubles, size_t size) noexcept nogil:
    cdef size_t k
    cdef double number = 0
    for k in range(size // sizeof(double)):
        memcpy(&number, <const char*>doubles + k * sizeof(double), sizeof(double))  # unaligned
        if not isfinite(number):
            return False
    return True


cdef Header read_header(bytes data) except *:
    cdef size_t size = len(data)
    cdef Header header = Header(WIRE_VERSION, 0, 0, 0)
    if size > MAX_MESSAGE_BYTES:
        raise WireError("oversized", f"a message of {size} bytes; the limit is {MAX_BYTES}")
    if size >= sizeof(Header):
        memcpy(&header, PyBytes_AsString(data), sizeof(Header))
    if header.version != WIRE_VERSION:
        raise WireError(
            "version", f"a message of version {header.version}; this is version {VERSION}"
        )
    if size < sizeof(Header) or size % sizeof(double) or header.zero:
        raise WireError("malformed", f"{size} bytes that are no message")
    if not all_finite(PyBytes_AsString(data) + sizeof(Header), size - sizeof(Header)):
        raise WireError("non_finite", "a message with a number that is not finite")
    return header


cdef bytes encode(const Message* message):
    cdef Header header = Header(WIRE_VERSION, message.kind, 0, message.hops)
    cdef bytes data = PyBytes_FromStringAndSize(NULL, sizeof(Header) + message.size)
    memcpy(PyBytes_AsString(data), &header, sizeof(Header))
    memcpy(PyBytes_AsString(data) + sizeof(Header), message.data, message.size)
    return data


cdef Message* decode(Pool* pool, bytes data) except NULL:
    cdef Header header = read_header(data)
    cdef Message* message = borrow(pool, len(data) - sizeof(Header))
    message.kind, message.hops = header.kind, header.hops
    memcpy(message.data, PyBytes_AsString(data) + sizeof(Header), message.size)
    return message
