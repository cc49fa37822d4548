/* The cheapest outputs of one bus's generators, when their sum S is drawn towards a target:
 *
 *     minimise  cost / cost_scale - estimate . S + stiffness / 2 |S - target|^2
 *
 * within their limits. A primal active-set method, warm from its last answer. */
#ifndef EDGEOPF_ADMM_DISPATCH_H
#define EDGEOPF_ADMM_DISPATCH_H

#include "common/model.h"

/* One degree of freedom: a generator's P or Q, or both at a fixed power factor. */
typedef struct {
    const eo_generator *generator;
    eo_complex direction; /* it gives `level` times this */
    double level, low, high;
    double from, to;         /* the smooth stretch of its cost that it moves in, if `free` */
    double slope, curvature; /* of its scaled cost on that stretch */
    bool free;
} eo_axis;

typedef struct {
    eo_axis *axes; /* two for each generator; a tied one leaves its second at zero */
    int axis_count, max_steps;
    double cost_scale;
    eo_complex total;      /* S */
    double response[2][2]; /* the derivative of S by stiffness times target */
} eo_dispatch;

/* `axes` has room for two for each generator. Each starts as near to zero as it may. */
void eo_dispatch_setup(eo_dispatch *dispatch, const eo_bus *bus, double cost_scale, eo_axis *axes);

/* Moves one generator to `power`, or as near as its limits allow. */
void eo_dispatch_set(eo_dispatch *dispatch, int generator, eo_complex power);

eo_complex eo_dispatch_output(const eo_dispatch *dispatch, int generator);

/* The unscaled cost of the present outputs. */
double eo_dispatch_cost(const eo_dispatch *dispatch);

/* False if it did not settle, as when costs fall without end. The limits hold even then. */
bool eo_dispatch_solve(eo_dispatch *dispatch, eo_complex estimate, eo_complex target,
                       double stiffness);

#endif
