# Copies a View into an agent's own memory.

cdef int load_view(Agent agent, view) except -1:
    cdef eo_bus* bus = &agent.bus
    cdef tuple generators, lines
    cdef int k
    (bus.id, bus.p_load, bus.q_load, bus.g_shunt, bus.b_shunt, bus.v_min, bus.v_max,
     reference_angle, generators, lines) = as_tuple(view)
    bus.is_reference = reference_angle is not None
    bus.reference_angle = reference_angle if bus.is_reference else 0
    bus.generator_count, bus.line_count = len(generators), len(lines)

    bus.lines = <eo_line*>agent.reserve(
        bus.line_count * (sizeof(eo_line) + sizeof(Port) + sizeof(int))
        + bus.generator_count * sizeof(eo_generator)
    )
    bus.generators = <eo_generator*>(bus.lines + bus.line_count)
    agent.ports = <Port*>(bus.generators + bus.generator_count)
    agent.view_order = <int*>(agent.ports + bus.line_count)
    for k in range(bus.generator_count):
        load_generator(agent, &bus.generators[k], generators[k])
    for k in range(bus.line_count):
        insert_line(agent, k, lines[k])
    group_ports(agent)
    return 0


cdef inline tuple as_tuple(record):
    """Let a named tuple be unpacked as fast as a plain one."""
    if not isinstance(record, tuple):
        raise TypeError(f"expected a named tuple, not {type(record).__name__}")
    return <tuple>record


cdef int load_generator(Agent agent, eo_generator* generator, record) except -1:
    (generator.row, generator.p_min, generator.p_max, generator.q_min, generator.q_max,
     cost_p, cost_q, q_per_p) = as_tuple(record)
    generator.tied = q_per_p is not None
    generator.q_per_p = q_per_p if generator.tied else 0
    load_cost(agent, &generator.cost_p, cost_p)
    return load_cost(agent, &generator.cost_q, cost_q)


cdef int load_cost(Agent agent, eo_cost* cost, record) except -1:
    cdef double* data
    cdef int k
    coefficients, points = as_tuple(record)
    if len(points) == 1:
        raise ValueError("a piecewise-linear cost needs two points or more")
    cost.piecewise = len(points) > 0
    cost.count = len(points) or len(coefficients)
    if cost.count == 0:
        return 0
    data = <double*>agent.reserve((1 + cost.piecewise) * cost.count * sizeof(double))
    for k in range(cost.count):
        if cost.piecewise:
            data[2 * k], data[2 * k + 1] = points[k]
        else:
            data[k] = coefficients[k]
    cost.data = data
    return 0


cdef int insert_line(Agent agent, int index, record) except -1:
    """Add the view's line `index`, keeping the lines sorted by neighbour and row.

    Until `group_ports`, ports[k].neighbour is the far bus of line k.
    """
    cdef eo_line line
    cdef eo_line* lines = agent.bus.lines
    cdef int64_t from_bus, to_bus, far
    cdef double r, x
    cdef int at = index
    (line.row, from_bus, to_bus, r, x, line.shunt[0].re, line.shunt[0].im, line.shunt[1].re,
     line.shunt[1].im, line.tap, line.shift, line.rating, line.rates_current, line.angle_min,
     line.angle_max) = as_tuple(record)
    if (from_bus == agent.bus.id) == (to_bus == agent.bus.id):
        raise ValueError(f"line {line.row} does not join bus {agent.bus.id} to another")
    line.series.re, line.series.im = r / (r * r + x * x), -x / (r * r + x * x)
    line.side, line.port = to_bus == agent.bus.id, 0
    far = from_bus if line.side else to_bus
    while at > 0 and (
        agent.ports[at - 1].neighbour > far
        or agent.ports[at - 1].neighbour == far and lines[at - 1].row > line.row
    ):
        lines[at], agent.ports[at] = lines[at - 1], agent.ports[at - 1]
        agent.view_order[at] = agent.view_order[at - 1]
        at -= 1
    lines[at], agent.ports[at].neighbour, agent.view_order[at] = line, far, index
    return 0


cdef void group_ports(Agent agent) noexcept:
    cdef Port* port = NULL
    cdef int k
    for k in range(agent.bus.line_count):
        if port == NULL or port.neighbour != agent.ports[k].neighbour:
            port = &agent.ports[agent.port_count]
            port.neighbour, port.first_line = agent.ports[k].neighbour, k
            agent.port_count += 1
        port.line_count += 1
        agent.bus.lines[k].port = agent.port_count - 1
