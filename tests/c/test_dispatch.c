/* `admm`'s dispatch: a merit order, and random buses by a test of optimality of its own. */
#include <math.h>

#include "admm/dispatch.h"
#include "common/arithmetic.h"
#include "harness.h"

enum { MOST = 4, PLANES = 3, RIVALS = 30, BUSES = 1000 };

static const double TEN[] = {0, 10}, THIRTY[] = {0, 30}, CORNER[] = {0, 0, 1, 5, 2, 45};

static void test_merit_order(void) {
    eo_generator generators[] = {
        {.p_max = 1, .cost_p = {THIRTY, 2, false}},
        {.p_max = 1, .q_min = -INFINITY, .q_max = INFINITY, .cost_p = {TEN, 2, false}},
        {.p_max = 3, .cost_p = {CORNER, 3, true}},
        {.p_min = -1, .q_min = -0.25, .q_per_p = 0.5, .tied = true, .cost_p = {CORNER, 3, true}},
    };
    for (int k = 0; k < 4; k++) generators[k].s_max = INFINITY;
    const eo_bus bus = {.generators = generators, .generator_count = 4};
    eo_output outputs[4];
    eo_dispatch d;
    eo_dispatch_setup(&d, &bus, 1, outputs);
    for (int trial = 0; trial < 200; trial++) {
        for (int k = 0; k < 4; k++) eo_dispatch_set(&d, k, cx(uniform(-2, 4), uniform(-2, 2)));
        EXPECT(eo_dispatch_solve(&d, cx(20, 0), cx(3.5, 0.3), 10)); /* clears at a price of 30 */
        const double wanted[] = {0.5, 1, 1, 0};
        for (int k = 0; k < 4; k++) EXPECT(fabs(eo_dispatch_output(&d, k).re - wanted[k]) < 1e-12);
        EXPECT(fabs(d.total.im - 0.3) < 1e-12);
    }
    EXPECT(eo_dispatch_solve(&d, cx(0, 0), cx(-2, 0), 10)); /* its Q limit stops the tied load */
    EXPECT(cx_abs2(cx_sub(eo_dispatch_output(&d, 3), cx(-0.5, -0.25))) < 1e-28);
}

static void test_contradictory_limits_are_not_solved(void) {
    eo_generator generator = {.p_min = 2, .p_max = 3, .q_min = -1, .q_max = 1, .s_max = 1};
    const eo_bus bus = {.generators = &generator, .generator_count = 1};
    eo_output output;
    eo_dispatch d;
    eo_dispatch_setup(&d, &bus, 1, &output);
    EXPECT(!eo_dispatch_solve(&d, cx(1, 0), cx(1, 0), 1));
}

static bool chance(double share) { return uniform(0, 1) < share; }

/* Round numbers make limits and corners coincide. */
static double coarse(double low, double high) { return round(4 * uniform(low, high)) / 4; }

static eo_cost random_cost(double data[8]) {
    if (chance(0.3)) return (eo_cost){data, 0, false};
    data[0] = 0, data[1] = coarse(-1, 2), data[2] = chance(0.5) ? 0 : uniform(0, 2);
    if (chance(0.7)) return (eo_cost){data, 3, false};
    data[0] = coarse(-1.5, 0);
    double slope = coarse(-2, 1);
    for (int k = 2; k < 8; k += 2, slope += coarse(0, 1)) {
        data[k] = data[k - 2] + coarse(0.25, 1);
        data[k + 1] = data[k - 1] + slope * (data[k] - data[k - 2]);
    }
    return (eo_cost){data, 4, true};
}

