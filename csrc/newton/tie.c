#include "newton/tie.h"

/* Each unit charged or discharged costs this share of the typical price. Where energy is worth
 * nothing, that tells the battery not to do both, and saves solving again. */
#define WEAR 1e-4

#define FLOW_ROOM 1.05 /* d and c may pass the generator's bounds, so that only those bind */
#define DUAL_REGULARISATION 1e-12 /* all of a tie's variables may be fixed */
#define LEAST_RANGE 1e-7          /* in typical loads; equal limits would leave no interior */
#define WIDEST_RAMP 1e9
#define ENERGY_WEIGHT                                                                              \
    0.5 /* of a generator's bounds: a charge is missed before a rating is broken */

/* Of a typical load: less overlap is the barrier's doing, and a smaller change says nothing. */
#define SLIGHT 1e-5

enum { DISCHARGE, CHARGE, FLOW_EDGES = 4 };

static void bound(eo_tie *tie, eo_injection *injection, const eo_scales *scales) {
    const int k = injection == &tie->store;
    const double x[2] = {injection->x[0], injection->x[1]};
    eo_injection_init(injection, &tie->bounds[k], scales->power, tie->edges + k * FLOW_EDGES);
    injection->inequalities = tie->inequalities + k * FLOW_EDGES;
    for (int j = 0; j < 2; j++)
        injection->x[j] = eo_clamp(x[j], injection->lower[j], injection->upper[j]);
}

void eo_tie_init(eo_tie *tie, const eo_tie_data *data, eo_injection *output, const eo_point *points,
                 int unknown, const eo_scales *scales) {
    tie->data = data, tie->output = output;
    tie->point = unknown / 4, tie->slot = unknown % 4;
    tie->dx = points[tie->point].dx + tie->slot;
    output->premium = &tie->x[EO_PREMIUM], output->premium_change = &tie->dx[EO_PREMIUM];
    if (!data->is_battery) return;
    const eo_cost wear = {tie->wear, 2, false};
    tie->wear[1] = WEAR * scales->price;
    tie->bounds[0] =
        (eo_generator){.p_max = FLOW_ROOM * eo_max(output->upper[0] + data->idle_loss, 0),
                       .q_max = FLOW_ROOM * eo_max(-output->lower[0] - data->idle_loss, 0),
                       .s_max = INFINITY,
                       .cost_p = wear,
                       .cost_q = wear};
    tie->bounds[1] = (eo_generator){.p_min = data->lower, .p_max = data->upper, .s_max = INFINITY};
    bound(tie, &tie->flows, scales);
    bound(tie, &tie->store, scales);
}

void eo_tie_start(eo_tie *tie) {
    tie->flows.x[DISCHARGE] = tie->flows.x[CHARGE] = 0;
    tie->store.x[0] = tie->data->first_energy;
}

/* The derivatives of an unknown's row by (d, c). */
static eo_complex row_of(const eo_tie *tie, int unknown) {
    const eo_tie_data *b = tie->data;
    if (unknown == EO_PREMIUM) return cx(1, -1);
    return cx(b->hours / b->discharge_efficiency, -b->hours * b->charge_efficiency);
}

static eo_complex flows_of(const eo_tie *tie) {
    return eo_injection_power(&tie->flows, tie->flows.x);
}

static eo_complex flow_prices(const eo_tie *tie, const double x[2]) {
    return cx_step(cx_scale(-x[EO_LEVEL], row_of(tie, EO_LEVEL)), -x[EO_PREMIUM],
                   row_of(tie, EO_PREMIUM));
}

/* The energy that charging and discharging at once destroys. */
static double overlap(const eo_tie *tie) {
    const eo_complex drain = row_of(tie, EO_LEVEL), flows = flows_of(tie);
    return (drain.re + drain.im) * eo_min(flows.re, flows.im);
}

/* Keep to the way that the energy goes: the same change then needs no more power than before. */
static void fix_direction(eo_tie *tie, const eo_scales *scales, bool all) {
    const eo_complex flows = flows_of(tie);
    const double slight = SLIGHT * scales->power, drain = cx_dot(row_of(tie, EO_LEVEL), flows);
    if (tie->flows.edge_count < FLOW_EDGES || !(all || overlap(tie) > slight)) return;
    if (fabs(drain) > slight ? drain > 0 : flows.re > flows.im)
        tie->bounds[0].q_max = 0;
    else
        tie->bounds[0].p_max = 0;
    bound(tie, &tie->flows, scales);
}

static int ramp_count(const eo_tie *tie) { return !tie->data->is_battery && tie->after ? 2 : 0; }

/* +1 for the limit on a fall to the next period, -1 for that on a rise. */
static double ramp_sign(int k) { return k ? -1 : 1; }

