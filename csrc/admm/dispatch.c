#include "admm/dispatch.h"

#include <math.h>
#include <stddef.h>

#include "common/arithmetic.h"

/* The least curvature that a step assumes, as a share of the stiffness. It lets generators with
 * linear costs trade until one meets a corner, and has no bearing on the answer. */
static const double FLATTEST = 1e-9;
static const double ROUNDING = 1e-14;  /* of a price, relative to the terms that make it up */
static const double NO_PRICE = 1e-100; /* ends the approach to a price of exactly zero */
static const double RELEASE = 10;      /* times the unsettled force, so that a release does move */
static const double SAME_AXIS = 1e-12; /* the sine between two limits that are one */
static const double STRAIGHT = 1e-5;   /* radians: on a shorter arc, rounding hides the fall */
enum { BASE_STEPS = 60, STEPS_PER_CORNER = 8 }; /* far more than a bounded problem takes */

#define EACH_OUTPUT(u, d) for (eo_output *u = (d)->outputs; u < (d)->outputs + (d)->count; u++)
#define EACH_AXIS(a, u) for (eo_axis *a = (u)->axes; a < (u)->axes + (u)->axis_count; a++)

static double part_of(eo_complex z, int i) { return i == EO_P ? z.re : z.im; }

/* Finds the smooth stretch of the cost of P or Q that lies above or below the present output. */
static void find_stretch(const eo_dispatch *d, eo_output *u, int i, bool upwards) {
    const eo_generator *g = u->cell.generator;
    const eo_cost *cost = i == EO_P ? &g->cost_p : &g->cost_q;
    const double level = part_of(u->power, i);
    double low = i == EO_P ? g->p_min : g->q_min, high = i == EO_P ? g->p_max : g->q_max;
    double slope = 0, curvature = 0;
    if (cost->piecewise) {
        const double *segment = cost->data;
        for (int k = 1; k < cost->count - 1; k++) {
            const double corner = cost->data[2 * k];
            const bool passed = upwards ? corner <= level : corner < level;
            if (eo_is_beyond_circle(g, fabs(corner)) ? corner < 0 : passed) {
                low = eo_max(low, corner);
                segment += 2;
            } else {
                high = eo_min(high, corner);
            }
        }
        slope = (segment[3] - segment[1]) / (segment[2] - segment[0]);
    } else if (cost->count > 0) {
        eo_cost_at(cost, level, &slope, &curvature);
    }
    if (g->s_max == 0) low = high = 0;
    u->cell.low[i] = low, u->cell.high[i] = high;
    u->slope[i] = slope / d->cost_scale, u->curvature[i] = curvature / d->cost_scale;
    if (i == EO_Q && d->restraint > 0 && low < high) {
        const double spring = d->restraint / eo_min(g->q_max - g->q_min, 2 * g->s_max);
        u->slope[i] += spring * level, u->curvature[i] += spring;
    }
}

static eo_axis axis_along(const eo_output *u, eo_complex d) {
    return (eo_axis){d, d.re * u->slope[EO_P] + d.im * u->slope[EO_Q],
                     d.re * d.re * u->curvature[EO_P] + d.im * d.im * u->curvature[EO_Q]};
}

static void add_axis(eo_output *u, eo_complex d) { u->axes[u->axis_count++] = axis_along(u, d); }

/* Takes the cell and the axes from the limits that the output lies on. */
static void locate(const eo_dispatch *d, eo_output *u) {
    eo_complex first, other;
    int index = 0;
    for (int i = EO_P; i <= EO_Q; i++) find_stretch(d, u, i, true);
    u->axis_count = 0;
    u->on_arc = false;
    if (!u->shaped || !eo_region_next_tangent(&u->cell, u->power, &index, &first)) {
        for (int i = EO_P; i <= EO_Q; i++)
            if (u->cell.low[i] < part_of(u->power, i) && part_of(u->power, i) < u->cell.high[i])
                add_axis(u, cx(i == EO_P, i == EO_Q));
        return;
    }
    u->on_arc = eo_region_is_arc(&u->cell, u->power, first);
    while (eo_region_next_tangent(&u->cell, u->power, &index, &other))
        if (u->on_arc || fabs(cx_dot(cx_times_j(first), other)) > SAME_AXIS) return;
    add_axis(u, first);
}

static void add_up(eo_dispatch *d) {
    d->total = cx(0, 0);
    EACH_OUTPUT(u, d) d->total = cx_add(d->total, u->power);
}

void eo_dispatch_setup(eo_dispatch *d, const eo_bus *bus, double cost_scale, eo_output *outputs) {
    *d = (eo_dispatch){outputs, 0, BASE_STEPS, .cost_scale = cost_scale};
    for (const eo_generator *g = bus->generators; d->count < bus->generator_count; g++) {
        const bool shaped = eo_is_shaped(g) && g->s_max > 0;
        outputs[d->count++] = (eo_output){.cell.generator = g, .shaped = shaped};
        eo_dispatch_set(d, d->count - 1, cx(0, 0));
        const int corners = 2 + g->cost_p.count + g->cost_q.count + g->capability_count;
        d->max_steps += STEPS_PER_CORNER * (corners + 2 * shaped);
    }
}

