#include "newton/bus_block.h"

#include <string.h>

/* On the diagonal, this holds a variable still, wherever its block is eliminated. */
#define PINNED 1e30

/* Added to each power balance. A bus with a fixed voltage and no free Q has a singular block of
 * its own, and blocks cannot swap places between tree nodes. Residuals stay exact. */
#define FIXED_BUS_GIVE 1e-10
#define FREE_BUS_GIVE 1e-14

/* How far a voltage or angle could still move: it turns a derivative into a cost. */
#define VOLTAGE_RANGE 0.1
/* And how far a flow could, in typical loads. */
#define FLOW_RANGE 30

static bool is_fixed(const eo_point *point) { return point->v_max - point->v_min <= EO_NARROW; }

size_t eo_site_bytes(const eo_bus *bus, const int *followed, int size) {
    size_t bytes = (size_t)size * sizeof(eo_point) + 2 * sizeof(eo_limit);
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++)
        if (followed[line->port] >= 0)
            bytes += sizeof(eo_branch) + (size_t)eo_line_limits(line) * sizeof(eo_limit);
    for (int k = 0; k < bus->generator_count; k++)
        bytes +=
            2 * sizeof(eo_unit) + (size_t)eo_generator_edges(&bus->generators[k]) * sizeof(eo_edge);
    return bytes;
}

static void *carve(char **memory, int count, size_t size) {
    void *piece = *memory;
    *memory += (size_t)count * size;
    return piece;
}

void eo_site_init(eo_site *site, const int *followed, void *memory) {
    const eo_bus *bus = site->bus;
    char *next = memory;
    for (int k = 0; k < bus->line_count; k++)
        site->branch_count += followed[bus->lines[k].port] >= 0;
    site->unit_count = 2 * bus->generator_count;
    site->points = carve(&next, site->size, sizeof(eo_point));
    site->branches = carve(&next, site->branch_count, sizeof(eo_branch));
    site->units = carve(&next, site->unit_count, sizeof(eo_unit));

    eo_branch *branch = site->branches;
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++) {
        if (followed[line->port] < 0) continue;
        eo_branch_init(branch, line, carve(&next, eo_line_limits(line), sizeof(eo_limit)));
        branch->index[line->side] = site->own;
        branch->index[1 - line->side] = followed[line->port];
        for (int side = 0; side < 2; side++)
            branch->ends[side] = &site->points[branch->index[side]];
        branch++;
    }
    for (int k = 0; k < bus->generator_count; k++) {
        eo_edge *edges = carve(&next, eo_generator_edges(&bus->generators[k]), sizeof(eo_edge));
        eo_generator_units(&bus->generators[k], site->scales.power, site->units + 2 * k, edges);
    }
    site->balance = carve(&next, 2, sizeof(eo_limit));

    eo_point *own = &site->points[site->own];
    own->v_min = bus->v_min;
    own->v_max = eo_min(bus->v_max, 1e3);
    site->voltage_limit_count = is_fixed(own) ? 0 : 2;
}

static int list_multiplier(const eo_site *site, const eo_limit *limit, double *multipliers,
                           int at) {
    if (multipliers) multipliers[at] = limit->z / site->scales.cost;
    return at + 1;
}

int eo_site_multipliers(const eo_site *site, double *multipliers) {
    int at = 0;
    for (int k = 0; k < site->voltage_limit_count; k++)
        at = list_multiplier(site, &site->voltage[k], multipliers, at);
    for (const eo_unit *unit = site->units; unit < site->units + site->unit_count; unit++)
        for (int k = 0; k < unit->edge_count; k++)
            at = list_multiplier(site, &unit->edges[k].limit, multipliers, at);
    for (int b = 0; b < site->branch_count; b++)
        for (int k = 0; k < site->branches[b].limit_count; k++)
            at = list_multiplier(site, &site->branches[b].limits[k], multipliers, at);
    return at;
}

static double voltage_sign(int k) { return k ? 1 : -1; }

static double voltage_value(const eo_site *site, int k) {
    const eo_point *own = &site->points[site->own];
    return k ? own->x[EO_MAGNITUDE] - own->v_max : own->v_min - own->x[EO_MAGNITUDE];
}

static double usual_magnitude(const eo_point *point) {
    return eo_inside(1, point->v_min, point->v_max, 0.5, EO_USUAL_BAND);
}

static double *own_block(const eo_site *site, double *part) {
    return part + 4 * EO_VECTORS * site->size + eo_block_at(site->size, site->own, site->own);
}

