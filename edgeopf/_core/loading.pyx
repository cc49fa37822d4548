"""Copy one packed View into the C structs that the kernels read. The agent keeps only the copy."""

from libc.math cimport INFINITY, cos, isnan, sin
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from edgeopf._core.arena cimport reserve_in
from edgeopf._core.model cimport *
from edgeopf._core.packed cimport Span
from edgeopf._core.rows cimport *

# Where a view is read from, and where its copy goes.
cdef struct Loader:
    const Cell* cells
    Arena* arena
    int conductors  # of the bus; 0 if it has no phases


cdef int load_view(const ViewRow* view, const Cell* cells, eo_bus* bus, Arena* arena) except -1:
    cdef Loader loader = Loader(cells, arena, 0)
    cdef const LineRow* lines = <const LineRow*>at(&loader, view.lines)
    cdef int k
    load_bus(&loader, view, bus)
    bus.line_count = view.lines.count
    bus.lines = <eo_line*>reserve_in(arena, bus.line_count * sizeof(eo_line))
    for k in range(bus.line_count):
        insert_line(&loader, &lines[k], bus, k)
    for k in range(bus.line_count):
        bus.port_count += k == 0 or bus.lines[k].far_bus != bus.lines[k - 1].far_bus
        bus.lines[k].port = bus.port_count - 1
    return 0


cdef int load_period(
    const ViewRow* view, const Cell* cells, const eo_bus* first, eo_bus* bus, Arena* arena
) except -1:
    """A later period of a plan, which shares the lines of the first."""
    cdef Loader loader = Loader(cells, arena, 0)
    cdef int k
    load_bus(&loader, view, bus)
    bus.lines, bus.line_count, bus.port_count = first.lines, first.line_count, first.port_count
    cdef bint fits = (
        bus.id == first.id and bus.generator_count == first.generator_count
        and loader.conductors == (0 if first.phases == NULL else first.phases.count)
    )
    for k in range(bus.generator_count * fits):
        fits &= bus.generators[k].row == first.generators[k].row
    if not fits:
        raise ValueError(f"bus {first.id} has other generators or conductors in a later period")
    return 0


cdef int load_bus(Loader* loader, const ViewRow* view, eo_bus* bus) except -1:
    """All but the lines."""
    cdef const GeneratorRow* generators = <const GeneratorRow*>at(loader, view.generators)
    cdef int k
    bus.id, bus.p_load, bus.q_load = view.id, view.p_load, view.q_load
    bus.g_shunt, bus.b_shunt = view.g_shunt, view.b_shunt
    bus.v_min, bus.v_max = view.v_min, view.v_max
    if view.phases.count:
        bus.phases = load_phases(loader, <const PhasesRow*>at(loader, view.phases))
    bus.is_reference = not isnan(view.reference_angle)
    bus.reference_angle = view.reference_angle if bus.is_reference else 0
    bus.generator_count = view.generators.count
    bus.generators = <eo_generator*>reserve_in(
        loader.arena, bus.generator_count * sizeof(eo_generator)
    )
    for k in range(bus.generator_count):
        load_generator(loader, &generators[k], &bus.generators[k])
    return 0


cdef inline const Cell* at(const Loader* loader, Span span) noexcept:
    return loader.cells + span.first


cdef inline void* copy(const Loader* loader, Span span, size_t size) except? NULL:
    """For records of `size` bytes that are all doubles. NULL if there are none."""
    if span.count == 0:
        return NULL
    return memcpy(reserve_in(loader.arena, span.count * size), at(loader, span), span.count * size)


cdef int load_generator(const Loader* loader, const GeneratorRow* row, eo_generator* out) except -1:
    cdef const TerminalRow* terminals = <const TerminalRow*>at(loader, row.terminals)
    cdef int k
    out.row, out.s_max = row.row, row.s_max
    out.p_min, out.p_max, out.q_min, out.q_max = row.p_min, row.p_max, row.q_min, row.q_max
    if (row.terminals.count > 0) + row.source.count != (loader.conductors > 0):
        raise ValueError(f"generator {row.row} does not fit its bus's phases")
    if row.source.count:
        out.source = load_source(loader, <const SourceRow*>at(loader, row.source))
    elif row.terminals.count:
        out.terminal_count = row.terminals.count
        out.terminals = <eo_terminal*>reserve_in(
            loader.arena, out.terminal_count * sizeof(eo_terminal)
        )
        for k in range(out.terminal_count):
            out.terminals[k] = load_terminal(loader, terminals[k])
    out.capability = <eo_half_plane*>copy(loader, row.capability, sizeof(eo_half_plane))
    out.capability_count = row.capability.count
    out.tied = not isnan(row.q_per_p)
    out.q_per_p = row.q_per_p if out.tied else 0
    load_cost(loader, row.cost_p, &out.cost_p)
    return load_cost(loader, row.cost_q, &out.cost_q)


