/* The equations of a balanced bus: the balance of P and of Q, in polar voltages. */
#include "newton/branch.h"
#include "newton/bus_block.h"

/* On the diagonal, this holds a variable still, wherever its block is eliminated. */
#define PINNED 1e30

/* Dual regularisation of each power balance. A bus with a fixed voltage and no free Q has a
 * singular block of its own, and blocks cannot swap places between fronts. Residuals stay exact. */
#define FIXED_BUS_REGULARISATION 1e-10
#define FREE_BUS_REGULARISATION 1e-14

#define NARROWEST_BAND 0.01 /* draws the flat start to its middle no harder than this one */

/* The rating of a line whose voltage drop at that rating is below STIFF_DROP would take all the
 * digits of its blocks. Such a line is split in two through a conductor of its own, with the drops
 * SOFT_DROP and nearly -SOFT_DROP. That is exact, and each half is well conditioned. */
#define STIFF_DROP 2e-5
#define SOFT_DROP 3e-3

typedef struct {
    const eo_line *whole;
    eo_line halves[2], angles; /* the third has no admittance, and the whole's angle limits */
    eo_branch *branches;       /* of the two halves */
    eo_point *middle;
} split_line;

typedef struct {
    eo_branch *branches;
    split_line *splits;
    int branch_count, split_count;
    int voltage_limit_count; /* none while the voltage is pinned */
    eo_inequality *voltage;  /* lower, upper */
    /* P and Q while elastic: e is a shortage, s a surplus, and z - u twice the price. */
    eo_inequality *balance;
} model;

static bool is_fixed(const eo_point *point) { return point->v_max - point->v_min <= EO_NARROW; }

static bool has_fixed_voltage(const eo_bus *bus) { return bus->v_max - bus->v_min <= EO_NARROW; }

static bool is_stiff(const eo_line *line) {
    return line->rating * line->rating < STIFF_DROP * STIFF_DROP * cx_abs2(line->series);
}

static bool has_angle_limit(const eo_line *line) {
    return line->angle_max < INFINITY || line->angle_min > -INFINITY;
}

static int width(const eo_bus_block *block) {
    int count = 1;
    for (int k = 0; k < block->bus->line_count; k++)
        count += block->followed[block->bus->lines[k].port] >= 0 && is_stiff(&block->bus->lines[k]);
    return count;
}

static void lay_out_bus(eo_bus_block *block, eo_layout *layout) {
    const eo_bus *bus = block->bus;
    const bool fixed = has_fixed_voltage(bus);
    model *m = block->model = eo_carve(layout, 1, sizeof(model));
    /* A fixed voltage has limits only while they are elastic, and a warm start keeps none. */
    eo_inequality *voltage =
        fixed ? eo_carve(layout, 2, sizeof(eo_inequality)) : eo_take_inequalities(block, 2);
    eo_inequality *balance = eo_carve(layout, 2, sizeof(eo_inequality));
    if (!m) return;
    *m = (model){.voltage = voltage, .balance = balance, .voltage_limit_count = fixed ? 0 : 2};
    block->points[block->own].v_min = bus->v_min;
    block->points[block->own].v_max = eo_min(bus->v_max, EO_HIGHEST_VOLTAGE);
}

/* `sides` has a bit for each end that is rated. */
static void add_branch(eo_bus_block *block, const eo_line *line, int sides, int from, int to) {
    model *m = block->model;
    eo_inequality *inequalities = eo_take_inequalities(block, eo_line_inequalities(line, sides));
    if (!m) return;
    eo_branch *branch = &m->branches[m->branch_count++];
    eo_branch_init(branch, line, sides, inequalities);
    branch->index[0] = from, branch->index[1] = to;
    branch->ends[0] = &block->points[from], branch->ends[1] = &block->points[to];
}

