#include "admm/dispatch.h"

#include <math.h>
#include <stddef.h>

#include "common/arithmetic.h"

/* The least curvature that a step assumes, as a share of the stiffness. It lets axes with linear
 * costs trade until one meets a corner, and has no bearing on the answer. */
static const double FLATTEST = 1e-9;
static const double ROUNDING = 1e-14; /* of a price, relative to the terms that make it up */
static const double RELEASE = 10;     /* times the rounding, so that a freed axis does move */
enum { BASE_STEPS = 60, STEPS_PER_CORNER = 8 }; /* far more than a bounded problem takes */

/* Adds the derivatives of cost(factor level), on the stretch above or below the level. */
static void add_cost(eo_axis *axis, const eo_cost *cost, double factor, bool upwards) {
    double slope, curvature = 0;
    if (factor == 0 || cost->count == 0) return;
    if (cost->piecewise) {
        const double *segment = cost->data;
        for (int k = 1; k < cost->count - 1; k++) {
            const double corner = cost->data[2 * k] / factor;
            const bool behind = upwards ? corner <= axis->level : corner < axis->level;
            if (behind) axis->from = eo_max(axis->from, corner);
            if (!behind) axis->to = eo_min(axis->to, corner);
            if (behind == (factor > 0)) segment += 2;
        }
        slope = (segment[3] - segment[1]) / (segment[2] - segment[0]);
    } else {
        eo_cost_at(cost, factor * axis->level, &slope, &curvature);
    }
    axis->slope += factor * slope;
    axis->curvature += factor * factor * curvature;
}

static void find_stretch(eo_axis *axis, double cost_scale, bool upwards) {
    axis->from = axis->low;
    axis->to = axis->high;
    axis->slope = axis->curvature = 0;
    add_cost(axis, &axis->generator->cost_p, axis->direction.re, upwards);
    add_cost(axis, &axis->generator->cost_q, axis->direction.im, upwards);
    axis->slope /= cost_scale;
    axis->curvature /= cost_scale;
}

static void set_level(eo_axis *axis, double level, double cost_scale) {
    axis->level = eo_clamp(level, axis->low, axis->high);
    find_stretch(axis, cost_scale, true);
    axis->free = axis->from < axis->level && axis->level < axis->to;
}

static void add_up(eo_dispatch *d) {
    d->total = cx(0, 0);
    for (const eo_axis *axis = d->axes; axis < d->axes + d->axis_count; axis++)
        d->total = cx_step(d->total, axis->level, axis->direction);
}

/* At a fixed power factor, the limits of Q are limits of P as well. */
static void tie(eo_axis *p, eo_axis *q, double q_per_p) {
    if (q_per_p != 0) {
        const double low = (q_per_p > 0 ? q->low : q->high) / q_per_p;
        const double high = (q_per_p > 0 ? q->high : q->low) / q_per_p;
        p->low = eo_clamp(low, p->low, p->high);
        p->high = eo_clamp(high, p->low, p->high);
    }
    p->direction.im = q_per_p;
    q->low = q->high = 0;
}

void eo_dispatch_setup(eo_dispatch *d, const eo_bus *bus, double cost_scale, eo_axis *axes) {
    *d = (eo_dispatch){axes, 2 * bus->generator_count, BASE_STEPS, cost_scale, {0, 0}, {{0}}};
    for (int k = 0; k < bus->generator_count; k++) {
        const eo_generator *g = &bus->generators[k];
        eo_axis *p = &axes[2 * k], *q = p + 1;
        *p = (eo_axis){.generator = g, .direction = {1, 0}, .low = g->p_min, .high = g->p_max};
        *q = (eo_axis){.generator = g, .direction = {0, 1}, .low = g->q_min, .high = g->q_max};
        if (g->tied) tie(p, q, g->q_per_p);
        set_level(p, 0, cost_scale);
        set_level(q, 0, cost_scale);
        d->max_steps += STEPS_PER_CORNER * (2 + g->cost_p.count + g->cost_q.count);
    }
    add_up(d);
}

void eo_dispatch_set(eo_dispatch *d, int generator, eo_complex power) {
    set_level(&d->axes[2 * generator], power.re, d->cost_scale);
    set_level(&d->axes[2 * generator + 1], power.im, d->cost_scale);
    add_up(d);
}

eo_complex eo_dispatch_output(const eo_dispatch *d, int generator) {
    const eo_axis *p = &d->axes[2 * generator], *q = p + 1;
    return cx_step(cx(0, q->level), p->level, p->direction);
}

double eo_dispatch_cost(const eo_dispatch *d) {
    double cost = 0, slope, curvature;
    for (int k = 0; 2 * k < d->axis_count; k++) {
        const eo_generator *g = d->axes[2 * k].generator;
        const eo_complex power = eo_dispatch_output(d, k);
        cost += eo_cost_at(&g->cost_p, power.re, &slope, &curvature);
        cost += eo_cost_at(&g->cost_q, power.im, &slope, &curvature);
    }
    return cost;
}

