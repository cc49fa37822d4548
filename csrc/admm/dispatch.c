#include "admm/dispatch.h"

#include <math.h>
#include <stddef.h>

#include "common/arithmetic.h"

/* The least curvature that a step assumes, as a share of the stiffness. It lets units with linear
 * costs trade until one meets a corner, and has no bearing on the answer. */
static const double FLATTEST = 1e-9;
static const double ROUNDING = 1e-14; /* of a price, relative to the terms that make it up */

/* Adds the derivatives of cost(factor level), on the stretch above or below the level. */
static void add_cost(eo_unit *unit, const eo_cost *cost, double factor, bool upwards) {
    double slope, curvature = 0;
    if (factor == 0 || cost->count == 0) return;
    if (cost->piecewise) {
        const double *segment = cost->data;
        for (int k = 1; k < cost->count - 1; k++) {
            const double corner = cost->data[2 * k] / factor;
            const bool behind = upwards ? corner <= unit->level : corner < unit->level;
            if (behind) unit->from = eo_max(unit->from, corner);
            if (!behind) unit->to = eo_min(unit->to, corner);
            if (behind == (factor > 0)) segment += 2;
        }
        slope = (segment[3] - segment[1]) / (segment[2] - segment[0]);
    } else {
        eo_cost_at(cost, factor * unit->level, &slope, &curvature);
    }
    unit->slope += factor * slope;
    unit->curvature += factor * factor * curvature;
}

static void find_stretch(eo_unit *unit, double cost_scale, bool upwards) {
    unit->from = unit->low;
    unit->to = unit->high;
    unit->slope = unit->curvature = 0;
    add_cost(unit, &unit->generator->cost_p, unit->direction.re, upwards);
    add_cost(unit, &unit->generator->cost_q, unit->direction.im, upwards);
    unit->slope /= cost_scale;
    unit->curvature /= cost_scale;
}

static void set_level(eo_unit *unit, double level, double cost_scale) {
    unit->level = eo_clamp(level, unit->low, unit->high);
    find_stretch(unit, cost_scale, true);
    unit->free = unit->from < unit->level && unit->level < unit->to;
}

static void add_up(eo_dispatch *d) {
    d->total = cx(0, 0);
    for (const eo_unit *unit = d->units; unit < d->units + d->unit_count; unit++)
        d->total = cx_step(d->total, unit->level, unit->direction);
}

/* At a fixed power factor, the limits of Q are limits of P as well. */
static void tie(eo_unit *p, eo_unit *q, double q_per_p) {
    if (q_per_p != 0) {
        const double low = (q_per_p > 0 ? q->low : q->high) / q_per_p;
        const double high = (q_per_p > 0 ? q->high : q->low) / q_per_p;
        p->low = eo_clamp(low, p->low, p->high);
        p->high = eo_clamp(high, p->low, p->high);
    }
    p->direction.im = q_per_p;
    q->low = q->high = 0;
}

void eo_dispatch_setup(eo_dispatch *d, const eo_bus *bus, double cost_scale, eo_unit *units) {
    *d = (eo_dispatch){units, 2 * bus->generator_count, 60, cost_scale, {0, 0}, {{0}}};
    for (int k = 0; k < bus->generator_count; k++) {
        const eo_generator *g = &bus->generators[k];
        eo_unit *p = &units[2 * k], *q = p + 1;
        *p = (eo_unit){.generator = g, .direction = {1, 0}, .low = g->p_min, .high = g->p_max};
        *q = (eo_unit){.generator = g, .direction = {0, 1}, .low = g->q_min, .high = g->q_max};
        if (g->tied) tie(p, q, g->q_per_p);
        set_level(p, 0, cost_scale);
        set_level(q, 0, cost_scale);
        d->max_steps += 8 * (2 + g->cost_p.count + g->cost_q.count);
    }
    add_up(d);
}

void eo_dispatch_set(eo_dispatch *d, int generator, eo_complex power) {
    set_level(&d->units[2 * generator], power.re, d->cost_scale);
    set_level(&d->units[2 * generator + 1], power.im, d->cost_scale);
    add_up(d);
}

eo_complex eo_dispatch_output(const eo_dispatch *d, int generator) {
    const eo_unit *p = &d->units[2 * generator], *q = p + 1;
    return cx_step(cx(0, q->level), p->level, p->direction);
}

double eo_dispatch_cost(const eo_dispatch *d) {
    double cost = 0, slope, curvature;
    for (int k = 0; 2 * k < d->unit_count; k++) {
        const eo_generator *g = d->units[2 * k].generator;
        const eo_complex power = eo_dispatch_output(d, k);
        cost += eo_cost_at(&g->cost_p, power.re, &slope, &curvature);
        cost += eo_cost_at(&g->cost_q, power.im, &slope, &curvature);
    }
    return cost;
}

