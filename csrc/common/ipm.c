/* Each constraint gets a slack, c(x) - s = 0, that takes over its bounds, so that variables and
 * slacks are treated alike. Functions are scaled to derivatives of about one at the start. */
#include "common/ipm.h"

#include <math.h>
#include <string.h>

#include "common/arithmetic.h"
#include "common/dense.h"

enum { N = EO_IPM_VARIABLES, M = EO_IPM_CONSTRAINTS, MAX_STEPS = 80, MAX_HALVINGS = 24 };
enum { MAX_SHORT_STEPS = 6 };

static const double TOLERANCE = 1e-11;    /* of the scaled first-order conditions */
static const double ACCEPTABLE = 1e-8;    /* suffices when rounding allows no more */
static const double FINAL_MU = 1e-14;     /* even a weakly active bound is met within its root */
static const double COLD_MU = 1e-3, WARM_MU = 1e-8;
static const double ARMIJO = 1e-4;        /* the share of the predicted decrease to achieve */
static const double DEPENDENT = 1e-13;    /* keeps the system regular if equalities repeat */
static const double STIFFEST = 1e7;       /* a constraint's weight in the test for convexity */
static const double HUGE_MULTIPLIER = 1e9; /* the mark of constraints that cannot be met */
static const double NO_SCALE = 1e-100, NO_BARRIER = 1e-30; /* as good as zero, but safe to invert */
static const double SAME_BOUND = 1e-14, ROUNDING = 1e-15;  /* a few ulps, of a bound or the merit */
static const double RESTORED = 1e-6; /* a distance from feasibility that a new attempt can close */

/* mu falls by MU_FALL or faster, once the error is within CENTRED times mu. A step leaves between
 * LEAST_LEFT and MOST_LEFT of each gap: mu itself, which keeps convergence superlinear. */
static const double MU_FALL = 0.02, CENTRED = 30, LEAST_LEFT = 1e-6, MOST_LEFT = 1e-2;
/* The Hessian's shift starts below the last one, and grows until the Hessian is convex. */
static const double LEAST_SHIFT = 1e-8, SHIFT_GROWTH = 8, LARGEST_SHIFT = 1e20;
/* Regularisation starts after a step that was cut twice, and fades faster than it grows. */
static const double FIRST_REGULARISATION = 1e-2, LAST_REGULARISATION = 1e-4, GROWTH = 10, FADE = 30;
/* The penalty is exact only if its weight exceeds the multipliers. */
static const double PENALTY_MARGIN = 1.5, LEAST_PENALTY = 1e-6;
static const double NEAR_SOLUTION = 1e-5; /* where rounding hides the merit's fall */
static const double SHORT_STEP = 1e-3;    /* MAX_SHORT_STEPS of these in a row mean a jam */

/* One finite bound. The gap is carried along, since subtracting would lose its digits. */
typedef struct {
    int index;
    double sign, gap, multiplier; /* gap = sign (z[index] - bound) */
} bound;

typedef struct {
    double z[N + M], y[M]; /* variables then slacks; the constraints' multipliers */
    bound bounds[2 * (N + M)];
    eo_smooth at[1 + M];
} iterate;

typedef struct {
    const eo_ipm_problem *problem;
    int m, bound_count;
    bool fixed[N + M];
    double scale[1 + M], mu;
    double shift; /* what the Hessian's diagonal last needed, to be convex */
    double regularisation; /* added to it as well after steps that proved far too long */
    iterate now;
} solver;

typedef struct {
    double z[N + M], y[M];
} direction;

static void evaluate(const eo_ipm_problem *problem, const double *x, eo_smooth *at) {
    memset(at, 0, (size_t)(1 + problem->constraint_count) * sizeof *at);
    problem->evaluate(problem->context, x, at);
}

static void apply_scales(const solver *s, eo_smooth *at) {
    for (int k = 0; k <= s->m; k++) {
        at[k].value *= s->scale[k];
        for (int i = 0; i < N; i++) {
            at[k].gradient[i] *= s->scale[k];
            for (int j = 0; j < N; j++) at[k].hessian[i][j] *= s->scale[k];
        }
    }
}

static double scale_of(const solver *s, const eo_smooth *f) {
    double size = 0;
    for (int i = 0; i < N; i++)
        if (!s->fixed[i])
            size = eo_max(size, eo_max(fabs(f->gradient[i]), fabs(f->hessian[i][i])));
    return size > NO_SCALE ? 1 / size : 1;
}

