#include "admm/stop.h"

#include <math.h>

#include "common/arithmetic.h"

/* An answer must be right within 1e-3, in its cost and in what its set-points cause. */
static const double POWER_TOLERANCE = 5e-4;   /* as a share of the load */
static const double VOLTAGE_TOLERANCE = 3e-4; /* of a bound on the residuals along any path */
static const double RATING_TOLERANCE = 3e-4;  /* as a share of a rating that binds */
static const double COST_TOLERANCE = 2e-4;
static const double DUAL_TOLERANCE = 3e-4;

static const double VOLTAGE_FREEDOM = 0.05; /* how far a voltage might lie from its optimum */
static const double NEARLY_FULL = 0.99;
static const double LEAST_LOOP_DROP = 0.01; /* a stiffer line's loop is limited by its others */
static const double LEAST_RATING = 1e-12;   /* keeps a share of it finite */
static const double LONE_BUS_ERROR = 1e-3;  /* a bus that sends nothing iterates for free */

/* Floors under the measures, for an island with hardly any load or cost. Each is a share. */
static const double LEAST_LOAD = 0.05;     /* of the generation */
static const double LEAST_COST = 1e-3;     /* of the turnover, where costs cancel */
static const double LEAST_PRICE = 1e-6;    /* of the typical one */
static const double LEAST_TURNOVER = 1e-6, LEAST_IDLE_TURNOVER = 1e-3; /* of power times price */
static const double LEAST_CURVATURE = 1e-4; /* of `curvature_cost`, where marginal costs vanish */

/* A point with concave terms must survive a perturbation. The first comes a little before
 * convergence, so that the two settle together. Costs are in shares of the island's. */
static const double LEAST_CONCAVITY = 1e-4; /* a tenth of the accuracy: changes may be larger */
static const double STRONG_CONCAVITY = 0.02; /* takes two: one may miss the way down */
static const double NEARLY_CONVERGED = 30;  /* times the tolerances */
static const double SAME_COST = 5e-4, LOWER_COST = 1e-3; /* half the accuracy, and all of it */
/* Other outputs at nearly the same cost may be the maximum beside a shallow minimum. */
static const double MOVED = 0.01, LEVEL_COST = 2e-5;
enum { MAX_PERTURBATIONS = 8 }; /* each that fails may have led to a better local minimum */
/* Slopes are small near a saddle, so a proximal term's force counts extra. That fades, since a
 * point that many epochs have not left lies in a flat valley. */
static const double EXTRA_STRICTNESS = 10, STRICTNESS_KEPT = 0.85; /* in each epoch */

/* The error must halve within so many iterations. Limits that cannot be met drive prices up, so
 * patience shrinks once they pass what congestion explains, in units of the dearest generator's. */
static const double PATIENCE = 3000, PATIENCE_PER_LEVEL = 100;
static const double CONGESTED_PRICE = 20, RUNAWAY_PRICE = 1e6;

static double size_of(eo_complex z) { return sqrt(cx_abs2(z)); }

double eo_admm_angle(eo_complex voltage, double near) {
    const eo_complex rest = cx_mul_conj(voltage, cx(cos(near), sin(near)));
    return near + atan2(rest.im, rest.re);
}

double eo_admm_bus_residual(const eo_admm_iterate *it, int ends) {
    double sum = 0;
    for (int k = EO_CURRENT; k < 2 * ends; k += 2) sum += size_of(cx_sub(it->x[k], it->y[k]));
    return sum;
}

double eo_admm_line_residual(const eo_admm_iterate *it, int end) {
    return size_of(cx_sub(it->x[2 * end], it->y[2 * end]));
}

