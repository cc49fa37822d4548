"""From an earlier Answer to a start, and from the last iterate to an Answer.

`Answer.memory` holds a Memory, the front's map, each conductor's point if the bus has phases, and
the inequalities' multipliers. Version 1 was the multipliers alone, which are never negative.
"""

from libc.math cimport NAN, atan2, hypot
from libc.string cimport memcpy

from edgeopf._core.agent cimport OPTIMAL, LineFlow, earlier_output
from edgeopf._core.arena cimport reserve_in
from edgeopf._core.arithmetic cimport cx_add, cx_inverse, cx_mul, cx_mul_conj
from edgeopf._core.model cimport EO_GROUND, eo_coupling, eo_line
from edgeopf._core.newton.kernels cimport *
from edgeopf._core.packed cimport Span
from edgeopf._core.rows cimport ConductorRow
from edgeopf._core.wire cimport all_finite

from edgeopf.view import Violation

cdef struct Memory:
    double version
    Place place

cdef double MEMORY_VERSION = -2
cdef int HEAD = sizeof(Memory) // sizeof(double)

cdef double NEGLIGIBLE = 1e-6  # of a limit's scale: the solve's own tolerance
cdef double LIVE = 0.05  # p.u.; power has no price at a neutral
cdef tuple KINDS = (  # in the order of eo_limit_kind
    "voltage_min", "voltage_max", "unbalance", "p_shortage", "p_surplus", "q_shortage", "q_surplus",
    "p_min", "p_max", "q_min", "q_max", "s_max", "capability", "rating", "angle_min", "angle_max",
    "energy_min", "energy_max", "ramp_down", "ramp_up",
)


cdef const Start* read_start(const Earlier* earlier, const eo_bus* bus, Arena* arena) except? NULL:
    """NULL if the answer is no use."""
    if earlier == NULL or earlier.answer.status != OPTIMAL:
        return NULL
    cdef int k, count = earlier.memory_count
    cdef size_t size = (
        bus.generator_count * sizeof(eo_complex) + sizeof(eo_vector) + count * sizeof(double)
    )
    cdef Start* start = <Start*>reserve_in(arena, sizeof(Start))
    start.outputs = <eo_complex*>reserve_in(arena, size)
    start.points = <eo_vector*>(start.outputs + bus.generator_count)
    cdef double* memory = <double*>memcpy(start.points + 1, earlier.memory, count * sizeof(double))
    start.is_rough = count == 0
    if count >= HEAD and memory[0] == MEMORY_VERSION:
        start.place = &(<Memory*>memory).place
        if not 0 <= start.place.map_length <= count - HEAD:
            return NULL
        start.map = memory + HEAD
        memory += HEAD + <int>start.place.map_length
        count -= HEAD + <int>start.place.map_length
    if bus.phases == NULL:
        start.points[0][EO_ANGLE] = earlier.answer.va
        start.points[0][EO_MAGNITUDE] = earlier.answer.vm
        start.points[0][EO_PRICE_P] = earlier.answer.price_p
        start.points[0][EO_PRICE_Q] = earlier.answer.price_q
    else:
        start.points = <eo_vector*>memory
        memory += 4 * bus.phases.count
        count -= 4 * bus.phases.count
    start.multipliers, start.multiplier_count = memory, count
    for k in range(bus.generator_count):
        start.outputs[k] = earlier_output(earlier, bus.generators[k].row)
    return start if count >= 0 and all_finite(start.outputs, size) else NULL


cdef int write_memory(
    Packed answers, const eo_bus_block* block, Place place, const double* map
) except -1:
    cdef int k, points = block.width if block.bus.phases != NULL else 0
    cdef int length = <int>place.map_length
    cdef Span room = answers.extend(HEAD + length + 4 * points + block.inequality_count, 1)
    cdef Memory* head = <Memory*>answers.at(room)
    cdef eo_vector* x = <eo_vector*>(<double*>(head + 1) + length)
    memcpy(head + 1, map, length * sizeof(double))
    head.version = MEMORY_VERSION
    head.place = place
    for k in range(points):
        memcpy(x[k], block.points[block.own + k].x, sizeof(eo_vector))
        x[k][EO_PRICE_P] /= block.scales.cost
        x[k][EO_PRICE_Q] /= block.scales.cost
    eo_bus_block_multipliers(block, <double*>(x + points))
    return 0


cdef inline eo_complex pair(const double* numbers) noexcept:
    return eo_complex(numbers[0], numbers[1])


cdef struct Phasor:
    double vm, va
    eo_complex price


cdef Phasor read_point(const Iterate* iterate, eo_complex voltage, eo_complex multiplier) noexcept:
    cdef const eo_bus_block* block = iterate.block
    cdef Phasor found
    found.vm, found.va = voltage.im, voltage.re + iterate.rotation
    if block.bus.phases != NULL:
        found.vm, found.va = hypot(voltage.re, voltage.im), atan2(voltage.im, voltage.re)
        multiplier = cx_mul(multiplier, cx_inverse(voltage))
        multiplier.im = -multiplier.im
    found.price.re = found.price.im = 0
    if block.scales.penalty == 0 and block.scales.cost > 0 and found.vm > LIVE:
        found.price.re = multiplier.re / block.scales.cost
        found.price.im = multiplier.im / block.scales.cost
    return found


