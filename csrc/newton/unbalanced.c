/* The equations of a bus with phases: each conductor's current balance, in rectangular voltages.
 * Power balance would degenerate at a neutral, and lines are linear in this form. */
#include "newton/bus_block.h"
#include "newton/conductors.h"

#define SQRT_3 1.7320508075688772

/* A start's least slack at a voltage limit, in p.u. */
#define BAND_ROOM 0.02

typedef struct {
    eo_phasor_limit form;
    eo_inequality *ineq;
    eo_limit_kind kind;
    int64_t element;
    eo_terminal terminal;
} limit;

typedef struct {
    eo_linear *linears; /* one for each generator, used by sources; the shunt; the lines */
    limit *limits;
    eo_kink *kinks; /* one for each load */
    int linear_count, limit_count;
} model;

static int width(const eo_bus_block *block) { return block->bus->phases->count; }

static int most_limits(const eo_bus_block *block) {
    const eo_bus *bus = block->bus;
    int count = 2 * bus->phases->band_count + (bus->phases->sequence != NULL);
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++)
        if (block->followed[line->port] >= 0 && line->coupling->ratings)
            count += line->coupling->count;
    return count;
}

static void add_limit(eo_bus_block *block, limit added) {
    model *m = block->model;
    added.ineq = eo_take_inequalities(block, 1);
    if (m) m->limits[m->limit_count++] = added;
}

static int *own_points(const eo_bus_block *block, eo_layout *layout, int count,
                       const int *conductors) {
    int *index = eo_carve(layout, count, sizeof(int));
    for (int k = 0; index && k < count; k++)
        index[k] = block->own + (conductors ? conductors[k] : k);
    return index;
}

static void add_band(eo_bus_block *block, eo_layout *layout, const eo_band *band) {
    const int count = band->terminal.to == EO_GROUND ? 1 : 2;
    const int *index =
        own_points(block, layout, count, (int[]){band->terminal.from, band->terminal.to});
    eo_complex *weights = eo_carve(layout, count, sizeof(eo_complex));
    for (int k = 0; weights && k < count; k++) weights[k] = cx((k ? -1 : 1) / band->base, 0);
    for (int k = 0; k < 2; k++) {
        const double bound = k ? band->v_max : band->v_min;
        const eo_phasor_limit form = {count,          index,         weights, .sign = k ? 1 : -1,
                                      .bound = bound, .scale = bound};
        if (0 < bound && bound < INFINITY)
            add_limit(block,
                      (limit){form, NULL, EO_VOLTAGE_MIN + k, block->bus->id, band->terminal});
    }
}

static void add_unbalance(eo_bus_block *block, eo_layout *layout) {
    const eo_phases *phases = block->bus->phases;
    const eo_complex positive[3] = {{1, 0}, {-0.5, SQRT_3 / 2}, {-0.5, -SQRT_3 / 2}};
    const int *index = own_points(block, layout, 3, phases->sequence);
    eo_complex *a = eo_carve(layout, 3, sizeof(eo_complex)),
               *b = eo_carve(layout, 3, sizeof(eo_complex));
    for (int k = 0; a && k < 3; k++) {
        a[k] = cx_scale(1.0 / 3, cx_conj(positive[k]));
        b[k] = cx_scale(phases->unbalance_max / 3, positive[k]);
    }
    const eo_phasor_limit form = {3, index, a, b, .sign = 1, .scale = phases->unbalance_max};
    add_limit(block, (limit){form, NULL, EO_UNBALANCE, block->bus->id, {EO_GROUND, EO_GROUND}});
}

static void add_linear(eo_bus_block *block, int count, int *index, const eo_complex *admittance) {
    model *m = block->model;
    if (m) eo_linear_init(&m->linears[m->linear_count++], count, index, admittance);
}

static void lay_out_bus(eo_bus_block *block, eo_layout *layout) {
    const eo_bus *bus = block->bus;
    const eo_phases *phases = bus->phases;
    model *m = block->model = eo_carve(layout, 1, sizeof(model));
    eo_linear *linears =
        eo_carve(layout, bus->generator_count + 1 + bus->line_count, sizeof(eo_linear));
    limit *limits = eo_carve(layout, most_limits(block), sizeof(limit));
    eo_kink *kinks = eo_carve(layout, phases->load_count, sizeof(eo_kink));
    if (m) *m = (model){.linears = linears, .limits = limits, .kinks = kinks};
    for (int k = 0; k < bus->generator_count; k++) {
        const eo_source source =
            bus->generators[k].source ? *bus->generators[k].source : (eo_source){0};
        add_linear(block, source.count, own_points(block, layout, source.count, source.conductors),
                   source.admittance);
    }
    if (phases->shunt)
        add_linear(block, phases->count, own_points(block, layout, phases->count, NULL),
                   phases->shunt);
    for (int k = 0; k < phases->band_count; k++) add_band(block, layout, &phases->bands[k]);
    if (phases->sequence) add_unbalance(block, layout);
}

