/* The root's decisions in `newton`: from the island's totals to the next order. */
#ifndef EDGEOPF_STEER_H
#define EDGEOPF_STEER_H

#include <stdbool.h>

#include "sweep.h"

typedef struct {
    double buses, power; /* the island's size, and its typical bus load */
    int max_iterations;
    int iteration;
    int attempt, steps, stalls; /* the place in the list of attempts, and progress within it */
    double cost_weight, penalty;
    double mu, omega, damping, last_damping;
    double best_mismatch, first_mismatch;
    int corrections;
    eo_state state;
    eo_order order; /* the last one given */
} eo_steering;

/* Each sets `order`. Before the first, set buses, power and max_iterations, and zero the rest. */
void eo_steer_begin(eo_steering *steering, bool warm);
void eo_steer_state(eo_steering *steering, const eo_state *state);
void eo_steer_reach(eo_steering *steering, const eo_reach *reach);

#endif
