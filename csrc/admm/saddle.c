/* A line's losses cost (price . z) |I|^2, which is concave where price . z < 0. Anderson mixing
 * seeks any stationary point, so it would settle on a saddle or a maximum, or circle round one.
 *
 * So the x-update adds a proximal term that outweighs the concave one, centred on the current as
 * the epoch began. Each epoch then solves a convex problem, and the epochs together are the
 * convex-concave procedure, which moves away from a saddle. A concave cost is treated alike. */
#include <math.h>

#include "admm/iteration.h"
#include "common/arithmetic.h"

static const double OVERWEIGHT = 1.2;   /* times the concave curvature; more would only be slower */
static const double PERTURBATION = 0.5; /* of the current and a typical load together */
static const double PULL = 0.2;         /* of rho: the current follows in a few iterations */
static const double GOLDEN_ANGLE = 2.399963229728653; /* its multiples spread over the circle */
static const double RESTRAINT = 0.5; /* of the price, which far outweighs the losses' slope */
enum { DIRECTIONS = 1021 }; /* a prime, which keeps the multiples small whatever the rows are */

/* Each end's share, such that the ends in series outweigh the most concave of the bus's costs. */
static double cost_concavity(const eo_admm *a) {
    const eo_dispatch *dispatch = &a->update.dispatch;
    double most = 0;
    for (int k = 0; k < dispatch->count; k++)
        for (int i = EO_P; i <= EO_Q; i++) most = eo_max(most, -dispatch->outputs[k].curvature[i]);
    return most * a->ends;
}

/* A direction that differs from line to line, and is the same flow seen from either end. */
static eo_complex direction_for(const eo_line *line, double perturbation) {
    const double number = (double)(line->row % DIRECTIONS);
    const double angle = GOLDEN_ANGLE * number * (number + perturbation);
    return cx_scale(line->side ? 1 : -1, cx(cos(angle), sin(angle)));
}

/* A flat start has no currents, so it lies on the maximum of every concave term, and chance would
 * pick the way down. The way that the loads' own flow takes leads further as a rule. So in the
 * first epoch reactive outputs are held near zero, which lets that flow build up. */
void eo_admm_convexify(eo_admm *a, double perturbation, bool flat_start) {
    double restraint = 0;
    a->epochs_perturbed = perturbation != 0 ? 0 : a->epochs_perturbed + 1;
    for (int end = 0; end < a->bus->line_count; end++) {
        const eo_line *line = &a->bus->lines[end];
        eo_admm_line *own = &a->lines[end];
        const eo_complex price = cx_scale(0.5, cx_add(a->now.price_estimate, own->far_estimate));
        const double half_curvature = cx_dot(price, cx_inverse(line->series)); /* for each end */
        own->proximal = OVERWEIGHT * (eo_max(-half_curvature, 0) + cost_concavity(a));
        own->centre = a->now.y[2 * end + EO_CURRENT];
        if (flat_start && half_curvature < 0) restraint = RESTRAINT * sqrt(cx_abs2(price));
        if (perturbation == 0) continue;
        if (half_curvature < 0) {
            /* A large rho would absorb the shift, so the pull grows with it. The cosine between
             * -price and z spares a line that is only barely concave. */
            const double cosine = -half_curvature * sqrt(cx_abs2(line->series) / cx_abs2(price));
            const double firm = PULL * cosine * a->now.rho[2 * end + EO_CURRENT];
            own->proximal = eo_max(own->proximal, firm);
        }
        const double size = PERTURBATION * (sqrt(cx_abs2(own->centre)) + a->island.power_scale);
        own->centre = cx_step(own->centre, size, direction_for(line, perturbation));
    }
    eo_dispatch_restrain(&a->update.dispatch, restraint);
}
