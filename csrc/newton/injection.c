#include "newton/injection.h"

/* Keeps a free output with a linear cost from making the system singular. */
#define LEAST_CURVATURE 1e-10

/* The share of the primal regularisation that an output gets: most goes to the voltages. */
#define REGULARISATION_SHARE 0.01

/* An output could move by this share of itself, so one that runs away keeps a dual residual. */
#define OUTPUT_RANGE 0.01

/* Bounds that lie beyond the circle are drawn in to this many radii, so that starts lie near it. */
#define CIRCLE_BOX 1.1

#define GOLDEN_RATIO 0.618034 /* its multiples spread any rows evenly */
#define WIDEST_NUDGE 100      /* typical loads, for an output with a wider range */
#define CONCAVE_NUDGE 0.1     /* equal concave costs that start alike would end on a maximum */

enum { P, Q };

static int corners(const eo_cost *cost) { return cost->piecewise ? cost->count - 2 : 0; }

static double segment_slope(const eo_cost *cost, int segment) {
    const double *from = cost->data + 2 * segment;
    return (from[3] - from[1]) / (from[2] - from[0]);
}

static bool is_fixed(const eo_injection *g, int k) { return g->lower[k] == g->upper[k]; }

static void add_edge(eo_injection *g, eo_edge edge) {
    if (!isfinite(edge.level + edge.radius)) return;
    if (g->edges) g->edges[g->edge_count] = edge;
    g->edge_count++;
}

/* sign (x[k] - level) <= 0 */
static void add_bound(eo_injection *g, int k, double sign, double level, double rise) {
    add_edge(g, (eo_edge){{k == P ? sign : 0, k == Q ? sign : 0}, sign * level, rise, 0});
}

static void add_corners(eo_injection *g, int k, const eo_cost *cost, double share) {
    for (int corner = 1; share != 0 && corner <= corners(cost); corner++) {
        const double rise = segment_slope(cost, corner) - segment_slope(cost, corner - 1);
        if (rise > 0)
            add_bound(g, k, copysign(1, share), cost->data[2 * corner] / share, rise * fabs(share));
    }
}

static void narrow(eo_injection *g, int k, double low, double high, double power_scale) {
    g->lower[k] = eo_clamp(low, g->lower[k], g->upper[k]);
    g->upper[k] = eo_clamp(high, g->lower[k], g->upper[k]);
    if (g->upper[k] - g->lower[k] <= EO_NARROW * power_scale)
        g->x[k] = g->lower[k] = g->upper[k] = (g->lower[k] + g->upper[k]) / 2;
}

/* With one variable left, the circle and the curve are bounds. As constraints they would be
 * degenerate where the output is fixed at its rating. False if they must stay constraints. */
static bool reduces_to_bounds(eo_injection *g, double power_scale) {
    if (!is_fixed(g, P) && !is_fixed(g, Q)) return false;
    const int free = is_fixed(g, P) ? Q : P;
    double fixed[2] = {g->lower[P], g->lower[Q]}, along[2] = {0, 0};
    double range[2] = {g->lower[free], g->upper[free]};
    fixed[free] = 0, along[free] = 1;
    if (!eo_narrow_to_capability(g->generator, eo_injection_power(g, fixed),
                                 eo_injection_power(g, along), range))
        return false;
    narrow(g, free, range[0], range[1], power_scale);
    return true;
}

static double furthest(const eo_injection *g, int k) { return eo_max(-g->lower[k], g->upper[k]); }

static void add_capability(eo_injection *g) {
    const eo_generator *generator = g->generator;
    const double radius = generator->s_max;
    if (hypot(furthest(g, P), furthest(g, Q) + fabs(g->q_per_p) * furthest(g, P)) > radius)
        add_edge(g, (eo_edge){.radius = eo_max(radius, EO_NARROW)});
    for (int k = 0; k < generator->capability_count; k++) {
        const eo_half_plane *side = &generator->capability[k];
        const eo_complex n = side->normal;
        add_edge(g, (eo_edge){{n.re + g->q_per_p * n.im, n.im}, side->bound, 0, 0});
    }
}