static void add_line(eo_bus_block *block, eo_layout *layout, const eo_line *line) {
    const eo_coupling *coupling = line->coupling;
    const uint64_t followed = eo_port_conductors(block->bus, line->port, true);
    const int n = coupling->count;
    int *index = own_points(block, layout, n, coupling->conductors);
    for (int c = 0; c < n; c++) {
        const int conductor = coupling->conductors[c];
        const bool far = (c >= coupling->from_count) != line->side;
        if (index && far) index[c] = block->followed[line->port] + eo_rank_of(followed, conductor);
        if (!coupling->ratings || coupling->ratings[c] == INFINITY) continue;
        const eo_phasor_limit form = {n,
                                      index,
                                      coupling->admittance + n * c,
                                      .sign = 1,
                                      .bound = coupling->ratings[c],
                                      .scale = coupling->ratings[c]};
        add_limit(
            block,
            (limit){form, NULL, EO_RATING, line->row, {far ? EO_GROUND : conductor, EO_GROUND}});
    }
    add_linear(block, n, index, coupling->admittance);
}

static void lay_out_lines(eo_bus_block *block, eo_layout *layout) {
    for (int k = 0; k < block->bus->line_count; k++)
        if (block->followed[block->bus->lines[k].port] >= 0)
            add_line(block, layout, &block->bus->lines[k]);
}

/* All but the inverters and the limits. */
static void assemble_network(const eo_bus_block *block, bool linear, const eo_assembly *to,
                             eo_kkt_totals *restrict totals) {
    const eo_bus *bus = block->bus;
    const model *m = block->model;
    for (int k = 0; k < bus->generator_count; k++) {
        const eo_generator *g = &bus->generators[k];
        if (!g->source) continue;
        const double power = eo_source_power(g->source, block->points + block->own).re;
        double price, curvature;
        totals->cost += eo_cost_at(&g->cost_p, power, &price, &curvature) / block->scales.price;
        totals->turnover += fabs(block->scales.cost * price * power);
        eo_source_assemble(g->source, &m->linears[k], linear ? 0 : block->scales.cost * price, to);
    }
    for (int k = bus->generator_count; k < m->linear_count; k++)
        eo_linear_assemble(&m->linears[k], to);
    for (int k = 0; k < bus->phases->load_count; k++)
        if (linear)
            eo_load_as_impedance(&bus->phases->loads[k], block->own, to);
        else
            eo_load_assemble(&bus->phases->loads[k], &m->kinks[k], block->own, to, totals);
}

/* The flat start is the power flow with loads as impedances and no inverters. It needs no guess at
 * the angles, which transformers and the order of the nodes can turn anywhere. */
static void smooth(eo_bus_block *block, eo_vectors *contribution) {
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = 0; k < 4; k++) point->x[k] = 0;
    assemble_network(block, true, &(eo_assembly){block->points, contribution, block->size},
                     &(eo_kkt_totals){0});
}

/* What turns a limit's excess into a power. */
static double to_power(const eo_bus_block *block, const limit *l) {
    return l->kind == EO_RATING ? 1 : block->scales.power;
}

static void centre(eo_bus_block *block, double price, double margin, double mu) {
    const model *m = block->model;
    (void)margin;
    for (int k = 0; k < block->bus->phases->load_count; k++) m->kinks[k].is_held = false;
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = 0; k < 2; k++) point->x[EO_PRICE_P + k] = price * point->x[k];
    for (limit *l = m->limits; l < m->limits + m->limit_count; l++) {
        const bool rating = l->kind == EO_RATING;
        const double g = eo_phasor_limit_update(&l->form, block->points);
        const double room = eo_max(g, rating ? EO_RATING_ROOM * l->form.scale : BAND_ROOM);
        const double weight = rating ? EO_RATING_WEIGHT : EO_VOLTAGE_WEIGHT * block->scales.power;
        eo_inequality_centre(l->ineq, g, room, mu, weight * block->scales.penalty);
    }
}

