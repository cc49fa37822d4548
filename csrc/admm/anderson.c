#include "admm/anderson.h"

#include <math.h>

#include "common/arithmetic.h"
#include "common/dense.h"

/* Keeps the weights modest where steps are nearly dependent, as a share of their squared length. */
static const double RIDGE = 2e-8;

/* A long leap can cross a limit that the steps have not felt. If steps grow by this much in square
 * from one mix to the next, leaps are kept short for a while. */
static const double HARM = 4;
static const double LEAST_CAUTION = 3e-3, MOST_CAUTION = 3e-2, FORGETTING = 0.9;
static const double CAUTION_GROWTH = 10; /* two harmful mixes in a row reach the most */

/* In steps. While a price climbs steadily, the steps hardly differ and suggest an endless leap. */
static const double LONGEST_LEAP = 100;

void eo_anderson_add_step(eo_anderson *a, int sample, const double *x, const double *y,
                          const double *rho, double share, bool afresh) {
    double *sum = a->steps + sample * a->size;
    for (int k = 0; k < a->size; k++)
        sum[k] = (afresh ? 0 : sum[k]) + share * sqrt(rho[k / 2]) * (x[k] - y[k]);
}

void eo_anderson_add_state(eo_anderson *a, int sample, const double *state, double share,
                           bool afresh) {
    double *sum = a->states + sample * a->size;
    for (int k = 0; k < a->size; k++) sum[k] = (afresh ? 0 : sum[k]) + share * state[k];
}

void eo_anderson_add_products(const eo_anderson *a, int sample, double *products) {
    const double *step = a->steps + sample * a->size;
    for (int other = 0; other <= sample; other++)
        products[other] += eo_dot(a->size, step, a->steps + other * a->size);
}

static double choose_ridge(eo_anderson_guard *guard, double latest) {
    if (guard->last_step > 0 && latest > HARM * guard->last_step)
        guard->caution = eo_clamp(CAUTION_GROWTH * guard->caution, LEAST_CAUTION, MOST_CAUTION);
    else
        guard->caution *= FORGETTING;
    guard->last_step = latest;
    return RIDGE + guard->caution;
}

/* The leap from the newest state is about the sum of the steps, each times the weights up to it. */
static void shorten_leap(int count, const double *products, double *sums, double *weights) {
    double square = 0;
    for (int i = 0; i < count - 1; i++) {
        sums[i] = weights[i] + (i > 0 ? sums[i - 1] : 0);
        for (int j = 0; j <= i; j++) square += (i == j ? 1 : 2) * sums[i] * sums[j] * *products++;
    }
    const double share = LONGEST_LEAP * sqrt(products[count - 1] / square);
    for (int i = 0; i < count && share < 1; i++)
        weights[i] = share * weights[i] + (1 - share) * (i == count - 1);
}

void eo_anderson_weights(eo_anderson_guard *guard, int count, const double *products,
                         double *scratch, double *weights) {
    const double latest = products[count * (count + 1) / 2 - 1];
    const double ridge = choose_ridge(guard, latest);
    double sum = 0;
    for (int i = 0; i < count; i++) {
        for (int j = 0; j <= i; j++) scratch[i * count + j] = products[i * (i + 1) / 2 + j];
        if (i < count - 1) scratch[i * count + i] += ridge * (scratch[i * count + i] + latest);
        weights[i] = 1;
    }
    if (eo_ldl_factor(count, scratch)) {
        eo_ldl_solve(count, scratch, weights);
        for (int i = 0; i < count; i++) sum += weights[i];
    }
    const bool usable = sum > 0 && isfinite(sum);
    for (int i = 0; i < count; i++) weights[i] = usable ? weights[i] / sum : i == count - 1;
    shorten_leap(count, products, scratch, weights);
}

void eo_anderson_mix(const eo_anderson *a, int count, const double *weights, double *state) {
    /* Mixing differences keeps large weights of opposite sign from costing digits. */
    const double *latest = a->states + (count - 1) * a->size;
    for (int k = 0; k < a->size; k++) {
        double change = 0;
        for (int i = 0; i < count - 1; i++)
            change += weights[i] * (a->states[i * a->size + k] - latest[k]);
        state[k] = latest[k] + change;
    }
}
