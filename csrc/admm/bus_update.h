/* The x-update of `admm`, in V = e + jf and the generators' sum S = P + jQ:
 *
 *     minimise    cost - price . S + rho_v / 2 |V - voltage|^2 + rho_i / 2 |r|^2
 *     where       r = conj((S - load) / V) - shunt V - current
 *     subject to  the generators' limits and v_min <= |V| <= v_max,
 *
 * with price . S the real part of conj(price) S.
 */
#ifndef EDGEOPF_ADMM_BUS_UPDATE_H
#define EDGEOPF_ADMM_BUS_UPDATE_H

#include "admm/dispatch.h"
#include "common/model.h"

typedef struct {
    eo_complex voltage, current;
    double rho_v, rho_i; /* positive */
    eo_complex price;    /* the bus's estimate, scaled, for P and for Q */
} eo_bus_target;

/* The last answer, which is the next call's start. */
typedef struct {
    const eo_bus *bus;
    eo_dispatch dispatch;
    eo_complex voltage;
    eo_complex excess; /* r */
} eo_bus_update;

typedef enum { EO_BY_NEWTON, EO_BY_INTERIOR_POINT, EO_UNSOLVED, EO_TOO_SOFT } eo_update_status;

/* `outputs` has room for each generator. Costs are divided by `cost_scale`. */
void eo_bus_update_setup(eo_bus_update *x, const eo_bus *bus, double cost_scale,
                         eo_output *outputs);

/* Tries Newton's method from the last answer, which counts if it ends on a strict local minimum,
 * and otherwise the interior-point method. The limits hold whatever the status. */
eo_update_status eo_bus_update_solve(eo_bus_update *x, const eo_bus_target *target);

/* The interior-point method alone. */
eo_update_status eo_bus_update_solve_safely(eo_bus_update *x, const eo_bus_target *target);

/* The scaled cost of one more unit of real and of reactive load. */
eo_complex eo_bus_update_price(const eo_bus_update *x, const eo_bus_target *target);

#endif