static double ramp_limit(const eo_tie *tie, int k, const eo_scales *scales) {
    return eo_clamp(k ? tie->data->upper : -tie->data->lower, LEAST_RANGE * scales->power,
                    WIDEST_RAMP);
}

void eo_tie_centre(eo_tie *tie, const eo_scales *scales, const eo_command *command, double margin) {
    const double mu = command->start.mu, price = command->start.cost_weight;
    if (tie->data->is_battery) {
        eo_scales hard = *scales, soft = *scales;
        hard.penalty = 0, soft.penalty *= ENERGY_WEIGHT;
        /* An energy that must be met exactly would stay fixed, and could not be found wanting. */
        tie->bounds[1].p_min =
            eo_min(tie->data->lower,
                   tie->data->upper - (scales->penalty > 0) * LEAST_RANGE * scales->power);
        bound(tie, &tie->store, scales);
        if (command->start.fixes) fix_direction(tie, scales, command->start.fixes == EO_FIX_ALL);
        eo_injection_centre(&tie->flows, &hard, margin, mu);
        eo_injection_centre(&tie->store, &soft, margin, mu);
        tie->x[EO_LEVEL] = price / tie->data->hours, tie->x[EO_PREMIUM] = -price;
        return;
    }
    /* The copies begin equal, and so within their limits, whatever the outputs do. */
    tie->x[EO_LEVEL] = tie->before ? tie->before->x[EO_LEVEL] : tie->output->x[0];
    tie->x[EO_PREMIUM] = 0;
    for (int k = 0; k < ramp_count(tie); k++)
        eo_inequality_centre(&tie->inequalities[k], -ramp_limit(tie, k, scales), 0, mu,
                             EO_GENERATOR_WEIGHT * scales->penalty);
}

/* These two write the link, and add the rest to the rows' residuals and to their 2x2 block. */
static void assemble_battery(eo_tie *tie, const eo_scales *scales, double regularisation,
                             eo_vectors *rows, double block[2][2], eo_kkt_totals *totals) {
    const double worth = (tie->after ? tie->after->x[EO_LEVEL] : 0) - tie->x[EO_LEVEL];
    const eo_response e =
        eo_injection_condense(&tie->store, scales, cx(worth, 0), regularisation, totals);
    const eo_response r = eo_injection_condense(&tie->flows, scales, flow_prices(tie, tie->x),
                                                regularisation, totals);
    const double energy = tie->store.x[0];
    tie->link = (eo_link){-e.by_p.re, energy - e.affine.re, -e.centring.re, 0, energy};
    rows->residual[EO_LEVEL] = tie->before ? 0 : -tie->data->first_energy;
    rows->residual[EO_PREMIUM] = -tie->data->idle_loss;
    for (int i = 0; i < 2; i++) {
        const eo_complex row = row_of(tie, i);
        rows->residual[i] += cx_dot(row, flows_of(tie));
        rows->affine[i] = -cx_dot(row, r.affine);
        rows->centring[i] = -cx_dot(row, r.centring);
        for (int j = 0; j < 2; j++)
            block[i][j] =
                -cx_dot(row_of(tie, j), cx_step(cx_scale(row.re, r.by_p), row.im, r.by_q));
    }
    block[EO_LEVEL][EO_LEVEL] -= DUAL_REGULARISATION * scales->power;
    totals->overlap += overlap(tie);
    totals->inertia -= 2;
}

static void assemble_ramp(eo_tie *tie, const eo_scales *scales, eo_vectors *rows,
                          double block[2][2], eo_kkt_totals *totals) {
    tie->link = (eo_link){0};
    for (int k = 0; k < ramp_count(tie); k++) {
        eo_inequality *ineq = &tie->inequalities[k];
        const double sign = ramp_sign(k), fall = tie->x[EO_LEVEL] - tie->after->x[EO_LEVEL];
        eo_inequality_evaluate(ineq, sign * fall - ramp_limit(tie, k, scales), 1, totals);
        eo_inequality_penalise(ineq, 1, totals);
        tie->link.weight += ineq->barrier_hessian;
        tie->link.affine += sign * eo_inequality_affine(ineq);
        tie->link.centring += sign * eo_inequality_centring(ineq);
        tie->link.residual += sign * ineq->z;
    }
    rows->residual[EO_LEVEL] = tie->x[EO_PREMIUM];
    rows->residual[EO_PREMIUM] = tie->x[EO_LEVEL];
    block[EO_LEVEL][EO_PREMIUM] = block[EO_PREMIUM][EO_LEVEL] = 1;
    totals->inertia -= 1;
}

static eo_link link_before(const eo_tie *tie) {
    return tie->before ? tie->before->link : (eo_link){0};
}

