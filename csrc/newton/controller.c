#include "newton/controller.h"

#include <math.h>

/* Of the gap against the cost, and of the summed mismatch against the load. The dual residual and
 * any one mismatch may be LOOSER times as large. */
#define TOLERANCE 1e-7
#define LOOSER 10

/* A cost can cancel to zero, so it counts as at least these shares of the turnover and the load. */
#define LEAST_TURNOVER 1e-3
#define LEAST_LOAD 1e-4

/* In the search for the least violation, the cost only breaks ties. If even LOOSER times that could
 * explain the violation that was found, the search goes on with the second weight. */
#define TIE_BREAK 1e-5
#define LAST_TIE_BREAK 1e-8

/* That search ends at a gap this small against the violation, or else against the weighted cost,
 * as far as doubles allow. It may end sooner, on a point this near to a feasible power flow. */
#define VIOLATION_TOLERANCE 1e-6
#define TIE_BREAK_TOLERANCE 1e-3
#define LEAST_GAP 1e-10
#define NEARLY_BALANCED 1e-4

/* The first barrier parameter, in typical loads times typical prices: the less, the more the start
 * is trusted. The last is this share of what the gap's tolerance allows. */
#define ONE_SWEEP_MU 2.5
#define FLAT_MU 1
#define POINT_MU 1e-2
#define LAST_TIE_BREAK_MU 1e-4
#define MULTIPLIERS_MU 1e-7
#define LAST_MU 0.2

/* No step turns a line's angle by more radians, or changes a voltage by a larger share. */
#define MAX_RELATIVE_STEP 0.5

/* Inertia correction: the primal regularisation rises fast and falls slowly. */
#define FIRST_REGULARISATION 1e-3
#define REGULARISATION_RISE 8
#define REGULARISATION_FALL 3
#define MAX_REGULARISATION 1e6
#define SLIGHT_REGULARISATION 1e-5 /* what rounding may call for where the cost is flat */

/* At a saddle between identical plants the gradient has no part along the way down, so regularised
 * steps would stay there. They are drawn aside by this share of each output's range, once the
 * mismatch is below the second share of the power. */
#define NUDGE 0.05
#define NEARLY_FEASIBLE 1e-2
#define LASTING 3 /* regularised steps in a row; on a large grid, fewer come and go anyway */

#define MAX_RECENTRING 3 /* the dual residual may raise the gap by this factor in one step */
#define CORRECTED_GAIN 2 /* a corrected step tends to be this much longer than its predictor */
#define HARMFUL_CORRECTION 0.3 /* and one that is this much shorter is taken again without it */
#define LEAST_ROOM 1e-4        /* a step leaves each slack at least this share of its value */
#define NEIGHBOURHOOD 0.01 /* no slack times its multiplier falls below this share of the mean */

/* One-sweep iterations are tried on feeders, which have fewer loops than the root of their buses,
 * and from any start with multipliers. The constants are fitted, on feeders and random grids. */
#define FIRST_SIGMA 0.1   /* the share of the gap that the first step keeps, */
#define UNCUT_SIGMA 0.003 /* and one that follows a step which no limit cut */
#define SLIGHT_CUT 0.2    /* after less than this, the gap may fall with the error's square, */
#define SUPERLINEAR 3     /* times this */
#define DUAL_GUARD 1e-3   /* the gap stays above these shares of the residuals */
#define MISMATCH_GUARD 1e-2
#define FLOOR 0.03            /* a slack or a multiplier keeps this share of its value, */
#define FLOOR_PER_SIGMA 0.125 /* or less if the gap is to fall further */

/* A plan's periods come upon their limits at different times, so its gap falls more slowly, and its
 * slacks keep more. */
#define PLAN_SIGMA 0.1
#define PLAN_FLOOR 0.08

/* While a plan's periods take turns at saddles, its regularisation falls once in so many steps:
 * each time that it has to rise again costs a factorisation. */
#define PLAN_FALL_STEPS 3

