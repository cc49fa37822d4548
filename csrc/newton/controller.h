/* The root's decisions in `newton`: from the island's totals to the next order. */
#ifndef EDGEOPF_STEER_H
#define EDGEOPF_STEER_H

#include <stdbool.h>

#include "newton/messages.h"

/* What every bus of the island has kept of an earlier answer. */
typedef enum { EO_COLD, EO_POINT, EO_MULTIPLIERS } eo_warmth;

/* When one attempt gets nowhere the next is made, and in the end all again with caution. */
typedef enum {
    EO_FROM_EARLIER,    /* hard limits, from the earlier answer */
    EO_FROM_FLAT,       /* hard limits, from the flat start */
    EO_LEAST_VIOLATION, /* elastic limits and next to no cost, from the flat start */
    EO_FROM_FEASIBLE    /* hard limits, from where that found no violation */
} eo_attempt;

typedef struct {
    double buses, power; /* the island's size, and its typical bus load */
    int max_iterations, iteration;
    eo_order order; /* the last one given */
    eo_state state; /* at the present point */

    eo_attempt attempt;
    bool cautious;
    double cost_weight;
    double damping, last_damping, predicted_length;
    int steps, short_steps, idle_steps;
    double first_error, best_error;
} eo_steering;

/* Each sets `order`. Before the first, set buses, power and max_iterations, and zero the rest. */
void eo_steer_begin(eo_steering *steering, eo_warmth warmth);
void eo_steer_state(eo_steering *steering, const eo_state *state);
void eo_steer_reach(eo_steering *steering, const eo_reach *reach);

#endif
