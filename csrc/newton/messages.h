/* What travels along the tree in `newton`, besides the linear algebra: the root's commands go down,
 * and each subtree's totals come up. Every field is a double, as on the wire.
 *
 * Costs are divided by the island's typical marginal cost, so that prices are near one.
 */
#ifndef EDGEOPF_NEWTON_MESSAGES_H
#define EDGEOPF_NEWTON_MESSAGES_H

#include "common/arithmetic.h"

/* What every bus of the island has kept of an earlier answer. */
typedef enum { EO_COLD, EO_POINT, EO_MULTIPLIERS } eo_warm_start_level;

typedef enum {
    /* These lead to a point, and are answered with eo_kkt_totals. */
    EO_SMOOTH,    /* factor the least-squares problem that gives the flat start */
    EO_FLAT,      /* start from its solution */
    EO_WARM,      /* start from the earlier answer */
    EO_RESTART,   /* keep the voltages and outputs, renew slacks and prices */
    EO_STEP,      /* move along the direction and factor again */
    EO_LAST_STEP, /* the same without factoring */
    EO_FULL_STEP, /* find a direction, take all of it, and factor again: one sweep */
    /* These lead to a direction, and are answered with eo_step_bounds. */
    EO_PREDICT, /* the predictor, and the second-order correction that it calls for */
    EO_DIRECT,  /* the corrector */
    EO_FINISH,
    EO_ACTIONS
} eo_action;

/* In which periods a restart fixes a battery's direction. */
typedef enum { EO_FIX_NONE, EO_FIX_OVERLAPS, EO_FIX_ALL } eo_fixes;

typedef enum { EO_GAVE_UP, EO_SOLVED, EO_INFEASIBLE } eo_ending;

typedef struct {
    double primal, dual;   /* step lengths */
    double least;          /* product of a slack and its multiplier that the step may leave */
    double regularisation; /* the multiple of the grid's Laplacian that is added to the Hessian */
    double floor; /* in a full step, the share of its value that a slack or multiplier keeps */
    double nudge; /* the share of their ranges by which it draws the outputs apart */
} eo_step;

typedef struct {
    double action, iteration;
    union {
        struct {
            double mu;          /* the product of each slack and its multiplier */
            double cost_weight; /* of the cost, against the violations */
            double penalty;     /* on the violations; zero keeps the limits hard */
            double fixes;
        } start;
        eo_step step;
        struct {
            double mu;
            double omega; /* the weight of the correction */
        } direction;
        struct {
            double mu, floor;
        } full_step;
        struct {
            double ending;
            double rotation; /* brings the reference bus to its angle */
        } finish;
    };
} eo_command;

/* Totals at a point. */
typedef struct {
    double cost;
    double turnover;  /* the sum of |price times output|: the size of the cost, less constants */
    double violation; /* the penalised sum of what lies beyond the limits */
    double gap;       /* the sum of slack times multiplier */
    double pairs;     /* the number of its terms */
    double mismatch;  /* the sum of the constraints' residuals, as powers */
    double split_mismatch; /* between stiff lines' flows and those of their halves */
    double overlap;        /* energy that batteries destroy by charging and discharging at once */
    double dual;           /* the sum of the Lagrangian's derivatives, as costs */
    double weighted_dual;  /* the same, less the large but harmless terms of stiff lines */
    double inertia;        /* negative eigenvalues beyond the two that each bus must have */
    double broken;         /* buses that met a singular pivot or a number that is not finite */
    double rotation;       /* from the reference bus alone */
    double worst_mismatch; /* these three are maxima */
    double worst_violation;
    double inverse_length; /* 1 / the share of the last full step that no limit would have cut */
    double worst_residual, worst_bus; /* the largest sum of one bus's residuals, and its id */
} eo_kkt_totals;

/* Totals along a direction. A full step needs only `primal` and `dual`. */
typedef struct {
    double by_primal, by_dual, by_both; /* the gap's terms in the two step lengths */
    double second_order;                /* the sum of the constraints' second-order terms */
    double broken;
    double primal, dual;  /* maxima: 1 / the step length at which a slack or multiplier is zero, */
    double relative_step; /* and the change of an angle difference or of a relative voltage */
} eo_step_bounds;

static inline void eo_note_residual(eo_kkt_totals *totals, double residual, double bus) {
    if (residual > totals->worst_residual)
        totals->worst_residual = residual, totals->worst_bus = bus;
}

static inline void eo_add_kkt_totals(eo_kkt_totals *total, const eo_kkt_totals *child) {
    eo_reduce(total, child, offsetof(eo_kkt_totals, worst_mismatch),
              offsetof(eo_kkt_totals, worst_residual));
    eo_note_residual(total, child->worst_residual, child->worst_bus);
}

static inline void eo_add_step_bounds(eo_step_bounds *total, const eo_step_bounds *child) {
    eo_reduce(total, child, offsetof(eo_step_bounds, primal), sizeof *total);
}

#endif
