/* A bus's share of the KKT system: its own conductors' blocks, its generators and limits, and the
 * lines that it assembles. Together they are the first contribution to its front.
 *
 * This part is the same for any grid. The equations are those of an eo_formulation: power balance
 * in polar voltages if the grid is balanced, and current balance in rectangular ones if not.
 */
#ifndef EDGEOPF_NEWTON_BUS_BLOCK_H
#define EDGEOPF_NEWTON_BUS_BLOCK_H

#include "newton/symbolic.h"
#include "newton/tie.h"

typedef struct eo_formulation eo_formulation;

typedef struct {
    const eo_bus *bus;
    /* For each port: its bus's first point, or -1 if that bus assembles their lines. */
    int *followed;
    eo_scales scales;
    const eo_tie_data *tie_data;
    int tie_count, first_tie; /* this bus's ties, and their first number in the island */
    bool holds_angle;         /* true at one bus of the island */

    const eo_formulation *formulation;
    void *model; /* the formulation's own */
    int size; /* the contribution's conductors, by rising bus id and then index; then its border */
    int own, width;              /* where this bus's begin among them, and how many they are */
    eo_point *points;            /* one for each */
    eo_injection *injections;    /* one for each generator */
    eo_inequality *inequalities; /* the bus's own, then the generators', then the lines' */
    int inequality_count;
    eo_tie *ties;
} eo_bus_block;

/* Memory is laid out twice: first with no base, which only measures it. */
typedef struct {
    char *base;
    size_t used;
} eo_layout;

static inline void *eo_carve(eo_layout *layout, int count, size_t size) {
    void *piece = layout->base ? layout->base + layout->used : NULL;
    layout->used += ((size_t)count * size + sizeof(double) - 1) / sizeof(double) * sizeof(double);
    return piece;
}

/* Take the block's next `count` inequalities. */
static inline eo_inequality *eo_take_inequalities(eo_bus_block *block, int count) {
    block->inequality_count += count;
    return block->inequalities ? block->inequalities + block->inequality_count - count : NULL;
}

typedef enum {
    EO_VOLTAGE_MIN,
    EO_VOLTAGE_MAX,
    EO_UNBALANCE,
    EO_P_SHORTAGE,
    EO_P_SURPLUS,
    EO_Q_SHORTAGE,
    EO_Q_SURPLUS,
    EO_P_MIN,
    EO_P_MAX,
    EO_Q_MIN,
    EO_Q_MAX,
    EO_S_MAX,
    EO_CAPABILITY,
    EO_RATING,
    EO_ANGLE_MIN,
    EO_ANGLE_MAX,
    EO_ENERGY_MIN,
    EO_ENERGY_MAX,
    EO_RAMP_DOWN,
    EO_RAMP_UP
} eo_limit_kind;

/* How far the present point lies beyond one limit, which is as a rule below zero. */
typedef struct {
    eo_limit_kind kind;
    int64_t element;
    double amount, scale;
    eo_terminal terminal; /* of this bus; both EO_GROUND if it concerns none */
} eo_excess;

typedef void eo_excess_listener(void *context, eo_excess excess);

struct eo_formulation {
    int (*width)(const eo_bus_block *);
    /* These two run before and after the generators take their inequalities. */
    void (*lay_out_bus)(eo_bus_block *, eo_layout *);
    void (*lay_out_lines)(eo_bus_block *, eo_layout *);
    /* Write the linear system whose solution, in dx, leads to the flat start. */
    void (*smooth)(eo_bus_block *, eo_vectors *contribution);
    void (*centre)(eo_bus_block *, double price, double margin, double mu);
    void (*resume)(eo_bus_block *, const double *multipliers, double mu);
    eo_complex (*prices)(const eo_bus_block *, int generator);
    /* The derivative by a point's unknowns of those prices, summed with `weights`. */
    void (*price_slopes)(const eo_bus_block *, int generator, int point, eo_complex weights,
                         eo_vector out);
    void (*assemble)(eo_bus_block *, double regularisation, eo_vectors *, eo_kkt_totals *);
    void (*direct)(eo_bus_block *, const eo_direction *, eo_step_bounds *);
    void (*step)(eo_bus_block *, const eo_step *); /* of what is no point or inequality */
    void (*list_excess)(const eo_bus_block *, eo_excess_listener *, void *context);
};

extern const eo_formulation eo_balanced, eo_unbalanced;

/* One bit for each conductor that the lines at a port join, at the far bus or at this one. */
uint64_t eo_port_conductors(const eo_bus *bus, int port, bool far);

/* A conductor's place among those bits. */
static inline int eo_rank_of(uint64_t conductors, int conductor) {
    return __builtin_popcountll(conductors & ((UINT64_C(1) << conductor) - 1));
}

/* Call this with the fields up to `holds_angle` set, and 0 in `followed` for each bus to follow:
 * first with NULL, and then with as many zeroed bytes as that returned. */
size_t eo_bus_block_init(eo_bus_block *block, void *memory);

/* Join the ties of one period to those of the next. */
void eo_bus_block_precede(eo_bus_block *block, eo_bus_block *next);

void eo_bus_block_pattern(const eo_bus_block *block, eo_entry *entries);

/* The present multipliers in the user's money, one for each inequality. */
void eo_bus_block_multipliers(const eo_bus_block *block, double *multipliers);

/* Make the present point the one that a warm start expects, and write what else that needs. */
void eo_bus_block_rewind(eo_bus_block *block, eo_complex *outputs, double *multipliers);

/* The starts. `share` is the part of each generator's range that would meet the load. */
void eo_bus_block_smooth(eo_bus_block *block, eo_vectors *contribution);
void eo_bus_block_start_flat(eo_bus_block *block, const eo_command *command, double share);
void eo_bus_block_start_warm(eo_bus_block *block, const eo_command *command,
                             const eo_complex *outputs, const double *multipliers);
void eo_bus_block_restart(eo_bus_block *block, const eo_command *command);

/* Evaluate the present point, and write the bus's contribution to the Newton system. */
void eo_bus_block_assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                           eo_kkt_totals *totals);
/* Add the residuals of the conductors that a front has just completed. */
void eo_add_residuals(const eo_front *front, const eo_scales *scales, eo_kkt_totals *totals);
/* Complete the direction from the points' dx; write second-order terms if `correction` is given. */
void eo_bus_block_direct(eo_bus_block *block, double mu, double omega, eo_vector *correction,
                         eo_step_bounds *bounds);
void eo_bus_block_step(eo_bus_block *block, const eo_step *step);
/* Both at once, for EO_FULL_STEP. */
void eo_bus_block_full_step(eo_bus_block *block, const eo_command *command, eo_kkt_totals *totals);

eo_complex eo_bus_block_output(const eo_bus_block *block, int generator, double negligible);
void eo_bus_block_list_excess(const eo_bus_block *block, eo_excess_listener *listener,
                              void *context);

#endif