int eo_injection_init(eo_injection *g, const eo_generator *generator, double power_scale,
                      eo_edge *edges) {
    *g = (eo_injection){.generator = generator,
                        .lower = {generator->p_min, generator->q_min},
                        .upper = {generator->p_max, generator->q_max},
                        .edges = edges};
    if (generator->source) return (int)(g->lower[P] = g->upper[P] = g->lower[Q] = g->upper[Q] = 0);
    if (generator->tied) {
        const double ratio = g->q_per_p = generator->q_per_p;
        const double a = g->lower[Q] / ratio, b = g->upper[Q] / ratio;
        if (ratio != 0) narrow(g, P, eo_min(a, b), eo_max(a, b), power_scale);
        g->lower[Q] = g->upper[Q] = 0;
    }
    const double box = CIRCLE_BOX * generator->s_max;
    for (int k = P; k <= Q; k++) narrow(g, k, -box, box, power_scale);
    const bool has_curve = box < INFINITY || generator->capability_count > 0;
    const bool keeps_curve = has_curve && !reduces_to_bounds(g, power_scale);
    for (int k = P; k <= Q; k++) {
        if (is_fixed(g, k)) continue;
        add_bound(g, k, -1, g->lower[k], 0);
        add_bound(g, k, 1, g->upper[k], 0);
        if (k == P) add_corners(g, P, &generator->cost_p, 1);
        add_corners(g, k, &generator->cost_q, k == P ? g->q_per_p : 1);
    }
    if (keeps_curve) add_capability(g);
    return g->edge_count;
}

eo_complex eo_injection_answer(const eo_injection *g, double negligible) {
    double x[2];
    for (int k = P; k <= Q; k++) {
        x[k] = eo_clamp(g->x[k], g->lower[k], g->upper[k]);
        if (fabs(x[k] - g->x[k]) > negligible) x[k] = g->x[k];
    }
    return eo_injection_power(g, x);
}

static double along(const eo_edge *edge, const double x[2]) {
    return edge->normal[P] * x[P] + edge->normal[Q] * x[Q];
}

/* The derivatives by x, of something whose derivatives by the output are given. */
static void by_variables(const eo_injection *g, eo_complex gradient, double out[2]) {
    out[P] = gradient.re + g->q_per_p * gradient.im;
    out[Q] = gradient.im;
}

/* The circle is (|S|^2 - R^2) / 2R, which is smooth, and near the limit equals the excess. */
static double update_edge(const eo_injection *g, eo_edge *edge) {
    if (edge->radius == 0) return along(edge, g->x) - edge->level;
    const eo_complex power = eo_injection_power(g, g->x);
    by_variables(g, cx_scale(1 / edge->radius, power), edge->normal);
    return (cx_abs2(power) / edge->radius - edge->radius) / 2;
}

/* The whole cost, and the derivatives of what the corners leave of it. */
static double cost_at(const eo_injection *g, double slope[2], double curvature[2]) {
    const eo_cost *costs[2] = {&g->generator->cost_p, &g->generator->cost_q};
    const eo_complex power = eo_injection_power(g, g->x);
    double total = 0, first[2] = {0, 0};
    curvature[P] = curvature[Q] = 0;
    for (int k = P; k <= Q; k++) {
        if (costs[k]->count == 0) continue;
        total += eo_cost_at(costs[k], k == P ? power.re : power.im, &first[k], &curvature[k]);
        if (costs[k]->piecewise) first[k] = segment_slope(costs[k], 0);
    }
    by_variables(g, cx(first[P], first[Q]), slope);
    curvature[P] += g->q_per_p * g->q_per_p * curvature[Q];
    return total;
}

/* A share of a variable's range, between -1/2 and 1/2, that differs from one generator to the next.
 */
static double scatter(const eo_injection *g, int k, double widest) {
    const double turn = GOLDEN_RATIO * (double)g->generator->row * (1 + 2 * k);
    return (fmod(turn, 1) - 0.5) * eo_min(g->upper[k] - g->lower[k], widest);
}

