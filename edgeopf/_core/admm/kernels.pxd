from edgeopf._core.model cimport eo_bus, eo_complex, eo_line


cdef extern from "common/arithmetic.h" nogil:
    eo_complex cx(double re, double im)
    eo_complex cx_scale(double k, eo_complex a)
    eo_complex cx_mul_conj(eo_complex a, eo_complex b)
    double cx_abs2(eo_complex a)


cdef extern from "admm/dispatch.h" nogil:
    ctypedef struct eo_unit:
        pass

    ctypedef struct eo_dispatch:
        eo_complex total

    void eo_dispatch_set(eo_dispatch* dispatch, int generator, eo_complex power)
    eo_complex eo_dispatch_output(const eo_dispatch* dispatch, int generator)


cdef extern from "admm/bus_update.h" nogil:
    ctypedef struct eo_bus_target:
        eo_complex voltage, current
        double voltage_weight, current_weight
        eo_complex offer

    ctypedef struct eo_bus_update:
        eo_dispatch dispatch
        eo_complex voltage

    void eo_bus_update_setup(eo_bus_update* x, const eo_bus* bus, double cost_scale, eo_unit* units)
    int eo_bus_update_solve(eo_bus_update* x, const eo_bus_target* target)
    eo_complex eo_bus_update_price(const eo_bus_update* x, const eo_bus_target* target)
    int eo_bus_update_solve_safely(eo_bus_update* x, const eo_bus_target* target)


cdef extern from "admm/line_update.h" nogil:
    ctypedef struct eo_line_target:
        eo_complex value[4]
        double weight[4]
        eo_complex offer[2]

    ctypedef struct eo_line_update:
        pass

    void eo_line_update_setup(eo_line_update* y, const eo_line* line)
    int eo_line_update_solve(const eo_line_update* y, const eo_line_target* t, eo_complex* result)


cdef extern from "admm/iteration.h" nogil:
    ctypedef struct eo_admm_island:
        double power_scale, cost_scale
        int height
        bint meshed

    ctypedef struct eo_admm_end:
        eo_complex state[2]
        double weight[2]

    ctypedef struct eo_admm_iterate:
        eo_complex offer, voltage, price
        eo_complex* x
        eo_complex* y
        eo_complex* state
        eo_complex* far_voltage
        eo_complex* output
        double* weight

    ctypedef struct eo_admm:
        eo_admm_island island
        int ends
        eo_admm_iterate now
        eo_bus_update update
        eo_bus_target target
        double home

    size_t eo_admm_size(const eo_bus* bus)
    size_t eo_admm_iterate_size(const eo_bus* bus)
    void eo_admm_setup(eo_admm* a, const eo_bus* bus, eo_admm_island island, void* memory)
    eo_admm_iterate eo_admm_copy(const eo_admm* a, void* memory)
    void eo_admm_rotate(eo_admm* a, double angle)
    void eo_admm_infer_multiplier(eo_admm* a, int end, eo_complex far_offer)
    eo_admm_end eo_admm_own_end(const eo_admm* a, int end)
    void eo_admm_y_update(eo_admm* a, int end, const eo_admm_end* far, eo_complex far_offer)
    void eo_admm_adapt(eo_admm* a, int epoch)
    void eo_admm_x_update(eo_admm* a)
    void eo_admm_update_multipliers(eo_admm* a)


cdef extern from "admm/stop.h" nogil:
    enum:
        TALLY_NUMBERS "EO_ADMM_TALLY_NUMBERS"

    ctypedef struct eo_admm_tally:
        double cost, turn, drift, bus_residual, line_residual

    ctypedef enum eo_admm_verdict:
        EO_ADMM_GO_ON
        EO_ADMM_CONVERGED
        EO_ADMM_DIVERGED
        EO_ADMM_STALLED
        EO_ADMM_OUT_OF_ITERATIONS

    ctypedef struct eo_admm_judge:
        double primal, dual

    eo_admm_tally eo_admm_measure(const eo_admm* a, bint is_reference)
    void eo_admm_add_tally(eo_admm_tally* sum, const eo_admm_tally* part)
    eo_admm_verdict eo_admm_decide(
        eo_admm_judge* judge, const eo_admm_island* island, const eo_admm_tally* t, int iteration
    )
    double eo_admm_bus_residual(const eo_admm_iterate* it, int ends)
    double eo_admm_line_residual(const eo_admm_iterate* it, int end)
    double eo_admm_angle(eo_complex voltage, double near)


cdef extern from "admm/anderson.h" nogil:
    enum:
        EO_ANDERSON_SAMPLES

    ctypedef struct eo_anderson:
        int size
        double* steps
        double* states

    ctypedef struct eo_anderson_guard:
        pass

    void eo_anderson_add_step(
        eo_anderson* a, int sample, const double* x, const double* y, const double* weight,
        double share, bint new,
    )
    void eo_anderson_add_state(eo_anderson* a, int sample, const double* s, double share, bint new)
    void eo_anderson_add_products(const eo_anderson* a, int sample, double* products)
    void eo_anderson_weights(
        eo_anderson_guard* g, int count, const double* products, double* scratch, double* weights
    )
    void eo_anderson_mix(const eo_anderson* a, int count, const double* weights, double* state)
