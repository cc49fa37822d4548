#include "newton/bus_block.h"

#include <string.h>

/* On the diagonal, this holds a variable still, wherever its block is eliminated. */
#define PINNED 1e30

/* Dual regularisation of each power balance. A bus with a fixed voltage and no free Q has a
 * singular block of its own, and blocks cannot swap places between fronts. Residuals stay exact. */
#define FIXED_BUS_REGULARISATION 1e-10
#define FREE_BUS_REGULARISATION 1e-14

/* A start keeps this share of each range from its bounds: a flat one, and a restart. */
#define FLAT_MARGIN 0.1
#define RESTART_MARGIN 0.01

#define HIGHEST_VOLTAGE 1e3 /* stands for no limit, so that the band has a middle */
#define NARROWEST_BAND 0.01 /* draws the flat start to its middle no harder than this one */
#define VOLTAGE_ROOM 1e-3   /* a warm start's typical slack, in p.u. */

/* How far a voltage or angle could still move: it turns a derivative into a cost. */
#define VOLTAGE_RANGE 0.1
/* And how far a flow could, in typical loads. */
#define FLOW_RANGE 30

static bool is_fixed(const eo_point *point) { return point->v_max - point->v_min <= EO_NARROW; }

size_t eo_bus_block_bytes(const eo_bus_block *block) {
    const eo_bus *bus = block->bus;
    size_t bytes = (size_t)block->size * sizeof(eo_point) + 2 * sizeof(eo_inequality);
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++)
        if (block->followed[line->port] >= 0)
            bytes += sizeof(eo_branch) + (size_t)eo_line_inequalities(line) * sizeof(eo_inequality);
    for (int k = 0; k < bus->generator_count; k++)
        bytes += 2 * sizeof(eo_injection) +
                 (size_t)eo_generator_breakpoints(&bus->generators[k]) * sizeof(eo_breakpoint);
    return bytes;
}

static void *carve(char **memory, int count, size_t size) {
    void *piece = *memory;
    *memory += (size_t)count * size;
    return piece;
}

void eo_bus_block_init(eo_bus_block *block, void *memory) {
    const eo_bus *bus = block->bus;
    char *next = memory;
    for (int k = 0; k < bus->line_count; k++)
        block->branch_count += block->followed[bus->lines[k].port] >= 0;
    block->injection_count = 2 * bus->generator_count;
    block->points = carve(&next, block->size, sizeof(eo_point));
    block->branches = carve(&next, block->branch_count, sizeof(eo_branch));
    block->injections = carve(&next, block->injection_count, sizeof(eo_injection));

    eo_branch *branch = block->branches;
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++) {
        if (block->followed[line->port] < 0) continue;
        eo_branch_init(branch, line,
                       carve(&next, eo_line_inequalities(line), sizeof(eo_inequality)));
        branch->index[line->side] = block->own;
        branch->index[1 - line->side] = block->followed[line->port];
        for (int side = 0; side < 2; side++)
            branch->ends[side] = &block->points[branch->index[side]];
        branch++;
    }
    for (int k = 0; k < bus->generator_count; k++) {
        eo_breakpoint *breakpoints =
            carve(&next, eo_generator_breakpoints(&bus->generators[k]), sizeof(eo_breakpoint));
        eo_generator_injections(&bus->generators[k], block->scales.power, block->injections + 2 * k,
                                breakpoints);
    }
    block->balance = carve(&next, 2, sizeof(eo_inequality));

    eo_point *own = &block->points[block->own];
    own->v_min = bus->v_min;
    own->v_max = eo_min(bus->v_max, HIGHEST_VOLTAGE);
    block->voltage_limit_count = is_fixed(own) ? 0 : 2;
}

static int list_multiplier(const eo_bus_block *block, const eo_inequality *ineq,
                           double *multipliers, int at) {
    if (multipliers) multipliers[at] = ineq->z / block->scales.cost;
    return at + 1;
}

int eo_bus_block_multipliers(const eo_bus_block *block, double *multipliers) {
    int at = 0;
    for (int k = 0; k < block->voltage_limit_count; k++)
        at = list_multiplier(block, &block->voltage[k], multipliers, at);
    for (int i = 0; i < block->injection_count; i++)
        for (int k = 0; k < block->injections[i].breakpoint_count; k++)
            at = list_multiplier(block, &block->injections[i].breakpoints[k].ineq, multipliers, at);
    for (int b = 0; b < block->branch_count; b++)
        for (int k = 0; k < block->branches[b].inequality_count; k++)
            at = list_multiplier(block, &block->branches[b].inequalities[k], multipliers, at);
    return at;
}

static double voltage_sign(int k) { return k ? 1 : -1; }

