/* When `admm` stops: what each bus measures of one iteration, and how the root judges the sum. */
#ifndef EDGEOPF_ADMM_STOP_H
#define EDGEOPF_ADMM_STOP_H

#include "admm/iteration.h"

/* All are doubles, as on the wire. A residual is x - y. */
typedef struct {
    /* Sums */
    double power;       /* that the residuals might leave unbalanced */
    double current_square, voltage_square; /* of the residuals */
    double cost_error;  /* the residuals at their multipliers: what they save or waste */
    double dual_residual; /* the multipliers' residuals, times how far each quantity might move */
    double cost, turnover, load, generation;
    double curvature_cost; /* the costs' curvature, times a typical change of output squared */
    double concavity;      /* the proximal weights, times a typical change of current squared */
    double unsolved;    /* buses with a subproblem that failed, or that was not the true one */
    double turn, drift; /* the reference bus's set angle and true angle, less its `home` */
    /* Maxima */
    double bus_residual, line_residual; /* of a bus's currents together; of one end's voltage */
    /* Among lines that are nearly full, the share of the rating that a unit residual takes: */
    double by_current, by_voltage;
    double price, marginal_cost;
} eo_admm_sums;

typedef enum {
    EO_ADMM_GO_ON,
    EO_ADMM_CONVERGED,
    EO_ADMM_DIVERGED,
    EO_ADMM_STALLED,
    EO_ADMM_UNSTABLE, /* no point has survived a perturbation */
    EO_ADMM_OUT_OF_ITERATIONS
} eo_admm_verdict;

/* The root's memory of progress. It starts zeroed. */
typedef struct {
    double primal, dual; /* the last errors, as multiples of their tolerances */
    double record;       /* the error to halve */
    int record_iteration;
    int perturbations;     /* that it has asked for */
    bool perturbation_due; /* and not yet sent */
    int perturbed_until;   /* the first iteration after the last one's epoch */
    double cost_before, generation_before; /* the last one */
    double least_cost;     /* of the nearly feasible iterates since then */
} eo_admm_judge;

/* Between the x-update and the multiplier step. */
eo_admm_sums eo_admm_measure(const eo_admm *a, bool is_reference);

void eo_admm_add_sums(eo_admm_sums *sum, const eo_admm_sums *part);

/* The `perturbation` of the coming epoch, which ends before iteration `ends`. */
double eo_admm_next_perturbation(eo_admm_judge *judge, int ends);

eo_admm_verdict eo_admm_decide(eo_admm_judge *judge, const eo_admm_island *island,
                               const eo_admm_sums *sums, int iteration);

double eo_admm_bus_residual(const eo_admm_iterate *it, int ends);
double eo_admm_line_residual(const eo_admm_iterate *it, int end);

/* A voltage's angle, in the turn nearest to `near`. */
double eo_admm_angle(eo_complex voltage, double near);

#endif
