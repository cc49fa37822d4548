#include "newton/injection.h"

/* Keeps a free injection with a linear cost from making the system singular. */
#define LEAST_CURVATURE 1e-10

/* The share of the primal regularisation that an injection gets: most goes to the voltages. */
#define REGULARISATION_SHARE 0.01

/* An output could move by this share of itself, so one that runs away keeps a dual residual. */
#define OUTPUT_RANGE 0.01

/* Multiples of the golden ratio spread any rows evenly; the spread is this share of a range. */
#define GOLDEN_RATIO 0.618034
#define NUDGE 0.1

static int corners(const eo_cost *cost) { return cost->piecewise ? cost->count - 2 : 0; }

int eo_generator_breakpoints(const eo_generator *generator) {
    return 4 + corners(&generator->cost_p) + corners(&generator->cost_q);
}

static double segment_slope(const eo_cost *cost, int segment) {
    const double *from = cost->data + 2 * segment;
    return (from[3] - from[1]) / (from[2] - from[0]);
}

static void add_breakpoint(eo_injection *injection, double sign, double level, double rise) {
    if (isfinite(level))
        injection->breakpoints[injection->breakpoint_count++] =
            (eo_breakpoint){.sign = sign, .level = level, .rise = rise};
}

static void add_breakpoints(eo_injection *injection, double power_scale) {
    if (injection->upper - injection->lower <= EO_NARROW * power_scale) {
        injection->x = injection->lower = injection->upper =
            (injection->lower + injection->upper) / 2;
        return;
    }
    add_breakpoint(injection, -1, injection->lower, 0);
    add_breakpoint(injection, 1, injection->upper, 0);
    for (int k = 0; k < 2; k++) {
        const double share = injection->share[k];
        const eo_cost *cost = injection->costs[k];
        for (int corner = 1; share != 0 && corner <= corners(cost); corner++) {
            const double rise = segment_slope(cost, corner) - segment_slope(cost, corner - 1);
            if (rise > 0)
                add_breakpoint(injection, copysign(1, share), cost->data[2 * corner] / share,
                               rise * fabs(share));
        }
    }
}

void eo_generator_injections(const eo_generator *generator, double power_scale,
                             eo_injection injections[2], eo_breakpoint *breakpoints) {
    static const eo_cost no_cost = {0};
    eo_injection *p = &injections[0], *q = &injections[1];
    *p = (eo_injection){
        .share = {1, 0}, .costs = {&generator->cost_p, &no_cost}, .breakpoints = breakpoints};
    *q = (eo_injection){.share = {0, 1}, .costs = {&no_cost, &no_cost}};
    p->lower = generator->p_min, p->upper = generator->p_max;
    if (generator->tied) {
        const double ratio = p->share[1] = generator->q_per_p;
        p->costs[1] = &generator->cost_q;
        if (ratio != 0) {
            const double a = generator->q_min / ratio, b = generator->q_max / ratio;
            p->lower = eo_min(eo_max(p->lower, eo_min(a, b)), p->upper);
            p->upper = eo_max(eo_min(p->upper, eo_max(a, b)), p->lower);
        }
    } else {
        q->costs[1] = &generator->cost_q;
        q->lower = generator->q_min, q->upper = generator->q_max;
    }
    add_breakpoints(p, power_scale);
    q->breakpoints = breakpoints + p->breakpoint_count;
    add_breakpoints(q, power_scale);
}

static bool is_fixed(const eo_injection *injection) { return injection->lower == injection->upper; }

static double excess_at(const eo_injection *injection, const eo_breakpoint *bp) {
    return bp->sign * (injection->x - bp->level);
}

/* The whole cost, and the derivatives of what the corners leave of it. */
static double cost_at(const eo_injection *injection, double *slope, double *curvature) {
    double total = 0;
    *slope = *curvature = 0;
    for (int k = 0; k < 2; k++) {
        const eo_cost *cost = injection->costs[k];
        const double share = injection->share[k];
        double first, second;
        if (cost->count == 0) continue;
        total += eo_cost_at(cost, share * injection->x, &first, &second);
        *slope += share * (cost->piecewise ? segment_slope(cost, 0) : first);
        *curvature += share * share * second;
    }
    return total;
}

static double price_of(const eo_injection *injection, const double prices[2]) {
    return injection->share[0] * prices[0] + injection->share[1] * prices[1];
}

void eo_injection_nudge(eo_injection *injection, int64_t row, double power_scale) {
    double slope, curvature;
    cost_at(injection, &slope, &curvature);
    if (curvature >= 0) return;
    const double scattered = fmod(GOLDEN_RATIO * (double)row, 1) - 0.5;
    injection->x += NUDGE * scattered * eo_min(injection->upper - injection->lower, power_scale);
}

