#include "newton/injection.h"

/* Keeps a free unit with a linear cost from making the system singular. */
#define LEAST_CURVATURE 1e-10

static int corners(const eo_cost *cost) { return cost->piecewise ? cost->count - 2 : 0; }

int eo_generator_edges(const eo_generator *generator) {
    return 4 + corners(&generator->cost_p) + corners(&generator->cost_q);
}

static double segment_slope(const eo_cost *cost, int segment) {
    const double *from = cost->data + 2 * segment;
    return (from[3] - from[1]) / (from[2] - from[0]);
}

static void add_edge(eo_unit *unit, double sign, double at, double rise) {
    if (isfinite(at))
        unit->edges[unit->edge_count++] = (eo_edge){.sign = sign, .at = at, .rise = rise};
}

static void add_edges(eo_unit *unit, double power_scale) {
    if (unit->upper - unit->lower <= EO_NARROW * power_scale) {
        unit->x = unit->lower = unit->upper = (unit->lower + unit->upper) / 2;
        return;
    }
    add_edge(unit, -1, unit->lower, 0);
    add_edge(unit, 1, unit->upper, 0);
    for (int k = 0; k < 2; k++) {
        const double share = unit->share[k];
        const eo_cost *cost = unit->costs[k];
        for (int corner = 1; share != 0 && corner <= corners(cost); corner++) {
            const double rise = segment_slope(cost, corner) - segment_slope(cost, corner - 1);
            if (rise > 0)
                add_edge(unit, copysign(1, share), cost->data[2 * corner] / share,
                         rise * fabs(share));
        }
    }
}

void eo_generator_units(const eo_generator *generator, double power_scale, eo_unit units[2],
                        eo_edge *edges) {
    static const eo_cost no_cost = {0};
    eo_unit *p = &units[0], *q = &units[1];
    *p = (eo_unit){.share = {1, 0}, .costs = {&generator->cost_p, &no_cost}, .edges = edges};
    *q = (eo_unit){.share = {0, 1}, .costs = {&no_cost, &no_cost}};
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
    add_edges(p, power_scale);
    q->edges = edges + p->edge_count;
    add_edges(q, power_scale);
}

static bool is_fixed(const eo_unit *unit) { return unit->lower == unit->upper; }

static double edge_value(const eo_unit *unit, const eo_edge *edge) {
    return edge->sign * (unit->x - edge->at);
}

/* The whole cost, and the derivatives of what the corners leave of it. */
static double cost_at(const eo_unit *unit, double *slope, double *curvature) {
    double total = 0;
    *slope = *curvature = 0;
    for (int k = 0; k < 2; k++) {
        const eo_cost *cost = unit->costs[k];
        const double share = unit->share[k];
        double first, second;
        if (cost->count == 0) continue;
        total += eo_cost_at(cost, share * unit->x, &first, &second);
        *slope += share * (cost->piecewise ? segment_slope(cost, 0) : first);
        *curvature += share * share * second;
    }
    return total;
}

static double price_of(const eo_unit *unit, const double prices[2]) {
    return unit->share[0] * prices[0] + unit->share[1] * prices[1];
}

void eo_unit_nudge(eo_unit *unit, int64_t row, double power_scale) {
    double slope, curvature;
    cost_at(unit, &slope, &curvature);
    if (curvature >= 0) return;
    const double scattered = fmod(0.618034 * (double)row, 1) - 0.5;
    unit->x += 0.1 * scattered * eo_min(unit->upper - unit->lower, power_scale);
}

void eo_unit_centre(eo_unit *unit, const eo_scales *scales, double margin, double mu) {
    if (is_fixed(unit)) return;
    unit->x = eo_inside(unit->x, unit->lower, unit->upper, margin, EO_USUAL_RANGE * scales->power);
    for (eo_edge *edge = unit->edges; edge < unit->edges + unit->edge_count; edge++) {
        const double weight =
            edge->rise > 0 ? edge->rise * scales->cost : EO_GENERATOR_WEIGHT * scales->penalty;
        eo_limit_centre(&edge->limit, edge_value(unit, edge), 0, mu, weight);
    }
}