static void clear_part(const eo_site *site, double *part) {
    memset(part, 0,
           (4 * EO_VECTORS * (size_t)site->size + 16 * eo_blocks(site->size)) * sizeof *part);
}

static void pin_variables(const eo_site *site, double *part) {
    const bool pinned[2] = {site->holds_angle, site->voltage_limit_count == 0};
    for (int k = EO_ANGLE; k <= EO_MAGNITUDE; k++) {
        if (!pinned[k]) continue;
        own_block(site, part)[5 * k] += PINNED;
        part[4 * (EO_VECTORS * site->own + EO_ROUNDING) + k] += PINNED;
    }
}

/* The flat start is the voltage profile with the least current in the lines, which follows taps
 * and phase shifts, and is drawn towards the middle of each bus's band. */
void eo_site_smooth(eo_site *site, double *part) {
    const eo_point *own = &site->points[site->own];
    const double band = eo_max(own->v_max - own->v_min, 0.01);
    double *block = own_block(site, part);
    clear_part(site, part);
    for (int k = 0; k < site->size; k++)
        site->points[k].x[EO_MAGNITUDE] = usual_magnitude(&site->points[k]);
    block[5 * EO_MAGNITUDE] = site->scales.power * pow(EO_USUAL_BAND / band, 2);
    block[5 * EO_PRICE_P] = block[5 * EO_PRICE_Q] = -1;
    pin_variables(site, part);
    for (int k = 0; k < site->branch_count; k++)
        eo_branch_smooth(&site->branches[k], site->size, part);
}

static void adopt(eo_site *site, const eo_order *order) {
    site->scales.cost = order->start.cost_weight / site->scales.price;
    site->scales.penalty = order->start.penalty;
    /* A fixed voltage is a set-point where there is a generator, and elsewhere just a limit. */
    const bool yields = site->scales.penalty > 0 && site->unit_count == 0;
    site->voltage_limit_count = is_fixed(&site->points[site->own]) && !yields ? 0 : 2;
}

static void centre(eo_site *site, const eo_order *order, double margin) {
    const eo_scales *scales = &site->scales;
    const double mu = order->start.mu;
    adopt(site, order);
    for (eo_point *point = site->points; point < site->points + site->size; point++) {
        point->x[EO_MAGNITUDE] =
            eo_inside(point->x[EO_MAGNITUDE], point->v_min, point->v_max, margin, EO_USUAL_BAND);
        point->x[EO_PRICE_P] = order->start.cost_weight;
        point->x[EO_PRICE_Q] = 0;
    }
    for (int k = 0; k < site->voltage_limit_count; k++)
        eo_limit_centre(&site->voltage[k], voltage_value(site, k), 0, mu,
                        EO_VOLTAGE_WEIGHT * scales->power * scales->penalty);
    for (int k = 0; k < site->unit_count; k++) eo_unit_centre(&site->units[k], scales, margin, mu);
    for (int k = 0; k < site->branch_count; k++) eo_branch_centre(&site->branches[k], scales, mu);
    for (int k = 0; scales->penalty > 0 && k < 2; k++) {
        const double weight = EO_BALANCE_WEIGHT * scales->penalty;
        const double price = site->points[site->own].x[EO_PRICE_P + k];
        const double z = weight + price, u = weight - price;
        site->balance[k] = (eo_limit){.z = z, .u = u, .s = mu / z, .e = mu / u};
    }
}

void eo_site_start_flat(eo_site *site, const eo_order *order, double share) {
    for (eo_point *point = site->points; point < site->points + site->size; point++)
        for (int k = EO_ANGLE; k <= EO_MAGNITUDE; k++) point->x[k] += point->dx[k];
    for (int k = 0; k < site->unit_count; k++) {
        eo_unit *unit = &site->units[k];
        const double range = unit->upper - unit->lower;
        const bool generates = k % 2 == 0 && unit->lower >= 0 && isfinite(range);
        unit->x = generates ? unit->lower + share * range
                            : eo_inside(0, unit->lower, unit->upper, 0.5,
                                        EO_USUAL_RANGE * site->scales.power);
        eo_unit_nudge(unit, site->bus->generators[k / 2].row, site->scales.power);
    }
    centre(site, order, 0.1);
}

void eo_site_restart(eo_site *site, const eo_order *order) { centre(site, order, 0.01); }

