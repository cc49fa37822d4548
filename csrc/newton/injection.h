/* One controllable power of a bus in `newton`: a generator's P, its Q, or both in a fixed ratio.
 * It is eliminated at its bus, where it leaves a term between the two prices. */
#ifndef EDGEOPF_UNIT_H
#define EDGEOPF_UNIT_H

#include "newton/variables.h"

/* sign (x - at) <= 0: a bound, or a corner past which the cost's slope rises by `rise`. */
typedef struct {
    eo_limit limit;
    double sign, at, rise;
} eo_edge;

typedef struct {
    double x, dx;
    double share[2];         /* P and Q for each unit of x */
    const eo_cost *costs[2]; /* of that P and Q */
    double lower, upper;
    double compliance; /* 1 / the second derivative, barriers included; zero if x is fixed */
    double affine, centring, correction; /* the right-hand side, less the prices' changes */
    eo_edge *edges;
    int edge_count;
} eo_unit;

/* A generator makes two units, the first of which is all of it if its power factor is fixed. */
int eo_generator_edges(const eo_generator *generator);
void eo_generator_units(const eo_generator *generator, double power_scale, eo_unit units[2],
                        eo_edge *edges);

/* Equal concave costs that start alike would stay alike, and end on a maximum. */
void eo_unit_nudge(eo_unit *unit, int64_t row, double power_scale);
void eo_unit_centre(eo_unit *unit, const eo_scales *scales, double margin, double mu);
/* `multipliers` has one for each edge, in the user's money; without them they are estimated. */
void eo_unit_resume(eo_unit *unit, const eo_scales *scales, const double prices[2],
                    const double *multipliers, double mu);
void eo_unit_assemble(eo_unit *unit, const eo_scales *scales, const double prices[2],
                      double damping, double *vectors, double *block, eo_state *state);
void eo_unit_direct(eo_unit *unit, const double price_changes[2], double mu, double omega,
                    eo_reach *reach);
void eo_unit_predict(eo_unit *unit, double *correction);
void eo_unit_step(eo_unit *unit, const eo_step *step);

#endif
