from edgeopf._core.model cimport eo_bus, eo_complex


cdef extern from "admm/bus_update.h" nogil:
    ctypedef struct eo_dispatch:
        pass

    ctypedef struct eo_bus_update:
        eo_dispatch dispatch
        eo_complex voltage

    void eo_dispatch_set(eo_dispatch* dispatch, int generator, eo_complex power)
    eo_complex eo_dispatch_output(const eo_dispatch* dispatch, int generator)


cdef extern from "admm/schedule.h" nogil:
    ctypedef struct eo_schedule:
        int height, checks_kept, epoch, began, ends, stride, period

    eo_schedule eo_schedule_make(int height, int limit)
    void eo_schedule_next_epoch(eo_schedule* s)
    int eo_tick_at(const eo_schedule* s, int iteration)
    int eo_sample_at(const eo_schedule* s, int iteration)
    bint eo_opens_sample(const eo_schedule* s, int iteration)
    int eo_products_at(const eo_schedule* s, int iteration)
    int eo_weights_at(const eo_schedule* s, int iteration)
    bint eo_is_checked(const eo_schedule* s, int iteration)
    int eo_slot_of(const eo_schedule* s, int iteration)


cdef extern from "admm/iteration.h" nogil:
    ctypedef struct eo_admm_island:
        double power_scale, cost_scale
        int height
        bint meshed
        eo_complex first_price

    ctypedef struct eo_admm_end:
        eo_complex state[2]
        double rho[2]

    ctypedef struct eo_admm_iterate:
        eo_complex price_estimate, voltage, price
        eo_complex* x
        eo_complex* y
        eo_complex* state
        eo_complex* far_voltage
        eo_complex* output
        double* rho

    ctypedef struct eo_admm:
        const eo_bus* bus
        eo_admm_island island
        int ends
        eo_admm_iterate now
        eo_bus_update update
        double home

    size_t eo_admm_size(const eo_bus* bus)
    size_t eo_admm_iterate_size(const eo_bus* bus)
    void eo_admm_setup(eo_admm* a, const eo_bus* bus, eo_admm_island island, void* memory)
    eo_admm_iterate eo_admm_copy(const eo_admm* a, void* memory)
    void eo_admm_rotate(eo_admm* a, double angle)
    void eo_admm_infer_multiplier(eo_admm* a, int end, eo_complex far_estimate)
    eo_admm_end eo_admm_own_end(const eo_admm* a, int end)
    void eo_admm_y_update(eo_admm* a, int end, const eo_admm_end* far, eo_complex far_estimate)
    void eo_admm_adapt(eo_admm* a, int epoch)
    void eo_admm_convexify(eo_admm* a, double perturbation, bint flat_start)
    void eo_admm_x_update(eo_admm* a)
    void eo_admm_update_multipliers(eo_admm* a)


cdef extern from "admm/stop.h" nogil:
    ctypedef struct eo_admm_sums:
        double cost, turn, drift, bus_residual, line_residual

    ctypedef enum eo_admm_verdict:
        EO_ADMM_GO_ON
        EO_ADMM_CONVERGED
        EO_ADMM_DIVERGED
        EO_ADMM_STALLED
        EO_ADMM_UNSTABLE
        EO_ADMM_OUT_OF_ITERATIONS

    ctypedef struct eo_admm_judge:
        double primal, dual

    eo_admm_sums eo_admm_measure(const eo_admm* a, bint is_reference)
    void eo_admm_add_sums(eo_admm_sums* sum, const eo_admm_sums* part)
    double eo_admm_next_perturbation(eo_admm_judge* judge, int ends)
    eo_admm_verdict eo_admm_decide(
        eo_admm_judge* judge, const eo_admm_island* island, const eo_admm_sums* t, int iteration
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
        eo_anderson* a, int sample, const double* x, const double* y, const double* rho,
        double share, bint new,
    )
    void eo_anderson_add_state(eo_anderson* a, int sample, const double* s, double share, bint new)
    void eo_anderson_add_products(const eo_anderson* a, int sample, double* products)
    void eo_anderson_weights(
        eo_anderson_guard* g, int count, const double* products, double* scratch, double* weights
    )
    void eo_anderson_mix(const eo_anderson* a, int count, const double* weights, double* state)
