#include "newton/wide.h"

#include "newton/pivot.h"

#include <math.h>

/* (1 + sqrt 17) / 8 gives the least growth of the entries. */
#define ALPHA 0.6403882032022076

/* Below this, the determinant of a 2x2 pivot could underflow in what follows. */
#define SINGULAR 1e-100

/* Bounds for the explicit inverse: on J's determinant over its squared norm, which is 1/8 to 1/4
 * for a line; on H over J; and on X G, which must stay below one. */
#define LEAST_AREA 0.02
#define HESSIAN_LEAD 1e3
#define COUPLING 0.5

/* A 2x2 matrix, by rows. */
typedef struct {
    double a, b, c, d;
} square;

EO_INLINE square product(square x, square y) {
    return (square){x.a * y.a + x.b * y.c, x.a * y.b + x.b * y.d, x.c * y.a + x.d * y.c,
                    x.c * y.b + x.d * y.d};
}

EO_INLINE square transpose(square x) { return (square){x.a, x.c, x.b, x.d}; }
EO_INLINE double determinant(square x) { return x.a * x.d - x.b * x.c; }
EO_INLINE double norm(square x) { return (fabs(x.a) + fabs(x.b)) + (fabs(x.c) + fabs(x.d)); }

EO_INLINE square inverse_of(square x) {
    const double scale = 1 / determinant(x);
    return (square){scale * x.d, -scale * x.b, -scale * x.c, scale * x.a};
}

/* A = [H J^T; J G] has two eigenvalues of each sign, and a harmless inverse, if J is well
 * conditioned and outweighs H and G. So it is at most buses with no binding limit beyond them.
 * With B = J^-1, X = B^T H B and S = (I - X G)^-1, that inverse is
 * [-B G S B^T, B S^T; S B^T, -S X]. A NaN fails the test. */
EO_INLINE bool invert_by_jacobian(const double a[16], quad inverse[4]) {
    const square h = {a[0], a[1], a[1], a[5]}, j = {a[2], a[6], a[3], a[7]};
    const square g = {a[10], a[11], a[11], a[15]};
    const double size = norm(j), area = fabs(determinant(j));
    if (!((area > LEAST_AREA * size * size) & (size > SINGULAR) & (norm(h) < HESSIAN_LEAD * size) &
          (norm(h) * norm(g) * size * size < COUPLING * area * area)))
        return false;
    const square b = inverse_of(j), x = product(transpose(b), product(h, b)), xg = product(x, g);
    const square s = inverse_of((square){1 - xg.a, -xg.b, -xg.c, 1 - xg.d});
    const square off = product(s, transpose(b)), upper = product(product(b, g), off);
    const square lower = product(s, x);
    inverse[0] = (quad){-upper.a, -upper.b, off.a, off.c};
    inverse[1] = (quad){-upper.b, -upper.d, off.b, off.d};
    inverse[2] = (quad){off.a, off.b, -lower.a, -lower.b};
    inverse[3] = (quad){off.c, off.d, -lower.b, -lower.d};
    return true;
}

/* Rows and columns that have been eliminated are zero in `a`, so the search need not avoid them. */
EO_INLINE int factor_by_search(const double block[16], eo_pivot *pivot) {
    static const quad UNIT[4] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}};
    quad a[4], *m = (quad *)pivot->m, *inverse = (quad *)pivot->inverse, left = {1, 1, 1, 1};
    for (int r = 0; r < 4; r++) {
        a[r] = (quad){block[r], block[r < 1 ? 1 : 4 + r], block[r < 2 ? 4 * r + 2 : 8 + r],
                      block[4 * r + 3]};
        m[r] = UNIT[r], inverse[r] = (quad){0};
    }
    const quad total = (a[0] + a[1]) + (a[2] + a[3]);
    if (!isfinite((total[0] + total[1]) + (total[2] + total[3]))) return -1;

    int negative = 0;
    for (int done = 0; done < 4; done++) {
        double diagonal = 0, off = 0;
        int at = 0, pair = 0;
        for (int i = 0; i < 4; i++) {
            at = fabs(a[i][i]) > diagonal ? i : at;
            diagonal = eo_max(fabs(a[i][i]), diagonal);
            for (int j = i + 1; j < 4; j++) {
                pair = fabs(a[i][j]) > off ? 4 * i + j : pair;
                off = eo_max(fabs(a[i][j]), off);
            }
        }
        if (diagonal < SINGULAR && off < SINGULAR) return -1;
        if (diagonal >= ALPHA * off) {
            const double scale = 1 / a[at][at];
            const quad row = a[at], transform = m[at];
            negative += scale < 0;
            inverse[at] = scale * UNIT[at], left -= UNIT[at];
            const quad factors = scale * row * left;
            for (int r = 0; r < 4; r++) {
                a[r] = (a[r] - factors[r] * row) * left * left[r];
                m[r] -= factors[r] * transform;
            }
            continue;
        }
        const int p = pair / 4, q = pair % 4;
        const square d = inverse_of((square){a[p][p], a[p][q], a[p][q], a[q][q]});
        const quad rows[2] = {a[p], a[q]}, transforms[2] = {m[p], m[q]};
        negative++, done++; /* the determinant is negative: one eigenvalue of each sign */
        inverse[p] = d.a * UNIT[p] + d.b * UNIT[q], inverse[q] = d.c * UNIT[p] + d.d * UNIT[q];
        left -= UNIT[p] + UNIT[q];
        const quad by_p = (d.a * rows[0] + d.b * rows[1]) * left;
        const quad by_q = (d.c * rows[0] + d.d * rows[1]) * left;
        for (int r = 0; r < 4; r++) {
            a[r] = (a[r] - by_p[r] * rows[0] - by_q[r] * rows[1]) * left * left[r];
            m[r] = m[r] - by_p[r] * transforms[0] - by_q[r] * transforms[1];
        }
    }
    return negative;
}

WIDEST static int factor(const double block[16], eo_pivot *pivot) {
    pivot->transforms = !invert_by_jacobian(block, (quad *)pivot->inverse);
    return pivot->transforms ? factor_by_search(block, pivot) : 2;
}

int eo_pivot_factor(const double block[16], eo_pivot *pivot) { return factor(block, pivot); }
