from libc.stdint cimport int64_t, uint64_t

from edgeopf._core.model cimport eo_bus, eo_complex, eo_line, eo_terminal


cdef extern from "newton/branch.h" nogil:
    void eo_line_flows(const eo_line* line, const double* at_from, const double* at_to, double* out)


cdef extern from "newton/symbolic.h" nogil:
    enum:
        EO_MAX_BOUNDARY, EO_MAX_FRONT

    ctypedef double eo_vector[4]

    ctypedef struct eo_entry:
        pass

    ctypedef struct eo_contribution:
        int size
        const void* data

    ctypedef struct eo_front:
        int size, pivot_count, contribution_count
        eo_contribution* contributions

    bint eo_is_pattern(const eo_entry* entries, int size)
    void eo_front_analyse(eo_front* front, eo_entry* merged)
    size_t eo_front_bytes(const eo_front* front)
    int eo_map_length(const eo_front* front)
    void eo_front_map(eo_front* front, const eo_entry* merged, double own, int* places, double* out)
    bint eo_front_measure(eo_front* front, const double* numbers, int length)
    void eo_front_init(eo_front* front, const double* numbers, void* memory)
    double eo_fingerprint(double fingerprint, const void* numbers, size_t size)
    size_t eo_contribution_bytes(int size)


cdef extern from "newton/controller.h" nogil:
    enum:
        EO_SMOOTH, EO_FLAT, EO_PREDICT, EO_FINISH, EO_ACTIONS
        EO_SOLVED, EO_INFEASIBLE
        EO_COLD, EO_POINT, EO_MULTIPLIERS

    ctypedef struct eo_command:
        double action, iteration
        double ending "finish.ending"
        double rotation "finish.rotation"

    ctypedef struct eo_kkt_totals:
        double cost, dual, broken, worst_mismatch, worst_residual, worst_bus

    ctypedef struct eo_step_bounds:
        pass

    ctypedef struct eo_controller:
        eo_command command
        eo_kkt_totals totals

    eo_controller eo_control_begin(
        double buses, double lines, int periods, double power, int limit, int level
    )
    void eo_first_command(double power, int level, eo_command* command)
    void eo_control_point(eo_controller* controller, const eo_kkt_totals* totals)
    void eo_control_direction(eo_controller* controller, const eo_step_bounds* bounds)


cdef extern from "newton/bus_block.h" nogil:
    enum:
        EO_ANGLE, EO_MAGNITUDE, EO_PRICE_P, EO_PRICE_Q, EO_TIES_PER_BLOCK

    ctypedef struct eo_point:
        double[4] x
        double v_min, v_max, flat_angle

    ctypedef struct eo_scales:
        double power, price, cost, penalty

    ctypedef struct eo_tie_data:
        int generator
        bint is_battery
        double mean_hours, hours, charge_efficiency, discharge_efficiency, idle_loss
        double first_energy, lower, upper

    ctypedef struct eo_bus_block:
        const eo_bus* bus
        int* followed
        eo_scales scales
        const eo_tie_data* tie_data
        int tie_count, first_tie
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
    void eo_bus_block_precede(eo_bus_block* b, eo_bus_block* following)
    void eo_bus_block_pattern(const eo_bus_block* b, eo_entry* entries)
    void eo_bus_block_multipliers(const eo_bus_block* b, double* multipliers)
    void eo_bus_block_rewind(eo_bus_block* b, eo_complex* outputs, double* multipliers)
    eo_complex eo_bus_block_output(const eo_bus_block* b, int generator, double negligible)
    void eo_bus_block_list_excess(const eo_bus_block* b, eo_excess_listener* listen, void* context)


cdef extern from "newton/sweep.h" nogil:
    ctypedef struct eo_period:
        eo_front front
        eo_bus_block block

    ctypedef struct eo_horizon:
        int periods, ties

    ctypedef struct eo_sweep:
        eo_period* periods
        int count
        bint holds_reference
        eo_horizon* horizon
        double share
        const eo_complex* outputs
        const double* multipliers

    size_t eo_horizon_init(eo_horizon* horizon, void* memory)
    size_t eo_step_bytes(int action, int size)
    size_t eo_algebra_bytes(int action, int size)
    size_t eo_sweep_scratch_bytes(const eo_sweep* s)
    void eo_sweep_down(eo_sweep* s, const eo_command* command, const void* known, void* scratch)
    void eo_sweep_point(eo_sweep* s, const eo_command* command, void* out, void* scratch)
    void eo_sweep_direction(eo_sweep* s, const eo_command* command, void* out, void* scratch)
