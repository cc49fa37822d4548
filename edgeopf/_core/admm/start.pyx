# Warm starts. `Answer.memory` holds its version and the offer, and then for each line its row, its
# side, and its end's state and weights; all at the answer's angles, and free of the cost scale.

cdef enum:
    MEMORY_VERSION = 1
    MEMORY_HEAD = 3
    MEMORY_PER_LINE = 8

cdef enum Known:
    NOTHING
    FLOW  # the end's voltage and current, but no multiplier
    EVERYTHING

cdef struct LineStart:
    Known known
    eo_admm_end end
    double far_angle

cdef struct Start:
    double vm, va
    eo_complex offer
    eo_complex* outputs
    LineStart* lines

cdef double LARGEST = 1e30  # of any number in a start or a message; its square is still finite
cdef double SAME_FRAME = 0.02  # radians by which two starts may differ and be left as they are


cdef bint are_sane(numbers) except -1:
    return all([abs(number) < LARGEST for number in numbers])


cdef inline bint is_weight(double weight) noexcept nogil:
    return 1 / LARGEST < weight < LARGEST


cdef Start* read_start(AdmmAgent agent, answer) except? NULL:
    """What an earlier answer says of the bus as it is now; NULL if it is no use."""
    cdef const eo_bus* bus = &agent.bus
    cdef Start* start
    cdef int k
    if answer is None or answer.status != "optimal" or not 0.1 < answer.vm < 10:
        return NULL
    if not (abs(answer.va) < 1e6 and are_sane((answer.price_p, answer.price_q))):
        return NULL
    start = <Start*>agent.reserve(sizeof(Start))
    start.outputs = <eo_complex*>agent.reserve(bus.generator_count * sizeof(eo_complex))
    start.lines = <LineStart*>agent.reserve(bus.line_count * sizeof(LineStart))
    start.vm, start.va, start.offer = answer.vm, answer.va, cx(answer.price_p, answer.price_q)
    outputs = {output.row: output for output in answer.outputs if are_sane(output)}
    for k in range(bus.generator_count):
        if (output := outputs.get(bus.generators[k].row)) is not None:
            start.outputs[k] = cx(output.p, output.q)
    flows = {flow.row: flow for flow in answer.flows if are_sane(flow)}
    for k in range(bus.line_count):
        if (flow := flows.get(bus.lines[k].row)) is not None:
            read_flow(start, &start.lines[k], flow)
    if answer.method == "admm":
        read_memory(start, bus, tuple(answer.memory))
    return start


cdef int read_flow(const Start* start, LineStart* line, flow) except -1:
    cdef eo_complex voltage = cx(start.vm * cos(start.va), start.vm * sin(start.va))
    line.known, line.far_angle = FLOW, flow.far_va
    line.end.state[0] = voltage
    line.end.state[1] = cx_scale(1 / cx_abs2(voltage), cx_mul_conj(voltage, cx(flow.p, flow.q)))
    return 0


cdef int read_memory(Start* start, const eo_bus* bus, tuple memory) except -1:
    cdef LineStart* line
    cdef int k, first
    if (len(memory) < MEMORY_HEAD or (len(memory) - MEMORY_HEAD) % MEMORY_PER_LINE
            or memory[0] != MEMORY_VERSION or not are_sane(memory)):
        return 0
    start.offer = cx(memory[1], memory[2])
    ends = {
        memory[first:first + 2]: memory[first + 2:first + MEMORY_PER_LINE]
        for first in range(MEMORY_HEAD, len(memory), MEMORY_PER_LINE)
    }
    for k in range(bus.line_count):
        line, end = &start.lines[k], ends.get((bus.lines[k].row, bus.lines[k].side))
        if line.known == FLOW and end is not None and is_weight(end[4]) and is_weight(end[5]):
            line.known = EVERYTHING
            line.end.state[0], line.end.state[1] = cx(end[0], end[1]), cx(end[2], end[3])
            line.end.weight[0], line.end.weight[1] = end[4], end[5]
    return 0


cdef tuple write_memory(const eo_bus* bus, const eo_admm_iterate* it, double scale, double angle):
    cdef eo_complex back = cx(cos(angle), -sin(angle)), voltage, current
    cdef list memory = [<double>MEMORY_VERSION, scale * it.offer.re, scale * it.offer.im]
    cdef int k
    for k in range(bus.line_count):
        voltage = cx_mul_conj(it.state[2 * k], back)
        current = cx_mul_conj(it.state[2 * k + 1], back)
        memory += [
            <double>bus.lines[k].row, <double>bus.lines[k].side, voltage.re, voltage.im,
            current.re, current.im, scale * it.weight[2 * k], scale * it.weight[2 * k + 1],
        ]
    return tuple(memory)


cdef void apply_start(eo_admm* admm, const eo_bus* bus, const Start* start) noexcept nogil:
    cdef double scale = admm.island.cost_scale
    cdef const LineStart* line
    cdef int end, k
    admm.now.voltage = cx(start.vm, 0)
    for end in range(admm.ends):
        admm.now.state[2 * end] = admm.now.voltage
    eo_admm_rotate(admm, start.va)
    admm.now.offer = admm.now.price = cx_scale(1 / scale, start.offer)
    for k in range(bus.generator_count):
        eo_dispatch_set(&admm.update.dispatch, k, start.outputs[k])
        admm.now.output[k] = eo_dispatch_output(&admm.update.dispatch, k)
    for end in range(bus.line_count):
        line = &start.lines[end]
        for k in range(2):
            if line.known != NOTHING:
                admm.now.state[2 * end + k] = line.end.state[k]
            if line.known == EVERYTHING:
                admm.now.weight[2 * end + k] = line.end.weight[k] / scale


cdef void align(
    eo_admm* admm, const eo_bus* bus, const Start* start, int end, double far_angle
) noexcept nogil:
    """Turn a start to suit the parent's, whose angle at the far side of line `end` is given.

    That carries a flat start across phase shifts, and joins starts from different solves.
    """
    cdef const eo_line* line = &bus.lines[end]
    cdef double expected = admm.home + (line.shift if line.side else -line.shift)
    if start != NULL and start.lines[end].known != NOTHING:
        expected = start.lines[end].far_angle
    if start == NULL or fabs(far_angle - expected) > SAME_FRAME:
        eo_admm_rotate(admm, far_angle - expected)
