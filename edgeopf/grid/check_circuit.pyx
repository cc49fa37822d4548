"""A feeder's own elements as equations, and their power flow. The check by phase rests on it.

It works in volts and amperes on the elements as the file has them, so it shares neither the views
nor any numerics with the agents. Currents are summed in extended precision, because across a
switch of 1e-7 ohm one rounding of a voltage is a current that matters.
"""

cimport cython
from libc.math cimport INFINITY, fabs, isfinite, isnan, pow
from libc.string cimport memset

from edgeopf._core.arena cimport release, reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.packed cimport blank, shape_of
from edgeopf._core.rows cimport PieceRow
from edgeopf.grid.check_equations cimport phasor, size_of

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from edgeopf.view import Piece

cdef int MAX_STEPS = 20
cdef double SETTLED = 1e-9  # p.u., of the last Newton step
cdef double NEAR = 1e-4  # p.u.; after a step this short, the factors serve for the next
cdef double CONTRACTION = 0.1  # and so they do as long as each step is this share of the last


@cython.final
cdef class Circuit:
    """The caller sets each leg's power."""

    def __init__(self, problem):
        feeder = problem.feeder
        self.arrays, self.laws = [], blank(Piece, 0, 0)
        read_nodes(self, feeder, problem.nodes_at)
        read_stamps(self, [*problem.branches.values(), *problem.shunts], feeder.supplies)
        read_legs(self, problem.demands, problem.inverters.values())

    def __dealloc__(self):
        release(&self.arena)

    cdef void evaluate(self, const Exact* volts) noexcept:
        cdef const Stamp* stamp
        cdef const int* nodes
        cdef Leg* leg
        cdef Exact total
        cdef int i, j
        memset(self.residual, 0, self.size * sizeof(Exact))
        for stamp in self.stamps[:self.stamp_count]:
            nodes = self.nodes + stamp.first
            for i in range(stamp.count):
                total = 0
                for j in range(stamp.count):
                    total += <Exact>stamp.admittance[i * stamp.count + j] * (
                        volts[nodes[j]] if stamp.behind == NULL
                        else volts[nodes[j]] - <Exact>stamp.behind[j]
                    )
                self.currents[stamp.first + i] = total
                self.residual[nodes[i]] += total
        for leg in self.legs[:self.leg_count]:
            draw(self, leg, <double complex>(volts[leg.start] - volts[leg.end]))
            total = <Exact>((leg.drawn / leg.across).conjugate())
            self.residual[leg.start] += total
            self.residual[leg.end] -= total

    cdef bint power_flow(self, Exact* volts) except -1:
        """Newton's method on the balance of currents, from voltages that were just evaluated.

        False if it finds no solution. An earlier power flow's factors serve while they fit.
        """
        cdef double last = INFINITY, length
        cdef bint fit = self.factors is not None and legs_are_alike(self)
        cdef double complex* scaled
        cdef const double* step
        cdef int k, node
        errors = np.empty(2 * self.live_count)
        scaled = <double complex*>address_of(errors, NULL)
        for _ in range(MAX_STEPS):
            for k in range(self.live_count):
                scaled[k] = <double complex>self.residual[self.live[k]] * self.bases[self.live[k]]
                if not (isfinite(scaled[k].real) and isfinite(scaled[k].imag)):
                    return False
            if not (fit or factor(self)):
                return False
            solved = self.factors.solve(errors)
            step, length = <const double*>address_of(solved, NULL), 0
            for k in range(2 * self.live_count):
                length = INFINITY if isnan(step[k]) else max(length, fabs(step[k]))
            for k in range(self.live_count):
                node = self.live[k]
                volts[node] -= <Exact>(phasor(step[2 * k], step[2 * k + 1]) * self.bases[node])
            self.evaluate(volts)
            if length <= SETTLED:
                return True
            fit, last = length <= min(NEAR, CONTRACTION * last), length
        self.factors = None
        return False


cdef int read_nodes(Circuit self, feeder, nodes_at) except -1:
    cdef list bases = [bus.base_volts for bus in feeder.buses]
    cdef int k
    self.size = len(feeder.nodes) + 1
    self.residual = <Exact*>reserve_aligned(self, self.size)
    self.bases = <double*>reserve_in(&self.arena, self.size * (sizeof(double) + 2 * sizeof(int)))
    self.live = <int*>(self.bases + self.size)
    self.unknown = self.live + self.size
    for k, node in enumerate(feeder.nodes):
        self.bases[k], self.unknown[k] = bases[<int>node[0]], -1
    self.bases[self.size - 1], self.unknown[self.size - 1] = 1, -1
    for nodes in nodes_at.values():
        for k in nodes:
            self.live[self.live_count], self.unknown[k] = k, self.live_count
            self.live_count += 1
    return 0


cdef void* reserve_aligned(Circuit self, int count) except NULL:
    """Room for extended numbers, whose alignment may be stricter than an arena's."""
    self.arrays.append(np.zeros(count + 1, np.clongdouble))
    return address_of(self.arrays[len(self.arrays) - 1], NULL)


cdef const double complex* keep(Circuit self, values, Py_ssize_t count) except? NULL:
    cdef Py_ssize_t size = 0
    array = np.ascontiguousarray(values, complex)
    cdef const double complex* data = <const double complex*>address_of(array, &size)
    if <size_t>size != count * sizeof(double complex):
        raise ValueError("an element's numbers do not fit its nodes")
    self.arrays.append(array)
    return data


