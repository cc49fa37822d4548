/* What travels along the tree in `newton`, besides the linear algebra: the root's orders go down,
 * and each subtree's totals come up. Every field is a double, as on the wire.
 *
 * Costs are divided by the island's typical marginal cost, so that prices are near one.
 */
#ifndef EDGEOPF_SWEEP_H
#define EDGEOPF_SWEEP_H

#include "common/arithmetic.h"

typedef enum {
    EO_SMOOTH,    /* factor the least-squares problem that gives the flat start; answer: a state */
    EO_FLAT,      /* start from its solution; answer: a state */
    EO_WARM,      /* start from the earlier answer; answer: a state */
    EO_RESTART,   /* keep the voltages and outputs, renew slacks and prices; answer: a state */
    EO_STEP,      /* move along the direction and factor again; answer: a state */
    EO_LAST_STEP, /* the same without factoring; answer: a state */
    EO_PREDICT,   /* find a direction, and the correction for its curvature; answer: a reach */
    EO_DIRECT,    /* find a direction; answer: a reach */
    EO_FINISH,
    EO_ACTIONS
} eo_action;

typedef enum { EO_GAVE_UP, EO_SOLVED, EO_INFEASIBLE } eo_verdict;

typedef struct {
    double primal, dual; /* step lengths */
    double least;        /* product of a slack and its multiplier that the step may leave */
    double damping;      /* the multiple of the grid's Laplacian that is added to the Hessian */
} eo_step;

typedef struct {
    double action, iteration;
    union {
        struct {
            double mu;          /* the product of each slack and its multiplier */
            double cost_weight; /* of the cost, against the violations */
            double penalty;     /* on the violations; zero keeps the limits hard */
        } start;
        eo_step step;
        struct {
            double mu;
            double omega; /* the weight of the correction */
        } direction;
        struct {
            double verdict;
            double rotation; /* brings the reference bus to its angle */
        } finish;
    };
} eo_order;

/* Totals at a point. */
typedef struct {
    double cost;
    double turnover;  /* the sum of |price times output|: the size of the cost, less constants */
    double violation; /* the penalised sum of what lies beyond the limits */
    double gap;       /* the sum of slack times multiplier */
    double pairs;     /* the number of its terms */
    double mismatch;  /* the sum of the constraints' residuals, as powers */
    double dual;      /* the sum of the Lagrangian's derivatives, as costs */
    double drift;     /* the same, less the large but harmless pull across stiff lines */
    double inertia;   /* negative eigenvalues beyond the two that each bus must have */
    double broken;    /* buses that met a singular pivot or a number that is not finite */
    double rotation;
    double worst_mismatch; /* these two are maxima */
    double worst_violation;
} eo_state;

/* Totals along a direction. */
typedef struct {
    double by_primal, by_dual, by_both; /* the gap's terms in the two step lengths */
    double bend;                        /* the sum of the constraints' second-order terms */
    double broken;
    double primal, dual; /* maxima: 1 / the step length at which a slack or multiplier is zero, */
    double swing;        /* and the change of an angle difference or of a relative voltage */
} eo_reach;

static inline void eo_add_state(eo_state *total, const eo_state *part) {
    total->cost += part->cost;
    total->turnover += part->turnover;
    total->violation += part->violation;
    total->gap += part->gap;
    total->pairs += part->pairs;
    total->mismatch += part->mismatch;
    total->dual += part->dual;
    total->drift += part->drift;
    total->inertia += part->inertia;
    total->broken += part->broken;
    total->rotation += part->rotation;
    total->worst_mismatch = eo_max(total->worst_mismatch, part->worst_mismatch);
    total->worst_violation = eo_max(total->worst_violation, part->worst_violation);
}

static inline void eo_add_reach(eo_reach *total, const eo_reach *part) {
    total->by_primal += part->by_primal;
    total->by_dual += part->by_dual;
    total->by_both += part->by_both;
    total->bend += part->bend;
    total->broken += part->broken;
    total->primal = eo_max(total->primal, part->primal);
    total->dual = eo_max(total->dual, part->dual);
    total->swing = eo_max(total->swing, part->swing);
}

#endif
