/* The matrix's rows and columns, two for each complex unknown, are in this order:
 *
 *     own:    voltages, multipliers, the meters' multipliers | biases, changes
 *     shared: voltages, multipliers, theta                   | biases, changes
 *
 * The parts before each bar make up the symmetric system. The right side follows in each row, and
 * then a unit matrix that becomes the inverse of the own symmetric part.
 */
#include "estimate/front.h"

#include <math.h>
#include <string.h>

#include "common/arithmetic.h"
#include "common/dense.h"

enum { THETA = 2 };

static int symmetric_of(int conductors) { return 4 * conductors + THETA; }
static int shared_of(int conductors) { return 8 * conductors + THETA; }
static int own_symmetric(const eo_estimate *f) { return 4 * f->own + 2 * f->meters; }
static int own_size(const eo_estimate *f) { return own_symmetric(f) + 4 * f->own; }
static int size_of(const eo_estimate *f) { return own_size(f) + shared_of(f->parent); }
static int width_of(const eo_estimate *f) { return size_of(f) + 1 + own_symmetric(f); }
static int symmetric_size(const eo_estimate *f) {
    return own_symmetric(f) + symmetric_of(f->parent);
}
static int theta_at(const eo_estimate *f) { return own_size(f) + 4 * f->parent; }
static bool is_meter(const eo_estimate *f, int at) { return at >= f->own + f->parent; }
static double *row_of(const eo_estimate *f, int row) {
    return f->matrix + (size_t)row * width_of(f);
}

static int place(const eo_estimate *f, eo_estimate_unknown unknown, int at) {
    const int kind = (int)unknown, response = kind >= EO_ESTIMATE_BIAS;
    if (at < f->own) return 2 * (kind * f->own + response * f->meters + at);
    if (is_meter(f, at)) return 2 * (f->own + at - f->parent);
    return own_size(f) + 2 * (kind * f->parent + at - f->own) + response * THETA;
}

/* The place here of a child's shared unknown. */
static int child_place(const eo_estimate *f, const int *conductors, int count, int k) {
    if (k >= 4 * count) {
        if (k < symmetric_of(count)) return theta_at(f) + k - 4 * count;
        k -= THETA;
    }
    return place(f, (eo_estimate_unknown)(k / (2 * count)), conductors[k / 2 % count]) + k % 2;
}

size_t eo_estimate_matrix_size(const eo_estimate *f) { return (size_t)size_of(f) * width_of(f); }
size_t eo_estimate_gains_size(const eo_estimate *f) {
    return (size_t)own_size(f) * (width_of(f) - own_size(f));
}
size_t eo_estimate_moments_size(const eo_estimate *f) {
    return size_of(f) + (size_t)symmetric_size(f) * symmetric_size(f);
}
size_t eo_estimate_up_size(int n) { return (size_t)shared_of(n) * (shared_of(n) + 1); }
size_t eo_estimate_down_size(int n) {
    return shared_of(n) + (size_t)symmetric_of(n) * symmetric_of(n);
}

static bool in_range(const double *numbers, size_t count) {
    bool fine = true;
    for (size_t k = 0; k < count; k++) fine &= fabs(numbers[k]) <= EO_ESTIMATE_LARGEST;
    return fine;
}

static void add_block(eo_estimate *f, int row, int column, double a, double b, double c, double d) {
    double *first = row_of(f, row) + column, *second = row_of(f, row + 1) + column;
    first[0] += a, first[1] += b, second[0] += c, second[1] += d;
}

void eo_estimate_couple(eo_estimate *f, int equation, int conductor, eo_complex a, eo_complex b) {
    const double rr = a.re + b.re, ri = b.im - a.im, ir = a.im + b.im, ii = a.re - b.re;
    const int row = place(f, EO_ESTIMATE_MULTIPLIER, equation),
              column = place(f, EO_ESTIMATE_VOLTAGE, conductor);
    add_block(f, row, column, rr, ri, ir, ii);
    add_block(f, column, row, rr, ir, ri, ii);
    if (is_meter(f, equation)) return;
    for (eo_estimate_unknown kind = EO_ESTIMATE_BIAS; kind <= EO_ESTIMATE_CHANGE; kind++)
        add_block(f, place(f, kind, equation), place(f, kind, conductor), rr, ri, ir, ii);
}