static void add_split(eo_bus_block *block, const eo_line *line, int from, int to) {
    model *m = block->model;
    split_line measured, *split = m ? &m->splits[m->split_count++] : &measured;
    const int middle = m ? block->own + m->split_count : 0;
    const eo_complex impedance = cx_inverse(line->series);
    const eo_complex soft =
        cx_scale(SOFT_DROP / line->rating / sqrt(cx_abs2(impedance)), impedance);
    eo_line *first = &split->halves[0], *second = &split->halves[1];
    split->whole = line;
    *first = split->angles = *line;
    first->angle_min = -INFINITY, first->angle_max = INFINITY;
    *second = *first;
    first->series = cx_inverse(soft), second->series = cx_inverse(cx_sub(impedance, soft));
    first->shunt[1] = second->shunt[0] = cx(0, 0);
    second->tap = 1, second->shift = 0;
    split->angles.series = split->angles.shunt[0] = split->angles.shunt[1] = cx(0, 0);
    if (m) {
        split->branches = m->branches + m->branch_count;
        split->middle = &block->points[middle];
        split->middle->v_max = EO_HIGHEST_VOLTAGE;
    }
    add_branch(block, first, EO_FROM_SIDE, from, middle);
    add_branch(block, second, EO_TO_SIDE, middle, to);
    if (has_angle_limit(line)) add_branch(block, &split->angles, 0, from, to);
}

static void lay_out_lines(eo_bus_block *block, eo_layout *layout) {
    const eo_bus *bus = block->bus;
    model *m = block->model;
    int count = 2 * (block->width - 1);
    for (int k = 0; k < bus->line_count; k++) count += block->followed[bus->lines[k].port] >= 0;
    eo_branch *branches = eo_carve(layout, count, sizeof(eo_branch));
    split_line *splits = eo_carve(layout, block->width - 1, sizeof(split_line));
    if (m) m->branches = branches, m->splits = splits;
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++) {
        const int far = block->followed[line->port];
        const int from = line->side ? far : block->own, to = line->side ? block->own : far;
        if (far < 0) continue;
        if (is_stiff(line))
            add_split(block, line, from, to);
        else
            add_branch(block, line, line->rating < INFINITY ? EO_BOTH_SIDES : 0, from, to);
    }
}

static double voltage_sign(int k) { return k ? 1 : -1; }

static double voltage_value(const eo_bus_block *block, int k) {
    const eo_point *own = &block->points[block->own];
    return k ? own->x[EO_MAGNITUDE] - own->v_max : own->v_min - own->x[EO_MAGNITUDE];
}

static eo_block *diagonal_of(const eo_bus_block *block, eo_vectors *contribution, int point) {
    return eo_block_of(contribution, block->size, point, point);
}

static void pin_variables(const eo_bus_block *block, eo_vectors *contribution) {
    const model *m = block->model;
    const bool pinned[2] = {block->holds_angle, m->voltage_limit_count == 0};
    for (int k = EO_ANGLE; k <= EO_MAGNITUDE; k++) {
        if (!pinned[k]) continue;
        (*diagonal_of(block, contribution, block->own))[k][k] += PINNED;
        contribution[block->own].rounding[k] += PINNED;
    }
}

/* The flat start is the voltage profile with the least current in the lines, which follows taps
 * and phase shifts, and is drawn towards the middle of each bus's band. */
static void smooth(eo_bus_block *block, eo_vectors *contribution) {
    const model *m = block->model;
    const eo_point *own = &block->points[block->own];
    const double band = eo_max(own->v_max - own->v_min, NARROWEST_BAND);
    for (eo_point *point = block->points; point < block->points + block->size; point++) {
        point->x[EO_ANGLE] = point->flat_angle;
        point->x[EO_MAGNITUDE] = eo_inside(1, point->v_min, point->v_max, 0.5, EO_USUAL_BAND);
    }
    for (int k = block->own; k < block->own + block->width; k++) {
        double(*diagonal)[4] = *diagonal_of(block, contribution, k);
        diagonal[EO_PRICE_P][EO_PRICE_P] = diagonal[EO_PRICE_Q][EO_PRICE_Q] = -1;
        if (k > block->own) diagonal[EO_ANGLE][EO_ANGLE] = 1; /* `centre` places it */
        diagonal[EO_MAGNITUDE][EO_MAGNITUDE] = block->scales.power * pow(EO_USUAL_BAND / band, 2);
    }
    pin_variables(block, contribution);
    const split_line *split = m->splits;
    for (int k = 0; k < m->branch_count; k++) {
        eo_branch branch = m->branches[k];
        if (split < m->splits + m->split_count && split->branches == &m->branches[k]) {
            branch.index[1] = m->branches[++k].index[1], branch.ends[1] = m->branches[k].ends[1];
            branch.size = sqrt(cx_abs2(split++->whole->series));
        }
        eo_branch_smooth(&branch, block->size, contribution);
    }
}

