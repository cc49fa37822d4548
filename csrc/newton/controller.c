#include "newton/controller.h"

#include <math.h>

/* Of the gap against the cost, and of the summed mismatch against the load. The dual residual and
 * any one mismatch may be ten times as large. */
#define TOLERANCE 1e-7

/* In the search for the least violation, the cost only breaks ties. If even that could explain the
 * violation that was found, the search goes on with the second weight. */
#define TIE_BREAK 1e-5
#define LAST_TIE_BREAK 1e-8

/* No step turns a line's angle by more radians, or changes a voltage by a larger share. */
#define MAX_SWING 0.5

/* A wrong inertia is met with damping, which rises fast and falls slowly. */
#define FIRST_DAMPING 1e-3
#define DAMPING_RISE 8
#define DAMPING_FALL 3
#define MAX_DAMPING 1e6

#define SHORT_STEP 0.01

typedef struct {
    double least_sigma; /* the share of the gap that a step aims to keep */
    double dual_guard;  /* and the share of the dual residual below which it is not to fall */
    double fraction;    /* of the way to the boundary, far from the solution */
    double dual_lead;   /* prices that outrun the point grow without need, and bend the Hessian */
} pace;

static const pace BOLD = {1e-4, 0.01, 0.99, 2}, CAUTIOUS = {0.3, 0.3, 0.9, 1};

static const pace *pace_of(const eo_steering *s) { return s->cautious ? &CAUTIOUS : &BOLD; }

static double island_load(const eo_steering *s) { return s->buses * s->power; }

static bool is_elastic(const eo_steering *s) { return s->attempt == EO_LEAST_VIOLATION; }

static void give(eo_steering *s, eo_action action, eo_order order) {
    const bool evaluates = action > EO_SMOOTH && action < EO_PREDICT;
    s->iteration += evaluates && !(action == EO_STEP && s->order.action == EO_LAST_STEP);
    s->order = order;
    s->order.action = action;
    s->order.iteration = s->iteration;
}

static void finish(eo_steering *s, eo_verdict verdict) {
    give(s, EO_FINISH, (eo_order){.finish = {verdict, s->state.rotation}});
}

/* `mu` is in typical loads times typical prices. */
static void start(eo_steering *s, eo_action action, double mu) {
    s->steps = s->short_steps = s->idle_steps = 0;
    s->damping = s->last_damping = 0;
    s->best_error = INFINITY;
    give(s, action, (eo_order){.start = {mu * s->power, s->cost_weight, is_elastic(s)}});
}

static void attempt(eo_steering *s, eo_attempt which) {
    s->attempt = which;
    s->cost_weight = is_elastic(s) ? TIE_BREAK : 1;
    if (which == EO_FROM_FEASIBLE)
        start(s, EO_RESTART, 1e-2);
    else
        give(s, EO_SMOOTH, (eo_order){0});
}

static void move_on(eo_steering *s) {
    const bool last_of_pass = s->attempt >= EO_LEAST_VIOLATION;
    if (s->iteration >= s->max_iterations || (last_of_pass && s->cautious)) {
        finish(s, EO_GAVE_UP);
        return;
    }
    s->cautious |= last_of_pass;
    attempt(s, last_of_pass ? EO_FROM_FLAT : s->attempt + 1);
}

void eo_steer_begin(eo_steering *s, eo_warmth warmth) {
    if (warmth == EO_COLD) {
        attempt(s, EO_FROM_FLAT);
        return;
    }
    s->attempt = EO_FROM_EARLIER;
    s->cost_weight = 1;
    start(s, EO_WARM, warmth == EO_MULTIPLIERS ? 1e-5 : 1e-2);
}

