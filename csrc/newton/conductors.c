#include "newton/conductors.h"

/* Where a point's two complex numbers begin. */
enum { VOLTAGE = 0, MULTIPLIER = EO_PRICE_P };

#define CROSSINGS 3     /* of one kink in a row, after which it is held, */
#define KINK_RANGE 0.02 /* for as long as the voltage stays this near, in p.u. */

/* Two numbers in one register. */
typedef double couple __attribute__((vector_size(16), aligned(8), may_alias));

/* A real 2x2 matrix, by rows. */
typedef struct {
    eo_complex row[2];
} matrix;

static inline eo_complex pair(const double *numbers) { return cx(numbers[0], numbers[1]); }

static inline matrix times(eo_complex z) { return (matrix){{{z.re, -z.im}, {z.im, z.re}}}; }

/* m + weight a b^T */
static inline matrix plus_outer(matrix m, double weight, eo_complex a, eo_complex b) {
    return (matrix){{cx_step(m.row[0], weight * a.re, b), cx_step(m.row[1], weight * a.im, b)}};
}

/* Add to K at the rows `r` of point i and the columns `c` of point j, if that block is stored. */
static inline void add_terms(const eo_assembly *to, int i, int r, int j, int c, double weight,
                             matrix m) {
    if (i > j) return;
    double(*block)[4] = *eo_block_of(to->vectors, to->size, i, j);
    for (int k = 0; k < 2; k++) eo_add_pair(&block[r + k][c], weight, m.row[k]);
}

/* The derivative of point i's current by point j's voltage, and its mirror image. */
static inline void add_jacobian(const eo_assembly *to, int i, int j, double weight, matrix m) {
    const matrix transposed = {{{m.row[0].re, m.row[1].re}, {m.row[0].im, m.row[1].im}}};
    add_terms(to, i, MULTIPLIER, j, VOLTAGE, weight, m);
    add_terms(to, j, VOLTAGE, i, MULTIPLIER, weight, transposed);
}

static inline void add_residual(const eo_assembly *to, int i, int row, double weight,
                                eo_complex z) {
    eo_add_pair(&to->vectors[i].affine[row], weight, z);
    eo_add_pair(&to->vectors[i].residual[row], weight, z);
}

void eo_linear_init(eo_linear *linear, int count, int *index, const eo_complex *admittance) {
    *linear = (eo_linear){count, index, admittance, 0};
    for (int i = 0; i < count; i++) {
        double sum = 0;
        for (int j = 0; j < count; j++, admittance++)
            sum += fabs(admittance->re) + fabs(admittance->im);
        linear->size = eo_max(linear->size, sum / 2);
    }
}

void eo_linear_assemble(const eo_linear *linear, const eo_assembly *to) {
    const int n = linear->count, *index = linear->index, size = to->size;
    const eo_complex *restrict admittance = linear->admittance;
    const eo_point *restrict points = to->points;
    const double rounding = EO_FLOW_ROUNDING * linear->size;
    double weight = 0;
    for (int i = 0; i < n; i++) {
        const double *x = points[index[i]].x;
        weight = eo_max(weight, fabs(x[MULTIPLIER]) + fabs(x[MULTIPLIER + 1]));
    }
    for (int i = 0; i < n; i++) {
        const int row = index[i];
        eo_block *restrict diagonal = eo_block_of(to->vectors, size, row, row);
        /* The sums by the real parts, and by the imaginary ones, which are turned at the end. */
        couple current[2] = {{0}}, gradient[2] = {{0}};
        for (int j = 0; j < n; j++) {
            const couple *x = (const couple *)points[index[j]].x;
            const couple y = *(const couple *)&admittance[n * i + j];
            const couple back = *(const couple *)&admittance[n * j + i];
            current[0] += y[0] * x[0], current[1] += y[1] * x[0];
            gradient[0] += back[0] * x[1], gradient[1] += back[1] * x[1];
            if (index[j] < row) continue;
            couple(*block)[2] = (couple(*)[2])diagonal[index[j] - row];
            block[0][1] += back, block[1][1] += (couple){-back[1], back[0]};
            block[2][0] += (couple){y[0], -y[1]}, block[3][0] += (couple){y[1], y[0]};
        }
        add_residual(to, row, MULTIPLIER, 1,
                     cx(current[0][0] - current[1][1], current[0][1] + current[1][0]));
        add_residual(to, row, VOLTAGE, 1,
                     cx(gradient[0][0] + gradient[1][1], gradient[0][1] - gradient[1][0]));
        eo_add_pair(&to->vectors[row].rounding[MULTIPLIER], rounding, cx(1, 1));
        eo_add_pair(&to->vectors[row].rounding[VOLTAGE], 2 * rounding * weight, cx(1, 1));
    }
}

