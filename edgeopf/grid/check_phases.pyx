"""The AC check by phase: what would the set-points cause on the feeder's own elements?

A power flow of the set-points must give the agents' voltages, and both must meet every limit.
A point that overflows fails, as NaN meets no bound.
"""

cimport cython
from libc.math cimport INFINITY, cos, fabs, isnan, sin

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.ids cimport Ids, add_id, make_ids, place_of
from edgeopf._core.packed cimport Packed
from edgeopf._core.rows cimport AnswerRow, ConductorRow, OutputRow
from edgeopf.grid.check_circuit cimport Circuit, Exact, Leg, Stamp, node_of
from edgeopf.grid.check_equations cimport phasor, size_of
from edgeopf.grid.feeder_inputs cimport Range, powers_of, ranges_of

from collections import namedtuple

import numpy as np

from edgeopf._core.methods import METHODS
from edgeopf.grid.feeder_problem import unbalance
from edgeopf.view import Violation

cdef double TOLERANCE = METHODS["newton"].tolerance  # in p.u. of voltage, or as a share of a rating
cdef double FLOOR = 1e-9  # p.u. of power or current, for limits that are zero or nearly so
cdef double HUGE = 1e100  # small enough that Python can multiply two

# Voltages, currents and powers are the power flow's, if there is one.
PhaseFindings = namedtuple("PhaseFindings", [
    "faults",  # none if the point passes; per unit
    "mismatch",  # the largest at any node, of the agents' voltages as they stand
    "inputs",  # those that the point was judged by
    "volts",  # by node, and last the ground's
    "currents",  # into the conductors of the problem's branches in turn
    "supplied",  # the power of each supply, in VA
    "drawn",  # the power of each of the problem's demands
])

cdef struct Band:
    int start, end
    double low, high, base

cdef struct Unit:  # a demand or an inverter
    long long row
    int legs


cdef inline double complex plain(Exact exact) noexcept:
    cdef double complex value = <double complex>exact
    if fabs(value.real) + fabs(value.imag) < HUGE:
        return value
    value = phasor(0 if isnan(value.real) else value.real, 0 if isnan(value.imag) else value.imag)
    return value if size_of(value) < HUGE else HUGE


cdef inline double complex* data_of(array) except? NULL:
    return <double complex*>address_of(array, NULL)


