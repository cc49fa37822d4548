#include "admm/line_update.h"

#include <math.h>
#include <string.h>

#include "common/arithmetic.h"
#include "common/dense.h"
#include "common/ipm.h"

enum { N = EO_IPM_VARIABLES, QUANTITIES = EO_LINE_QUANTITIES, LIMITS = 3, NEWTON_STEPS = 24 };

static const double SETTLED = 1e-12; /* a Newton step this short, in volts per unit, is the last */
static const double FIRMNESS = 0.6;  /* below a half, the reflection 2 y - s has no bound */
static const double MET = 1e-10;     /* a limit's excess, as a share or in radians, to overlook */
static const double NEAR_LIMIT = 1e-4; /* a start this close to a limit counts as held by it */

void eo_line_update_setup(eo_line_update *y, const eo_line *line) {
    const eo_complex z = cx_inverse(line->series), turn = {cos(line->shift), sin(line->shift)};
    const eo_complex up = cx_scale(line->tap, turn), down = cx_scale(1 / line->tap, turn);
    /* Angles repeat, so the shift counts in the turn that lies nearest to the limits. */
    const double middle = (line->angle_min + line->angle_max) / 2;
    const double near = isfinite(middle) ? middle : 0;
    const double shift = near + remainder(line->shift - near, EO_FULL_TURN);
    *y = (eo_line_update){
        .line = line,
        .basis = {{up, cx_mul(up, z)},
                  {cx_mul(down, line->shunt[0]),
                   cx_mul(down, cx_add(cx(1, 0), cx_mul(line->shunt[0], z)))},
                  {{1, 0}, {0, 0}},
                  {line->shunt[1], {-1, 0}}},
        .unshift = cx_conj(turn),
        .angle_min = line->angle_min - shift,
        .angle_max = line->angle_max - shift,
    };
}

/* The normal equations' matrix as L D L^H: [1 0; conj(lean) 1] diag(pivot) [1 lean; 0 1]. */
typedef struct {
    double pivot[2];
    eo_complex lean;
} factors;

/* False unless the prices leave the matrix at least FIRMNESS times what the rhos make it. */
static bool factor(const eo_line_update *y, const eo_line_target *t, factors *f) {
    double own[2] = {0, 0}, paid[2] = {0, 0};
    eo_complex own_mixed = {0, 0}, paid_mixed = {0, 0};
    for (int k = 0; k < QUANTITIES; k++) {
        const eo_complex *row = y->basis[k];
        own_mixed = cx_step(own_mixed, t->rho[k], cx_mul_conj(row[1], row[0]));
        for (int i = 0; i < 2; i++) own[i] += t->rho[k] * cx_abs2(row[i]);
    }
    for (int side = 0; side < 2; side++) {
        const eo_complex *v = y->basis[2 * side], *current = y->basis[2 * side + 1];
        const eo_complex c[2] = {cx_mul(t->price[side], current[0]),
                                 cx_mul(t->price[side], current[1])};
        paid_mixed = cx_add(paid_mixed, cx_add(cx_mul_conj(v[1], c[0]), cx_mul_conj(c[1], v[0])));
        for (int i = 0; i < 2; i++) paid[i] += 2 * cx_dot(v[i], c[i]);
    }
    const double spare = 1 - FIRMNESS, first = paid[0] + spare * own[0];
    const eo_complex mixed = cx_add(own_mixed, paid_mixed);
    f->pivot[0] = own[0] + paid[0];
    f->lean = cx_scale(1 / f->pivot[0], mixed);
    f->pivot[1] = own[1] + paid[1] - cx_dot(mixed, f->lean);
    return first > 0 &&
           first * (paid[1] + spare * own[1]) > cx_abs2(cx_step(paid_mixed, spare, own_mixed));
}

static void expand(const eo_line_update *y, eo_complex voltage, eo_complex through, eo_complex *q) {
    for (int k = 0; k < QUANTITIES; k++)
        q[k] = cx_add(cx_mul(y->basis[k][0], voltage), cx_mul(y->basis[k][1], through));
}