static void measure_end(const eo_admm *a, int end, eo_admm_sums *t) {
    const eo_admm_iterate *now = &a->now;
    const eo_complex *y = now->y + 2 * end;
    const eo_complex estimate = now->price_estimate;
    const eo_complex paid[2] = {cx_mul(estimate, y[1]), cx_mul_conj(y[0], estimate)};
    const double flow = size_of(y[1]), freedom[2] = {VOLTAGE_FREEDOM, flow + a->island.power_scale};
    double size[2];
    for (int k = 0; k < 2; k++) {
        const double rho = now->rho[2 * end + k];
        const eo_complex residual = cx_sub(now->x[2 * end + k], y[k]);
        const eo_complex multiplier = cx_scale(rho, cx_sub(now->state[2 * end + k], y[k]));
        size[k] = size_of(residual);
        t->cost_error += cx_dot(residual, cx_sub(multiplier, paid[k]));
        t->dual_residual += rho * size[k] * freedom[k];
    }
    t->bus_residual += size[1];
    t->line_residual = eo_max(t->line_residual, size[0]);
    t->current_square += size[1] * size[1];
    t->voltage_square += size[0] * size[0];
    t->power += size[1] + size[0] * flow;
    if (a->bus->line_count == 0) return;

    const eo_admm_line *own = &a->lines[end];
    const double force = own->proximal * size_of(cx_sub(now->x[2 * end + 1], own->centre));
    if (force > 0) {
        const double extra = EXTRA_STRICTNESS * pow(STRICTNESS_KEPT, a->epochs_perturbed);
        t->dual_residual += (1 + extra) * force * freedom[1];
    }
    t->concavity += own->proximal * freedom[1] * freedom[1];

    const eo_line *line = &a->bus->lines[end];
    const double admittance = size_of(line->series), rating = eo_max(line->rating, LEAST_RATING);
    if (flow * (line->rates_current ? 1 : size_of(y[0])) > NEARLY_FULL * rating) {
        t->by_current = eo_max(t->by_current, 1 / rating);
        if (a->island.meshed) /* voltage residuals drive a current around each loop */
            t->by_voltage = eo_max(t->by_voltage, eo_min(admittance / rating, 1 / LEAST_LOOP_DROP));
    }
}

static void measure_output(const eo_admm *a, const eo_output *output, eo_admm_sums *t) {
    const eo_generator *g = output->cell.generator;
    const double range[2] = {g->p_max - g->p_min, g->q_max - g->q_min};
    for (int i = EO_P; i <= EO_Q; i++) {
        const double change = eo_min(range[i], a->island.power_scale);
        t->marginal_cost = eo_max(t->marginal_cost, fabs(output->slope[i]));
        t->curvature_cost += fabs(output->curvature[i]) * change * change;
    }
}

eo_admm_sums eo_admm_measure(const eo_admm *a, bool is_reference) {
    const eo_dispatch *dispatch = &a->update.dispatch;
    eo_admm_sums t = {
        .cost = eo_dispatch_cost(dispatch) / a->island.cost_scale,
        .load = size_of(cx(a->bus->p_load, a->bus->q_load)),
        .generation = size_of(dispatch->total),
        .unsolved = a->unsolved || (dispatch->restraint > 0 && dispatch->count > 0),
        .price = size_of(a->now.price),
    };
    t.turnover = t.price * (t.load + t.generation) / 2;
    for (int k = 0; k < dispatch->count; k++) measure_output(a, &dispatch->outputs[k], &t);
    for (int end = 0; end < a->ends; end++) measure_end(a, end, &t);
    if (is_reference) {
        t.turn = (a->bus->is_reference ? a->bus->reference_angle : 0) - a->home;
        t.drift = eo_admm_angle(a->now.voltage, a->home) - a->home;
    }
    return t;
}

void eo_admm_add_sums(eo_admm_sums *sum, const eo_admm_sums *part) {
    eo_reduce(sum, part, offsetof(eo_admm_sums, bus_residual), sizeof *sum);
}