cdef int read_stamps(Circuit self, list elements, supplies) except -1:
    cdef list parts = [*elements, *supplies]
    cdef Stamp* stamp
    cdef int k, first = 0
    self.stamp_count = len(parts)
    self.conductor_count = sum([len(part.nodes) for part in parts])
    self.stamps = <Stamp*>reserve_in(&self.arena, self.stamp_count * sizeof(Stamp))
    self.nodes = <int*>reserve_in(&self.arena, self.conductor_count * sizeof(int))
    self.currents = <Exact*>reserve_aligned(self, self.conductor_count)
    for k, part in enumerate(parts):
        stamp = &self.stamps[k]
        stamp.first = first
        for node in part.nodes:
            self.nodes[first] = node
            first += 1
        stamp.count = first - stamp.first
        stamp.admittance = keep(self, part.admittance, stamp.count * stamp.count)
        if k >= len(elements):
            stamp.behind = keep(self, part.volts, stamp.count)
    return 0


cdef int read_legs(Circuit self, demands, inverters) except -1:
    cdef list units = [(d.legs, d.rated_volts, d.law) for d in demands]
    cdef dict known = {}
    cdef Span law
    cdef Leg* leg
    units += [(unit.legs, 1.0, ()) for unit in inverters]
    self.leg_count = sum([len(unit[0]) for unit in units])
    self.legs = leg = <Leg*>reserve_in(&self.arena, self.leg_count * sizeof(Leg))
    for legs, rated_volts, pieces in units:
        if pieces not in known:
            law = self.laws.append(shape_of(Piece), pieces)
            known[pieces] = law.first, law.count
        law.first, law.count = known[pieces]
        for start, end in legs:
            leg.start, leg.end = node_of(self, start), node_of(self, end)
            leg.rated_volts, leg.law = rated_volts, law
            leg += 1
    return 0


cdef void draw(Circuit self, Leg* leg, double complex across) noexcept:
    cdef const PieceRow* piece
    cdef const double* terms
    cdef double complex term
    cdef double ratio
    cdef int k
    leg.across = across if across != 0 else 1e-100
    leg.drawn, leg.slope = leg.power, 0
    ratio = size_of(leg.across) / leg.rated_volts
    for piece in (<const PieceRow*>self.laws.at(leg.law))[:leg.law.count]:
        if ratio <= piece.up_to:
            terms, leg.drawn = <const double*>self.laws.at(piece.terms), 0
            for k in range(0, 3 * piece.terms.count, 3):
                term = phasor(terms[k] * leg.power.real, terms[k + 1] * leg.power.imag)
                term *= pow(ratio, terms[k + 2])
                leg.drawn += term
                leg.slope += terms[k + 2] * term
            return


cdef inline double power_of(const Leg* leg) noexcept:
    return fabs(leg.power.real) + fabs(leg.power.imag)


cdef bint legs_are_alike(Circuit self) noexcept:
    """Factors from much heavier loads could make a step look shorter than it is."""
    cdef const Leg* leg
    for leg in self.legs[:self.leg_count]:
        if not 2 * power_of(leg) + 1e-3 >= leg.factored_size:
            return False
    return True


cdef struct Entries:
    int* rows
    int* columns
    double* values
    int count


cdef void enter(
    Circuit self, Entries* entries, int i, int j, double complex a, double complex b
) noexcept:
    """The current at node i moves by a dV + b conj(dV) with the voltage at node j."""
    cdef double scale = self.bases[i] * self.bases[j]
    cdef double[4] block = [(a + b).real, -(a - b).imag, (a + b).imag, (a - b).real]
    cdef int k
    for k in range(4 if self.unknown[i] >= 0 and self.unknown[j] >= 0 else 0):
        entries.rows[entries.count] = 2 * self.unknown[i] + k // 2
        entries.columns[entries.count] = 2 * self.unknown[j] + k % 2
        entries.values[entries.count] = scale * block[k]
        entries.count += block[k] != 0


cdef bint factor(Circuit self) except -1:
    """Factor the Jacobian of the residual times its base, by the voltage over its base.

    Each node has a real and an imaginary part. A leg's current is conj(S / V).
    """
    cdef const Stamp* stamp
    cdef const int* nodes
    cdef Leg* leg
    cdef double complex a, b
    cdef Py_ssize_t blocks = 4 * self.leg_count
    cdef int i, j
    for stamp in self.stamps[:self.stamp_count]:
        blocks += stamp.count * stamp.count
    places, values = np.empty((2, 4 * blocks), np.intc), np.empty(4 * blocks)
    cdef int* rows = <int*>address_of(places, NULL)
    cdef Entries entries = Entries(rows, rows + 4 * blocks, <double*>address_of(values, NULL), 0)
    for stamp in self.stamps[:self.stamp_count]:
        nodes = self.nodes + stamp.first
        for i in range(stamp.count):
            for j in range(stamp.count):
                enter(self, &entries, nodes[i], nodes[j], stamp.admittance[i * stamp.count + j], 0)
    for leg in self.legs[:self.leg_count]:
        a = leg.slope.conjugate() / (2 * leg.across * leg.across.conjugate())
        b = ((leg.slope / 2 - leg.drawn) / (leg.across * leg.across)).conjugate()
        enter(self, &entries, leg.start, leg.start, a, b)
        enter(self, &entries, leg.end, leg.end, a, b)
        enter(self, &entries, leg.start, leg.end, -a, -b)
        enter(self, &entries, leg.end, leg.start, -a, -b)
        leg.factored_size = power_of(leg)
    triplets = values[:entries.count], tuple(places[:, :entries.count])
    self.factors = None
    try:
        # A feeder's factors have no large dense blocks for panels to pay on.
        self.factors = splu(
            sparse.csc_array(triplets, (2 * self.live_count,) * 2), panel_size=1, relax=1
        )
    except RuntimeError:  # singular
        return False
    return True