/* Beyond these steps the flat start is as quick: it takes one sweep for each, or three. */
#define FEEDER_WARM_STEPS 10
#define MESHED_WARM_STEPS 30

#define MOST_OVERLAP 1e-6   /* in p.u. times a period, over all of a plan's batteries */
#define LASTING_OVERLAP 200 /* times the gap and the mismatch */
#define PARTIAL_FIXINGS 2   /* after these, every period's direction is fixed */

#define SHORT_STEP 0.01 /* as a share of the Newton step */
#define PROGRESS 0.9    /* a step is idle unless it takes the error below this share of its least */
#define NEARER 0.5      /* or the mismatch below this one */
#define EXPLOSION 1e4   /* a growth of the error and the prices that means infeasibility */

/* How many short or idle steps in a row an attempt survives. An early attempt is given up soon, as
 * the next may well be quicker than its recovery. */
typedef struct {
    int short_steps, idle_steps;
} patience;

static const patience ONE_SWEEP_PATIENCE = {0, 4}, WARM_PATIENCE = {1, 4}, FLAT_PATIENCE = {3, 12},
                      FULL_PATIENCE = {10, 40};

typedef struct {
    double least_sigma; /* the share of the gap that a step aims to keep */
    double dual_guard;  /* and the share of the dual residual below which it is not to fall */
    double fraction;    /* of the way to the boundary, far from the solution */
    double dual_lead;   /* prices that outrun the point grow without need, and spoil the Hessian */
} step_rule;

static const step_rule BOLD = {1e-4, 0.01, 0.99, 2}, CAUTIOUS = {0.3, 0.3, 0.9, 1};

static const step_rule *rule_of(const eo_controller *c) { return c->cautious ? &CAUTIOUS : &BOLD; }

static double island_load(const eo_controller *c) { return c->buses * c->power; }

static bool is_elastic(const eo_controller *c) { return c->attempt == EO_LEAST_VIOLATION; }

static void issue(eo_controller *c, eo_action action, eo_command command) {
    const bool evaluates = action > EO_SMOOTH && action < EO_PREDICT;
    c->iteration += evaluates && !(action == EO_STEP && c->command.action == EO_LAST_STEP);
    c->command = command;
    c->command.action = action;
    c->command.iteration = c->iteration;
}

static void finish(eo_controller *c, eo_ending ending) {
    issue(c, EO_FINISH, (eo_command){.finish = {ending, c->totals.rotation}});
}

static void start(eo_controller *c, eo_action action, double mu) {
    c->steps = c->short_steps = c->idle_steps = c->regularised_steps = 0;
    c->regularisation = c->last_regularisation = c->leap.primal = 0;
    c->best_error = c->least_mismatch = c->convex_cost = INFINITY;
    issue(c, action,
          (eo_command){.start = {mu * c->power, c->cost_weight, is_elastic(c), EO_FIX_NONE}});
}

static void attempt(eo_controller *c, eo_attempt which) {
    c->attempt = which == EO_ONE_SWEEP && !c->is_feeder ? EO_FROM_FLAT : which;
    c->one_sweep = c->attempt == EO_ONE_SWEEP;
    c->cost_weight = is_elastic(c) ? TIE_BREAK : 1;
    if (which == EO_FROM_FEASIBLE)
        start(c, EO_RESTART, POINT_MU);
    else
        issue(c, EO_SMOOTH, (eo_command){0});
}

static void move_on(eo_controller *c) {
    const bool last_of_pass = c->attempt >= EO_LEAST_VIOLATION;
    if (c->iteration >= c->max_iterations || (last_of_pass && c->cautious)) {
        finish(c, EO_GAVE_UP);
        return;
    }
    c->cautious |= last_of_pass;
    attempt(c, last_of_pass ? EO_FROM_FLAT : c->attempt + 1);
}

static void go_on_with_three_sweeps(eo_controller *c) {
    c->one_sweep = false;
    if (!is_elastic(c)) c->attempt = EO_FROM_FLAT;
    start(c, EO_RESTART, POINT_MU);
}

