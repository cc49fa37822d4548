"""What a result needs at once from all views and answers, without a Python object for each."""

cimport cython
from libc.math cimport M_PI
from libc.stdint cimport int64_t

from edgeopf._core.agent cimport INFEASIBLE, NOT_CONVERGED, OPTIMAL
from edgeopf._core.model cimport eo_cost, eo_cost_at
from edgeopf._core.packed cimport Packed
from edgeopf._core.rows cimport *

from edgeopf._core.packed import STATUS_NAMES
from edgeopf.errors import TransportError


@cython.final
cdef class Totals:
    """Raises TransportError unless the answers fit the views one by one."""

    cdef readonly str status
    cdef readonly double objective
    cdef readonly int64_t iterations, messages, bytes, hops
    cdef readonly bint has_remarks  # violations or notes

    def __init__(self, Packed views not None, Packed answers not None):
        cdef const ViewRow* view
        cdef const AnswerRow* answer
        cdef int status = OPTIMAL
        cdef Py_ssize_t k
        for k in range(views.count):
            view, answer = <const ViewRow*>views.cells + k, <const AnswerRow*>answers.cells + k
            if k >= answers.count or answer.id != view.id:
                raise TransportError(f"bus {view.id} gave no answer")
            self.add_costs(views, view, <const OutputRow*>answers.at(answer.outputs), answer)
            if view.phases.count and (
                answer.conductors.count != (<const PhasesRow*>views.at(view.phases)).nodes.count
            ):
                raise TransportError(f"the answer of bus {view.id} does not match its conductors")
            if answer.status != OPTIMAL and status != INFEASIBLE:
                status = INFEASIBLE if answer.status == INFEASIBLE else NOT_CONVERGED
            self.iterations = max(self.iterations, answer.iterations)
            self.hops = max(self.hops, answer.hops)
            self.messages += answer.messages
            self.bytes += answer.bytes
            self.has_remarks |= answer.violations.count > 0 or answer.notes.count > 0
        self.status = STATUS_NAMES[status]

    cdef int add_costs(
        self, Packed views, const ViewRow* view, const OutputRow* outputs, const AnswerRow* answer
    ) except -1:
        cdef const GeneratorRow* units = <const GeneratorRow*>views.at(view.generators)
        cdef int k, count = view.generators.count
        cdef bint fits = answer.outputs.count == count
        for k in range(count if fits else 0):
            fits &= outputs[k].row == units[k].row
            self.objective += (cost_at(views, units[k].cost_p, outputs[k].p)
                               + cost_at(views, units[k].cost_q, outputs[k].q))
        if not fits:
            raise TransportError(f"the answer of bus {view.id} does not match its generators")
        return 0


cdef double cost_at(Packed views, CostRow row, double power) noexcept:
    cdef eo_cost cost
    cdef double slope, curvature
    cost.piecewise = row.points.count > 1
    cost.count = row.points.count if cost.piecewise else row.coefficients.count
    cost.data = <const double*>views.at(row.points if cost.piecewise else row.coefficients)
    return eo_cost_at(&cost, power, &slope, &curvature)


def as_reported(Packed answers not None, double base_mva):
    """The answers after the round trip through a result's units, as its file gives them back."""
    cdef Packed copy = Packed(answers.shape.kind, answers.count, answers, tuple(answers.codes))
    cdef AnswerRow* answer
    cdef OutputRow* output
    for answer in (<AnswerRow*>copy.cells)[:copy.count]:
        answer.va = answer.va * (180 / M_PI) * (M_PI / 180)
        answer.price_p = answer.price_p / base_mva * base_mva
        answer.price_q = answer.price_q / base_mva * base_mva
        for output in (<OutputRow*>copy.at(answer.outputs))[:answer.outputs.count]:
            output.p, output.q = output.p * base_mva / base_mva, output.q * base_mva / base_mva
    return copy


def have_same_elements(Packed views not None, Packed others not None):
    """Whether two grids have the same buses, generators and lines, in the same order."""
    cdef Py_ssize_t k
    if views.count != others.count:
        return False
    for k in range(views.count):
        if not is_same_bus(views, <ViewRow*>views.cells + k, others, <ViewRow*>others.cells + k):
            return False
    return True


cdef bint is_same_bus(Packed views, const ViewRow* a, Packed others, const ViewRow* b) noexcept:
    cdef const LineRow* own = <const LineRow*>views.at(a.lines)
    cdef const LineRow* other = <const LineRow*>others.at(b.lines)
    cdef bint same = (a.id == b.id and a.lines.count == b.lines.count
                      and a.generators.count == b.generators.count
                      and a.phases.count == b.phases.count)
    cdef int k
    if not same:
        return False
    for k in range(a.lines.count):
        same &= (own[k].row == other[k].row and own[k].from_bus == other[k].from_bus
                 and own[k].to_bus == other[k].to_bus)
    for k in range(a.generators.count):
        same &= ((<const GeneratorRow*>views.at(a.generators))[k].row
                 == (<const GeneratorRow*>others.at(b.generators))[k].row)
    return same
