#include "newton/wide.h"

#include "newton/branch.h"

#define ANGLE_ROOM 0.01 /* a start's least slack, in radians */

/* Sums of a line's terms in (d, v0, v1). */
typedef struct {
    double hessian[3][3];
    double affine[3], centring[3], residual[3];
} reduced;

/* With both turns of this loop written out, what they index stays in registers. */
#define FOR_BOTH(k) _Pragma("GCC unroll 2") for (int k = 0; k < 2; k++)

int eo_line_inequalities(const eo_line *line, int sides) {
    return (sides + 1) / 2 + (line->angle_max < INFINITY) + (line->angle_min > -INFINITY);
}

void eo_branch_init(eo_branch *branch, const eo_line *line, int sides,
                    eo_inequality *inequalities) {
    const eo_complex y = line->series;
    const double ratio = 1 / line->tap;
    branch->line = line;
    for (int side = 0; side < 2; side++)
        branch->ratings[side] = inequalities && sides >> side & 1 ? inequalities++ : NULL;
    branch->angles[0] = inequalities && line->angle_max < INFINITY ? inequalities++ : NULL;
    branch->angles[1] = inequalities && line->angle_min > -INFINITY ? inequalities : NULL;
    branch->g = y.re * ratio;
    branch->b = y.im * ratio;
    branch->size = sqrt(branch->g * branch->g + branch->b * branch->b);
    branch->self[0] = (y.re + line->shunt[0].re) * ratio * ratio;
    branch->self[1] = -(y.im + line->shunt[0].im) * ratio * ratio;
    branch->self[2] = y.re + line->shunt[1].re;
    branch->self[3] = -(y.im + line->shunt[1].im);
}

EO_INLINE void update_flows(eo_branch *branch, const double *from, const double *to) {
    const double d = from[EO_ANGLE] - to[EO_ANGLE] - branch->line->shift;
    const double c = cos(d), s = sin(d), g = branch->g, b = branch->b;
    const double v[2] = {from[EO_MAGNITUDE], to[EO_MAGNITUDE]};
    branch->wave[0] = -g * c - b * s;
    branch->wave[1] = b * c - g * s;
    branch->wave[2] = b * s - g * c;
    branch->wave[3] = g * s + b * c;
    for (int k = 0; k < 4; k++)
        branch->flow[k] = branch->self[k] * v[k / 2] * v[k / 2] + v[0] * v[1] * branch->wave[k];
}

void eo_line_flows(const eo_line *line, const double *from, const double *to, double flow[4]) {
    eo_branch branch;
    eo_branch_init(&branch, line, 0, NULL);
    update_flows(&branch, from, to);
    for (int k = 0; k < 4; k++) flow[k] = branch.flow[k];
}

EO_INLINE double magnitude(const eo_branch *branch, int side) {
    return branch->ends[side]->x[EO_MAGNITUDE];
}

EO_INLINE void wave_slopes(const eo_branch *branch, double slope[4]) {
    slope[0] = -branch->wave[1];
    slope[1] = branch->wave[0];
    slope[2] = branch->wave[3];
    slope[3] = -branch->wave[2];
}

EO_INLINE double angle_sign(int k) { return k ? -1 : 1; }

EO_INLINE double angle_value(const eo_branch *branch, int k) {
    const double angle = branch->ends[0]->x[EO_ANGLE] - branch->ends[1]->x[EO_ANGLE];
    return k ? branch->line->angle_min - angle : angle - branch->line->angle_max;
}

/* A rating is (|S|^2 - R^2) / 2R, which is smooth, and near the limit equals the excess. */
EO_INLINE double rating_value(const eo_branch *branch, int side) {
    const eo_line *line = branch->line;
    const double p = branch->flow[2 * side], q = branch->flow[2 * side + 1];
    const double most = line->rating * (line->rates_current ? magnitude(branch, side) : 1);
    return (p * p + q * q - most * most) / (2 * line->rating);
}

static void centre_limit(eo_inequality *ineq, double g, double room, double mu, double weight) {
    if (ineq) eo_inequality_centre(ineq, g, eo_max(g, room), mu, weight);
}

void eo_branch_centre(eo_branch *branch, const eo_scales *scales, double mu) {
    update_flows(branch, branch->ends[0]->x, branch->ends[1]->x);
    for (int k = 0; k < 2; k++) {
        centre_limit(branch->ratings[k], rating_value(branch, k),
                     EO_RATING_ROOM * branch->line->rating, mu, EO_RATING_WEIGHT * scales->penalty);
        centre_limit(branch->angles[k], angle_value(branch, k), ANGLE_ROOM, mu,
                     EO_VOLTAGE_WEIGHT * scales->power * scales->penalty);
    }
}

