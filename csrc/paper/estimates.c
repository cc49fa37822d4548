#include "paper/estimates.h"

#include <math.h>

#include "common/arithmetic.h"

enum { MAX_STEPS = 200, MAX_HALVINGS = 40 };

static const double LAST_STEP = 1e-7; /* a Newton step this short leaves an error of its square */
static const double LONGEST_STEP = 0.5; /* p.u. or radians: keeps to the nearest valley */
static const double ARMIJO = 1e-4;      /* the share of the predicted decrease to achieve */
static const double ROUNDING = 1e-14;   /* of the objective, as a share of the targets' size */
/* The Hessian's diagonal is about 1, and is shifted until it is convex along the constraint. */
static const double FIRST_SHIFT = 0.25, SHIFT_GROWTH = 4, LARGEST_SHIFT = 1e30;

#define EACH_LINK(link, node) \
    for (eo_paper_link *link = (node)->links; link < (node)->links + (node)->link_count; link++)

eo_paper_chart eo_paper_chart_at(const eo_paper *node, eo_pair pair) {
    if (!node->polar) return (eo_paper_chart){.value = pair, .first = {{1, 0}, {0, 1}}};
    const eo_complex unit = cx(cos(pair.im), sin(pair.im)), value = cx_scale(pair.re, unit);
    return (eo_paper_chart){
        .value = value,
        .first = {unit, cx_times_j(value)},
        .second = {{{0, 0}, cx_times_j(unit)}, {cx_times_j(unit), cx_scale(-1, value)}},
    };
}

eo_complex eo_paper_phasor(const eo_paper *node, eo_pair pair) {
    return eo_paper_chart_at(node, pair).value;
}

double eo_paper_coupling(const eo_paper *node) {
    double sum = 0;
    EACH_LINK(link, node) sum += cx_abs2(link->admittance);
    return sum;
}

/* The symmetric matrix [a b; b c]. */
typedef struct {
    double a, b, c;
} symmetric;

static double determinant(symmetric m) { return m.a * m.c - m.b * m.b; }

static int negative_eigenvalues(symmetric m) { return determinant(m) < 0 ? 1 : m.a < 0 ? 2 : 0; }

static eo_pair divide(eo_pair v, symmetric m) {
    return cx_scale(1 / determinant(m), cx(m.c * v.re - m.b * v.im, m.a * v.im - m.b * v.re));
}

/* One estimate's 2x2 block J of the constraint's Jacobian, by columns. */
typedef struct {
    eo_complex column[2];
} jacobian;

static jacobian jacobian_at(const eo_paper *node, const eo_paper_link *link) {
    const eo_paper_chart at = eo_paper_chart_at(node, link->estimate);
    return (jacobian){
        {cx_mul(link->admittance, at.first[0]), cx_mul(link->admittance, at.first[1])}};
}

static eo_complex times(jacobian j, eo_pair v) {
    return cx_step(cx_scale(v.re, j.column[0]), v.im, j.column[1]);
}

static eo_pair transposed_times(jacobian j, eo_complex w) {
    return cx(cx_dot(j.column[0], w), cx_dot(j.column[1], w));
}

/* Adds J H^-1 J^T. */
static void add_schur(symmetric *schur, jacobian j, symmetric hessian) {
    const eo_complex first = times(j, divide(transposed_times(j, cx(1, 0)), hessian));
    const eo_complex second = times(j, divide(transposed_times(j, cx(0, 1)), hessian));
    schur->a += first.re;
    schur->b += first.im;
    schur->c += second.im;
}

eo_pair eo_paper_gradient(const eo_paper *node, const eo_paper_link *link, eo_complex w) {
    return transposed_times(jacobian_at(node, link), w);
}

eo_complex eo_paper_normal(const eo_paper *node) {
    symmetric schur = {0, 0, 0};
    eo_complex sum = {0, 0};
    EACH_LINK(link, node) {
        const jacobian j = jacobian_at(node, link);
        add_schur(&schur, j, (symmetric){1, 0, 1});
        sum = cx_add(sum, times(j, cx_sub(link->target, link->estimate)));
    }
    return determinant(schur) > 0 ? divide(sum, schur) : cx(0, 0);
}

/* Moves the trial point onto the constraint by the least change in (e, f). That is the KKT system
 *     [1 J^T; J 0] (change, -w) = (0, lack),
 * whose Schur complement J J^T is sum |Y_ij|^2 times the identity. */