void eo_first_command(double power, eo_warm_start_level level, eo_command *command) {
    const double mu = level == EO_MULTIPLIERS ? MULTIPLIERS_MU : POINT_MU;
    *command = (eo_command){.action = EO_SMOOTH};
    if (level != EO_COLD) *command = (eo_command){EO_WARM, 1, .start = {mu * power, 1}};
}

eo_controller eo_control_begin(double buses, double lines, int periods, double power,
                               int max_iterations, eo_warm_start_level level) {
    eo_controller c = {buses * periods,
                       power,
                       max_iterations,
                       .is_feeder = lines - buses + 1 < sqrt(buses),
                       .is_plan = periods > 1,
                       .attempt = EO_FROM_EARLIER,
                       .one_sweep = level == EO_MULTIPLIERS,
                       .cost_weight = 1};
    if (level == EO_COLD)
        attempt(&c, EO_ONE_SWEEP);
    else
        start(&c, EO_WARM, 0);
    eo_first_command(power, level, &c.command);
    return c;
}

/* A constant can make the cost large, so it counts as no more than the turnover. */
static double gap_tolerance(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    if (is_elastic(c))
        return eo_max(VIOLATION_TOLERANCE * t->violation,
                      eo_max(TIE_BREAK_TOLERANCE * c->cost_weight, LEAST_GAP) * island_load(c));
    const double least = eo_max(LEAST_TURNOVER * t->turnover, LEAST_LOAD * island_load(c));
    return TOLERANCE * eo_max(eo_min(fabs(t->cost), t->turnover), least);
}

static double power_tolerance(const eo_controller *c) {
    return LOOSER * TOLERANCE * eo_min(c->power, 1);
}

static bool are_small(const eo_controller *c, double gap, double dual, double mismatch) {
    return gap <= gap_tolerance(c) && dual <= LOOSER * gap_tolerance(c) &&
           mismatch <= TOLERANCE * island_load(c);
}

/* At the last barrier parameters of a large grid, rounding can spoil the inertia. If it was right
 * at nearly this cost and nearly this gap, no more than that gap is to be gained nearby. */
static bool was_convex_here(const eo_controller *c) {
    return fabs(c->totals.cost - c->convex_cost) <= LOOSER * gap_tolerance(c);
}

static void note_inertia(eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    if (c->command.action != EO_LAST_STEP && !t->broken && t->inertia == 0 &&
        c->regularisation == 0 && !is_elastic(c))
        c->convex_cost = t->gap <= LOOSER * gap_tolerance(c) ? t->cost : INFINITY;
}

/* A point that needs more than slight regularisation is stationary at best, and no minimum. */
static bool has_converged(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    const bool is_convex = t->inertia == 0 && c->regularisation <= SLIGHT_REGULARISATION;
    return !t->broken && (is_convex || was_convex_here(c)) &&
           are_small(c, t->gap, t->dual, t->mismatch) &&
           eo_max(t->worst_mismatch, t->split_mismatch) <= power_tolerance(c);
}

static bool violates_nothing(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    return !t->broken && t->worst_violation <= power_tolerance(c) &&
           t->mismatch < NEARLY_BALANCED * island_load(c);
}

/* Were a feasible point near, the violation would be at most the weighted cost that it saves. */
static void judge_violation(eo_controller *c) {
    const double saving = c->cost_weight * (island_load(c) + fabs(c->totals.cost));
    if (c->totals.violation > LOOSER * saving || c->cost_weight == LAST_TIE_BREAK) {
        finish(c, EO_INFEASIBLE);
        return;
    }
    c->cost_weight = LAST_TIE_BREAK;
    start(c, EO_RESTART, LAST_TIE_BREAK_MU);
}

static bool overlaps(const eo_controller *c) {
    return c->totals.overlap > eo_min(TOLERANCE * island_load(c), MOST_OVERLAP);
}

/* The barrier alone leaves an overlap in proportion to the gap. More is there to stay, and the last
 * digits of such a plan are not worth finding. */