void eo_tie_assemble(eo_tie *tie, const eo_scales *scales, double regularisation,
                     eo_vectors *vectors, eo_block diagonal, eo_kkt_totals *totals) {
    const eo_response *output = &tie->output->response;
    const eo_link before = link_before(tie), *after = &tie->link;
    double block[2][2] = {{0}};
    eo_vectors rows = {0};
    if (tie->data->is_battery)
        assemble_battery(tie, scales, regularisation, &rows, block, totals);
    else
        assemble_ramp(tie, scales, &rows, block, totals);
    rows.residual[EO_PREMIUM] -= tie->output->x[0];
    rows.affine[EO_PREMIUM] += output->affine.re;
    rows.centring[EO_PREMIUM] += output->centring.re;
    block[EO_PREMIUM][EO_PREMIUM] -= output->by_p.re + DUAL_REGULARISATION * scales->power;
    rows.affine[EO_LEVEL] += after->affine - before.affine;
    rows.centring[EO_LEVEL] += after->centring - before.centring;
    block[EO_LEVEL][EO_LEVEL] += after->weight + before.weight;
    for (int i = 0; i < 2; i++) {
        vectors->affine[tie->slot + i] = rows.affine[i] + rows.residual[i];
        vectors->centring[tie->slot + i] = rows.centring[i];
        for (int j = 0; j < 2; j++) diagonal[tie->slot + i][tie->slot + j] = block[i][j];
    }
    vectors->link[tie->slot + EO_LEVEL] = tie->after ? -after->weight : 0;

    /* Both rows are whole at this bus. A ramp's first one is a derivative, and no mismatch. */
    double level = fabs(rows.residual[EO_LEVEL] + after->residual - before.residual);
    if (!tie->data->is_battery) {
        totals->dual += level * scales->power, totals->weighted_dual += level * scales->power;
        level = 0;
    }
    totals->mismatch += level + fabs(rows.residual[EO_PREMIUM]);
    totals->worst_mismatch =
        eo_max(totals->worst_mismatch, eo_max(level, fabs(rows.residual[EO_PREMIUM])));
}

void eo_tie_direct(eo_tie *tie, const eo_direction *d, eo_step_bounds *bounds) {
    const double fall = tie->dx[EO_LEVEL] - (tie->after ? tie->after->dx[EO_LEVEL] : 0);
    if (tie->data->is_battery) {
        eo_injection_direct(&tie->store, cx(-fall, 0), d->mu, d->omega, bounds);
        eo_injection_direct(&tie->flows, flow_prices(tie, tie->dx), d->mu, d->omega, bounds);
    }
    for (int k = 0; k < ramp_count(tie); k++)
        eo_inequality_direct(&tie->inequalities[k], ramp_sign(k) * fall, d->mu, d->omega, bounds);
    if (!d->correction) return;

    double *rows = d->correction[tie->point] + tie->slot;
    tie->link.correction = 0;
    if (tie->data->is_battery) {
        const eo_complex flows = eo_injection_predict(&tie->flows);
        for (int i = 0; i < 2; i++) rows[i] -= cx_dot(row_of(tie, i), flows);
        tie->link.correction = -eo_injection_predict(&tie->store).re;
    }
    for (int k = 0; k < ramp_count(tie); k++)
        tie->link.correction += ramp_sign(k) * eo_inequality_predict(&tie->inequalities[k], 0);
    rows[EO_LEVEL] += tie->link.correction - link_before(tie).correction;
    rows[EO_PREMIUM] += tie->output->response.correction.re;
}

void eo_tie_step(eo_tie *tie, const eo_step *step) {
    tie->x[EO_LEVEL] += (tie->data->is_battery ? step->dual : step->primal) * tie->dx[EO_LEVEL];
    tie->x[EO_PREMIUM] += step->dual * tie->dx[EO_PREMIUM];
    for (int k = 0; k < ramp_count(tie); k++) eo_inequality_advance(&tie->inequalities[k], step);
    for (int n = 0; tie->data->is_battery && n < 2; n++) {
        eo_injection *injection = n ? &tie->store : &tie->flows;
        eo_injection_step(injection, step);
        for (int e = 0; e < injection->edge_count; e++)
            eo_inequality_advance(&injection->inequalities[e], step);
    }
}

void eo_tie_excess(const eo_tie *tie, double excess[2]) {
    const eo_tie *limited = tie->data->is_battery ? tie : tie->before;
    excess[0] = excess[1] = 0;
    if (!limited) return;
    const double value =
        tie->data->is_battery ? tie->store.x[0] : tie->x[EO_LEVEL] - limited->x[EO_LEVEL];
    const double unit = tie->data->is_battery ? tie->data->mean_hours : 1;
    excess[0] = unit * (limited->data->lower - value);
    excess[1] = unit * (value - limited->data->upper);
}