static void restore_balance(eo_paper *node, eo_complex current) {
    eo_complex lack = current;
    EACH_LINK(link, node)
        lack = cx_sub(lack, cx_mul(link->admittance, eo_paper_phasor(node, link->trial)));
    const eo_complex w = cx_scale(1 / eo_paper_coupling(node), lack);
    EACH_LINK(link, node) {
        const eo_complex change = cx_mul_conj(w, link->admittance);
        if (!node->polar) {
            link->trial = cx_add(link->trial, change);
            continue;
        }
        /* Seen from the trial's own angle, so that the angle never jumps by a turn. */
        const eo_complex unit = eo_paper_phasor(node, cx(1, link->trial.im));
        const eo_complex moved = cx_add(cx(link->trial.re, 0), cx_mul_conj(change, unit));
        const double sign = moved.re < 0 ? -1 : 1;
        link->trial.re = sign * sqrt(cx_abs2(moved));
        link->trial.im += atan2(sign * moved.im, sign * moved.re);
    }
}

static void accept_trial(eo_paper *node) { EACH_LINK(link, node) link->estimate = link->trial; }

/* One estimate's terms in the polar Newton system, for the Lagrangian
 *     sum |estimate - target|^2 / 2 + w . sum(Y_ij V(estimate)). */
typedef struct {
    jacobian j;
    symmetric hessian;
    eo_pair gradient;
} block;

static block block_at(const eo_paper *node, const eo_paper_link *link, eo_complex w, double shift) {
    const jacobian j = jacobian_at(node, link);
    const double cross = cx_dot(w, cx_times_j(j.column[0]));
    const double turning = cx_dot(w, cx_times_j(j.column[1]));
    const eo_pair gradient = cx_add(cx_sub(link->estimate, link->target), transposed_times(j, w));
    return (block){j, {1 + shift, cross, 1 + shift + turning}, gradient};
}

/* Writes the Newton step along the constraint. False unless the Hessian is convex along it, which
 * is when it has as many negative eigenvalues as its Schur complement. */
static bool newton_step(eo_paper *node, eo_complex w, double shift, double *slope) {
    symmetric schur = {0, 0, 0};
    eo_complex sum = {0, 0};
    int negative = 0;
    EACH_LINK(link, node) {
        const block b = block_at(node, link, w, shift);
        negative += negative_eigenvalues(b.hessian);
        add_schur(&schur, b.j, b.hessian);
        sum = cx_add(sum, times(b.j, divide(b.gradient, b.hessian)));
    }
    if (negative != negative_eigenvalues(schur)) return false;
    const eo_complex correction = divide(sum, schur);
    *slope = 0;
    EACH_LINK(link, node) {
        const block b = block_at(node, link, w, shift);
        link->step = divide(cx_sub(transposed_times(b.j, correction), b.gradient), b.hessian);
        *slope += cx_dot(link->step, b.gradient);
    }
    return isfinite(*slope);
}

/* Makes the trial point of a step, and returns by how much the objective rises there. */
static double try_step(eo_paper *node, eo_complex current, double length) {
    double rise = 0;
    EACH_LINK(link, node) link->trial = cx_step(link->estimate, length, link->step);
    restore_balance(node, current);
    EACH_LINK(link, node) {
        const eo_pair move = cx_sub(link->trial, link->estimate);
        rise += cx_dot(move, cx_step(cx_sub(link->estimate, link->target), 0.5, move));
    }
    return rise;
}

/* Newton's method from a feasible point, every step of which returns to the constraint. */
static bool descend(eo_paper *node, eo_complex current) {
    for (int count = 0; count < MAX_STEPS; count++) {
        const eo_complex w = eo_paper_normal(node);
        double slope = 0, size = 0;
        for (double shift = 0; !newton_step(node, w, shift, &slope);
             shift = SHIFT_GROWTH * shift + FIRST_SHIFT)
            if (shift > LARGEST_SHIFT) return false;
        EACH_LINK(link, node) size = eo_max(size, sqrt(cx_abs2(link->step)));
        if (size <= LAST_STEP) {
            try_step(node, current, 1);
            accept_trial(node);
            return true;
        }
        double length = eo_min(1, LONGEST_STEP / size), rounding = 0;
        EACH_LINK(link, node) rounding += ROUNDING * sqrt(cx_abs2(link->target));
        for (int halvings = 0;
             !(try_step(node, current, length) <= ARMIJO * length * slope + rounding); length /= 2)
            if (++halvings > MAX_HALVINGS) return false;
        accept_trial(node);
    }
    return false;
}

bool eo_paper_project(eo_paper *node, eo_complex current) {
    EACH_LINK(link, node) link->trial = node->polar ? link->estimate : link->target;
    restore_balance(node, current);
    accept_trial(node);
    /* One neighbour leaves no freedom along the constraint. */
    return !node->polar || node->link_count == 1 || descend(node, current);
}
