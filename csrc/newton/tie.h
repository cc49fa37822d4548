/* What ties a generator's periods together: a battery, or a limit on its ramps.
 *
 * In each period a tie has two unknowns, which no bus eliminates. They pass up the tree as a border
 * of that period's contribution, and the root joins the periods (horizon.h).
 *
 *              level                                    premium: added to the generator's price
 *   battery    the multiplier of its energy balance     the multiplier of  d - c - P - idle = 0
 *   ramp       a copy of P                              the multiplier of  copy - P = 0
 *
 * with  e(t) - e(t-1) + hours (d / discharge efficiency - c charge efficiency) = 0.  The powers d
 * and c and the energy e are bounded like outputs, and are eliminated here as injections.
 * Hours are in mean periods, so that an energy is of a power's size.
 */
#ifndef EDGEOPF_NEWTON_TIE_H
#define EDGEOPF_NEWTON_TIE_H

#include "newton/injection.h"

enum { EO_LEVEL, EO_PREMIUM, EO_TIES_PER_BLOCK = 2 };

/* One tie in one period. */
typedef struct {
    int generator;
    bool is_battery;
    double mean_hours; /* the unit of time */
    double hours, charge_efficiency, discharge_efficiency, idle_loss;
    double first_energy; /* before the first period */
    double lower, upper; /* of the energy at the period's end, or of P's rise to the next period */
} eo_tie_data;

/* What enters the level's row in one period, and with the other sign in the next. */
typedef struct {
    double weight; /* times the level's change less the next one's */
    double affine, centring, correction, residual;
} eo_link;

typedef struct eo_tie {
    const eo_tie_data *data;
    const struct eo_tie *before, *after; /* or NULL */
    eo_injection *output;
    int point, slot; /* of its unknowns in the bus's contribution */
    const double *dx;
    double x[2];
    eo_link link;

    eo_injection flows, store; /* a battery's (d, c), and its e */
    eo_generator bounds[2];
    double wear[2];
    eo_edge edges[6];
    eo_inequality inequalities[6]; /* the flows' four and the store's two, or a ramp's two */
} eo_tie;

void eo_tie_init(eo_tie *tie, const eo_tie_data *data, eo_injection *output, const eo_point *points,
                 int unknown, const eo_scales *scales);

/* After its generator's, and from the first period to the last. */
void eo_tie_start(eo_tie *tie);
void eo_tie_centre(eo_tie *tie, const eo_scales *scales, const eo_command *command, double margin);
void eo_tie_assemble(eo_tie *tie, const eo_scales *scales, double regularisation,
                     eo_vectors *vectors, eo_block diagonal, eo_kkt_totals *totals);
void eo_tie_direct(eo_tie *tie, const eo_direction *d, eo_step_bounds *bounds);
void eo_tie_step(eo_tie *tie, const eo_step *step);

/* How far the energy at the period's end, or the rise from the period before, lies beyond its lower
 * and its upper limit. */
void eo_tie_excess(const eo_tie *tie, double excess[2]);

#endif
