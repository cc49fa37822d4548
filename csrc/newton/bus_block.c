#include "newton/bus_block.h"

#include <string.h>

#include "newton/conductors.h"

/* A start keeps this share of each range from its bounds: a flat one, and a restart. */
#define FLAT_MARGIN 0.1
#define RESTART_MARGIN 0.01

/* How far a voltage or angle could still move: it turns a derivative into a cost. */
#define VOLTAGE_RANGE 0.1
/* And how far a flow could, in typical loads. */
#define FLOW_RANGE 30

uint64_t eo_port_conductors(const eo_bus *bus, int port, bool far) {
    uint64_t conductors = bus->phases ? 0 : 1;
    for (int k = 0; bus->phases && k < bus->line_count; k++) {
        const eo_line *line = &bus->lines[k];
        const eo_coupling *coupling = line->coupling;
        for (int c = 0; line->port == port && c < coupling->count; c++)
            if (((c >= coupling->from_count) != line->side) == far)
                conductors |= UINT64_C(1) << coupling->conductors[c];
    }
    return conductors;
}

static bool opens_port(const eo_bus *bus, int line) {
    return line == 0 || bus->lines[line].port != bus->lines[line - 1].port;
}

static int border_size(const eo_bus_block *block) {
    const int first = block->first_tie, last = first + block->tie_count - 1;
    return block->tie_count ? last / EO_TIES_PER_BLOCK - first / EO_TIES_PER_BLOCK + 1 : 0;
}

static void number_points(eo_bus_block *block) {
    const eo_bus *bus = block->bus;
    block->width = block->formulation->width(block);
    block->size = block->width;
    for (int k = 0; k < bus->line_count; k++) {
        const int port = bus->lines[k].port;
        if (!opens_port(bus, k) || block->followed[port] < 0) continue;
        const int count = __builtin_popcountll(eo_port_conductors(bus, port, true));
        const bool lower = bus->lines[k].far_bus < bus->id;
        block->followed[port] = block->size - lower * block->width;
        block->own += lower * count;
        block->size += count;
    }
    block->size += border_size(block);
}

size_t eo_bus_block_init(eo_bus_block *block, void *memory) {
    const eo_bus *bus = block->bus;
    eo_layout layout = {memory, 0};
    block->formulation = bus->phases ? &eo_unbalanced : &eo_balanced;
    if (!memory) number_points(block);
    block->points = eo_carve(&layout, block->size, sizeof(eo_point));
    block->injections = eo_carve(&layout, bus->generator_count, sizeof(eo_injection));
    block->inequalities = eo_carve(&layout, block->inequality_count, sizeof(eo_inequality));
    block->inequality_count = 0;
    block->formulation->lay_out_bus(block, &layout);
    for (int k = 0; k < bus->generator_count; k++) {
        eo_injection measured, *injection = memory ? &block->injections[k] : &measured;
        const int edges = eo_injection_init(injection, &bus->generators[k], block->scales.power,
                                            eo_carve(&layout, 0, sizeof(eo_edge)));
        eo_carve(&layout, edges, sizeof(eo_edge));
        injection->inequalities = eo_take_inequalities(block, edges);
    }
    block->formulation->lay_out_lines(block, &layout);
    block->ties = eo_carve(&layout, block->tie_count, sizeof(eo_tie));
    for (int k = 0; memory && k < block->tie_count; k++) {
        const eo_tie_data *data = &block->tie_data[k];
        const int unknown =
            4 * (block->size - border_size(block)) + 2 * (block->first_tie % EO_TIES_PER_BLOCK + k);
        eo_tie_init(&block->ties[k], data, &block->injections[data->generator], block->points,
                    unknown, &block->scales);
    }
    if (!memory) eo_carve(&layout, block->inequality_count, sizeof(eo_inequality));
    return layout.used;
}

void eo_bus_block_precede(eo_bus_block *block, eo_bus_block *next) {
    for (int k = 0; k < block->tie_count; k++)
        block->ties[k].after = &next->ties[k], next->ties[k].before = &block->ties[k];
}