/* Puts z[index] strictly within its bounds and records those. */
static void place(solver *s, int index, double value, double low, double high, double pull) {
    s->fixed[index] = isfinite(low) && high - low <= SAME_BOUND * fabs(low);
    if (s->fixed[index]) {
        s->now.z[index] = low;
        return;
    }
    const double margin = eo_min(s->mu / eo_max(fabs(pull), sqrt(s->mu)), (high - low) / 4);
    const double z = s->now.z[index] = eo_clamp(value, low + margin, high - margin);
    const double gaps[2] = {eo_max(z - low, margin), eo_max(high - z, margin)};
    for (int side = 0; side < 2; side++)
        if (isfinite(gaps[side]))
            s->now.bounds[s->bound_count++] =
                (bound){index, side ? -1 : 1, gaps[side], s->mu / gaps[side]};
}

static void begin(solver *s, const eo_ipm_problem *p, const eo_ipm_point *from, bool warm) {
    iterate *now = &s->now;
    s->problem = p;
    s->m = p->constraint_count;
    s->mu = warm ? WARM_MU : COLD_MU;
    s->shift = s->regularisation = 0;
    s->bound_count = 0;
    for (int i = 0; i < N; i++) place(s, i, from->x[i], p->lower[i], p->upper[i], 0);
    evaluate(p, now->z, now->at);
    for (int k = 0; k <= s->m; k++) s->scale[k] = scale_of(s, &now->at[k]);
    apply_scales(s, now->at);
    for (int k = 0; k < s->m; k++) {
        const double scale = s->scale[1 + k];
        now->y[k] = warm ? from->multiplier[k] * s->scale[0] / scale : 0;
        place(s, N + k, now->at[1 + k].value, scale * p->c_lower[k], scale * p->c_upper[k],
              now->y[k]);
    }
    for (bound *b = now->bounds; warm && b < now->bounds + s->bound_count; b++)
        if (b->index < N)
            b->multiplier =
                eo_max(b->multiplier, -b->sign * from->bound_multiplier[b->index] * s->scale[0]);
}

/* The gradient of f + y (c - s), which leaves the bounds out. */
static void lagrangian_gradient(const solver *s, const iterate *it, double *gradient) {
    memcpy(gradient, it->at[0].gradient, sizeof it->at[0].gradient);
    for (int k = 0; k < s->m; k++) {
        for (int i = 0; i < N; i++) gradient[i] += it->y[k] * it->at[1 + k].gradient[i];
        gradient[N + k] = -it->y[k];
    }
}

static double infeasibility(const solver *s, const iterate *it) {
    double sum = 0;
    for (int k = 0; k < s->m; k++) {
        const double excess = it->at[1 + k].value - it->z[N + k];
        sum += excess * excess;
    }
    return sqrt(sum);
}

static double multiplier_size(const solver *s, const double *y) {
    double sum = 0;
    for (int k = 0; k < s->m; k++) sum += y[k] * y[k];
    return sqrt(sum);
}

/* How far the barrier problem's first-order conditions are from holding; NaN if undefined. */
static double kkt_error(const solver *s, const iterate *it) {
    double gradient[N + M], stationarity = 0, centrality = 0;
    lagrangian_gradient(s, it, gradient);
    for (const bound *b = it->bounds; b < it->bounds + s->bound_count; b++) {
        gradient[b->index] -= b->sign * b->multiplier;
        centrality = eo_max(centrality, fabs(b->gap * b->multiplier - s->mu));
    }
    for (int i = 0; i < N + s->m; i++)
        if (!s->fixed[i]) stationarity += fabs(gradient[i]);
    return stationarity / (1 + multiplier_size(s, it->y)) + infeasibility(s, it) + centrality;
}

static double merit(const solver *s, const iterate *it, double weight) {
    double value = it->at[0].value + weight * infeasibility(s, it);
    for (int b = 0; b < s->bound_count; b++) value -= s->mu * log(it->bounds[b].gap);
    return value;
}

/* The Newton system with bounds and slacks eliminated:  [H J^T; J -dual] (dx, dy) = rhs,
 * where `dual` is the inverse of each slack's barrier Hessian. */
typedef struct {
    double hessian[N][N], jacobian[M][N], dual[M], gradient[N + M];
} newton_system;