/* Sets the judge's errors, and returns the amount of money that they are shares of. */
static double weigh_errors(eo_admm_judge *judge, const eo_admm_island *island,
                           const eo_admm_sums *t) {
    const double power = eo_max(eo_max(t->load, LEAST_LOAD * t->generation), island->power_scale);
    /* Fixed charges must not loosen the test, nor costs that cancel make it impossible. */
    const double price = t->marginal_cost > 0 ? eo_clamp(t->marginal_cost, LEAST_PRICE, 1) : 1;
    const double share = t->load > 0 ? LEAST_TURNOVER : LEAST_IDLE_TURNOVER;
    const double least = eo_max(share * power * price, LEAST_CURVATURE * t->curvature_cost);
    const double money =
        eo_max(eo_clamp(fabs(t->cost), LEAST_COST * t->turnover, t->turnover), least);
    const double path_ends = 4 * eo_max(island->height, 1);
    const double errors[] = {
        t->power / power / POWER_TOLERANCE,
        sqrt(path_ends * t->voltage_square) / VOLTAGE_TOLERANCE,
        sqrt(t->current_square) * t->by_current / RATING_TOLERANCE,
        t->line_residual * t->by_voltage / RATING_TOLERANCE,
        fabs(t->cost_error) / money / COST_TOLERANCE,
    };
    judge->primal = 0;
    for (size_t k = 0; k < sizeof errors / sizeof *errors; k++)
        judge->primal = isnan(errors[k]) ? INFINITY : eo_max(judge->primal, errors[k]);
    judge->dual = t->dual_residual / money / DUAL_TOLERANCE;
    return money;
}

/* False if too little is concave to matter, or if a perturbation has led back to the same point,
 * or along a level valley, without passing a lower cost. */
static bool may_be_saddle(const eo_admm_judge *judge, const eo_admm_sums *t, double money) {
    const double cost = t->cost + t->cost_error, concavity = t->concavity;
    const bool moved = fabs(t->generation - judge->generation_before) > MOVED * t->generation;
    const double same = (moved ? LEVEL_COST : SAME_COST) * money;
    const bool returned = judge->perturbations > 0 && fabs(cost - judge->cost_before) <= same &&
                          cost - judge->least_cost <= LOWER_COST * money;
    const bool enough = judge->perturbations > 1 || concavity <= STRONG_CONCAVITY * money;
    return concavity > LEAST_CONCAVITY * money && !(returned && enough);
}

eo_admm_verdict eo_admm_decide(eo_admm_judge *judge, const eo_admm_island *island,
                               const eo_admm_sums *sums, int iteration) {
    const double money = weigh_errors(judge, island, sums);
    const double error = eo_max(judge->primal, judge->dual);
    const double enough = island->height > 0 ? 1 : LONE_BUS_ERROR;
    const bool converged = error <= enough && sums->unsolved == 0;
    const double cost = sums->cost + sums->cost_error; /* right to first order in the residuals */
    if (judge->primal <= NEARLY_CONVERGED)
        judge->least_cost = eo_min(judge->least_cost, eo_max(cost, sums->cost));
    if (judge->perturbation_due || iteration < judge->perturbed_until) {
        judge->record = 0;
    } else if (converged || (error <= NEARLY_CONVERGED && judge->perturbations == 0)) {
        if (may_be_saddle(judge, sums, money)) {
            if (++judge->perturbations > MAX_PERTURBATIONS) return EO_ADMM_UNSTABLE;
            judge->perturbation_due = true;
            judge->least_cost = judge->cost_before = cost;
            judge->generation_before = sums->generation;
        } else if (converged) {
            return EO_ADMM_CONVERGED;
        }
    }
    const double price = sums->price / eo_max(sums->marginal_cost, 1);
    if (!(price < RUNAWAY_PRICE)) return EO_ADMM_DIVERGED;
    if (judge->record == 0 || error < judge->record / 2) {
        judge->record = error;
        judge->record_iteration = iteration;
    }
    const double patience = (PATIENCE + PATIENCE_PER_LEVEL * island->height) /
                            sqrt(eo_max(price / CONGESTED_PRICE, 1));
    if (iteration - judge->record_iteration <= patience) return EO_ADMM_GO_ON;
    return price > CONGESTED_PRICE ? EO_ADMM_DIVERGED : EO_ADMM_STALLED;
}

double eo_admm_next_perturbation(eo_admm_judge *judge, int ends) {
    if (!judge->perturbation_due) return 0;
    judge->perturbation_due = false;
    judge->perturbed_until = ends;
    return judge->perturbations;
}
