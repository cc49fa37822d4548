/* The OPF's own first-order conditions, at the buses' own voltages. Estimates play no part.
 *
 * The iteration holds each power balance twice, with a multiplier in each update, so it can rest
 * where the two differ. Here one price for each bus must serve the whole Lagrangian,
 *
 *     sum(cost(P) + price . (V conj(sum(Y V)) + load - output)).
 *
 * A variable's share of the gap is the Lagrangian's slope, times the room that the variable has
 * to go downhill. The gap is zero exactly where stationarity and complementarity hold. */
#include <math.h>

#include "common/arithmetic.h"
#include "paper/iteration.h"

static const double TOLERANCE = 1e-4;   /* of mismatch, gap and limits, each by its own measure */
static const double STILL = 1e-9;       /* p.u. or radians, from one test to the next */
static const double LEAST_POWER = 1e-4; /* p.u.: the measure of an island at rest */
static const double LEAST_WORTH = 1e-3; /* of the power at a typical price: for free power */

static double size(eo_complex a) { return hypot(a.re, a.im); }

static eo_complex priced_voltage(const eo_paper *node) {
    return cx_mul_conj(eo_paper_phasor(node, node->voltage), node->price);
}

eo_complex eo_paper_pull(const eo_paper *node, int port) {
    return cx_mul_conj(priced_voltage(node), node->links[port].admittance);
}

static double beyond(double excess, double measure) {
    return excess > TOLERANCE * measure ? excess : 0;
}

eo_paper_excess eo_paper_line_excess(const eo_paper *node, const eo_line *line) {
    eo_complex voltage[2], current[2];
    voltage[line->side] = eo_paper_phasor(node, node->voltage);
    voltage[1 - line->side] = eo_paper_phasor(node, node->links[line->port].voltage);
    eo_line_currents(line, voltage, current);
    double flow = 0;
    for (int side = 0; side < 2; side++)
        flow = eo_max(flow, size(current[side]) * (line->rates_current ? 1 : size(voltage[side])));
    const eo_complex unshift = cx(cos(line->shift), -sin(line->shift));
    const eo_complex across = cx_mul_conj(cx_mul(voltage[0], unshift), voltage[1]);
    const double angle = line->shift + atan2(across.im, across.re);
    return (eo_paper_excess){
        .rating = beyond(flow - line->rating, line->rating),
        .angle_min = beyond(line->angle_min - angle, 1),
        .angle_max = beyond(angle - line->angle_max, 1),
    };
}

static bool is_outside(double value, double low, double high, double measure) {
    return beyond(eo_max(low - value, value - high), measure) > 0;
}

static double gap_of(double slope, double value, double low, double high, double reach) {
    return fabs(slope) * eo_clamp(slope > 0 ? value - low : high - value, 0, reach);
}

static void examine_generator(const eo_paper *node, double load, eo_paper_sums *sums) {
    const eo_generator *unit = node->bus->generators;
    const eo_complex output = node->output, price = node->price;
    const double reach = eo_max(load > 0 ? load : 1, size(output));
    double slope, curvature;
    sums->cost = eo_cost_at(&unit->cost_p, output.re, &slope, &curvature);
    sums->worth = fabs(slope * output.re);
    sums->gap += gap_of(slope - price.re, output.re, unit->p_min, unit->p_max, reach);
    sums->gap += gap_of(-price.im, output.im, unit->q_min, unit->q_max, reach);
    const double measure = eo_clamp(size(output), LEAST_POWER, 1);
    sums->broken += is_outside(output.re, unit->p_min, unit->p_max, measure);
    sums->broken += is_outside(output.im, unit->q_min, unit->q_max, measure);
}

static void examine_voltage(const eo_paper *node, eo_paper_sums *sums) {
    const eo_bus *bus = node->bus;
    const eo_complex v = eo_paper_phasor(node, node->voltage), load = cx(bus->p_load, bus->q_load);
    eo_complex current = cx_mul(node->admittance, v);
    eo_complex gradient = cx_mul_conj(priced_voltage(node), node->admittance);
    for (const eo_paper_link *link = node->links; link < node->links + node->link_count; link++) {
        current = cx_add(current, cx_mul(link->admittance, eo_paper_phasor(node, link->voltage)));
        gradient = cx_add(gradient, link->their_pull);
    }
    gradient = cx_add(gradient, cx_mul(node->price, current));

    const eo_complex mismatch = cx_sub(cx_mul_conj(v, current), cx_sub(node->output, load));
    const double vm = size(v), outward = vm > 0 ? cx_dot(gradient, v) / vm : -size(gradient);
    sums->mismatch = sums->worst_mismatch = size(mismatch);
    sums->power = size(load) + size(node->output);
    sums->gap += fabs(cx_dot(node->price, mismatch)); /* what the mismatch saves or wastes */
    sums->gap += gap_of(outward, vm, bus->v_min, bus->v_max, 1);
    sums->gap += fabs(cx_dot(gradient, cx_times_j(v))); /* the angle has a radian of room */
    sums->broken += is_outside(vm, bus->v_min, bus->v_max, 1);
}

static void examine_iteration(eo_paper *node, eo_paper_sums *sums) {
    sums->infeasible = node->infeasible;
    sums->unsolved = node->unsolved;
    sums->movement = size(cx_sub(node->voltage, node->tested_voltage));
    node->tested_voltage = node->voltage;
    for (eo_paper_link *link = node->links; link < node->links + node->link_count; link++) {
        const double moved = size(cx_sub(link->estimate, link->tested_estimate));
        sums->movement = eo_max(sums->movement, moved);
        link->tested_estimate = link->estimate;
    }
}

void eo_paper_examine(eo_paper *node, double load, eo_paper_sums *sums) {
    const eo_bus *bus = node->bus;
    *sums = (eo_paper_sums){.worst_bus = (double)bus->id};
    if (bus->generator_count) examine_generator(node, load, sums);
    examine_voltage(node, sums);
    examine_iteration(node, sums);
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++) {
        const eo_paper_excess excess = eo_paper_line_excess(node, line);
        sums->broken += excess.rating + excess.angle_min + excess.angle_max > 0;
    }
}

void eo_paper_add_sums(eo_paper_sums *sum, const eo_paper_sums *part) {
    eo_reduce(sum, part, offsetof(eo_paper_sums, movement),
              offsetof(eo_paper_sums, worst_mismatch));
    if (part->worst_mismatch > sum->worst_mismatch) {
        sum->worst_mismatch = part->worst_mismatch;
        sum->worst_bus = part->worst_bus;
    }
}

eo_paper_verdict eo_paper_judge(const eo_paper_sums *island, double price) {
    const double power = eo_max(island->power, LEAST_POWER);
    const double worth = eo_max(island->worth, LEAST_WORTH * price * power);
    if (island->mismatch <= TOLERANCE * power && island->gap <= TOLERANCE * worth &&
        island->broken == 0)
        return EO_PAPER_OPTIMAL;
    return island->movement <= STILL ? EO_PAPER_STALLED : EO_PAPER_GO_ON;
}