static double voltage_value(const eo_bus_block *block, int k) {
    const eo_point *own = &block->points[block->own];
    return k ? own->x[EO_MAGNITUDE] - own->v_max : own->v_min - own->x[EO_MAGNITUDE];
}

static double usual_magnitude(const eo_point *point) {
    return eo_inside(1, point->v_min, point->v_max, 0.5, EO_USUAL_BAND);
}

static eo_block *own_diagonal(const eo_bus_block *block, eo_vectors *contribution) {
    return eo_block_of(contribution, block->size, block->own, block->own);
}

static void pin_variables(const eo_bus_block *block, eo_vectors *contribution) {
    const bool pinned[2] = {block->holds_angle, block->voltage_limit_count == 0};
    for (int k = EO_ANGLE; k <= EO_MAGNITUDE; k++) {
        if (!pinned[k]) continue;
        (*own_diagonal(block, contribution))[k][k] += PINNED;
        contribution[block->own].rounding[k] += PINNED;
    }
}

/* The flat start is the voltage profile with the least current in the lines, which follows taps
 * and phase shifts, and is drawn towards the middle of each bus's band. */
void eo_bus_block_smooth(eo_bus_block *block, eo_vectors *contribution) {
    const eo_point *own = &block->points[block->own];
    const double band = eo_max(own->v_max - own->v_min, NARROWEST_BAND);
    double(*diagonal)[4] = *own_diagonal(block, contribution);
    memset(contribution, 0, eo_contribution_bytes(block->size));
    for (int k = 0; k < block->size; k++)
        block->points[k].x[EO_MAGNITUDE] = usual_magnitude(&block->points[k]);
    diagonal[EO_MAGNITUDE][EO_MAGNITUDE] = block->scales.power * pow(EO_USUAL_BAND / band, 2);
    diagonal[EO_PRICE_P][EO_PRICE_P] = diagonal[EO_PRICE_Q][EO_PRICE_Q] = -1;
    pin_variables(block, contribution);
    for (int k = 0; k < block->branch_count; k++)
        eo_branch_smooth(&block->branches[k], block->size, contribution);
}

static void adopt(eo_bus_block *block, const eo_command *command) {
    block->scales.cost = command->start.cost_weight / block->scales.price;
    block->scales.penalty = command->start.penalty;
    /* A fixed voltage is a set-point where there is a generator, and elsewhere just a limit. */
    const bool yields = block->scales.penalty > 0 && block->injection_count == 0;
    block->voltage_limit_count = is_fixed(&block->points[block->own]) && !yields ? 0 : 2;
}

static void centre(eo_bus_block *block, const eo_command *command, double margin) {
    const eo_scales *scales = &block->scales;
    const double mu = command->start.mu;
    adopt(block, command);
    for (eo_point *point = block->points; point < block->points + block->size; point++) {
        point->x[EO_MAGNITUDE] =
            eo_inside(point->x[EO_MAGNITUDE], point->v_min, point->v_max, margin, EO_USUAL_BAND);
        point->x[EO_PRICE_P] = command->start.cost_weight;
        point->x[EO_PRICE_Q] = 0;
    }
    for (int k = 0; k < block->voltage_limit_count; k++)
        eo_inequality_centre(&block->voltage[k], voltage_value(block, k), 0, mu,
                             EO_VOLTAGE_WEIGHT * scales->power * scales->penalty);
    for (int k = 0; k < block->injection_count; k++)
        eo_injection_centre(&block->injections[k], scales, margin, mu);
    for (int k = 0; k < block->branch_count; k++) eo_branch_centre(&block->branches[k], scales, mu);
    for (int k = 0; scales->penalty > 0 && k < 2; k++) {
        const double weight = EO_BALANCE_WEIGHT * scales->penalty;
        const double price = block->points[block->own].x[EO_PRICE_P + k];
        const double z = weight + price, u = weight - price;
        block->balance[k] = (eo_inequality){.z = z, .u = u, .s = mu / z, .e = mu / u};
    }
}

void eo_bus_block_start_flat(eo_bus_block *block, const eo_command *command, double share) {
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = EO_ANGLE; k <= EO_MAGNITUDE; k++) point->x[k] += point->dx[k];
    for (int k = 0; k < block->injection_count; k++) {
        eo_injection *injection = &block->injections[k];
        const double range = injection->upper - injection->lower;
        const bool generates = k % 2 == 0 && injection->lower >= 0 && isfinite(range);
        injection->x = generates ? injection->lower + share * range
                                 : eo_inside(0, injection->lower, injection->upper, 0.5,
                                             EO_USUAL_RANGE * block->scales.power);
        eo_injection_nudge(injection, block->bus->generators[k / 2].row, block->scales.power);
    }
    centre(block, command, FLAT_MARGIN);
}

