/* One line's terms in `newton`, assembled by one of its two buses.
 *
 * With d = angle 0 - angle 1 - shift, each of the four flows (P and Q into side 0, then side 1) is
 *     flow = self * v_side^2 + v0 v1 wave(d),        where wave'' = -wave,
 * so all derivatives are taken in the three variables (d, v0, v1).
 */
#ifndef EDGEOPF_NEWTON_BRANCH_H
#define EDGEOPF_NEWTON_BRANCH_H

#include "newton/variables.h"

enum { EO_FROM_SIDE = 1, EO_TO_SIDE, EO_BOTH_SIDES };

typedef struct {
    const eo_line *line;
    const eo_point *ends[2];
    int index[2]; /* of the two buses in the assembling bus's contribution */
    /* The rating at each side, and the upper and the lower angle limit; NULL where there is none.
     */
    eo_inequality *ratings[2], *angles[2];
    double g, b, size; /* the series admittance over the tap, and its magnitude */
    double self[4], wave[4], flow[4];
    double normals[2][3]; /* the ratings' gradients */
} eo_branch;

/* `sides` are those at which the rating holds. */
int eo_line_inequalities(const eo_line *line, int sides);
void eo_branch_init(eo_branch *branch, const eo_line *line, int sides, eo_inequality *inequalities);

void eo_branch_centre(eo_branch *branch, const eo_scales *scales, double mu);
/* `multipliers` are those of all the inequalities from `first` on; or NULL. */
void eo_branch_resume(eo_branch *branch, const eo_scales *scales, const eo_inequality *first,
                      const double *multipliers, double mu);

/* These add to a contribution of `size` buses; see front.h for its layout. */
void eo_branch_smooth(const eo_branch *branch, int size, eo_vectors *contribution);
void eo_branch_assemble(eo_branch *branch, const eo_scales *scales, double regularisation, int size,
                        eo_vectors *contribution, eo_kkt_totals *totals);
void eo_branch_direct(eo_branch *branch, const eo_direction *d, eo_step_bounds *bounds);

/* The four flows, given each side's angle and magnitude. */
void eo_line_flows(const eo_line *line, const double *from, const double *to, double flow[4]);

#endif
