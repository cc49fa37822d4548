"""From an earlier Answer to a start, and from the last iterate to an Answer."""

from libc.math cimport fabs, fmax, fmin, hypot
from libc.stdint cimport int64_t

from edgeopf._core.agent cimport LineFlow
from edgeopf._core.arena cimport reserve_in
from edgeopf._core.model cimport eo_generator, eo_line
from edgeopf._core.newton.kernels cimport *
from edgeopf._core.wire cimport all_finite

from edgeopf.view import Violation

cdef double NEGLIGIBLE = 1e-6  # of a limit's scale: the solve's own tolerance


cdef const Start* read_start(answer, const eo_bus* bus, Arena* arena) except? NULL:
    """NULL if the answer is no use."""
    if answer is None or answer.status != "optimal":
        return NULL
    cdef dict outputs = {output.row: output for output in answer.outputs}
    memory = answer.memory if answer.method == "newton" else ()
    cdef size_t size = bus.generator_count * sizeof(eo_complex) + len(memory) * sizeof(double)
    cdef Start* start = <Start*>reserve_in(arena, sizeof(Start))
    cdef int k
    start.x[:] = [answer.va, answer.vm, answer.price_p, answer.price_q]
    start.outputs = <eo_complex*>reserve_in(arena, size)
    start.multipliers = <double*>(start.outputs + bus.generator_count)
    start.multiplier_count = len(memory)
    for k in range(bus.generator_count):
        if (output := outputs.get(bus.generators[k].row)) is not None:
            start.outputs[k] = eo_complex(output.p, output.q)
    for k in range(start.multiplier_count):
        start.multipliers[k] = memory[k]
    if all_finite(start.x, sizeof(eo_vector)) and all_finite(start.outputs, size):
        return start
    return NULL


cdef void read_solution(
    const eo_bus_block* block, const Voltage* followers, double rotation, Solution* solution
) noexcept:
    cdef const double* own = block.points[block.own].x
    cdef const eo_injection* injection
    cdef double power
    cdef int k
    solution.vm, solution.va = own[EO_MAGNITUDE], own[EO_ANGLE] + rotation
    if block.scales.penalty == 0 and block.scales.cost > 0:
        solution.price_p = own[EO_PRICE_P] / block.scales.cost
        solution.price_q = own[EO_PRICE_Q] / block.scales.cost
    for k in range(2 * block.bus.generator_count):
        injection = &block.injections[k]
        power = fmin(fmax(injection.x, injection.lower), injection.upper)
        if fabs(power - injection.x) > NEGLIGIBLE * block.scales.power:
            power = injection.x
        solution.outputs[k // 2].re += injection.share[0] * power
        solution.outputs[k // 2].im += injection.share[1] * power
    for k in range(block.bus.line_count):
        solution.flows[k] = read_flow(block, &block.bus.lines[k], followers)
        solution.flows[k].far_va += rotation


cdef LineFlow read_flow(
    const eo_bus_block* block, const eo_line* line, const Voltage* followers
) noexcept:
    cdef const double* own = block.points[block.own].x
    cdef const double* far = &followers[line.port].angle
    cdef eo_complex[2] flows
    if block.followed[line.port] >= 0:
        far = block.points[block.followed[line.port]].x
    elif far[EO_MAGNITUDE] == 0:  # not heard before the solve is done
        far = own
    eo_line_flows(line, far if line.side else own, own if line.side else far, <double*>flows)
    return LineFlow(flows[line.side], far[EO_MAGNITUDE], far[EO_ANGLE])


cdef int note(list violations, str kind, int64_t element, double amount, double scale) except -1:
    if amount > NEGLIGIBLE * scale:
        violations.append(Violation(kind, element, amount))
    return 0


cdef int list_violations(const eo_bus_block* block, const Solution* solution, list found) except -1:
    cdef const eo_bus* bus = block.bus
    cdef const eo_generator* generator
    cdef double power = block.scales.power, p, q
    cdef int k
    note(found, "voltage_min", bus.id, bus.v_min - solution.vm, 1)
    note(found, "voltage_max", bus.id, solution.vm - bus.v_max, 1)
    if block.scales.penalty > 0:
        p, q = block.balance[0].e - block.balance[0].s, block.balance[1].e - block.balance[1].s
        note(found, "p_shortage" if p > 0 else "p_surplus", bus.id, fabs(p), power)
        note(found, "q_shortage" if q > 0 else "q_surplus", bus.id, fabs(q), power)
    for k in range(bus.generator_count):
        generator, p, q = &bus.generators[k], solution.outputs[k].re, solution.outputs[k].im
        note(found, "p_min", generator.row, generator.p_min - p, power)
        note(found, "p_max", generator.row, p - generator.p_max, power)
        note(found, "q_min", generator.row, generator.q_min - q, power)
        note(found, "q_max", generator.row, q - generator.q_max, power)
    for k in range(bus.line_count):
        if block.followed[bus.lines[k].port] >= 0:
            list_line_violations(block, &bus.lines[k], found)
    return 0


cdef int list_line_violations(const eo_bus_block* block, const eo_line* line, list found) except -1:
    cdef const double* ends[2]
    cdef eo_complex[2] flows
    cdef double angle, load = 0
    cdef int side
    ends[line.side] = block.points[block.own].x
    ends[1 - line.side] = block.points[block.followed[line.port]].x
    eo_line_flows(line, ends[0], ends[1], <double*>flows)
    for side in range(2):
        load = fmax(load, hypot(flows[side].re, flows[side].im)
                    / (ends[side][EO_MAGNITUDE] if line.rates_current else 1))
    angle = ends[0][EO_ANGLE] - ends[1][EO_ANGLE]
    note(found, "rating", line.row, load - line.rating, line.rating)
    note(found, "angle_min", line.row, line.angle_min - angle, 1)
    return note(found, "angle_max", line.row, angle - line.angle_max, 1)
