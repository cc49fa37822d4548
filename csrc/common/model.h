/* One bus's data in per unit, and the physics that every method shares. */
#ifndef EDGEOPF_MODEL_H
#define EDGEOPF_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#include "common/phases.h"

#define EO_HIGHEST_VOLTAGE 1e3 /* stands for no limit, where a band needs a middle or an end */

/* A polynomial (`count` coefficients, lowest power first), or a convex piecewise-linear curve
 * (`count` >= 2 pairs of power and cost) whose end segments run on for ever. */
typedef struct {
    const double *data;
    int count;
    bool piecewise;
} eo_cost;

/* normal . (P, Q) <= bound, with a normal of unit length. */
typedef struct {
    eo_complex normal;
    double bound;
} eo_half_plane;

typedef struct {
    double p_min, p_max, q_min, q_max; /* may be infinite or equal */
    double q_per_p;                    /* Q = q_per_p P, if `tied` */
    double s_max;                      /* of |P + jQ|; INFINITY if none */
    eo_half_plane *capability;
    eo_cost cost_p, cost_q;
    eo_terminal *terminals; /* at a bus with phases, it has these or is a source */
    eo_source *source;
    int64_t row;
    int capability_count, terminal_count;
    bool tied;
} eo_generator;

/* Side 0 is the from end and side 1 the to end. With u0 = V0 / (tap e^(j shift)) and u1 = V1,
 * the currents into the pi section are series (u0 - u1) + shunt[0] u0 and its mirror image.
 * Taking the difference first keeps the digits of a stiff line. */
typedef struct {
    eo_complex series, shunt[2];
    double tap, shift;
    double rating;               /* of |S|, or of |I| if `rates_current`; INFINITY if none */
    double angle_min, angle_max; /* of angle 0 less angle 1; infinite if none */
    eo_coupling *coupling;       /* between buses with phases, this is the line */
    int64_t row, far_bus;
    int side;       /* the side of the bus that holds this record */
    int port;       /* the far bus's number among the neighbours; parallel lines share one */
    int view_index; /* where the line stands in the bus's view */
    bool rates_current;
} eo_line;

typedef struct {
    int64_t id;
    double p_load, q_load, g_shunt, b_shunt, v_min, v_max;
    double reference_angle;
    eo_generator *generators;
    eo_line *lines;    /* sorted by port, then by row: the same order at both ends */
    eo_phases *phases; /* or NULL in a balanced grid */
    int generator_count, line_count, port_count;
    bool is_reference;
} eo_bus;

/* The cost at `power`, with its first and second derivatives. At a corner, the left slope. */
double eo_cost_at(const eo_cost *cost, double power, double *slope, double *curvature);

/* Narrow range[0] <= t <= range[1] to where the output origin + t direction is within the
 * generator's circle and capability curve. False if no such t is left; `range` is then one point.
 */
bool eo_narrow_to_capability(const eo_generator *generator, eo_complex origin, eo_complex direction,
                             double range[2]);

/* The currents that flow into the line at its two sides, given their voltages. */
void eo_line_currents(const eo_line *line, const eo_complex voltage[2], eo_complex current[2]);

#endif