static void whole_flows(const split_line *split, double flow[4]) {
    eo_line_flows(split->whole, split->branches[0].ends[0]->x, split->branches[1].ends[1]->x, flow);
}

/* Give the middle of each split line its to end's prices, and the voltage at which both halves
 * carry the whole's flow. A start that breaks the rating begins with no flow. */
static void place_middles(const model *m) {
    for (const split_line *split = m->splits; split < m->splits + m->split_count; split++) {
        const double *to = split->branches[1].ends[1]->x;
        double flow[4], *x = split->middle->x;
        whole_flows(split, flow);
        eo_complex power = cx(flow[2], flow[3]);
        if (!(cx_abs2(power) < 2 * pow(split->whole->rating, 2))) power = cx(0, 0);
        const eo_complex drop = cx_mul_conj(cx_inverse(split->halves[1].series), power);
        const eo_complex voltage = cx_step(cx(to[EO_MAGNITUDE], 0), -1 / to[EO_MAGNITUDE], drop);
        x[EO_ANGLE] = to[EO_ANGLE] + atan2(voltage.im, voltage.re);
        x[EO_MAGNITUDE] = sqrt(cx_abs2(voltage));
        x[EO_PRICE_P] = to[EO_PRICE_P], x[EO_PRICE_Q] = to[EO_PRICE_Q];
    }
}

static void keep_in_band(eo_bus_block *block, double margin) {
    model *m = block->model;
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        point->x[EO_MAGNITUDE] =
            eo_inside(point->x[EO_MAGNITUDE], point->v_min, point->v_max, margin, EO_USUAL_BAND);
    /* A fixed voltage is a set-point where there is a generator, and elsewhere just a limit. */
    const bool yields = block->scales.penalty > 0 && block->bus->generator_count == 0;
    m->voltage_limit_count = is_fixed(&block->points[block->own]) && !yields ? 0 : 2;
}

static void centre(eo_bus_block *block, double price, double margin, double mu) {
    const eo_scales *scales = &block->scales;
    model *m = block->model;
    keep_in_band(block, margin);
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        point->x[EO_PRICE_P] = price, point->x[EO_PRICE_Q] = 0;
    place_middles(m);
    for (int k = 0; k < m->voltage_limit_count; k++)
        eo_inequality_centre(&m->voltage[k], voltage_value(block, k), 0, mu,
                             EO_VOLTAGE_WEIGHT * scales->power * scales->penalty);
    for (int k = 0; k < m->branch_count; k++) eo_branch_centre(&m->branches[k], scales, mu);
    for (int k = 0; scales->penalty > 0 && k < 2; k++) {
        const double weight = EO_BALANCE_WEIGHT * scales->penalty, own = k == 0 ? price : 0;
        const double z = weight + own, u = weight - own;
        m->balance[k] = (eo_inequality){.z = z, .u = u, .s = mu / z, .e = mu / u};
    }
}

static void resume(eo_bus_block *block, const double *multipliers, double mu) {
    const eo_scales *scales = &block->scales;
    model *m = block->model;
    keep_in_band(block, 0);
    place_middles(m);
    for (int k = 0; k < m->voltage_limit_count; k++)
        eo_inequality_resume(&m->voltage[k], voltage_value(block, k),
                             multipliers ? scales->cost * multipliers[k] : 0,
                             EO_VOLTAGE_ROOM / scales->power, mu, 0);
    for (int k = 0; k < m->branch_count; k++)
        eo_branch_resume(&m->branches[k], scales, block->inequalities, multipliers, mu);
}

static eo_complex prices(const eo_bus_block *block, int generator) {
    (void)generator;
    return cx(block->points[block->own].x[EO_PRICE_P], block->points[block->own].x[EO_PRICE_Q]);
}

