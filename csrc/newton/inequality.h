/* One inequality g <= 0 of the interior-point method.
 *
 *   hard:     g + s = 0        s z = mu
 *   elastic:  g + s - e = 0    s z = mu    e u = mu    z + u = weight
 *
 * An elastic limit may be broken by e, at a cost of weight * e. A corner of a piecewise-linear cost
 * is such a limit too. Newton's equations leave dz = barrier_hessian (g + dg) + terms in mu, which
 * is substituted into the Lagrangian's gradient: a limit never appears in a message.
 */
#ifndef EDGEOPF_NEWTON_INEQUALITY_H
#define EDGEOPF_NEWTON_INEQUALITY_H

#include <math.h>
#include <stdbool.h>

#include "newton/messages.h"

/* A resumed elastic limit gives each of its two multipliers this share of the weight at least. */
#define EO_LEAST_SHARE 0.01

typedef struct {
    double g, s, z, ds, dz;
    double barrier_hessian, by_s; /* dz per unit of g, and per unit of the target for s z */
    double correction;            /* what the curvature along the predicted direction adds to dz */
    double second_order, curve_s; /* the second-order terms of g and of s z along it */
    double e, u, de, by_e, curve_e; /* all zero in a hard limit */
} eo_inequality;

static inline bool eo_inequality_is_elastic(const eo_inequality *ineq) { return ineq->u > 0; }

/* Centre a limit whose value is g, with a slack of at least `room`. A weight of 0 makes it hard. */
static inline void eo_inequality_centre(eo_inequality *ineq, double g, double room, double mu,
                                        double weight) {
    *ineq = (eo_inequality){.s = eo_max(-g, room)};
    ineq->z = mu / ineq->s;
    if (weight <= 0) return;
    /* The root of mu / s + mu / e = weight with e - s = g, in a form that does not cancel. */
    const double least = mu / weight, half = fabs(g) / 2;
    const double smaller = least + least * least / (hypot(half, least) + half);
    ineq->s = smaller + eo_max(-g, 0);
    ineq->e = smaller + eo_max(g, 0);
    ineq->z = mu / ineq->s;
    ineq->u = mu / ineq->e;
}

/* Start a limit from an earlier multiplier, moved inwards just enough for s z >= mu.
 * `ratio` is a typical slack over a typical multiplier. */
static inline void eo_inequality_resume(eo_inequality *ineq, double g, double z, double ratio,
                                        double mu, double weight) {
    if (weight > 0) {
        eo_inequality_centre(ineq, g, 0, mu, weight);
        if (fabs(g) * weight > mu) return;
        ineq->z = eo_min(eo_max(z, EO_LEAST_SHARE * weight), (1 - EO_LEAST_SHARE) * weight);
        ineq->u = weight - ineq->z;
        ineq->s = mu / ineq->z;
        ineq->e = mu / ineq->u;
        return;
    }
    const double balanced = sqrt(mu * ratio);
    *ineq = (eo_inequality){.s = eo_max(-g, z * balanced > mu ? mu / z : balanced)};
    ineq->z = eo_max(z, mu / ineq->s);
}

/* Take the limit's new value; `to_power` turns it into a power. */
EO_INLINE void eo_inequality_evaluate(eo_inequality *ineq, double g, double to_power,
                                      eo_kkt_totals *totals) {
    ineq->g = g;
    ineq->correction = ineq->second_order = ineq->curve_s = 0;
    ineq->s = eo_max(ineq->s, ineq->e - g); /* a slack never understates the room */
    if (eo_inequality_is_elastic(ineq)) {
        const double scale = 1 / (ineq->s * ineq->u + ineq->e * ineq->z);
        ineq->by_s = ineq->u * scale;
        ineq->by_e = ineq->z * scale;
        ineq->curve_e = 0;
        totals->gap += ineq->e * ineq->u;
        totals->pairs++;
    } else {
        ineq->by_s = 1 / ineq->s;
    }
    ineq->barrier_hessian = ineq->z * ineq->by_s;
    totals->gap += ineq->s * ineq->z;
    totals->pairs++;
    const double residual = to_power * (g + ineq->s - ineq->e);
    totals->mismatch += residual;
    totals->worst_mismatch = eo_max(totals->worst_mismatch, residual);
}

/* Count what lies beyond an elastic limit as a violation. */
static inline void eo_inequality_penalise(const eo_inequality *ineq, double to_power,
                                          eo_kkt_totals *totals) {
    if (!eo_inequality_is_elastic(ineq) || ineq->g <= 0) return;
    totals->violation += (ineq->z + ineq->u) * ineq->g;
    totals->worst_violation = eo_max(totals->worst_violation, to_power * ineq->g);
}

/* z + dz at dg = 0 is affine + mu centring + omega correction. */
static inline double eo_inequality_affine(const eo_inequality *ineq) {
    return ineq->z + ineq->barrier_hessian * ineq->g;
}

static inline double eo_inequality_centring(const eo_inequality *ineq) {
    return ineq->by_s - ineq->by_e;
}