/* Every limit admits one common point, and many pass through it. */
static eo_generator random_generator(eo_half_plane planes[PLANES], double costs[2][8]) {
    const eo_complex in = {coarse(-0.5, 1), chance(0.5) ? 0 : coarse(-0.5, 0.5)};
    eo_generator g = {
        in.re - coarse(0, 1), in.re + coarse(0, 1), in.im - coarse(0, 1), in.im + coarse(0, 1),
        .s_max = chance(0.7) ? sqrt(cx_abs2(in)) + coarse(0, 1) : INFINITY,
        .capability = planes, .capability_count = chance(0.5) ? PLANES : 0,
        .cost_p = random_cost(costs[0]), .cost_q = random_cost(costs[1]),
        .tied = in.re != 0 && chance(0.15),
    };
    if (g.tied) g.q_per_p = in.im / in.re;
    for (int k = 0; k < PLANES; k++) {
        const double angle = chance(0.5) ? uniform(-4, 4) : coarse(-1, 1) * acos(-1);
        planes[k].normal = cx(cos(angle), sin(angle));
        planes[k].bound = cx_dot(planes[k].normal, in) + coarse(0, 0.7);
    }
    return g;
}

static double excess(const eo_generator *g, eo_complex s) {
    double most = eo_max(sqrt(cx_abs2(s)) - g->s_max, g->tied * fabs(s.im - g->q_per_p * s.re));
    most = eo_max(most, eo_max(g->p_min - s.re, s.re - g->p_max));
    most = eo_max(most, eo_max(g->q_min - s.im, s.im - g->q_max));
    for (int k = 0; k < g->capability_count; k++)
        most = eo_max(most, cx_dot(g->capability[k].normal, s) - g->capability[k].bound);
    return most;
}

static double loss(const eo_generator *g, eo_complex s, eo_complex price) {
    double slope, curvature;
    return eo_cost_at(&g->cost_p, s.re, &slope, &curvature) +
           eo_cost_at(&g->cost_q, s.im, &slope, &curvature) - cx_dot(price, s);
}

/* The problem is convex, so a dispatch is optimal if no generator could earn more at its price. */
static bool is_best_response(const eo_generator *g, eo_complex s, eo_complex price) {
    bool best = excess(g, s) < 1e-11;
    for (int k = 0; k < RIVALS; k++) {
        const double distance = pow(10, uniform(-4, 0.5));
        eo_complex rival = cx_step(s, distance, cx(uniform(-1, 1), uniform(-1, 1)));
        best &= eo_region_project(g, &rival) && excess(g, rival) < 1e-11;
        best &= loss(g, s, price) <= loss(g, rival, price) + 2e-6 * (1 + sqrt(cx_abs2(price)));
    }
    return best;
}

static void test_random_buses(void) {
    int on_circles = 0;
    for (int trial = 0; trial < BUSES; trial++) {
        eo_generator generators[MOST];
        eo_half_plane planes[MOST][PLANES];
        double costs[MOST][2][8];
        const eo_bus bus = {.generators = generators, .generator_count = 1 + trial % MOST};
        for (int k = 0; k < bus.generator_count; k++)
            generators[k] = random_generator(planes[k], costs[k]);
        eo_output outputs[MOST];
        eo_dispatch d;
        eo_dispatch_setup(&d, &bus, 1, outputs);
        for (int solve = 0; solve < 3; solve++) { /* each is warm from the last */
            const eo_complex estimate = {coarse(-1, 2), coarse(-0.5, 0.5)};
            const eo_complex target = {coarse(-1.5, 2.5), coarse(-1.5, 1.5)};
            const double stiffness = pow(10, uniform(-2, 4));
            EXPECT(eo_dispatch_solve(&d, estimate, target, stiffness));
            const eo_complex price = cx_step(estimate, stiffness, cx_sub(target, d.total));
            for (int k = 0; k < bus.generator_count; k++) {
                EXPECT(is_best_response(&generators[k], eo_dispatch_output(&d, k), price));
                on_circles += outputs[k].on_arc;
            }
        }
    }
    EXPECT(on_circles > BUSES / 4);
}

int main(void) {
    test_merit_order();
    test_contradictory_limits_are_not_solved();
    test_random_buses();
    return failures != 0;
}
