#include "admm/bus_update.h"

#include <math.h>

#include "common/arithmetic.h"
#include "common/ipm.h"

enum { P, Q, E, F, NEWTON_STEPS = 10 };

static const double LOWEST_VOLTAGE = 1e-2; /* a load's current has a pole at zero */
static const double SETTLED = 1e-12;       /* a Newton step this short is not worth taking */
static const double TRUSTED = 0.3;         /* and one this long needs a line search */

static double lowest_voltage(const eo_bus *bus) { return eo_max(bus->v_min, LOWEST_VOLTAGE); }
static double highest_voltage(const eo_bus *bus) { return eo_max(bus->v_max, LOWEST_VOLTAGE); }
static eo_complex load_of(const eo_bus *bus) { return cx(bus->p_load, bus->q_load); }
static eo_complex shunt_of(const eo_bus *bus) { return cx(bus->g_shunt, bus->b_shunt); }

/* Splits a voltage into an allowed magnitude, which it returns, and a direction. */
static double split(const eo_bus *bus, eo_complex voltage, eo_complex *direction) {
    const double size = sqrt(cx_abs2(voltage));
    *direction = size > 0 && size < INFINITY ? cx_scale(1 / size, voltage) : cx(1, 0);
    return eo_clamp(size < INFINITY ? size : 1, lowest_voltage(bus), highest_voltage(bus));
}

void eo_bus_update_setup(eo_bus_update *x, const eo_bus *bus, double cost_scale,
                         eo_output *outputs) {
    *x = (eo_bus_update){.bus = bus, .voltage = {1, 0}};
    eo_dispatch_setup(&x->dispatch, bus, cost_scale, outputs);
}

/* At a given voltage, what is left of the problem is a dispatch. */
static bool dispatch_at(eo_bus_update *x, const eo_bus_target *t, eo_complex voltage) {
    if (x->dispatch.count == 0) return true;
    const eo_complex drawn = cx_add(cx_mul(shunt_of(x->bus), voltage), t->current);
    const eo_complex demand = cx_add(load_of(x->bus), cx_mul_conj(voltage, drawn));
    return eo_dispatch_solve(&x->dispatch, t->price, demand, t->rho_i / cx_abs2(voltage));
}

/* By how much the generators' response lowers the second derivative along two directions of V,
 * given the mixed derivatives of each with P and Q. */
static double relief(const eo_dispatch *d, eo_complex a, eo_complex b) {
    return a.re * (d->response[0][0] * b.re + d->response[0][1] * b.im) +
           a.im * (d->response[1][0] * b.re + d->response[1][1] * b.im);
}

/* Derivatives by magnitude v and angle a, with the generators at their best. */
typedef struct {
    double v, a, vv, va, aa;
    eo_complex excess; /* r, seen from the voltage's direction */
} polar_model;

static polar_model expand_polar(const eo_bus_update *x, const eo_bus_target *t, double v,
                                eo_complex direction) {
    const double k = t->rho_i, w = t->rho_v, by_v = 1 / v;
    const eo_complex aim = cx_mul_conj(t->voltage, direction), shunt = shunt_of(x->bus);
    const eo_complex drawn = cx_mul_conj(t->current, direction);
    const eo_complex given = cx_scale(by_v, cx_conj(cx_sub(x->dispatch.total, load_of(x->bus))));
    const eo_complex r = cx_sub(cx_step(given, -v, shunt), drawn);
    const eo_complex r_v = cx_sub(cx_scale(-by_v, given), shunt), r_a = cx_times_j(drawn);
    polar_model m = {
        .v = w * (v - aim.re) + k * cx_dot(r, r_v),
        .a = -w * v * aim.im + k * cx_dot(r, r_a),
        .vv = w + k * (cx_abs2(r_v) + 2 * by_v * by_v * cx_dot(r, given)),
        .va = -w * aim.im + k * cx_dot(r_v, r_a),
        .aa = w * v * aim.re + k * (cx_abs2(r_a) + cx_dot(r, drawn)),
        .excess = r,
    };
    if (x->dispatch.count > 0) {
        const eo_complex s_v = cx_scale(k * by_v, cx_conj(cx_step(r_v, -by_v, r)));
        const eo_complex s_a = cx_scale(k * by_v, cx_conj(r_a));
        m.vv -= relief(&x->dispatch, s_v, s_v);
        m.va -= relief(&x->dispatch, s_v, s_a);
        m.aa -= relief(&x->dispatch, s_a, s_a);
    }
    return m;
}

