/* One inequality g <= 0 of the interior-point method.
 *
 *   hard:     g + s = 0        s z = mu
 *   elastic:  g + s - e = 0    s z = mu    e u = mu    z + u = weight
 *
 * An elastic limit may be broken by e, at a cost of weight * e. A corner of a piecewise-linear cost
 * is such a limit too. Newton's equations leave dz = stiffness (g + dg) + terms in mu, which is
 * substituted into the Lagrangian's gradient: a limit never appears in a message.
 */
#ifndef EDGEOPF_LIMIT_H
#define EDGEOPF_LIMIT_H

#include <math.h>
#include <stdbool.h>

#include "newton/messages.h"

typedef struct {
    double g, s, z, ds, dz;
    double stiffness, by_s; /* dz per unit of g, and per unit of the target for s z */
    double correction;      /* what the curvature along the predicted direction adds to dz */
    double bend, curve_s;   /* the second-order terms of g and of s z along it */
    double e, u, de, by_e, curve_e; /* all zero in a hard limit */
} eo_limit;

static inline bool eo_limit_is_elastic(const eo_limit *limit) { return limit->u > 0; }

/* Centre a limit whose value is g, with a slack of at least `room`. A weight of 0 makes it hard. */
static inline void eo_limit_centre(eo_limit *limit, double g, double room, double mu,
                                   double weight) {
    *limit = (eo_limit){.s = eo_max(-g, room)};
    limit->z = mu / limit->s;
    if (weight <= 0) return;
    /* The root of mu / s + mu / e = weight with e - s = g, in a form that does not cancel. */
    const double least = mu / weight, half = fabs(g) / 2;
    const double smaller = least + least * least / (hypot(half, least) + half);
    limit->s = smaller + eo_max(-g, 0);
    limit->e = smaller + eo_max(g, 0);
    limit->z = mu / limit->s;
    limit->u = mu / limit->e;
}

/* Start a limit from an earlier multiplier, moved inwards just enough for s z >= mu.
 * `ratio` is a typical slack over a typical multiplier. */
static inline void eo_limit_resume(eo_limit *limit, double g, double z, double ratio, double mu,
                                   double weight) {
    if (weight > 0) {
        eo_limit_centre(limit, g, 0, mu, weight);
        if (fabs(g) * weight > mu) return;
        limit->z = eo_min(eo_max(z, 0.01 * weight), 0.99 * weight);
        limit->u = weight - limit->z;
        limit->s = mu / limit->z;
        limit->e = mu / limit->u;
        return;
    }
    const double balanced = sqrt(mu * ratio);
    *limit = (eo_limit){.s = eo_max(-g, z * balanced > mu ? mu / z : balanced)};
    limit->z = eo_max(z, mu / limit->s);
}

/* Take the limit's new value; `unit` turns it into a power. */
static inline void eo_limit_evaluate(eo_limit *limit, double g, double unit, eo_state *state) {
    limit->g = g;
    limit->correction = limit->bend = limit->curve_s = 0;
    limit->s = eo_max(limit->s, limit->e - g); /* a slack never understates the room */
    if (eo_limit_is_elastic(limit)) {
        const double scale = 1 / (limit->s * limit->u + limit->e * limit->z);
        limit->by_s = limit->u * scale;
        limit->by_e = limit->z * scale;
        limit->curve_e = 0;
        state->gap += limit->e * limit->u;
        state->pairs++;
    } else {
        limit->by_s = 1 / limit->s;
    }
    limit->stiffness = limit->z * limit->by_s;
    state->gap += limit->s * limit->z;
    state->pairs++;
    const double residual = unit * (g + limit->s - limit->e);
    state->mismatch += residual;
    state->worst_mismatch = eo_max(state->worst_mismatch, residual);
}

/* Count what lies beyond an elastic limit as a violation. */
static inline void eo_limit_penalise(const eo_limit *limit, double unit, eo_state *state) {
    if (!eo_limit_is_elastic(limit) || limit->g <= 0) return;
    state->violation += (limit->z + limit->u) * limit->g;
    state->worst_violation = eo_max(state->worst_violation, unit * limit->g);
}

