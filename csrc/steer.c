#include "steer.h"

#include <math.h>
#include <stdio.h>
#include "terms.h"
double eo_tuned[100]; bool eo_has[100];
__attribute__((visibility("default"))) void eo_set(int k, double v) { eo_tuned[k] = v; eo_has[k] = !isnan(v); }
#define T eo_tune

#define TOLERANCE 1e-7

static double island_load(const eo_steering *s) { return s->buses * s->power; }

static bool is_elastic(const eo_steering *s) { return s->attempt == EO_LEAST_VIOLATION; }

static void give(eo_steering *s, eo_action action, eo_order order) {
    s->iteration += action < EO_PREDICT && action != EO_SMOOTH && s->order.action != EO_LAST_STEP;
    s->order = order;
    s->order.action = action;
    s->order.iteration = s->iteration;
}

static void finish(eo_steering *s, eo_verdict verdict) {
    give(s, EO_FINISH, (eo_order){.finish = {verdict, s->state.rotation}});
}

static void start(eo_steering *s, eo_action action, double mu) {
    s->steps = s->short_steps = s->idle_steps = 0;
    s->damping = s->last_damping = 0;
    s->last_length = 1;
    s->best_error = INFINITY;
    give(s, action, (eo_order){.start = {mu * s->power, s->cost_weight, is_elastic(s)}});
}

static void attempt(eo_steering *s, eo_attempt which) {
    s->attempt = which;
    s->cost_weight = is_elastic(s) ? T(44, 1e-5) : 1;
    if (T(0, 0)) printf("attempt %d %d\n", which, s->cautious);
    if (which == EO_FROM_EARLIER) start(s, EO_WARM, T(1, 1e-5));
    else if (which == EO_FROM_FEASIBLE) start(s, EO_RESTART, T(2, 0.01));
    else give(s, EO_SMOOTH, (eo_order){0});
}

static void move_on(eo_steering *s) {
    if (s->iteration >= s->max_iterations || T(3, 0)) finish(s, EO_GAVE_UP);
    else if (s->attempt < EO_LEAST_VIOLATION) attempt(s, s->attempt + 1);
    else if (s->cautious) finish(s, EO_GAVE_UP);
    else s->cautious = true, attempt(s, EO_FROM_FLAT);
}

void eo_steer_begin(eo_steering *s, bool warm) { s->cautious = T(45, 0); attempt(s, warm ? EO_FROM_EARLIER : T(4, EO_FROM_FLAT)); }

static double tolerance(const eo_steering *s) {
    const eo_state *t = &s->state;
    if (is_elastic(s)) return eo_max(T(46, 1e-6) * t->violation, eo_max(1e-3 * s->cost_weight, 1e-10) * island_load(s));
    return TOLERANCE * eo_max(eo_min(fabs(t->cost), t->turnover), eo_max(1e-3 * t->turnover, 1e-4 * island_load(s)));
}

static double power_tolerance(const eo_steering *s) { return 10 * TOLERANCE * eo_min(s->power, 1); }

static bool converged(const eo_steering *s) {
    const eo_state *t = &s->state;
    return t->gap <= tolerance(s) && t->dual <= 10 * tolerance(s) &&
           t->mismatch <= TOLERANCE * island_load(s) && t->worst_mismatch <= power_tolerance(s);
}

static void conclude(eo_steering *s) {
    const eo_state *t = &s->state;
    if (!is_elastic(s)) finish(s, EO_SOLVED);
    else if (t->violation > 10 * s->cost_weight * (island_load(s) + fabs(t->cost)) || s->cost_weight < 1e-7) finish(s, EO_INFEASIBLE);
    else s->cost_weight *= 1e-3, start(s, EO_RESTART, T(47, 1e-4));
}

static void refactor(eo_steering *s) { give(s, EO_STEP, (eo_order){.step = {0, 0, 0, s->damping}}); }

static bool gets_nowhere(eo_steering *s) {
    const eo_state *t = &s->state;
    const double error = t->gap + t->dual + t->mismatch;
    if (s->steps++ == 0) s->first_error = error + t->turnover + island_load(s);
    s->idle_steps = error < 0.9 * s->best_error ? 0 : s->idle_steps + 1;
    if (s->idle_steps == 0) s->best_error = error;
    if (s->attempt == EO_FROM_EARLIER) return s->steps > T(48, 15) || s->short_steps > 1 || t->mismatch > T(49, 1) * island_load(s);
    if (s->attempt == EO_FROM_FLAT && !s->cautious)
        return s->short_steps > T(11, 3) || s->idle_steps > T(10, 12) || error + t->turnover > T(50, 1e4) * s->first_error;
    return s->short_steps > 10 || s->idle_steps > 40;
}

static double least_mu(const eo_steering *s) { return T(17, 0.2) * tolerance(s) / eo_max(s->state.pairs, 1); }