void eo_injection_centre(eo_injection *injection, const eo_scales *scales, double margin,
                         double mu) {
    if (is_fixed(injection)) return;
    injection->x = eo_inside(injection->x, injection->lower, injection->upper, margin,
                             EO_USUAL_RANGE * scales->power);
    for (eo_breakpoint *bp = injection->breakpoints;
         bp < injection->breakpoints + injection->breakpoint_count; bp++) {
        const double weight =
            bp->rise > 0 ? bp->rise * scales->cost : EO_GENERATOR_WEIGHT * scales->penalty;
        eo_inequality_centre(&bp->ineq, excess_at(injection, bp), 0, mu, weight);
    }
}

void eo_injection_resume(eo_injection *injection, const eo_scales *scales, const double prices[2],
                         const double *multipliers, double mu) {
    double slope, curvature;
    injection->x = eo_inside(injection->x, injection->lower, injection->upper, 0, 0);
    cost_at(injection, &slope, &curvature);
    for (const eo_breakpoint *bp = injection->breakpoints;
         bp < injection->breakpoints + injection->breakpoint_count; bp++)
        if (excess_at(injection, bp) > 0) slope += bp->sign * bp->rise;
    const double profit = price_of(injection, prices) - scales->cost * slope;
    const double ratio = eo_min(scales->power, injection->upper - injection->lower);
    for (int k = 0; k < injection->breakpoint_count; k++) {
        eo_breakpoint *bp = &injection->breakpoints[k];
        const double g = excess_at(injection, bp);
        const double estimate = g > -EO_NEAR * ratio ? bp->sign * profit : 0;
        const double z = multipliers ? scales->cost * multipliers[k] : estimate;
        eo_inequality_resume(&bp->ineq, g, z, ratio, mu, bp->rise * scales->cost);
    }
}

void eo_injection_assemble(eo_injection *injection, const eo_scales *scales, const double prices[2],
                           double regularisation, eo_vectors *vectors, eo_block diagonal,
                           eo_kkt_totals *totals) {
    double slope, curvature;
    const double price = price_of(injection, prices);
    totals->cost += cost_at(injection, &slope, &curvature) / scales->price;
    totals->turnover += fabs(price * injection->x);

    double second = scales->cost * curvature +
                    (LEAST_CURVATURE + REGULARISATION_SHARE * regularisation) / scales->power;
    double gradient = scales->cost * slope - price;
    injection->affine = gradient;
    injection->centring = injection->correction = 0;
    for (eo_breakpoint *bp = injection->breakpoints;
         bp < injection->breakpoints + injection->breakpoint_count; bp++) {
        eo_inequality *ineq = &bp->ineq;
        eo_inequality_evaluate(ineq, excess_at(injection, bp), 1, totals);
        if (bp->rise == 0) eo_inequality_penalise(ineq, 1, totals);
        gradient += bp->sign * ineq->z;
        second += ineq->barrier_hessian;
        injection->affine += bp->sign * eo_inequality_affine(ineq);
        injection->centring += bp->sign * eo_inequality_centring(ineq);
    }
    injection->inverse_hessian = is_fixed(injection) ? 0 : 1 / second;
    totals->inertia += injection->inverse_hessian < 0;
    const double range =
        is_fixed(injection) ? 0 : eo_max(scales->power, OUTPUT_RANGE * fabs(injection->x));
    const double residual = fabs(gradient) * range;
    totals->dual += residual;
    totals->weighted_dual += residual;

    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        const double share = injection->share[k], yield = share * injection->inverse_hessian;
        vectors->affine[row] += yield * injection->affine - share * injection->x;
        vectors->centring[row] += yield * injection->centring;
        vectors->residual[row] -= share * injection->x;
        diagonal[row][EO_PRICE_P] -= yield * injection->share[0];
        diagonal[row][EO_PRICE_Q] -= yield * injection->share[1];
    }
}

void eo_injection_direct(eo_injection *injection, const double price_changes[2], double mu,
                         double omega, eo_step_bounds *bounds) {
    const double residual =
        injection->affine + mu * injection->centring + omega * injection->correction;
    injection->dx = injection->inverse_hessian * (price_of(injection, price_changes) - residual);
    for (eo_breakpoint *bp = injection->breakpoints;
         bp < injection->breakpoints + injection->breakpoint_count; bp++)
        eo_inequality_direct(&bp->ineq, bp->sign * injection->dx, mu, omega, bounds);
}

void eo_injection_predict(eo_injection *injection, eo_vector correction) {
    injection->correction = 0;
    for (eo_breakpoint *bp = injection->breakpoints;
         bp < injection->breakpoints + injection->breakpoint_count; bp++)
        injection->correction += bp->sign * eo_inequality_predict(&bp->ineq, 0);
    for (int k = 0; k < 2; k++)
        correction[EO_PRICE_P + k] +=
            injection->share[k] * injection->inverse_hessian * injection->correction;
}

void eo_injection_step(eo_injection *injection, const eo_step *step) {
    injection->x += step->primal * injection->dx;
    for (int k = 0; k < injection->breakpoint_count; k++)
        eo_inequality_advance(&injection->breakpoints[k].ineq, step);
}
