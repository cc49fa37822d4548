/* A primal-dual interior-point method for smooth, possibly nonconvex problems in four variables:
 *
 *     minimise f(x)   subject to   lower <= x <= upper,   c_lower <= c(x) <= c_upper.
 *
 * Any bound may be infinite. Bounds that coincide fix a variable or make an equality. */
#ifndef EDGEOPF_COMMON_IPM_H
#define EDGEOPF_COMMON_IPM_H

#include <stdbool.h>

enum { EO_IPM_VARIABLES = 4, EO_IPM_CONSTRAINTS = 4 };

/* A function at one point. Both triangles of the Hessian are filled. */
typedef struct {
    double value, gradient[EO_IPM_VARIABLES], hessian[EO_IPM_VARIABLES][EO_IPM_VARIABLES];
} eo_smooth;

/* Writes f to out[0] and constraint i to out[1 + i], all of which arrive zeroed. `x` is within
 * its bounds, up to rounding. A value that is not finite makes the method take a shorter step. */
typedef void eo_ipm_functions(void *context, const double x[EO_IPM_VARIABLES], eo_smooth *out);

typedef struct {
    eo_ipm_functions *evaluate;
    void *context;
    double lower[EO_IPM_VARIABLES], upper[EO_IPM_VARIABLES];
    double c_lower[EO_IPM_CONSTRAINTS], c_upper[EO_IPM_CONSTRAINTS];
    int constraint_count;
    bool firm[EO_IPM_CONSTRAINTS]; /* still holds when the others have to be violated */
} eo_ipm_problem;

/* The start on entry and the result on return. For a cold start, zero it and set `x`.
 * At a solution, grad f + sum(multiplier[i] grad c[i]) + bound_multiplier = 0. */
typedef struct {
    double x[EO_IPM_VARIABLES];
    double bound_multiplier[EO_IPM_VARIABLES], multiplier[EO_IPM_CONSTRAINTS];
    double violation; /* the Euclidean distance of c(x) from its bounds */
    int iterations;   /* Newton steps of the last call */
    bool warm;        /* the multipliers are those of a nearby problem; set by a solved call */
} eo_ipm_point;

typedef enum {
    EO_IPM_SOLVED,     /* the first-order conditions hold */
    EO_IPM_INFEASIBLE, /* x locally minimises `violation`, within its bounds and the firm ones */
    EO_IPM_FAILED      /* x is within its bounds and finite, if the start was, and no more */
} eo_ipm_status;

eo_ipm_status eo_ipm_solve(const eo_ipm_problem *problem, eo_ipm_point *point);

#endif