void eo_steer_state(eo_steering *s, const eo_state *t) {
    if (s->order.action == EO_SMOOTH) {
        start(s, EO_FLAT, is_elastic(s) ? T(5, 1) : T(6, 1));
        return;
    }
    s->state = *t;
    const double natural = island_load(s);
    if (T(0, 0))
        printf("%3d cost %.4e viol %.2e mis %.1e worst %.0e dual %.1e gap %.1e tol %.0e in %g br %g damp %.0e\n", s->iteration, t->cost, t->violation/natural,
               t->mismatch / natural, t->worst_mismatch/s->power, t->dual / natural, t->gap/natural, tolerance(s)/natural, t->inertia, t->broken, s->damping);
    if (!t->broken && !is_elastic(s) && converged(s)) { finish(s, EO_SOLVED); return; }
    if (s->iteration >= s->max_iterations) { finish(s, EO_GAVE_UP); return; }
    if (!t->broken && is_elastic(s) && t->worst_violation <= power_tolerance(s) && t->mismatch < 1e-4 * natural) { attempt(s, EO_FROM_FEASIBLE); return; }
    if (!t->broken && converged(s)) { conclude(s); return; }
    if (s->order.action == EO_LAST_STEP) { refactor(s); return; }
    if (t->broken || t->inertia != 0) {
        const double first = eo_min(T(9, 1e-3), T(51, 1e9) * t->dual / natural);
        s->damping = s->damping > 0 ? T(7, 8) * s->damping : s->last_damping > 0 ? s->last_damping / T(8, 3) : eo_max(first, 1e-8);
        if (s->damping > T(52, 1e6)) move_on(s);
        else refactor(s);
        return;
    }
    if (gets_nowhere(s)) { move_on(s); return; }
    give(s, EO_PREDICT, (eo_order){.direction = {eo_max(T(12, 0) * t->gap / eo_max(t->pairs, 1), least_mu(s)), 0}});
}

static double length(double inverse, double fraction) { return inverse > fraction ? fraction / inverse : 1; }

static double gap_after(const eo_state *t, const eo_reach *r, double p, double d) {
    return t->gap + p * r->by_primal + d * r->by_dual + p * d * r->by_both;
}

void eo_steer_reach(eo_steering *s, const eo_reach *r) {
    const eo_state *t = &s->state;
    const double pairs = eo_max(t->pairs, 1), natural = island_load(s);
    if (r->broken) { move_on(s); return; }
    const double cap = length(r->swing, T(13, 0.5));
    if (s->order.action == EO_PREDICT) {
        const double p = eo_min(cap, length(r->primal, 1)), d = length(r->dual, 1);
        const double ratio = t->gap > 0 ? eo_max(gap_after(t, r, p, d), 0) / t->gap : 0;
        const double least = s->cautious ? T(53, 0.3) : s->damping > 0 ? T(54, 0.3) : T(15, 1e-4);
        const double sigma = eo_min(eo_max(pow(ratio, T(14, 3)), least), T(16, 1));
        const double remaining = (1 - (s->damping > 0 ? 0 : eo_min(p, d))) * t->dual; s->last_length = eo_min(p, d);
        const double guard = eo_min((s->cautious ? T(56, 0.3) : T(18, 0.01)) * remaining, T(57, 3) * t->gap);
        s->mu = eo_max(eo_max(sigma * t->gap, guard) / pairs, least_mu(s));
        const double omega = s->cautious && T(58, 0) ? 0 : eo_min(1, T(19, 2) * pow(eo_min(p, d), T(20, 1)));
        if (T(0, 0)) printf("      aff %.1e %.1e sig %.1e sw %.1e", p, d, sigma, r->swing);
        give(s, EO_DIRECT, (eo_order){.direction = {s->mu, omega}});
        return;
    }
    const double fraction = eo_max(s->cautious ? T(59, 0.9) : T(22, 0.99), 1 - eo_max(T(23, 1e-4), T(60, 1) * (t->gap + t->dual + t->mismatch) / natural));
    const double p = eo_min(cap, length(r->primal, fraction));
    const double d = eo_min(length(r->dual, fraction), (s->cautious ? 1 : T(28, 2)) * p);
    if (T(0, 0)) printf("  step %.1e %.1e sw %.1e bend %.1e\n", p, d, r->swing, r->bend / natural);
    if (s->order.direction.omega > 0 && eo_min(p, d) < T(68, 0.3) * s->last_length) { give(s, EO_DIRECT, (eo_order){.direction = {s->mu, 0}}); return; }
    s->short_steps = p < T(25, 0.01) ? s->short_steps + 1 : 0;
    if (s->damping > 0) s->last_damping = s->damping;
    if (r->swing > T(61, 1e9)) s->damping = eo_max(s->damping * T(62, 3), T(63, 1e-2));
    else s->damping = s->damping > T(26, 3e-3) ? s->damping / T(8, 3) : 0;
    const bool last = gap_after(t, r, p, d) <= tolerance(s) && (1 - p) * t->mismatch <= TOLERANCE * natural && (1 - d) * t->dual <= 10 * tolerance(s) && r->bend < T(64, 1e-6) * natural;
    give(s, last ? EO_LAST_STEP : EO_STEP, (eo_order){.step = {p, d, T(65, 1e-2) * eo_min(s->mu, gap_after(t, r, p, d) / pairs), eo_max(s->damping, eo_min(T(66, 0) * gap_after(t, r, p, d) / natural, T(67, 1e-5)))}});
}
