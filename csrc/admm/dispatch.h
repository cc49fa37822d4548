/* The cheapest outputs of one bus's generators, when their sum S is drawn towards a target:
 *
 *     minimise  cost / cost_scale - estimate . S + stiffness / 2 |S - target|^2
 *
 * within their limits. A primal active-set method, warm from its last answer: each generator moves
 * freely, along one limit, or not at all, and a corner of a cost counts as a limit. */
#ifndef EDGEOPF_ADMM_DISPATCH_H
#define EDGEOPF_ADMM_DISPATCH_H

#include "admm/region.h"

/* A direction of unit length that a generator may move in, and its scaled cost's derivatives. */
typedef struct {
    eo_complex direction;
    double slope, curvature;
} eo_axis;

/* One generator's state. */
typedef struct {
    eo_complex power;
    eo_region cell;                /* the part of its region in which its costs are smooth */
    double slope[2], curvature[2]; /* of its scaled costs of P and of Q there */
    eo_axis axes[2];
    int axis_count;
    bool shaped, on_arc;
    eo_complex step; /* scratch */
} eo_output;

typedef struct {
    eo_output *outputs;
    int count, max_steps;
    bool impossible; /* some generator's limits contradict each other */
    double cost_scale;
    double restraint;      /* a scaled price on Q, which rises from zero to this over its range */
    eo_complex total;      /* S */
    double response[2][2]; /* the derivative of S by stiffness times target */
} eo_dispatch;

/* `outputs` has room for each generator. Each starts as near to zero as it may. */
void eo_dispatch_setup(eo_dispatch *dispatch, const eo_bus *bus, double cost_scale,
                       eo_output *outputs);

/* Moves one generator to `power`, or as near as its limits allow. */
void eo_dispatch_set(eo_dispatch *dispatch, int generator, eo_complex power);

void eo_dispatch_restrain(eo_dispatch *dispatch, double restraint);

eo_complex eo_dispatch_output(const eo_dispatch *dispatch, int generator);

/* The unscaled cost of the present outputs. */
double eo_dispatch_cost(const eo_dispatch *dispatch);

/* False if it did not settle, as when costs fall without end. The limits hold even then. */
bool eo_dispatch_solve(eo_dispatch *dispatch, eo_complex estimate, eo_complex target,
                       double stiffness);

#endif