void eo_site_start_warm(eo_site *site, const eo_order *order, const double *multipliers) {
    const eo_scales *scales = &site->scales;
    const double mu = order->start.mu;
    int at = 0;
    adopt(site, order);
    for (eo_point *point = site->points; point < site->points + site->size; point++) {
        point->x[EO_MAGNITUDE] =
            eo_inside(point->x[EO_MAGNITUDE], point->v_min, point->v_max, 0, 0);
        point->x[EO_PRICE_P] *= scales->cost;
        point->x[EO_PRICE_Q] *= scales->cost;
    }
    for (; at < site->voltage_limit_count; at++)
        eo_limit_resume(&site->voltage[at], voltage_value(site, at),
                        multipliers ? scales->cost * multipliers[at] : 0, 1e-3 / scales->power, mu,
                        0);
    for (int k = 0; k < site->unit_count; at += site->units[k++].edge_count)
        eo_unit_resume(&site->units[k], scales, site->points[site->own].x + EO_PRICE_P,
                       multipliers ? multipliers + at : NULL, mu);
    for (int k = 0; k < site->branch_count; at += site->branches[k++].limit_count)
        eo_branch_resume(&site->branches[k], scales, multipliers ? multipliers + at : NULL, mu);
}

static void assemble_load(const eo_site *site, double *vectors, double *block) {
    const eo_bus *bus = site->bus;
    const double *x = site->points[site->own].x, v = x[EO_MAGNITUDE];
    const double load[2] = {bus->p_load, bus->q_load}, shunt[2] = {bus->g_shunt, -bus->b_shunt};
    const double give = site->voltage_limit_count ? FREE_BUS_GIVE : FIXED_BUS_GIVE;
    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        for (int vector = EO_AFFINE; vector <= EO_RESIDUAL; vector += EO_RESIDUAL - EO_AFFINE) {
            vectors[4 * vector + row] += load[k] + shunt[k] * v * v;
            vectors[4 * vector + EO_MAGNITUDE] += 2 * shunt[k] * v * x[row];
        }
        block[5 * EO_MAGNITUDE] += 2 * shunt[k] * x[row];
        block[4 * EO_MAGNITUDE + row] = block[4 * row + EO_MAGNITUDE] = 2 * shunt[k] * v;
        block[5 * row] -= give * site->scales.power;
    }
}

static void assemble_voltage(eo_site *site, double *vectors, double *block, eo_state *state) {
    for (int k = 0; k < site->voltage_limit_count; k++) {
        eo_limit *limit = &site->voltage[k];
        eo_limit_evaluate(limit, voltage_value(site, k), site->scales.power, state);
        eo_limit_penalise(limit, site->scales.power, state);
        vectors[4 * EO_AFFINE + EO_MAGNITUDE] += voltage_sign(k) * eo_limit_affine(limit);
        vectors[4 * EO_CENTRING + EO_MAGNITUDE] += voltage_sign(k) * eo_limit_centring(limit);
        vectors[4 * EO_RESIDUAL + EO_MAGNITUDE] += voltage_sign(k) * limit->z;
        block[5 * EO_MAGNITUDE] += limit->stiffness;
    }
}

/* The balance c + s - e = 0 is an elastic limit whose dz is the price's change. Neighbours
 * assemble parts of c, so it keeps its row and is not condensed. */
static void assemble_balance(eo_site *site, double *vectors, double *block, eo_state *state) {
    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        eo_limit *limit = &site->balance[k];
        limit->curve_s = limit->curve_e = 0;
        vectors[4 * EO_CENTRING + row] += 1 / limit->z - 1 / limit->u;
        vectors[4 * EO_RESIDUAL + row] += limit->s - limit->e;
        block[5 * row] -= limit->s / limit->z + limit->e / limit->u;
        state->gap += limit->s * limit->z + limit->e * limit->u;
        state->pairs += 2;
        state->violation += (limit->z + limit->u) / 2 * fabs(limit->e - limit->s);
        state->worst_violation = eo_max(state->worst_violation, fabs(limit->e - limit->s));
    }
}

void eo_site_assemble(eo_site *site, double damping, double *part, eo_state *state) {
    const double *x = site->points[site->own].x;
    double *vectors = part + 4 * EO_VECTORS * site->own, *block = own_block(site, part);
    clear_part(site, part);
    assemble_load(site, vectors, block);
    assemble_voltage(site, vectors, block, state);
    if (site->scales.penalty > 0) assemble_balance(site, vectors, block, state);
    block[5 * EO_MAGNITUDE] += damping * site->scales.power;
    pin_variables(site, part);
    for (eo_unit *unit = site->units; unit < site->units + site->unit_count; unit++)
        eo_unit_assemble(unit, &site->scales, x + EO_PRICE_P, damping, vectors, block, state);
    for (int k = 0; k < site->branch_count; k++)
        eo_branch_assemble(&site->branches[k], &site->scales, damping, site->size, part, state);
}

