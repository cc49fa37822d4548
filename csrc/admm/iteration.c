#include "admm/iteration.h"

#include <math.h>
#include <string.h>

#include "common/arithmetic.h"

enum { MAX_STIFFENINGS = 200 };

static const double RELAXATION = 1.82; /* 1 is plain ADMM, and 2 would damp nothing */
static const double STIFFENING = 1.5;  /* of a line's rhos, while its y-update is not convex */

static int end_count(const eo_bus *bus) { return bus->line_count > 0 ? bus->line_count : 1; }

size_t eo_admm_iterate_size(const eo_bus *bus) {
    return (size_t)(8 * end_count(bus) + bus->generator_count) * sizeof(eo_complex);
}

size_t eo_admm_size(const eo_bus *bus) {
    return eo_admm_iterate_size(bus) + (size_t)end_count(bus) * sizeof(eo_admm_line) +
           (size_t)bus->generator_count * sizeof(eo_output);
}

static void lay_out(const eo_admm *a, void *memory, eo_admm_iterate *it) {
    it->x = memory;
    it->y = it->x + 2 * a->ends;
    it->state = it->y + 2 * a->ends;
    it->far_voltage = it->state + 2 * a->ends;
    it->output = it->far_voltage + a->ends;
    it->rho = (double *)(it->output + a->bus->generator_count);
}

void eo_admm_setup(eo_admm *a, const eo_bus *bus, eo_admm_island island, void *memory) {
    *a = (eo_admm){.bus = bus, .island = island, .ends = end_count(bus)};
    eo_admm_iterate *now = &a->now;
    lay_out(a, memory, now);
    a->lines = (eo_admm_line *)(now->rho + 2 * a->ends);
    eo_bus_update_setup(&a->update, bus, island.cost_scale, (eo_output *)(a->lines + a->ends));
    now->price_estimate = now->price = island.first_price;
    now->voltage = cx(1, 0);
    for (int k = 0; k < bus->generator_count; k++)
        now->output[k] = eo_dispatch_output(&a->update.dispatch, k);
    for (int end = 0; end < a->ends; end++) {
        if (bus->line_count > 0) eo_line_update_setup(&a->lines[end].update, &bus->lines[end]);
        now->state[2 * end] = now->far_voltage[end] = now->voltage;
    }
    for (int k = 0; k < 2 * a->ends; k++) now->rho[k] = eo_admm_first_rho(a, k);
}

eo_admm_iterate eo_admm_copy(const eo_admm *a, void *memory) {
    eo_admm_iterate copy = a->now;
    memcpy(memory, a->now.x, eo_admm_iterate_size(a->bus));
    lay_out(a, memory, &copy);
    return copy;
}

void eo_admm_rotate(eo_admm *a, double angle) {
    const eo_complex turn = {cos(angle), sin(angle)};
    for (eo_complex *phasor = a->now.x; phasor < a->now.output; phasor++)
        *phasor = cx_mul(*phasor, turn);
    a->update.voltage = a->now.voltage = cx_mul(a->now.voltage, turn);
    a->home += angle;
}

void eo_admm_infer_multiplier(eo_admm *a, int end, eo_complex far_estimate) {
    const eo_line_update *update = &a->lines[end].update;
    const int own = update->line->side;
    eo_complex *state = a->now.state + 2 * end, estimate[2], multiplier[2];
    estimate[own] = a->now.price_estimate;
    estimate[1 - own] = far_estimate;
    if (!eo_line_update_multipliers(update, own, state, estimate, multiplier)) return;
    memcpy(a->now.y + 2 * end, state, 2 * sizeof *state);
    /* Across a stiff line, the least error in a price would make a huge multiplier. */
    const eo_complex shift = cx_scale(1 / a->now.rho[2 * end], multiplier[own]);
    if (cx_abs2(shift) < 1) state[EO_VOLTAGE] = cx_add(state[EO_VOLTAGE], shift);
}

eo_admm_end eo_admm_own_end(const eo_admm *a, int end) {
    const eo_complex *state = a->now.state + 2 * end;
    const double *rho = a->now.rho + 2 * end;
    return (eo_admm_end){{state[0], state[1]}, {rho[0], rho[1]}};
}