void eo_branch_resume(eo_branch *branch, const eo_scales *scales, const eo_inequality *first,
                      const double *multipliers, double mu) {
    if (branch->ratings[0] || branch->ratings[1])
        update_flows(branch, branch->ends[0]->x, branch->ends[1]->x);
    for (int k = 0; k < 4; k++) {
        const bool is_rating = k < 2;
        eo_inequality *ineq = is_rating ? branch->ratings[k] : branch->angles[k - 2];
        if (!ineq) continue;
        eo_inequality_resume(ineq, is_rating ? rating_value(branch, k) : angle_value(branch, k - 2),
                             multipliers ? scales->cost * multipliers[ineq - first] : 0,
                             is_rating ? branch->line->rating : ANGLE_ROOM / scales->power, mu, 0);
    }
}

/* Add `weight` / 2 times the squared angle and voltage drops, both measured from now. */
EO_INLINE void add_laplacian(const eo_branch *branch, double weight, reduced *terms) {
    const double ratio = 1 / branch->line->tap;
    terms->hessian[0][0] += weight;
    terms->hessian[1][1] += weight * ratio * ratio;
    terms->hessian[1][2] -= weight * ratio;
    terms->hessian[2][2] += weight;
}

EO_INLINE void add_outer(reduced *terms, double weight, const double *a, int count) {
    for (int r = 0; r < count; r++)
        for (int c = r; c < count; c++) terms->hessian[r][c] += weight * a[r] * a[c];
}

/* Block (a, b) over the two sides; `gradients` are the flows'. */
EO_INLINE void add_block(const reduced *terms, double gradients[4][3], int a, int b,
                         eo_block block) {
    const double(*h)[3] = terms->hessian;
    const double sign_a = a ? -1 : 1, sign_b = b ? -1 : 1;
    block[EO_ANGLE][EO_ANGLE] += sign_a * sign_b * h[0][0];
    block[EO_ANGLE][EO_MAGNITUDE] += sign_a * h[0][1 + b];
    block[EO_MAGNITUDE][EO_ANGLE] += sign_b * h[0][1 + a];
    block[EO_MAGNITUDE][EO_MAGNITUDE] += a == b ? h[1 + a][1 + a] : h[1][2];
    for (int k = 0; k < 2; k++) {
        block[EO_ANGLE][EO_PRICE_P + k] += sign_a * gradients[2 * b + k][0];
        block[EO_MAGNITUDE][EO_PRICE_P + k] += gradients[2 * b + k][1 + a];
        block[EO_PRICE_P + k][EO_ANGLE] += sign_b * gradients[2 * a + k][0];
        block[EO_PRICE_P + k][EO_MAGNITUDE] += gradients[2 * a + k][1 + b];
    }
}

/* Add a gradient in (d, v0, v1) to one side's vector. */
EO_INLINE void add_gradient(const double gradient[3], int side, eo_vector vector) {
    vector[EO_ANGLE] += side ? -gradient[0] : gradient[0];
    vector[EO_MAGNITUDE] += gradient[1 + side];
}

EO_INLINE void scatter(const eo_branch *branch, const reduced *terms, double gradients[4][3],
                       int size, eo_vectors *contribution) {
    const int *index = branch->index;
    add_block(terms, gradients, 0, 0, *eo_block_of(contribution, size, index[0], index[0]));
    add_block(terms, gradients, 1, 1, *eo_block_of(contribution, size, index[1], index[1]));
    if (index[0] < index[1])
        add_block(terms, gradients, 0, 1, *eo_block_of(contribution, size, index[0], index[1]));
    else
        add_block(terms, gradients, 1, 0, *eo_block_of(contribution, size, index[1], index[0]));
    FOR_BOTH(side) {
        add_gradient(terms->affine, side, contribution[index[side]].affine);
        add_gradient(terms->centring, side, contribution[index[side]].centring);
        add_gradient(terms->residual, side, contribution[index[side]].residual);
    }
}