static void project(const eo_line_update *y, const eo_line_target *t, const factors *f,
                    eo_complex *result) {
    eo_complex pull[2] = {{0, 0}, {0, 0}};
    for (int k = 0; k < QUANTITIES; k++)
        for (int i = 0; i < 2; i++)
            pull[i] = cx_step(pull[i], t->rho[k], cx_mul_conj(t->value[k], y->basis[k][i]));
    const eo_complex through =
        cx_scale(1 / f->pivot[1], cx_sub(pull[1], cx_mul_conj(pull[0], f->lean)));
    const eo_complex voltage = cx_sub(cx_scale(1 / f->pivot[0], pull[0]), cx_mul(f->lean, through));
    expand(y, voltage, through, result);
}

static eo_complex across(const eo_line_update *y, const eo_complex *q) {
    return cx_mul(cx_mul_conj(q[0], q[2]), y->unshift);
}

static bool within_limits(const eo_line_update *y, const eo_complex *q, double margin) {
    const eo_line *line = y->line;
    for (int k = 0; k < QUANTITIES; k += 2) {
        const double flow = cx_abs2(q[k + 1]) * (line->rates_current ? 1 : cx_abs2(q[k]));
        if (flow > (1 - margin) * line->rating * line->rating) return false;
    }
    const eo_complex turn = across(y, q);
    const double room = eo_min(y->angle_max, -y->angle_min) - margin;
    if (turn.re > 0 && fabs(turn.im) <= room * turn.re) return true; /* as tan x >= x */
    const double angle = atan2(turn.im, turn.re);
    return !(angle < y->angle_min + margin || angle > y->angle_max - margin);
}

/* The variables measure the way from the projection, scaled to make the objective |x|^2 / 2. */
typedef struct {
    const eo_line_update *y;
    eo_complex origin[QUANTITIES], slope[QUANTITIES][N];
} line_problem;

static void quantities_at(const line_problem *p, const double *x, eo_complex *q) {
    for (int k = 0; k < QUANTITIES; k++) {
        q[k] = p->origin[k];
        for (int i = 0; i < N; i++) q[k] = cx_step(q[k], x[i], p->slope[k][i]);
    }
}

/* The squared flow at one side, as a share of the squared rating. */
static void expand_loading(const line_problem *p, const eo_complex *q, int side, eo_smooth *c) {
    const eo_complex voltage = q[2 * side], *dv = p->slope[2 * side];
    const eo_complex current = q[2 * side + 1], *di = p->slope[2 * side + 1];
    const double scale = 1 / (p->y->line->rating * p->y->line->rating);
    const double by_voltage = p->y->line->rates_current ? 0 : 2 * scale;
    const double vv = p->y->line->rates_current ? scale : scale * cx_abs2(voltage);
    const double ii = cx_abs2(current);
    double vv_slope[N], ii_slope[N];
    c->value = vv * ii;
    for (int i = 0; i < N; i++) {
        vv_slope[i] = by_voltage * cx_dot(voltage, dv[i]);
        ii_slope[i] = 2 * cx_dot(current, di[i]);
        c->gradient[i] = vv_slope[i] * ii + vv * ii_slope[i];
        for (int j = 0; j <= i; j++)
            c->hessian[i][j] = c->hessian[j][i] =
                by_voltage * cx_dot(dv[i], dv[j]) * ii + 2 * vv * cx_dot(di[i], di[j]) +
                vv_slope[i] * ii_slope[j] + vv_slope[j] * ii_slope[i];
    }
}

/* The angle is Im(log V0 - log V1). */
static void expand_angle(const line_problem *p, const eo_complex *q, eo_smooth *c) {
    const eo_complex turn = across(p->y, q), by_from = cx_inverse(q[0]), by_to = cx_inverse(q[2]);
    eo_complex from[N], to[N];
    c->value = atan2(turn.im, turn.re);
    for (int i = 0; i < N; i++) {
        from[i] = cx_mul(p->slope[0][i], by_from);
        to[i] = cx_mul(p->slope[2][i], by_to);
        c->gradient[i] = from[i].im - to[i].im;
        for (int j = 0; j <= i; j++)
            c->hessian[i][j] = c->hessian[j][i] =
                cx_mul(to[i], to[j]).im - cx_mul(from[i], from[j]).im;
    }
}

