#include "steer.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
static double tuned[100]; static bool has[100];
__attribute__((visibility("default"))) void eo_set(int k, double v) { tuned[k] = v; has[k] = !isnan(v); }
double eo_tune(int k, double fallback) { return has[k] ? tuned[k] : fallback; }
#define T eo_tune

#define TOLERANCE 1e-7

enum { WARM, FLAT, LEAST, RESUMED, LAST };

static void give(eo_steering *s, eo_action action, eo_order order) {
    s->iteration += action == EO_SMOOTH || action == EO_FLAT || action == EO_WARM || action == EO_RESTART || action == EO_STEP;
    s->order = order;
    s->order.action = action;
    s->order.iteration = s->iteration;
}

static void finish(eo_steering *s, eo_verdict verdict) {
    give(s, EO_FINISH, (eo_order){.finish = {verdict, s->state.rotation}});
}

static void start(eo_steering *s, eo_action action, double mu) {
    s->steps = s->stalls = 0;
    s->damping = s->last_damping = 0;
    s->best_mismatch = INFINITY;
    s->mu = mu * s->power;
    give(s, action, (eo_order){.start = {s->mu, s->cost_weight, s->penalty, 0}});
}

static void attempt(eo_steering *s, int which) {
    s->attempt = which;
    s->cost_weight = which == LEAST ? 1e-5 : 1;
    s->penalty = which == LEAST ? 1 : 0;
    if (T(0, 0)) printf("attempt %d\n", which);
    if (which == WARM) start(s, EO_WARM, T(1, 1e-5));
    else if (which == RESUMED) start(s, EO_RESTART, T(2, 0.01));
    else if (which == LAST || which > T(3, 9)) finish(s, EO_GAVE_UP);
    else give(s, EO_SMOOTH, (eo_order){0});
}

void eo_steer_begin(eo_steering *s, bool warm) { attempt(s, warm ? WARM : T(4, FLAT)); }

static double cost_size(const eo_steering *s) {
    const eo_state *t = &s->state;
    const double natural = s->buses * s->power;
    if (s->penalty > 0) return eo_max(t->violation, 1e3 * s->cost_weight * natural);
    return eo_max(eo_min(fabs(t->cost), t->turnover), eo_max(1e-3 * t->turnover, 1e-6 * natural));
}

static bool converged(const eo_steering *s) {
    const eo_state *t = &s->state;
    const double size = cost_size(s);
    return t->gap <= TOLERANCE * size && t->dual <= 10 * TOLERANCE * size &&
           t->mismatch <= TOLERANCE * s->buses * s->power &&
           t->worst_mismatch <= 10 * TOLERANCE * eo_min(s->power, 1);
}

static void refactor(eo_steering *s) { give(s, EO_STEP, (eo_order){.step = {0, 0, s->damping}}); }

void eo_steer_state(eo_steering *s, const eo_state *t) {
    if (s->order.action == EO_SMOOTH) {
        start(s, EO_FLAT, s->penalty > 0 ? T(5, 0.1) : T(6, 1));
        return;
    }
    s->state = *t;
    const double natural = s->buses * s->power;
    if (T(0, 0))
        printf("%3d cost %.8e viol %.2e mu %.1e mis %.1e worst %.1e dual %.1e gap %.1e inertia %g broken %g damp %.1e\n", s->iteration, t->cost, t->violation/natural,
               t->gap / t->pairs / s->power, t->mismatch / natural, t->worst_mismatch/s->power, t->dual / cost_size(s), t->gap/cost_size(s), t->inertia, t->broken, s->damping);
    if (!t->broken && s->penalty > 0 && t->violation < 1e-4 * natural * s->cost_weight * 1e3 && t->mismatch < 1e-4 * natural) { attempt(s, RESUMED); return; }
    if (!t->broken && converged(s)) {
        finish(s, s->penalty > 0 ? EO_INFEASIBLE : EO_SOLVED);
        return;
    }
    if (s->iteration >= s->max_iterations) { finish(s, EO_GAVE_UP); return; }
    if (s->order.action == EO_LAST_STEP) { refactor(s); return; }
    if (t->broken || t->inertia != 0) {
        s->damping = s->damping > 0 ? T(7, 8) * s->damping : eo_max(s->last_damping / T(8, 3), T(9, 1e-3));
        if (s->damping > 1e10) attempt(s, s->attempt + 1);
        else refactor(s);
        return;
    }
    if (s->steps++ > T(10, 100) || s->stalls > T(11, 10)) { attempt(s, s->attempt + 1); return; }
    s->corrections = 0;
    give(s, EO_PREDICT, (eo_order){.direction = {T(12, 0) * t->gap / eo_max(t->pairs, 1), 0}});
}