void eo_branch_smooth(const eo_branch *branch, int size, eo_vectors *contribution) {
    const eo_line *line = branch->line;
    const double angle = branch->ends[0]->x[EO_ANGLE] - branch->ends[1]->x[EO_ANGLE];
    const double drop = magnitude(branch, 0) / line->tap - magnitude(branch, 1);
    double no_gradients[4][3] = {{0}};
    reduced terms = {0};
    add_laplacian(branch, branch->size, &terms);
    terms.affine[0] = branch->size * remainder(angle - line->shift, EO_FULL_TURN);
    terms.affine[1] = branch->size * drop / line->tap;
    terms.affine[2] = -branch->size * drop;
    scatter(branch, &terms, no_gradients, size, contribution);
}

/* The limit's gradient has `count` entries; the rest are zero. */
EO_INLINE void add_limit(const eo_inequality *ineq, const double *normal, int count,
                         reduced *terms) {
    const double affine = eo_inequality_affine(ineq), centring = eo_inequality_centring(ineq);
    for (int r = 0; r < count; r++) {
        terms->affine[r] += affine * normal[r];
        terms->centring[r] += centring * normal[r];
        terms->residual[r] += ineq->z * normal[r];
    }
    add_outer(terms, ineq->barrier_hessian, normal, count);
}

/* `weights` gains what the rating adds to the weight of each flow's Hessian. */
EO_INLINE void add_rating(eo_branch *branch, int side, double gradients[4][3], double weights[4],
                          reduced *terms) {
    const eo_inequality *ineq = branch->ratings[side];
    const double rating = branch->line->rating, inverse = 1 / rating, z = ineq->z;
    const double shares[2] = {branch->flow[2 * side] * inverse,
                              branch->flow[2 * side + 1] * inverse};
    double normal[3];
    for (int r = 0; r < 3; r++)
        normal[r] = shares[0] * gradients[2 * side][r] + shares[1] * gradients[2 * side + 1][r];
    FOR_BOTH(k) {
        weights[2 * side + k] += z * shares[k];
        add_outer(terms, z * inverse, gradients[2 * side + k], 3);
    }
    if (branch->line->rates_current) {
        normal[1 + side] -= rating * magnitude(branch, side);
        terms->hessian[1 + side][1 + side] -= z * rating;
    }
    add_limit(ineq, normal, 3, terms);
    for (int r = 0; r < 3; r++) branch->normals[side][r] = normal[r];
}

WIDEST static void assemble(eo_branch *restrict branch, const eo_scales *scales,
                            double regularisation, int size, eo_vectors *restrict contribution,
                            eo_kkt_totals *restrict totals) {
    const double v0 = magnitude(branch, 0), v1 = magnitude(branch, 1);
    double slope[4], gradients[4][3], weights[4];
    reduced terms = {0};
    update_flows(branch, branch->ends[0]->x, branch->ends[1]->x);
    wave_slopes(branch, slope);
    for (int k = 0; k < 4; k++) {
        gradients[k][0] = v0 * v1 * slope[k];
        gradients[k][1] = v1 * branch->wave[k] + (k < 2 ? 2 * branch->self[k] * v0 : 0);
        gradients[k][2] = v0 * branch->wave[k] + (k < 2 ? 0 : 2 * branch->self[k] * v1);
        weights[k] = branch->ends[k / 2]->x[EO_PRICE_P + k % 2];
        for (int r = 0; r < 3; r++) terms.affine[r] += weights[k] * gradients[k][r];
    }
    for (int r = 0; r < 3; r++) terms.residual[r] = terms.affine[r];

    FOR_BOTH(side) {
        if (!branch->ratings[side]) continue;
        eo_inequality_evaluate(branch->ratings[side], rating_value(branch, side), 1, totals);
        eo_inequality_penalise(branch->ratings[side], 1, totals);
        add_rating(branch, side, gradients, weights, &terms);
    }
    FOR_BOTH(k) {
        if (!branch->angles[k]) continue;
        eo_inequality_evaluate(branch->angles[k], angle_value(branch, k), scales->power, totals);
        eo_inequality_penalise(branch->angles[k], scales->power, totals);
        add_limit(branch->angles[k], &(double){angle_sign(k)}, 1, &terms);
    }

    double wave = 0, wave_slope = 0, weight_sum = 0;
    for (int k = 0; k < 4; k++) {
        wave += weights[k] * branch->wave[k];
        wave_slope += weights[k] * slope[k];
        weight_sum += fabs(weights[k]);
        terms.hessian[1 + k / 2][1 + k / 2] += 2 * weights[k] * branch->self[k];
    }
    terms.hessian[0][0] -= v0 * v1 * wave;
    terms.hessian[0][1] += v1 * wave_slope;
    terms.hessian[0][2] += v0 * wave_slope;
    terms.hessian[1][2] += wave;
    if (regularisation > 0) add_laplacian(branch, regularisation * branch->size, &terms);
    scatter(branch, &terms, gradients, size, contribution);

    const double rounding = EO_FLOW_ROUNDING * branch->size;
    for (int k = 0; k < 4; k++) {
        eo_vectors *vectors = &contribution[branch->index[k / 2]];
        vectors->affine[EO_PRICE_P + k % 2] += branch->flow[k];
        vectors->residual[EO_PRICE_P + k % 2] += branch->flow[k];
        vectors->rounding[EO_PRICE_P + k % 2] += rounding;
        vectors->rounding[k % 2] += rounding * weight_sum;
    }
}