static void assemble(const solver *s, newton_system *sys) {
    const iterate *now = &s->now;
    double barrier[N + M] = {0};
    lagrangian_gradient(s, now, sys->gradient);
    for (const bound *b = now->bounds; b < now->bounds + s->bound_count; b++) {
        barrier[b->index] += b->multiplier / b->gap;
        sys->gradient[b->index] -= b->sign * s->mu / b->gap;
    }
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < N; j++) {
            double entry = now->at[0].hessian[i][j];
            for (int k = 0; k < s->m; k++) entry += now->y[k] * now->at[1 + k].hessian[i][j];
            sys->hessian[i][j] = s->fixed[i] || s->fixed[j] ? i == j : entry;
        }
        sys->hessian[i][i] += barrier[i];
        for (int k = 0; k < s->m; k++)
            sys->jacobian[k][i] = s->fixed[i] ? 0 : now->at[1 + k].gradient[i];
        if (s->fixed[i]) sys->gradient[i] = 0;
    }
    for (int k = 0; k < s->m; k++)
        sys->dual[k] = s->fixed[N + k] ? 0 : 1 / eo_max(barrier[N + k], NO_BARRIER);
}

/* Whether the Hessian is positive definite along the directions that the constraints allow. */
static bool is_convex(const solver *s, const newton_system *sys, double shift) {
    double a[N * N];
    memcpy(a, sys->hessian, sizeof a);
    for (int i = 0; i < N; i++) a[i * N + i] += shift;
    for (int k = 0; k < s->m; k++) {
        const double weight = 1 / eo_max(sys->dual[k], 1 / STIFFEST);
        for (int i = 0; i < N; i++)
            for (int j = 0; j <= i; j++)
                a[i * N + j] += weight * sys->jacobian[k][i] * sys->jacobian[k][j];
    }
    return eo_ldl_factor(N, a);
}

static bool convexify(solver *s, newton_system *sys) {
    double shift = 0;
    while (!is_convex(s, sys, shift)) {
        shift = shift > 0 ? SHIFT_GROWTH * shift : eo_max(s->shift / SHIFT_GROWTH, LEAST_SHIFT);
        if (shift > LARGEST_SHIFT) return false;
    }
    s->shift = shift;
    /* Twice the shift keeps clear of singularity. */
    for (int i = 0; i < N; i++) sys->hessian[i][i] += 2 * shift + s->regularisation;
    return true;
}

/* The step that removes `excess` from the linearised constraints. */
static bool solve_step(const solver *s, const newton_system *sys, const double *excess,
                       direction *d) {
    const int n = N + s->m;
    double a[(N + M) * (N + M)], b[N + M];
    memset(a, 0, (size_t)(n * n) * sizeof *a);
    for (int i = 0; i < N; i++) {
        memcpy(a + i * n, sys->hessian[i], sizeof sys->hessian[i]);
        b[i] = -sys->gradient[i];
    }
    for (int k = 0; k < s->m; k++) {
        const double row = 1 / (1 + sys->dual[k]); /* a slack constraint must not be a pivot */
        for (int i = 0; i < N; i++) {
            a[i * n + N + k] = sys->jacobian[k][i];
            a[(N + k) * n + i] = row * sys->jacobian[k][i];
        }
        a[(N + k) * n + N + k] = -row * (s->fixed[N + k] ? DEPENDENT : sys->dual[k]);
        b[N + k] = -row * (excess[k] + sys->dual[k] * sys->gradient[N + k]);
    }
    if (!eo_gauss_solve(n, a, b)) return false;
    memcpy(d->z, b, N * sizeof *b);
    for (int k = 0; k < s->m; k++) {
        double along = excess[k];
        for (int i = 0; i < N; i++) along += sys->jacobian[k][i] * b[i];
        d->y[k] = b[N + k];
        d->z[N + k] = sys->dual[k] > 1 ? along : sys->dual[k] * (b[N + k] - sys->gradient[N + k]);
    }
    return true;
}

/* The share of a gap or a multiplier that one step may use up. */
static double boundary_share(const solver *s) { return 1 - eo_clamp(s->mu, LEAST_LEFT, MOST_LEFT); }

static double longest_step(const solver *s, const direction *d) {
    double length = 1;
    for (const bound *b = s->now.bounds; b < s->now.bounds + s->bound_count; b++) {
        const double closing = -b->sign * d->z[b->index], room = boundary_share(s) * b->gap;
        if (length * closing > room) length = room / closing;
    }
    return length;
}