/* What one more of the unit would earn at this price, beyond its cost. */
static double profit(const eo_unit *unit, eo_complex price) {
    return cx_dot(price, unit->direction) - unit->slope;
}

static double give(const eo_unit *unit, double stiffness) {
    return 1 / eo_max(unit->curvature, FLATTEST * stiffness);
}

/* Updates `response`, and returns the fall of the price in a Newton step of the free units. */
static eo_complex price_fall(eo_dispatch *d, eo_complex price, double stiffness) {
    const double slack = 1 / stiffness;
    double pp = slack, pq = 0, qq = slack;
    eo_complex wanted = {0, 0};
    for (const eo_unit *unit = d->units; unit < d->units + d->unit_count; unit++) {
        if (!unit->free) continue;
        const eo_complex along = cx_scale(give(unit, stiffness), unit->direction);
        pp += along.re * unit->direction.re;
        pq += along.re * unit->direction.im;
        qq += along.im * unit->direction.im;
        wanted = cx_step(wanted, profit(unit, price), along);
    }
    const double inverse = 1 / (pp * qq - pq * pq);
    d->response[0][0] = slack * (1 - slack * qq * inverse);
    d->response[1][1] = slack * (1 - slack * pp * inverse);
    d->response[0][1] = d->response[1][0] = slack * slack * pq * inverse;
    /* Elimination, unlike Cramer's rule, keeps the digits along a tied unit's direction. */
    const double q_fall = (wanted.im - pq / pp * wanted.re) * pp * inverse;
    return cx((wanted.re - pq * q_fall) / pp, q_fall);
}

/* Moves the free units towards their best at `price`, until the first meets a corner. */
static void move_free_units(eo_dispatch *d, eo_complex price, eo_complex fall, double stiffness) {
    eo_unit *const end = d->units + d->unit_count, *blocked = NULL;
    double length = 1;
    for (eo_unit *unit = d->units; unit < end; unit++) {
        if (!unit->free) continue;
        const double step = (profit(unit, price) - cx_dot(fall, unit->direction)) *
                            give(unit, stiffness);
        const double room = (step > 0 ? unit->to : unit->from) - unit->level;
        if (length * fabs(step) > fabs(room)) length = room / step, blocked = unit;
    }
    for (eo_unit *unit = d->units; unit < end; unit++) {
        if (!unit->free) continue;
        const double step = (profit(unit, price) - cx_dot(fall, unit->direction)) *
                            give(unit, stiffness);
        unit->level = eo_clamp(unit->level + length * step, unit->from, unit->to);
        if (unit == blocked) unit->level = step > 0 ? unit->to : unit->from;
        unit->free = unit != blocked;
        if (unit->free) find_stretch(unit, d->cost_scale, unit->level < unit->to);
    }
    add_up(d);
}

/* Frees the held unit that gains most by leaving its corner. False if none would gain. */
static bool release_best_unit(eo_dispatch *d, eo_complex price, double noise) {
    eo_unit *best = NULL, released;
    double most = noise;
    for (eo_unit *unit = d->units; unit < d->units + d->unit_count; unit++) {
        for (int upwards = 0; upwards < 2 && !unit->free; upwards++) {
            if (unit->level == (upwards ? unit->high : unit->low)) continue;
            find_stretch(unit, d->cost_scale, upwards);
            const double gain = upwards ? profit(unit, price) : -profit(unit, price);
            if (gain > most) most = gain, best = unit, released = *unit;
        }
    }
    if (best == NULL) return false;
    *best = released;
    best->free = true;
    return true;
}

bool eo_dispatch_solve(eo_dispatch *d, eo_complex offer, eo_complex target, double stiffness) {
    for (int step = 0; step < d->max_steps; step++) {
        const eo_complex price = cx_step(offer, stiffness, cx_sub(target, d->total));
        double size = fabs(target.re) + fabs(target.im), unsettled = 0;
        for (const eo_unit *unit = d->units; unit < d->units + d->unit_count; unit++) {
            size += fabs(unit->level);
            if (unit->free) unsettled = eo_max(unsettled, fabs(profit(unit, price)));
        }
        const double noise = ROUNDING * (stiffness * size + fabs(offer.re) + fabs(offer.im));
        const eo_complex fall = price_fall(d, price, stiffness);
        if (unsettled > noise)
            move_free_units(d, price, fall, stiffness);
        else if (!release_best_unit(d, price, 10 * noise))
            return true;
    }
    return false;
}
