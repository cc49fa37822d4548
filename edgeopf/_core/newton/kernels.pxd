from libc.stdint cimport int64_t, uint64_t

from edgeopf._core.model cimport eo_bus, eo_complex, eo_line, eo_terminal


cdef extern from "newton/branch.h" nogil:
    void eo_line_flows(const eo_line* line, const double* at_from, const double* at_to, double* out)


cdef extern from "newton/symbolic.h" nogil:
    enum:
        EO_MAX_BOUNDARY, EO_MAX_FRONT

    ctypedef double eo_vector[4]

    ctypedef struct eo_vectors:
        pass

    ctypedef struct eo_entry:
        pass

    ctypedef struct eo_contribution:
        int size
        const int* place
        const void* data

    ctypedef struct eo_front:
        int size, pivot_count, contribution_count
        eo_contribution* contributions
        void* scratch

    bint eo_is_pattern(const eo_entry* entries, int size)
    void eo_front_analyse(eo_front* front, eo_entry* merged)
    size_t eo_front_bytes(const eo_front* front)
    int eo_map_length(const eo_front* front)
    void eo_front_map(eo_front* front, const eo_entry* merged, double own, int* places, double* out)
    bint eo_front_measure(eo_front* front, const double* numbers, int length)
    void eo_front_init(eo_front* front, const double* numbers, void* memory)
    double eo_fingerprint(double fingerprint, const void* numbers, size_t size)
    size_t eo_contribution_bytes(int size)
    int eo_front_factor(eo_front* front, void* out)
    void eo_front_sum(eo_front* front, void* out)
    void eo_front_correct(eo_front* front, void* out)
    void eo_front_solve(eo_front* front, const void* known, double mu, double omega)


cdef extern from "newton/controller.h" nogil:
    enum:
        EO_SMOOTH, EO_FLAT, EO_WARM, EO_RESTART, EO_STEP, EO_LAST_STEP, EO_PREDICT, EO_DIRECT
        EO_FULL_STEP, EO_FINISH, EO_ACTIONS
        EO_GAVE_UP, EO_SOLVED, EO_INFEASIBLE
        EO_COLD, EO_POINT, EO_MULTIPLIERS

    ctypedef struct eo_step:
        double regularisation

    ctypedef struct eo_command:
        double action, iteration
        eo_step step
        double mu "direction.mu"
        double omega "direction.omega"
        double ending "finish.ending"
        double rotation "finish.rotation"

    ctypedef struct eo_kkt_totals:
        double cost, dual, inertia, broken, rotation, worst_mismatch, worst_residual, worst_bus

    ctypedef struct eo_step_bounds:
        double broken

    ctypedef struct eo_controller:
        eo_command command
        eo_kkt_totals totals

    void eo_add_kkt_totals(eo_kkt_totals* total, const eo_kkt_totals* child)
    void eo_add_step_bounds(eo_step_bounds* total, const eo_step_bounds* child)
    eo_controller eo_control_begin(double buses, double lines, double power, int limit, int level)
    void eo_control_point(eo_controller* controller, const eo_kkt_totals* totals)
    void eo_control_direction(eo_controller* controller, const eo_step_bounds* bounds)


cdef extern from "newton/bus_block.h" nogil:
    enum:
        EO_ANGLE, EO_MAGNITUDE, EO_PRICE_P, EO_PRICE_Q

    ctypedef struct eo_point:
        double[4] x, dx
        double v_min, v_max, flat_angle

    ctypedef struct eo_scales:
        double power, price, cost, penalty

    ctypedef struct eo_bus_block:
        const eo_bus* bus
        int* followed
        eo_scales scales
        bint holds_angle
        int size, own, width, inequality_count
        eo_point* points

    ctypedef struct eo_excess:
        int kind
        int64_t element
        double amount, scale
        eo_terminal terminal

    ctypedef void eo_excess_listener(void* context, eo_excess excess) noexcept

    int count_bits "__builtin_popcountll"(uint64_t bits)
    int lowest_bit "__builtin_ctzll"(uint64_t bits)
    int eo_rank_of(uint64_t conductors, int conductor)
    uint64_t eo_port_conductors(const eo_bus* bus, int port, bint far)
    size_t eo_bus_block_init(eo_bus_block* b, void* memory)
    void eo_bus_block_pattern(const eo_bus_block* b, eo_entry* entries)
    void eo_bus_block_multipliers(const eo_bus_block* b, double* multipliers)
    void eo_bus_block_smooth(eo_bus_block* b, void* contribution)
    void eo_bus_block_start_flat(eo_bus_block* b, const eo_command* command, double share)
    void eo_bus_block_start_warm(
        eo_bus_block* b, const eo_command* command, const eo_complex* outputs, const double* z
    )
    void eo_bus_block_restart(eo_bus_block* b, const eo_command* command)
    void eo_bus_block_assemble(eo_bus_block* b, double delta, void* out, eo_kkt_totals* totals)
    void eo_add_residuals(const eo_front* front, const eo_scales* scales, eo_kkt_totals* totals)
    void eo_bus_block_direct(eo_bus_block* b, double mu, double omega, void* out, eo_step_bounds* s)
    void eo_bus_block_step(eo_bus_block* b, const eo_step* step)
    void eo_bus_block_full_step(eo_bus_block* b, const eo_command* command, eo_kkt_totals* totals)
    eo_complex eo_bus_block_output(const eo_bus_block* b, int generator, double negligible)
    void eo_bus_block_list_excess(const eo_bus_block* b, eo_excess_listener* listen, void* context)
