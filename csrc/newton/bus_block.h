/* A bus's block of the KKT system: its voltage limits and power balance, its injections, and the
 * lines that it assembles. Together they are the first contribution to its front. */
#ifndef EDGEOPF_NEWTON_BUS_BLOCK_H
#define EDGEOPF_NEWTON_BUS_BLOCK_H

#include "newton/branch.h"
#include "newton/injection.h"

typedef struct {
    const eo_bus *bus;
    int *followed; /* for each port: that bus's index, or -1 if it assembles their lines */
    eo_scales scales;
    int size, own;    /* the contribution's buses, by rising id; and this one's index among them */
    eo_point *points; /* one for each */
    eo_branch *branches;
    eo_injection *injections; /* two for each generator */
    int branch_count, injection_count, voltage_limit_count;
    bool holds_angle;         /* true at one bus of the island */
    eo_inequality voltage[2]; /* lower, upper */
    /* P and Q while elastic: e is a shortage, s a surplus, and z - u twice the price. */
    eo_inequality *balance;
} eo_bus_block;

/* Both need the fields up to `own` to be set. `memory` is zeroed and aligned for doubles. */
size_t eo_bus_block_bytes(const eo_bus_block *block);
void eo_bus_block_init(eo_bus_block *block, void *memory);

/* How many multipliers a warm start takes, and their present values in the user's money. */
int eo_bus_block_multipliers(const eo_bus_block *block, double *multipliers);

/* The three starts. `share` is the part of each generator's range that would meet the load. */
void eo_bus_block_smooth(eo_bus_block *block, eo_vectors *contribution);
void eo_bus_block_start_flat(eo_bus_block *block, const eo_command *command, double share);
void eo_bus_block_start_warm(eo_bus_block *block, const eo_command *command,
                             const double *multipliers);
void eo_bus_block_restart(eo_bus_block *block, const eo_command *command);

/* Evaluate the present point, and write the bus's contribution to the Newton system. */
void eo_bus_block_assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                           eo_kkt_totals *totals);
/* Add the residuals of the buses that a front has just completed. */
void eo_add_residuals(const eo_front *front, const eo_scales *scales, eo_kkt_totals *totals);
/* Complete the direction from the points' dx; write second-order terms if `correction` is given. */
void eo_bus_block_direct(eo_bus_block *block, double mu, double omega, eo_vector *correction,
                         eo_step_bounds *bounds);
void eo_bus_block_step(eo_bus_block *block, const eo_step *step);

#endif
