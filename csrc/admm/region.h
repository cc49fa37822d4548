/* The outputs S = P + jQ that one generator may take: the convex set that a box, its power factor,
 * its capability curve and its circle leave. The set may be a segment or a single point. */
#ifndef EDGEOPF_ADMM_REGION_H
#define EDGEOPF_ADMM_REGION_H

#include "common/model.h"

enum { EO_P, EO_Q };

/* The box is the generator's own, or a part of it. */
typedef struct {
    const eo_generator *generator;
    double low[2], high[2];
} eo_region;

/* How far a move can go, and the side of the box that ends it: EO_P, EO_Q, or -1 for none. */
typedef struct {
    double length;
    int side;
} eo_room;

/* Whether there is more to the set than the box. */
bool eo_is_shaped(const eo_generator *generator);

/* Whether a limit of P or Q, signed to point outwards, at most touches the circle. */
bool eo_is_beyond_circle(const eo_generator *generator, double limit);

/* Moves `power` to the nearest point of the set. False if the set is empty. */
bool eo_region_project(const eo_generator *generator, eo_complex *power);

/* The rest need a circle that is more than a point. */

/* The tangent of the next limit that `power` lies on. `index` starts at 0. False after the last. */
bool eo_region_next_tangent(const eo_region *region, eo_complex power, int *index,
                            eo_complex *tangent);

/* Whether a step from `power` is a tangent of the circle. Such a move follows the circle. */
bool eo_region_is_arc(const eo_region *region, eo_complex power, eo_complex step);

/* The largest multiple of `step` that stays within the set. */
eo_room eo_region_room(const eo_region *region, eo_complex power, eo_complex step, bool arc);

#endif