static eo_complex source_current(const eo_source *source, const eo_point *own, int i) {
    eo_complex current = {0, 0};
    for (int j = 0; j < source->count; j++) {
        const eo_complex drop = cx_sub(source->voltages[j], pair(own[source->conductors[j]].x));
        current = cx_add(current, cx_mul(source->admittance[source->count * i + j], drop));
    }
    return current;
}

eo_complex eo_source_power(const eo_source *source, const eo_point *own) {
    eo_complex power = {0, 0};
    for (int i = 0; i < source->count; i++)
        power = cx_add(
            power, cx_mul_conj(pair(own[source->conductors[i]].x), source_current(source, own, i)));
    return power;
}

void eo_source_assemble(const eo_source *source, const eo_linear *linear, double price,
                        const eo_assembly *to) {
    const int n = source->count, *index = linear->index;
    const eo_point *own = to->points + index[0] - source->conductors[0];
    eo_linear_assemble(linear, to);
    for (int i = 0; i < n; i++) {
        eo_complex gradient = source_current(source, own, i);
        for (int j = 0; j < n; j++) {
            const eo_complex y = source->admittance[n * i + j],
                             back = source->admittance[n * j + i];
            add_residual(to, index[i], MULTIPLIER, -1, cx_mul(y, source->voltages[j]));
            gradient = cx_sub(gradient, cx_mul_conj(pair(to->points[index[j]].x), back));
            add_terms(to, index[i], VOLTAGE, index[j], VOLTAGE, -price,
                      times(cx_add(y, cx_conj(back))));
        }
        add_residual(to, index[i], VOLTAGE, price, gradient);
        eo_add_pair(&to->vectors[index[i]].rounding[MULTIPLIER], EO_FLOW_ROUNDING * linear->size,
                    cx(1, 1));
        eo_add_pair(&to->vectors[index[i]].rounding[VOLTAGE],
                    2 * EO_FLOW_ROUNDING * linear->size * fabs(price), cx(1, 1));
    }
}

/* A voltage or a multiplier across a terminal, or its change. */
static inline eo_complex across(const eo_point *points, eo_terminal at, int row, bool change) {
    const eo_point *from = &points[at.from];
    const eo_complex high = pair((change ? from->dx : from->x) + row);
    if (at.to == EO_GROUND) return high;
    return cx_sub(high, pair((change ? points[at.to].dx : points[at.to].x) + row));
}

/* From a bus's conductors to its contribution's points. */
static inline eo_terminal shifted(eo_terminal at, int own) {
    return (eo_terminal){own + at.from, at.to == EO_GROUND ? EO_GROUND : own + at.to};
}

static inline int end_count(eo_terminal at) { return at.to == EO_GROUND ? 1 : 2; }
static inline int end_of(eo_terminal at, int k) { return k ? at.to : at.from; }
static inline double sign_of(int k) { return k ? -1 : 1; }

/* A load or an inverter draws y(w) u, with u the voltage across it and w = |u|^2. */
typedef struct {
    eo_complex y, slope, curvature;
} law;

static law power_law(eo_complex y, double exponent, double w) {
    if (exponent == 0) return (law){.y = y};
    const eo_complex slope = cx_scale(exponent / w, y);
    return (law){y, slope, cx_scale((exponent - 1) / w, slope)};
}

static law constant_power(eo_complex power, double w) {
    return power_law(cx_scale(1 / w, cx_conj(power)), -1, w);
}

