/* A rho is best when it matches the ratio in which a multiplier and its quantity still have to
 * move. Each bus estimates that for its own line ends, from how they moved in the last epoch.
 * The constants of the first rhos and of their adaptation are fitted: benchmarks/admm_fit.py. */
#include <math.h>

#include "admm/iteration.h"
#include "common/arithmetic.h"

/* The first rhos follow a line's voltage drop at a typical load. Lines much stiffer than their
 * neighbours act as one with them, so the drop has a floor. */
static const double USUAL_DROP = 0.02, USUAL_HEIGHT = 5;
static const double LEAST_DROP = 3e-5;
static const double FIRST_V = 13.7, POWER_V = 0.45; /* at the usual drop; and its exponent */
static const double FIRST_I = 0.09, POWER_I = 0.65;
static const double POWER_H = 0.48; /* on a tall tree, voltages weigh more and currents less */

static const double GAIN = 0.61;       /* the share of a rho's error to correct, in logs */
static const double GAIN_DECAY = 0.02; /* for each epoch, so that the rhos come to rest */
static const double MAX_FACTOR = 8;    /* in one epoch */
static const double HOMING = 0.05;     /* the share of its way back to the first rho, in logs */
static const double RANGE = 1e5;       /* either side of the first rho */
static const double POOLING = 0.1;     /* the say that a bus's ends have in each other's rhos */
static const double BIAS_V = 2.2, BIAS_I = 0.43; /* on that ratio, for voltages and currents */

static const double MARGIN = 4;         /* over the product of rhos that is barely convex */
static const double PRICE_DOUBT = 0.05; /* the square of a price estimate's relative error */
static const double CONCAVITY_MARGIN = 4; /* times the curvature of a term that is concave */
static const double LEAST_V_SQUARE = 0.25; /* a collapsed voltage must not inflate a price */
static const double STILL = 1e-24;         /* rounding moves this much, in square */

static double shunt_floor(const eo_admm *a) {
    const double paid = cx_dot(a->now.price_estimate, cx(a->bus->g_shunt, -a->bus->b_shunt));
    return CONCAVITY_MARGIN * 2 * fabs(paid) / a->ends;
}

double eo_admm_first_rho(const eo_admm *a, int index) {
    const double load = a->island.power_scale;
    double drop = USUAL_DROP;
    if (a->bus->line_count > 0)
        drop = LEAST_DROP + load / sqrt(cx_abs2(a->bus->lines[index / 2].series));
    const double reach = pow(eo_max(a->island.height, 1) / USUAL_HEIGHT, POWER_H);
    if (index % 2 == EO_CURRENT) return FIRST_I / load / reach * pow(drop / USUAL_DROP, POWER_I);
    return FIRST_V * load * reach / pow(drop / USUAL_DROP, POWER_V);
}

static eo_complex multiplier_of(const eo_admm_iterate *now, int k) {
    return cx_scale(now->rho[k], cx_sub(now->state[k], now->y[k]));
}

/* The squares of how far a quantity and its multiplier have moved, in the rhos' norm. */
typedef struct {
    double primal, dual;
} movement;

static movement movement_of(const eo_admm *a, int k) {
    const eo_admm_line *line = &a->lines[k / 2];
    const double rho = a->now.rho[k];
    return (movement){
        rho * cx_abs2(cx_sub(a->now.y[k], line->anchor[k % 2])),
        cx_abs2(cx_sub(multiplier_of(&a->now, k), line->anchor_multiplier[k % 2])) / rho};
}

static void drop_anchor(eo_admm *a, int k) {
    a->lines[k / 2].anchor[k % 2] = a->now.y[k];
    a->lines[k / 2].anchor_multiplier[k % 2] = multiplier_of(&a->now, k);
}

/* How far the price, as the lines see it, lies above the price estimate. */
static eo_complex estimate_change(const eo_admm *a) {
    eo_complex sum = {0, 0};
    double inverse_rho = 0;
    for (int k = 0; k < 2 * a->ends; k += 2) {
        const eo_complex voltage = a->now.y[k], lag = cx_sub(a->now.y[k + 1], a->now.state[k + 1]);
        sum = cx_step(sum, 1 / eo_max(cx_abs2(voltage), LEAST_V_SQUARE), cx_mul_conj(voltage, lag));
        inverse_rho += 1 / a->now.rho[k + 1];
    }
    return cx_scale(1 / inverse_rho, sum);
}