static inline void eo_shorten(double *inverse_length, double value, double change) {
    *inverse_length = eo_max(-change / value, *inverse_length); /* a branch would be a guess */
}

/* Given dz, the changes that bring s z and e u to mu. */
static inline double eo_inequality_slack_change(const eo_inequality *ineq, double mu,
                                                double omega) {
    return (mu - omega * ineq->curve_s - ineq->s * ineq->dz) / ineq->z - ineq->s;
}

static inline double eo_inequality_excess_change(const eo_inequality *ineq, double mu,
                                                 double omega) {
    return (mu - omega * ineq->curve_e + ineq->e * ineq->dz) / ineq->u - ineq->e;
}

EO_INLINE void eo_inequality_bound(const eo_inequality *ineq, eo_step_bounds *bounds) {
    eo_shorten(&bounds->primal, ineq->s, ineq->ds);
    eo_shorten(&bounds->dual, ineq->z, ineq->dz);
    bounds->by_primal += ineq->z * ineq->ds;
    bounds->by_dual += ineq->s * ineq->dz;
    bounds->by_both += ineq->ds * ineq->dz;
    if (!eo_inequality_is_elastic(ineq)) return;
    eo_shorten(&bounds->primal, ineq->e, ineq->de);
    eo_shorten(&bounds->dual, ineq->u, -ineq->dz);
    bounds->by_primal += ineq->u * ineq->de;
    bounds->by_dual -= ineq->e * ineq->dz;
    bounds->by_both -= ineq->de * ineq->dz;
}

/* Complete the direction, given the first-order change of g along it. */
EO_INLINE void eo_inequality_direct(eo_inequality *ineq, double change, double mu, double omega,
                                    eo_step_bounds *bounds) {
    const double next = ineq->g + change + omega * ineq->second_order;
    ineq->dz = ineq->barrier_hessian * (ineq->g + change) + mu * eo_inequality_centring(ineq) +
               omega * ineq->correction;
    if (!eo_inequality_is_elastic(ineq)) {
        ineq->ds = -next - ineq->s;
    } else if (ineq->e * ineq->z < ineq->s * ineq->u) {
        /* The smaller slack comes from its product, the larger from the constraint. */
        ineq->de = eo_inequality_excess_change(ineq, mu, omega);
        ineq->ds = ineq->e + ineq->de - next - ineq->s;
    } else {
        ineq->ds = eo_inequality_slack_change(ineq, mu, omega);
        ineq->de = ineq->s + ineq->ds + next - ineq->e;
    }
    eo_inequality_bound(ineq, bounds);
}

/* Note the second-order terms of the direction just found, and return the correction. */
static inline double eo_inequality_predict(eo_inequality *ineq, double second_order) {
    ineq->second_order = second_order;
    ineq->curve_s = ineq->ds * ineq->dz;
    ineq->curve_e = -ineq->de * ineq->dz;
    return ineq->correction = ineq->barrier_hessian * second_order - ineq->by_s * ineq->curve_s +
                              ineq->by_e * ineq->curve_e;
}

/* Keep slack * multiplier from falling below `least`: such a pair would block every later step.
 * What the multiplier gains comes from its twin, if that can spare it. */
static inline void eo_keep_centred(double slack, double *multiplier, double *twin, double least) {
    if (slack * *multiplier >= least) return;
    double gain = least / slack - *multiplier;
    if (*twin > 0) *twin -= gain = eo_min(gain, *twin / 2);
    *multiplier += gain;
}

static inline void eo_inequality_step(eo_inequality *ineq, const eo_step *step) {
    ineq->s += step->primal * ineq->ds;
    ineq->z += step->dual * ineq->dz;
    if (!eo_inequality_is_elastic(ineq)) return;
    ineq->e += step->primal * ineq->de;
    ineq->u -= step->dual * ineq->dz;
}

/* Take the whole step, but keep each slack and multiplier above `floor` of its value. */
static inline void eo_inequality_full_step(eo_inequality *ineq, double floor) {
    double dz = eo_max(ineq->dz, (floor - 1) * ineq->z);
    ineq->s = eo_max(ineq->s + ineq->ds, floor * ineq->s);
    if (eo_inequality_is_elastic(ineq)) {
        dz = eo_min(dz, (1 - floor) * ineq->u);
        ineq->e = eo_max(ineq->e + ineq->de, floor * ineq->e);
        ineq->u -= dz;
    }
    ineq->z += dz;
}

static inline void eo_inequality_advance(eo_inequality *ineq, const eo_step *step) {
    if (step->floor > 0) {
        eo_inequality_full_step(ineq, step->floor);
        return;
    }
    eo_inequality_step(ineq, step);
    eo_keep_centred(ineq->s, &ineq->z, &ineq->u, step->least);
    if (eo_inequality_is_elastic(ineq)) eo_keep_centred(ineq->e, &ineq->u, &ineq->z, step->least);
}

#endif