static void move(const solver *s, const direction *d, double length, iterate *to) {
    const iterate *now = &s->now;
    for (int i = 0; i < N + s->m; i++) to->z[i] = now->z[i] + length * d->z[i];
    for (int k = 0; k < s->m; k++) to->y[k] = now->y[k] + length * d->y[k];
    for (int k = 0; k < s->bound_count; k++) {
        bound b = now->bounds[k];
        const double opening = b.sign * d->z[b.index];
        const double newton = (s->mu - b.multiplier * opening) / b.gap;
        const double least = (1 - boundary_share(s)) * b.multiplier;
        b.gap += length * opening;
        b.multiplier = eo_max(b.multiplier + length * (newton - b.multiplier), least);
        to->bounds[k] = b;
    }
    evaluate(s->problem, to->z, to->at);
    apply_scales(s, to->at);
}

/* The slope of the barrier function along the step. */
static double barrier_slope(const solver *s, const direction *d) {
    double slope = 0;
    for (int i = 0; i < N; i++) slope += s->now.at[0].gradient[i] * d->z[i];
    for (const bound *b = s->now.bounds; b < s->now.bounds + s->bound_count; b++)
        slope -= s->mu * b->sign * d->z[b->index] / b->gap;
    return slope;
}

/* A second-order correction, which turns a rejected step back towards curved constraints. */
static bool correct(const solver *s, const newton_system *sys, const double *excess, double length,
                    iterate *trial) {
    double corrected[M];
    direction d;
    for (int k = 0; k < s->m; k++)
        corrected[k] = length * excess[k] + trial->at[1 + k].value - trial->z[N + k];
    if (!solve_step(s, sys, corrected, &d)) return false;
    move(s, &d, longest_step(s, &d), trial);
    return true;
}

/* One Newton step, cut back until an exact penalty function falls. Returns its length, or 0. */
static double take_step(solver *s, double error) {
    newton_system sys;
    direction d;
    iterate trial;
    double excess[M] = {0}, y[M] = {0};
    for (int k = 0; k < s->m; k++) excess[k] = s->now.at[1 + k].value - s->now.z[N + k];
    assemble(s, &sys);
    if (!convexify(s, &sys) || !solve_step(s, &sys, excess, &d)) return 0;

    for (int k = 0; k < s->m; k++) y[k] = s->now.y[k] + d.y[k];
    const double away = infeasibility(s, &s->now), slope = barrier_slope(s, &d);
    double weight = PENALTY_MARGIN * multiplier_size(s, y) + LEAST_PENALTY;
    if (away > TOLERANCE) weight = eo_max(weight, 2 * slope / away);
    const double before = merit(s, &s->now, weight), fall = eo_min(slope - weight * away, 0);

    double length = longest_step(s, &d);
    for (int halvings = 0; halvings < MAX_HALVINGS; halvings++, length /= 2) {
        const double goal = before + ARMIJO * length * fall + ROUNDING * (1 + fabs(before));
        move(s, &d, length, &trial);
        bool good = merit(s, &trial, weight) <= goal;
        if (!good && error < NEAR_SOLUTION) good = kkt_error(s, &trial) < error / 2;
        if (!good && halvings == 0 && s->m > 0 && correct(s, &sys, excess, length, &trial))
            good = merit(s, &trial, weight) <= goal;
        if (good) {
            s->now = trial;
            const double last = s->regularisation;
            if (halvings > 1) s->regularisation = eo_max(GROWTH * last, FIRST_REGULARISATION);
            if (halvings == 0) s->regularisation = last > LAST_REGULARISATION ? last / FADE : 0;
            return length;
        }
    }
    return 0;
}

static bool follow_path(solver *s, int *steps) {
    for (int step = 0, short_steps = 0;; step++, ++*steps) {
        double error = kkt_error(s, &s->now);
        while (s->mu > FINAL_MU && error <= eo_max(CENTRED * s->mu, TOLERANCE)) {
            s->mu = eo_max(s->mu * eo_min(sqrt(s->mu), MU_FALL), FINAL_MU);
            error = kkt_error(s, &s->now);
        }
        if (s->mu <= FINAL_MU && error <= TOLERANCE && step > 0) return true;
        if (!isfinite(error) || multiplier_size(s, s->now.y) > HUGE_MULTIPLIER) return false;
        const bool hopeful = step < MAX_STEPS && short_steps < MAX_SHORT_STEPS;
        const double length = hopeful ? take_step(s, error) : 0;
        if (length == 0) return error + s->mu <= ACCEPTABLE;
        short_steps = length < SHORT_STEP ? short_steps + 1 : 0;
    }
}

