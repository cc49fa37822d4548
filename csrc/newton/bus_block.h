/* One bus's own share of the interior-point method in `newton`: its voltage limits and power
 * balance, its units, and the lines that it assembles. Together they are one part of its front. */
#ifndef EDGEOPF_SITE_H
#define EDGEOPF_SITE_H

#include "newton/branch.h"
#include "newton/injection.h"

typedef struct {
    const eo_bus *bus;
    eo_scales scales;
    int size, own;    /* the part's buses, by rising id; and this one's index among them */
    eo_point *points; /* one for each */
    eo_branch *branches;
    eo_unit *units; /* two for each generator */
    int branch_count, unit_count, voltage_limit_count;
    bool holds_angle;    /* true at one bus of the island */
    eo_limit voltage[2]; /* lower, upper */
    eo_limit
        *balance; /* P and Q while elastic: e is a shortage, s a surplus, z - u twice the price */
} eo_site;

/* `followed[port]` is that neighbour's index in the part, or -1 if it assembles their lines. */
size_t eo_site_bytes(const eo_bus *bus, const int *followed, int size);
/* Needs bus, scales, size and own to be set; `memory` is zeroed and aligned for doubles. */
void eo_site_init(eo_site *site, const int *followed, void *memory);

/* How many multipliers a warm start takes, and their present values in the user's money. */
int eo_site_multipliers(const eo_site *site, double *multipliers);

/* The three starts. `share` is the part of each generator's range that would meet the load. */
void eo_site_smooth(eo_site *site, double *part);
void eo_site_start_flat(eo_site *site, const eo_order *order, double share);
void eo_site_start_warm(eo_site *site, const eo_order *order, const double *multipliers);
void eo_site_restart(eo_site *site, const eo_order *order);

/* Evaluate the present point, and write the site's part of the Newton system. */
void eo_site_assemble(eo_site *site, double damping, double *part, eo_state *state);
/* Add the residuals of the buses that a front has just completed. */
void eo_add_residuals(const eo_front *front, const eo_scales *scales, eo_state *state);
/* Complete the direction from the points' dx; write second-order terms if `correction` is given. */
void eo_site_direct(eo_site *site, double mu, double omega, double *correction, eo_reach *reach);
void eo_site_step(eo_site *site, const eo_step *step);

#endif