void eo_dispatch_set(eo_dispatch *d, int generator, eo_complex power) {
    eo_output *u = &d->outputs[generator];
    u->power = power;
    d->impossible |= !eo_region_project(u->cell.generator, &u->power);
    locate(d, u);
    add_up(d);
}

void eo_dispatch_restrain(eo_dispatch *d, double restraint) {
    d->restraint = restraint;
    EACH_OUTPUT(u, d) locate(d, u);
}

eo_complex eo_dispatch_output(const eo_dispatch *d, int generator) {
    return d->outputs[generator].power;
}

double eo_dispatch_cost(const eo_dispatch *d) {
    double cost = 0, slope, curvature;
    EACH_OUTPUT(u, d) {
        cost += eo_cost_at(&u->cell.generator->cost_p, u->power.re, &slope, &curvature);
        cost += eo_cost_at(&u->cell.generator->cost_q, u->power.im, &slope, &curvature);
    }
    return cost;
}

/* What a unit step along the axis would earn at this price, beyond its cost. */
static double profit(const eo_axis *axis, eo_complex price) {
    return cx_dot(price, axis->direction) - axis->slope;
}

/* The circle adds its multiplier over its radius. The whole force stands in for that multiplier:
 * the two agree at the answer, and elsewhere the force errs towards shorter steps. */
static double inverse_curvature(const eo_output *u, const eo_axis *axis, eo_complex price,
                                double stiffness) {
    double curvature = axis->curvature;
    if (u->on_arc) {
        const eo_complex force = cx_sub(price, cx(u->slope[EO_P], u->slope[EO_Q]));
        curvature += sqrt(cx_abs2(force)) / u->cell.generator->s_max;
    }
    return 1 / eo_max(curvature, FLATTEST * stiffness);
}

/* Updates `response`, and returns the fall of the price in a Newton step along all axes. */
static eo_complex price_fall(eo_dispatch *d, eo_complex price, double stiffness) {
    const double slack = 1 / stiffness;
    double pp = slack, pq = 0, qq = slack;
    eo_complex wanted = {0, 0};
    EACH_OUTPUT(u, d) EACH_AXIS(axis, u) {
        const eo_complex along =
            cx_scale(inverse_curvature(u, axis, price, stiffness), axis->direction);
        pp += along.re * axis->direction.re;
        pq += along.re * axis->direction.im;
        qq += along.im * axis->direction.im;
        wanted = cx_step(wanted, profit(axis, price), along);
    }
    const double inverse = 1 / (pp * qq - pq * pq);
    d->response[0][0] = slack * (1 - slack * qq * inverse);
    d->response[1][1] = slack * (1 - slack * pp * inverse);
    d->response[0][1] = d->response[1][0] = slack * slack * pq * inverse;
    /* Elimination, unlike Cramer's rule, keeps the digits along a slanted axis. */
    const double q_fall = (wanted.im - pq / pp * wanted.re) * pp * inverse;
    return cx((wanted.re - pq * q_fall) / pp, q_fall);
}

static eo_room room_for(const eo_output *u, eo_complex step, bool arc) {
    eo_room room = {INFINITY, -1};
    if (u->shaped) return cx_abs2(step) > 0 ? eo_region_room(&u->cell, u->power, step, arc) : room;
    for (int i = EO_P; i <= EO_Q; i++) {
        const double move = part_of(step, i);
        const double gap = (move > 0 ? u->cell.high : u->cell.low)[i] - part_of(u->power, i);
        if (room.length * fabs(move) > fabs(gap)) room = (eo_room){gap / move, i};
    }
    return room;
}

/* Where a part of the step leads. `side` is the side of the cell that it ends on, if any. */
static eo_complex stepped(const eo_output *u, double length, int side) {
    eo_complex moved = cx_step(u->power, length, u->step);
    if (u->on_arc) moved = cx_scale(u->cell.generator->s_max / sqrt(cx_abs2(moved)), moved);
    double level[2];
    for (int i = EO_P; i <= EO_Q; i++) {
        const double low = u->cell.low[i], high = u->cell.high[i];
        level[i] = eo_clamp(part_of(moved, i), low, high);
        if (i == side) level[i] = level[i] - low < high - level[i] ? low : high;
    }
    return cx(level[EO_P], level[EO_Q]);
}

/* Whether a part of the step raises the objective, as it can where arcs leave their tangents. */
static bool overshoots(const eo_dispatch *d, double length, eo_complex price, double stiffness) {
    eo_complex total = {0, 0};
    double rise = 0;
    EACH_OUTPUT(u, d) {
        if (u->axis_count == 0) continue;
        const eo_complex change = cx_sub(stepped(u, length, -1), u->power);
        const eo_axis along = axis_along(u, change);
        rise += along.curvature / 2 - profit(&along, price);
        total = cx_add(total, change);
    }
    return rise + stiffness / 2 * cx_abs2(total) > 0;
}