/* Rebalances the rhos of all voltages or all currents, and notes the multipliers. */
static void rebalance(eo_admm *a, int quantity, int epoch) {
    movement pooled = {0, 0};
    for (int k = quantity; k < 2 * a->ends; k += 2) {
        const movement own = movement_of(a, k);
        pooled.primal += POOLING * own.primal;
        pooled.dual += POOLING * own.dual;
    }
    for (int k = quantity; k < 2 * a->ends; k += 2) {
        const movement own = movement_of(a, k);
        const double still = STILL * a->island.power_scale;
        const double ratio = ((quantity ? BIAS_I : BIAS_V) * (own.dual + pooled.dual) + still) /
                             (own.primal + pooled.primal + still);
        const double factor = pow(ratio, GAIN / 2 / (1 + GAIN_DECAY * epoch));
        const double first = eo_admm_first_rho(a, k);
        double *rho = &a->now.rho[k];
        drop_anchor(a, k);
        *rho *= eo_clamp(factor, 1 / MAX_FACTOR, MAX_FACTOR) * pow(first / *rho, HOMING);
        *rho = eo_clamp(*rho, first / RANGE, first * RANGE);
    }
}

/* Once a current weighs less than the voltage drop that it causes, the line overlooks it. It then
 * moves freely, which would lower its rho for ever. */
static void keep_current_in_sight(eo_admm *a, int end) {
    double *rho = a->now.rho + 2 * end;
    const double admittance = cx_abs2(a->bus->lines[end].series);
    const double lack = rho[EO_VOLTAGE] / (admittance * rho[EO_CURRENT]);
    if (lack <= 1) return;
    rho[EO_VOLTAGE] /= sqrt(lack);
    rho[EO_CURRENT] *= sqrt(lack);
}

/* Raises an end's rhos until they outweigh what is concave in its two subproblems: losses and
 * shunts at a price below zero, and the product of V and I at a difference of prices. */
static void keep_convex(eo_admm *a, int end, eo_complex old_estimate) {
    const eo_complex estimate = a->now.price_estimate;
    double *rho = a->now.rho + 2 * end, floor = shunt_floor(a), spread = 0;
    if (a->bus->line_count > 0) {
        const eo_line *line = &a->bus->lines[end];
        const double paid = cx_dot(estimate, cx_conj(line->shunt[line->side]));
        floor += eo_max(0, -CONCAVITY_MARGIN * 2 * paid);
        rho[1] = eo_max(rho[1], -CONCAVITY_MARGIN * cx_dot(estimate, cx_inverse(line->series)));
        spread = cx_abs2(cx_sub(old_estimate, a->lines[end].far_estimate));
    }
    rho[0] = eo_max(rho[0], floor);
    const double lack = (MARGIN * spread + PRICE_DOUBT * cx_abs2(estimate)) / (rho[0] * rho[1]);
    for (int k = 0; k < 2 && lack > 1; k++) rho[k] *= sqrt(lack);
}

void eo_admm_adapt(eo_admm *a, int epoch) {
    eo_admm_iterate *now = &a->now;
    const eo_complex old_estimate = now->price_estimate;
    const eo_complex change = epoch > 0 ? estimate_change(a) : cx(0, 0);
    if (epoch == 0) {
        for (int k = 0; k < 2 * a->ends; k++) drop_anchor(a, k);
    } else {
        rebalance(a, EO_VOLTAGE, epoch);
        rebalance(a, EO_CURRENT, epoch);
    }
    now->price_estimate = cx_add(now->price_estimate, change);
    for (int end = 0; end < a->ends; end++) {
        /* What the price estimate takes over leaves the multipliers. */
        eo_complex *multiplier = a->lines[end].anchor_multiplier;
        const eo_complex *y = now->y + 2 * end;
        multiplier[0] = cx_add(multiplier[0], cx_mul(change, y[1]));
        multiplier[1] = cx_add(multiplier[1], cx_mul_conj(y[0], change));
        if (epoch > 0 && a->bus->line_count > 0) keep_current_in_sight(a, end);
        keep_convex(a, end, old_estimate);
        for (int k = 0; k < 2; k++)
            now->state[2 * end + k] = cx_step(y[k], 1 / now->rho[2 * end + k], multiplier[k]);
    }
}