void eo_admm_y_update(eo_admm *a, int end, const eo_admm_end *far, eo_complex far_estimate) {
    eo_admm_iterate *now = &a->now;
    if (end == 0) a->unsolved = false;
    a->lines[end].far_estimate = far_estimate;
    if (a->bus->line_count == 0) {
        now->y[EO_VOLTAGE] = now->state[EO_VOLTAGE]; /* and the current stays zero */
        return;
    }
    const eo_line_update *update = &a->lines[end].update;
    const int own = 2 * update->line->side, other = 2 - own;
    eo_line_target target;
    eo_complex y[EO_LINE_QUANTITIES] = {0};
    target.price[own / 2] = now->price_estimate;
    target.price[other / 2] = far_estimate;
    for (int k = 0; k < 2; k++) {
        target.value[own + k] = now->state[2 * end + k];
        target.rho[own + k] = now->rho[2 * end + k];
        target.value[other + k] = far->state[k];
        target.rho[other + k] = far->rho[k];
    }
    eo_update_status status = eo_line_update_solve(update, &target, y);
    for (int tries = 0; status == EO_TOO_SOFT && tries < MAX_STIFFENINGS; tries++) {
        for (int k = 0; k < EO_LINE_QUANTITIES; k++) target.rho[k] *= STIFFENING;
        status = eo_line_update_solve(update, &target, y);
    }
    a->unsolved |= status == EO_UNSOLVED || status == EO_TOO_SOFT;
    for (int k = 0; k < 2; k++) {
        now->y[2 * end + k] = y[own + k];
        now->rho[2 * end + k] = target.rho[own + k];
    }
    now->far_voltage[end] = y[other];
}

/* Sums the ends' targets t = 2 y - s, which it leaves in x. The lines pay the price estimate for
 * S less the shunt's power. That power is a square, which joins the voltage's term, as each
 * proximal term joins its current's. */
static eo_bus_target gather_targets(eo_admm *a) {
    eo_admm_iterate *now = &a->now;
    eo_bus_target t = {.price = now->price_estimate};
    double inverse_rho = 0;
    for (int k = 0; k < 2 * a->ends; k += 2) {
        for (int i = k; i < k + 2; i++) now->x[i] = cx_sub(cx_scale(2, now->y[i]), now->state[i]);
        t.voltage = cx_step(t.voltage, now->rho[k], now->x[k]);
        t.rho_v += now->rho[k];
        const eo_admm_line *line = &a->lines[k / 2];
        const double inverse = 1 / (now->rho[k + 1] + line->proximal);
        const eo_complex to_centre = cx_sub(line->centre, now->x[k + 1]);
        now->x[k + 1] = cx_step(now->x[k + 1], line->proximal * inverse, to_centre);
        t.current = cx_add(t.current, now->x[k + 1]);
        inverse_rho += inverse;
    }
    t.rho_v += 2 * cx_dot(now->price_estimate, cx(a->bus->g_shunt, -a->bus->b_shunt));
    t.voltage = cx_scale(1 / t.rho_v, t.voltage);
    t.rho_i = 1 / inverse_rho;
    return t;
}

void eo_admm_x_update(eo_admm *a) {
    eo_admm_iterate *now = &a->now;
    a->target = gather_targets(a);
    a->unsolved |= eo_bus_update_solve(&a->update, &a->target) == EO_UNSOLVED;
    now->voltage = a->update.voltage;
    now->price = eo_bus_update_price(&a->update, &a->target);
    for (int k = 0; k < a->bus->generator_count; k++)
        now->output[k] = eo_dispatch_output(&a->update.dispatch, k);
    for (int k = 0; k < 2 * a->ends; k += 2) {
        const double share = a->target.rho_i / (now->rho[k + 1] + a->lines[k / 2].proximal);
        now->x[k] = now->voltage;
        now->x[k + 1] = cx_step(now->x[k + 1], share, a->update.excess);
    }
}

void eo_admm_update_multipliers(eo_admm *a) {
    eo_admm_iterate *now = &a->now;
    for (int k = 0; k < 2 * a->ends; k++)
        now->state[k] = cx_step(now->state[k], RELAXATION, cx_sub(now->x[k], now->y[k]));
}
