"""The named tuples of edgeopf/view.py as they stand in a Packed, field for field."""

from libc.stdint cimport int64_t

from edgeopf._core.packed cimport Span

cdef struct CostRow:
    Span coefficients, points

cdef struct AdmittanceRow:
    Span g, b

cdef struct TerminalRow:
    int64_t first, second

cdef struct SourceRow:
    Span conductors, vm, va
    AdmittanceRow admittance

cdef struct GeneratorRow:
    int64_t row
    double p_min, p_max, q_min, q_max
    CostRow cost_p, cost_q
    double q_per_p, s_max
    Span capability, terminals, source

cdef struct CouplingRow:
    Span from_conductors, to_conductors
    AdmittanceRow admittance
    Span ratings

cdef struct LineRow:
    int64_t row, from_bus, to_bus
    double r, x, g_from, b_from, g_to, b_to, tap, shift, rating
    int64_t rates_current
    double angle_min, angle_max
    Span coupling

cdef struct PieceRow:
    double up_to
    Span terms

cdef struct LoadRow:
    TerminalRow terminal
    double p, q, rated_voltage
    Span law

cdef struct BandRow:
    TerminalRow terminal
    double v_min, v_max, base

cdef struct PhasesRow:
    Span nodes
    AdmittanceRow shunt
    Span loads, bands, sequence
    double unbalance_max

cdef struct ViewRow:
    int64_t id
    double p_load, q_load, g_shunt, b_shunt, v_min, v_max, reference_angle
    Span generators, lines, phases

cdef struct OutputRow:
    int64_t row
    double p, q

cdef struct FlowRow:
    int64_t row
    double p, q, far_vm, far_va
    Span far_phases

cdef struct ConductorRow:
    double vm, va, price_p, price_q

cdef struct ProgressRow:
    int64_t iteration
    double primal, dual, cost

cdef struct AnswerRow:
    int64_t id, status
    double vm, va, price_p, price_q
    Span outputs, flows, violations
    int64_t iterations, messages, bytes, hops, root, island_buses
    Span history, notes
    int64_t method
    Span memory
    double island_demand
    Span conductors