static bool overlap_lasts(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    return !is_elastic(c) && t->overlap > LASTING_OVERLAP * (t->gap + t->mismatch);
}

/* Where one period's direction is fixed, a battery may begin to overlap in another. */
static void fix_directions(eo_controller *c) {
    const bool all = is_elastic(c) || ++c->fixings > PARTIAL_FIXINGS;
    go_on_with_three_sweeps(c);
    c->command.start.fixes = all ? EO_FIX_ALL : EO_FIX_OVERLAPS;
}

static double nudge(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    const double scale = eo_max(island_load(c), t->turnover);
    return c->regularisation > 0 && c->regularised_steps >= LASTING && !was_convex_here(c) &&
                   t->mismatch < NEARLY_FEASIBLE * scale
               ? NUDGE
               : 0;
}

static void refactor(eo_controller *c) {
    issue(c, EO_STEP,
          (eo_command){.step = {.regularisation = c->regularisation, .nudge = nudge(c)}});
}

/* The last step may have leapt from a gap too wide to tell the inertia of the optimum, to one at
 * which rounding spoils the count. Then go back along it, to a gap in between. */
static bool steps_back(eo_controller *c) {
    const double between = LOOSER / 2 * gap_tolerance(c), gap = c->totals.gap;
    const eo_step leap = c->leap;
    c->leap.primal = 0;
    if (leap.primal == 0 || c->totals.broken || is_elastic(c) || was_convex_here(c) ||
        !(gap < between / 2 && c->gap_before_leap > 2 * between))
        return false;
    const double back = (between - gap) / (c->gap_before_leap - gap);
    issue(c, EO_STEP,
          (eo_command){.step = {.primal = -back * leap.primal, .dual = -back * leap.dual}});
    return true;
}

static void regularise(eo_controller *c) {
    if (steps_back(c)) return;
    const bool has_fallen = c->regularisation < c->last_regularisation;
    if (c->regularisation > 0)
        c->regularisation *= has_fallen ? REGULARISATION_FALL : REGULARISATION_RISE;
    else
        c->regularisation = c->last_regularisation > 0
                                ? c->last_regularisation / REGULARISATION_FALL
                                : FIRST_REGULARISATION;
    if (c->regularisation > MAX_REGULARISATION)
        move_on(c);
    else
        refactor(c);
}

static bool exhausts(const eo_controller *c, patience allowed) {
    return c->short_steps > allowed.short_steps || c->idle_steps > allowed.idle_steps;
}

static double error_of(const eo_kkt_totals *t) { return t->gap + t->weighted_dual + t->mismatch; }

static bool has_stalled(eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    const double error = error_of(t);
    if (c->steps++ == 0) c->first_error = error + t->turnover + island_load(c);
    /* On the way down from a saddle the error grows, and the cost falls. */
    const bool descends = nudge(c) > 0 && t->cost < c->best_cost - t->gap;
    c->idle_steps = descends || error < PROGRESS * c->best_error ? 0 : c->idle_steps + 1;
    if (c->idle_steps == 0) c->best_error = error, c->best_cost = t->cost;
    /* On a congested grid the prices, and the error with them, grow until the flows fit. */
    if (!c->one_sweep && t->mismatch < NEARER * c->least_mismatch &&
        t->mismatch > NEARLY_BALANCED * island_load(c))
        c->least_mismatch = t->mismatch, c->idle_steps = 0;

    const bool prices_explode = error + t->turnover > EXPLOSION * c->first_error;
    if (c->attempt == EO_ONE_SWEEP)
        return exhausts(c, ONE_SWEEP_PATIENCE) || prices_explode || t->mismatch > c->first_error;
    if (c->one_sweep)
        return exhausts(c, ONE_SWEEP_PATIENCE) || prices_explode ||
               c->steps > (c->is_feeder ? FEEDER_WARM_STEPS : MESHED_WARM_STEPS);
    if (c->attempt == EO_FROM_EARLIER)
        return exhausts(c, WARM_PATIENCE) || t->mismatch > island_load(c);
    if (c->attempt == EO_FROM_FLAT && !c->cautious)
        return exhausts(c, c->is_plan ? FULL_PATIENCE : FLAT_PATIENCE) || prices_explode;
    return exhausts(c, FULL_PATIENCE);
}

