"""Write a feeder's views as packed rows in per unit. feeder_views.py splits what is too stiff."""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.stdint cimport int64_t

from edgeopf._core.arena cimport Arena, release, reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.ids cimport Ids, add_id, make_ids, place_of
from edgeopf._core.model cimport EO_GROUND, EO_MAX_CONDUCTORS
from edgeopf._core.packed cimport Cell, Packed, Span, blank, shape_of
from edgeopf._core.rows cimport *
from edgeopf.grid.feeder_inputs cimport Range, powers_of, ranges_of, sized

import numpy as np

from edgeopf.view import Generator, Line, Piece, View

cdef double STIFF = 1e6  # p.u. of admittance, on a base near the feeder's load
cdef double LEAST_RATED_DROP = 2e-5  # p.u., across an element at its rating

cdef enum:
    MAX_ENDS = 2 * EO_MAX_CONDUCTORS  # of a line

# A conductor: the index of its bus in the feeder, and its own there.
cdef struct Place:
    int bus, conductor

cdef struct NodeFacts:
    Place place
    int number
    double volts

cdef struct BusFacts:
    int64_t id
    int view  # its place among the views
    double volts

cdef struct Pending:  # a line that waits for its place in two views
    LineRow line
    int[2] buses

cdef struct Draft:  # a line in per unit
    int count
    Place[MAX_ENDS] places
    double[MAX_ENDS] ratings
    const double complex* admittance


cpdef bint is_stiff(double largest, double rating) noexcept:
    """Whether rounding would swamp the current of an element with this largest admittance."""
    return largest > STIFF or rating < LEAST_RATED_DROP * largest


cdef inline double square_of(double complex value) noexcept:
    return value.real * value.real + value.imag * value.imag


