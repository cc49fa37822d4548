/* One bus's part of a weighted least-squares state estimate on a tree, in Hachtel's augmented form.
 *
 * Each conductor has a current balance, and each meter an equation:
 *
 *     Y V + G theta + sum of g xi = r,
 *
 * where the errors xi, and the two errors theta that the whole tree shares, have unit variance.
 * With a multiplier lambda for each equation, xi = -g . lambda, and what remains is symmetric:
 *
 *     | 0   0   Y^T    | | V      |   | 0 |
 *     | 0   I   G^T    | | theta  | = | 0 |
 *     | Y   G   -g g^T | | lambda |   | r |
 *
 * No equation is weighted, so an exact one and a stiff line do no harm. Two responses ride along:
 * each is the part of V that a chosen set of the errors causes, Y R + G theta + sum of g xi = 0.
 *
 * Equations are numbered: the bus's own conductors, the parent's, and then the meters. The bus
 * eliminates its own unknowns on the way up the tree, and substitutes on the way down.
 */
#ifndef EDGEOPF_ESTIMATE_FRONT_H
#define EDGEOPF_ESTIMATE_FRONT_H

#include <stdbool.h>
#include <stddef.h>

#include "common/model.h"

#define EO_ESTIMATE_LARGEST 1e60 /* of any number in a message: safe to multiply */

/* Where a current counts, as a set of bits. */
enum { EO_IN_BALANCE = 1, EO_IN_BIAS = 2, EO_IN_CHANGE = 4 };
typedef enum {
    EO_ESTIMATE_VOLTAGE,
    EO_ESTIMATE_MULTIPLIER,
    EO_ESTIMATE_BIAS,
    EO_ESTIMATE_CHANGE
} eo_estimate_unknown;

typedef struct {
    int own, parent, meters; /* counts of conductors, and of meters */
    double *matrix;          /* until `eliminate`; zeros at first */
    double *gains;           /* from `eliminate` until `substitute` */
    double *moments;         /* from `substitute` on */
} eo_estimate;

typedef struct {
    int at; /* an equation; in a form, ~at is the voltage of that conductor */
    eo_complex value;
} eo_estimate_entry;

/* A meter reads the sum of `factor` times the current from `conductor` into one element. */
typedef struct {
    int meter, conductor;
    eo_complex factor;
} eo_clamp_on;

/* Lengths in doubles: of the three arrays, and of the messages over that many conductors. */
size_t eo_estimate_matrix_size(const eo_estimate *front);
size_t eo_estimate_gains_size(const eo_estimate *front);
size_t eo_estimate_moments_size(const eo_estimate *front);
size_t eo_estimate_up_size(int conductors);
size_t eo_estimate_down_size(int conductors);

/* Add a V + b conj(V), with the voltage of `conductor`, to an equation's left side. */
void eo_estimate_couple(eo_estimate *front, int equation, int conductor, eo_complex a,
                        eo_complex b);
/* Add currents to the left side: known ones, those times a new error, or times a shared one. */
void eo_estimate_add_known(eo_estimate *front, const eo_estimate_entry *currents, int count,
                           int where);
void eo_estimate_add_error(eo_estimate *front, const eo_estimate_entry *currents, int count,
                           int where);
void eo_estimate_add_shared(eo_estimate *front, const eo_estimate_entry *currents, int count,
                            int where, int which);
/* Add a child's message, which is over these of the bus's own conductors. */
void eo_estimate_absorb(eo_estimate *front, const int *conductors, int count,
                        const double *message);
/* Add `element`, a front of the same shape, with meters on its currents. It is spoilt. */
void eo_estimate_add_metered(eo_estimate *front, eo_estimate *element, const eo_clamp_on *clamps,
                             int count);

/* Write the message to the parent. False if the equations are singular or out of range. */
bool eo_estimate_eliminate(eo_estimate *front, double *message);
/* At a root: turn its own message up into its message down. */
bool eo_estimate_turn(const double *up, double *down);
bool eo_estimate_substitute(eo_estimate *front, const double *message);
/* Write the message to a child, given the meters that were on it. */
bool eo_estimate_marginal(const eo_estimate *front, const int *conductors, int count,
                          const eo_clamp_on *clamps, int clamp_count, double *message);

eo_complex eo_estimate_mean(const eo_estimate *front, eo_estimate_unknown unknown, int at);
double eo_estimate_shared(const eo_estimate *front, int which);
/* a^T K^-1 b for the matrix K above, and two forms that are sums of dot products. That is the
 * covariance of voltages, and minus the covariance of multipliers. */
double eo_estimate_inverse(const eo_estimate *front, const eo_estimate_entry *a, int a_count,
                           const eo_estimate_entry *b, int b_count);

#endif