static void price_slopes(const eo_bus_block *block, int generator, int point, eo_complex weights,
                         eo_vector out) {
    (void)generator;
    if (point == block->own) eo_add_pair(&out[EO_PRICE_P], 1, weights);
}

static void assemble_load(const eo_bus_block *block, eo_vectors *vectors, eo_block diagonal) {
    const eo_bus *bus = block->bus;
    const model *m = block->model;
    const double *x = block->points[block->own].x, v = x[EO_MAGNITUDE];
    const double load[2] = {bus->p_load, bus->q_load}, shunt[2] = {bus->g_shunt, -bus->b_shunt};
    const double dual_regularisation =
        m->voltage_limit_count ? FREE_BUS_REGULARISATION : FIXED_BUS_REGULARISATION;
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
                             eo_kkt_totals *restrict totals) {
    const model *m = block->model;
    for (int k = 0; k < m->voltage_limit_count; k++) {
        eo_inequality *ineq = &m->voltage[k];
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
static void assemble_balance(model *m, eo_vectors *vectors, eo_block diagonal,
                             eo_kkt_totals *restrict totals) {
    for (int k = 0; k < 2; k++) {
        const int row = EO_PRICE_P + k;
        eo_inequality *ineq = &m->balance[k];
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

static void assemble_generator(eo_bus_block *block, int k, double regularisation,
                               eo_vectors *vectors, eo_block diagonal,
                               eo_kkt_totals *restrict totals) {
    eo_injection *injection = &block->injections[k];
    const eo_complex output = eo_injection_power(injection, injection->x);
    const eo_response r =
        eo_injection_condense(injection, &block->scales, prices(block, k), regularisation, totals);
    eo_add_pair(&vectors->affine[EO_PRICE_P], 1, cx_sub(r.affine, output));
    eo_add_pair(&vectors->centring[EO_PRICE_P], 1, r.centring);
    eo_add_pair(&vectors->residual[EO_PRICE_P], -1, output);
    eo_add_pair(&diagonal[EO_PRICE_P][EO_PRICE_P], -1, r.by_p);
    eo_add_pair(&diagonal[EO_PRICE_Q][EO_PRICE_P], -1, r.by_q);
}

/* A mismatch too small to matter between the halves is a large one across the whole line. */
static void check_split(const split_line *split, eo_kkt_totals *restrict totals) {
    const double rounding = 2 * EO_FLOW_ROUNDING * sqrt(cx_abs2(split->whole->series));
    double flow[4];
    whole_flows(split, flow);
    for (int k = 0; k < 2; k++) {
        const double excess = eo_max(0, fabs(flow[k] - split->branches[0].flow[k]) - rounding);
        totals->split_mismatch += excess;
    }
}

static void assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                     eo_kkt_totals *restrict totals) {
    model *m = block->model;
    eo_vectors *vectors = &contribution[block->own];
    double(*diagonal)[4] = *diagonal_of(block, contribution, block->own);
    assemble_load(block, vectors, diagonal);
    assemble_voltage(block, vectors, diagonal, totals);
    if (block->scales.penalty > 0) assemble_balance(m, vectors, diagonal, totals);
    diagonal[EO_MAGNITUDE][EO_MAGNITUDE] += regularisation * block->scales.power;
    pin_variables(block, contribution);
    for (int k = 0; k < block->bus->generator_count; k++)
        assemble_generator(block, k, regularisation, vectors, diagonal, totals);
    for (int k = 0; k < m->branch_count; k++)
        eo_branch_assemble(&m->branches[k], &block->scales, regularisation, block->size,
                           contribution, totals);
    for (int k = 0; k < m->split_count; k++) check_split(&m->splits[k], totals);
}

static void direct_balance(eo_bus_block *block, double mu, double omega, double *correction,
                           eo_step_bounds *restrict bounds) {
    model *m = block->model;
    for (int k = 0; k < 2; k++) {
        eo_inequality *ineq = &m->balance[k];
        ineq->dz = block->points[block->own].dx[EO_PRICE_P + k];
        ineq->ds = eo_inequality_slack_change(ineq, mu, omega);
        ineq->de = eo_inequality_excess_change(ineq, mu, omega);
        eo_inequality_bound(ineq, bounds);
        if (!correction) continue;
        eo_inequality_predict(ineq, 0);
        correction[EO_PRICE_P + k] += ineq->curve_e / ineq->u - ineq->curve_s / ineq->z;
    }
}

static void direct(eo_bus_block *block, const eo_direction *d, eo_step_bounds *restrict bounds) {
    const double mu = d->mu, omega = d->omega;
    eo_vector *correction = d->correction;
    const model *m = block->model;
    const eo_point *own = &block->points[block->own];
    const double dv = own->dx[EO_MAGNITUDE];
    double *vector = correction ? correction[block->own] : NULL;
    bounds->relative_step = eo_max(bounds->relative_step, fabs(dv / own->x[EO_MAGNITUDE]));
    for (int k = 0; k < m->voltage_limit_count; k++) {
        eo_inequality_direct(&m->voltage[k], voltage_sign(k) * dv, mu, omega, bounds);
        if (vector)
            vector[EO_MAGNITUDE] += voltage_sign(k) * eo_inequality_predict(&m->voltage[k], 0);
    }
    if (block->scales.penalty > 0) direct_balance(block, mu, omega, vector, bounds);
    for (int k = 0; k < block->bus->generator_count; k++) {
        eo_injection *injection = &block->injections[k];
        eo_injection_direct(injection, cx(own->dx[EO_PRICE_P], own->dx[EO_PRICE_Q]), mu, omega,
                            bounds);
        if (vector) eo_add_pair(&vector[EO_PRICE_P], 1, eo_injection_predict(injection));
    }
    if (vector)
        eo_add_pair(&vector[EO_PRICE_P], dv * dv, cx(block->bus->g_shunt, -block->bus->b_shunt));
    for (int k = 0; k < m->branch_count; k++) eo_branch_direct(&m->branches[k], d, bounds);
}

static void step(eo_bus_block *block, const eo_step *lengths) {
    model *m = block->model;
    for (int k = 0; block->scales.penalty > 0 && k < 2; k++) {
        eo_inequality_step(&m->balance[k], lengths);
        if (m->voltage_limit_count && has_fixed_voltage(block->bus))
            eo_inequality_advance(&m->voltage[k], lengths);
    }
}

static void list_excess(const eo_bus_block *block, eo_excess_listener *listen, void *context) {
    const eo_bus *bus = block->bus;
    const model *m = block->model;
    const eo_terminal none = {EO_GROUND, EO_GROUND};
    for (int k = 0; k < 2; k++)
        listen(context, (eo_excess){EO_VOLTAGE_MIN + k, bus->id, voltage_value(block, k), 1, none});
    for (int k = 0; block->scales.penalty > 0 && k < 2; k++) {
        const double lack = m->balance[k].e - m->balance[k].s;
        listen(context, (eo_excess){EO_P_SHORTAGE + 2 * k + (lack < 0), bus->id, fabs(lack),
                                    block->scales.power, none});
    }
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++) {
        if (block->followed[line->port] < 0) continue;
        const double *ends[2];
        double flow[4], load = 0;
        ends[line->side] = block->points[block->own].x;
        ends[1 - line->side] = block->points[block->followed[line->port]].x;
        eo_line_flows(line, ends[0], ends[1], flow);
        for (int side = 0; side < 2; side++)
            load = eo_max(load, hypot(flow[2 * side], flow[2 * side + 1]) /
                                    (line->rates_current ? ends[side][EO_MAGNITUDE] : 1));
        const double angle = ends[0][EO_ANGLE] - ends[1][EO_ANGLE];
        listen(context, (eo_excess){EO_RATING, line->row, load - line->rating, line->rating, none});
        listen(context, (eo_excess){EO_ANGLE_MIN, line->row, line->angle_min - angle, 1, none});
        listen(context, (eo_excess){EO_ANGLE_MAX, line->row, angle - line->angle_max, 1, none});
    }
}

const eo_formulation eo_balanced = {width,    lay_out_bus, lay_out_lines, smooth,
                                    centre,   resume,      prices,        price_slopes,
                                    assemble, direct,      step,          list_excess};
