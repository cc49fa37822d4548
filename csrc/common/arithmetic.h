/* Complex numbers and comparisons, without the library calls that <complex.h> and fmax make. */
#ifndef EDGEOPF_ARITHMETIC_H
#define EDGEOPF_ARITHMETIC_H

#include <math.h>
#include <stddef.h>

#include "common/model.h"

#define EO_FULL_TURN 6.283185307179586

/* For what must see its caller's constants, or be built for its caller's processor. */
#define EO_INLINE static inline __attribute__((always_inline))

static inline double eo_max(double a, double b) { return a > b ? a : b; }
static inline double eo_min(double a, double b) { return a < b ? a : b; }
static inline double eo_clamp(double x, double low, double high) {
    return eo_min(eo_max(x, low), high);
}

/* In four sums, so that no addition waits for the last. One that overflows counts as infinite. */
static inline bool eo_are_finite(const void *doubles, size_t bytes) {
    const double *x = doubles;
    double sums[4] = {0};
    for (size_t left = bytes / sizeof sums; left > 0; left--, x += 4)
        for (int k = 0; k < 4; k++) sums[k] += x[k];
    for (size_t k = 0; k < bytes % sizeof sums / sizeof *x; k++) sums[0] += x[k];
    return isfinite((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Join two structs of doubles: add the fields before byte `maxima`, and keep the larger of each
 * from there to byte `end`. */
static inline void eo_reduce(void *total, const void *part, size_t maxima, size_t end) {
    for (size_t at = 0; at < end; at += sizeof(double)) {
        double *sum = (double *)((char *)total + at);
        const double term = *(const double *)((const char *)part + at);
        *sum = at < maxima ? *sum + term : eo_max(*sum, term);
    }
}

static inline eo_complex cx(double re, double im) { return (eo_complex){re, im}; }
static inline eo_complex cx_add(eo_complex a, eo_complex b) { return cx(a.re + b.re, a.im + b.im); }
static inline eo_complex cx_sub(eo_complex a, eo_complex b) { return cx(a.re - b.re, a.im - b.im); }
static inline eo_complex cx_scale(double k, eo_complex a) { return cx(k * a.re, k * a.im); }
static inline eo_complex cx_conj(eo_complex a) { return cx(a.re, -a.im); }
static inline eo_complex cx_times_j(eo_complex a) { return cx(-a.im, a.re); }
static inline double cx_dot(eo_complex a, eo_complex b) { return a.re * b.re + a.im * b.im; }
static inline double cx_abs2(eo_complex a) { return cx_dot(a, a); }

static inline eo_complex cx_mul(eo_complex a, eo_complex b) {
    return cx(a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re);
}

/* a conj(b) */
static inline eo_complex cx_mul_conj(eo_complex a, eo_complex b) { return cx_mul(a, cx_conj(b)); }

static inline eo_complex cx_inverse(eo_complex a) { return cx_scale(1 / cx_abs2(a), cx_conj(a)); }

/* a + k b */
static inline eo_complex cx_step(eo_complex a, double k, eo_complex b) {
    return cx_add(a, cx_scale(k, b));
}

#endif
