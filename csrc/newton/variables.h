/* What the pieces of a bus's Lagrangian have in common: the variables, and the scales. */
#ifndef EDGEOPF_NEWTON_VARIABLES_H
#define EDGEOPF_NEWTON_VARIABLES_H

#include <float.h>

#include "common/model.h"
#include "newton/front.h"
#include "newton/inequality.h"

/* The four variables of a balanced bus: the order within each block and vector. A conductor has
 * its voltage in the first two, and the multiplier of its current balance in the others. */
enum { EO_ANGLE, EO_MAGNITUDE, EO_PRICE_P, EO_PRICE_Q };

/* A conductor's variables. The bus and each neighbour that follows it keep equal copies, by
 * applying the same steps. */
typedef struct {
    double x[4], dx[4];
    double v_min, v_max, flat_angle; /* of a balanced bus, for its starts */
} eo_point;

typedef struct {
    double power;   /* a typical bus load */
    double price;   /* a typical marginal cost, in the user's money */
    double cost;    /* what a cost in the user's money is multiplied by */
    double penalty; /* on violations; zero while the limits are hard */
    double nudge;   /* of the last step */
} eo_scales;

/* How to complete a direction, given the points' dx. */
typedef struct {
    double mu, omega;
    bool curves;           /* whether the equations' second-order terms are wanted, */
    eo_vector *correction; /* and where to add them, for each point; or NULL */
} eo_direction;

/* What breaking a limit costs, for each unit of power. A voltage or angle counts as ten typical
 * loads for each p.u. or radian. With these weights a generator's limits are broken after the
 * grid's, and load is shed only where no power flow exists. */
#define EO_VOLTAGE_WEIGHT 10.0
#define EO_RATING_WEIGHT 1.0
#define EO_GENERATOR_WEIGHT 10.0
#define EO_BALANCE_WEIGHT 100.0

/* A start keeps its distance from a bound in shares of the range, or of these if they are less:
 * a voltage band, and a number of typical loads. */
#define EO_USUAL_BAND 0.2
#define EO_USUAL_RANGE 10

#define EO_RATING_ROOM 0.1   /* a start's least slack, as a share of a rating */
#define EO_VOLTAGE_ROOM 1e-3 /* a warm start's typical slack, in p.u. */

/* A warm start's slack counts as near its bound within this share of its range. */
#define EO_NEAR 0.01

/* What the last digits of the voltages do to a flow, for each unit of its line's admittance. */
#define EO_FLOW_ROUNDING (4 * DBL_EPSILON)

/* Bounds this close, relative to their scale, fix their variable. */
#define EO_NARROW 1e-9

/* The value nearest to x that keeps `margin` of the range, or of `scale`, from each bound. */
static inline double eo_inside(double x, double lower, double upper, double margin, double scale) {
    const double room = margin * eo_min(upper - lower, scale);
    return eo_min(eo_max(x, lower + room), upper - room);
}

static inline void eo_add_pair(double *pair, double weight, eo_complex z) {
    pair[0] += weight * z.re;
    pair[1] += weight * z.im;
}

#endif