static int piece_at(const eo_load *load, double w) {
    int piece = 0;
    for (; piece < load->piece_count - 1; piece++) {
        const double end = load->law[piece].up_to * load->rated_voltage;
        if (w <= end * end) break;
    }
    return piece;
}

static law law_of(const eo_load *load, int index, double w) {
    if (load->piece_count == 0) return constant_power(load->power, w);
    const double base = load->rated_voltage * load->rated_voltage, square = w / base;
    const eo_piece *piece = &load->law[index];
    law sum = {0};
    for (const eo_term *term = piece->terms; term < piece->terms + piece->term_count; term++) {
        const double exponent = term->exponent / 2 - 1;
        const double factor = exponent == 0    ? 1
                              : exponent == -1 ? 1 / square
                                               : pow(square, exponent);
        const eo_complex y = cx(term->p * load->power.re, -term->q * load->power.im);
        const law part = power_law(cx_scale(factor / base, y), exponent, w);
        sum = (law){cx_add(sum.y, part.y), cx_add(sum.slope, part.slope),
                    cx_add(sum.curvature, part.curvature)};
    }
    return sum;
}

/* `more_slope` counts in the Jacobian alone. */
static void assemble_law(law l, eo_complex more_slope, eo_terminal at, const eo_assembly *to) {
    const eo_complex u = across(to->points, at, VOLTAGE, false);
    const eo_complex multiplier = across(to->points, at, MULTIPLIER, false);
    const eo_complex first = cx_mul_conj(multiplier, l.slope);
    const double bend = 2 * cx_dot(first, u),
                 second = 4 * cx_dot(cx_mul_conj(multiplier, l.curvature), u);
    const matrix jacobian = plus_outer(times(l.y), 2, cx_mul(cx_add(l.slope, more_slope), u), u);
    const matrix hessian = plus_outer(
        plus_outer(plus_outer(times(cx(bend, 0)), 2, first, u), 2, u, first), second, u, u);
    for (int a = 0; a < end_count(at); a++) {
        add_residual(to, end_of(at, a), MULTIPLIER, sign_of(a), cx_mul(l.y, u));
        add_residual(to, end_of(at, a), VOLTAGE, sign_of(a),
                     cx_step(cx_mul_conj(multiplier, l.y), bend, u));
        for (int b = 0; b < end_count(at); b++) {
            add_jacobian(to, end_of(at, a), end_of(at, b), sign_of(a ^ b), jacobian);
            add_terms(to, end_of(at, a), VOLTAGE, end_of(at, b), VOLTAGE, sign_of(a ^ b), hessian);
        }
    }
}

/* The current's second-order term along du. */
static eo_complex second_order_of(law l, eo_complex u, eo_complex du) {
    const double dw = 2 * cx_dot(u, du);
    const eo_complex by_u = cx_step(cx_scale(cx_abs2(du), l.slope), dw * dw / 2, l.curvature);
    return cx_step(cx_mul(by_u, u), dw, cx_mul(l.slope, du));
}

static void note_second_order(eo_complex current, eo_terminal at, eo_vector *correction,
                              eo_step_bounds *restrict bounds) {
    bounds->second_order += fabs(current.re) + fabs(current.im);
    for (int a = 0; correction && a < end_count(at); a++)
        eo_add_pair(&correction[end_of(at, a)][MULTIPLIER], sign_of(a), current);
}

void eo_load_as_impedance(const eo_load *load, int own, const eo_assembly *to) {
    const double w = load->rated_voltage * load->rated_voltage;
    assemble_law((law){.y = law_of(load, piece_at(load, w), w).y}, cx(0, 0),
                 shifted(load->terminal, own), to);
}

/* Note the load's piece, and tell whether its kink is to be held. */
static bool follow_kink(eo_kink *kink, int piece) {
    if (piece == kink->piece) return kink->is_held;
    const int below = piece > kink->piece ? piece - 1 : piece;
    if (below != kink->below) kink->crossings = 0, kink->is_held = false;
    kink->piece = piece, kink->below = below;
    return ++kink->crossings >= CROSSINGS;
}