cdef Phasor read_own(const Iterate* iterate, int conductor) noexcept:
    cdef const double* x = iterate.block.points[iterate.block.own + conductor].x
    return read_point(iterate, pair(x), pair(x + EO_PRICE_P))


cdef eo_complex voltage_at(const Iterate* iterate, const eo_line* line, int end) noexcept:
    """The voltage at one of a line's conductors; a balanced line's are its two sides."""
    cdef const eo_bus_block* block = iterate.block
    cdef const eo_coupling* coupling = line.coupling
    cdef int conductor = coupling.conductors[end] if coupling != NULL else 0
    cdef eo_complex heard
    if (end >= (coupling.from_count if coupling != NULL else 1)) == line.side:
        return pair(block.points[block.own + conductor].x)
    cdef int rank = eo_rank_of(eo_port_conductors(block.bus, line.port, True), conductor)
    if block.followed[line.port] >= 0:
        return pair(block.points[block.followed[line.port] + rank].x)
    heard = iterate.followers[line.port * iterate.stride + rank]
    # A follower speaks only once the solve is done.
    return heard if heard.im != 0 or coupling != NULL else pair(block.points[block.own].x)


cdef void read_solution(const Iterate* iterate, Solution* solution) noexcept:
    cdef const eo_bus_block* block = iterate.block
    cdef Phasor own = read_own(iterate, 0)
    cdef double* far_phases = solution.far_phases
    cdef int k
    solution.vm, solution.va = own.vm, own.va
    solution.price_p, solution.price_q = own.price.re, own.price.im
    for k in range(block.size):
        if not all_finite(block.points[k].x, sizeof(eo_vector)):
            solution.vm = NAN
    for k in range(block.bus.generator_count):
        solution.outputs[k] = eo_bus_block_output(block, k, NEGLIGIBLE * block.scales.power)
    for k in range(block.bus.phases.count if block.bus.phases != NULL else 0):
        own = read_own(iterate, k) if k else own
        solution.conductors[k] = ConductorRow(own.vm, own.va, own.price.re, own.price.im)
    for k in range(block.bus.line_count if solution.flows != NULL else 0):
        read_flow(iterate, &block.bus.lines[k], &solution.flows[k])
        if block.bus.phases != NULL:
            far_phases = read_far_phases(iterate, &block.bus.lines[k], far_phases)


cdef void read_flow(const Iterate* iterate, const eo_line* line, LineFlow* flow) noexcept:
    cdef const eo_coupling* coupling = line.coupling
    cdef eo_complex[2] ends, flows
    cdef eo_complex voltage, current
    cdef int i, j, far = 0 if line.side else coupling.from_count if coupling != NULL else 1
    cdef Phasor seen = read_point(iterate, voltage_at(iterate, line, far), eo_complex(0, 0))
    flow.far_vm, flow.far_va = seen.vm, seen.va
    if coupling == NULL:
        ends[0], ends[1] = voltage_at(iterate, line, 0), voltage_at(iterate, line, 1)
        eo_line_flows(line, &ends[0].re, &ends[1].re, <double*>flows)
        flow.power = flows[line.side]
        return
    for j in range(coupling.count):
        voltage = voltage_at(iterate, line, j)
        for i in range(coupling.count):
            if (i >= coupling.from_count) == line.side:
                current = cx_mul(coupling.admittance[coupling.count * i + j], voltage)
                flow.power = cx_add(flow.power, cx_mul_conj(voltage_at(iterate, line, i), current))


cdef double* read_far_phases(const Iterate* iterate, const eo_line* line, double* out) noexcept:
    """Return where the next line's go."""
    cdef Phasor seen
    cdef int end
    for end in range(line.coupling.count):
        if (end >= line.coupling.from_count) != line.side:
            seen = read_point(iterate, voltage_at(iterate, line, end), eo_complex(0, 0))
            out[0], out[1] = seen.vm, seen.va
            out += 2
    return out


cdef void note(void* found, eo_excess excess) noexcept nogil:
    if excess.amount > NEGLIGIBLE * excess.scale:
        with gil:
            (<list>found).append((
                excess.kind, excess.element, excess.amount, excess.terminal.first,
                excess.terminal.second,
            ))


cdef int list_violations(const eo_bus_block* block, list found) except -1:
    cdef list excesses = []
    cdef dict worst = {}  # a line by phase is named once, by its most loaded conductor
    eo_bus_block_list_excess(block, note, <void*>excesses)
    for kind, element, amount, *terminal in excesses:
        nodes = tuple([block.bus.phases.nodes[k] for k in terminal if k != EO_GROUND])
        key = (kind, element, () if KINDS[kind] == "rating" else nodes)
        if key not in worst or amount > worst[key].amount:
            worst[key] = Violation(KINDS[kind], element, amount, nodes)
    found += worst.values()
    return 0