void eo_bus_block_pattern(const eo_bus_block *block, eo_entry *entries) {
    const eo_bus *bus = block->bus;
    for (int c = 0; c < block->width; c++) entries[block->own + c] = (eo_entry){bus->id, c, 0};
    for (int k = 0; k < bus->line_count; k++) {
        const int port = bus->lines[k].port, first = block->followed[port];
        if (!opens_port(bus, k)) continue;
        entries[block->own].open += first < 0;
        if (first < 0) continue;
        eo_entry *entry = entries + first;
        for (uint64_t left = eo_port_conductors(bus, port, true); left; left &= left - 1)
            *entry++ = (eo_entry){bus->lines[k].far_bus, __builtin_ctzll(left), 0};
        entries[first].open = -1;
    }
    for (int k = 0, count = border_size(block); k < count; k++)
        entries[block->size - count + k] =
            (eo_entry){EO_BORDER, block->first_tie / EO_TIES_PER_BLOCK + k, 1};
}

void eo_bus_block_multipliers(const eo_bus_block *block, double *multipliers) {
    const double money = 1 / block->scales.cost;
    for (int k = 0; k < block->inequality_count; k++)
        multipliers[k] = block->inequalities[k].z * money;
}

void eo_bus_block_rewind(eo_bus_block *block, eo_complex *outputs, double *multipliers) {
    eo_bus_block_multipliers(block, multipliers);
    for (int k = 0; k < block->bus->generator_count; k++)
        outputs[k] = eo_bus_block_output(block, k, 0);
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = EO_PRICE_P; k <= EO_PRICE_Q; k++) point->x[k] /= block->scales.cost;
    block->scales.nudge = 0;
}

void eo_bus_block_smooth(eo_bus_block *block, eo_vectors *contribution) {
    memset(contribution, 0, eo_contribution_bytes(block->size));
    block->formulation->smooth(block, contribution);
}

static void adopt(eo_bus_block *block, const eo_command *command) {
    block->scales.cost = command->start.cost_weight / block->scales.price;
    block->scales.penalty = command->start.penalty;
}

static void centre(eo_bus_block *block, const eo_command *command, double margin) {
    adopt(block, command);
    for (int k = 0; k < block->bus->generator_count; k++)
        eo_injection_centre(&block->injections[k], &block->scales, margin, command->start.mu);
    block->formulation->centre(block, command->start.cost_weight, margin, command->start.mu);
    for (int k = 0; k < block->tie_count; k++)
        eo_tie_centre(&block->ties[k], &block->scales, command, margin);
}

void eo_bus_block_start_flat(eo_bus_block *block, const eo_command *command, double share) {
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = 0; k < EO_PRICE_P; k++) point->x[k] += point->dx[k];
    for (int k = 0; k < block->bus->generator_count; k++)
        eo_injection_start(&block->injections[k], share, block->scales.power);
    for (int k = 0; k < block->tie_count; k++) eo_tie_start(&block->ties[k]);
    centre(block, command, FLAT_MARGIN);
}

void eo_bus_block_restart(eo_bus_block *block, const eo_command *command) {
    centre(block, command, RESTART_MARGIN);
}

void eo_bus_block_start_warm(eo_bus_block *block, const eo_command *command,
                             const eo_complex *outputs, const double *multipliers) {
    adopt(block, command);
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = EO_PRICE_P; k <= EO_PRICE_Q; k++) point->x[k] *= block->scales.cost;
    block->formulation->resume(block, multipliers, command->start.mu);
    for (int k = 0; k < block->bus->generator_count; k++) {
        eo_injection *injection = &block->injections[k];
        const ptrdiff_t first = injection->inequalities - block->inequalities;
        eo_injection_resume(injection, &block->scales, outputs[k],
                            block->formulation->prices(block, k),
                            multipliers ? multipliers + first : NULL, command->start.mu);
    }
}

/* A premium moves its generator's output, and so the balances that the generator is in. */
static void assemble_tie(eo_bus_block *block, eo_tie *tie, double regularisation,
                         eo_vectors *contribution, eo_kkt_totals *totals) {
    eo_tie_assemble(tie, &block->scales, regularisation, &contribution[tie->point],
                    *eo_block_of(contribution, block->size, tie->point, tie->point), totals);
    for (int point = block->own; point < block->own + block->width; point++) {
        double(*terms)[4] = *eo_block_of(contribution, block->size, point, tie->point);
        eo_vector slopes = {0};
        block->formulation->price_slopes(block, tie->data->generator, point,
                                         tie->output->response.by_p, slopes);
        for (int k = 0; k < 4; k++) terms[k][tie->slot + EO_PREMIUM] = -slopes[k];
    }
}