void eo_injection_start(eo_injection *g, double share, double power_scale) {
    double slope[2], curvature[2];
    for (int k = P; k <= Q; k++) {
        const double range = g->upper[k] - g->lower[k];
        g->x[k] = k == P && g->lower[k] >= 0 && isfinite(range)
                      ? g->lower[k] + share * range
                      : eo_inside(0, g->lower[k], g->upper[k], 0.5, EO_USUAL_RANGE * power_scale);
    }
    cost_at(g, slope, curvature);
    for (int k = P; k <= Q; k++)
        if (curvature[k] < 0) g->x[k] += CONCAVE_NUDGE * scatter(g, k, power_scale);
}

void eo_injection_centre(eo_injection *g, const eo_scales *scales, double margin, double mu) {
    double range = 0;
    for (int k = P; k <= Q; k++) {
        g->x[k] =
            eo_inside(g->x[k], g->lower[k], g->upper[k], margin, EO_USUAL_RANGE * scales->power);
        const double own = eo_min(g->upper[k] - g->lower[k], EO_USUAL_RANGE * scales->power);
        if (own > 0 && (range == 0 || own < range)) range = own;
    }
    for (int e = 0; e < g->edge_count; e++) {
        const double rise = g->edges[e].rise;
        const double weight =
            rise > 0 ? rise * scales->cost : EO_GENERATOR_WEIGHT * scales->penalty;
        eo_inequality_centre(&g->inequalities[e], update_edge(g, &g->edges[e]),
                             margin * (range > 0 ? range : scales->power), mu, weight);
    }
}

void eo_injection_resume(eo_injection *g, const eo_scales *scales, eo_complex output,
                         eo_complex prices, const double *multipliers, double mu) {
    double slope[2], curvature[2], profit[2], ratio[2];
    g->x[P] = eo_clamp(output.re, g->lower[P], g->upper[P]);
    g->x[Q] = eo_clamp(output.im, g->lower[Q], g->upper[Q]);
    cost_at(g, slope, curvature);
    by_variables(g, prices, profit);
    for (int k = P; k <= Q; k++) {
        for (eo_edge *edge = g->edges; edge < g->edges + g->edge_count; edge++)
            if (update_edge(g, edge) > 0) slope[k] += edge->normal[k] * edge->rise;
        profit[k] -= scales->cost * slope[k];
        ratio[k] =
            is_fixed(g, k) ? scales->power : eo_min(scales->power, g->upper[k] - g->lower[k]);
    }
    for (int e = 0; e < g->edge_count; e++) {
        eo_edge *edge = &g->edges[e];
        const double value = update_edge(g, edge), room = ratio[edge->normal[P] == 0];
        const double estimate = value > -EO_NEAR * room ? along(edge, profit) : 0;
        const double z = multipliers ? scales->cost * multipliers[e] : estimate;
        eo_inequality_resume(&g->inequalities[e], value, z, room, mu, edge->rise * scales->cost);
    }
}

/* A symmetric 2x2 matrix. Its determinant is built up with it: worked out afterwards, it would
 * lose its digits beside a binding circle. */
typedef struct {
    double pp, pq, qq, determinant;
} hessian;

static void add_outer(hessian *h, double weight, double p, double q) {
    h->determinant += weight * (h->qq * p * p - 2 * h->pq * p * q + h->pp * q * q);
    h->pp += weight * p * p, h->pq += weight * p * q, h->qq += weight * q * q;
}

/* Return the number of negative eigenvalues among the free variables. */
static int invert(eo_injection *g, const hessian *h) {
    double(*inverse)[2] = g->inverse_hessian;
    if (is_fixed(g, P) || is_fixed(g, Q) || h->pq == 0) {
        inverse[P][P] = is_fixed(g, P) ? 0 : 1 / h->pp;
        inverse[Q][Q] = is_fixed(g, Q) ? 0 : 1 / h->qq;
        inverse[P][Q] = inverse[Q][P] = 0;
        return (inverse[P][P] < 0) + (inverse[Q][Q] < 0);
    }
    const double scale = 1 / h->determinant;
    inverse[P][P] = scale * h->qq, inverse[Q][Q] = scale * h->pp;
    inverse[P][Q] = inverse[Q][P] = -scale * h->pq;
    return scale < 0 ? 1 : 2 * (h->pp < 0);
}