/* A cost can be near zero by cancellation, or large by a constant, so turnover bounds the scale. */
static double gap_tolerance(const eo_steering *s) {
    const eo_state *t = &s->state;
    if (is_elastic(s))
        return eo_max(1e-6 * t->violation, eo_max(1e-3 * s->cost_weight, 1e-10) * island_load(s));
    const double least = eo_max(1e-3 * t->turnover, 1e-4 * island_load(s));
    return TOLERANCE * eo_max(eo_min(fabs(t->cost), t->turnover), least);
}

static double power_tolerance(const eo_steering *s) { return 10 * TOLERANCE * eo_min(s->power, 1); }

static bool are_small(const eo_steering *s, double gap, double dual, double mismatch) {
    return gap <= gap_tolerance(s) && dual <= 10 * gap_tolerance(s) &&
           mismatch <= TOLERANCE * island_load(s);
}

/* A point that needs more than slight damping is stationary at best, and no minimum. */
static bool has_converged(const eo_steering *s) {
    const eo_state *t = &s->state;
    return !t->broken && t->inertia == 0 && s->damping <= DAMPING_RISE * FIRST_DAMPING &&
           are_small(s, t->gap, t->dual, t->mismatch) && t->worst_mismatch <= power_tolerance(s);
}

static bool violates_nothing(const eo_steering *s) {
    const eo_state *t = &s->state;
    return !t->broken && t->worst_violation <= power_tolerance(s) &&
           t->mismatch < 1e-4 * island_load(s);
}

/* Were a feasible point near, the violation would be at most the weighted cost that it saves. */
static void judge_violation(eo_steering *s) {
    const double saving = s->cost_weight * (island_load(s) + fabs(s->state.cost));
    if (s->state.violation > 10 * saving || s->cost_weight == LAST_TIE_BREAK) {
        finish(s, EO_INFEASIBLE);
        return;
    }
    s->cost_weight = LAST_TIE_BREAK;
    start(s, EO_RESTART, 1e-4);
}

static void refactor(eo_steering *s) {
    give(s, EO_STEP, (eo_order){.step = {.damping = s->damping}});
}

static void damp(eo_steering *s) {
    if (s->damping > 0)
        s->damping *= DAMPING_RISE;
    else
        s->damping = s->last_damping > 0 ? s->last_damping / DAMPING_FALL : FIRST_DAMPING;
    if (s->damping > MAX_DAMPING)
        move_on(s);
    else
        refactor(s);
}

/* An early attempt is given up soon, as the next may well be quicker than its recovery. */
static bool gets_nowhere(eo_steering *s) {
    const eo_state *t = &s->state;
    const double error = t->gap + t->drift + t->mismatch;
    if (s->steps++ == 0) s->first_error = error + t->turnover + island_load(s);
    s->idle_steps = error < 0.9 * s->best_error ? 0 : s->idle_steps + 1;
    if (s->idle_steps == 0) s->best_error = error;

    const bool prices_explode = error + t->turnover > 1e4 * s->first_error;
    if (s->attempt == EO_FROM_EARLIER)
        return s->short_steps > 1 || s->idle_steps > 4 || t->mismatch > island_load(s);
    if (s->attempt == EO_FROM_FLAT && !s->cautious)
        return s->short_steps > 3 || s->idle_steps > 12 || prices_explode;
    return s->short_steps > 10 || s->idle_steps > 40;
}

static double pairs(const eo_steering *s) { return eo_max(s->state.pairs, 1); }

/* A smaller barrier parameter would only cost the linear algebra its digits. */
static double least_mu(const eo_steering *s) { return 0.2 * gap_tolerance(s) / pairs(s); }

void eo_steer_state(eo_steering *s, const eo_state *state) {
    if (s->order.action == EO_SMOOTH) {
        start(s, EO_FLAT, 1);
        return;
    }
    s->state = *state;
    if (!is_elastic(s) && has_converged(s))
        finish(s, EO_SOLVED);
    else if (s->iteration >= s->max_iterations)
        finish(s, EO_GAVE_UP);
    else if (is_elastic(s) && violates_nothing(s))
        attempt(s, EO_FROM_FEASIBLE);
    else if (has_converged(s))
        judge_violation(s);
    else if (s->order.action == EO_LAST_STEP)
        refactor(s);
    else if (state->broken || state->inertia != 0)
        damp(s);
    else if (gets_nowhere(s))
        move_on(s);
    else
        give(s, EO_PREDICT, (eo_order){.direction = {least_mu(s), 0}});
}