void eo_bus_block_assemble(eo_bus_block *block, double regularisation, eo_vectors *contribution,
                           eo_kkt_totals *totals) {
    memset(contribution, 0, eo_contribution_bytes(block->size));
    block->formulation->assemble(block, regularisation, contribution, totals);
    for (int k = 0; k < block->tie_count; k++)
        assemble_tie(block, &block->ties[k], regularisation, contribution, totals);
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
        const double weighted =
            derivative * eo_min(VOLTAGE_RANGE, FLOW_RANGE * scales->power / admittance);
        const double mismatch = excess[EO_PRICE_P] + excess[EO_PRICE_Q];
        totals->weighted_dual += weighted;
        totals->mismatch += mismatch;
        eo_note_residual(totals, weighted + mismatch, front->eliminated[e].bus);
        totals->worst_mismatch =
            eo_max(totals->worst_mismatch, eo_max(excess[EO_PRICE_P], excess[EO_PRICE_Q]));
    }
}

static void direct(eo_bus_block *block, const eo_direction *d, eo_step_bounds *bounds) {
    block->formulation->direct(block, d, bounds);
    for (int k = 0; k < block->tie_count; k++) eo_tie_direct(&block->ties[k], d, bounds);
}

void eo_bus_block_direct(eo_bus_block *block, double mu, double omega, eo_vector *correction,
                         eo_step_bounds *bounds) {
    if (correction) memset(correction, 0, (size_t)block->size * sizeof *correction);
    direct(block, &(eo_direction){mu, omega, true, correction}, bounds);
}

void eo_bus_block_step(eo_bus_block *block, const eo_step *step) {
    for (eo_point *point = block->points; point < block->points + block->size; point++)
        for (int k = 0; k < 4; k++)
            point->x[k] += (k < EO_PRICE_P ? step->primal : step->dual) * point->dx[k];
    for (int g = 0; g < block->bus->generator_count; g++)
        eo_injection_step(&block->injections[g], step);
    for (int k = 0; k < block->tie_count; k++) eo_tie_step(&block->ties[k], step);
    for (int k = 0; k < block->inequality_count; k++)
        eo_inequality_advance(&block->inequalities[k], step);
    block->scales.nudge = step->nudge;
    block->formulation->step(block, step);
}

void eo_bus_block_full_step(eo_bus_block *block, const eo_command *command, eo_kkt_totals *totals) {
    eo_step_bounds bounds = {0};
    direct(block, &(eo_direction){.mu = command->full_step.mu}, &bounds);
    totals->inverse_length = eo_max(totals->inverse_length, eo_max(bounds.primal, bounds.dual));
    eo_bus_block_step(block, &(eo_step){.primal = 1, .dual = 1, .floor = command->full_step.floor});
}

eo_complex eo_bus_block_output(const eo_bus_block *block, int generator, double negligible) {
    const eo_source *source = block->bus->generators[generator].source;
    if (source) return eo_source_power(source, block->points + block->own);
    return eo_injection_answer(&block->injections[generator], negligible);
}

void eo_bus_block_list_excess(const eo_bus_block *block, eo_excess_listener *listener,
                              void *context) {
    block->formulation->list_excess(block, listener, context);
    for (int k = 0; k < block->bus->generator_count; k++) {
        const eo_generator *g = &block->bus->generators[k];
        const eo_complex s = eo_bus_block_output(block, k, 0);
        double amounts[] = {g->p_min - s.re,
                            s.re - g->p_max,
                            g->q_min - s.im,
                            s.im - g->q_max,
                            hypot(s.re, s.im) - g->s_max,
                            0};
        double *curve = &amounts[EO_CAPABILITY - EO_P_MIN];
        for (const eo_half_plane *side = g->capability;
             side && side < g->capability + g->capability_count; side++)
            *curve = eo_max(*curve, cx_dot(side->normal, s) - side->bound);
        for (int kind = EO_P_MIN; kind <= EO_CAPABILITY; kind++)
            listener(context, (eo_excess){kind,
                                          g->row,
                                          amounts[kind - EO_P_MIN],
                                          block->scales.power,
                                          {EO_GROUND, EO_GROUND}});
    }
    for (const eo_tie *tie = block->ties; tie < block->ties + block->tie_count; tie++) {
        const eo_limit_kind lower = tie->data->is_battery ? EO_ENERGY_MIN : EO_RAMP_DOWN;
        double amounts[2];
        eo_tie_excess(tie, amounts);
        for (int k = 0; k < 2; k++)
            listener(context, (eo_excess){lower + k,
                                          tie->output->generator->row,
                                          amounts[k],
                                          block->scales.power,
                                          {EO_GROUND, EO_GROUND}});
    }
}