/* What a unit step along the axis would earn at this price, beyond its cost. */
static double profit(const eo_axis *axis, eo_complex price) {
    return cx_dot(price, axis->direction) - axis->slope;
}

static double inverse_curvature(const eo_axis *axis, double stiffness) {
    return 1 / eo_max(axis->curvature, FLATTEST * stiffness);
}

/* Updates `response`, and returns the fall of the price in a Newton step of the free axes. */
static eo_complex price_fall(eo_dispatch *d, eo_complex price, double stiffness) {
    const double slack = 1 / stiffness;
    double pp = slack, pq = 0, qq = slack;
    eo_complex wanted = {0, 0};
    for (const eo_axis *axis = d->axes; axis < d->axes + d->axis_count; axis++) {
        if (!axis->free) continue;
        const eo_complex along = cx_scale(inverse_curvature(axis, stiffness), axis->direction);
        pp += along.re * axis->direction.re;
        pq += along.re * axis->direction.im;
        qq += along.im * axis->direction.im;
        wanted = cx_step(wanted, profit(axis, price), along);
    }
    const double inverse = 1 / (pp * qq - pq * pq);
    d->response[0][0] = slack * (1 - slack * qq * inverse);
    d->response[1][1] = slack * (1 - slack * pp * inverse);
    d->response[0][1] = d->response[1][0] = slack * slack * pq * inverse;
    /* Elimination, unlike Cramer's rule, keeps the digits along a tied axis's direction. */
    const double q_fall = (wanted.im - pq / pp * wanted.re) * pp * inverse;
    return cx((wanted.re - pq * q_fall) / pp, q_fall);
}

/* Moves the free axes towards their best at `price`, until the first meets a corner. */
static void move_free_axes(eo_dispatch *d, eo_complex price, eo_complex fall, double stiffness) {
    eo_axis *const end = d->axes + d->axis_count, *blocked = NULL;
    double length = 1;
    for (eo_axis *axis = d->axes; axis < end; axis++) {
        if (!axis->free) continue;
        const double step = (profit(axis, price) - cx_dot(fall, axis->direction)) *
                            inverse_curvature(axis, stiffness);
        const double room = (step > 0 ? axis->to : axis->from) - axis->level;
        if (length * fabs(step) > fabs(room)) length = room / step, blocked = axis;
    }
    for (eo_axis *axis = d->axes; axis < end; axis++) {
        if (!axis->free) continue;
        const double step = (profit(axis, price) - cx_dot(fall, axis->direction)) *
                            inverse_curvature(axis, stiffness);
        axis->level = eo_clamp(axis->level + length * step, axis->from, axis->to);
        if (axis == blocked) axis->level = step > 0 ? axis->to : axis->from;
        axis->free = axis != blocked;
        if (axis->free) find_stretch(axis, d->cost_scale, axis->level < axis->to);
    }
    add_up(d);
}

/* Frees the held axis that gains most by leaving its corner. False if none would gain. */
static bool release_best_axis(eo_dispatch *d, eo_complex price, double noise) {
    eo_axis *best = NULL, released;
    double most = noise;
    for (eo_axis *axis = d->axes; axis < d->axes + d->axis_count; axis++) {
        for (int upwards = 0; upwards < 2 && !axis->free; upwards++) {
            if (axis->level == (upwards ? axis->high : axis->low)) continue;
            find_stretch(axis, d->cost_scale, upwards);
            const double gain = upwards ? profit(axis, price) : -profit(axis, price);
            if (gain > most) most = gain, best = axis, released = *axis;
        }
    }
    if (best == NULL) return false;
    *best = released;
    best->free = true;
    return true;
}

bool eo_dispatch_solve(eo_dispatch *d, eo_complex estimate, eo_complex target, double stiffness) {
    for (int step = 0; step < d->max_steps; step++) {
        const eo_complex price = cx_step(estimate, stiffness, cx_sub(target, d->total));
        double size = fabs(target.re) + fabs(target.im), unsettled = 0;
        for (const eo_axis *axis = d->axes; axis < d->axes + d->axis_count; axis++) {
            size += fabs(axis->level);
            if (axis->free) unsettled = eo_max(unsettled, fabs(profit(axis, price)));
        }
        const double noise = ROUNDING * (stiffness * size + fabs(estimate.re) + fabs(estimate.im));
        const eo_complex fall = price_fall(d, price, stiffness);
        if (unsettled > noise)
            move_free_axes(d, price, fall, stiffness);
        else if (!release_best_axis(d, price, RELEASE * noise))
            return true;
    }
    return false;
}