/* z + dz at dg = 0 is affine + mu centring + omega correction. */
static inline double eo_limit_affine(const eo_limit *limit) {
    return limit->z + limit->stiffness * limit->g;
}

static inline double eo_limit_centring(const eo_limit *limit) { return limit->by_s - limit->by_e; }

static inline void eo_shorten(double *inverse_length, double value, double change) {
    if (-change > *inverse_length * value) *inverse_length = -change / value;
}

/* Given dz, the changes that bring s z and e u to mu. */
static inline double eo_limit_slack_change(const eo_limit *limit, double mu, double omega) {
    return (mu - omega * limit->curve_s - limit->s * limit->dz) / limit->z - limit->s;
}

static inline double eo_limit_excess_change(const eo_limit *limit, double mu, double omega) {
    return (mu - omega * limit->curve_e + limit->e * limit->dz) / limit->u - limit->e;
}

static inline void eo_limit_reach(const eo_limit *limit, eo_reach *reach) {
    eo_shorten(&reach->primal, limit->s, limit->ds);
    eo_shorten(&reach->dual, limit->z, limit->dz);
    reach->by_primal += limit->z * limit->ds;
    reach->by_dual += limit->s * limit->dz;
    reach->by_both += limit->ds * limit->dz;
    if (!eo_limit_is_elastic(limit)) return;
    eo_shorten(&reach->primal, limit->e, limit->de);
    eo_shorten(&reach->dual, limit->u, -limit->dz);
    reach->by_primal += limit->u * limit->de;
    reach->by_dual -= limit->e * limit->dz;
    reach->by_both -= limit->de * limit->dz;
}

/* Complete the direction, given the first-order change of g along it. */
static inline void eo_limit_direct(eo_limit *limit, double change, double mu, double omega,
                                   eo_reach *reach) {
    const double next = limit->g + change + omega * limit->bend;
    limit->dz = limit->stiffness * (limit->g + change) + mu * eo_limit_centring(limit) +
                omega * limit->correction;
    if (!eo_limit_is_elastic(limit)) {
        limit->ds = -next - limit->s;
    } else if (limit->e * limit->z < limit->s * limit->u) {
        /* The smaller slack comes from its product, the larger from the constraint. */
        limit->de = eo_limit_excess_change(limit, mu, omega);
        limit->ds = limit->e + limit->de - next - limit->s;
    } else {
        limit->ds = eo_limit_slack_change(limit, mu, omega);
        limit->de = limit->s + limit->ds + next - limit->e;
    }
    eo_limit_reach(limit, reach);
}

/* Note the second-order terms of the direction just found, and return the correction. */
static inline double eo_limit_predict(eo_limit *limit, double bend) {
    limit->bend = bend;
    limit->curve_s = limit->ds * limit->dz;
    limit->curve_e = -limit->de * limit->dz;
    return limit->correction = limit->stiffness * bend - limit->by_s * limit->curve_s +
                               limit->by_e * limit->curve_e;
}

/* Keep slack * multiplier from falling below `least`: such a pair would block every later step.
 * What the multiplier gains comes from its twin, if that can spare it. */
static inline void eo_keep_centred(double slack, double *multiplier, double *twin, double least) {
    if (slack * *multiplier >= least) return;
    double gain = least / slack - *multiplier;
    if (*twin > 0) *twin -= gain = eo_min(gain, *twin / 2);
    *multiplier += gain;
}

static inline void eo_limit_step(eo_limit *limit, const eo_step *step) {
    limit->s += step->primal * limit->ds;
    limit->z += step->dual * limit->dz;
    if (!eo_limit_is_elastic(limit)) return;
    limit->e += step->primal * limit->de;
    limit->u -= step->dual * limit->dz;
}

static inline void eo_limit_advance(eo_limit *limit, const eo_step *step) {
    eo_limit_step(limit, step);
    eo_keep_centred(limit->s, &limit->z, &limit->u, step->least);
    if (eo_limit_is_elastic(limit)) eo_keep_centred(limit->e, &limit->u, &limit->z, step->least);
}

#endif
