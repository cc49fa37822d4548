/* A line's flows in `newton` against Ohm's law, and its derivatives against differences. */
#include <math.h>
#include <string.h>

#include "harness.h"
#include "newton/branch.h"

typedef struct {
    eo_vectors vectors[2];
    eo_block matrix[3];
} two_buses;

static eo_line random_line(bool rates_current) {
    return (eo_line){.series = {uniform(0, 5), uniform(-20, 5)},
                     .shunt = {{uniform(0, 0.1), uniform(0, 1)}, {uniform(0, 0.1), uniform(0, 1)}},
                     .tap = uniform(0.9, 1.1),
                     .shift = uniform(-0.3, 0.3),
                     .rating = uniform(1, 3),
                     .rates_current = rates_current,
                     .angle_min = -INFINITY,
                     .angle_max = INFINITY};
}

static void check_flows(const eo_line *line, const eo_point points[2]) {
    eo_complex volts[2], amps[2];
    double flow[4];
    for (int side = 0; side < 2; side++) {
        const double *x = points[side].x;
        volts[side] = (eo_complex){x[1] * cos(x[0]), x[1] * sin(x[0])};
    }
    eo_line_currents(line, volts, amps);
    eo_line_flows(line, points[0].x, points[1].x, flow);
    for (int side = 0; side < 2; side++) {
        const eo_complex v = volts[side], i = amps[side];
        EXPECT(fabs(flow[2 * side] - (v.re * i.re + v.im * i.im)) < 1e-12);
        EXPECT(fabs(flow[2 * side + 1] - (v.im * i.re - v.re * i.im)) < 1e-12);
    }
}

/* With slacks this large the ratings have no barrier Hessian, and the matrix is the plain Hessian.
 */
static void assemble(const eo_line *line, const eo_point points[2], int first, two_buses *out) {
    eo_inequality inequalities[2] = {{.s = 1e30, .z = 0.4}, {.s = 1e30, .z = 1.3}};
    eo_branch branch = {.ends = {&points[0], &points[1]}, .index = {first, 1 - first}};
    eo_kkt_totals totals = {0};
    memset(out, 0, sizeof *out);
    eo_branch_init(&branch, line, EO_BOTH_SIDES, inequalities);
    eo_branch_assemble(&branch, &(eo_scales){.power = 1}, 0, 2, out->vectors, &totals);
}

static void check_hessian(const eo_line *line, eo_point points[2], int first) {
    const double step = 1e-6;
    two_buses here, above, below;
    assemble(line, points, first, &here);
    for (int c = 0; c < 8; c++) {
        double *x = &points[c / 4 == first ? 0 : 1].x[c % 4];
        *x += step;
        assemble(line, points, first, &above);
        *x -= 2 * step;
        assemble(line, points, first, &below);
        *x += step;
        for (int r = 0; r < c / 4 * 4 + 4; r++) {
            const double rise =
                above.vectors[r / 4].residual[r % 4] - below.vectors[r / 4].residual[r % 4];
            const double entry = here.matrix[eo_block_at(2, r / 4, c / 4)][r % 4][c % 4];
            EXPECT(fabs(entry - rise / (2 * step)) < 1e-6 * (1 + fabs(entry)));
        }
    }
}

int main(void) {
    for (int trial = 0; trial < 200; trial++) {
        const eo_line line = random_line(trial % 2);
        eo_point points[2];
        for (int side = 0; side < 2; side++)
            points[side] = (eo_point){
                .x = {uniform(-0.2, 0.2), uniform(0.9, 1.1), uniform(-2, 2), uniform(-2, 2)}};
        check_flows(&line, points);
        check_hessian(&line, points, trial / 2 % 2);
    }
    return failures > 0;
}
