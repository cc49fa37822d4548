/* The numerical parts of `admm` on their own: Anderson mixing, and a two-bus solve. */
#include <math.h>
#include <stdlib.h>

#include "admm/stop.h"
#include "admm/anderson.h"
#include "common/arithmetic.h"
#include "harness.h"

static const double TEN[] = {0, 10}, THIRTY[] = {0, 30};

/* A slow spiral towards (1, 2): three steps suffice to find its centre from any later states. */
static void test_delayed_mixing_finds_a_fixed_point(void) {
    enum { COUNT = 3, DELAY = 5 };
    double steps[2 * COUNT], states[2 * COUNT], products[6] = {0}, scratch[9], weights[COUNT];
    eo_anderson a = {2, steps, states};
    eo_anderson_guard guard = {0};
    double s[2] = {0, 0};
    for (int k = 0; k < COUNT + DELAY; k++) {
        const eo_complex off = cx_mul(cx(s[0] - 1, s[1] - 2), cx(0.95, 0.3));
        const double next[2] = {1 + off.re, 2 + off.im}, rho = 3;
        if (k < COUNT) {
            eo_anderson_add_step(&a, k, next, s, &rho, 1, true);
            eo_anderson_add_products(&a, k, products + k * (k + 1) / 2);
        }
        if (k >= DELAY) eo_anderson_add_state(&a, k - DELAY, next, 1, true);
        s[0] = next[0], s[1] = next[1];
    }
    eo_anderson_weights(&guard, COUNT, products, scratch, weights);
    eo_anderson_mix(&a, COUNT, weights, s);
    EXPECT(fabs(s[0] - 1) < 1e-3 && fabs(s[1] - 2) < 1e-3);

    products[1] = NAN;
    eo_anderson_weights(&guard, COUNT, products, scratch, weights);
    EXPECT(weights[0] == 0 && weights[1] == 0 && weights[2] == 1);
}

/* Steps that hardly shrink point to a fixed point 10,000 steps away. */
static void test_a_leap_is_bounded(void) {
    const double products[] = {1, 0.9999, 0.9999 * 0.9999};
    double scratch[4], weights[2];
    eo_anderson_guard guard = {0};
    eo_anderson_weights(&guard, 2, products, scratch, weights);
    EXPECT(weights[0] < -10 && weights[0] >= -100 && fabs(weights[0] + weights[1] - 1) < 1e-12);
}

static eo_admm_sums iterate(eo_admm a[2], int iteration) {
    const eo_admm_end ends[2] = {eo_admm_own_end(&a[0], 0), eo_admm_own_end(&a[1], 0)};
    const eo_complex estimates[2] = {a[0].now.price_estimate, a[1].now.price_estimate};
    eo_admm_sums sum = {0};
    for (int k = 0; k < 2; k++) {
        eo_admm_y_update(&a[k], 0, &ends[1 - k], estimates[1 - k]);
        if (iteration % 30 == 0) eo_admm_adapt(&a[k], iteration / 30);
        eo_admm_x_update(&a[k]);
        const eo_admm_sums own = eo_admm_measure(&a[k], k == 0);
        eo_admm_add_sums(&sum, &own);
        eo_admm_update_multipliers(&a[k]);
    }
    return sum;
}

/* A cheap source behind a line rated 0.5, and a dear one of size `reserve` at a load of 1. */
static eo_admm_verdict solve_pair(double reserve, double *cost, bool hostile) {
    eo_generator generators[2] = {
        {.p_max = 2, .q_min = -1, .q_max = 1, .s_max = INFINITY, .cost_p = {TEN, 2, false}},
        {.p_max = reserve, .q_min = -1, .q_max = 1, .s_max = 2, .cost_p = {THIRTY, 2, false}},
    };
    const eo_admm_island island = {0.7, 20, 1, false, {1, 0}};
    eo_line lines[2];
    eo_bus buses[2];
    eo_admm a[2];
    for (int k = 0; k < 2; k++) {
        lines[k] = (eo_line){.series = {0, -10}, .tap = 1, .rating = 0.5, .angle_min = -1,
                             .angle_max = 1, .side = k};
        buses[k] = (eo_bus){.p_load = k, .v_min = 1, .v_max = 1, .generators = &generators[k],
                            .lines = &lines[k], .generator_count = 1, .line_count = 1};
        eo_admm_setup(&a[k], &buses[k], island, calloc(1, eo_admm_size(&buses[k])));
    }
    if (hostile) a[1].now.state[1] = a[1].now.price_estimate = cx(1e300, -1e300);
    eo_admm_judge judge = {0};
    eo_admm_verdict verdict = EO_ADMM_GO_ON;
    for (int iteration = 0; verdict == EO_ADMM_GO_ON && iteration < 20000; iteration++) {
        const eo_admm_sums sums = iterate(a, iteration);
        verdict = eo_admm_decide(&judge, &island, &sums, iteration);
        *cost = sums.cost * island.cost_scale;
    }
    for (int k = 0; k < 2; k++) free(a[k].now.x);
    return verdict;
}

static void test_two_buses(void) {
    double cost;
    const double carried = 0.5 * sqrt(1 - 0.025 * 0.025); /* the line also draws vars */
    EXPECT(solve_pair(1, &cost, false) == EO_ADMM_CONVERGED);
    EXPECT(fabs(cost / (10 * carried + 30 * (1 - carried)) - 1) < 5e-4);
    EXPECT(solve_pair(0.4, &cost, false) == EO_ADMM_DIVERGED);
    EXPECT(solve_pair(1, &cost, true) == EO_ADMM_DIVERGED);
}

/* Each perturbation of a concave point passes `passed`, and then comes back to a cost of 1. */
static eo_admm_verdict judge_perturbations(double passed, int *count) {
    const eo_admm_island island = {1, 1, 1, false, {1, 0}};
    const eo_admm_sums settled = {.cost = 1, .turnover = 1, .load = 1, .concavity = 0.1};
    eo_admm_sums away = settled;
    eo_admm_judge judge = {0};
    away.cost = passed;
    *count = 0;
    for (int at = 0;; at += 2) {
        const eo_admm_verdict verdict = eo_admm_decide(&judge, &island, &settled, at);
        if (verdict != EO_ADMM_GO_ON) return verdict;
        EXPECT(eo_admm_next_perturbation(&judge, at + 2) == ++*count);
        EXPECT(eo_admm_decide(&judge, &island, &away, at + 1) == EO_ADMM_GO_ON);
    }
}

static void test_a_concave_point_must_survive_a_perturbation(void) {
    int count;
    EXPECT(judge_perturbations(1.01, &count) == EO_ADMM_CONVERGED && count == 2);
    EXPECT(judge_perturbations(0.99, &count) == EO_ADMM_UNSTABLE && count > 2);
}

int main(void) {
    test_delayed_mixing_finds_a_fixed_point();
    test_a_leap_is_bounded();
    test_two_buses();
    test_a_concave_point_must_survive_a_perturbation();
    return failures != 0;
}
