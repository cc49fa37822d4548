/* Anderson mixing of a vector that is spread over many buses.
 *
 * Each bus keeps its share of some steps of the iteration. The root sums their inner products and
 * finds the affine combination with the shortest step. By the time that is known the iteration has
 * moved on, so it is applied to states that trail the steps by that delay: where the iteration is
 * linear, this gives the best combination advanced by the delay, and no iteration is lost. */
#ifndef EDGEOPF_ADMM_ANDERSON_H
#define EDGEOPF_ADMM_ANDERSON_H

#include <stdbool.h>

enum { EO_ANDERSON_SAMPLES = 32 };

typedef struct {
    int size;               /* of this bus's share */
    double *steps, *states; /* `size` numbers for each sample */
} eo_anderson;

/* The root's memory of how the last mixes went. It starts zeroed. */
typedef struct {
    double caution;   /* added to the ridge after a mix that did harm */
    double last_step; /* the squared length of the newest step at the last mix */
} eo_anderson_guard;

/* Adds `share` times x - y to a sample's step, or starts it afresh. Each pair of numbers has a
 * rho, which scales it in the norm. */
void eo_anderson_add_step(eo_anderson *a, int sample, const double *x, const double *y,
                          const double *rho, double share, bool afresh);

/* Adds `share` times a state to a sample's, or starts it afresh. */
void eo_anderson_add_state(eo_anderson *a, int sample, const double *state, double share,
                           bool afresh);

/* Adds this bus's part of the inner products of one step with steps 0 to `sample`. */
void eo_anderson_add_products(const eo_anderson *a, int sample, double *products);

/* `products` holds those rows one after another, and `scratch` count^2 numbers. */
void eo_anderson_weights(eo_anderson_guard *guard, int count, const double *products,
                         double *scratch, double *weights);

void eo_anderson_mix(const eo_anderson *a, int count, const double *weights, double *state);

#endif