/* In polar form the voltage band is a plain bound, so each step solves its quadratic model
 * exactly: a vanishing step proves the first-order conditions, and the pivots the second-order. */
static bool solve_by_newton(eo_bus_update *x, const eo_bus_target *t) {
    const double low = lowest_voltage(x->bus), high = highest_voltage(x->bus);
    eo_complex direction;
    double v = split(x->bus, x->voltage, &direction);
    for (int step = 0; step < NEWTON_STEPS; step++) {
        if (!dispatch_at(x, t, cx_scale(v, direction))) return false;
        const polar_model m = expand_polar(x, t, v, direction);
        const double by_aa = 1 / m.aa;
        const double slope = m.v - m.va * m.a * by_aa, curvature = m.vv - m.va * m.va * by_aa;
        const bool held = (v <= low && slope > 0) || (v >= high && slope < 0) || low >= high;
        if (!(m.aa > 0) || !(held || curvature > 0)) return false;
        const double next = held ? v : eo_clamp(v - slope / curvature, low, high);
        const double turn = -(m.a + m.va * (next - v)) * by_aa;
        const double length = fabs(next - v) + fabs(turn);
        if (length <= SETTLED) {
            x->voltage = cx_scale(v, direction);
            x->excess = cx_mul(m.excess, direction);
            return true;
        }
        if (!(length <= TRUSTED)) return false;
        const double half = turn * turn / 4; /* a rotation by Cayley's formula needs no sine */
        direction = cx_mul(direction, cx_scale(1 / (1 + half), cx(1 - half, turn)));
        v = next;
    }
    return false;
}

typedef struct {
    eo_bus_update *x;
    const eo_bus_target *target;
    /* One generator with a box and smooth costs has P and Q as variables. Otherwise S is set to
     * its best for each voltage, which leaves a function of the voltage that has no corners. */
    bool smooth;
} bus_problem;

static eo_complex excess_at(const bus_problem *b, eo_complex power, eo_complex voltage) {
    const eo_bus *bus = b->x->bus;
    const eo_complex given = cx_conj(cx_mul(cx_sub(power, load_of(bus)), cx_inverse(voltage)));
    return cx_sub(cx_sub(given, cx_mul(shunt_of(bus), voltage)), b->target->current);
}

/* All but the cost. This uses conj(r), whose first part is holomorphic in S and V. */
static void add_penalties(const bus_problem *b, eo_complex power, eo_complex voltage,
                          eo_smooth *f) {
    const double k = b->target->rho_i, w = b->target->rho_v;
    const eo_complex r = cx_conj(excess_at(b, power, voltage)), by_v = cx_inverse(voltage);
    const eo_complex shunt = shunt_of(b->x->bus), off = cx_sub(voltage, b->target->voltage);
    const eo_complex r_sv = cx_scale(-1, cx_mul(by_v, by_v));
    const eo_complex r_v = cx_mul(cx_sub(power, load_of(b->x->bus)), r_sv);
    const eo_complex r_vv = cx_scale(-2, cx_mul(r_v, by_v));
    const eo_complex axis[4] = {{1, 0}, {0, 1}, {1, 0}, {0, 1}};
    eo_complex first[4];
    for (int i = 0; i < 4; i++)
        first[i] = i < E ? cx_mul(by_v, axis[i])
                         : cx_sub(cx_mul(r_v, axis[i]), cx_conj(cx_mul(shunt, axis[i])));
    f->value = (k * cx_abs2(r) + w * cx_abs2(off)) / 2 - cx_dot(b->target->price, power);
    for (int i = 0; i < 4; i++) {
        f->gradient[i] = k * cx_dot(r, first[i]) +
                         (i < E ? -cx_dot(b->target->price, axis[i]) : w * cx_dot(off, axis[i]));
        for (int j = 0; j <= i; j++) {
            const eo_complex second = i < E ? cx(0, 0) : j < E ? r_sv : r_vv;
            const double curved = cx_dot(r, cx_mul(second, cx_mul(axis[i], axis[j])));
            f->hessian[i][j] = f->hessian[j][i] =
                k * (cx_dot(first[i], first[j]) + curved) + (i == j && i >= E ? w : 0);
        }
    }
}

