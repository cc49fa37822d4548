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

enum { BUSES = 45, N = 4 * BUSES, ROOM = BUSES * BUSES };

static double matrix[N][N], sides[3][N];
static eo_vectors contribution[ROOM], passed[ROOM];

/* A third of the blocks are zero, as between two children's subtrees. */
static void make_system(int size) {
    for (int r = 0; r < 4 * size; r++) {
        for (int c = r; c < 4 * size; c++)
            matrix[r][c] = matrix[c][r] = (r / 4 + c / 4) % 3 == 1 ? 0 : uniform(-1, 1);
        matrix[r][r] += r % 4 < 2 ? 30 : -30;
        for (int k = 0; k < 3; k++) sides[k][r] = uniform(-1, 1);
        contribution[r / 4].affine[r % 4] = sides[0][r];
        contribution[r / 4].centring[r % 4] = sides[1][r];
    }
    for (int r = 0; r < 4 * size; r += 8) /* in every other block, the Jacobian prevails */
        for (int k = 0; k < 2; k++) matrix[r + k][r + k + 2] = matrix[r + k + 2][r + k] = 400;
    for (int r = 0; r < 4 * size; r++)
        for (int c = r / 4 * 4; c < 4 * size; c++)
            (*eo_block_of(contribution, size, r / 4, c / 4))[r % 4][c % 4] = matrix[r][c];
}

/* A child eliminates some buses, picked at random, and the root the others. */
static void test_elimination(int size, int pivots) {
    static eo_block rows[2][ROOM];
    static eo_vector vectors[2][ROOM];
    const int others = size - pivots;
    int place[BUSES], index[BUSES], same[BUSES];
    eo_eliminated eliminated[BUSES];
    for (int a = 0, early = pivots, late = pivots; a < size; a++) {
        place[a] = uniform(0, size - a) < early ? --early : late++;
        index[place[a]] = same[a] = a;
    }
    eo_contribution whole = {size, place, index, contribution}, rest = {others, same, same, passed};
    eo_front child = {size, pivots, 1, &whole, eliminated, rows[0], vectors[0]};
    eo_front root = {others, others, 1, &rest, eliminated + pivots, rows[1], vectors[1]};
    eo_vectors nothing[1];

    make_system(size);
    EXPECT(eo_front_factor(&child, passed) == 2 * pivots);
    EXPECT(eo_front_factor(&root, nothing) == 2 * others);
    whole.data = sides[2];
    eo_front_correct(&child, (eo_vector *)passed);
    eo_front_correct(&root, (eo_vector *)nothing);
    eo_front_solve(&root, NULL, 0.3, 0.7);
    eo_front_solve(&child, root.scratch, 0.3, 0.7);
    for (int r = 0; r < 4 * size; r++) {
        double residual = sides[0][r] + 0.3 * sides[1][r] + 0.7 * sides[2][r];
        for (int c = 0; c < 4 * size; c++)
            residual += matrix[r][c] * vectors[0][place[c / 4]][c % 4];
        EXPECT(fabs(residual) < 1e-13);
    }
}

/* Wherever the explicit inverse is taken, it is one, and the inertia is that of the search. */
static void test_explicit_inverse(void) {
    int taken = 0;
    for (int trial = 0; trial < 20000; trial++) {
        const double sizes[3] = {pow(10, uniform(-3, 4)), 1, pow(10, uniform(-6, 1))};
        double a[4][4], scaled[4][4];
        for (int r = 0; r < 4; r++)
            for (int c = r; c < 4; c++) a[r][c] = a[c][r] = sizes[r / 2 + c / 2] * uniform(-1, 1);
        eo_pivot pivot, searched;
        const int negative = eo_pivot_factor(*a, &pivot);
        if (pivot.transforms) continue;
        taken++;
        for (int r = 0; r < 4; r++)
            for (int c = 0; c < 4; c++) {
                double product = 0;
                for (int k = 0; k < 4; k++) product += a[r][k] * pivot.inverse[k][c];
                EXPECT(fabs(product - (r == c)) < 1e-9);
                scaled[r][c] = a[r][c] * (r ? 1 : 1e4) * (c ? 1 : 1e4); /* the same inertia */
            }
        EXPECT(eo_pivot_factor(*scaled, &searched) == negative && searched.transforms);
    }
    EXPECT(taken > 2000);
}

int main(void) {
    test_inertia();
    test_explicit_inverse();
    for (int size = 1; size <= BUSES; size += size < 8 ? 1 : 9)
        for (int pivots = 0; pivots <= size; pivots += 1 + size / 8) test_elimination(size, pivots);
    return failures > 0;
}
