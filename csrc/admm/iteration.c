#include "admm/iteration.h"

#include <math.h>
#include <string.h>

#include "common/arithmetic.h"

enum { MAX_STIFFENINGS = 200 };

static const double RELAXATION = 1.82; /* 1 is plain ADMM, and 2 would damp nothing */
static const double STIFFENING = 1.5;  /* of a line's weights, while its y-update is not convex */

static int end_count(const eo_bus *bus) { return bus->line_count > 0 ? bus->line_count : 1; }

size_t eo_admm_iterate_size(const eo_bus *bus) {
    return (size_t)(8 * end_count(bus) + bus->generator_count) * sizeof(eo_complex);
}

size_t eo_admm_size(const eo_bus *bus) {
    return eo_admm_iterate_size(bus) + (size_t)end_count(bus) * sizeof(eo_admm_line) +
           (size_t)(2 * bus->generator_count) * sizeof(eo_unit);
}

static void lay_out(const eo_admm *a, void *memory, eo_admm_iterate *it) {
    it->x = memory;
    it->y = it->x + 2 * a->ends;
    it->state = it->y + 2 * a->ends;
    it->far_voltage = it->state + 2 * a->ends;
    it->output = it->far_voltage + a->ends;
    it->weight = (double *)(it->output + a->bus->generator_count);
}

void eo_admm_setup(eo_admm *a, const eo_bus *bus, eo_admm_island island, void *memory) {
    *a = (eo_admm){.bus = bus, .island = island, .ends = end_count(bus)};
    eo_admm_iterate *now = &a->now;
    lay_out(a, memory, now);
    a->lines = (eo_admm_line *)(now->weight + 2 * a->ends);
    eo_bus_update_setup(&a->update, bus, island.cost_scale, (eo_unit *)(a->lines + a->ends));
    now->offer = now->price = now->voltage = cx(1, 0);
    for (int k = 0; k < bus->generator_count; k++)
        now->output[k] = eo_dispatch_output(&a->update.dispatch, k);
    for (int end = 0; end < a->ends; end++) {
        if (bus->line_count > 0) eo_line_update_setup(&a->lines[end].update, &bus->lines[end]);
        now->state[2 * end] = now->far_voltage[end] = now->voltage;
    }
    for (int k = 0; k < 2 * a->ends; k++) now->weight[k] = eo_admm_first_weight(a, k);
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

void eo_admm_infer_multiplier(eo_admm *a, int end, eo_complex far_offer) {
    const eo_line_update *update = &a->lines[end].update;
    const int own = update->line->side;
    eo_complex *state = a->now.state + 2 * end, offer[2], multiplier[2];
    offer[own] = a->now.offer;
    offer[1 - own] = far_offer;
    if (!eo_line_update_multipliers(update, own, state, offer, multiplier)) return;
    memcpy(a->now.y + 2 * end, state, 2 * sizeof *state);
    /* Across a stiff line, the least error in a price would make a huge multiplier. */
    const eo_complex shift = cx_scale(1 / a->now.weight[2 * end], multiplier[own]);
    if (cx_abs2(shift) < 1) state[EO_VOLTAGE] = cx_add(state[EO_VOLTAGE], shift);
}

eo_admm_end eo_admm_own_end(const eo_admm *a, int end) {
    const eo_complex *state = a->now.state + 2 * end;
    const double *weight = a->now.weight + 2 * end;
    return (eo_admm_end){{state[0], state[1]}, {weight[0], weight[1]}};
}

void eo_admm_y_update(eo_admm *a, int end, const eo_admm_end *far, eo_complex far_offer) {
    eo_admm_iterate *now = &a->now;
    if (end == 0) a->unsolved = false;
    a->lines[end].far_offer = far_offer;
    if (a->bus->line_count == 0) {
        now->y[EO_VOLTAGE] = now->state[EO_VOLTAGE]; /* and the current stays zero */
        return;
    }
    const eo_line_update *update = &a->lines[end].update;
    const int own = 2 * update->line->side, other = 2 - own;
    eo_line_target target;
    eo_complex y[EO_LINE_QUANTITIES] = {0};
    target.offer[own / 2] = now->offer;
    target.offer[other / 2] = far_offer;
    for (int k = 0; k < 2; k++) {
        target.value[own + k] = now->state[2 * end + k];
        target.weight[own + k] = now->weight[2 * end + k];
        target.value[other + k] = far->state[k];
        target.weight[other + k] = far->weight[k];
    }
    eo_update_status status = eo_line_update_solve(update, &target, y);
    for (int tries = 0; status == EO_TOO_SOFT && tries < MAX_STIFFENINGS; tries++) {
        for (int k = 0; k < EO_LINE_QUANTITIES; k++) target.weight[k] *= STIFFENING;
        status = eo_line_update_solve(update, &target, y);
    }
    a->unsolved |= status == EO_UNSOLVED || status == EO_TOO_SOFT;
    for (int k = 0; k < 2; k++) {
        now->y[2 * end + k] = y[own + k];
        now->weight[2 * end + k] = target.weight[own + k];
    }
    now->far_voltage[end] = y[other];
}

/* Sums the ends' targets t = 2 y - s, which it leaves in x. The lines' payment for what they draw
 * is the offer for S, less that for the shunt's power: a square, which joins the voltage's term. */
static eo_bus_target gather_targets(eo_admm *a) {
    eo_admm_iterate *now = &a->now;
    eo_bus_target t = {.offer = now->offer};
    double give = 0;
    for (int k = 0; k < 2 * a->ends; k += 2) {
        for (int i = k; i < k + 2; i++) now->x[i] = cx_sub(cx_scale(2, now->y[i]), now->state[i]);
        t.voltage = cx_step(t.voltage, now->weight[k], now->x[k]);
        t.voltage_weight += now->weight[k];
        t.current = cx_add(t.current, now->x[k + 1]);
        give += 1 / now->weight[k + 1];
    }
    t.voltage_weight += 2 * cx_dot(now->offer, cx(a->bus->g_shunt, -a->bus->b_shunt));
    t.voltage = cx_scale(1 / t.voltage_weight, t.voltage);
    t.current_weight = 1 / give;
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
        const double share = a->target.current_weight / now->weight[k + 1];
        now->x[k] = now->voltage;
        now->x[k + 1] = cx_step(now->x[k + 1], share, a->update.excess);
    }
}

void eo_admm_update_multipliers(eo_admm *a) {
    eo_admm_iterate *now = &a->now;
    for (int k = 0; k < 2 * a->ends; k++)
        now->state[k] = cx_step(now->state[k], RELAXATION, cx_sub(now->x[k], now->y[k]));
}