static void add_smooth_costs(const eo_dispatch *d, const double *at, eo_smooth *f) {
    const eo_generator *g = d->outputs->cell.generator;
    for (int i = P; i <= Q; i++) {
        double slope, curvature;
        f->value +=
            eo_cost_at(i == P ? &g->cost_p : &g->cost_q, at[i], &slope, &curvature) / d->cost_scale;
        f->gradient[i] += slope / d->cost_scale;
        f->hessian[i][i] += curvature / d->cost_scale;
    }
}

static void add_best_dispatch(const eo_dispatch *d, eo_smooth *f) {
    f->value += eo_dispatch_cost(d) / d->cost_scale;
    for (int i = E; i <= F; i++)
        for (int j = E; j <= F; j++)
            f->hessian[i][j] -= relief(d, cx(f->hessian[i][P], f->hessian[i][Q]),
                                       cx(f->hessian[j][P], f->hessian[j][Q]));
}

static void evaluate(void *context, const double at[4], eo_smooth *out) {
    const bus_problem *b = context;
    const eo_complex voltage = {at[E], at[F]};
    if (b->smooth) {
        add_penalties(b, cx(at[P], at[Q]), voltage, out);
        add_smooth_costs(&b->x->dispatch, at, out);
    } else {
        dispatch_at(b->x, b->target, voltage);
        add_penalties(b, b->x->dispatch.total, voltage, out);
        add_best_dispatch(&b->x->dispatch, out);
    }
    out[1].value = cx_abs2(voltage);
    for (int i = E; i <= F; i++) {
        out[1].gradient[i] = 2 * at[i];
        out[1].hessian[i][i] = 2;
    }
}

eo_update_status eo_bus_update_solve_safely(eo_bus_update *x, const eo_bus_target *target) {
    const eo_bus *bus = x->bus;
    const eo_generator *g = bus->generators;
    bus_problem b = {x, target, bus->generator_count == 1 && !eo_is_shaped(g) &&
                                    !g->cost_p.piecewise && !g->cost_q.piecewise};
    const double low = lowest_voltage(bus), high = highest_voltage(bus);
    eo_ipm_problem problem = {.evaluate = evaluate, .context = &b, .constraint_count = 1,
                              .lower = {0, 0, -INFINITY, -INFINITY}, .c_lower = {low * low},
                              .upper = {0, 0, INFINITY, INFINITY}, .c_upper = {high * high}};
    if (b.smooth) {
        problem.lower[P] = g->p_min, problem.upper[P] = g->p_max;
        problem.lower[Q] = g->q_min, problem.upper[Q] = g->q_max;
    }
    eo_complex direction;
    double v = split(bus, target->voltage, &direction);
    dispatch_at(x, target, cx_scale(v, direction));
    eo_ipm_point point = {
        .x = {x->dispatch.total.re, x->dispatch.total.im, v * direction.re, v * direction.im}};
    const bool solved = eo_ipm_solve(&problem, &point) == EO_IPM_SOLVED;

    /* The barrier leaves each output just short of its limit; a last dispatch puts it there. */
    if (b.smooth) eo_dispatch_set(&x->dispatch, 0, cx(point.x[P], point.x[Q]));
    v = split(bus, cx(point.x[E], point.x[F]), &direction);
    x->voltage = cx_scale(v, direction);
    const bool settled = dispatch_at(x, target, x->voltage);
    x->excess = excess_at(&b, x->dispatch.total, x->voltage);
    return solved && settled ? EO_BY_INTERIOR_POINT : EO_UNSOLVED;
}

eo_update_status eo_bus_update_solve(eo_bus_update *x, const eo_bus_target *target) {
    if (solve_by_newton(x, target)) return EO_BY_NEWTON;
    const eo_update_status status = eo_bus_update_solve_safely(x, target);
    return status == EO_UNSOLVED && solve_by_newton(x, target) ? EO_BY_INTERIOR_POINT : status;
}

eo_complex eo_bus_update_price(const eo_bus_update *x, const eo_bus_target *target) {
    const eo_complex surplus = cx_conj(cx_mul(x->excess, cx_inverse(x->voltage)));
    return cx_step(target->price, -target->rho_i, surplus);
}
