"""From a valid case's units and conventions to packed views in per unit."""

cimport cython
from libc.math cimport INFINITY, M_PI, NAN, fabs, fmax, pow
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.buffers cimport address_of
from edgeopf._core.packed cimport Cell, Packed, Span, blank, shape_of
from edgeopf._core.rows cimport CostRow, GeneratorRow, LineRow, ViewRow
from edgeopf.grid.survey cimport *

from edgeopf.grid import columns
from edgeopf.grid.survey import HUGE
from edgeopf.view import Line, View

cdef double NO_LIMIT = columns.NO_LIMIT, LARGEST = HUGE
cdef double RADIANS = M_PI / 180
cdef int LINE = sizeof(LineRow) // sizeof(Cell), GENERATOR = sizeof(GeneratorRow) // sizeof(Cell)
cdef int USUAL_COEFFICIENTS = 3


@cython.final
cdef class Conversion:
    """One view for each bus that is in service and has a source, in the file's order.

    `curves` has the costs that are no polynomials, by their row of `gencost`, and `planes` the
    generators' half-planes. `absent` lists the rows of `bus`, `gen` and `branch` that are in no
    view, and `untied` the dispatchable loads whose limits give no power factor. Rows count from 0.
    """

    cdef readonly Packed views, open_lines
    cdef readonly tuple absent
    cdef readonly list untied

    cdef Survey survey
    cdef int* places  # of each bus among the views, or -1
    cdef double base
    cdef bint rates_current, ties_power_factor
    cdef dict curves, planes

    def __init__(self, case, Survey survey not None, dict curves not None, dict planes not None):
        self.survey, self.curves, self.planes, self.base = survey, curves, planes, case.base_mva
        self.rates_current, self.ties_power_factor = case.rates_current, case.ties_power_factor
        self.absent, self.untied = ([], [], []), []
        self.add_buses()
        self.make_room()
        self.add_lines()
        self.add_generators()

    cdef inline ViewRow* view_of(self, int bus) noexcept:
        return <ViewRow*>self.views.cells + self.places[bus]

    cdef inline double upper_limit(self, double limit) noexcept:
        return INFINITY if limit >= NO_LIMIT else limit / self.base

    cdef int add_buses(self) except -1:
        cdef Survey survey = self.survey
        cdef const double* bus
        cdef ViewRow* view
        cdef int k, count = 0
        self.places = <int*>reserve_in(&survey.arena, survey.bus.rows * sizeof(int))
        for k in range(survey.bus.rows):
            if survey.buses[k].on and survey.buses[survey.buses[k].island].has_source:
                self.places[k] = count
                count += 1
            else:
                self.places[k] = -1
                self.absent[0].append(k)
        self.views = blank(
            View, count,
            2 * LINE * survey.branch.rows + (GENERATOR + USUAL_COEFFICIENTS) * survey.gen.rows,
        )
        for k in range(survey.bus.rows):
            if self.places[k] < 0:
                continue
            bus, view = row_of(survey.bus, k), self.view_of(k)
            view.id = <int64_t>bus[BUS_I]
            view.p_load, view.q_load = bus[PD] / self.base, bus[QD] / self.base
            view.g_shunt, view.b_shunt = bus[GS] / self.base, bus[BS] / self.base
            view.v_min = fmax(bus[VMIN], 0)
            view.v_max = bus[VMAX] if bus[VMAX] < NO_LIMIT else INFINITY
            view.reference_angle = NAN
            if survey.buses[survey.buses[k].island].held == k:
                view.reference_angle = bus[VA] * RADIANS
        return 0

    cdef inline bint is_live(self, const BranchFacts* branch) noexcept:
        return self.places[branch.ends[0]] >= 0 and self.places[branch.ends[1]] >= 0

    cdef int make_room(self) except -1:
        """Give each view a span for its lines and one for its generators, empty so far."""
        cdef Survey survey = self.survey
        cdef const BranchFacts* branch
        cdef ViewRow* view
        cdef Span lines, generators
        cdef int k
        for branch in survey.branches[:survey.branch.rows]:
            if branch.on and self.is_live(branch):
                self.view_of(branch.ends[0]).lines.count += 1
                self.view_of(branch.ends[1]).lines.count += 1
        for k in range(survey.gen.rows):
            if survey.generators[k].on:
                self.view_of(survey.generators[k].bus).generators.count += 1
        for k in range(self.views.count):
            lines = self.views.extend((<ViewRow*>self.views.cells)[k].lines.count, LINE)
            generators = (<ViewRow*>self.views.cells)[k].generators
            generators = self.views.extend(generators.count, GENERATOR)
            view = <ViewRow*>self.views.cells + k
            view.lines, view.generators = Span(lines.first, 0), Span(generators.first, 0)
        return 0

    cdef int add_lines(self) except -1:
        cdef const BranchFacts* branch
        cdef LineRow line
        cdef Span* span
        cdef Span room
        cdef int k, side
        self.open_lines = blank(Line, 0, 0)
        for k in range(self.survey.branch.rows):
            branch = &self.survey.branches[k]
            if branch.on and self.is_live(branch):
                line = self.line(k)
                for side in range(2):
                    span = &self.view_of(branch.ends[side]).lines
                    (<LineRow*>self.views.at(span[0]))[span.count] = line
                    span.count += 1
                continue
            self.absent[2].append(k)
            if branch.is_sound and self.is_live(branch):
                room = self.open_lines.extend(1, LINE)
                (<LineRow*>self.open_lines.at(room))[0] = self.line(k)
                self.open_lines.count += 1
        return 0

    cdef LineRow line(self, int index) noexcept:
        cdef const double* branch = row_of(self.survey.branch, index)
        cdef double[4] none = [0, 0, 0, 0]
        cdef const double* shunts = none
        cdef double low = branch[ANGMIN], high = branch[ANGMAX]
        cdef bint free = low == 0 and high == 0
        cdef LineRow line
        if self.survey.shunts.data != NULL:
            shunts = row_of(self.survey.shunts, index)
        line.row, line.r, line.x = index + 1, branch[BR_R], branch[BR_X]
        line.from_bus, line.to_bus = <int64_t>branch[F_BUS], <int64_t>branch[T_BUS]
        line.g_from, line.b_from = shunts[0], shunts[1] + branch[BR_B] / 2
        line.g_to, line.b_to = shunts[2], shunts[3] + branch[BR_B] / 2
        line.tap, line.shift = branch[TAP] if branch[TAP] != 0 else 1, branch[SHIFT] * RADIANS
        line.rating = self.upper_limit(branch[RATE_A]) if branch[RATE_A] != 0 else INFINITY
        line.rates_current, line.coupling = self.rates_current, Span(0, 0)
        line.angle_min = -INFINITY if free or low <= -360 else low * RADIANS
        line.angle_max = INFINITY if free or high >= 360 else high * RADIANS
        return line

    cdef int add_generators(self) except -1:
        cdef GeneratorRow unit
        cdef Span* span
        cdef int k
        for k in range(self.survey.gen.rows):
            if not self.survey.generators[k].on:
                self.absent[1].append(k)
                continue
            unit = self.generator(k)
            span = &self.view_of(self.survey.generators[k].bus).generators
            (<GeneratorRow*>self.views.at(span[0]))[span.count] = unit
            span.count += 1
        return 0

    cdef GeneratorRow generator(self, int index) except *:
        cdef Survey survey = self.survey
        cdef const double* gen = row_of(survey.gen, index)
        cdef double s_max = 0 if survey.s_max.data == NULL else survey.s_max.data[index]
        cdef GeneratorRow unit
        unit.row, unit.s_max = index + 1, self.upper_limit(s_max) if s_max != 0 else INFINITY
        unit.p_min, unit.p_max = -self.upper_limit(-gen[PMIN]), self.upper_limit(gen[PMAX])
        unit.q_min, unit.q_max = -self.upper_limit(-gen[QMIN]), self.upper_limit(gen[QMAX])
        unit.q_per_p = self.power_factor(gen, index)
        unit.cost_p, unit.cost_q = self.cost(index), self.cost(index + survey.gen.rows)
        unit.capability = unit.terminals = unit.source = Span(0, 0)
        if self.planes and index in self.planes:
            sides = [(a, b, c / self.base) for a, b, c in self.planes[index]]
            unit.capability = self.views.append(shape_of(tuple[float, float, float]), sides)
        return unit

    cdef double power_factor(self, const double* gen, int index) except? -1:
        """Q over P of a dispatchable load that has one nonzero Q limit, and otherwise NaN."""
        cdef double low = gen[QMIN], high = gen[QMAX]
        if not (self.ties_power_factor and is_dispatchable_load(gen)) or low == high == 0:
            return NAN
        if (low == 0 or high == 0) and max(-gen[PMIN], -low, high) < NO_LIMIT:
            return (low + high) / gen[PMIN]
        self.untied.append(index)
        return NAN

    cdef CostRow cost(self, int index) except *:
        """Without any costs, each MW costs 1."""
        cdef double[6] least_losses = [2, 0, 0, 2, 1, 0]
        cdef const double* row = least_losses
        cdef CostRow cost = CostRow(Span(0, 0), Span(0, 0))
        if self.survey.gencost.data == NULL and index < self.survey.gen.rows:
            pass
        elif index >= self.survey.gencost.rows:
            return cost
        elif self.curves and index in self.curves:
            coefficients, points = self.curves[index]
            cost.coefficients = self.views.append(shape_of(float), coefficients)
            cost.points = self.views.append(shape_of(tuple[float, float]), points)
            return cost
        else:
            row = row_of(self.survey.gencost, index)
        cdef int power, count = <int>row[NCOST]
        cost.coefficients = self.views.extend(count, 1)
        cdef double* terms = <double*>self.views.at(cost.coefficients)
        for power in range(count):
            terms[power] = row[COST + count - 1 - power] * pow(self.base, power)
        while cost.coefficients.count and terms[cost.coefficients.count - 1] == 0:
            cost.coefficients.count -= 1
        return cost


def with_loads(Packed views not None, bus, double base_mva):
    """A copy of a conversion's views, with the loads of `bus`, a matrix of doubles by rows.

    None if the case must be validated anew: a bus has no view, or a load is no sound number.
    """
    cdef Py_ssize_t k, size = 0
    cdef const double* row = <const double*>address_of(bus, &size)
    if len(bus) != views.count:
        return None
    cdef Packed moved = blank(View, 0, views.size)
    cdef ViewRow* view = <ViewRow*>memcpy(moved.cells, views.cells, views.size * sizeof(Cell))
    moved.count, moved.size = views.count, views.size
    for k in range(views.count):
        if not (fabs(row[PD]) < LARGEST and fabs(row[QD]) < LARGEST):
            return None
        view[k].p_load, view[k].q_load = row[PD] / base_mva, row[QD] / base_mva
        row += size // sizeof(double) // views.count
    return moved
