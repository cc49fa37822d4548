/* One bus's numerical part in `admm`; docs/admm.md has the equations.
 *
 * Arrays over line ends hold two entries for each: its voltage, then the current into the line.
 * Each has its own penalty parameter, rho. A bus's lines pay for what they draw at its estimate of
 * its price. Prices and rhos are in units of `cost_scale`. */
#ifndef EDGEOPF_ADMM_ITERATION_H
#define EDGEOPF_ADMM_ITERATION_H

#include <stddef.h>

#include "admm/bus_update.h"
#include "admm/line_update.h"

/* What every bus of the island was told about it. */
typedef struct {
    double power_scale, cost_scale; /* a typical bus's load, and a typical marginal cost */
    int height;                     /* of the tree */
    bool meshed;
    eo_complex first_price; /* every bus's estimate at a flat start */
} eo_admm_island;

/* One line end, as it is sent. */
typedef struct {
    eo_complex state[2];
    double rho[2];
} eo_admm_end;

/* All that an answer is made from. The arrays lie in one block, which `x` starts. */
typedef struct {
    eo_complex price_estimate, voltage, price;
    eo_complex *x, *y, *state;        /* the bus's values, the lines' values, and s */
    eo_complex *far_voltage, *output; /* one for each line end; one for each generator */
    double *rho;
} eo_admm_iterate;

typedef struct {
    eo_line_update update;
    eo_complex far_estimate;
    eo_complex anchor[2], anchor_multiplier[2]; /* y and its multiplier as the epoch began */
    eo_complex centre; /* the x-update adds proximal / 2 |I - centre|^2 */
    double proximal;
} eo_admm_line;

typedef struct {
    const eo_bus *bus;
    eo_admm_island island;
    int ends; /* a bus with no lines has one end, left open */
    eo_admm_iterate now;
    eo_admm_line *lines;
    eo_bus_update update;
    eo_bus_target target; /* of the last x-update */
    double home;          /* the angle at the start, which tells whole turns apart */
    int epochs_perturbed; /* how many have begun since the last perturbation */
    bool unsolved;        /* a subproblem of this iteration failed */
} eo_admm;

size_t eo_admm_size(const eo_bus *bus);
size_t eo_admm_iterate_size(const eo_bus *bus);

/* Prepares a flat start at angle zero, in `eo_admm_size` zeroed bytes. */
void eo_admm_setup(eo_admm *a, const eo_bus *bus, eo_admm_island island, void *memory);

/* Copies the present iterate into `eo_admm_iterate_size` bytes. */
eo_admm_iterate eo_admm_copy(const eo_admm *a, void *memory);

/* Turns every phasor of a start through an angle. */
void eo_admm_rotate(eo_admm *a, double angle);

/* Gives one end the voltage multiplier that its line's flow and two prices imply. It follows the
 * first y-update of a start with prices but no multipliers, whose state is a plain V and I. */
void eo_admm_infer_multiplier(eo_admm *a, int end, eo_complex far_estimate);

eo_admm_end eo_admm_own_end(const eo_admm *a, int end);

/* The steps of one iteration, in order. The first is taken for each line. */
void eo_admm_y_update(eo_admm *a, int end, const eo_admm_end *far, eo_complex far_estimate);
void eo_admm_x_update(eo_admm *a);
void eo_admm_update_multipliers(eo_admm *a);

/* penalty.c */

/* The rho of an end's voltage or current at a flat start. */
double eo_admm_first_rho(const eo_admm *a, int index);

/* Between the y-update and the x-update that begin an epoch: moves the price estimate to the
 * present price and adapts the rhos, in a way that leaves y and the true multipliers as they are.
 * The first epoch, number 0, only notes where it began. */
void eo_admm_adapt(eo_admm *a, int epoch);

/* saddle.c */

/* Follows `eo_admm_adapt`, and sets the epoch's proximal terms. A `perturbation` other than zero
 * numbers a test for a saddle point, and shifts their centres for this epoch. `flat_start`
 * marks the first epoch of one. */
void eo_admm_convexify(eo_admm *a, double perturbation, bool flat_start);

#endif
