/* The y-update of `admm`: the voltages and currents at a line's two sides that obey Ohm's law,
 * its rating and its angle limits, and minimise
 *
 *     the sum over both sides of  price . (V conj I) + rho_V / 2 |V - target_V|^2
 *                                           + rho_I / 2 |I - target_I|^2.
 */
#ifndef EDGEOPF_ADMM_LINE_UPDATE_H
#define EDGEOPF_ADMM_LINE_UPDATE_H

#include "admm/bus_update.h"
#include "common/model.h"

/* The order of a line's four quantities: side s has its voltage at 2 s, its current at 2 s + 1. */
enum { EO_VOLTAGE, EO_CURRENT, EO_LINE_QUANTITIES = 4 };

typedef struct {
    eo_complex value[EO_LINE_QUANTITIES];
    double rho[EO_LINE_QUANTITIES]; /* positive */
    eo_complex price[2];               /* what the line pays for P and Q at each side */
} eo_line_target;

/* The unknowns are the to side's voltage and the current through the series impedance. Unlike
 * two voltages, they stay well conditioned however stiff the line is. */
typedef struct {
    const eo_line *line;
    eo_complex basis[EO_LINE_QUANTITIES][2]; /* each quantity in terms of the unknowns */
    eo_complex unshift;                      /* e^(-j shift) */
    double angle_min, angle_max;             /* the limits, less the shift */
} eo_line_update;

void eo_line_update_setup(eo_line_update *y, const eo_line *line);

/* Keeps no state, so both ends of a line reach the same result. If the rhos are too small to
 * keep the objective safely convex, it says EO_TOO_SOFT and writes nothing. */
eo_update_status eo_line_update_solve(const eo_line_update *y, const eo_line_target *target,
                                      eo_complex result[EO_LINE_QUANTITIES]);

/* The multipliers of the two voltages that make a flow optimal if the given prices are true.
 * `end` holds the voltage and the current at `side`. False if the flow is at a limit, whose own
 * multiplier would have to be known. */
bool eo_line_update_multipliers(const eo_line_update *y, int side, const eo_complex end[2],
                                const eo_complex price[2], eo_complex multiplier[2]);

#endif
