#include "newton/sweep.h"

#include <string.h>

#define HUGE_STEP 1e100 /* stands for a step that is not finite, as none such may be sent */

/* Replace all the numbers if any is not finite; true if none was. */
static inline bool keep_finite(void *doubles, size_t bytes, double substitute) {
    if (eo_are_finite(doubles, bytes)) return true;
    for (size_t k = 0; k < bytes / sizeof(double); k++) ((double *)doubles)[k] = substitute;
    return false;
}

static int boundary_of(const eo_front *front) { return front->size - front->pivot_count; }

/* Copy a contribution's part of the front's step to places `stride` apart, and return the next. */
static inline void *pick(eo_vector *step, const eo_contribution *c, void *out, size_t stride) {
    char *to = out;
    for (const int *place = c->place, *end = place + c->size; place < end; to += stride)
        memcpy(to, step[*place++], sizeof *step);
    return to;
}

void eo_sweep_down(eo_sweep *s, const eo_command *command, const void *known, void *scratch) {
    const double mu = command->action == EO_FLAT ? 0 : command->direction.mu;
    const double omega = command->action == EO_DIRECT ? command->direction.omega : 0;
    eo_vector *step = scratch;
    if (s->horizon) {
        const size_t bytes = (size_t)(s->count * s->horizon->size) * sizeof(eo_vector);
        if (command->action == EO_FLAT)
            memset(s->horizon->steps, 0, bytes);
        else
            eo_horizon_solve(s->horizon, mu, omega);
        keep_finite(s->horizon->steps, bytes, HUGE_STEP);
        known = s->horizon->steps;
    }
    for (eo_period *period = s->periods; period < s->periods + s->count; period++) {
        eo_front *front = &period->front;
        eo_contribution *c = front->contributions;
        front->scratch = step;
        eo_front_solve(front, known, mu, omega);
        known = (const eo_vector *)known + boundary_of(front);
        keep_finite(step, (size_t)front->pivot_count * sizeof *step, HUGE_STEP);
        pick(step, c, period->block.points->dx, sizeof(eo_point));
        for (const eo_contribution *end = c + front->contribution_count; ++c < end;)
            c->data = pick(step, c, (void *)c->data, sizeof *step);
    }
}

/* Go to the point that the command names. */
static void move(const eo_sweep *s, eo_bus_block *block, const eo_command *command,
                 eo_kkt_totals *totals) {
    const int action = (int)command->action;
    if (action == EO_FULL_STEP)
        eo_bus_block_full_step(block, command, totals);
    else if (action == EO_STEP || action == EO_LAST_STEP)
        eo_bus_block_step(block, &command->step);
    else if (action == EO_FLAT)
        eo_bus_block_start_flat(block, command, s->share);
    else if (action == EO_WARM && s->outputs)
        eo_bus_block_start_warm(block, command, s->outputs, s->multipliers);
    else if (action != EO_SMOOTH)
        eo_bus_block_restart(block, command);
}

/* Lend a period's front the scratch, and return the room for the bus's own contribution. */
static inline void *begin_period(eo_period *period, void *scratch) {
    period->front.contributions[0].data = scratch;
    period->front.scratch = (char *)scratch + eo_contribution_bytes(period->block.size);
    return scratch;
}

/* Pass on to the next period's part of the children's reports, and return that of `out`. */
static inline char *end_period(const eo_front *front, int action, char *out) {
    for (int k = 1; k < front->contribution_count; k++) {
        eo_contribution *c = &front->contributions[k];
        c->data = (const char *)c->data + eo_algebra_bytes(action, c->size);
    }
    return out + eo_algebra_bytes(action, boundary_of(front));
}

static void count_pivots(int negative, int expected, eo_kkt_totals *totals) {
    if (negative < 0) totals->broken = 1;
    totals->inertia += negative - expected;
}

void eo_sweep_point(eo_sweep *s, const eo_command *command, void *out, void *scratch) {
    static const eo_kkt_totals NONE;
    const int action = (int)command->action;
    const bool steps = action == EO_STEP || action == EO_LAST_STEP;
    const eo_bus_block *first = &s->periods->block;
    const eo_front *front = &s->periods->front;
    const size_t bytes = (size_t)s->count * eo_algebra_bytes(action, boundary_of(front));
    eo_kkt_totals *totals = (eo_kkt_totals *)((char *)out + bytes);
    char *part = out;
    *totals = NONE;
    /* A tie's terms in one period depend on its unknowns in the next. */
    for (int t = 0; t < s->count; t++) move(s, &s->periods[t].block, command, totals);
    for (eo_period *period = s->periods; period < s->periods + s->count; period++) {
        eo_vectors *own = begin_period(period, scratch);
        if (action == EO_SMOOTH)
            eo_bus_block_smooth(&period->block, own);
        else
            eo_bus_block_assemble(&period->block, steps ? command->step.regularisation : 0, own,
                                  totals);
        if (action == EO_LAST_STEP)
            eo_front_sum(&period->front, (eo_vectors *)part);
        else
            count_pivots(eo_front_factor(&period->front, (eo_vectors *)part),
                         2 * front->pivot_count, totals);
        eo_add_residuals(&period->front, &period->block.scales, totals);
        part = end_period(front, action, part);
    }
    if (action == EO_LAST_STEP)
        totals->inertia = 0;
    else if (s->horizon && action != EO_SMOOTH)
        count_pivots(eo_horizon_factor(s->horizon, out), 0, totals);
    if (s->holds_reference)
        totals->rotation = first->bus->reference_angle - first->points[first->own].x[EO_ANGLE];
    for (int k = 1; k < front->contribution_count; k++)
        eo_add_kkt_totals(totals, front->contributions[k].data);
    if (!keep_finite(totals, sizeof *totals, 0)) totals->broken = 1;
    if (totals->broken) memset(out, 0, bytes);
}

void eo_sweep_direction(eo_sweep *s, const eo_command *command, void *out, void *scratch) {
    const int action = (int)command->action;
    const eo_front *front = &s->periods->front;
    const size_t bytes = (size_t)s->count * eo_algebra_bytes(action, boundary_of(front));
    eo_step_bounds *bounds = (eo_step_bounds *)((char *)out + bytes);
    char *part = out;
    *bounds = (eo_step_bounds){0};
    for (eo_period *period = s->periods; period < s->periods + s->count; period++) {
        eo_vector *correction = action == EO_PREDICT ? begin_period(period, scratch) : NULL;
        eo_bus_block_direct(&period->block, command->direction.mu, command->direction.omega,
                            correction, bounds);
        if (!correction) continue;
        eo_front_correct(&period->front, (eo_vector *)part);
        part = end_period(front, action, part);
    }
    for (int k = 1; k < front->contribution_count; k++)
        eo_add_step_bounds(bounds, front->contributions[k].data);
    if (!(keep_finite(out, bytes, 0) & keep_finite(bounds, sizeof *bounds, 0))) bounds->broken = 1;
    if (s->horizon && action == EO_PREDICT) eo_horizon_correct(s->horizon, out);
}
