/* One controllable power of a bus: a generator's P, its Q, or both in a fixed ratio.
 * It is eliminated at its bus, where it leaves a term between the two prices. */
#ifndef EDGEOPF_NEWTON_INJECTION_H
#define EDGEOPF_NEWTON_INJECTION_H

#include "newton/variables.h"

/* sign (x - level) <= 0: a bound, or a corner past which the cost's slope rises by `rise`. */
typedef struct {
    eo_inequality ineq;
    double sign, level, rise;
} eo_breakpoint;

typedef struct {
    double x, dx;
    double share[2];         /* P and Q for each unit of x */
    const eo_cost *costs[2]; /* of that P and Q */
    double lower, upper;
    double inverse_hessian; /* 1 / the second derivative, barriers included; zero if x is fixed */
    double affine, centring, correction; /* the right-hand side, less the prices' changes */
    eo_breakpoint *breakpoints;
    int breakpoint_count;
} eo_injection;

/* A generator makes two injections. At a fixed power factor the first is all of it. */
int eo_generator_breakpoints(const eo_generator *generator);
void eo_generator_injections(const eo_generator *generator, double power_scale,
                             eo_injection injections[2], eo_breakpoint *breakpoints);

/* Equal concave costs that start alike would stay alike, and end on a maximum. */
void eo_injection_nudge(eo_injection *injection, int64_t row, double power_scale);
void eo_injection_centre(eo_injection *injection, const eo_scales *scales, double margin,
                         double mu);
/* `multipliers` has one for each breakpoint, in the user's money; NULL has them estimated. */
void eo_injection_resume(eo_injection *injection, const eo_scales *scales, const double prices[2],
                         const double *multipliers, double mu);
void eo_injection_assemble(eo_injection *injection, const eo_scales *scales, const double prices[2],
                           double regularisation, eo_vectors *vectors, eo_block diagonal,
                           eo_kkt_totals *totals);
void eo_injection_direct(eo_injection *injection, const double price_changes[2], double mu,
                         double omega, eo_step_bounds *bounds);
void eo_injection_predict(eo_injection *injection, eo_vector correction);
void eo_injection_step(eo_injection *injection, const eo_step *step);

#endif