/* The step length, up to one, that uses `fraction` of the room. */
static double length(double inverse, double fraction) {
    return inverse > fraction ? fraction / inverse : 1;
}

static double primal_length(const eo_reach *reach, double fraction) {
    return eo_min(length(reach->swing, MAX_SWING), length(reach->primal, fraction));
}

static double gap_after(const eo_steering *s, const eo_reach *reach, double primal, double dual) {
    return s->state.gap + primal * reach->by_primal + dual * reach->by_dual +
           primal * dual * reach->by_both;
}

/* Mehrotra's rule, held back while the dual residual is large or the Hessian needs damping: on a
 * nonconvex problem a gap that closes first leaves the point stuck at the boundary. The correction
 * is exact for a step of length omega, and the corrected step tends to be the longer one. */
static void correct(eo_steering *s, const eo_reach *predicted) {
    const eo_state *t = &s->state;
    const bool damped = s->damping > 0;
    const double primal = primal_length(predicted, 1), dual = length(predicted->dual, 1);
    const double left = t->gap > 0 ? gap_after(s, predicted, primal, dual) / t->gap : 0;
    const double least_sigma = (damped ? &CAUTIOUS : pace_of(s))->least_sigma;
    const double sigma = eo_min(eo_max(left * left * left, least_sigma), 1);
    s->predicted_length = eo_min(primal, dual);
    const double dual_left = (damped ? 1 : 1 - s->predicted_length) * t->drift;
    const double guard = eo_min(pace_of(s)->dual_guard * dual_left, 3 * t->gap);
    const double mu = eo_max(eo_max(sigma * t->gap, guard) / pairs(s), least_mu(s));
    give(s, EO_DIRECT, (eo_order){.direction = {mu, eo_min(2 * s->predicted_length, 1)}});
}

static void step(eo_steering *s, const eo_reach *reach) {
    const eo_state *t = &s->state;
    const double mu = s->order.direction.mu;
    const double error = (t->gap + t->drift + t->mismatch) / island_load(s);
    const double fraction = eo_max(pace_of(s)->fraction, 1 - eo_max(error, 1e-4));
    const double primal = primal_length(reach, fraction);
    const double dual = eo_min(length(reach->dual, fraction), pace_of(s)->dual_lead * primal);
    if (s->order.direction.omega > 0 && eo_min(primal, dual) < 0.3 * s->predicted_length) {
        give(s, EO_DIRECT, (eo_order){.direction = {mu, 0}}); /* the correction did harm */
        return;
    }
    s->short_steps = primal < SHORT_STEP ? s->short_steps + 1 : 0;
    if (s->damping > 0) s->last_damping = s->damping;
    s->damping = s->damping > DAMPING_FALL * FIRST_DAMPING ? s->damping / DAMPING_FALL : 0;

    const double gap = gap_after(s, reach, primal, dual);
    const bool looks_last = s->damping == 0 &&
                            are_small(s, gap, (1 - dual) * t->dual, (1 - primal) * t->mismatch) &&
                            reach->bend < 10 * TOLERANCE * island_load(s);
    const eo_step move = {primal, dual, 0.01 * eo_min(mu, gap / pairs(s)), s->damping};
    give(s, looks_last ? EO_LAST_STEP : EO_STEP, (eo_order){.step = move});
}

void eo_steer_reach(eo_steering *s, const eo_reach *reach) {
    if (reach->broken)
        move_on(s);
    else if (s->order.action == EO_PREDICT)
        correct(s, reach);
    else
        step(s, reach);
}
