/* The three steps. With the neighbours' voltages replaced by this bus's estimates of them, the
 * power balance (the paper's equations 8 and 9) reads
 *
 *     output - load = |V|^2 conj(Y_ii) + V conj(sum(Y_ij estimate_j)). */
#include "paper/iteration.h"

#include <math.h>

#include "common/arithmetic.h"
#include "paper/estimates.h"

enum { P, Q, VOLTAGE };        /* the x-update's variables; the voltage takes two */
enum { REAL, REACTIVE, BAND }; /* and its constraints */

/* A violation below this share of |Y_ii| is the kernel's own inexactness. */
static const double NEGLIGIBLE = 1e-9;

static void build_admittances(eo_paper *node) {
    const eo_bus *bus = node->bus;
    node->admittance = cx(bus->g_shunt, bus->b_shunt);
    for (const eo_line *line = bus->lines; line < bus->lines + bus->line_count; line++)
        for (int side = 0; side < 2; side++) {
            const eo_complex voltage[2] = {cx(side == 0, 0), cx(side == 1, 0)};
            eo_complex current[2];
            eo_line_currents(line, voltage, current);
            eo_complex *entry =
                side == line->side ? &node->admittance : &node->links[line->port].admittance;
            *entry = cx_add(*entry, current[line->side]);
        }
}

void eo_paper_start(eo_paper *node, double vm, double va, eo_complex output, eo_complex price) {
    build_admittances(node);
    node->voltage = node->polar ? cx(vm, va) : cx(vm * cos(va), vm * sin(va));
    node->tested_voltage = node->voltage;
    node->output = output;
    node->price = price;
}

/* The multipliers are those that the prices would have at an optimum. */
void eo_paper_start_estimates(eo_paper *node) {
    const eo_complex w = cx_mul_conj(eo_paper_phasor(node, node->voltage), node->price);
    for (eo_paper_link *link = node->links; link < node->links + node->link_count; link++) {
        link->estimate = link->tested_estimate = link->voltage;
        link->multiplier = eo_paper_gradient(node, link, w);
    }
}

/* The neighbours' terms, sum(multiplier . (v - estimate) + penalty/2 |v - estimate|^2), are
 * pull . (v - centre) + stiffness/2 |v - centre|^2 up to a constant. */
typedef struct {
    const eo_paper *node;
    eo_pair centre, pull;
    double stiffness;
    eo_complex current; /* sum(Y_ij estimate_j) */
} x_problem;

static x_problem gather(const eo_paper *node) {
    x_problem data = {.node = node, .stiffness = node->link_count * node->penalty};
    for (const eo_paper_link *link = node->links; link < node->links + node->link_count; link++) {
        const eo_complex estimate = eo_paper_phasor(node, link->estimate);
        data.centre = cx_step(data.centre, 1.0 / node->link_count, link->their_estimate);
        data.pull = cx_add(data.pull, link->their_multiplier);
        data.current = cx_add(data.current, cx_mul(link->admittance, estimate));
    }
    return data;
}

static void write_objective(const x_problem *data, const double *x, eo_smooth *f) {
    const eo_bus *bus = data->node->bus;
    const eo_pair away = cx_sub(cx(x[VOLTAGE], x[VOLTAGE + 1]), data->centre);
    const eo_pair slope = cx_step(data->pull, data->stiffness, away);
    if (bus->generator_count)
        f->value = eo_cost_at(&bus->generators->cost_p, x[P], &f->gradient[P], &f->hessian[P][P]);
    f->value += cx_dot(data->pull, away) + data->stiffness / 2 * cx_abs2(away);
    f->gradient[VOLTAGE] = slope.re;
    f->gradient[VOLTAGE + 1] = slope.im;
    f->hessian[VOLTAGE][VOLTAGE] = f->hessian[VOLTAGE + 1][VOLTAGE + 1] = data->stiffness;
}

/* Writes square |V|^2 + linear . V, which is the shape of all three constraints. */
static void write_quadratic(const eo_paper_chart *v, double square, eo_complex linear,
                            eo_smooth *c) {
    const eo_complex slope = cx_step(linear, 2 * square, v->value);
    c->value = square * cx_abs2(v->value) + cx_dot(linear, v->value);
    for (int i = 0; i < 2; i++) {
        c->gradient[VOLTAGE + i] = cx_dot(slope, v->first[i]);
        for (int j = 0; j < 2; j++)
            c->hessian[VOLTAGE + i][VOLTAGE + j] =
                2 * square * cx_dot(v->first[i], v->first[j]) + cx_dot(slope, v->second[i][j]);
    }
}

