from edgeopf._core.model cimport eo_bus, eo_line


cdef extern from "newton/front.h" nogil:
    enum:
        EO_VECTORS

    ctypedef struct eo_part:
        int size
        const int* place
        const int* index
        const double* numbers

    ctypedef struct eo_eliminated:
        pass

    ctypedef struct eo_front:
        int size, pivot_count, part_count
        eo_part* parts
        eo_eliminated* eliminated
        double* rows
        double* vectors

    size_t eo_blocks(int size)
    int eo_front_factor(eo_front* front, double* out)
    void eo_front_sum(eo_front* front, double* out)
    void eo_front_correct(eo_front* front, double* out)
    void eo_front_solve(eo_front* front, const double* known, double mu, double omega)


cdef extern from "newton/messages.h" nogil:
    enum:
        EO_SMOOTH, EO_FLAT, EO_WARM, EO_RESTART, EO_STEP, EO_LAST_STEP, EO_PREDICT, EO_DIRECT
        EO_FINISH, EO_ACTIONS
        EO_GAVE_UP, EO_SOLVED, EO_INFEASIBLE

    ctypedef struct eo_step:
        double damping

    ctypedef struct eo_order:
        double action, iteration
        eo_step step
        double mu "direction.mu"
        double omega "direction.omega"
        double verdict "finish.verdict"
        double rotation "finish.rotation"

    ctypedef struct eo_state:
        double cost, mismatch, dual, inertia, broken, rotation, worst_mismatch

    ctypedef struct eo_reach:
        double broken

    void eo_add_state(eo_state* total, const eo_state* part)
    void eo_add_reach(eo_reach* total, const eo_reach* part)


cdef extern from "newton/bus_block.h" nogil:
    enum:
        EO_ANGLE, EO_MAGNITUDE, EO_PRICE_P, EO_PRICE_Q

    ctypedef struct eo_limit:
        double s, e

    ctypedef struct eo_point:
        double x[4]
        double dx[4]
        double v_min, v_max

    ctypedef struct eo_scales:
        double power, price, cost, penalty

    ctypedef struct eo_unit:
        double x, lower, upper
        double share[2]

    ctypedef struct eo_site:
        const eo_bus* bus
        eo_scales scales
        int size, own
        eo_point* points
        eo_unit* units
        bint holds_angle
        eo_limit* balance

    size_t eo_site_bytes(const eo_bus* bus, const int* followed, int size)
    void eo_site_init(eo_site* site, const int* followed, void* memory)
    int eo_site_multipliers(const eo_site* site, double* multipliers)
    void eo_site_smooth(eo_site* site, double* part)
    void eo_site_start_flat(eo_site* site, const eo_order* order, double share)
    void eo_site_start_warm(eo_site* site, const eo_order* order, const double* multipliers)
    void eo_site_restart(eo_site* site, const eo_order* order)
    void eo_site_assemble(eo_site* site, double damping, double* part, eo_state* state)
    void eo_add_residuals(const eo_front* front, const eo_scales* scales, eo_state* state)
    void eo_site_direct(
        eo_site* site, double mu, double omega, double* correction, eo_reach* reach
    )
    void eo_site_step(eo_site* site, const eo_step* step)
    void eo_line_flows(const eo_line* line, const double* at_from, const double* at_to, double* out)


cdef extern from "newton/controller.h" nogil:
    enum:
        EO_COLD, EO_POINT, EO_MULTIPLIERS

    ctypedef struct eo_steering:
        double buses, power
        int max_iterations
        eo_order order

    void eo_steer_begin(eo_steering* steering, int warmth)
    void eo_steer_state(eo_steering* steering, const eo_state* state)
    void eo_steer_reach(eo_steering* steering, const eo_reach* reach)