static double beyond(const eo_ipm_problem *p, int k, double value) {
    return value - eo_clamp(value, p->c_lower[k], p->c_upper[k]);
}

/* Solves from `point` and leaves the last iterate there. */
static bool attempt(const eo_ipm_problem *p, eo_ipm_point *point, bool warm) {
    solver s;
    begin(&s, p, point, warm);
    const bool solved = follow_path(&s, &point->iterations);
    double gradient[N + M], squares = 0;
    lagrangian_gradient(&s, &s.now, gradient);
    for (int i = 0; i < N; i++) {
        point->x[i] = eo_clamp(s.now.z[i], p->lower[i], p->upper[i]);
        point->bound_multiplier[i] = solved ? -gradient[i] / s.scale[0] : 0;
    }
    for (int k = 0; k < s.m; k++) {
        const double excess = beyond(p, k, s.now.at[1 + k].value / s.scale[1 + k]);
        point->multiplier[k] = solved ? s.now.y[k] * s.scale[1 + k] / s.scale[0] : 0;
        squares += excess * excess;
    }
    point->violation = sqrt(squares);
    point->warm = solved;
    return solved;
}

/* Half the squared violation as the objective, under the firm constraints alone. */
static void evaluate_violation(void *context, const double x[N], eo_smooth *out) {
    const eo_ipm_problem *p = context;
    eo_smooth at[1 + M], *firm = out + 1;
    evaluate(p, x, at);
    for (int k = 0; k < p->constraint_count; k++) {
        const eo_smooth *c = &at[1 + k];
        const double excess = beyond(p, k, c->value);
        if (p->firm[k]) *firm++ = *c;
        if (p->firm[k] || (excess == 0 && p->c_lower[k] < p->c_upper[k])) continue;
        out->value += excess * excess / 2;
        for (int i = 0; i < N; i++) {
            out->gradient[i] += excess * c->gradient[i];
            for (int j = 0; j < N; j++)
                out->hessian[i][j] += c->gradient[i] * c->gradient[j] + excess * c->hessian[i][j];
        }
    }
}

/* Moves `point` to the least violation. Says SOLVED if none is left to speak of. */
static eo_ipm_status restore(const eo_ipm_problem *p, eo_ipm_point *point) {
    eo_ipm_problem original = *p, least = *p;
    least.evaluate = evaluate_violation;
    least.context = &original;
    least.constraint_count = 0;
    for (int k = 0; k < p->constraint_count; k++) {
        if (!p->firm[k]) continue;
        least.c_lower[least.constraint_count] = p->c_lower[k];
        least.c_upper[least.constraint_count++] = p->c_upper[k];
    }
    const bool found = attempt(&least, point, false);
    eo_smooth at[1 + M];
    evaluate(&least, point->x, at);
    point->violation = sqrt(2 * at[0].value + point->violation * point->violation);
    point->warm = false;
    memset(point->multiplier, 0, sizeof point->multiplier);
    memset(point->bound_multiplier, 0, sizeof point->bound_multiplier);
    if (!found) return EO_IPM_FAILED;
    double curvature = 0;
    for (int i = 0; i < N; i++) curvature = eo_max(curvature, at[0].hessian[i][i]);
    return point->violation <= RESTORED * sqrt(curvature) ? EO_IPM_SOLVED : EO_IPM_INFEASIBLE;
}

eo_ipm_status eo_ipm_solve(const eo_ipm_problem *problem, eo_ipm_point *point) {
    double start[N];
    memcpy(start, point->x, sizeof start);
    point->iterations = 0;
    if (point->warm && attempt(problem, point, true)) return EO_IPM_SOLVED;
    memcpy(point->x, start, sizeof start);
    if (attempt(problem, point, false)) return EO_IPM_SOLVED;

    memcpy(point->x, start, sizeof start);
    const eo_ipm_status status = restore(problem, point);
    if (status != EO_IPM_SOLVED) return status;
    eo_ipm_point restored = *point;
    if (attempt(problem, point, false)) return EO_IPM_SOLVED;
    restored.iterations = point->iterations;
    *point = restored;
    return point->violation > ACCEPTABLE ? EO_IPM_INFEASIBLE : EO_IPM_FAILED;
}