static bool is_rated(const eo_line_update *y) { return isfinite(y->line->rating); }
static bool is_angle_limited(const eo_line_update *y) {
    return isfinite(y->angle_min) || isfinite(y->angle_max);
}

static void evaluate(void *context, const double x[N], eo_smooth *out) {
    const line_problem *p = context;
    eo_complex q[QUANTITIES];
    quantities_at(p, x, q);
    for (int i = 0; i < N; i++) {
        out->value += x[i] * x[i] / 2;
        out->gradient[i] = x[i];
        out->hessian[i][i] = 1;
    }
    for (int side = 0; side < 2 && is_rated(p->y); side++) expand_loading(p, q, side, ++out);
    if (is_angle_limited(p->y)) expand_angle(p, q, ++out);
}

static eo_ipm_problem pose(line_problem *p, const factors *f) {
    const eo_line_update *y = p->y;
    const double stretch = sqrt(f->pivot[0] / f->pivot[1]);
    for (int k = 0; k < QUANTITIES; k++) {
        p->slope[k][0] = y->basis[k][0];
        p->slope[k][2] = cx_scale(stretch, cx_sub(y->basis[k][1], cx_mul(y->basis[k][0], f->lean)));
        for (int i = 0; i < N; i += 2) p->slope[k][i + 1] = cx_times_j(p->slope[k][i]);
    }
    eo_ipm_problem problem = {.evaluate = evaluate, .context = p};
    int *count = &problem.constraint_count;
    for (int i = 0; i < N; i++) problem.lower[i] = -INFINITY, problem.upper[i] = INFINITY;
    for (; *count < 2 && is_rated(y); ++*count)
        problem.c_lower[*count] = -INFINITY, problem.c_upper[*count] = 1;
    if (is_angle_limited(y)) {
        problem.c_lower[*count] = y->angle_min;
        problem.c_upper[(*count)++] = y->angle_max;
    }
    return problem;
}

typedef struct {
    double x[N], multiplier[LIMITS];
    int held[LIMITS]; /* 1 at the upper limit, -1 at the lower, or 0 */
} active_set;

/* Lets go of a limit that pulls the wrong way, or else holds the one that is broken most.
 * False if there is neither. */
static bool revise(const eo_ipm_problem *p, const eo_smooth *c, active_set *a) {
    int worst = -1;
    double most = MET;
    for (int k = 0; k < p->constraint_count; k++) {
        if (a->held[k] * a->multiplier[k] < 0) {
            a->multiplier[k] = a->held[k] = 0;
            return true;
        }
        const double excess = eo_max(c[k].value - p->c_upper[k], p->c_lower[k] - c[k].value);
        if (!a->held[k] && excess > most) most = excess, worst = k;
    }
    if (worst >= 0) a->held[worst] = c[worst].value > p->c_upper[worst] ? 1 : -1;
    return worst >= 0;
}

/* One Newton step with the held limits as equalities. Returns its length, or NaN unless the
 * Lagrangian is convex and those limits are independent. */
