/* The interior-point kernel on problems with known answers, and on random ones by their
 * first-order conditions. */
#include <math.h>

#include "harness.h"
#include "common/ipm.h"

/* The context holds each function's expansion about zero. */
static void quadratics(void *context, const double x[4], eo_smooth *out) {
    const eo_smooth *f = context;
    for (int k = 0; !isnan(f[k].value); k++) {
        out[k] = f[k];
        for (int i = 0; i < 4; i++) {
            for (int j = 0; j < 4; j++) out[k].gradient[i] += f[k].hessian[i][j] * x[j];
            out[k].value += (f[k].gradient[i] + out[k].gradient[i]) * x[i] / 2;
        }
    }
}

/* Problem 71 of Hock and Schittkowski. */
static void hs71(void *context, const double x[4], eo_smooth *out) {
    (void)context;
    const double a = x[0], b = x[1], c = x[2], d = x[3], sum = a + b + c;
    out[0] = (eo_smooth){a * d * sum + c,
                         {d * (a + sum), a * d, a * d + 1, a * sum},
                         {{2 * d, d, d, a + sum}, {d, 0, 0, a}, {d, 0, 0, a}, {a + sum, a, a, 0}}};
    out[1].value = a * b * c * d;
    for (int i = 0; i < 4; i++) {
        out[1].gradient[i] = out[1].value / x[i];
        for (int j = 0; j < 4; j++) out[1].hessian[i][j] = (i != j) * out[1].gradient[i] / x[j];
        out[2].value += x[i] * x[i];
        out[2].gradient[i] = 2 * x[i];
        out[2].hessian[i][i] = 2;
    }
}

static void test_known_answer_and_warm_start(void) {
    eo_ipm_problem p = {hs71, NULL, {1, 1, 1, 1}, {5, 5, 5, 5}, {25, 40}, {INFINITY, 40}, 2, {0}};
    eo_ipm_point point = {.x = {1, 5, 5, 1}};
    EXPECT(eo_ipm_solve(&p, &point) == EO_IPM_SOLVED);
    EXPECT(fabs(point.x[0] - 1) < 1e-9 && fabs(point.x[1] - 4.7429996) < 1e-6);
    EXPECT(fabs(point.x[2] - 3.8211500) < 1e-6 && fabs(point.x[3] - 1.3794083) < 1e-6);
    const int cold = point.iterations;
    p.c_lower[0] = 25.01;
    EXPECT(eo_ipm_solve(&p, &point) == EO_IPM_SOLVED);
    EXPECT(2 * point.iterations <= cold);
}

/* x0 = 3 cannot hold on the unit circle, which is firm. */
static void test_least_violation(void) {
    eo_smooth f[] = {{0, {0, 1}, {{0}}}, {0, {1}, {{0}}}, {0, {0}, {{2}, {0, 2}}}, {.value = NAN}};
    const eo_ipm_problem p = {quadratics, f,      {-INFINITY, -INFINITY}, {INFINITY, INFINITY},
                              {3, 1},     {3, 1}, 2,                      {false, true}};
    eo_ipm_point point = {.x = {0.5, 0.7}};
    EXPECT(eo_ipm_solve(&p, &point) == EO_IPM_INFEASIBLE);
    EXPECT(fabs(point.x[0] - 1) < 1e-8 && fabs(point.x[1]) < 1e-6);
    EXPECT(fabs(point.violation - 2) < 1e-8);
}

static void test_unbounded_problem_fails(void) {
    eo_smooth f[] = {{0, {1}, {{-1}}}, {.value = NAN}};
    const eo_ipm_problem p = {quadratics, f, {-INFINITY}, {INFINITY}, {0}, {0}, 0, {0}};
    eo_ipm_point point = {.x = {0}};
    EXPECT(eo_ipm_solve(&p, &point) == EO_IPM_FAILED && isfinite(point.x[0]));
}

static eo_smooth random_quadratic(double size, double bend) {
    eo_smooth f = {0};
    for (int i = 0; i < 4; i++) {
        f.gradient[i] = size * uniform(-1, 1);
        for (int j = 0; j <= i; j++)
            f.hessian[i][j] = f.hessian[j][i] = size * uniform(-bend, bend);
    }
    return f;
}

static bool complementary(double multiplier, double value, double low, double high, double size) {
    const double gap = multiplier > 0 ? high - value : value - low;
    return value > low - 1e-7 && value < high + 1e-7 &&
           fabs(multiplier) * fmin(gap, 1) < 1e-6 * size;
}

static bool is_stationary(const eo_ipm_problem *p, const eo_ipm_point *point, double size) {
    eo_smooth at[5];
    bool good = true;
    quadratics(p->context, point->x, at);
    for (int k = 0; k < p->constraint_count; k++)
        good &= complementary(point->multiplier[k], at[1 + k].value, p->c_lower[k], p->c_upper[k],
                              size);
    for (int i = 0; i < 4; i++) {
        double slope = at[0].gradient[i];
        for (int k = 0; k < p->constraint_count; k++)
            slope += point->multiplier[k] * at[1 + k].gradient[i];
        good &= complementary(-slope, point->x[i], p->lower[i], p->upper[i], size);
    }
    return good;
}

/* Indefinite objectives and curved constraints, all feasible, with fixed variables and
 * repeated equalities. A local method may miss the feasible set, but only rarely. */
static void test_random_problems(void) {
    int solved = 0, failed = 0;
    for (int trial = 0; trial < 2000; trial++) {
        const double size = pow(10, uniform(-4, 6));
        eo_smooth f[6] = {random_quadratic(size, 1)}, at[5];
        eo_ipm_problem p = {.evaluate = quadratics, .context = f, .constraint_count = trial % 4};
        eo_ipm_point point = {0};
        double inside[4];
        for (int i = 0; i < 4; i++) {
            const bool fixed = i == 0 && trial % 5 == 0;
            inside[i] = uniform(-1, 1);
            p.lower[i] = inside[i] - (fixed ? 0 : uniform(0, 1));
            p.upper[i] = inside[i] + (fixed ? 0 : uniform(0, 1));
            point.x[i] = uniform(-2, 2);
        }
        for (int k = 1; k <= p.constraint_count; k++)
            f[k] = k == 2 && trial % 7 == 0 ? f[1] : random_quadratic(1, 0.3);
        f[1 + p.constraint_count].value = NAN;
        quadratics(f, inside, at);
        for (int k = 0; k < p.constraint_count; k++) {
            const bool equality = k < 2 && trial % 3 == 0;
            p.c_lower[k] = at[1 + k].value - (equality ? 0 : k ? INFINITY : uniform(0, 0.3));
            p.c_upper[k] = at[1 + k].value + (equality ? 0 : uniform(0, 0.3));
        }
        const eo_ipm_status status = eo_ipm_solve(&p, &point);
        if (status == EO_IPM_SOLVED) EXPECT(is_stationary(&p, &point, size));
        if (status == EO_IPM_INFEASIBLE) EXPECT(point.violation > 1e-6);
        solved += status == EO_IPM_SOLVED;
        failed += status == EO_IPM_FAILED;
    }
    printf("%d solved, %d failed\n", solved, failed);
    EXPECT(solved >= 1960 && failed <= 4);
}

int main(void) {
    test_known_answer_and_warm_start();
    test_least_violation();
    test_unbounded_problem_fails();
    test_random_problems();
    return failures != 0;
}
