from libc.stdint cimport int64_t


cdef extern from "common/model.h" nogil:
    ctypedef struct eo_complex:
        double re, im

    enum:
        EO_GROUND, EO_MAX_CONDUCTORS
    const double EO_HIGHEST_VOLTAGE

    ctypedef struct eo_terminal:
        int first "from", second "to"

    ctypedef struct eo_term:
        double p, q, exponent

    ctypedef struct eo_piece:
        double up_to
        eo_term* terms
        int term_count

    ctypedef struct eo_load:
        eo_terminal terminal
        eo_complex power
        double rated_voltage
        eo_piece* law
        int piece_count

    ctypedef struct eo_band:
        eo_terminal terminal
        double v_min, v_max, base

    ctypedef struct eo_source:
        int count
        int* conductors
        eo_complex* voltages
        eo_complex* admittance

    ctypedef struct eo_coupling:
        int from_count, count
        int* conductors
        eo_complex* admittance
        double* ratings

    ctypedef struct eo_phases:
        int count, load_count, band_count
        int* nodes
        eo_complex* shunt
        eo_load* loads
        eo_band* bands
        int* sequence
        double unbalance_max

    ctypedef struct eo_cost:
        const double* data
        int count
        bint piecewise

    ctypedef struct eo_half_plane:
        eo_complex normal
        double bound

    ctypedef struct eo_generator:
        double p_min, p_max, q_min, q_max, q_per_p, s_max
        eo_half_plane* capability
        eo_terminal* terminals
        eo_source* source
        int capability_count, terminal_count
        eo_cost cost_p, cost_q
        int64_t row
        bint tied

    ctypedef struct eo_line:
        eo_complex series
        eo_complex shunt[2]
        double tap, shift, rating, angle_min, angle_max
        eo_coupling* coupling
        int64_t row, far_bus
        int side, port, view_index
        bint rates_current

    ctypedef struct eo_bus:
        int64_t id
        double p_load, q_load, g_shunt, b_shunt, v_min, v_max, reference_angle
        eo_generator* generators
        eo_line* lines
        eo_phases* phases
        int generator_count, line_count, port_count
        bint is_reference

    double eo_cost_at(const eo_cost* cost, double power, double* slope, double* curvature)
    void eo_line_currents(const eo_line* line, const eo_complex* voltage, eo_complex* current)