@cython.final
cdef class PhaseCheck:
    """It judges any number of points of one problem, each by the `inputs` then in force."""

    cdef public object inputs

    cdef object problem
    cdef Circuit circuit
    cdef double base
    cdef int* node_counts  # of the problem's buses
    cdef Unit* units
    cdef Ids slots  # from a row to its place in `outputs`: the supplies', then the inverters'
    cdef int bus_count, demand_count, inverter_count, supply_count, branch_count, band_count
    cdef Band* bands
    cdef double* ratings  # of the branches' conductors
    cdef int* terminals  # the node at which each conductor's power counts
    cdef list supplies, sequences, branch_rows

    # Of the point under judgement.
    cdef list faults
    cdef double complex* outputs
    cdef double complex* reported
    cdef object exact

    def __init__(self, problem):
        self.problem, self.inputs, self.base = problem, problem.inputs, problem.base_va
        self.circuit = Circuit(problem)
        self.bus_count, self.branch_rows = len(problem.nodes_at), list(problem.branches)
        self.node_counts = <int*>self.reserve(self.bus_count * sizeof(int))
        for k, nodes in enumerate(problem.nodes_at.values()):
            self.node_counts[k] = len(nodes)
        self.exact = np.zeros((2, self.circuit.size), np.clongdouble)
        self.reported = <double complex*>self.reserve(self.circuit.size * sizeof(double complex))
        self.read_units(problem)
        self.read_limits(problem)

    cdef void* reserve(self, size_t size) except NULL:
        return reserve_in(&self.circuit.arena, size)

    cdef int read_units(self, problem) except -1:
        self.supplies = [(problem.unit_rows[s.name], s) for s in problem.feeder.supplies]
        self.demand_count, self.inverter_count = len(problem.demands), len(problem.inverters)
        self.supply_count = len(self.supplies)
        cdef int k, count = self.supply_count + self.inverter_count
        self.units = <Unit*>self.reserve((self.demand_count + self.inverter_count) * sizeof(Unit))
        self.outputs = <double complex*>self.reserve(count * sizeof(double complex))
        self.slots = make_ids(&self.circuit.arena, count)
        for k, demand in enumerate(problem.demands):
            self.units[k].legs = len(demand.legs)
        for k, (row, _) in enumerate(self.supplies):
            add_id(self.slots, row, k)
        for k, (row, unit) in enumerate(problem.inverters.items()):
            self.units[self.demand_count + k] = Unit(row, len(unit.legs))
            add_id(self.slots, row, self.supply_count + k)
        return 0

    cdef int read_limits(self, problem) except -1:
        cdef Circuit circuit = self.circuit
        cdef list bands = [limit for limits in problem.limits.values() for limit in limits]
        cdef int k, at
        self.band_count, self.branch_count = len(bands), len(problem.branches)
        self.bands = <Band*>self.reserve(self.band_count * sizeof(Band))
        for k, ((start, end), low, high, base) in enumerate(bands):
            self.bands[k] = Band(node_of(circuit, start), node_of(circuit, end), low, high, base)
        self.ratings = <double*>self.reserve(circuit.conductor_count * sizeof(double))
        for k, element in enumerate(problem.branches.values()):
            ratings = element.ratings
            for at in range(circuit.stamps[k].count):
                self.ratings[circuit.stamps[k].first + at] = ratings[at]
        self.terminals = <int*>self.reserve(circuit.conductor_count * sizeof(int))
        inner = problem.inner
        for k in range(circuit.conductor_count):
            self.terminals[k] = circuit.nodes[k]
            if inner and circuit.nodes[k] in inner:
                self.terminals[k] = inner[circuit.nodes[k]]
        self.sequences = []
        for bus in problem.limits if problem.options.max_unbalance else ():
            if (most := problem.unbalance_max(bus)) < INFINITY:
                self.sequences.append((problem.sequences[bus], most))
        return 0

    def judge(self, Packed answers not None):
        """Check answers that fit the problem's buses one by one."""
        cdef Circuit circuit = self.circuit
        cdef Exact* reported = <Exact*>address_of(self.exact, NULL)
        cdef Exact* volts = reported + circuit.size
        cdef double mismatch = 0, own
        cdef int k, worst = 0
        self.faults = []
        self.read_answers(answers, reported)
        self.set_powers()
        circuit.evaluate(reported)
        for k in range(circuit.size):
            volts[k], self.reported[k] = reported[k], plain(reported[k])
            own = size_of(plain(circuit.residual[k])) * circuit.bases[k] / self.base
            if own > mismatch and k < circuit.size - 1:
                mismatch, worst = own, k
        cdef bint is_replayed = circuit.power_flow(volts)
        if not is_replayed:
            volts = reported
            circuit.evaluate(volts)
        found = self.findings(volts, mismatch)
        if is_replayed:
            self.check_replay(reported, volts, data_of(found.supplied))
        else:
            self.at_nodes("replay_failed", mismatch, (worst,))
        self.check_inverters()
        self.check_voltages(data_of(found.volts))
        self.check_ratings(data_of(found.currents))
        return found

    cdef int read_answers(self, Packed answers, Exact* reported) except -1:
        cdef const int* node = self.circuit.live
        cdef const AnswerRow* answer
        cdef const ConductorRow* conductor
        cdef const OutputRow* output
        cdef Py_ssize_t k, slot
        if answers.count != self.bus_count:
            raise ValueError("the answers do not fit the problem's buses")
        for k in range(self.bus_count):
            answer = <const AnswerRow*>answers.cells + k
            if answer.conductors.count < self.node_counts[k]:
                raise ValueError("the answers do not fit the problem's nodes")
            for conductor in (<ConductorRow*>answers.at(answer.conductors))[:self.node_counts[k]]:
                reported[node[0]] = <long double>self.circuit.bases[node[0]] * <Exact>phasor(
                    conductor.vm * cos(conductor.va), conductor.vm * sin(conductor.va)
                )
                node += 1
            for output in (<OutputRow*>answers.at(answer.outputs))[:answer.outputs.count]:
                slot = place_of(self.slots, output.row)
                if slot >= 0:
                    self.outputs[slot] = phasor(output.p, output.q)
        return 0

    cdef int set_powers(self) except -1:
        cdef const double complex* powers = powers_of(self.inputs, self.demand_count)
        cdef double complex power
        cdef Leg* leg = self.circuit.legs
        cdef int k
        for k in range(self.demand_count + self.inverter_count):
            if k < self.demand_count:
                power = powers[k]
            else:
                power = self.outputs[self.supply_count + k - self.demand_count] * self.base
                power = -power / self.units[k].legs
            for _ in range(self.units[k].legs):
                leg.power = power
                leg += 1
        return 0

    cdef object findings(self, const Exact* exact, double mismatch):
        cdef Circuit circuit = self.circuit
        cdef const Stamp* supplies = circuit.stamps + circuit.stamp_count - self.supply_count
        cdef const Leg* leg = circuit.legs
        cdef int k, at, conductors = circuit.stamps[self.branch_count].first
        sizes = circuit.size, conductors, self.supply_count, self.demand_count
        arrays = [np.zeros(size, complex) for size in sizes]
        cdef double complex* volts = data_of(arrays[0])
        cdef double complex* currents = data_of(arrays[1])
        cdef double complex* supplied = data_of(arrays[2])
        cdef double complex* drawn = data_of(arrays[3])
        for k in range(circuit.size):
            volts[k] = plain(exact[k])
        for k in range(conductors):
            currents[k] = plain(circuit.currents[k])
        for k in range(self.supply_count):
            for at in range(supplies[k].first, supplies[k].first + supplies[k].count):
                supplied[k] -= plain(exact[self.terminals[at]] * circuit.currents[at].conjugate())
        for k in range(self.demand_count):
            for _ in range(self.units[k].legs):
                drawn[k] += plain(<Exact>leg.drawn)
                leg += 1
        return PhaseFindings(self.faults, mismatch, self.inputs, *arrays)

    cdef int at_nodes(self, str kind, double amount, nodes, row=None) except -1:
        """Note a fault at some conductors, of their bus unless a row is given."""
        numbers = [self.problem.feeder.nodes[k].number for k in nodes if k < self.circuit.size - 1]
        element = self.problem.id_of(nodes[0]) if row is None else row
        self.faults.append(
            Violation(kind, element, INFINITY if isnan(amount) else amount, tuple(numbers))
        )
        return 0

    cdef inline int bound(self, str kind, long long row, double excess, double most) except -1:
        """For a unit's excess in VA."""
        excess /= self.base
        if not excess <= most:
            self.faults.append(Violation(kind, row, INFINITY if isnan(excess) else excess))
        return 0

    cdef int check_box(self, long long row, double complex power, Range box, double most) except -1:
        self.bound("p_min", row, box.p_min - power.real, most)
        self.bound("p_max", row, power.real - box.p_max, most)
        self.bound("q_min", row, box.q_min - power.imag, most)
        return self.bound("q_max", row, power.imag - box.q_max, most)

    cdef int check_replay(
        self, const Exact* reported, const Exact* volts, const double complex* supplied
    ) except -1:
        cdef double amount
        cdef Range box
        cdef int k
        for k in range(self.circuit.size):
            amount = size_of(plain(volts[k] - reported[k])) / self.circuit.bases[k]
            if amount > TOLERANCE:
                self.at_nodes("replay_voltage", amount, (k,))
        for k, (row, supply) in enumerate(self.supplies):
            amount = fabs(supplied[k].real / self.base - self.outputs[k].real)
            if not amount <= TOLERANCE:
                self.at_nodes("replay_p", amount, supply.nodes)
            box.p_min, box.p_max, box.q_min, box.q_max = supply.limits
            self.check_box(row, supplied[k], box, TOLERANCE)
        return 0

    cdef int check_inverters(self) except -1:
        cdef const Range* ranges = ranges_of(self.inputs, self.inverter_count)
        cdef double complex power
        cdef double most
        cdef long long row
        cdef int k
        for k in range(self.inverter_count):
            row = self.units[self.demand_count + k].row
            power = self.outputs[self.supply_count + k] * self.base
            most = TOLERANCE * min(ranges[k].s_max / self.base, 1) + FLOOR
            self.check_box(row, power, ranges[k], most)
            self.bound("s_max", row, size_of(power) - ranges[k].s_max, most)
        return 0

    cdef int check_voltages(self, const double complex* volts) except -1:
        cdef const Band* band
        cdef double told, found
        cdef int a, b, c
        for band in self.bands[:self.band_count]:
            told = size_of(self.reported[band.start] - self.reported[band.end]) / band.base
            found = size_of(volts[band.start] - volts[band.end]) / band.base
            if not band.low - min(told, found) <= TOLERANCE:
                self.at_nodes("voltage_min", band.low - min(told, found), (band.start, band.end))
            if not max(told, found) - band.high <= TOLERANCE:
                self.at_nodes("voltage_max", max(told, found) - band.high, (band.start, band.end))
        for (a, b, c), most in self.sequences:
            told = unbalance(self.reported[a], self.reported[b], self.reported[c])
            found = unbalance(volts[a], volts[b], volts[c])
            if not max(told, found) - most <= TOLERANCE:
                self.at_nodes("unbalance", max(told, found) - most, (a, b, c))
        return 0

    cdef int check_ratings(self, const double complex* currents) except -1:
        cdef const Stamp* stamps = self.circuit.stamps
        cdef double per_unit, excess
        cdef int k, at, node
        for k in range(self.branch_count):
            for at in range(stamps[k].first, stamps[k].first + stamps[k].count):
                if self.ratings[at] == INFINITY:
                    continue
                node = self.circuit.nodes[at]
                per_unit = self.circuit.bases[node] / self.base
                excess = (size_of(currents[at]) - self.ratings[at]) * per_unit
                if excess > TOLERANCE * self.ratings[at] * per_unit + FLOOR:
                    self.at_nodes("rating", excess, (node,), self.branch_rows[k])
        return 0