void eo_unit_resume(eo_unit *unit, const eo_scales *scales, const double prices[2],
                    const double *multipliers, double mu) {
    double slope, curvature;
    unit->x = eo_inside(unit->x, unit->lower, unit->upper, 0, 0);
    cost_at(unit, &slope, &curvature);
    for (const eo_edge *edge = unit->edges; edge < unit->edges + unit->edge_count; edge++)
        if (edge_value(unit, edge) > 0) slope += edge->sign * edge->rise;
    const double profit = price_of(unit, prices) - scales->cost * slope;
    const double ratio = eo_min(scales->power, unit->upper - unit->lower);
    for (int k = 0; k < unit->edge_count; k++) {
        eo_edge *edge = &unit->edges[k];
        const double g = edge_value(unit, edge);
        const double estimate = g > -0.01 * ratio ? edge->sign * profit : 0;
        const double z = multipliers ? scales->cost * multipliers[k] : estimate;
        eo_limit_resume(&edge->limit, g, z, ratio, mu, edge->rise * scales->cost);
    }
}

void eo_unit_assemble(eo_unit *unit, const eo_scales *scales, const double prices[2],
                      double damping, double *vectors, double *block, eo_state *state) {
    double slope, curvature;
    const double price = price_of(unit, prices);
    state->cost += cost_at(unit, &slope, &curvature) / scales->price;
    state->turnover += fabs(price * unit->x);

    double second = scales->cost * curvature + (LEAST_CURVATURE + 0.01 * damping) / scales->power;
    double gradient = scales->cost * slope - price;
    unit->affine = gradient;
    unit->centring = unit->correction = 0;
    for (eo_edge *edge = unit->edges; edge < unit->edges + unit->edge_count; edge++) {
        eo_limit *limit = &edge->limit;
        eo_limit_evaluate(limit, edge_value(unit, edge), 1, state);
        if (edge->rise == 0) eo_limit_penalise(limit, 1, state);
        gradient += edge->sign * limit->z;
        second += limit->stiffness;
        unit->affine += edge->sign * eo_limit_affine(limit);
        unit->centring += edge->sign * eo_limit_centring(limit);
    }
    unit->compliance = is_fixed(unit) ? 0 : 1 / second;
    state->inertia += unit->compliance < 0;
    /* An output that runs away must not pass by the size of the cost that it brings. */
    const double range = is_fixed(unit) ? 0 : eo_max(scales->power, 0.01 * fabs(unit->x));
    const double residual = fabs(gradient) * range;
    state->dual += residual;
    state->drift += residual;

    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        const double share = unit->share[k], yield = share * unit->compliance;
        vectors[4 * EO_AFFINE + row] += yield * unit->affine - share * unit->x;
        vectors[4 * EO_CENTRING + row] += yield * unit->centring;
        vectors[4 * EO_RESIDUAL + row] -= share * unit->x;
        block[4 * row + EO_PRICE_P] -= yield * unit->share[0];
        block[4 * row + EO_PRICE_Q] -= yield * unit->share[1];
    }
}

void eo_unit_direct(eo_unit *unit, const double price_changes[2], double mu, double omega,
                    eo_reach *reach) {
    const double residual = unit->affine + mu * unit->centring + omega * unit->correction;
    unit->dx = unit->compliance * (price_of(unit, price_changes) - residual);
    for (eo_edge *edge = unit->edges; edge < unit->edges + unit->edge_count; edge++)
        eo_limit_direct(&edge->limit, edge->sign * unit->dx, mu, omega, reach);
}

void eo_unit_predict(eo_unit *unit, double *correction) {
    unit->correction = 0;
    for (eo_edge *edge = unit->edges; edge < unit->edges + unit->edge_count; edge++)
        unit->correction += edge->sign * eo_limit_predict(&edge->limit, 0);
    for (int k = 0; k < 2; k++)
        correction[EO_PRICE_P + k] += unit->share[k] * unit->compliance * unit->correction;
}

void eo_unit_step(eo_unit *unit, const eo_step *step) {
    unit->x += step->primal * unit->dx;
    for (int k = 0; k < unit->edge_count; k++) eo_limit_advance(&unit->edges[k].limit, step);
}