/* The rows in which a current counts. Returns how many there are. */
static int rows_of(const eo_estimate *f, int at, int where, int rows[3]) {
    int count = 0;
    if (where & EO_IN_BALANCE) rows[count++] = place(f, EO_ESTIMATE_MULTIPLIER, at);
    if (where & EO_IN_BIAS && !is_meter(f, at)) rows[count++] = place(f, EO_ESTIMATE_BIAS, at);
    if (where & EO_IN_CHANGE && !is_meter(f, at)) rows[count++] = place(f, EO_ESTIMATE_CHANGE, at);
    return count;
}

static void add_column(eo_estimate *f, const eo_estimate_entry *currents, int count, int where,
                       int column, double factor) {
    for (int i = 0, rows[3]; i < count; i++)
        for (int k = rows_of(f, currents[i].at, where, rows); k--;) {
            row_of(f, rows[k])[column] += factor * currents[i].value.re;
            row_of(f, rows[k] + 1)[column] += factor * currents[i].value.im;
        }
}

void eo_estimate_add_known(eo_estimate *f, const eo_estimate_entry *currents, int count,
                           int where) {
    add_column(f, currents, count, where, size_of(f), -1);
}

void eo_estimate_add_error(eo_estimate *f, const eo_estimate_entry *currents, int count,
                           int where) {
    for (int j = 0; j < count; j++) {
        const int column = place(f, EO_ESTIMATE_MULTIPLIER, currents[j].at);
        add_column(f, currents, count, where | EO_IN_BALANCE, column, -currents[j].value.re);
        add_column(f, currents, count, where | EO_IN_BALANCE, column + 1, -currents[j].value.im);
    }
}

void eo_estimate_add_shared(eo_estimate *f, const eo_estimate_entry *currents, int count, int where,
                            int which) {
    const int theta = theta_at(f) + which;
    add_column(f, currents, count, where | EO_IN_BALANCE, theta, 1);
    for (int j = 0; j < count; j++) {
        double *transposed = row_of(f, theta) + place(f, EO_ESTIMATE_MULTIPLIER, currents[j].at);
        transposed[0] += currents[j].value.re, transposed[1] += currents[j].value.im;
    }
}

void eo_estimate_absorb(eo_estimate *f, const int *conductors, int count, const double *message) {
    const int n = shared_of(count);
    int places[8 * EO_MAX_CONDUCTORS + THETA + 1];
    for (int k = 0; k < n; k++) places[k] = child_place(f, conductors, count, k);
    places[n] = size_of(f);
    for (int i = 0; i < n; i++) {
        double *row = row_of(f, places[i]);
        for (int j = 0; j <= n; j++) row[places[j]] += *message++;
    }
}

/* to += factor from, for pairs of numbers that lie `apart`, `count` times at steps of `step`. */
static void add_multiple(double *to, const double *from, eo_complex factor, size_t apart,
                         size_t step, int count) {
    for (size_t k = 0; count--; k += step) {
        const eo_complex term = cx_mul(factor, cx(from[k], from[k + apart]));
        to[k] += term.re, to[k + apart] += term.im;
    }
}

void eo_estimate_add_metered(eo_estimate *f, eo_estimate *element, const eo_clamp_on *clamps,
                             int count) {
    const int n = size_of(f), width = width_of(f);
    for (int by_columns = 0; by_columns < 2; by_columns++)
        for (int k = 0; k < count; k++) {
            const size_t apart = by_columns ? 1 : width, step = by_columns ? width : 1;
            add_multiple(
                element->matrix + apart * place(f, EO_ESTIMATE_MULTIPLIER, clamps[k].meter),
                element->matrix + apart * place(f, EO_ESTIMATE_MULTIPLIER, clamps[k].conductor),
                clamps[k].factor, apart, step, n + !by_columns);
        }
    for (size_t k = eo_estimate_matrix_size(f); k--;) f->matrix[k] += element->matrix[k];
}