void eo_bus_block_restart(eo_bus_block *block, const eo_command *command) {
    centre(block, command, RESTART_MARGIN);
}

void eo_bus_block_start_warm(eo_bus_block *block, const eo_command *command,
                             const double *multipliers) {
    const eo_scales *scales = &block->scales;
    const double mu = command->start.mu;
    int at = 0;
    adopt(block, command);
    for (eo_point *point = block->points; point < block->points + block->size; point++) {
        point->x[EO_MAGNITUDE] =
            eo_inside(point->x[EO_MAGNITUDE], point->v_min, point->v_max, 0, 0);
        point->x[EO_PRICE_P] *= scales->cost;
        point->x[EO_PRICE_Q] *= scales->cost;
    }
    for (; at < block->voltage_limit_count; at++)
        eo_inequality_resume(&block->voltage[at], voltage_value(block, at),
                             multipliers ? scales->cost * multipliers[at] : 0,
                             VOLTAGE_ROOM / scales->power, mu, 0);
    for (int k = 0; k < block->injection_count; at += block->injections[k++].breakpoint_count)
        eo_injection_resume(&block->injections[k], scales, block->points[block->own].x + EO_PRICE_P,
                            multipliers ? multipliers + at : NULL, mu);
    for (int k = 0; k < block->branch_count; at += block->branches[k++].inequality_count)
        eo_branch_resume(&block->branches[k], scales, multipliers ? multipliers + at : NULL, mu);
}

static void assemble_load(const eo_bus_block *block, eo_vectors *vectors, eo_block diagonal) {
    const eo_bus *bus = block->bus;
    const double *x = block->points[block->own].x, v = x[EO_MAGNITUDE];
    const double load[2] = {bus->p_load, bus->q_load}, shunt[2] = {bus->g_shunt, -bus->b_shunt};
    const double dual_regularisation =
        block->voltage_limit_count ? FREE_BUS_REGULARISATION : FIXED_BUS_REGULARISATION;
    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        vectors->affine[row] = vectors->residual[row] += load[k] + shunt[k] * v * v;
        vectors->affine[EO_MAGNITUDE] = vectors->residual[EO_MAGNITUDE] +=
            2 * shunt[k] * v * x[row];
        diagonal[EO_MAGNITUDE][EO_MAGNITUDE] += 2 * shunt[k] * x[row];
        diagonal[EO_MAGNITUDE][row] = diagonal[row][EO_MAGNITUDE] = 2 * shunt[k] * v;
        diagonal[row][row] -= dual_regularisation * block->scales.power;
    }
}

static void assemble_voltage(eo_bus_block *block, eo_vectors *vectors, eo_block diagonal,
                             eo_kkt_totals *totals) {
    for (int k = 0; k < block->voltage_limit_count; k++) {
        eo_inequality *ineq = &block->voltage[k];
        eo_inequality_evaluate(ineq, voltage_value(block, k), block->scales.power, totals);
        eo_inequality_penalise(ineq, block->scales.power, totals);
        vectors->affine[EO_MAGNITUDE] += voltage_sign(k) * eo_inequality_affine(ineq);
        vectors->centring[EO_MAGNITUDE] += voltage_sign(k) * eo_inequality_centring(ineq);
        vectors->residual[EO_MAGNITUDE] += voltage_sign(k) * ineq->z;
        diagonal[EO_MAGNITUDE][EO_MAGNITUDE] += ineq->barrier_hessian;
    }
}

/* The balance c + s - e = 0 is an elastic limit whose dz is the price's change. Neighbours
 * assemble parts of c, so it keeps its row and is not condensed. */
static void assemble_balance(eo_bus_block *block, eo_vectors *vectors, eo_block diagonal,
                             eo_kkt_totals *totals) {
    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        eo_inequality *ineq = &block->balance[k];
        ineq->curve_s = ineq->curve_e = 0;
        vectors->centring[row] += 1 / ineq->z - 1 / ineq->u;
        vectors->residual[row] += ineq->s - ineq->e;
        diagonal[row][row] -= ineq->s / ineq->z + ineq->e / ineq->u;
        totals->gap += ineq->s * ineq->z + ineq->e * ineq->u;
        totals->pairs += 2;
        totals->violation += (ineq->z + ineq->u) / 2 * fabs(ineq->e - ineq->s);
        totals->worst_violation = eo_max(totals->worst_violation, fabs(ineq->e - ineq->s));
    }
}