void eo_add_residuals(const eo_front *front, const eo_scales *scales, eo_state *state) {
    for (int e = 0; e < front->pivot_count; e++) {
        const double *vectors = front->vectors + 4 * EO_VECTORS * e;
        double excess[4];
        for (int k = 0; k < 4; k++) /* in this order, a NaN gets through */
            excess[k] =
                eo_max(0, fabs(vectors[4 * EO_RESIDUAL + k]) - vectors[4 * EO_ROUNDING + k]);
        const double pull = excess[EO_ANGLE] + excess[EO_MAGNITUDE];
        const double admittance = vectors[4 * EO_ROUNDING + EO_PRICE_P] / EO_FLOW_ROUNDING;
        state->dual += pull * VOLTAGE_RANGE;
        state->drift += pull * eo_min(VOLTAGE_RANGE, FLOW_RANGE * scales->power / admittance);
        state->mismatch += excess[EO_PRICE_P] + excess[EO_PRICE_Q];
        state->worst_mismatch =
            eo_max(state->worst_mismatch, eo_max(excess[EO_PRICE_P], excess[EO_PRICE_Q]));
    }
}

static void direct_balance(eo_site *site, double mu, double omega, double *correction,
                           eo_reach *reach) {
    for (int k = 0; k < 2; k++) {
        eo_limit *limit = &site->balance[k];
        limit->dz = site->points[site->own].dx[EO_PRICE_P + k];
        limit->ds = eo_limit_slack_change(limit, mu, omega);
        limit->de = eo_limit_excess_change(limit, mu, omega);
        eo_limit_reach(limit, reach);
        if (!correction) continue;
        eo_limit_predict(limit, 0);
        correction[EO_PRICE_P + k] += limit->curve_e / limit->u - limit->curve_s / limit->z;
    }
}

void eo_site_direct(eo_site *site, double mu, double omega, double *correction, eo_reach *reach) {
    const eo_point *own = &site->points[site->own];
    const double dv = own->dx[EO_MAGNITUDE];
    double *vector = correction ? correction + 4 * site->own : NULL;
    if (correction) memset(correction, 0, 4 * (size_t)site->size * sizeof *correction);
    reach->swing = eo_max(reach->swing, fabs(dv / own->x[EO_MAGNITUDE]));
    for (int k = 0; k < site->voltage_limit_count; k++) {
        eo_limit_direct(&site->voltage[k], voltage_sign(k) * dv, mu, omega, reach);
        if (vector)
            vector[EO_MAGNITUDE] += voltage_sign(k) * eo_limit_predict(&site->voltage[k], 0);
    }
    if (site->scales.penalty > 0) direct_balance(site, mu, omega, vector, reach);
    for (eo_unit *unit = site->units; unit < site->units + site->unit_count; unit++) {
        eo_unit_direct(unit, own->dx + EO_PRICE_P, mu, omega, reach);
        if (vector) eo_unit_predict(unit, vector);
    }
    if (vector) {
        vector[EO_PRICE_P] += site->bus->g_shunt * dv * dv;
        vector[EO_PRICE_Q] -= site->bus->b_shunt * dv * dv;
    }
    for (int k = 0; k < site->branch_count; k++)
        eo_branch_direct(&site->branches[k], mu, omega, correction, reach);
}

void eo_site_step(eo_site *site, const eo_step *step) {
    for (eo_point *point = site->points; point < site->points + site->size; point++)
        for (int k = 0; k < 4; k++)
            point->x[k] += (k < EO_PRICE_P ? step->primal : step->dual) * point->dx[k];
    for (int k = 0; k < site->voltage_limit_count; k++) eo_limit_advance(&site->voltage[k], step);
    for (int k = 0; site->scales.penalty > 0 && k < 2; k++) eo_limit_step(&site->balance[k], step);
    for (int k = 0; k < site->unit_count; k++) eo_unit_step(&site->units[k], step);
    for (eo_branch *branch = site->branches; branch < site->branches + site->branch_count; branch++)
        for (int k = 0; k < branch->limit_count; k++) eo_limit_advance(&branch->limits[k], step);
}
