"""Warm starts. `Answer.memory` is a StoredHead and then a StoredLine for each line, as numbers.

They are at the answer's angles, and free of the cost scale.
"""

from libc.math cimport cos, fabs, sin

from edgeopf._core.admm.kernels cimport *
from edgeopf._core.agent cimport OPTIMAL, earlier_output
from edgeopf._core.arithmetic cimport cx, cx_abs2, cx_mul_conj, cx_scale
from edgeopf._core.model cimport eo_line
from edgeopf._core.packed cimport Span
from edgeopf._core.rows cimport AnswerRow, FlowRow

cdef enum:
    MEMORY_VERSION = 1

cdef struct StoredHead:
    double version
    eo_complex price_estimate

cdef struct StoredLine:
    double row, side
    eo_admm_end end

cdef double LARGEST = 1e30  # of any number in a start or a message; its square is still finite
cdef double LARGEST_ANGLE = 1e6  # beyond it, rounding spoils the differences of angles
cdef double VOLTAGE_RANGE = 10  # a start this many times off 1 p.u. is no operating point
cdef double SAME_FRAME = 0.02  # radians by which two starts may differ and be left as they are


cdef bint is_moderate(const double* numbers, int count) noexcept nogil:
    cdef int k
    cdef bint moderate = True
    for k in range(count):
        moderate &= fabs(numbers[k]) < LARGEST
    return moderate


cdef Start* read_start(Agent agent, const Earlier* earlier) except? NULL:
    """What an earlier answer says of the bus as it is now; NULL if it is no use."""
    if earlier == NULL:
        return NULL
    cdef const eo_bus* bus = &agent.bus
    cdef const AnswerRow* answer = earlier.answer
    cdef const FlowRow* flow
    cdef eo_complex output
    cdef Start* start
    cdef int k
    if not (answer.status == OPTIMAL and 1 / VOLTAGE_RANGE < answer.vm < VOLTAGE_RANGE
            and fabs(answer.va) < LARGEST_ANGLE and is_moderate(&answer.price_p, 2)):
        return NULL
    start = <Start*>agent.reserve(sizeof(Start))
    start.outputs = <eo_complex*>agent.reserve(bus.generator_count * sizeof(eo_complex))
    start.lines = <LineStart*>agent.reserve(bus.line_count * sizeof(LineStart))
    start.vm, start.va = answer.vm, answer.va
    start.price_estimate = cx(answer.price_p, answer.price_q)
    for k in range(bus.generator_count):
        output = earlier_output(earlier, bus.generators[k].row)
        if is_moderate(&output.re, 2):
            start.outputs[k] = output
    for k in range(bus.line_count):
        for flow in earlier.flows[:answer.flows.count]:
            if flow.row == bus.lines[k].row and is_moderate(&flow.p, 4):
                read_flow(start, &start.lines[k], flow)
    if is_moderate(earlier.memory, earlier.memory_count):
        read_memory(agent, start, earlier)
    return start


cdef int read_flow(const Start* start, LineStart* line, const FlowRow* flow) except -1:
    cdef eo_complex voltage = cx(start.vm * cos(start.va), start.vm * sin(start.va))
    line.known, line.far_angle = FLOW, flow.far_va
    line.end.state[0] = voltage
    line.end.state[1] = cx_scale(1 / cx_abs2(voltage), cx_mul_conj(voltage, cx(flow.p, flow.q)))
    return 0


cdef int read_memory(Agent agent, Start* start, const Earlier* earlier) except -1:
    cdef Py_ssize_t room = earlier.memory_count * sizeof(double) - sizeof(StoredHead)
    cdef const StoredHead* head = <const StoredHead*>earlier.memory
    cdef const StoredLine* line
    cdef int k
    if room < 0 or room % sizeof(StoredLine) or head.version != MEMORY_VERSION:
        return 0
    start.price_estimate = head.price_estimate
    for line in (<StoredLine*>(head + 1))[:room // sizeof(StoredLine)]:
        for k in range(agent.bus.line_count):
            if (line.row == agent.bus.lines[k].row and line.side == agent.bus.lines[k].side
                    and start.lines[k].known == FLOW
                    and min(line.end.rho[0], line.end.rho[1]) > 1 / LARGEST):
                start.lines[k].known, start.lines[k].end = EVERYTHING, line.end
    return 0


cdef int write_memory(
    Packed answers, const eo_bus* bus, const eo_admm_iterate* it, double scale, double angle
) except -1:
    cdef size_t size = sizeof(StoredHead) + bus.line_count * sizeof(StoredLine)
    cdef Span room = answers.extend(size // sizeof(double), 1)
    cdef StoredHead* head = <StoredHead*>answers.at(room)
    cdef StoredLine* line = <StoredLine*>(head + 1)
    cdef int end, k
    head[0] = StoredHead(MEMORY_VERSION, cx_scale(scale, it.price_estimate))
    for end in range(bus.line_count):
        line.row, line.side = bus.lines[end].row, bus.lines[end].side
        for k in range(2):
            line.end.state[k] = cx_mul_conj(it.state[2 * end + k], cx(cos(angle), -sin(angle)))
            line.end.rho[k] = scale * it.rho[2 * end + k]
        line += 1
    return 0


cdef void apply_start(eo_admm* admm, const Start* start) noexcept nogil:
    cdef double scale = admm.island.cost_scale
    cdef const LineStart* line
    cdef int end, k
    admm.now.voltage = cx(start.vm, 0)
    for end in range(admm.ends):
        admm.now.state[2 * end] = admm.now.voltage
    eo_admm_rotate(admm, start.va)
    admm.now.price_estimate = admm.now.price = cx_scale(1 / scale, start.price_estimate)
    for k in range(admm.bus.generator_count):
        eo_dispatch_set(&admm.update.dispatch, k, start.outputs[k])
        admm.now.output[k] = eo_dispatch_output(&admm.update.dispatch, k)
    for end in range(admm.bus.line_count):
        line = &start.lines[end]
        for k in range(2):
            if line.known != NOTHING:
                admm.now.state[2 * end + k] = line.end.state[k]
            if line.known == EVERYTHING:
                admm.now.rho[2 * end + k] = line.end.rho[k] / scale


cdef void align(eo_admm* admm, const Start* start, int end, double far_angle) noexcept nogil:
    """Turn a start to suit the parent's, whose angle at the far side of line `end` is given.

    That carries a flat start across phase shifts, and joins starts from different solves.
    """
    cdef const eo_line* line = &admm.bus.lines[end]
    cdef double expected = admm.home + (line.shift if line.side else -line.shift)
    if start != NULL and start.lines[end].known != NOTHING:
        expected = start.lines[end].far_angle
    if start == NULL or fabs(far_angle - expected) > SAME_FRAME:
        eo_admm_rotate(admm, far_angle - expected)
