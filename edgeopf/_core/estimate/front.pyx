"""One bus's equations in the state estimate. csrc/estimate/front.h has the algebra."""

cimport cython
from cpython.bytes cimport PyBytes_AsString, PyBytes_FromStringAndSize
from libc.math cimport fabs
from libc.stdlib cimport calloc, free

from edgeopf._core.model cimport EO_MAX_CONDUCTORS, eo_complex


cdef extern from "Python.h":
    double PyComplex_RealAsDouble(object number) except? -1
    double PyComplex_ImagAsDouble(object number) except? -1
    object PyComplex_FromDoubles(double real, double imag)

cdef extern from "estimate/front.h" nogil:
    const double EO_ESTIMATE_LARGEST
    enum:
        EO_IN_BALANCE, EO_IN_BIAS, EO_IN_CHANGE
    ctypedef enum eo_estimate_unknown:
        EO_ESTIMATE_VOLTAGE, EO_ESTIMATE_MULTIPLIER, EO_ESTIMATE_BIAS, EO_ESTIMATE_CHANGE
    ctypedef struct eo_estimate:
        int own, parent, meters
        double* matrix
        double* gains
        double* moments
    ctypedef struct eo_estimate_entry:
        int at
        eo_complex value
    ctypedef struct eo_clamp_on:
        int meter, conductor
        eo_complex factor

    size_t eo_estimate_matrix_size(const eo_estimate*)
    size_t eo_estimate_gains_size(const eo_estimate*)
    size_t eo_estimate_moments_size(const eo_estimate*)
    size_t eo_estimate_up_size(int)
    size_t eo_estimate_down_size(int)
    void eo_estimate_couple(eo_estimate*, int, int, eo_complex, eo_complex)
    void eo_estimate_add_known(eo_estimate*, const eo_estimate_entry*, int, int)
    void eo_estimate_add_error(eo_estimate*, const eo_estimate_entry*, int, int)
    void eo_estimate_add_shared(eo_estimate*, const eo_estimate_entry*, int, int, int)
    void eo_estimate_absorb(eo_estimate*, const int*, int, const double*)
    void eo_estimate_add_metered(eo_estimate*, eo_estimate*, const eo_clamp_on*, int)
    bint eo_estimate_eliminate(eo_estimate*, double*)
    bint eo_estimate_turn(const double*, double*)
    bint eo_estimate_substitute(eo_estimate*, const double*)
    bint eo_estimate_marginal(const eo_estimate*, const int*, int, const eo_clamp_on*, int, double*)
    eo_complex eo_estimate_mean(const eo_estimate*, eo_estimate_unknown, int)
    double eo_estimate_shared(const eo_estimate*, int)
    double eo_estimate_inverse(
        const eo_estimate*, const eo_estimate_entry*, int, const eo_estimate_entry*, int
    )

cdef enum:
    MOST = 4 * EO_MAX_CONDUCTORS  # meters at a bus, and entries of one call

LARGEST = EO_ESTIMATE_LARGEST
IN_BALANCE, IN_BIAS, IN_CHANGE = EO_IN_BALANCE, EO_IN_BIAS, EO_IN_CHANGE


def up_bytes(int conductors):
    return eo_estimate_up_size(conductors) * sizeof(double)


def down_bytes(int conductors):
    return eo_estimate_down_size(conductors) * sizeof(double)


