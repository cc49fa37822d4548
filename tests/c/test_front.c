/* The dense kernels of `newton`: inertia, and a two-level elimination against the equations. */
#include <math.h>
#include <string.h>

#include "harness.h"
#include "newton/front.h"

/* Q diag(values) Q^T has those eigenvalues, for a reflection Q. */
static void test_inertia(void) {
    for (int trial = 0; trial < 2000; trial++) {
        double v[4], values[4], block[16] = {0}, norm = 0;
        int negative = 0;
        for (int k = 0; k < 4; k++) {
            v[k] = uniform(-1, 1);
            norm += v[k] * v[k];
            values[k] = copysign(pow(10, uniform(-4, 4)), uniform(-1, 1));
            negative += values[k] < 0;
        }
        for (int r = 0; r < 4; r++)
            for (int c = 0; c < 4; c++)
                for (int k = 0; k < 4; k++)
                    block[4 * r + c] += ((r == k) - 2 * v[r] * v[k] / norm) * values[k] *
                                        ((c == k) - 2 * v[c] * v[k] / norm);
        eo_pivot pivot;
        EXPECT(eo_pivot_factor(block, &pivot) == negative);
    }
    eo_pivot pivot;
    EXPECT(eo_pivot_factor((double[16]){[2] = 1, [7] = 1}, &pivot) == 2);
    EXPECT(eo_pivot_factor((double[16]){[0] = 1, [5] = 1, [10] = 1}, &pivot) == -1);
    EXPECT(eo_pivot_factor((double[16]){[0] = 1, [5] = 1, [10] = 1, [15] = NAN}, &pivot) == -1);
}

enum { BUSES = 14, N = 4 * BUSES, PIVOTS = 10, REST = BUSES - PIVOTS, ROOM = BUSES * BUSES };

static double matrix[N][N], sides[3][N];
static eo_vectors contribution[ROOM], passed[ROOM];

static void make_system(void) {
    for (int r = 0; r < N; r++) {
        for (int c = r; c < N; c++) matrix[r][c] = matrix[c][r] = uniform(-1, 1);
        matrix[r][r] += r % 4 < 2 ? 20 : -20;
        for (int k = 0; k < 3; k++) sides[k][r] = uniform(-1, 1);
        contribution[r / 4].affine[r % 4] = sides[0][r];
        contribution[r / 4].centring[r % 4] = sides[1][r];
    }
    for (int r = 0; r < N; r++)
        for (int c = r / 4 * 4; c < N; c++)
            (*eo_block_of(contribution, BUSES, r / 4, c / 4))[r % 4][c % 4] = matrix[r][c];
}

/* A child eliminates ten buses from among fourteen, and the root the other four. */
static void test_elimination(void) {
    static eo_block rows[2][ROOM];
    static eo_vector vectors[2][ROOM];
    static const int place[BUSES] = {10, 0, 1, 11, 2, 9, 3, 4, 12, 5, 6, 7, 13, 8};
    static const int same[REST] = {0, 1, 2, 3};
    int index[BUSES];
    eo_eliminated eliminated[BUSES];
    for (int a = 0; a < BUSES; a++) index[place[a]] = a;
    eo_contribution whole = {BUSES, place, index, contribution}, rest = {REST, same, same, passed};
    eo_front child = {BUSES, PIVOTS, 1, &whole, eliminated, rows[0], vectors[0]};
    eo_front root = {REST, REST, 1, &rest, eliminated + PIVOTS, rows[1], vectors[1]};
    eo_vectors nothing[1];

    make_system();
    EXPECT(eo_front_factor(&child, passed) == 2 * PIVOTS);
    EXPECT(eo_front_factor(&root, nothing) == 2 * REST);
    whole.data = sides[2];
    eo_front_correct(&child, (eo_vector *)passed);
    eo_front_correct(&root, (eo_vector *)nothing);
    eo_front_solve(&root, NULL, 0.3, 0.7);
    eo_front_solve(&child, root.scratch, 0.3, 0.7);
    for (int r = 0; r < N; r++) {
        double residual = sides[0][r] + 0.3 * sides[1][r] + 0.7 * sides[2][r];
        for (int c = 0; c < N; c++) residual += matrix[r][c] * vectors[0][place[c / 4]][c % 4];
        EXPECT(fabs(residual) < 1e-13);
    }
}

int main(void) {
    test_inertia();
    test_elimination();
    return failures > 0;
}