static double length(double inverse, double fraction) { return inverse > fraction ? fraction / inverse : 1; }

static double gap_after(const eo_state *t, const eo_reach *r, double p, double d) {
    return t->gap + p * r->by_primal + d * r->by_dual + p * d * r->by_both;
}

void eo_steer_reach(eo_steering *s, const eo_reach *r) {
    const eo_state *t = &s->state;
    const double pairs = eo_max(t->pairs, 1), natural = s->buses * s->power;
    if (r->broken) { attempt(s, s->attempt + 1); return; }
    const double cap = length(r->swing, T(13, 0.5));
    if (s->corrections++ == 0) {
        const double p = eo_min(cap, length(r->primal, 1)), d = length(r->dual, 1);
        const double ratio = t->gap > 0 ? eo_max(gap_after(t, r, p, d), 0) / t->gap : 0;
        const double sigma = eo_min(eo_max(pow(ratio, T(14, 3)), T(15, 1e-4)), T(16, 1));
        s->mu = eo_max(sigma * t->gap, T(17, 0.2) * TOLERANCE * cost_size(s)) / pairs;
        s->mu = eo_max(s->mu, eo_min(T(18, 0) * t->mismatch, t->gap) / pairs);
        s->omega = eo_min(1, T(19, 1) * pow(eo_min(p, d), T(20, 1)));
        if (T(0, 0)) printf("      aff %.2e %.2e sigma %.1e swing %.1e bend %.1e", p, d, sigma, r->swing, r->bend / natural);
        give(s, T(21, 0) ? EO_PREDICT : EO_DIRECT, (eo_order){.direction = {s->mu, s->omega}});
        return;
    }
    if (s->order.action == EO_PREDICT) {
        const double p = eo_min(cap, length(r->primal, 1)), d = length(r->dual, 1);
        s->omega = eo_min(1, T(19, 1) * pow(eo_min(p, d), T(20, 1)));
        give(s, s->corrections <= T(21, 0) ? EO_PREDICT : EO_DIRECT, (eo_order){.direction = {s->mu, s->omega}});
        return;
    }
    const double fraction = eo_max(T(22, 0.99), 1 - eo_max(T(23, 1e-4), t->gap / cost_size(s)));
    double p = eo_min(cap, length(r->primal, fraction)), d = length(r->dual, fraction);
    if (T(24, 0) == 1) p = d = eo_min(p, d);
    if (T(24, 0) == 2) d = eo_min(p, d);
    if (T(0, 0)) printf("  step %.2e %.2e swing %.1e bend %.1e\n", p, d, r->swing, r->bend / natural);
    s->stalls = p < T(25, 0.01) ? s->stalls + 1 : 0;
    if (s->damping > 0) s->last_damping = s->damping;
    s->damping = s->damping > T(9, 1e-3) * T(8, 3) && T(26, 1) ? s->damping / T(8, 3) : 0;
    const bool last = gap_after(t, r, p, d) <= TOLERANCE * cost_size(s) && (1 - p) * t->mismatch <= TOLERANCE * natural && (1 - d) * t->dual <= 10 * TOLERANCE * cost_size(s) && r->bend < 1e-6 * natural;
    give(s, last ? EO_LAST_STEP : EO_STEP, (eo_order){.step = {p, d, s->damping}});
}
