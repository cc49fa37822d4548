"""From an earlier Answer to a start, and from the last iterate to an Answer.

`Answer.memory` holds a Memory, each conductor's point if the bus has phases, and the
inequalities' multipliers. Version 1 was the multipliers alone, which are never negative.
"""

from cpython.ref cimport Py_INCREF
from cpython.tuple cimport PyTuple_New, PyTuple_SetItem
from libc.math cimport NAN, atan2, hypot
from libc.string cimport memcpy

from edgeopf._core.agent cimport LineFlow
from edgeopf._core.arena cimport release, reserve_in
from edgeopf._core.arithmetic cimport cx_add, cx_inverse, cx_mul, cx_mul_conj
from edgeopf._core.model cimport EO_GROUND, eo_coupling, eo_line
from edgeopf._core.newton.kernels cimport *
from edgeopf._core.wire cimport all_finite

from edgeopf.view import Conductor, Violation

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
)


cdef const Start* read_start(answer, const eo_bus* bus, Arena* arena) except? NULL:
    """NULL if the answer is no use."""
    if answer is None or answer.status != "optimal":
        return NULL
    cdef dict outputs = {output.row: output for output in answer.outputs}
    cdef tuple memory = tuple(answer.memory) if answer.method == "newton" else ()
    cdef int k, points = 1 if bus.phases == NULL else bus.phases.count
    cdef Start* start = <Start*>reserve_in(arena, sizeof(Start))
    cdef Memory* head
    start.is_rough = not memory
    if len(memory) >= HEAD and memory[0] == MEMORY_VERSION:
        head = <Memory*>reserve_in(arena, sizeof(Memory))
        for k in range(HEAD):
            (<double*>head)[k] = memory[k]
        start.place, memory = &head.place, memory[HEAD:]
        if not all_finite(head, sizeof(Memory)):
            return NULL
    if bus.phases == NULL:
        memory = (answer.va, answer.vm, answer.price_p, answer.price_q) + memory
    cdef size_t size = bus.generator_count * sizeof(eo_complex) + len(memory) * sizeof(double)
    start.outputs = <eo_complex*>reserve_in(arena, size)
    start.points = <eo_vector*>(start.outputs + bus.generator_count)
    start.multiplier_count = len(memory) - points * sizeof(eo_vector) // sizeof(double)
    if start.multiplier_count < 0:
        return NULL
    start.multipliers = <double*>(start.points + points)
    for k in range(bus.generator_count):
        if (output := outputs.get(bus.generators[k].row)) is not None:
            start.outputs[k] = eo_complex(output.p, output.q)
    for k in range(len(memory)):
        (<double*>start.points)[k] = memory[k]
    return start if all_finite(start.outputs, size) else NULL


cdef tuple write_memory(const eo_bus_block* block, Place place):
    cdef int k, points = block.width if block.bus.phases != NULL else 0
    cdef size_t size = sizeof(Memory) + points * sizeof(eo_vector)
    cdef Arena scratch = Arena(NULL, NULL)
    size += block.inequality_count * sizeof(double)
    cdef Memory* head = <Memory*>reserve_in(&scratch, size)
    cdef eo_vector* x = <eo_vector*>(head + 1)
    head.version = MEMORY_VERSION
    head.place = place
    for k in range(points):
        memcpy(x[k], block.points[block.own + k].x, sizeof(eo_vector))
        x[k][EO_PRICE_P] /= block.scales.cost
        x[k][EO_PRICE_Q] /= block.scales.cost
    eo_bus_block_multipliers(block, <double*>(x + points))
    try:
        return as_floats(<double*>head, size // sizeof(double))
    finally:
        release(&scratch)


cdef tuple as_floats(const double* numbers, int count):
    cdef tuple floats = PyTuple_New(count)
    cdef int k
    for k in range(count):
        number = <object>numbers[k]
        Py_INCREF(number)  # the tuple takes this reference over
        PyTuple_SetItem(floats, k, number)
    return floats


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
    cdef int k
    solution.vm, solution.va = own.vm, own.va
    solution.price_p, solution.price_q = own.price.re, own.price.im
    for k in range(block.size):
        if not all_finite(block.points[k].x, sizeof(eo_vector)):
            solution.vm = NAN
    for k in range(block.bus.generator_count):
        solution.outputs[k] = eo_bus_block_output(block, k, NEGLIGIBLE * block.scales.power)
    for k in range(block.bus.line_count):
        read_flow(iterate, &block.bus.lines[k], &solution.flows[k])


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


cdef object add_conductors(const Iterate* iterate, answer):
    cdef const eo_bus* bus = iterate.block.bus
    cdef const eo_line* line
    cdef list conductors = [], flows = list(answer.flows), far
    cdef Phasor seen
    cdef int k, end
    for k in range(bus.phases.count):
        seen = read_own(iterate, k)
        conductors.append(Conductor(seen.vm, seen.va, seen.price.re, seen.price.im))
    for k in range(bus.line_count):
        line, far = &bus.lines[k], []
        for end in range(line.coupling.count):
            if (end >= line.coupling.from_count) != line.side:
                seen = read_point(iterate, voltage_at(iterate, line, end), eo_complex(0, 0))
                far.append((seen.vm, seen.va))
        flows[line.view_index] = flows[line.view_index]._replace(far_phases=tuple(far))
    return answer._replace(conductors=tuple(conductors), flows=tuple(flows))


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
