/* The terms of an unbalanced bus: the matrix against differences of the residuals, and each
 * second-order term against the remainder of a small step. */
#include <math.h>
#include <string.h>

#include "harness.h"
#include "newton/conductors.h"

enum { N = 3 };

typedef struct {
    eo_vectors vectors[N];
    eo_block matrix[N * (N + 1) / 2];
} terms_sum;

static eo_point points[N];
static eo_complex admittance[N * N], emf[N], weights[2][N];
static int all[N] = {0, 1, 2};
static eo_term terms[] = {{0.3, 0.5, 0}, {0.2, 0.1, 1}, {0.5, 0.4, 2}, {0.4, 0.3, 0.8}};
static eo_piece pieces[] = {{0.1, terms, 1}, {INFINITY, terms, 4}};
static const eo_load loads[] = {{{2, EO_GROUND}, {0.3, 0.1}, 1, NULL, 0},
                                {{1, 0}, {0.2, -0.4}, 1.7, pieces, 2}};
static eo_terminal terminals[] = {{0, 1}, {2, EO_GROUND}};
static eo_generator generator = {.p_min = -INFINITY,
                                 .p_max = INFINITY,
                                 .q_min = -INFINITY,
                                 .q_max = INFINITY,
                                 .s_max = INFINITY,
                                 .terminals = terminals,
                                 .terminal_count = 2};

static eo_complex random_complex(double size) {
    return cx(uniform(-size, size), uniform(-size, size));
}

/* The inverter's cost is |S|^2 / 2, so at its best its output equals its prices. */
static eo_injection best_inverter(void) {
    static const double square[] = {0, 0, 0.5};
    eo_injection injection;
    generator.cost_p = generator.cost_q = (eo_cost){square, 3, false};
    eo_injection_init(&injection, &generator, 1, NULL);
    const eo_complex prices = eo_inverter_prices(&generator, points);
    injection.x[0] = prices.re, injection.x[1] = prices.im;
    return injection;
}

static terms_sum assemble(void) {
    terms_sum s = {0};
    const eo_assembly to = {points, s.vectors, N};
    const eo_source source = {N, all, emf, admittance};
    eo_phasor_limit limit = {N, all, weights[0], weights[1], .sign = -1, .bound = 1, .scale = 0.7};
    eo_injection injection = best_inverter();
    eo_linear linear;
    eo_linear_init(&linear, N, all, admittance);
    eo_source_assemble(&source, &linear, 1.3, &to);
    for (int k = 0; k < 2; k++) eo_load_assemble(&loads[k], &(eo_kink){0}, 0, &to, NULL);
    eo_inverter_assemble(&injection, 0, &(eo_scales){1, 1, 1, 0, 0}, 0, &to, &(eo_kkt_totals){0});
    eo_phasor_limit_update(&limit, points);
    eo_phasor_limit_assemble(&limit, &(eo_inequality){.z = 0.6}, &to);
    return s;
}

static void check_matrix(void) {
    const double step = 1e-6;
    const terms_sum here = assemble();
    for (int c = 0; c < 4 * N; c++) {
        double *x = &points[c / 4].x[c % 4];
        *x += step;
        const terms_sum above = assemble();
        *x -= 2 * step;
        const terms_sum below = assemble();
        *x += step;
        for (int r = 0; r < c / 4 * 4 + 4; r++) {
            const double rise =
                above.vectors[r / 4].residual[r % 4] - below.vectors[r / 4].residual[r % 4];
            const double entry = here.matrix[eo_block_at(N, r / 4, c / 4)][r % 4][c % 4];
            EXPECT(fabs(entry - rise / (2 * step)) < 1e-6 * (1 + fabs(entry)));
        }
    }
}

static terms_sum load_at(const eo_load *load, double length) {
    terms_sum s = {0};
    eo_point moved[N];
    for (int i = 0; i < N; i++)
        for (int k = 0; k < 4; k++) moved[i].x[k] = points[i].x[k] + length * points[i].dx[k];
    eo_load_assemble(load, &(eo_kink){0}, 0, &(eo_assembly){moved, s.vectors, N}, NULL);
    return s;
}

static void check_second_order(const eo_load *load) {
    const double h = 1e-4;
    const terms_sum above = load_at(load, h), here = load_at(load, 0), below = load_at(load, -h);
    eo_vector correction[N] = {{0}};
    eo_load_direct(load, &(eo_kink){.piece = load->piece_count > 1}, 0, points,
                   &(eo_direction){0, 0, true, correction}, &(eo_step_bounds){0});
    for (int i = 0; i < N; i++)
        for (int k = EO_PRICE_P; k <= EO_PRICE_Q; k++) {
            const double sum = above.vectors[i].residual[k] + below.vectors[i].residual[k];
            EXPECT(fabs(correction[i][k] - (sum / 2 - here.vectors[i].residual[k]) / (h * h)) <
                   1e-5);
        }
}

int main(void) {
    for (int trial = 0; trial < 100; trial++) {
        for (int i = 0; i < N; i++) {
            const double angle = -i * EO_FULL_TURN / 3 + uniform(-0.2, 0.2),
                         size = uniform(0.9, 1.1);
            points[i] = (eo_point){
                .x = {size * cos(angle), size * sin(angle), uniform(-2, 2), uniform(-2, 2)},
                .dx = {uniform(-1, 1), uniform(-1, 1)}};
            emf[i] = random_complex(1), weights[0][i] = random_complex(1),
            weights[1][i] = random_complex(1);
            for (int j = 0; j < N; j++) admittance[N * i + j] = random_complex(5);
        }
        check_matrix();
        for (int k = 0; k < 2; k++) check_second_order(&loads[k]);
    }
    return failures > 0;
}
