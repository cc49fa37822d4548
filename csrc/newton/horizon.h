/* The last step of a plan's elimination, at the root: the ties' unknowns, over all periods.
 *
 * With the buses eliminated, each period leaves a dense block over the ties, and each tie's level
 * is linked to its own in the next period. That is block tridiagonal, so one front for each period
 * factors it, in a time that grows with the periods and no faster.
 */
#ifndef EDGEOPF_NEWTON_HORIZON_H
#define EDGEOPF_NEWTON_HORIZON_H

#include "newton/front.h"

typedef struct {
    int periods, ties;
    int size; /* of a period's border, in blocks */
    eo_front *fronts;
    eo_contribution terms[3]; /* a period's border, what the earlier ones left, and the links */
    eo_vectors *left[2], *links;
    eo_vector *steps; /* `size` for each period, and zeros for one more */
} eo_horizon;

/* Set the first two fields, and call this with NULL and then with as many zeroed bytes as that
 * returned. */
size_t eo_horizon_init(eo_horizon *horizon, void *memory);

/* As a front's. `borders` has the root's contribution of each period in turn. */
int eo_horizon_factor(eo_horizon *horizon, const void *borders);
void eo_horizon_correct(eo_horizon *horizon, const eo_vector *borders);
void eo_horizon_solve(eo_horizon *horizon, double mu, double omega);

#endif