static void subtract(double *restrict row, const double *restrict other, double factor, int from,
                     int to) {
    for (int k = from; factor != 0 && k < to; k++) row[k] -= factor * other[k];
}

bool eo_estimate_eliminate(eo_estimate *f, double *message) {
    const int symmetric = own_symmetric(f), own = own_size(f), n = size_of(f), width = width_of(f);
    for (int k = 0; k < symmetric; k++) row_of(f, k)[n + 1 + k] = 1;
    for (int j = 0; j < own; j++) {
        double *pivot = row_of(f, j), *best = pivot;
        for (int i = j + 1; i < (j < symmetric ? symmetric : own); i++)
            if (fabs(row_of(f, i)[j]) > fabs(best[j])) best = row_of(f, i);
        if (!(fabs(best[j]) > 0)) return false;
        for (int k = j; best != pivot && k < width; k++) eo_swap(pivot + k, best + k);
        const double inverse = 1 / pivot[j];
        for (int k = j + 1; k < width; k++) pivot[k] *= inverse;
        for (int i = j + 1; i < n; i++)
            subtract(row_of(f, i), pivot, row_of(f, i)[j], j + 1, i < symmetric ? width : n + 1);
    }
    for (int j = own; j--;) {
        for (int i = 0; i < j; i++)
            subtract(row_of(f, i), row_of(f, j), row_of(f, i)[j], own, width);
        memcpy(f->gains + (size_t)j * (width - own), row_of(f, j) + own,
               (width - own) * sizeof(double));
    }
    for (int i = own; i < n; i++)
        memcpy(message + (size_t)(i - own) * (n + 1 - own), row_of(f, i) + own,
               (n + 1 - own) * sizeof(double));
    return in_range(message, eo_estimate_up_size(f->parent));
}

bool eo_estimate_turn(const double *up, double *down) {
    const double a = 1 + up[0], b = (up[1] + up[3]) / 2, d = 1 + up[4], det = a * d - b * b;
    if (!(a > 0 && det > 0)) return false;
    double *inverse = down + THETA;
    inverse[0] = d / det, inverse[1] = inverse[2] = -b / det, inverse[3] = a / det;
    for (int k = 0; k < THETA; k++) down[k] = inverse[2 * k] * up[2] + inverse[2 * k + 1] * up[5];
    return true;
}

/* The inverse is kept for the symmetric unknowns alone, and found by Takahashi's recurrence. */
static double *inverse_row(const eo_estimate *f, int k) {
    return f->moments + size_of(f) + (size_t)k * symmetric_size(f);
}

static double inverse_at(const eo_estimate *f, int i, int j) {
    const int own = own_size(f), gap = own - own_symmetric(f);
    return inverse_row(f, i - (i >= own) * gap)[j - (j >= own) * gap];
}

bool eo_estimate_substitute(eo_estimate *f, const double *message) {
    const int a = own_symmetric(f), own = own_size(f), stride = width_of(f) - own;
    const int c = symmetric_of(f->parent), shared = shared_of(f->parent);
    memcpy(f->moments + own, message, shared * sizeof(double));
    for (int i = 0; i < own; i++) {
        const double *gains = f->gains + (size_t)i * stride;
        f->moments[i] = gains[shared] - eo_dot(shared, gains, message);
    }
    for (int j = 0; j < c; j++) {
        const double *given = message + shared + (size_t)j * c;
        memcpy(inverse_row(f, a + j) + a, given, c * sizeof(double));
        for (int i = 0; i < a; i++)
            inverse_row(f, i)[a + j] = inverse_row(f, a + j)[i] =
                -eo_dot(c, f->gains + (size_t)i * stride, given);
    }
    for (int i = 0; i < a; i++)
        for (int j = 0; j <= i; j++) {
            const double *gains = f->gains + (size_t)i * stride;
            inverse_row(f, i)[j] = inverse_row(f, j)[i] =
                gains[shared + 1 + j] - eo_dot(c, gains, inverse_row(f, j) + a);
        }
    return in_range(f->moments, eo_estimate_moments_size(f));
}

