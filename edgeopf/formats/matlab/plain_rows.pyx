"""Reads rows of plain numbers, which are nearly all of a large case, without making objects.

Python's own conversions would take over ten seconds on a file of the largest allowed size.
"""

from cpython.bytearray cimport PyByteArray_AsString, PyByteArray_Resize, PyByteArray_Size
from cpython.conversion cimport PyOS_string_to_double
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t
from libc.stdlib cimport strtod

cdef enum:
    # Up to 15 digits and up to 10^22 are exact doubles, so their quotient is rounded correctly.
    EXACT_DIGITS = 15
    EXACT_POWER = 22
    STRTOD_COST = 7  # beside the 1 of any number
    LONG_EXPONENT_COST = 25  # strtod needs long arithmetic for powers of three digits

cdef double POWERS[EXACT_POWER + 1]
POWERS[:] = [float(10**k) for k in list(range(EXACT_POWER + 1))]


cdef inline bint is_digit(char c) noexcept:
    return c'0' <= c <= c'9'


cdef inline const char* after_blanks(const char* at) noexcept:
    while at[0] == c' ' or at[0] == c'\t':
        at += 1
    return at


cdef const char* after_number(const char* start, double* value, Py_ssize_t* work) noexcept:
    """Read an unsigned number. Return NULL if none starts here."""
    cdef const char* at = start
    cdef char* end
    cdef double whole = 0
    cdef Py_ssize_t digits = 0, decimals = 0
    if (at[0] == c'I' or at[0] == c'i') and at[1] == c'n' and at[2] == c'f':
        value[0] = INFINITY
        return at + 3
    if (at[0] == c'N' or at[0] == c'n') and at[1] == c'a' and (at[2] == c'N' or at[2] == c'n'):
        value[0] = NAN
        return at + 3
    while is_digit(at[0]):
        whole, digits, at = 10 * whole + (at[0] - c'0'), digits + 1, at + 1
    if at[0] == c'.':
        at += 1
        while is_digit(at[0]):
            whole, decimals, at = 10 * whole + (at[0] - c'0'), decimals + 1, at + 1
    if digits + decimals == 0:
        return NULL
    if at[0] == c'e' or at[0] == c'E':
        at += 2 if at[1] == c'+' or at[1] == c'-' else 1
        if not is_digit(at[0]):
            return NULL
        while at[0] == c'0':
            at += 1
        if is_digit(at[0]) and is_digit(at[1]) and is_digit(at[2]):
            work[0] += LONG_EXPONENT_COST
        while is_digit(at[0]):
            at += 1
    elif digits + decimals <= EXACT_DIGITS:
        value[0] = whole / POWERS[decimals]
        return at
    work[0] += STRTOD_COST
    value[0] = strtod(start, &end)
    if end != at:  # the program has chosen a locale with a decimal comma
        value[0] = PyOS_string_to_double(start, &end, NULL)
    return at


cdef const char* after_row_end(const char* at) noexcept:
    """Pass a semicolon, a comment with its newline, or both. Return NULL if none is here."""
    cdef const char* semicolon = NULL
    if at[0] == c';':
        semicolon = at + 1
        at = after_blanks(semicolon)
    elif at[0] == c'%' and at[1] == c'{':
        return NULL
    if at[0] == c'%':
        while at[0] and at[0] != c'\n':
            at += 1
    return at + 1 if at[0] == c'\n' else semicolon


cdef char* with_room(bytearray buffer, Py_ssize_t size) except NULL:
    if size > PyByteArray_Size(buffer):
        PyByteArray_Resize(buffer, size + size // 2)
    return PyByteArray_AsString(buffer)


def read(bytes text, Py_ssize_t position, Py_ssize_t line, Py_ssize_t max_rows,
         Py_ssize_t max_work):
    """Read equally long rows up to anything else, or until a limit is passed.

    Return the numbers as doubles, each row's line as an int64, the position and the line after
    the rows, the count of rows with the empty ones, and the work. The NUL after `text` ends
    every loop.
    """
    cdef bytearray numbers = bytearray(), lines = bytearray()
    cdef const char* first = text
    cdef const char* at
    cdef const char* end
    cdef double* values = NULL
    cdef double value = 0, sign
    cdef Py_ssize_t count = 0, room = 0, width = 0, height = 0, rows = 0, work = 0, length
    while rows <= max_rows and work <= max_work:
        at, length = after_blanks(first + position), 0
        while (end := after_row_end(at)) == NULL and work <= max_work:
            sign = -1 if at[0] == c'-' else 1
            end = after_number(at + (at[0] == c'-' or at[0] == c'+'), &value, &work)
            if end == NULL:
                break
            if count + length == room:
                room = 64 + room + room // 4
                values = <double*>with_room(numbers, room * sizeof(double))
            values[count + length] = sign * value
            length += 1
            work += 1
            at = after_blanks(end)
            if at[0] == c',':
                at = after_blanks(at + 1)
            elif at == end:  # the row ends here, or is arithmetic such as 1-2
                end = after_row_end(at)
                break
        if end == NULL or (length and width and length != width):
            break
        if length:
            (<int64_t*>with_room(lines, (height + 1) * sizeof(int64_t)))[height] = line
            width, height, count = length, height + 1, count + length
        rows += 1
        line += (end - 1)[0] == c'\n'
        position = end - first
    PyByteArray_Resize(numbers, count * sizeof(double))
    PyByteArray_Resize(lines, height * sizeof(int64_t))
    return numbers, lines, position, line, rows, work