void eo_bus_block_assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                           eo_kkt_totals *totals) {
    const double *x = block->points[block->own].x;
    eo_vectors *vectors = &contribution[block->own];
    double(*diagonal)[4] = *own_diagonal(block, contribution);
    memset(contribution, 0, eo_contribution_bytes(block->size));
    assemble_load(block, vectors, diagonal);
    assemble_voltage(block, vectors, diagonal, totals);
    if (block->scales.penalty > 0) assemble_balance(block, vectors, diagonal, totals);
    diagonal[EO_MAGNITUDE][EO_MAGNITUDE] += regularisation * block->scales.power;
    pin_variables(block, contribution);
    for (int k = 0; k < block->injection_count; k++)
        eo_injection_assemble(&block->injections[k], &block->scales, x + EO_PRICE_P, regularisation,
                              vectors, diagonal, totals);
    for (int k = 0; k < block->branch_count; k++)
        eo_branch_assemble(&block->branches[k], &block->scales, regularisation, block->size,
                           contribution, totals);
}

void eo_add_residuals(const eo_front *front, const eo_scales *scales, eo_kkt_totals *totals) {
    for (int e = 0; e < front->pivot_count; e++) {
        const eo_vectors *vectors = (const eo_vectors *)front->scratch + e;
        double excess[4];
        for (int k = 0; k < 4; k++) /* in this order, a NaN gets through */
            excess[k] = eo_max(0, fabs(vectors->residual[k]) - vectors->rounding[k]);
        const double derivative = excess[EO_ANGLE] + excess[EO_MAGNITUDE];
        const double admittance = vectors->rounding[EO_PRICE_P] / EO_FLOW_ROUNDING;
        totals->dual += derivative * VOLTAGE_RANGE;
        totals->weighted_dual +=
            derivative * eo_min(VOLTAGE_RANGE, FLOW_RANGE * scales->power / admittance);
        totals->mismatch += excess[EO_PRICE_P] + excess[EO_PRICE_Q];
        totals->worst_mismatch =
            eo_max(totals->worst_mismatch, eo_max(excess[EO_PRICE_P], excess[EO_PRICE_Q]));
    }
}

static void direct_balance(eo_bus_block *block, double mu, double omega, double *correction,
                           eo_step_bounds *bounds) {
    for (int k = 0; k < 2; k++) {
        eo_inequality *ineq = &block->balance[k];
        ineq->dz = block->points[block->own].dx[EO_PRICE_P + k];
        ineq->ds = eo_inequality_slack_change(ineq, mu, omega);
        ineq->de = eo_inequality_excess_change(ineq, mu, omega);
        eo_inequality_bound(ineq, bounds);
        if (!correction) continue;
        eo_inequality_predict(ineq, 0);
        correction[EO_PRICE_P + k] += ineq->curve_e / ineq->u - ineq->curve_s / ineq->z;
    }
}

void eo_bus_block_direct(eo_bus_block *block, double mu, double omega, eo_vector *correction,
                         eo_step_bounds *bounds) {
    const eo_point *own = &block->points[block->own];
    const double dv = own->dx[EO_MAGNITUDE];
    double *vector = correction ? correction[block->own] : NULL;
    if (correction) memset(correction, 0, (size_t)block->size * sizeof *correction);
    bounds->relative_step = eo_max(bounds->relative_step, fabs(dv / own->x[EO_MAGNITUDE]));
    for (int k = 0; k < block->voltage_limit_count; k++) {
        eo_inequality_direct(&block->voltage[k], voltage_sign(k) * dv, mu, omega, bounds);
        if (vector)
            vector[EO_MAGNITUDE] += voltage_sign(k) * eo_inequality_predict(&block->voltage[k], 0);
    }
    if (block->scales.penalty > 0) direct_balance(block, mu, omega, vector, bounds);
    for (int k = 0; k < block->injection_count; k++) {
        eo_injection_direct(&block->injections[k], own->dx + EO_PRICE_P, mu, omega, bounds);
        if (vector) eo_injection_predict(&block->injections[k], vector);
    }
    if (vector) {
        vector[EO_PRICE_P] += block->bus->g_shunt * dv * dv;
        vector[EO_PRICE_Q] -= block->bus->b_shunt * dv * dv;
    }
    for (int k = 0; k < block->branch_count; k++)
        eo_branch_direct(&block->branches[k], mu, omega, correction, bounds);
}

void eo_bus_block_step(eo_bus_block *block, const eo_step *step) {
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = 0; k < 4; k++)
            point->x[k] += (k < EO_PRICE_P ? step->primal : step->dual) * point->dx[k];
    for (int k = 0; k < block->voltage_limit_count; k++)
        eo_inequality_advance(&block->voltage[k], step);
    for (int k = 0; block->scales.penalty > 0 && k < 2; k++)
        eo_inequality_step(&block->balance[k], step);
    for (int k = 0; k < block->injection_count; k++) eo_injection_step(&block->injections[k], step);
    for (int b = 0; b < block->branch_count; b++)
        for (int k = 0; k < block->branches[b].inequality_count; k++)
            eo_inequality_advance(&block->branches[b].inequalities[k], step);
}