static double pairs(const eo_controller *c) { return eo_max(c->totals.pairs, 1); }

/* A smaller barrier parameter would only cost the linear algebra its digits. */
static double least_mu(const eo_controller *c) { return LAST_MU * gap_tolerance(c) / pairs(c); }

/* The next barrier parameter of a one-sweep iteration follows from the sweep that just came up: the
 * more of the last step a limit would have cut off, the less it falls. */
static double one_sweep_mu(const eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    const double cut = 1 - 1 / eo_max(t->inverse_length, 1);
    const bool is_warm = c->attempt == EO_FROM_EARLIER;
    double sigma = UNCUT_SIGMA + cut * sqrt(cut);
    if (cut < SLIGHT_CUT) sigma = eo_min(sigma, SUPERLINEAR * error_of(t) / island_load(c));
    if (c->is_plan) sigma = eo_max(sigma, PLAN_SIGMA);
    if (c->steps == 1) sigma = is_warm ? 0 : FIRST_SIGMA;
    const double residual = DUAL_GUARD * t->weighted_dual + MISMATCH_GUARD * t->mismatch;
    const double guard = is_warm ? 0 : eo_min(residual, MAX_RECENTRING * t->gap);
    return eo_max(eo_max(sigma * t->gap, guard) / pairs(c), least_mu(c));
}

static void full_step(eo_controller *c) {
    const eo_kkt_totals *t = &c->totals;
    if (has_stalled(c) || t->broken || t->inertia != 0) {
        /* What stops a plan is in a few periods, and the others' progress is worth keeping. */
        if (c->is_plan && !t->broken && t->mismatch < island_load(c))
            go_on_with_three_sweeps(c);
        else
            move_on(c);
        return;
    }
    const double mu = one_sweep_mu(c), sigma = mu * pairs(c) / t->gap;
    const double kept = eo_min(c->is_plan ? PLAN_FLOOR : FLOOR, FLOOR_PER_SIGMA * sigma);
    issue(c, EO_FULL_STEP, (eo_command){.full_step = {mu, kept}});
}

void eo_control_point(eo_controller *c, const eo_kkt_totals *totals) {
    if (c->command.action == EO_SMOOTH) {
        start(c, EO_FLAT, c->one_sweep ? ONE_SWEEP_MU : FLAT_MU);
        return;
    }
    c->totals = *totals;
    note_inertia(c);
    if (overlaps(c) && (has_converged(c) || overlap_lasts(c)) && c->iteration < c->max_iterations)
        fix_directions(c);
    else if (!is_elastic(c) && has_converged(c) && !overlaps(c))
        finish(c, EO_SOLVED);
    else if (c->iteration >= c->max_iterations)
        finish(c, EO_GAVE_UP);
    else if (is_elastic(c) && violates_nothing(c))
        attempt(c, EO_FROM_FEASIBLE);
    else if (has_converged(c))
        judge_violation(c);
    else if (c->command.action == EO_LAST_STEP)
        refactor(c);
    else if (c->one_sweep)
        full_step(c);
    else if (totals->broken || totals->inertia != 0)
        regularise(c);
    else if (has_stalled(c))
        move_on(c);
    else
        issue(c, EO_PREDICT, (eo_command){.direction = {least_mu(c), 0}});
}

/* The step length, up to one, that uses `fraction` of the room. */
static double length(double inverse, double fraction) {
    return inverse > fraction ? fraction / inverse : 1;
}

static double primal_length(const eo_step_bounds *bounds, double fraction) {
    return eo_min(length(bounds->relative_step, MAX_RELATIVE_STEP),
                  length(bounds->primal, fraction));
}

static double gap_after(const eo_controller *c, const eo_step_bounds *bounds, double primal,
                        double dual) {
    return c->totals.gap + primal * bounds->by_primal + dual * bounds->by_dual +
           primal * dual * bounds->by_both;
}

