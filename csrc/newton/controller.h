/* The interior-point controller at the root: from the island's totals to the next command. */
#ifndef EDGEOPF_NEWTON_CONTROLLER_H
#define EDGEOPF_NEWTON_CONTROLLER_H

#include <stdbool.h>

#include "newton/messages.h"

/* When an attempt stalls the next is made, and in the end all again with shorter steps. */
typedef enum {
    EO_FROM_EARLIER,    /* hard limits, from the earlier answer */
    EO_ONE_SWEEP,       /* hard limits, from the flat start, with full steps; on feeders alone */
    EO_FROM_FLAT,       /* hard limits, from the flat start */
    EO_LEAST_VIOLATION, /* elastic limits and next to no cost, from the flat start */
    EO_FROM_FEASIBLE    /* hard limits, from where that found no violation */
} eo_attempt;

typedef struct {
    double buses, power; /* the island's size times the periods, and its typical bus load */
    int max_iterations, iteration;
    bool is_feeder, is_plan;
    eo_command command;   /* the last one given */
    eo_kkt_totals totals; /* at the present point */

    eo_attempt attempt;
    bool cautious, one_sweep;
    int fixings; /* restarts that fixed batteries' directions */
    double cost_weight;
    double regularisation, last_regularisation, predicted_length;
    int steps, short_steps, idle_steps, regularised_steps;
    double first_error, best_error, best_cost, least_mismatch;
    eo_step leap; /* the last one, if it set out from a right inertia */
    double gap_before_leap;
    double convex_cost; /* at the last right inertia, if the gap had nearly closed by then */
} eo_controller;

/* What the root will say first, which any bus can tell. */
void eo_first_command(double power, eo_warm_start_level level, eo_command *command);

/* Each sets `command`. */
eo_controller eo_control_begin(double buses, double lines, int periods, double power,
                               int max_iterations, eo_warm_start_level level);
void eo_control_point(eo_controller *controller, const eo_kkt_totals *totals);
void eo_control_direction(eo_controller *controller, const eo_step_bounds *bounds);

#endif