/* Takes the Newton step, or as much of it as the first limit allows. True if none stopped it. */
static bool move(eo_dispatch *d, eo_complex price, eo_complex fall, double stiffness) {
    const eo_output *blocked = NULL;
    eo_room least = {1, -1};
    double turn = 0; /* the longest step along an arc, in radii */
    EACH_OUTPUT(u, d) {
        u->step = cx(0, 0);
        EACH_AXIS(axis, u) {
            const double force = profit(axis, price) - cx_dot(fall, axis->direction);
            const double distance = force * inverse_curvature(u, axis, price, stiffness);
            u->step = cx_step(u->step, distance, axis->direction);
        }
        const eo_room room = room_for(u, u->step, u->on_arc);
        if (room.length < least.length) least = room, blocked = u;
        if (u->on_arc) turn = eo_max(turn, sqrt(cx_abs2(u->step)) / u->cell.generator->s_max);
    }
    while (least.length * turn > STRAIGHT && overshoots(d, least.length, price, stiffness))
        least.length = eo_min(least.length, 1 / turn) / 2, blocked = NULL;
    EACH_OUTPUT(u, d) {
        if (u->axis_count == 0) continue;
        u->power = stepped(u, least.length, u == blocked ? least.side : -1);
        locate(d, u);
    }
    add_up(d);
    return blocked == NULL;
}

/* The best way found so far to leave a limit. */
typedef struct {
    const eo_dispatch *dispatch;
    eo_complex price;
    double gain;
    eo_output *output;
    eo_complex direction;
} release;

/* Turns to the stretches of cost that lie in a direction. */
static void face(const eo_dispatch *d, eo_output *u, eo_complex way) {
    const eo_generator *g = u->cell.generator;
    if (g->cost_p.piecewise && way.re != 0) find_stretch(d, u, EO_P, way.re > 0);
    if (g->cost_q.piecewise && way.im != 0) find_stretch(d, u, EO_Q, way.im > 0);
}

static bool is_arc(const eo_output *u, eo_complex d) {
    return u->shaped && eo_region_is_arc(&u->cell, u->power, d);
}

static void try_both_ways(release *best, eo_output *u, eo_complex tangent) {
    for (int sign = -1; sign <= 1; sign += 2) {
        const eo_complex d = cx_scale(sign, tangent);
        face(best->dispatch, u, d);
        const eo_axis axis = axis_along(u, d);
        const double gain = profit(&axis, best->price);
        if (gain > best->gain && room_for(u, d, is_arc(u, d)).length > 0)
            best->gain = gain, best->output = u, best->direction = d;
    }
    face(best->dispatch, u, cx(1, 1)); /* as `locate` left it */
}

/* Frees the generator that gains most by leaving a limit. False if none gains more than `least`. */
static bool release_best(eo_dispatch *d, eo_complex price, double least, bool arcs_only) {
    release best = {d, price, least, NULL, {0, 0}};
    EACH_OUTPUT(u, d) {
        eo_complex tangent;
        int index = 0;
        if (u->axis_count == 2 || (arcs_only && !(u->on_arc && u->axis_count))) continue;
        while (u->shaped && eo_region_next_tangent(&u->cell, u->power, &index, &tangent))
            try_both_ways(&best, u, tangent);
        for (int i = EO_P; i <= EO_Q; i++) try_both_ways(&best, u, cx(i == EO_P, i == EO_Q));
    }
    eo_output *u = best.output;
    if (u == NULL) return false;
    face(d, u, best.direction);
    if (u->shaped) u->axis_count = 0;
    u->on_arc = is_arc(u, best.direction);
    add_axis(u, best.direction);
    return true;
}

bool eo_dispatch_solve(eo_dispatch *d, eo_complex estimate, eo_complex target, double stiffness) {
    bool full_step = false;
    for (int step = 0; step < d->max_steps && !d->impossible; step++) {
        const eo_complex price = cx_step(estimate, stiffness, cx_sub(target, d->total));
        double size = fabs(target.re) + fabs(target.im), unsettled = 0;
        double terms = fabs(estimate.re) + fabs(estimate.im);
        EACH_OUTPUT(u, d) {
            const double power = fabs(u->power.re) + fabs(u->power.im);
            size += power;
            if (u->shaped) terms += fabs(u->slope[EO_P]) + fabs(u->slope[EO_Q]);
            EACH_AXIS(axis, u) {
                terms += fabs(axis->curvature) * power;
                unsettled = eo_max(unsettled, fabs(profit(axis, price)));
            }
        }
        const double noise = ROUNDING * (stiffness * size + terms) + NO_PRICE;
        /* Steps settle slowly on an arc that ought to be left, so a release need not wait. */
        const bool settled = unsettled <= noise;
        const bool released = (settled || full_step) &&
                              release_best(d, price, RELEASE * eo_max(noise, unsettled), !settled);
        const eo_complex fall = price_fall(d, price, stiffness);
        if (!released && settled) return true;
        full_step = move(d, price, fall, stiffness);
    }
    return false;
}
