"""The measures of the AC check on a balanced grid. A point that overflows fails: NaN meets no
bound, and every minimum and maximum here passes it on."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, atan2, cos, fabs, hypot, isfinite, isnan, sin
from libc.stdint cimport int64_t

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.packed cimport Packed
from edgeopf._core.rows cimport AnswerRow, GeneratorRow, OutputRow, ViewRow
from edgeopf.grid.check_equations cimport Branch, Equations, phasor, size_of

from edgeopf.view import Violation

# Errors that add up, as mismatches over an island or angles along a path, get this much more room.
ACCUMULATION = 10

# An island that exports far more than it uses is measured by this share of its generation,
# and one without any load by this share of its capacity, which counts as 1 p.u. at most.
cdef double GENERATION_SHARE = 0.05
cdef double CAPACITY_SHARE = 0.01

# What a few roundings of a voltage do to the flow in a line, for each p.u. of its admittance.
cdef double ROUNDING = 8 * DBL_EPSILON

cdef struct Island:
    double load, generation, capacity, mismatch, rounding


cdef inline double larger(double a, double b) noexcept:
    return a if a > b or isnan(a) else b


cdef inline double smaller(double a, double b) noexcept:
    return a if a < b or isnan(a) else b


cdef inline double angle_of(double complex value) noexcept:
    return atan2(value.imag, value.real)


cdef inline double complex* complexes(bytearray array) except? NULL:
    return <double complex*>address_of(array, NULL)


@cython.final
cdef class Point:
    """The point under judgement: answers that fit the views one by one.

    The arrays are complex but for `loading` and `scales`, and a replay may write to `volts` and
    `flows`. Each check adds to `faults`, in per unit and radians.
    """

    cdef readonly Equations equations
    cdef readonly double tolerance, largest_mismatch
    cdef readonly list faults
    cdef readonly bytearray volts, injections, mismatches  # by bus
    cdef readonly bytearray flows, loading  # by line: the power into its two ends, and its share
    cdef readonly bytearray scales  # each island's size, so that a large base gains it nothing

    cdef Packed packed
    cdef const AnswerRow* answers
    cdef Island* islands

    def __init__(self, Equations equations not None, Packed answers not None, double tolerance):
        cdef size_t by_bus = equations.size * sizeof(double complex)
        self.equations, self.tolerance, self.faults = equations, tolerance, []
        self.packed, self.answers = answers, <const AnswerRow*>answers.cells
        self.volts, self.injections = bytearray(by_bus), bytearray(by_bus)
        self.mismatches = bytearray(by_bus)
        self.flows = bytearray(2 * equations.line_count * sizeof(double complex))
        self.loading = bytearray(equations.line_count * sizeof(double))
        self.scales = bytearray(equations.island_count * sizeof(double))
        self.islands = <Island*>reserve_in(
            &equations.arena, equations.island_count * sizeof(Island)
        )
        self.read_answers()
        self.evaluate()

    cdef inline const GeneratorRow* units_at(self, int bus) noexcept:
        return <const GeneratorRow*>self.equations.views.at(self.equations.buses[bus].generators)

    cdef inline const OutputRow* outputs_at(self, int bus) noexcept:
        return <const OutputRow*>self.packed.at(self.answers[bus].outputs)

    cdef int read_answers(self) except -1:
        cdef double complex* volts = complexes(self.volts)
        cdef double complex* injections = complexes(self.injections)
        cdef double* scales = <double*>complexes(self.scales)
        cdef const ViewRow* bus
        cdef Island* island
        cdef double complex output
        cdef double vm, va, idle
        cdef int k, unit
        for k in range(self.equations.size):
            bus, island = &self.equations.buses[k], &self.islands[self.equations.island_of[k]]
            vm, va = self.answers[k].vm, self.answers[k].va
            volts[k] = phasor(vm * cos(va), vm * sin(va))
            injections[k] = phasor(-bus.p_load, -bus.q_load)
            island.load += size_of(injections[k])
            for unit in range(bus.generators.count):
                output = phasor(self.outputs_at(k)[unit].p, self.outputs_at(k)[unit].q)
                injections[k] += output
                island.generation += size_of(output)
                island.capacity += max(-self.units_at(k)[unit].p_min, self.units_at(k)[unit].p_max)
        for k in range(self.equations.island_count):
            island = &self.islands[k]
            idle = CAPACITY_SHARE * (smaller(island.capacity, 1) if island.capacity > 0 else 1)
            scales[k] = larger(
                island.load if island.load > 0 else idle, GENERATION_SHARE * island.generation
            )
        return 0

    cpdef evaluate(self):
        """Find the flows and the mismatches at `volts`."""
        cdef const double complex* volts = complexes(self.volts)
        cdef const double complex* injections = complexes(self.injections)
        cdef double complex* mismatches = complexes(self.mismatches)
        cdef double complex* flows = complexes(self.flows)
        cdef const Branch* lines = self.equations.lines
        cdef int k
        self.equations.evaluate(volts, flows, mismatches)
        self.largest_mismatch = 0
        for k in range(self.equations.size):
            mismatches[k] = volts[k] * mismatches[k].conjugate() - injections[k]
            self.largest_mismatch = larger(self.largest_mismatch, size_of(mismatches[k]))
        for k in range(self.equations.line_count):
            flows[2 * k] = volts[lines[k].start] * flows[2 * k].conjugate()
            flows[2 * k + 1] = volts[lines[k].end] * flows[2 * k + 1].conjugate()

    cdef inline int bound(self, str kind, int64_t element, double amount, double most) except -1:
        if not amount <= most:
            self.faults.append(Violation(kind, element, INFINITY if isnan(amount) else amount))
        return 0

    cdef inline double power_tolerance(self, const double* scales, int bus) noexcept:
        return self.tolerance * smaller(1, scales[self.equations.island_of[bus]])

    def check_generators(self):
        cdef const double* scales = <double*>complexes(self.scales)
        cdef int k, unit
        for k in range(self.equations.size):
            for unit in range(self.equations.buses[k].generators.count):
                self.check_generator(
                    &self.units_at(k)[unit], self.outputs_at(k)[unit].p, self.outputs_at(k)[unit].q,
                    self.power_tolerance(scales, k),
                )

    cdef int check_generator(
        self, const GeneratorRow* unit, double p, double q, double most
    ) except -1:
        cdef const double* sides = <const double*>self.equations.views.at(unit.capability)
        cdef double beyond = -INFINITY
        cdef int k
        self.bound("p_min", unit.row, unit.p_min - p, most)
        self.bound("p_max", unit.row, p - unit.p_max, most)
        self.bound("q_min", unit.row, unit.q_min - q, most)
        self.bound("q_max", unit.row, q - unit.q_max, most)
        if not isnan(unit.q_per_p):
            self.bound("power_factor", unit.row, fabs(q - unit.q_per_p * p), most)
        self.bound("s_max", unit.row, hypot(p, q) - unit.s_max, most)
        for k in range(0, 3 * unit.capability.count, 3):
            beyond = larger(beyond, sides[k] * p + sides[k + 1] * q - sides[k + 2])
        return self.bound("capability", unit.row, beyond, most) if unit.capability.count else 0

    def check_reference_angles(self):
        cdef const double complex* volts = complexes(self.volts)
        cdef double angle, off
        cdef int held
        for held in self.equations.held_in[:self.equations.island_count]:
            angle = self.equations.buses[held].reference_angle
            if not isnan(angle):
                off = fabs(angle_of(volts[held] * phasor(cos(angle), -sin(angle))))
                self.bound("reference_angle", self.equations.buses[held].id, off, self.tolerance)

    def check_power_balance(self):
        """Allow for the mismatch that even the best voltages in double precision may show."""
        cdef Equations grid = self.equations
        cdef const double complex* mismatches = complexes(self.mismatches)
        cdef const double* scales = <double*>complexes(self.scales)
        cdef double* admittance = <double*>reserve_in(&grid.arena, grid.size * sizeof(double))
        cdef double amount, rounding, most, accumulation = ACCUMULATION
        cdef int k
        for k in range(grid.line_count):
            amount = size_of(grid.lines[k].series)
            admittance[grid.lines[k].start] += amount
            admittance[grid.lines[k].end] += amount
        for k in range(grid.size):
            amount = size_of(mismatches[k])
            rounding = smaller(ROUNDING * admittance[k], self.tolerance)
            most = smaller(self.power_tolerance(scales, k) + rounding, self.tolerance)
            self.bound("power_balance", grid.buses[k].id, amount, most)
            self.islands[grid.island_of[k]].mismatch += amount
            self.islands[grid.island_of[k]].rounding += rounding
        for k in range(grid.island_count):
            most = accumulation * self.tolerance * scales[k] + self.islands[k].rounding
            self.bound(
                "island_balance", grid.buses[grid.held_in[k]].id, self.islands[k].mismatch, most
            )

    def check_voltages(self):
        """Both the reported magnitude and that of `volts` must lie within the band."""
        cdef const double complex* volts = complexes(self.volts)
        cdef const ViewRow* bus
        cdef double reported, found
        cdef int k
        for k in range(self.equations.size):
            bus, reported, found = &self.equations.buses[k], self.answers[k].vm, size_of(volts[k])
            self.bound("voltage_min", bus.id, bus.v_min - smaller(reported, found), self.tolerance)
            self.bound("voltage_max", bus.id, larger(reported, found) - bus.v_max, self.tolerance)

    def check_lines(self):
        cdef const double complex* volts = complexes(self.volts)
        cdef const double complex* flows = complexes(self.flows)
        cdef double* loading = <double*>complexes(self.loading)
        cdef const Branch* line
        cdef double sent, returned, rating, overload, angle
        cdef int k
        for k in range(self.equations.line_count):
            line = &self.equations.lines[k]
            rating = line.row.rating
            if isfinite(rating):
                sent, returned = size_of(flows[2 * k]), size_of(flows[2 * k + 1])
                if line.row.rates_current:
                    sent /= size_of(volts[line.start])
                    returned /= size_of(volts[line.end])
                loading[k] = larger(sent, returned) / rating
                overload = (loading[k] - 1) * rating
                self.bound("rating", line.row.row, overload, self.tolerance * rating)
            if line.row.angle_min != -INFINITY or line.row.angle_max != INFINITY:
                angle = line.row.shift + angle_of(
                    volts[line.start] * line.inverse_ratio * volts[line.end].conjugate()
                )
                self.bound("angle_min", line.row.row, line.row.angle_min - angle, self.tolerance)
                self.bound("angle_max", line.row.row, angle - line.row.angle_max, self.tolerance)