static double step_on_limits(const eo_ipm_problem *p, const eo_smooth *c, active_set *a) {
    double hessian[N * N] = {0}, schur[LIMITS * LIMITS], way[LIMITS][N], step[N], force[LIMITS];
    int held[LIMITS], m = 0;
    for (int k = 0; k < p->constraint_count; k++)
        if (a->held[k]) held[m++] = k;
    for (int i = 0; i < N; i++) {
        step[i] = -a->x[i];
        hessian[i * N + i] = 1;
        for (int k = 0; k < m; k++)
            for (int j = 0; j <= i; j++)
                hessian[i * N + j] += a->multiplier[held[k]] * c[held[k]].hessian[i][j];
    }
    if (!eo_ldl_factor(N, hessian)) return NAN;
    eo_ldl_solve(N, hessian, step);
    for (int k = 0; k < m; k++) {
        const int limit = held[k];
        memcpy(way[k], c[limit].gradient, sizeof way[k]);
        eo_ldl_solve(N, hessian, way[k]);
        force[k] = c[limit].value - (a->held[limit] > 0 ? p->c_upper : p->c_lower)[limit];
        force[k] += eo_dot(N, c[limit].gradient, step);
        for (int j = 0; j <= k; j++) schur[k * m + j] = eo_dot(N, c[limit].gradient, way[j]);
    }
    if (!eo_ldl_factor(m, schur)) return NAN;
    eo_ldl_solve(m, schur, force);
    for (int k = 0; k < m; k++) {
        a->multiplier[held[k]] = force[k];
        for (int i = 0; i < N; i++) step[i] -= force[k] * way[k][i];
    }
    for (int i = 0; i < N; i++) a->x[i] += step[i];
    return sqrt(eo_dot(N, step, step));
}

static bool solve_by_newton(const eo_ipm_problem *p, double *x) {
    active_set a = {0};
    double length = 0;
    for (int step = 0; step < NEWTON_STEPS && !isnan(length); step++) {
        eo_smooth at[1 + LIMITS] = {0};
        evaluate(p->context, a.x, at);
        if (length <= sqrt(SETTLED) && !revise(p, at + 1, &a) && length <= SETTLED) {
            memcpy(x, a.x, sizeof a.x);
            return true;
        }
        length = step_on_limits(p, at + 1, &a);
    }
    return false;
}

eo_update_status eo_line_update_solve(const eo_line_update *y, const eo_line_target *target,
                                      eo_complex result[QUANTITIES]) {
    factors f;
    if (!factor(y, target, &f)) return EO_TOO_SOFT;
    project(y, target, &f, result);
    if (within_limits(y, result, 0)) return EO_BY_NEWTON;

    line_problem p = {.y = y};
    memcpy(p.origin, result, sizeof p.origin);
    const eo_ipm_problem problem = pose(&p, &f);
    eo_ipm_point point = {0};
    eo_update_status status = EO_BY_NEWTON;
    if (!solve_by_newton(&problem, point.x))
        status = eo_ipm_solve(&problem, &point) == EO_IPM_SOLVED ? EO_BY_INTERIOR_POINT
                                                                 : EO_UNSOLVED;
    quantities_at(&p, point.x, result);
    return status;
}

bool eo_line_update_multipliers(const eo_line_update *y, int side, const eo_complex end[2],
                                const eo_complex price[2], eo_complex multiplier[2]) {
    const eo_complex *v = y->basis[2 * side], *i = y->basis[2 * side + 1];
    const eo_complex inverse = cx_inverse(cx_sub(cx_mul(v[0], i[1]), cx_mul(v[1], i[0])));
    const eo_complex voltage = cx_mul(cx_sub(cx_mul(end[0], i[1]), cx_mul(v[1], end[1])), inverse);
    const eo_complex through = cx_mul(cx_sub(cx_mul(v[0], end[1]), cx_mul(end[0], i[0])), inverse);
    eo_complex q[QUANTITIES], pull[2] = {{0, 0}, {0, 0}};
    expand(y, voltage, through, q);
    if (!within_limits(y, q, NEAR_LIMIT)) return false;
    for (int k = 0; k < QUANTITIES; k++) {
        const eo_complex paid = cx_mul(q[k ^ 1], k % 2 ? cx_conj(price[k / 2]) : price[k / 2]);
        for (int j = 0; j < 2; j++) pull[j] = cx_add(pull[j], cx_mul_conj(paid, y->basis[k][j]));
    }
    multiplier[0] = cx_mul_conj(pull[1], cx_inverse(y->basis[0][1]));
    multiplier[1] = cx_sub(pull[0], cx_mul_conj(multiplier[0], y->basis[0][0]));
    return true;
}
