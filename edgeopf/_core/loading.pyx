"""Copy a View into the C structs that the kernels read."""

from cpython.tuple cimport PyTuple_GetSlice, PyTuple_Size
from libc.math cimport INFINITY, cos, sin
from libc.stdint cimport int64_t

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.model cimport *


cdef int load_view(view, eo_bus* bus, Arena* arena) except -1:
    cdef tuple generators, lines
    cdef int k
    (bus.id, bus.p_load, bus.q_load, bus.g_shunt, bus.b_shunt, bus.v_min, bus.v_max,
     reference_angle, generators, lines, phases) = as_tuple(view)
    if phases is not None:
        bus.phases = load_phases(phases, arena)
    bus.is_reference = reference_angle is not None
    bus.reference_angle = reference_angle if bus.is_reference else 0
    bus.generator_count, bus.line_count = len(generators), len(lines)
    bus.lines = <eo_line*>reserve_in(
        arena, bus.line_count * sizeof(eo_line) + bus.generator_count * sizeof(eo_generator)
    )
    bus.generators = <eo_generator*>(bus.lines + bus.line_count)
    for k in range(bus.generator_count):
        load_generator(generators[k], &bus.generators[k], bus.phases, arena)
    for k in range(bus.line_count):
        insert_line(lines[k], bus, k, arena)
    for k in range(bus.line_count):
        bus.port_count += k == 0 or bus.lines[k].far_bus != bus.lines[k - 1].far_bus
        bus.lines[k].port = bus.port_count - 1
    return 0


cdef inline tuple as_tuple(record):
    """A plain copy: under the limited API, a named tuple's items are fetched by a method call."""
    if not isinstance(record, tuple):
        raise TypeError(f"expected a named tuple, not {type(record).__name__}")
    return PyTuple_GetSlice(record, 0, PyTuple_Size(record))


cdef int load_generator(record, eo_generator* generator, eo_phases* phases, Arena* arena) except -1:
    cdef int k
    (generator.row, generator.p_min, generator.p_max, generator.q_min, generator.q_max,
     cost_p, cost_q, q_per_p, generator.s_max, capability, terminals, source) = as_tuple(record)
    if bool(terminals) + (source is not None) != (phases != NULL):
        raise ValueError(f"generator {generator.row} does not fit its bus's phases")
    if source is not None:
        generator.source = load_source(source, phases.count, arena)
    elif terminals:
        generator.terminals = <eo_terminal*>reserve_in(arena, len(terminals) * sizeof(eo_terminal))
        generator.terminal_count = len(terminals)
        for k in range(generator.terminal_count):
            generator.terminals[k] = load_terminal(terminals[k], phases.count)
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


cdef int insert_line(record, eo_bus* bus, int index, Arena* arena) except -1:
    """Add the view's line `index`, keeping the lines sorted by neighbour and row."""
    cdef eo_line line
    cdef int64_t from_bus, to_bus
    cdef double r, x
    cdef int at = index
    (line.row, from_bus, to_bus, r, x, line.shunt[0].re, line.shunt[0].im, line.shunt[1].re,
     line.shunt[1].im, line.tap, line.shift, line.rating, line.rates_current, line.angle_min,
     line.angle_max, coupling) = as_tuple(record)
    if (from_bus == bus.id) == (to_bus == bus.id):
        raise ValueError(f"line {line.row} does not join bus {bus.id} to another")
    line.series.re, line.series.im = r / (r * r + x * x), -x / (r * r + x * x)
    line.side, line.port, line.view_index = to_bus == bus.id, 0, index
    line.far_bus = from_bus if line.side else to_bus
    if (coupling is None) != (bus.phases == NULL):
        raise ValueError(f"line {line.row} does not fit the phases of bus {bus.id}")
    line.coupling = NULL if coupling is None else load_coupling(coupling, bus, line.side, arena)
    while at > 0 and precedes(&line, &bus.lines[at - 1]):
        bus.lines[at] = bus.lines[at - 1]
        at -= 1
    bus.lines[at] = line
    return 0


cdef inline bint precedes(const eo_line* a, const eo_line* b) noexcept:
    return a.far_bus < b.far_bus or a.far_bus == b.far_bus and a.row < b.row


cdef int check_conductor(int conductor, int count) except -1:
    if not 0 <= conductor < count:
        raise ValueError(f"a bus with {count} conductors has no conductor {conductor}")
    return conductor


cdef int* load_conductors(conductors, int count, Arena* arena) except NULL:
    cdef int* found = <int*>reserve_in(arena, len(conductors) * sizeof(int))
    cdef int k
    for k in range(len(conductors)):
        found[k] = check_conductor(conductors[k], count)
    return found


cdef eo_terminal load_terminal(record, int count) except *:
    cdef eo_terminal terminal
    terminal.first, terminal.second = record
    check_conductor(terminal.first, count)
    if terminal.second != EO_GROUND:
        check_conductor(terminal.second, count)
    return terminal


