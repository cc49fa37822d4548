/* Dense linear algebra for the few unknowns of one bus or one line. Matrices are stored by rows,
 * `n` to a row. */
#ifndef EDGEOPF_COMMON_DENSE_H
#define EDGEOPF_COMMON_DENSE_H

#include <math.h>
#include <stdbool.h>

static inline double eo_dot(int n, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* Replaces the lower triangle with L D L^T, D on the diagonal. False unless positive definite. */
static inline bool eo_ldl_factor(int n, double *a) {
    for (int j = 0; j < n; j++) {
        double *row = a + j * n;
        for (int i = 0; i < j; i++)
            for (int k = 0; k < i; k++) row[i] -= row[k] * a[i * n + k];
        for (int i = 0; i < j; i++) {
            const double scaled = row[i] / a[i * n + i];
            row[j] -= scaled * row[i];
            row[i] = scaled;
        }
        if (!(row[j] > 0)) return false;
    }
    return true;
}

static inline void eo_ldl_solve(int n, const double *a, double *b) {
    for (int i = 0; i < n; i++)
        for (int k = 0; k < i; k++) b[i] -= a[i * n + k] * b[k];
    for (int i = n - 1; i >= 0; i--) {
        b[i] /= a[i * n + i];
        for (int k = i + 1; k < n; k++) b[i] -= a[k * n + i] * b[k];
    }
}

static inline void eo_swap(double *a, double *b) {
    const double kept = *a;
    *a = *b;
    *b = kept;
}

/* Solves a x = b in place, with row pivoting, and spoils `a`. False if it is singular. */
static inline bool eo_gauss_solve(int n, double *a, double *b) {
    for (int j = 0; j < n; j++) {
        int best = j;
        for (int i = j + 1; i < n; i++)
            if (fabs(a[i * n + j]) > fabs(a[best * n + j])) best = i;
        if (!(fabs(a[best * n + j]) > 0)) return false;
        for (int k = j; k < n; k++) eo_swap(a + j * n + k, a + best * n + k);
        eo_swap(b + j, b + best);
        for (int i = j + 1; i < n; i++) {
            const double factor = a[i * n + j] / a[j * n + j];
            for (int k = j + 1; k < n; k++) a[i * n + k] -= factor * a[j * n + k];
            b[i] -= factor * b[j];
        }
    }
    for (int i = n - 1; i >= 0; i--) {
        for (int k = i + 1; k < n; k++) b[i] -= a[i * n + k] * b[k];
        b[i] /= a[i * n + i];
    }
    return true;
}

#endif