/* The change of the output that a right-hand side causes. */
static eo_complex solve(const eo_injection *g, const double side[2], double dx[2]) {
    for (int k = P; k <= Q; k++)
        dx[k] = g->inverse_hessian[k][P] * side[P] + g->inverse_hessian[k][Q] * side[Q];
    return eo_injection_power(g, dx);
}

eo_response eo_injection_condense(eo_injection *g, const eo_scales *scales, eo_complex prices,
                                  double regularisation, eo_kkt_totals *restrict totals) {
    const double floor = (LEAST_CURVATURE + REGULARISATION_SHARE * regularisation) / scales->power;
    double gradient[2], curvature[2], price[2], unused[2];
    totals->cost += cost_at(g, gradient, curvature) / scales->price;
    if (g->premium) prices.re += *g->premium;
    by_variables(g, prices, price);
    for (int k = P; k <= Q; k++) {
        totals->turnover +=
            eo_max(fabs(price[k]), fabs(scales->cost * gradient[k])) * fabs(g->x[k]);
        curvature[k] = scales->cost * curvature[k] + floor;
        g->affine[k] = gradient[k] = scales->cost * gradient[k] - price[k];
        g->centring[k] = g->correction[k] = 0;
        if (scales->nudge > 0)
            g->affine[k] += floor * scales->nudge * scatter(g, k, WIDEST_NUDGE * scales->power);
    }
    hessian h = {curvature[P], 0, curvature[Q], curvature[P] * curvature[Q]};
    for (int e = 0; e < g->edge_count; e++) {
        eo_edge *edge = &g->edges[e];
        eo_inequality *ineq = &g->inequalities[e];
        eo_inequality_evaluate(ineq, update_edge(g, edge), 1, totals);
        if (edge->rise == 0) eo_inequality_penalise(ineq, 1, totals);
        if (edge->radius > 0) {
            add_outer(&h, ineq->z / edge->radius * (1 + g->q_per_p * g->q_per_p), 1, 0);
            add_outer(&h, ineq->z / edge->radius, 0, 1);
        }
        add_outer(&h, ineq->barrier_hessian, edge->normal[P], edge->normal[Q]);
        for (int k = P; k <= Q; k++) {
            gradient[k] += edge->normal[k] * ineq->z;
            g->affine[k] += edge->normal[k] * eo_inequality_affine(ineq);
            g->centring[k] += edge->normal[k] * eo_inequality_centring(ineq);
        }
    }
    totals->inertia += invert(g, &h);
    for (int k = P; k <= Q; k++) {
        if (is_fixed(g, k)) continue;
        const double residual =
            fabs(gradient[k]) * eo_max(scales->power, OUTPUT_RANGE * fabs(g->x[k]));
        totals->dual += residual;
        totals->weighted_dual += residual;
    }
    return g->response = (eo_response){
               solve(g, (double[2]){1, 0}, unused), solve(g, (double[2]){g->q_per_p, 1}, unused),
               solve(g, g->affine, unused), solve(g, g->centring, unused), cx(0, 0)};
}

void eo_injection_direct(eo_injection *g, eo_complex price_changes, double mu, double omega,
                         eo_step_bounds *restrict bounds) {
    double side[2];
    if (g->premium) price_changes.re += *g->premium_change;
    by_variables(g, price_changes, side);
    for (int k = P; k <= Q; k++)
        side[k] -= g->affine[k] + mu * g->centring[k] + omega * g->correction[k];
    solve(g, side, g->dx);
    for (int e = 0; e < g->edge_count; e++)
        eo_inequality_direct(&g->inequalities[e], along(&g->edges[e], g->dx), mu, omega, bounds);
}

eo_complex eo_injection_predict(eo_injection *g) {
    double unused[2];
    g->correction[P] = g->correction[Q] = 0;
    for (int e = 0; e < g->edge_count; e++) {
        const eo_edge *edge = &g->edges[e];
        const double second_order =
            edge->radius > 0 ? cx_abs2(eo_injection_power(g, g->dx)) / (2 * edge->radius) : 0;
        const double change = eo_inequality_predict(&g->inequalities[e], second_order);
        for (int k = P; k <= Q; k++) g->correction[k] += edge->normal[k] * change;
    }
    return g->response.correction = solve(g, g->correction, unused);
}
