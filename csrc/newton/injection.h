/* A generator in `newton`. It is eliminated at its bus, and leaves its response to its prices:
 *
 *     change of output = response (change of prices) - (affine + mu centring + omega correction).
 *
 * Outputs and prices are complex numbers that hold P's and Q's.
 */
#ifndef EDGEOPF_NEWTON_INJECTION_H
#define EDGEOPF_NEWTON_INJECTION_H

#include "newton/variables.h"

/* normal . x <= level: a bound, a side of the capability curve, or a corner past which the cost's
 * slope rises by `rise`. With a `radius` it is the circle, whose normal follows the output. */
typedef struct {
    double normal[2], level, rise, radius;
} eo_edge;

/* The terms of the equation above. */
typedef struct {
    eo_complex by_p, by_q; /* the response to each price */
    eo_complex affine, centring, correction;
} eo_response;

typedef struct {
    const eo_generator *generator;
    double x[2], dx[2];        /* P and Q; at a fixed power factor, P and zero */
    double q_per_p;            /* zero unless the power factor is fixed */
    double lower[2], upper[2]; /* equal where x is fixed */
    double inverse_hessian[2][2];
    double affine[2], centring[2], correction[2]; /* the right-hand side of dx */
    eo_edge *edges;
    eo_inequality *inequalities; /* one for each edge */
    int edge_count;
    eo_response response;                   /* as last found */
    const double *premium, *premium_change; /* what a tie adds to the price of P; or NULL */
} eo_injection;

/* Set up an injection, and return its number of edges. With NULL for `edges` it only counts. */
int eo_injection_init(eo_injection *injection, const eo_generator *generator, double power_scale,
                      eo_edge *edges);

static inline eo_complex eo_injection_power(const eo_injection *injection, const double x[2]) {
    return cx(x[0], x[1] + injection->q_per_p * x[0]);
}

/* The output, less what rounding has left beyond its bounds. */
eo_complex eo_injection_answer(const eo_injection *injection, double negligible);

/* `share` is the part of its range that it would give to meet the load. */
void eo_injection_start(eo_injection *injection, double share, double power_scale);
void eo_injection_centre(eo_injection *injection, const eo_scales *scales, double margin,
                         double mu);
/* `multipliers` has one for each edge, in the user's money; NULL has them estimated. */
void eo_injection_resume(eo_injection *injection, const eo_scales *scales, eo_complex output,
                         eo_complex prices, const double *multipliers, double mu);

eo_response eo_injection_condense(eo_injection *injection, const eo_scales *scales,
                                  eo_complex prices, double regularisation, eo_kkt_totals *totals);
void eo_injection_direct(eo_injection *injection, eo_complex price_changes, double mu, double omega,
                         eo_step_bounds *bounds);
/* Note the second-order terms of the direction just found, and return the correction. */
eo_complex eo_injection_predict(eo_injection *injection);

/* Its inequalities are for their owner to advance. */
static inline void eo_injection_step(eo_injection *injection, const eo_step *step) {
    for (int k = 0; k < 2; k++) injection->x[k] += step->primal * injection->dx[k];
}

#endif