def in_range(bytes message not None):
    cdef const double* numbers = doubles(message, len(message) // sizeof(double))
    cdef size_t k
    for k in range(len(message) // sizeof(double)):
        if not fabs(numbers[k]) <= EO_ESTIMATE_LARGEST:
            return False
    return True


def turn(bytes up not None):
    cdef bytes down = blank(eo_estimate_down_size(0))
    require(eo_estimate_turn(doubles(up, eo_estimate_up_size(0)), <double*>PyBytes_AsString(down)))
    return down


cdef bytes blank(size_t count):
    return PyBytes_FromStringAndSize(NULL, count * sizeof(double))


cdef double* doubles(bytes message, size_t count) except NULL:
    cdef char* data = PyBytes_AsString(message)
    if <size_t>len(message) != count * sizeof(double) or <size_t>data % sizeof(double):
        raise ValueError(f"expected {count} aligned doubles, not {len(message)} bytes")
    return <double*>data


cdef double* zeros(size_t count) except NULL:
    cdef double* memory = <double*>calloc(count, sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory


cdef int require(bint success) except -1:
    if not success:
        raise ArithmeticError("the estimate's equations are singular or out of range")
    return 0


cdef int within(int index, int low, int high) except? -1:
    if not low <= index < high:
        raise IndexError(f"{index} is not from {low} to {high - 1}")
    return index


cdef int in_turn(const double* needed) except -1:
    if needed == NULL:
        raise RuntimeError("the order is: add, eliminate, substitute, read")
    return 0


cdef eo_complex number(value) except *:
    return eo_complex(PyComplex_RealAsDouble(value), PyComplex_ImagAsDouble(value))


@cython.final
cdef class Front:
    cdef eo_estimate front
    cdef int conductors, equations

    def __cinit__(self, int own, int parent, int meters):
        self.front.own = within(own, 1, EO_MAX_CONDUCTORS + 1)
        self.front.parent = within(parent, 0, EO_MAX_CONDUCTORS + 1)
        self.front.meters = within(meters, 0, MOST + 1)
        self.conductors, self.equations = own + parent, own + parent + meters
        self.front.matrix = zeros(eo_estimate_matrix_size(&self.front))

    def __dealloc__(self):
        free(self.front.matrix)
        free(self.front.gains)
        free(self.front.moments)

    def admit(self, conductors, matrix):
        in_turn(self.front.matrix)
        for equation, row in zip(conductors, matrix):
            for conductor, value in zip(conductors, row):
                eo_estimate_couple(
                    &self.front, within(equation, 0, self.conductors),
                    within(conductor, 0, self.conductors), number(value), eo_complex(0, 0)
                )

    def couple(self, int equation, int conductor, a, b):
        in_turn(self.front.matrix)
        within(equation, 0, self.equations)
        eo_estimate_couple(
            &self.front, equation, within(conductor, 0, self.conductors), number(a), number(b)
        )

    def add_known(self, currents, int where):
        cdef eo_estimate_entry entries[MOST]
        in_turn(self.front.matrix)
        eo_estimate_add_known(&self.front, entries, self.read(currents, entries, 0), where)

    def add_error(self, currents, int where, double across=0):
        cdef eo_estimate_entry entries[MOST]
        cdef eo_complex value
        cdef int k, count = self.read(currents, entries, 0)
        in_turn(self.front.matrix)
        eo_estimate_add_error(&self.front, entries, count, where)
        if across:
            for k in range(count):
                value = entries[k].value
                entries[k].value = eo_complex(-across * value.im, across * value.re)
            eo_estimate_add_error(&self.front, entries, count, where)

    def add_shared(self, currents, int where, int which):
        cdef eo_estimate_entry entries[MOST]
        cdef int count = self.read(currents, entries, 0)
        in_turn(self.front.matrix)
        eo_estimate_add_shared(&self.front, entries, count, where, within(which, 0, 2))

    def absorb(self, conductors, bytes message not None):
        cdef int places[EO_MAX_CONDUCTORS]
        cdef int count = self.read_conductors(conductors, places)
        in_turn(self.front.matrix)
        eo_estimate_absorb(&self.front, places, count, doubles(message, eo_estimate_up_size(count)))

    def blank(self):
        return Front(self.front.own, self.front.parent, self.front.meters)

    def add_metered(self, Front element not None, clamps):
        cdef eo_clamp_on found[MOST]
        cdef int count = self.read_clamps(clamps, found)
        in_turn(self.front.matrix)
        in_turn(element.front.matrix)
        if (
            element.front.own != self.front.own
            or element.conductors != self.conductors
            or element.equations != self.equations
        ):
            raise ValueError("the element has another shape")
        eo_estimate_add_metered(&self.front, &element.front, found, count)

    def eliminate(self):
        cdef bytes message = blank(eo_estimate_up_size(self.front.parent))
        in_turn(self.front.matrix)
        self.front.gains = zeros(eo_estimate_gains_size(&self.front))
        cdef bint fine = eo_estimate_eliminate(&self.front, <double*>PyBytes_AsString(message))
        free(self.front.matrix)
        self.front.matrix = NULL
        require(fine)
        return message

    def substitute(self, bytes message not None):
        cdef const double* given = doubles(message, eo_estimate_down_size(self.front.parent))
        in_turn(self.front.gains)
        self.front.moments = zeros(eo_estimate_moments_size(&self.front))
        cdef bint fine = eo_estimate_substitute(&self.front, given)
        free(self.front.gains)
        self.front.gains = NULL
        require(fine)
        volts = self.means(EO_ESTIMATE_VOLTAGE)
        return volts, self.means(EO_ESTIMATE_BIAS), self.means(EO_ESTIMATE_CHANGE)

    def multipliers(self):
        return self.means(EO_ESTIMATE_MULTIPLIER)

    def shared(self, int which):
        in_turn(self.front.moments)
        return eo_estimate_shared(&self.front, within(which, 0, 2))

    def inverse(self, a, b):
        cdef eo_estimate_entry first[MOST]
        cdef eo_estimate_entry second[MOST]
        cdef int count = self.read(a, first, -self.conductors)
        cdef int other = self.read(b, second, -self.conductors)
        in_turn(self.front.moments)
        return eo_estimate_inverse(&self.front, first, count, second, other)

    def marginal(self, conductors, clamps):
        cdef int places[EO_MAX_CONDUCTORS]
        cdef eo_clamp_on found[MOST]
        cdef int count = self.read_conductors(conductors, places)
        cdef int clamp_count = self.read_clamps(clamps, found)
        cdef bytes message = blank(eo_estimate_down_size(count))
        cdef double* data = <double*>PyBytes_AsString(message)
        in_turn(self.front.moments)
        require(eo_estimate_marginal(&self.front, places, count, found, clamp_count, data))
        return message

    cdef list means(self, eo_estimate_unknown unknown):
        cdef eo_complex mean
        cdef list found = []
        cdef int at
        in_turn(self.front.moments)
        for at in range(self.equations if unknown == EO_ESTIMATE_MULTIPLIER else self.front.own):
            mean = eo_estimate_mean(&self.front, unknown, at)
            found.append(PyComplex_FromDoubles(mean.re, mean.im))
        return found

    cdef int read(self, pairs, eo_estimate_entry* entries, int lowest) except -1:
        cdef int count = 0
        for at, value in pairs:
            within(count, 0, MOST)
            entries[count] = eo_estimate_entry(within(at, lowest, self.equations), number(value))
            count += 1
        return count

    cdef int read_conductors(self, conductors, int* places) except -1:
        cdef int count = 0
        for conductor in conductors:
            places[within(count, 0, EO_MAX_CONDUCTORS)] = within(conductor, 0, self.front.own)
            count += 1
        return count

    cdef int read_clamps(self, clamps, eo_clamp_on* found) except -1:
        cdef int count = 0
        for meter, conductor, factor in clamps:
            within(count, 0, MOST)
            found[count].meter = within(meter, self.conductors, self.equations)
            found[count].conductor = within(conductor, 0, self.front.own)
            found[count].factor = number(factor)
            count += 1
        return count