/* The limit's weight is what the jump of the slope costs. Where that is below zero, the kink
 * repels. */
static bool hold_kink(const eo_load *load, eo_kink *kink, eo_terminal at, eo_complex jump,
                      const eo_point *points) {
    static const eo_complex difference[2] = {{1, 0}, {-1, 0}};
    const double voltage = load->law[kink->below].up_to * load->rated_voltage;
    const eo_complex current = cx_mul(jump, across(points, at, VOLTAGE, false));
    const double weight = 2 * voltage * cx_dot(across(points, at, MULTIPLIER, false), current);
    eo_inequality *ineq = &kink->ineq;
    kink->index[0] = at.from, kink->index[1] = at.to;
    kink->form = (eo_phasor_limit){end_count(at), kink->index,      difference,
                                   .sign = 1,     .bound = voltage, .scale = voltage};
    const double g = eo_phasor_limit_update(&kink->form, points);
    if (!(weight > 0 && fabs(g) < KINK_RANGE)) return false;
    if (!kink->is_held)
        eo_inequality_centre(ineq, g, 0, weight * (fabs(g) + EO_NARROW) / 4, weight);
    const double growth = weight / (ineq->z + ineq->u);
    ineq->z *= growth, ineq->u *= growth, ineq->g = g;
    return true;
}

void eo_load_assemble(const eo_load *load, eo_kink *kink, int own, const eo_assembly *to,
                      eo_kkt_totals *restrict totals) {
    const eo_terminal at = shifted(load->terminal, own);
    const double w = cx_abs2(across(to->points, at, VOLTAGE, false));
    law l = law_of(load, piece_at(load, w), w);
    eo_complex more_slope = {0, 0};
    if (follow_kink(kink, piece_at(load, w))) {
        const law lower = law_of(load, kink->below, w);
        const eo_complex jump = cx_sub(law_of(load, kink->below + 1, w).slope, lower.slope);
        eo_inequality *ineq = &kink->ineq;
        if ((kink->is_held = hold_kink(load, kink, at, jump, to->points))) {
            eo_inequality_evaluate(ineq, ineq->g, sqrt(cx_abs2(load->power)), totals);
            eo_phasor_limit_assemble(&kink->form, ineq, to);
            more_slope = cx_scale(ineq->z / (ineq->z + ineq->u), jump);
            l.slope = lower.slope;
        }
    }
    assemble_law(l, more_slope, at, to);
}

void eo_load_direct(const eo_load *load, eo_kink *kink, int own, const eo_point *points,
                    const eo_direction *d, eo_step_bounds *restrict bounds) {
    if (kink->is_held)
        eo_phasor_limit_direct(&kink->form, &kink->ineq, points, d->mu, d->omega, d->correction,
                               bounds);
    if (!d->curves) return;
    const eo_terminal at = shifted(load->terminal, own);
    const eo_complex u = across(points, at, VOLTAGE, false), du = across(points, at, VOLTAGE, true);
    note_second_order(second_order_of(law_of(load, kink->piece, cx_abs2(u)), u, du), at,
                      d->correction, bounds);
}

/* An inverter's prices are the sum over its terminals of conj(multiplier / u), times their share.
 */
eo_complex eo_inverter_prices(const eo_generator *generator, const eo_point *own) {
    eo_complex prices = {0, 0};
    for (int t = 0; t < generator->terminal_count; t++) {
        const eo_terminal at = generator->terminals[t];
        const eo_complex ratio =
            cx_mul(across(own, at, MULTIPLIER, false), cx_inverse(across(own, at, VOLTAGE, false)));
        prices = cx_step(prices, 1.0 / generator->terminal_count, cx_conj(ratio));
    }
    return prices;
}

/* The derivatives of an inverter's two prices by one terminal's voltage and multiplier. */
typedef struct {
    eo_vector of[2];
} sensitivity;