cdef int load_cost(const Loader* loader, CostRow row, eo_cost* cost) except -1:
    cdef Span data = row.points if row.points.count else row.coefficients
    if row.points.count == 1:
        raise ValueError("a piecewise-linear cost needs two points or more")
    cost.piecewise, cost.count = row.points.count > 0, data.count
    cost.data = <double*>copy(loader, data, (1 + cost.piecewise) * sizeof(double))
    return 0


cdef int insert_line(const Loader* loader, const LineRow* row, eo_bus* bus, int index) except -1:
    """Add the view's line `index`, keeping the lines sorted by neighbour and row."""
    cdef eo_line line
    cdef double square = row.r * row.r + row.x * row.x
    cdef int place = index
    if (row.from_bus == bus.id) == (row.to_bus == bus.id):
        raise ValueError(f"line {row.row} does not join bus {bus.id} to another")
    if row.coupling.count != (loader.conductors > 0):
        raise ValueError(f"line {row.row} does not fit the phases of bus {bus.id}")
    line.row, line.series = row.row, eo_complex(row.r / square, -row.x / square)
    line.shunt[0] = eo_complex(row.g_from, row.b_from)
    line.shunt[1] = eo_complex(row.g_to, row.b_to)
    line.tap, line.shift, line.rating = row.tap, row.shift, row.rating
    line.rates_current = row.rates_current != 0
    line.angle_min, line.angle_max = row.angle_min, row.angle_max
    line.side, line.port, line.view_index = row.to_bus == bus.id, 0, index
    line.far_bus, line.coupling = row.from_bus if line.side else row.to_bus, NULL
    if row.coupling.count:
        line.coupling = load_coupling(loader, <CouplingRow*>at(loader, row.coupling), line.side)
    while place > 0 and precedes(&line, &bus.lines[place - 1]):
        bus.lines[place] = bus.lines[place - 1]
        place -= 1
    bus.lines[place] = line
    return 0


cdef inline bint precedes(const eo_line* a, const eo_line* b) noexcept:
    return a.far_bus < b.far_bus or a.far_bus == b.far_bus and a.row < b.row


cdef inline int check_conductor(int64_t conductor, int count) except -1:
    if not 0 <= conductor < count:
        raise ValueError(f"a bus with {count} conductors has no conductor {conductor}")
    return conductor


cdef int load_conductors(const Loader* loader, Span span, int count, int* out) except -1:
    cdef int k
    for k in range(span.count):
        out[k] = check_conductor(at(loader, span)[k].whole, count)
    return 0


cdef eo_terminal load_terminal(const Loader* loader, TerminalRow row) except *:
    check_conductor(row.first, loader.conductors)
    if row.second != EO_GROUND:
        check_conductor(row.second, loader.conductors)
    return eo_terminal(row.first, row.second)


cdef eo_complex* load_admittance(const Loader* loader, AdmittanceRow row, int count) except NULL:
    cdef int k
    if not 0 < row.g.count == row.b.count == <int64_t>count * count:
        raise ValueError(f"an admittance over {count} conductors needs {count * count} entries")
    cdef eo_complex* matrix = <eo_complex*>reserve_in(
        loader.arena, row.g.count * sizeof(eo_complex)
    )
    for k in range(row.g.count):
        matrix[k] = eo_complex(at(loader, row.g)[k].number, at(loader, row.b)[k].number)
    return matrix