static void resume(eo_bus_block *block, const double *multipliers, double mu) {
    const model *m = block->model;
    for (limit *l = m->limits; l < m->limits + m->limit_count; l++) {
        const double ratio =
            l->kind == EO_RATING ? l->form.scale : EO_VOLTAGE_ROOM / block->scales.power;
        const double z =
            multipliers ? block->scales.cost * multipliers[l->ineq - block->inequalities] : 0;
        eo_inequality_resume(l->ineq, eo_phasor_limit_update(&l->form, block->points), z, ratio, mu,
                             0);
    }
}

static eo_complex prices(const eo_bus_block *block, int generator) {
    return eo_inverter_prices(&block->bus->generators[generator], block->points + block->own);
}

static void price_slopes(const eo_bus_block *block, int generator, int point, eo_complex weights,
                         eo_vector out) {
    eo_inverter_price_slopes(&block->bus->generators[generator], block->points + block->own,
                             point - block->own, weights, out);
}

static void assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                     eo_kkt_totals *restrict totals) {
    const eo_assembly to = {block->points, contribution, block->size};
    const model *m = block->model;
    assemble_network(block, false, &to, totals);
    for (int k = 0; k < block->bus->generator_count; k++)
        if (!block->bus->generators[k].source)
            eo_inverter_assemble(&block->injections[k], block->own, &block->scales, regularisation,
                                 &to, totals);
    for (limit *l = m->limits; l < m->limits + m->limit_count; l++) {
        eo_inequality_evaluate(l->ineq, eo_phasor_limit_update(&l->form, block->points),
                               to_power(block, l), totals);
        eo_inequality_penalise(l->ineq, to_power(block, l), totals);
        eo_phasor_limit_assemble(&l->form, l->ineq, &to);
    }
    for (int c = block->own; regularisation > 0 && c < block->own + block->width; c++)
        for (int k = 0; k < 2; k++)
            (*eo_block_of(contribution, block->size, c, c))[k][k] +=
                regularisation * block->scales.power;
}

static void direct(eo_bus_block *block, const eo_direction *d, eo_step_bounds *restrict bounds) {
    const double mu = d->mu, omega = d->omega;
    eo_vector *correction = d->correction;
    const eo_phases *phases = block->bus->phases;
    const model *m = block->model;
    for (const eo_point *own = block->points + block->own;
         own < block->points + block->own + block->width; own++)
        bounds->relative_step =
            eo_max(bounds->relative_step, eo_max(fabs(own->dx[0]), fabs(own->dx[1])));
    for (int k = 0; k < phases->load_count; k++)
        eo_load_direct(&phases->loads[k], &m->kinks[k], block->own, block->points, d, bounds);
    for (int k = 0; k < block->bus->generator_count; k++)
        if (!block->bus->generators[k].source)
            eo_inverter_direct(&block->injections[k], block->own, block->points, mu, omega,
                               correction, bounds);
    for (const limit *l = m->limits; l < m->limits + m->limit_count; l++)
        eo_phasor_limit_direct(&l->form, l->ineq, block->points, mu, omega, correction, bounds);
}

static void step(eo_bus_block *block, const eo_step *lengths) {
    const model *m = block->model;
    for (int k = 0; k < block->bus->phases->load_count; k++)
        if (m->kinks[k].is_held) eo_inequality_advance(&m->kinks[k].ineq, lengths);
}

static void list_excess(const eo_bus_block *block, eo_excess_listener *listen, void *context) {
    const model *m = block->model;
    for (const limit *l = m->limits; l < m->limits + m->limit_count; l++) {
        eo_phasor_limit form = l->form;
        eo_phasor_limit_update(&form, block->points);
        const double size = sqrt(cx_abs2(form.u[0]));
        const double amount = form.b ? form.scale * (size / sqrt(cx_abs2(form.u[1])) - 1)
                                     : form.sign * (size - form.bound);
        listen(context, (eo_excess){l->kind, l->element, amount,
                                    l->kind == EO_RATING ? form.scale : 1, l->terminal});
    }
}

const eo_formulation eo_unbalanced = {width,    lay_out_bus, lay_out_lines, smooth,
                                      centre,   resume,      prices,        price_slopes,
                                      assemble, direct,      step,          list_excess};
