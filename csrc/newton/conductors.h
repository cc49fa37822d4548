/* The terms of an unbalanced bus's Lagrangian, one element at a time.
 *
 * A conductor's point holds its voltage (e, f) and the multiplier of its current balance, and each
 * element adds the current that it draws. A gradient by (e, f) is written as a complex number.
 */
#ifndef EDGEOPF_NEWTON_CONDUCTORS_H
#define EDGEOPF_NEWTON_CONDUCTORS_H

#include "newton/injection.h"

/* A contribution that is being written, and the points that it is about. */
typedef struct {
    const eo_point *points;
    eo_vectors *vectors;
    int size;
} eo_assembly;

/* Currents Y V into the points `index`. */
typedef struct {
    int count;
    int *index;
    const eo_complex *admittance;
    double size; /* the largest sum of a row's magnitudes */
} eo_linear;

void eo_linear_init(eo_linear *linear, int count, int *index, const eo_complex *admittance);
void eo_linear_assemble(const eo_linear *linear, const eo_assembly *to);

/* A source is such an element, with a constant current and the cost of what it gives. */
eo_complex eo_source_power(const eo_source *source, const eo_point *own);
void eo_source_assemble(const eo_source *source, const eo_linear *linear, double price,
                        const eo_assembly *to);

/* sign (|a . V|^2 - |b . V|^2 - bound^2) / (2 scale) <= 0, over the points `index`: a voltage band,
 * a current rating or a limit on unbalance. Near the limit it equals the excess. */
typedef struct {
    int count;
    const int *index;
    const eo_complex *a, *b; /* b may be NULL */
    double sign, bound, scale;
    eo_complex u[2]; /* a . V and b . V at the last update */
} eo_phasor_limit;

double eo_phasor_limit_update(eo_phasor_limit *limit, const eo_point *points);
void eo_phasor_limit_assemble(const eo_phasor_limit *limit, const eo_inequality *ineq,
                              const eo_assembly *to);
void eo_phasor_limit_direct(const eo_phasor_limit *limit, eo_inequality *ineq,
                            const eo_point *points, double mu, double omega, eo_vector *correction,
                            eo_step_bounds *bounds);

/* Where two pieces of a load's law meet, its slope jumps. An optimum can sit on such a kink, and
 * Newton's steps would then cross it for ever. So a kink that has been crossed again and again is
 * held as an elastic limit, like a corner of a cost, whose multiplier blends the two slopes. The
 * current stays the exact one. */
typedef struct {
    int piece;     /* where the load last was */
    int below;     /* the piece under the kink that it last crossed, */
    int crossings; /* and how often in a row */
    bool is_held;
    int index[2];
    eo_phasor_limit form;
    eo_inequality ineq;
} eo_kink;

/* Loads and inverters are at the bus whose conductors begin at point `own`. */
void eo_load_as_impedance(const eo_load *load, int own, const eo_assembly *to);
void eo_load_assemble(const eo_load *load, eo_kink *kink, int own, const eo_assembly *to,
                      eo_kkt_totals *totals);
void eo_load_direct(const eo_load *load, eo_kink *kink, int own, const eo_point *points,
                    const eo_direction *d, eo_step_bounds *bounds);

eo_complex eo_inverter_prices(const eo_generator *generator, const eo_point *own);
/* Add their derivative by one conductor's unknowns, summed with `weights`. */
void eo_inverter_price_slopes(const eo_generator *generator, const eo_point *own, int conductor,
                              eo_complex weights, eo_vector out);
void eo_inverter_assemble(eo_injection *injection, int own, const eo_scales *scales,
                          double regularisation, const eo_assembly *to, eo_kkt_totals *totals);
void eo_inverter_direct(eo_injection *injection, int own, const eo_point *points, double mu,
                        double omega, eo_vector *correction, eo_step_bounds *bounds);

#endif
