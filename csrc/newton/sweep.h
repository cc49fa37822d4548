/* One bus's work in a sweep down the tree or up it, over all periods. A single solve has one.
 *
 * Each period has its own block and front, and a message holds each period's part in turn. The
 * fronts share one array of contributions, whose `data` the caller points into the children's
 * messages: at the first part, past a command or before the totals.
 */
#ifndef EDGEOPF_NEWTON_SWEEP_H
#define EDGEOPF_NEWTON_SWEEP_H

#include "newton/bus_block.h"
#include "newton/horizon.h"

typedef struct {
    eo_front front;
    eo_bus_block block;
} eo_period;

typedef struct {
    eo_period *periods;
    int count;
    bool holds_reference;
    eo_horizon *horizon; /* at the root of a plan with ties */

    double share;              /* for the flat start */
    const eo_complex *outputs; /* for a warm one; or NULL */
    const double *multipliers;
} eo_sweep;

/* The length of one period's part of a command, for a boundary of `size`, and of a report. */
static inline size_t eo_step_bytes(int action, int size) {
    const bool solves = action == EO_FLAT || (EO_FULL_STEP <= action && action <= EO_DIRECT);
    return solves * (size_t)size * sizeof(eo_vector);
}

static inline size_t eo_algebra_bytes(int action, int size) {
    if (action >= EO_PREDICT) return action == EO_PREDICT ? (size_t)size * sizeof(eo_vector) : 0;
    return action == EO_LAST_STEP ? (size_t)size * sizeof(eo_vectors) : eo_contribution_bytes(size);
}

/* Room for any of the functions below. */
static inline size_t eo_sweep_scratch_bytes(const eo_sweep *sweep) {
    return eo_contribution_bytes(sweep->periods->block.size) +
           (size_t)sweep->periods->front.size * sizeof(eo_vectors);
}

/* For a command that has a step: find this bus's from its boundary's, and write the children's. */
void eo_sweep_down(eo_sweep *sweep, const eo_command *command, const void *known, void *scratch);

/* Carry out a command, and write the report to `out`: its linear algebra, and then the
 * eo_kkt_totals of a point or the eo_step_bounds of a direction. Every number is finite. */
void eo_sweep_point(eo_sweep *sweep, const eo_command *command, void *out, void *scratch);
void eo_sweep_direction(eo_sweep *sweep, const eo_command *command, void *out, void *scratch);

#endif