static void evaluate(void *context, const double x[EO_IPM_VARIABLES], eo_smooth *out) {
    const x_problem *data = context;
    const eo_paper *node = data->node;
    const eo_paper_chart v = eo_paper_chart_at(node, cx(x[VOLTAGE], x[VOLTAGE + 1]));
    eo_smooth *constraints = out + 1;
    write_objective(data, x, out);
    write_quadratic(&v, node->admittance.re, data->current, &constraints[REAL]);
    write_quadratic(&v, -node->admittance.im, cx_times_j(data->current), &constraints[REACTIVE]);
    constraints[REAL].value -= x[P];
    constraints[REACTIVE].value -= x[Q];
    constraints[REAL].gradient[P] = constraints[REACTIVE].gradient[Q] = -1;
    if (!node->polar) write_quadratic(&v, 1, cx(0, 0), &constraints[BAND]);
}

static eo_ipm_problem pose(x_problem *data) {
    const eo_bus *bus = data->node->bus;
    const eo_generator none = {0}, *unit = bus->generator_count ? bus->generators : &none;
    const bool polar = data->node->polar;
    return (eo_ipm_problem){
        .evaluate = evaluate,
        .context = data,
        .lower = {unit->p_min, unit->q_min, polar ? bus->v_min : -INFINITY, -INFINITY},
        .upper = {unit->p_max, unit->q_max, polar ? bus->v_max : INFINITY, INFINITY},
        .c_lower = {-bus->p_load, -bus->q_load, bus->v_min * bus->v_min},
        .c_upper = {-bus->p_load, -bus->q_load, bus->v_max * bus->v_max},
        .constraint_count = polar ? 2 : 3,
        .firm = {[BAND] = true},
    };
}

void eo_paper_x_update(eo_paper *node) {
    x_problem data = gather(node);
    const eo_ipm_problem problem = pose(&data);
    eo_ipm_point *point = &node->point;
    point->x[P] = node->output.re;
    point->x[Q] = node->output.im;
    point->x[VOLTAGE] = node->voltage.re;
    point->x[VOLTAGE + 1] = node->voltage.im;
    const eo_ipm_status status = eo_ipm_solve(&problem, point);
    node->output = cx(point->x[P], point->x[Q]);
    node->voltage = cx(point->x[VOLTAGE], point->x[VOLTAGE + 1]);
    node->price = cx(point->multiplier[REAL], point->multiplier[REACTIVE]);
    const double negligible = NEGLIGIBLE * sqrt(cx_abs2(node->admittance));
    if (status == EO_IPM_INFEASIBLE && point->violation > negligible)
        node->infeasible++;
    else if (status != EO_IPM_SOLVED)
        node->unsolved++;
}

/* multiplier . (v - y) + penalty/2 |v - y|^2 is least at the y nearest v + multiplier/penalty. */
void eo_paper_y_update(eo_paper *node) {
    const eo_complex v = eo_paper_phasor(node, node->voltage);
    const eo_complex net = cx_sub(node->output, cx(node->bus->p_load, node->bus->q_load));
    const eo_complex rest = cx_step(net, -cx_abs2(v), cx_conj(node->admittance));
    for (eo_paper_link *link = node->links; link < node->links + node->link_count; link++)
        link->target = cx_step(link->voltage, 1 / node->penalty, link->multiplier);

    if (!(cx_abs2(v) * eo_paper_coupling(node) > 0)) {
        /* No estimate bears on the balance, so any has the least violation. */
        for (int k = 0; k < node->link_count; k++) node->links[k].estimate = node->links[k].target;
        node->infeasible += node->link_count > 0 && cx_abs2(rest) > NEGLIGIBLE * NEGLIGIBLE;
        return;
    }
    node->unsolved += !eo_paper_project(node, cx_conj(cx_mul(rest, cx_inverse(v))));
    const eo_complex w = cx_scale(node->penalty, eo_paper_normal(node));
    node->price = cx_conj(cx_mul(w, cx_inverse(v)));
}

void eo_paper_update_multipliers(eo_paper *node) {
    for (eo_paper_link *link = node->links; link < node->links + node->link_count; link++)
        link->multiplier =
            cx_step(link->multiplier, node->penalty, cx_sub(link->voltage, link->estimate));
}