static sensitivity sensitivity_at(const eo_generator *generator, const eo_point *own, int t) {
    const eo_terminal at = generator->terminals[t];
    const eo_complex inverse = cx_inverse(across(own, at, VOLTAGE, false));
    const eo_complex m = cx_scale(1.0 / generator->terminal_count, inverse);
    const eo_complex v =
        cx_scale(-1, cx_mul(cx_mul(across(own, at, MULTIPLIER, false), inverse), m));
    return (sensitivity){{{v.re, -v.im, m.re, -m.im}, {-v.im, -v.re, -m.im, -m.re}}};
}

static void add_sensitivity(const sensitivity *s, double sign, eo_complex weights, eo_vector out) {
    for (int k = 0; k < 4; k++)
        out[k] += sign * (weights.re * s->of[0][k] + weights.im * s->of[1][k]);
}

void eo_inverter_price_slopes(const eo_generator *generator, const eo_point *own, int conductor,
                              eo_complex weights, eo_vector out) {
    for (int t = 0; t < generator->terminal_count; t++) {
        const eo_terminal at = generator->terminals[t];
        const sensitivity s = sensitivity_at(generator, own, t);
        add_sensitivity(&s, (at.from == conductor) - (at.to == conductor), weights, out);
    }
}

/* K -= s^T response z, between two terminals. */
static void add_response(const eo_response *r, const sensitivity *s, eo_terminal at,
                         const sensitivity *z, eo_terminal other, const eo_assembly *to) {
    for (int a = 0; a < end_count(at); a++)
        for (int b = 0; b < end_count(other); b++) {
            if (end_of(at, a) > end_of(other, b)) continue;
            double(*block)[4] =
                *eo_block_of(to->vectors, to->size, end_of(at, a), end_of(other, b));
            for (int k = 0; k < 4; k++)
                add_sensitivity(z, -sign_of(a ^ b),
                                cx_step(cx_scale(s->of[0][k], r->by_p), s->of[1][k], r->by_q),
                                block[k]);
        }
}

static law inverter_law(const eo_injection *injection, const double x[2], eo_complex u) {
    const double share = -1.0 / injection->generator->terminal_count;
    return constant_power(cx_scale(share, eo_injection_power(injection, x)), cx_abs2(u));
}

void eo_inverter_assemble(eo_injection *injection, int own, const eo_scales *scales,
                          double regularisation, const eo_assembly *to,
                          eo_kkt_totals *restrict totals) {
    const eo_generator *g = injection->generator;
    const eo_response response = eo_injection_condense(
        injection, scales, eo_inverter_prices(g, to->points + own), regularisation, totals);
    for (int t = 0; t < g->terminal_count; t++) {
        const eo_terminal at = shifted(g->terminals[t], own);
        const sensitivity s = sensitivity_at(g, to->points + own, t);
        assemble_law(inverter_law(injection, injection->x, across(to->points, at, VOLTAGE, false)),
                     cx(0, 0), at, to);
        for (int a = 0; a < end_count(at); a++) {
            add_sensitivity(&s, sign_of(a), response.affine, to->vectors[end_of(at, a)].affine);
            add_sensitivity(&s, sign_of(a), response.centring, to->vectors[end_of(at, a)].centring);
        }
        for (int other = 0; other < g->terminal_count; other++) {
            const sensitivity z = sensitivity_at(g, to->points + own, other);
            add_response(&response, &s, at, &z, shifted(g->terminals[other], own), to);
        }
    }
}