cdef inline Span room_for(Packed packed, Py_ssize_t count, size_t size) except *:
    return packed.extend(count, size // sizeof(Cell))


@cython.final
cdef class ViewWriter:
    """Add all lines, then the buses, and then take the views for any inputs."""

    cdef readonly Packed open_lines  # the problem's ties

    cdef object problem
    cdef double base, curtailment_price
    cdef NodeFacts* nodes
    cdef BusFacts* buses
    cdef Packed template, pending
    cdef list ties
    cdef Arena arena

    # Where the inputs go: the demand of each load in the views' order, and each row's inverter.
    cdef int* demand_of
    cdef Ids inverter_of

    def __init__(self, problem):
        feeder = problem.feeder
        cdef int k, bus, node
        self.problem, self.base, self.ties = problem, problem.base_va, list(problem.ties)
        self.curtailment_price = problem.options.curtailment_price or 0
        self.buses = <BusFacts*>reserve_in(&self.arena, len(feeder.buses) * sizeof(BusFacts))
        self.nodes = <NodeFacts*>reserve_in(&self.arena, len(feeder.nodes) * sizeof(NodeFacts))
        for k, record in enumerate(feeder.buses):
            self.buses[k] = BusFacts(record.id, -1, record.base_volts)
        for k, (bus, number) in enumerate(feeder.nodes):
            self.nodes[k] = NodeFacts(Place(bus, 0), number, self.buses[bus].volts)
        for view, (bus, nodes) in enumerate(problem.nodes_at.items()):
            self.buses[bus].view = view
            for k, node in enumerate(nodes):
                self.nodes[node].place.conductor = k
        self.template = blank(View, len(problem.nodes_at), 0)
        self.pending, self.open_lines = blank(Line, 0, 0), blank(Line, len(self.ties), 0)

    def __dealloc__(self):
        release(&self.arena)

    def places(self, nodes):
        return [(self.nodes[k].place.bus, self.nodes[k].place.conductor) for k in nodes]

    def terminal(self, leg):
        cdef TerminalRow found = self.terminal_of(leg)
        return found.first, found.second

    cdef TerminalRow terminal_of(self, leg) except *:
        cdef int start, end
        start, end = leg
        return TerminalRow(
            self.nodes[start].place.conductor,
            <int>EO_GROUND if end == EO_GROUND else self.nodes[end].place.conductor,
        )

    cpdef per_unit(self, nodes, admittance):
        cdef int i, j, count = len(nodes)
        matrix = np.array(admittance, complex, order="C")
        cdef double* parts = <double*>sized(matrix, 2 * count * count * sizeof(double))
        cdef Span scratch = self.pending.extend(count, 1)
        cdef double* volts = <double*>self.pending.at(scratch)
        cdef double scale
        for i, node in enumerate(nodes):
            volts[i] = self.nodes[<int>node].volts
        for i in range(count):
            for j in range(count):
                scale = volts[i] * volts[j] / self.base
                parts[2 * (i * count + j)] *= scale
                parts[2 * (i * count + j) + 1] *= scale
        self.pending.size = scratch.first
        return matrix

    cpdef list ratings(self, element):
        cdef double amps
        cdef int node
        return [
            amps * self.nodes[node].volts / self.base
            for amps, node in zip(element.ratings, element.nodes, strict=True)
        ]

    def add_plain_branch(self, int64_t row, element):
        """Add an element as it is. False, and nothing is added, if it must be split."""
        cdef Draft draft
        cdef double largest = 0, rating = INFINITY
        cdef int k, bus, far = -1
        nodes = element.nodes
        draft.count = len(nodes)
        if draft.count > MAX_ENDS:
            return False
        matrix = self.per_unit(nodes, element.admittance)
        draft.admittance = <const double complex*>address_of(matrix, NULL)
        for k, amps in enumerate(self.ratings(element)):
            draft.places[k], draft.ratings[k] = self.nodes[<int>nodes[k]].place, amps
            bus, rating = draft.places[k].bus, min(rating, draft.ratings[k])
            if bus != draft.places[0].bus:
                if far >= 0 and bus != far:
                    return False
                far = bus
        for k in range(draft.count * draft.count):
            largest = max(largest, square_of(draft.admittance[k]))
        if is_stiff(sqrt(largest), rating):
            return False
        self.write_line(row, draft.places[0].bus, &draft)
        return True

    def add_line(self, int64_t row, int start, list places, admittance, list ratings):
        """Add a line in per unit, from the bus `start`."""
        cdef Draft draft
        cdef int k
        draft.count = len(places)
        if draft.count > MAX_ENDS:
            return  # one of its buses has too many conductors, and the caller refuses that
        matrix = np.ascontiguousarray(admittance, complex)
        draft.admittance = <const double complex*>sized(
            matrix, draft.count * draft.count * sizeof(double complex)
        )
        for k in range(draft.count):
            draft.places[k].bus, draft.places[k].conductor = places[k]
            draft.ratings[k] = ratings[k]
        self.write_line(row, start, &draft)

    cdef int write_line(self, int64_t row, int start, const Draft* draft) except -1:
        cdef bint is_open = self.ties and row in self.ties
        cdef Packed target = self.open_lines if is_open else self.template
        cdef int[MAX_ENDS] order
        cdef int i, j, near = 0, count = 0
        cdef double complex across = 0
        for i in range(2):
            near = count
            for j in range(draft.count):
                if (draft.places[j].bus != start) == i:
                    order[count] = j
                    count += 1
        for i in range(near):
            for j in range(near, count):
                if square_of(draft.admittance[order[i] * count + order[j]]) > square_of(across):
                    across = draft.admittance[order[i] * count + order[j]]
        cdef double complex summary = 1 / (across if across != 0 else 1)
        cdef Pending found
        found.buses[0], found.buses[1] = start, draft.places[order[count - 1]].bus
        found.line = LineRow(
            row, self.buses[start].id, self.buses[found.buses[1]].id, fabs(summary.real),
            fabs(summary.imag), 0, 0, 0, 0, 1, 0, INFINITY, 0, -INFINITY, INFINITY,
            write_coupling(target, draft, order, near),
        )
        cdef Span room
        if is_open:
            (<LineRow*>target.cells)[<int>self.ties.index(row)] = found.line
        else:
            room = room_for(self.pending, 1, sizeof(Pending))
            (<Pending*>self.pending.at(room))[0] = found
        return 0

    cdef inline ViewRow* view_at(self, int bus) noexcept:
        return <ViewRow*>self.template.cells + self.buses[bus].view

    def add_buses(self, dict inner, dict shunts, dict generators, dict angles):
        """By the index of their bus: the count of inner conductors, the shunt, and so on."""
        cdef Packed views = self.template
        cdef PhasesRow phases
        cdef ViewRow view
        cdef int k, bus
        problem, loads, laws = self.problem, self.loads_by_bus(), {}
        cdef int* demand_of = self.demand_of
        for bus, nodes in problem.nodes_at.items():
            view = ViewRow(
                self.buses[bus].id, 0, 0, 0, 0, 0, INFINITY, angles.get(bus, NAN), Span(0, 0),
                Span(0, 0), room_for(views, 1, sizeof(PhasesRow)),
            )
            phases.nodes = views.extend(len(nodes) + inner.get(bus, 0), 1)
            for k, node in enumerate(nodes):
                views.cells[phases.nodes.first + k].whole = self.nodes[<int>node].number
            phases.shunt = AdmittanceRow(Span(0, 0), Span(0, 0))
            if bus in shunts:
                phases.shunt.g = views.append(shape_of(float), shunts[bus].g)
                phases.shunt.b = views.append(shape_of(float), shunts[bus].b)
            phases.loads = self.write_loads(bus, loads.get(bus, ()), laws, demand_of)
            demand_of += phases.loads.count
            phases.bands = self.write_bands(bus, problem.limits.get(bus, ()), &view)
            sequence = problem.sequences.get(bus, ())
            phases.sequence = views.extend(len(sequence), 1)
            for k, node in enumerate(sequence):
                views.cells[phases.sequence.first + k].whole = self.nodes[<int>node].place.conductor
            phases.unbalance_max = problem.unbalance_max(bus) if phases.bands.count else INFINITY
            if bus in generators:
                view.generators = views.append(shape_of(Generator), generators[bus])
            (<PhasesRow*>views.at(view.phases))[0] = phases
            self.view_at(bus)[0] = view
        self.place_lines()
        self.inverter_of = make_ids(&self.arena, len(problem.inverters))
        for k, row in enumerate(problem.inverters):
            add_id(self.inverter_of, row, k)

    cdef dict loads_by_bus(self):
        """Each leg of a demand, with the demand and its index."""
        cdef dict loads = {}
        cdef int count = 0
        for index, demand in enumerate(self.problem.demands):
            legs = demand.legs
            own = loads.setdefault(self.nodes[<int>legs[0][0]].place.bus, [])
            own += [(leg, demand, index) for leg in legs]
            count += len(legs)
        self.demand_of = <int*>reserve_in(&self.arena, count * sizeof(int))
        return loads

    cdef Span write_loads(self, int bus, loads, dict laws, int* demand_of) except *:
        cdef Span room = room_for(self.template, len(loads), sizeof(LoadRow))
        cdef Span law
        cdef LoadRow load
        cdef int k
        for k, (leg, demand, index) in enumerate(loads):
            if (known := laws.get(demand.law)) is None:
                law = self.template.append(shape_of(Piece), demand.law)
                known = laws[demand.law] = law.first, law.count
            load.law.first, load.law.count = known
            load.terminal, load.p, load.q = self.terminal_of(leg), 0, 0
            load.rated_voltage = <double>demand.rated_volts / self.buses[bus].volts
            (<LoadRow*>self.template.at(room))[k], demand_of[k] = load, index
        return room

    cdef Span write_bands(self, int bus, limits, ViewRow* view) except *:
        cdef Span room = room_for(self.template, len(limits), sizeof(BandRow))
        cdef BandRow* bands = <BandRow*>self.template.at(room)
        cdef double volts
        cdef int k
        for k, (leg, low, high, volts) in enumerate(limits):
            bands[k] = BandRow(self.terminal_of(leg), low, high, volts / self.buses[bus].volts)
        if room.count:
            view.v_min, view.v_max = bands.v_min, bands.v_max
        return room

    cdef int place_lines(self) except -1:
        cdef Py_ssize_t k, count = self.pending.size * sizeof(Cell) // sizeof(Pending)
        cdef const Pending* found
        cdef Span* span
        cdef Span room
        cdef int side
        for found in (<Pending*>self.pending.cells)[:count]:
            for side in range(2):
                self.view_at(found.buses[side]).lines.count += 1
        for k in range(self.template.count):
            room = (<ViewRow*>self.template.cells)[k].lines
            room = room_for(self.template, room.count, sizeof(LineRow))
            (<ViewRow*>self.template.cells)[k].lines = Span(room.first, 0)
        for found in (<Pending*>self.pending.cells)[:count]:
            for side in range(2):
                span = &self.view_at(found.buses[side]).lines
                (<LineRow*>self.template.at(span[0]))[span.count] = found.line
                span.count += 1
        return 0

    def views(self, inputs):
        """A copy of the views, with these loads and these ranges of the inverters."""
        cdef const double complex* powers = powers_of(inputs, len(self.problem.demands))
        cdef const Range* ranges = ranges_of(inputs, len(self.problem.inverters))
        cdef Packed views = Packed(View, self.template.count, self.template)
        cdef const int* demand = self.demand_of
        cdef ViewRow* view
        cdef LoadRow* load
        cdef GeneratorRow* unit
        cdef Span loads
        cdef Py_ssize_t k
        for view in (<ViewRow*>views.cells)[:views.count]:
            loads = (<PhasesRow*>views.at(view.phases)).loads
            for load in (<LoadRow*>views.at(loads))[:loads.count]:
                load.p = powers[demand[0]].real / self.base
                load.q = powers[demand[0]].imag / self.base
                view.p_load += load.p
                view.q_load += load.q
                demand += 1
            for unit in (<GeneratorRow*>views.at(view.generators))[:view.generators.count]:
                k = place_of(self.inverter_of, unit.row)
                if k >= 0:
                    self.set_range(views, unit, &ranges[k])
        return views

    cdef void set_range(self, Packed views, GeneratorRow* unit, const Range* own) noexcept:
        """The cost of curtailment is its price times what is available, less what is given."""
        cdef double* costs = <double*>views.at(unit.cost_p.points)
        cdef double offset = self.curtailment_price * own.available / 1e6
        cdef int k
        unit.p_min, unit.p_max = own.p_min / self.base, own.p_max / self.base
        unit.q_min, unit.q_max = own.q_min / self.base, own.q_max / self.base
        unit.s_max = own.s_max / self.base
        if self.curtailment_price == 0 or own.available == INFINITY:
            return
        for k in range(unit.cost_p.points.count):
            costs[2 * k + 1] += offset
        if unit.cost_p.coefficients.count:
            (<double*>views.at(unit.cost_p.coefficients))[0] += offset


cdef Span write_coupling(Packed target, const Draft* draft, const int* order, int near) except *:
    """`order` has the conductors of the from end first, and there are `near` of them."""
    cdef int i, j, count = draft.count
    cdef bint is_rated = False
    cdef CouplingRow row
    cdef double complex entry
    for i in range(count):
        is_rated |= draft.ratings[i] < INFINITY
    cdef Span room = room_for(target, 1, sizeof(CouplingRow))
    row.from_conductors = target.extend(near, 1)
    row.to_conductors = target.extend(count - near, 1)
    row.admittance.g = target.extend(count * count, 1)
    row.admittance.b = target.extend(count * count, 1)
    row.ratings = target.extend(count * is_rated, 1)
    for i in range(count):
        target.cells[row.from_conductors.first + i].whole = draft.places[order[i]].conductor
        if is_rated:
            target.cells[row.ratings.first + i].number = draft.ratings[order[i]]
        for j in range(count):
            entry = draft.admittance[order[i] * count + order[j]]
            target.cells[row.admittance.g.first + i * count + j].number = entry.real
            target.cells[row.admittance.b.first + i * count + j].number = entry.imag
    (<CouplingRow*>target.at(room))[0] = row
    return room
