/* The y-update's two projections. With its own x fixed, a bus's power balance says that its
 * estimates must drive a given current:  sum(Y_ij V(estimate_j)) = current. */
#ifndef EDGEOPF_PAPER_ESTIMATES_H
#define EDGEOPF_PAPER_ESTIMATES_H

#include "paper/iteration.h"

/* A complex voltage and its derivatives by the two coordinates of a pair. */
typedef struct {
    eo_complex value, first[2], second[2][2];
} eo_paper_chart;

eo_paper_chart eo_paper_chart_at(const eo_paper *node, eo_pair pair);

/* sum |Y_ij|^2. The functions below need it to be above zero. */
double eo_paper_coupling(const eo_paper *node);

/* Moves the estimates to the point nearest to the targets that drives `current`: the one solution
 * in rectangular form, and a local one in polar form. False if that was not reached. */
bool eo_paper_project(eo_paper *node, eo_complex current);

/* The gradient of w . sum(Y_ij V(estimate_j)) with respect to one estimate. */
eo_pair eo_paper_gradient(const eo_paper *node, const eo_paper_link *link, eo_complex w);

/* The w whose gradients come closest to target - estimate: at a projection, its multiplier. */
eo_complex eo_paper_normal(const eo_paper *node);

#endif