/* The flows' first- and second-order terms along a change of (d, v0, v1). */
EO_INLINE void expand_flows(const eo_branch *branch, const double change[3], double first[4],
                            double second[4]) {
    const double v[2] = {magnitude(branch, 0), magnitude(branch, 1)}, d = change[0];
    const double product = v[0] * v[1], growth = v[0] * change[2] + v[1] * change[1];
    const double by_wave = change[1] * change[2] - product * d * d / 2;
    double slope[4];
    wave_slopes(branch, slope);
    for (int k = 0; k < 4; k++) {
        const double dv = change[1 + k / 2], self = branch->self[k] * dv;
        first[k] = 2 * self * v[k / 2] + growth * branch->wave[k] + product * d * slope[k];
        second[k] = self * dv + by_wave * branch->wave[k] + growth * d * slope[k];
    }
}

EO_INLINE double rating_second_order(const eo_branch *branch, int side, const double change[3],
                                     const double first[4], const double second[4]) {
    const double rating = branch->line->rating;
    const double most = branch->line->rates_current ? rating * change[1 + side] : 0;
    double second_order = -most * most / 2;
    for (int k = 2 * side; k < 2 * side + 2; k++)
        second_order += first[k] * first[k] / 2 + branch->flow[k] * second[k];
    return second_order / rating;
}

WIDEST static void direct(eo_branch *restrict branch, const eo_direction *d,
                          eo_step_bounds *restrict bounds) {
    const double *from = branch->ends[0]->dx, *to = branch->ends[1]->dx;
    const double change[3] = {from[EO_ANGLE] - to[EO_ANGLE], from[EO_MAGNITUDE], to[EO_MAGNITUDE]};
    double first[4], second[4], gradient[3] = {0};
    const double mu = d->mu, omega = d->omega;
    FOR_BOTH(side) {
        const double *normal = branch->normals[side];
        if (branch->ratings[side])
            eo_inequality_direct(branch->ratings[side],
                                 normal[0] * change[0] + normal[1] * change[1] +
                                     normal[2] * change[2],
                                 mu, omega, bounds);
    }
    FOR_BOTH(k) {
        if (branch->angles[k])
            eo_inequality_direct(branch->angles[k], angle_sign(k) * change[0], mu, omega, bounds);
    }
    if (!d->curves) return;
    expand_flows(branch, change, first, second);
    bounds->relative_step = eo_max(bounds->relative_step, fabs(change[0]));
    for (int k = 0; k < 4; k++) bounds->second_order += fabs(second[k]);
    if (!d->correction) return;

    FOR_BOTH(side) {
        if (!branch->ratings[side]) continue;
        const double multiplier_change = eo_inequality_predict(
            branch->ratings[side], rating_second_order(branch, side, change, first, second));
        for (int r = 0; r < 3; r++) gradient[r] += multiplier_change * branch->normals[side][r];
    }
    FOR_BOTH(k) {
        if (branch->angles[k])
            gradient[0] += angle_sign(k) * eo_inequality_predict(branch->angles[k], 0);
    }
    FOR_BOTH(side) {
        double *vector = d->correction[branch->index[side]];
        add_gradient(gradient, side, vector);
        vector[EO_PRICE_P] += second[2 * side];
        vector[EO_PRICE_Q] += second[2 * side + 1];
    }
}

void eo_branch_assemble(eo_branch *branch, const eo_scales *scales, double regularisation, int size,
                        eo_vectors *contribution, eo_kkt_totals *totals) {
    assemble(branch, scales, regularisation, size, contribution, totals);
}

void eo_branch_direct(eo_branch *branch, const eo_direction *d, eo_step_bounds *bounds) {
    direct(branch, d, bounds);
}
