/* One bus's share of the iteration of Sun, Phan and Ghosh, "Fully Decentralized AC Optimal Power
 * Flow Algorithms", Section III, and of a test that tells whether its point is optimal.
 * The bus has at most one generator, with a polynomial cost of real power. */
#ifndef EDGEOPF_PAPER_ITERATION_H
#define EDGEOPF_PAPER_ITERATION_H

#include "common/ipm.h"
#include "common/model.h"

/* A voltage's two coordinates, (e, f) or (magnitude, angle), or a multiplier for each. */
typedef eo_complex eo_pair;

/* What bus i holds about its neighbour j. */
typedef struct {
    eo_complex admittance;        /* Y_ij of the bus admittance matrix */
    eo_pair voltage;              /* j's own, as last heard */
    eo_pair estimate, multiplier; /* (e_j^i, f_j^i) and (lambda_j^i, mu_j^i) */
    eo_pair their_estimate, their_multiplier; /* (e_i^j, f_i^j) and (lambda_i^j, mu_i^j) */
    eo_complex their_pull;        /* j's `eo_paper_pull` on this bus */
    eo_pair tested_estimate;      /* at the last test */
    eo_pair target, step, trial;  /* scratch of the y-update */
} eo_paper_link;

typedef struct {
    const eo_bus *bus;
    eo_paper_link *links; /* one for each port, zeroed */
    int link_count;
    bool polar;
    double penalty;

    eo_complex admittance; /* Y_ii */
    eo_complex output;     /* P + jQ */
    eo_pair voltage, tested_voltage;
    eo_complex price;   /* of real and reactive power: the y-update's multipliers of the balance */
    eo_ipm_point point; /* the x-update's warm start */
    int infeasible;     /* subproblems that had no feasible point */
    int unsolved;       /* subproblems left short of their first-order conditions */
} eo_paper;

/* Call these with the first five fields set: one at once, one when neighbours' voltages are in. */
void eo_paper_start(eo_paper *node, double vm, double va, eo_complex output, eo_complex price);
void eo_paper_start_estimates(eo_paper *node);

void eo_paper_x_update(eo_paper *node);
void eo_paper_y_update(eo_paper *node);
void eo_paper_update_multipliers(eo_paper *node);

/* The complex voltage that a pair stands for. */
eo_complex eo_paper_phasor(const eo_paper *node, eo_pair pair);

/* The test's figures for one bus, or for a subtree. All are doubles, as on the wire. */
typedef struct {
    double mismatch; /* the sum of |power mismatch|, at the buses' own voltages */
    double gap;      /* the cost that the first-order conditions leave unexplained */
    double power;    /* the sum of |load| and |output|, which `mismatch` is measured by */
    double worth;    /* the sum of |marginal cost x output|, which `gap` is measured by */
    double cost;
    double broken; /* limits that do not hold */
    double infeasible, unsolved;
    double movement; /* the largest of any voltage or estimate since the last test */
    double worst_mismatch, worst_bus;
} eo_paper_sums;

typedef enum {
    EO_PAPER_GO_ON,
    EO_PAPER_OPTIMAL,
    EO_PAPER_STALLED,
    EO_PAPER_OUT_OF_ITERATIONS
} eo_paper_verdict;

/* How far a line is beyond its rating and its two angle limits; zero within the tolerance. */
typedef struct {
    double rating, angle_min, angle_max;
} eo_paper_excess;

/* The gradient of this bus's priced power balance with respect to a neighbour's (e, f). */
eo_complex eo_paper_pull(const eo_paper *node, int port);

eo_paper_excess eo_paper_line_excess(const eo_paper *node, const eo_line *line);

/* Needs every link's `voltage` and `their_pull`. `load` is the size of the island's load. */
void eo_paper_examine(eo_paper *node, double load, eo_paper_sums *sums);
void eo_paper_add_sums(eo_paper_sums *sum, const eo_paper_sums *part);

/* Judges a whole island's sums. `price` is a typical marginal cost, above zero. */
eo_paper_verdict eo_paper_judge(const eo_paper_sums *island, double price);

#endif
