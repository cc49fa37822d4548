"""Copy a View into the C structs that the kernels read."""

from libc.stdint cimport int64_t

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.model cimport eo_cost, eo_generator, eo_half_plane, eo_line


cdef int load_view(view, eo_bus* bus, Arena* arena) except -1:
    cdef tuple generators, lines
    cdef int k
    (bus.id, bus.p_load, bus.q_load, bus.g_shunt, bus.b_shunt, bus.v_min, bus.v_max,
     reference_angle, generators, lines) = as_tuple(view)
    bus.is_reference = reference_angle is not None
    bus.reference_angle = reference_angle if bus.is_reference else 0
    bus.generator_count, bus.line_count = len(generators), len(lines)
    bus.lines = <eo_line*>reserve_in(
        arena, bus.line_count * sizeof(eo_line) + bus.generator_count * sizeof(eo_generator)
    )
    bus.generators = <eo_generator*>(bus.lines + bus.line_count)
    for k in range(bus.generator_count):
        load_generator(generators[k], &bus.generators[k], arena)
    for k in range(bus.line_count):
        insert_line(lines[k], bus, k)
    for k in range(bus.line_count):
        bus.port_count += k == 0 or bus.lines[k].far_bus != bus.lines[k - 1].far_bus
        bus.lines[k].port = bus.port_count - 1
    return 0


cdef inline tuple as_tuple(record):
    """Let a named tuple be unpacked as fast as a plain one."""
    if not isinstance(record, tuple):
        raise TypeError(f"expected a named tuple, not {type(record).__name__}")
    return <tuple>record


cdef int load_generator(record, eo_generator* generator, Arena* arena) except -1:
    (generator.row, generator.p_min, generator.p_max, generator.q_min, generator.q_max,
     cost_p, cost_q, q_per_p, generator.s_max, capability) = as_tuple(record)
    load_capability(capability, generator, arena)
    generator.tied = q_per_p is not None
    generator.q_per_p = q_per_p if generator.tied else 0
    load_cost(cost_p, &generator.cost_p, arena)
    return load_cost(cost_q, &generator.cost_q, arena)


cdef int load_capability(planes, eo_generator* generator, Arena* arena) except -1:
    cdef eo_half_plane* plane
    cdef int k, count = len(planes)
    if count:
        generator.capability = <eo_half_plane*>reserve_in(arena, count * sizeof(eo_half_plane))
    generator.capability_count = count
    for k in range(count):
        plane = &generator.capability[k]
        plane.normal.re, plane.normal.im, plane.bound = planes[k]
    return 0


cdef int load_cost(record, eo_cost* cost, Arena* arena) except -1:
    cdef double* data
    cdef int k
    coefficients, points = as_tuple(record)
    if len(points) == 1:
        raise ValueError("a piecewise-linear cost needs two points or more")
    cost.piecewise = len(points) > 0
    cost.count = len(points) or len(coefficients)
    if cost.count == 0:
        return 0
    data = <double*>reserve_in(arena, (1 + cost.piecewise) * cost.count * sizeof(double))
    for k in range(cost.count):
        if cost.piecewise:
            data[2 * k], data[2 * k + 1] = points[k]
        else:
            data[k] = coefficients[k]
    cost.data = data
    return 0


cdef int insert_line(record, eo_bus* bus, int index) except -1:
    """Add the view's line `index`, keeping the lines sorted by neighbour and row."""
    cdef eo_line line
    cdef int64_t from_bus, to_bus
    cdef double r, x
    cdef int at = index
    (line.row, from_bus, to_bus, r, x, line.shunt[0].re, line.shunt[0].im, line.shunt[1].re,
     line.shunt[1].im, line.tap, line.shift, line.rating, line.rates_current, line.angle_min,
     line.angle_max) = as_tuple(record)
    if (from_bus == bus.id) == (to_bus == bus.id):
        raise ValueError(f"line {line.row} does not join bus {bus.id} to another")
    line.series.re, line.series.im = r / (r * r + x * x), -x / (r * r + x * x)
    line.side, line.port, line.view_index = to_bus == bus.id, 0, index
    line.far_bus = from_bus if line.side else to_bus
    while at > 0 and precedes(&line, &bus.lines[at - 1]):
        bus.lines[at] = bus.lines[at - 1]
        at -= 1
    bus.lines[at] = line
    return 0


cdef inline bint precedes(const eo_line* a, const eo_line* b) noexcept:
    return a.far_bus < b.far_bus or a.far_bus == b.far_bus and a.row < b.row