cdef eo_phases* load_phases(Loader* loader, const PhasesRow* row) except NULL:
    cdef const BandRow* bands = <const BandRow*>at(loader, row.bands)
    cdef int k, count = row.nodes.count
    if not 0 < count <= EO_MAX_CONDUCTORS or row.sequence.count not in (0, 3):
        raise ValueError(f"a bus has 1 to {EO_MAX_CONDUCTORS} conductors, and 0 or 3 in sequence")
    cdef eo_phases* phases = <eo_phases*>reserve_in(
        loader.arena,
        sizeof(eo_phases) + row.loads.count * sizeof(eo_load) + row.bands.count * sizeof(eo_band)
        + (count + row.sequence.count) * sizeof(int),
    )
    phases.count = loader.conductors = count
    phases.load_count, phases.band_count = row.loads.count, row.bands.count
    phases.loads = <eo_load*>(phases + 1)
    phases.bands = <eo_band*>(phases.loads + phases.load_count)
    phases.nodes = <int*>(phases.bands + phases.band_count)
    for k in range(count):
        phases.nodes[k] = at(loader, row.nodes)[k].whole
    if row.shunt.g.count:
        phases.shunt = load_admittance(loader, row.shunt, count)
    for k in range(phases.load_count):
        load_load(loader, <const LoadRow*>at(loader, row.loads) + k, &phases.loads[k])
    for k in range(phases.band_count):
        phases.bands[k] = eo_band(
            load_terminal(loader, bands[k].terminal), bands[k].v_min, bands[k].v_max, bands[k].base
        )
    phases.unbalance_max = row.unbalance_max
    if row.sequence.count and phases.unbalance_max < INFINITY:
        phases.sequence = phases.nodes + count
        load_conductors(loader, row.sequence, count, phases.sequence)
    return phases


cdef int load_load(const Loader* loader, const LoadRow* row, eo_load* load) except -1:
    cdef const PieceRow* law = <const PieceRow*>at(loader, row.law)
    cdef int k
    load.terminal, load.power = load_terminal(loader, row.terminal), eo_complex(row.p, row.q)
    load.rated_voltage, load.piece_count = row.rated_voltage, row.law.count
    load.law = <eo_piece*>reserve_in(loader.arena, load.piece_count * sizeof(eo_piece))
    for k in range(load.piece_count):
        load.law[k].up_to, load.law[k].term_count = law[k].up_to, law[k].terms.count
        load.law[k].terms = <eo_term*>copy(loader, law[k].terms, sizeof(eo_term))
    return 0


cdef eo_source* load_source(const Loader* loader, const SourceRow* row) except NULL:
    cdef int k, count = row.conductors.count
    cdef double vm, va
    if not row.vm.count == row.va.count == count:
        raise ValueError("a source needs a voltage for each of its conductors")
    cdef eo_source* source = <eo_source*>reserve_in(loader.arena, sizeof(eo_source))
    source.count, source.admittance = count, load_admittance(loader, row.admittance, count)
    source.voltages = <eo_complex*>reserve_in(
        loader.arena, count * (sizeof(eo_complex) + sizeof(int))
    )
    source.conductors = <int*>(source.voltages + count)
    load_conductors(loader, row.conductors, loader.conductors, source.conductors)
    for k in range(count):
        vm, va = at(loader, row.vm)[k].number, at(loader, row.va)[k].number
        source.voltages[k] = eo_complex(vm * cos(va), vm * sin(va))
    return source


cdef eo_coupling* load_coupling(const Loader* loader, const CouplingRow* row, int side) except NULL:
    cdef int at_from = row.from_conductors.count, count = at_from + row.to_conductors.count
    cdef int[2] limits = [EO_MAX_CONDUCTORS, EO_MAX_CONDUCTORS]
    if not 0 < at_from < count or row.ratings.count not in (0, count):
        raise ValueError("a line needs conductors at both ends, and a rating for each or for none")
    cdef eo_coupling* coupling = <eo_coupling*>reserve_in(
        loader.arena, sizeof(eo_coupling) + count * sizeof(int)
    )
    coupling.from_count, coupling.count, coupling.conductors = at_from, count, <int*>(coupling + 1)
    limits[side] = loader.conductors
    load_conductors(loader, row.from_conductors, limits[0], coupling.conductors)
    load_conductors(loader, row.to_conductors, limits[1], coupling.conductors + at_from)
    coupling.admittance = load_admittance(loader, row.admittance, count)
    coupling.ratings = <double*>copy(loader, row.ratings, sizeof(double))
    return coupling
