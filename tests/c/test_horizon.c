/* The root's elimination over a plan's periods, against the equations. */
#include <math.h>
#include <stdlib.h>

#include "harness.h"
#include "newton/horizon.h"

static double *entry(eo_vectors *border, int size, int r, int c) {
    return &(*eo_block_of(border, size, r / 4, c / 4))[r % 4][c % 4];
}

/* Negative definite, as batteries leave it. */
static void make_border(eo_vectors *border, int size, int unknowns, bool is_last) {
    for (int r = 0; r < unknowns; r++) {
        border[r / 4].affine[r % 4] = uniform(-1, 1);
        border[r / 4].centring[r % 4] = uniform(-1, 1);
        border[r / 4].link[r % 4] = r % 2 || is_last ? 0 : uniform(0, 3);
        for (int c = r; c < unknowns; c++) {
            *entry(border, size, r, c) = r == c ? -30 : uniform(-1, 1);
            if (c / 4 == r / 4) *entry(border, size, c, r) = *entry(border, size, r, c);
        }
    }
}

static void test_horizon(int periods, int ties) {
    eo_horizon h = {.periods = periods, .ties = ties};
    void *memory = calloc(1, eo_horizon_init(&h, NULL));
    eo_horizon_init(&h, memory);
    const int n = h.size, unknowns = 2 * ties;
    const size_t cells = eo_contribution_bytes(n) / sizeof(eo_vectors);
    eo_vectors *borders = calloc((size_t)periods * cells, sizeof *borders);
    eo_vector *third = calloc((size_t)(periods * n), sizeof *third);
    for (int t = 0; t < periods; t++) {
        make_border(borders + t * cells, n, unknowns, t == periods - 1);
        for (int r = 0; r < unknowns; r++) third[t * n + r / 4][r % 4] = uniform(-1, 1);
    }
    EXPECT(eo_horizon_factor(&h, borders) == periods * unknowns);
    eo_horizon_correct(&h, (const eo_vector *)third);
    eo_horizon_solve(&h, 0.3, 0.7);
    for (int t = 0; t < periods; t++)
        for (int r = 0; r < unknowns; r++) {
            eo_vectors *border = borders + t * cells, *row = &border[r / 4];
            const int at = t * n + r / 4, k = r % 4;
            double residual = row->affine[k] + 0.3 * row->centring[k] + 0.7 * third[at][k];
            for (int c = 0; c < unknowns; c++)
                residual +=
                    *entry(border, n, r < c ? r : c, r < c ? c : r) * h.steps[t * n + c / 4][c % 4];
            residual += row->link[k] * h.steps[at + n][k];
            if (t > 0) residual += (row - cells)->link[k] * h.steps[at - n][k];
            EXPECT(fabs(residual) < 1e-13);
        }
    free(third), free(borders), free(memory);
}

int main(void) {
    for (int ties = 1; ties < 8; ties++)
        for (int periods = 1; periods < 6; periods += 2) test_horizon(periods, ties);
    test_horizon(24, 31);
    return failures > 0;
}