/* A child's shared unknown is the bus's own plus, for a multiplier, a share of each meter's.
 * Returns the share of the two numbers of this clamp's meter. */
static eo_complex share_of(const eo_estimate *f, const eo_clamp_on *clamp, int at) {
    const int part = at - place(f, EO_ESTIMATE_MULTIPLIER, clamp->conductor);
    return part == 0 ? clamp->factor : part == 1 ? cx_times_j(clamp->factor) : cx(0, 0);
}

static double inverse_with_meters(const eo_estimate *f, const eo_clamp_on *clamps, int count, int i,
                                  int j) {
    double sum = inverse_at(f, i, j);
    for (int k = 0; k < count; k++) {
        const int meter = place(f, EO_ESTIMATE_MULTIPLIER, clamps[k].meter);
        sum += cx_dot(share_of(f, clamps + k, j),
                      cx(inverse_at(f, i, meter), inverse_at(f, i, meter + 1)));
    }
    return sum;
}

bool eo_estimate_marginal(const eo_estimate *f, const int *conductors, int count,
                          const eo_clamp_on *clamps, int clamp_count, double *message) {
    const int n = shared_of(count), c = symmetric_of(count);
    int places[8 * EO_MAX_CONDUCTORS + THETA];
    for (int i = 0; i < n; i++) {
        places[i] = child_place(f, conductors, count, i);
        message[i] = f->moments[places[i]];
        for (int k = 0; k < clamp_count; k++)
            message[i] += cx_dot(share_of(f, clamps + k, places[i]),
                                 eo_estimate_mean(f, EO_ESTIMATE_MULTIPLIER, clamps[k].meter));
    }
    double *inverse = message + n;
    for (int i = 0; i < c; i++)
        for (int j = 0; j <= i; j++) {
            double sum = inverse_with_meters(f, clamps, clamp_count, places[i], places[j]);
            for (int k = 0; k < clamp_count; k++) {
                const int meter = place(f, EO_ESTIMATE_MULTIPLIER, clamps[k].meter);
                sum +=
                    cx_dot(share_of(f, clamps + k, places[i]),
                           cx(inverse_with_meters(f, clamps, clamp_count, meter, places[j]),
                              inverse_with_meters(f, clamps, clamp_count, meter + 1, places[j])));
            }
            inverse[i * c + j] = inverse[j * c + i] = sum;
        }
    return in_range(message, eo_estimate_down_size(count));
}

eo_complex eo_estimate_mean(const eo_estimate *f, eo_estimate_unknown unknown, int at) {
    const double *pair = f->moments + place(f, unknown, at);
    return cx(pair[0], pair[1]);
}

double eo_estimate_shared(const eo_estimate *f, int which) {
    return f->moments[theta_at(f) + which];
}

static int form_place(const eo_estimate *f, int at) {
    return at < 0 ? place(f, EO_ESTIMATE_VOLTAGE, ~at) : place(f, EO_ESTIMATE_MULTIPLIER, at);
}

double eo_estimate_inverse(const eo_estimate *f, const eo_estimate_entry *a, int a_count,
                           const eo_estimate_entry *b, int b_count) {
    double sum = 0;
    for (int p = 0; p < a_count; p++)
        for (int q = 0; q < b_count; q++) {
            const int i = form_place(f, a[p].at), j = form_place(f, b[q].at);
            const eo_complex first = cx(inverse_at(f, i, j), inverse_at(f, i, j + 1));
            const eo_complex second = cx(inverse_at(f, i + 1, j), inverse_at(f, i + 1, j + 1));
            sum += cx_dot(a[p].value, cx(cx_dot(first, b[q].value), cx_dot(second, b[q].value)));
        }
    return sum;
}
