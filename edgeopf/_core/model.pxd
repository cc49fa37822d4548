from libc.stdint cimport int64_t


cdef extern from "common/model.h" nogil:
    ctypedef struct eo_complex:
        double re, im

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
        int capability_count
        eo_cost cost_p, cost_q
        int64_t row
        bint tied

    ctypedef struct eo_line:
        eo_complex series
        eo_complex shunt[2]
        double tap, shift, rating, angle_min, angle_max
        int64_t row, far_bus
        int side, port, view_index
        bint rates_current

    ctypedef struct eo_bus:
        int64_t id
        double p_load, q_load, g_shunt, b_shunt, v_min, v_max, reference_angle
        eo_generator* generators
        eo_line* lines
        int generator_count, line_count, port_count
        bint is_reference

    double eo_cost_at(const eo_cost* cost, double power, double* slope, double* curvature)
    void eo_line_currents(const eo_line* line, const eo_complex* voltage, eo_complex* current)