void eo_inverter_direct(eo_injection *injection, int own, const eo_point *points, double mu,
                        double omega, eo_vector *correction, eo_step_bounds *restrict bounds) {
    const eo_generator *g = injection->generator;
    double change[2] = {0, 0};
    for (int t = 0; t < g->terminal_count; t++) {
        const sensitivity s = sensitivity_at(g, points + own, t);
        for (int row = VOLTAGE; row <= MULTIPLIER; row += MULTIPLIER)
            for (int k = 0; k < 2; k++)
                change[k] +=
                    cx_dot(pair(s.of[k] + row), across(points + own, g->terminals[t], row, true));
    }
    eo_injection_direct(injection, pair(change), mu, omega, bounds);
    const eo_complex corrected = correction ? eo_injection_predict(injection) : cx(0, 0);
    for (int t = 0; t < g->terminal_count; t++) {
        const eo_terminal at = shifted(g->terminals[t], own);
        const eo_complex u = across(points, at, VOLTAGE, false),
                         du = across(points, at, VOLTAGE, true);
        const law moved = inverter_law(injection, injection->dx, u);
        const eo_complex mixed =
            cx_step(cx_mul(moved.y, du), 2 * cx_dot(u, du), cx_mul(moved.slope, u));
        note_second_order(
            cx_add(second_order_of(inverter_law(injection, injection->x, u), u, du), mixed), at,
            correction, bounds);
        if (!correction) continue;
        const sensitivity s = sensitivity_at(g, points + own, t);
        for (int a = 0; a < end_count(at); a++)
            add_sensitivity(&s, sign_of(a), corrected, correction[end_of(at, a)]);
    }
}

static inline eo_complex combine(const eo_phasor_limit *limit, const eo_complex *weights,
                                 const eo_point *points, bool change) {
    eo_complex sum = {0, 0};
    for (int i = 0; weights && i < limit->count; i++) {
        const eo_point *point = &points[limit->index[i]];
        sum = cx_add(sum, cx_mul(weights[i], pair(change ? point->dx : point->x)));
    }
    return sum;
}

double eo_phasor_limit_update(eo_phasor_limit *limit, const eo_point *points) {
    limit->u[0] = combine(limit, limit->a, points, false);
    limit->u[1] = combine(limit, limit->b, points, false);
    const double excess = cx_abs2(limit->u[0]) - cx_abs2(limit->u[1]) - limit->bound * limit->bound;
    return limit->sign * excess / (2 * limit->scale);
}

static inline eo_complex normal_of(const eo_phasor_limit *limit, int i) {
    eo_complex normal = cx_mul_conj(limit->u[0], limit->a[i]);
    if (limit->b) normal = cx_sub(normal, cx_mul_conj(limit->u[1], limit->b[i]));
    return cx_scale(limit->sign / limit->scale, normal);
}

void eo_phasor_limit_assemble(const eo_phasor_limit *limit, const eo_inequality *ineq,
                              const eo_assembly *to) {
    const double weight = ineq->z * limit->sign / limit->scale;
    for (int i = 0; i < limit->count; i++) {
        const eo_complex normal = normal_of(limit, i);
        eo_vectors *vectors = &to->vectors[limit->index[i]];
        eo_add_pair(vectors->affine, eo_inequality_affine(ineq), normal);
        eo_add_pair(vectors->centring, eo_inequality_centring(ineq), normal);
        eo_add_pair(vectors->residual, ineq->z, normal);
        for (int j = 0; j < limit->count; j++) {
            if (limit->index[i] > limit->index[j]) continue;
            eo_complex second = cx_mul_conj(limit->a[j], limit->a[i]);
            if (limit->b) second = cx_sub(second, cx_mul_conj(limit->b[j], limit->b[i]));
            add_terms(to, limit->index[i], VOLTAGE, limit->index[j], VOLTAGE, 1,
                      plus_outer(times(cx_scale(weight, second)), ineq->barrier_hessian, normal,
                                 normal_of(limit, j)));
        }
    }
}

void eo_phasor_limit_direct(const eo_phasor_limit *limit, eo_inequality *ineq,
                            const eo_point *points, double mu, double omega, eo_vector *correction,
                            eo_step_bounds *restrict bounds) {
    const eo_complex da = combine(limit, limit->a, points, true),
                     db = combine(limit, limit->b, points, true);
    const double factor = limit->sign / limit->scale;
    eo_inequality_direct(ineq, factor * (cx_dot(limit->u[0], da) - cx_dot(limit->u[1], db)), mu,
                         omega, bounds);
    if (!correction) return;
    const double change = eo_inequality_predict(ineq, factor * (cx_abs2(da) - cx_abs2(db)) / 2);
    for (int i = 0; i < limit->count; i++)
        eo_add_pair(correction[limit->index[i]], change, normal_of(limit, i));
}