cdef eo_complex* load_admittance(record, int count, Arena* arena) except NULL:
    cdef tuple g, b
    cdef int k
    g, b = as_tuple(record)
    if not 0 < len(g) == len(b) == count * count:
        raise ValueError(f"an admittance over {count} conductors needs {count * count} entries")
    cdef eo_complex* matrix = <eo_complex*>reserve_in(arena, len(g) * sizeof(eo_complex))
    for k in range(count * count):
        matrix[k].re, matrix[k].im = g[k], b[k]
    return matrix


cdef eo_phases* load_phases(record, Arena* arena) except NULL:
    cdef eo_phases* phases = <eo_phases*>reserve_in(arena, sizeof(eo_phases))
    cdef eo_band* band
    cdef int k
    nodes, shunt, loads, bands, sequence, phases.unbalance_max = as_tuple(record)
    phases.count, phases.load_count, phases.band_count = len(nodes), len(loads), len(bands)
    if not 0 < phases.count <= EO_MAX_CONDUCTORS or len(sequence) not in (0, 3):
        raise ValueError(f"a bus has 1 to {EO_MAX_CONDUCTORS} conductors, and 0 or 3 in sequence")
    cdef size_t size = len(loads) * sizeof(eo_load) + len(bands) * sizeof(eo_band)
    phases.loads = <eo_load*>reserve_in(arena, size + len(nodes) * sizeof(int))
    phases.bands = <eo_band*>(phases.loads + phases.load_count)
    phases.nodes = <int*>(phases.bands + phases.band_count)
    for k in range(phases.count):
        phases.nodes[k] = nodes[k]
    if shunt.g:
        phases.shunt = load_admittance(shunt, phases.count, arena)
    for k in range(phases.load_count):
        load_load(loads[k], &phases.loads[k], phases.count, arena)
    for k in range(phases.band_count):
        band = &phases.bands[k]
        terminal, band.v_min, band.v_max, band.base = as_tuple(bands[k])
        band.terminal = load_terminal(terminal, phases.count)
    if sequence and phases.unbalance_max < INFINITY:
        phases.sequence = load_conductors(sequence, phases.count, arena)
    return phases


cdef int load_load(record, eo_load* load, int count, Arena* arena) except -1:
    cdef eo_piece* piece
    cdef eo_term* term
    cdef int k, t
    terminal, load.power.re, load.power.im, load.rated_voltage, law = as_tuple(record)
    load.terminal, load.piece_count = load_terminal(terminal, count), len(law)
    load.law = <eo_piece*>reserve_in(arena, load.piece_count * sizeof(eo_piece))
    for k in range(load.piece_count):
        piece = &load.law[k]
        piece.up_to, terms = as_tuple(law[k])
        piece.term_count = len(terms)
        piece.terms = <eo_term*>reserve_in(arena, piece.term_count * sizeof(eo_term))
        for t in range(piece.term_count):
            term = &piece.terms[t]
            term.p, term.q, term.exponent = terms[t]
    return 0


cdef eo_source* load_source(record, int count, Arena* arena) except NULL:
    cdef eo_source* source = <eo_source*>reserve_in(arena, sizeof(eo_source))
    cdef double vm, va
    cdef int k
    conductors, magnitudes, angles, admittance = as_tuple(record)
    source.count, source.conductors = len(conductors), load_conductors(conductors, count, arena)
    source.admittance = load_admittance(admittance, source.count, arena)
    source.voltages = <eo_complex*>reserve_in(arena, source.count * sizeof(eo_complex))
    if not len(magnitudes) == len(angles) == source.count:
        raise ValueError("a source needs a voltage for each of its conductors")
    for k in range(source.count):
        vm, va = magnitudes[k], angles[k]
        source.voltages[k] = eo_complex(vm * cos(va), vm * sin(va))
    return source


cdef eo_coupling* load_coupling(record, const eo_bus* bus, int side, Arena* arena) except NULL:
    cdef eo_coupling* coupling = <eo_coupling*>reserve_in(arena, sizeof(eo_coupling))
    cdef int k
    at_from, at_to, admittance, ratings = as_tuple(record)
    coupling.from_count, coupling.count = len(at_from), len(at_from) + len(at_to)
    if not at_from or not at_to or len(ratings) not in (0, coupling.count):
        raise ValueError("a line needs conductors at both ends, and a rating for each or for none")
    for conductor in at_to if side else at_from:
        check_conductor(conductor, bus.phases.count)
    coupling.conductors = load_conductors(at_from + at_to, EO_MAX_CONDUCTORS, arena)
    coupling.admittance = load_admittance(admittance, coupling.count, arena)
    if ratings:
        coupling.ratings = <double*>reserve_in(arena, coupling.count * sizeof(double))
        for k in range(coupling.count):
            coupling.ratings[k] = ratings[k]
    return coupling