/* Mehrotra's rule, held back while the dual residual is large or the Hessian needs regularising: on
 * a nonconvex problem a gap that closes first leaves the point stuck at the boundary. The
 * correction is exact for a step of length omega. */
static void correct(eo_controller *c, const eo_step_bounds *predicted) {
    const eo_kkt_totals *t = &c->totals;
    const bool regularised = c->regularisation > 0;
    const double primal = primal_length(predicted, 1), dual = length(predicted->dual, 1);
    const double left = t->gap > 0 ? gap_after(c, predicted, primal, dual) / t->gap : 0;
    const double least_sigma = (regularised ? &CAUTIOUS : rule_of(c))->least_sigma;
    const double sigma = eo_min(eo_max(left * left * left, least_sigma), 1);
    c->predicted_length = eo_min(primal, dual);
    const double dual_left = (regularised ? 1 : 1 - c->predicted_length) * t->weighted_dual;
    /* In a plan, one period after another can be on its way down from a saddle. */
    const double share = (regularised && c->is_plan ? &CAUTIOUS : rule_of(c))->dual_guard;
    const double guard = eo_min(share * dual_left, MAX_RECENTRING * t->gap);
    const double mu = eo_max(eo_max(sigma * t->gap, guard) / pairs(c), least_mu(c));
    issue(c, EO_DIRECT,
          (eo_command){.direction = {mu, eo_min(CORRECTED_GAIN * c->predicted_length, 1)}});
}

static bool keeps_regularisation(const eo_controller *c) {
    return c->is_plan && c->regularised_steps > 1 && c->regularised_steps % PLAN_FALL_STEPS != 0 &&
           c->totals.gap > LOOSER * gap_tolerance(c);
}

static void step(eo_controller *c, const eo_step_bounds *bounds) {
    const eo_kkt_totals *t = &c->totals;
    const double mu = c->command.direction.mu;
    const double error = error_of(t) / island_load(c);
    const double fraction = eo_max(rule_of(c)->fraction, 1 - eo_max(error, LEAST_ROOM));
    const double primal = primal_length(bounds, fraction);
    const double dual = eo_min(length(bounds->dual, fraction), rule_of(c)->dual_lead * primal);
    if (c->command.direction.omega > 0 &&
        eo_min(primal, dual) < HARMFUL_CORRECTION * c->predicted_length) {
        issue(c, EO_DIRECT, (eo_command){.direction = {mu, 0}}); /* the correction did harm */
        return;
    }
    c->leap = (eo_step){.primal = c->regularisation == 0 ? primal : 0, .dual = dual};
    c->gap_before_leap = t->gap;
    c->short_steps = primal < SHORT_STEP ? c->short_steps + 1 : 0;
    c->regularised_steps = c->regularisation > 0 ? c->regularised_steps + 1 : 0;
    if (c->regularisation > 0) c->last_regularisation = c->regularisation;
    if (!keeps_regularisation(c))
        c->regularisation = c->regularisation > REGULARISATION_FALL * FIRST_REGULARISATION
                                ? c->regularisation / REGULARISATION_FALL
                                : 0;

    const double gap = gap_after(c, bounds, primal, dual);
    const bool looks_last = c->regularisation == 0 &&
                            are_small(c, gap, (1 - dual) * t->dual, (1 - primal) * t->mismatch) &&
                            bounds->second_order < LOOSER * TOLERANCE * island_load(c);
    const eo_step move = {
        primal, dual, NEIGHBOURHOOD * eo_min(mu, gap / pairs(c)), c->regularisation, 0, nudge(c)};
    issue(c, looks_last ? EO_LAST_STEP : EO_STEP, (eo_command){.step = move});
}

void eo_control_direction(eo_controller *c, const eo_step_bounds *bounds) {
    if (bounds->broken)
        move_on(c);
    else if (c->command.action == EO_PREDICT)
        correct(c, bounds);
    else
        step(c, bounds);
}
