#include "newton/pivot.h"

#include <math.h>
#include <string.h>

/* (1 + sqrt 17) / 8 gives the least growth of the entries. */
#define ALPHA 0.6403882032022076

/* Below this, the determinant of a 2x2 pivot could underflow in what follows. */
#define SINGULAR 1e-100

/* Bounds for the explicit inverse: on J's determinant over its squared norm, which is 1/8 to 1/4
 * for a line; on H over J; and on X G, which must stay below one. */
#define LEAST_AREA 0.02
#define HESSIAN_LEAD 1e3
#define COUPLING 0.5

typedef struct {
    double a[4][4];
    int order[4]; /* the rows not yet eliminated stand at the end */
} work;

static inline void subtract(double *restrict row, double factor, const double *restrict other) {
    for (int c = 0; c < 4; c++) row[c] -= factor * other[c];
}

static inline int take(work *w, int place, int from) {
    const int row = w->order[from];
    w->order[from] = w->order[place];
    return w->order[place] = row;
}

static inline void eliminate_one(work *w, eo_pivot *pivot, int done, int at) {
    const int p = take(w, done, at);
    const double inverse = pivot->inverse[p][p] = 1 / w->a[p][p];
    for (int k = done + 1; k < 4; k++) {
        const int r = w->order[k];
        const double factor = w->a[p][r] * inverse;
        subtract(w->a[r], factor, w->a[p]);
        subtract(pivot->m[r], factor, pivot->m[p]);
    }
}

static inline void eliminate_two(work *w, eo_pivot *pivot, int done, int first, int second) {
    const int p = take(w, done, first), q = take(w, done + 1, second);
    const double scale = 1 / (w->a[p][p] * w->a[q][q] - w->a[p][q] * w->a[p][q]);
    const double pp = pivot->inverse[p][p] = w->a[q][q] * scale;
    const double qq = pivot->inverse[q][q] = w->a[p][p] * scale;
    const double pq = pivot->inverse[p][q] = pivot->inverse[q][p] = -w->a[p][q] * scale;
    for (int k = done + 2; k < 4; k++) {
        const int r = w->order[k];
        const double by_p = w->a[p][r] * pp + w->a[q][r] * pq;
        const double by_q = w->a[p][r] * pq + w->a[q][r] * qq;
        subtract(w->a[r], by_p, w->a[p]);
        subtract(w->a[r], by_q, w->a[q]);
        subtract(pivot->m[r], by_p, pivot->m[p]);
        subtract(pivot->m[r], by_q, pivot->m[q]);
    }
}

/* A 2x2 matrix, by rows. */
typedef struct {
    double a, b, c, d;
} square;

static inline square product(square x, square y) {
    return (square){x.a * y.a + x.b * y.c, x.a * y.b + x.b * y.d, x.c * y.a + x.d * y.c,
                    x.c * y.b + x.d * y.d};
}

static inline square transpose(square x) { return (square){x.a, x.c, x.b, x.d}; }
static inline double determinant(square x) { return x.a * x.d - x.b * x.c; }
static inline double norm(square x) { return (fabs(x.a) + fabs(x.b)) + (fabs(x.c) + fabs(x.d)); }

static inline square inverse_of(square x) {
    const double scale = 1 / determinant(x);
    return (square){scale * x.d, -scale * x.b, -scale * x.c, scale * x.a};
}

/* A = [H J^T; J G] has two eigenvalues of each sign, and a harmless inverse, if J is well
 * conditioned and outweighs H and G. So it is at most buses with no binding limit beyond them.
 * With B = J^-1, X = B^T H B and S = (I - X G)^-1, that inverse is
 * [-B G S B^T, B S^T; S B^T, -S X]. A NaN fails the test. */
static inline bool invert_by_jacobian(const double a[16], double inverse[4][4]) {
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
    const double rows[4][4] = {{-upper.a, -upper.b, off.a, off.c},
                               {-upper.b, -upper.d, off.b, off.d},
                               {off.a, off.b, -lower.a, -lower.b},
                               {off.c, off.d, -lower.b, -lower.d}};
    memcpy(inverse, rows, sizeof rows);
    return true;
}

static int factor_by_search(const double block[16], eo_pivot *pivot) {
    work w = {.order = {0, 1, 2, 3}};
    *pivot = (eo_pivot){.transforms = true};
    double total = 0;
    for (int r = 0; r < 4; r++) {
        pivot->m[r][r] = 1;
        for (int c = r; c < 4; c++) total += w.a[r][c] = w.a[c][r] = block[4 * r + c];
    }
    if (!isfinite(total)) return -1;

    int negative = 0;
    for (int done = 0; done < 4;) {
        double diagonal = 0, off = 0;
        int at = done, first = done, second = done;
        for (int i = done; i < 4; i++) {
            const double *row = w.a[w.order[i]];
            if (fabs(row[w.order[i]]) > diagonal) diagonal = fabs(row[w.order[at = i]]);
            for (int j = i + 1; j < 4; j++)
                if (fabs(row[w.order[j]]) > off) off = fabs(row[w.order[j]]), first = i, second = j;
        }
        if (diagonal < SINGULAR && off < SINGULAR) return -1;
        if (diagonal >= ALPHA * off) {
            negative += w.a[w.order[at]][w.order[at]] < 0;
            eliminate_one(&w, pivot, done++, at);
        } else {
            negative++; /* the determinant is negative: one eigenvalue of each sign */
            eliminate_two(&w, pivot, done, first, second);
            done += 2;
        }
    }
    return negative;
}

int eo_pivot_factor(const double block[16], eo_pivot *pivot) {
    pivot->transforms = false;
    return invert_by_jacobian(block, pivot->inverse) ? 2 : factor_by_search(block, pivot);
}
