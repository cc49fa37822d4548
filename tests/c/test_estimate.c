/* The state estimate's front, on a parent and a child whose answer is known in closed form. */
#include <math.h>
#include <stdlib.h>

#include "common/arithmetic.h"
#include "estimate/front.h"
#include "harness.h"

static eo_estimate make(int own, int parent, int meters) {
    eo_estimate front = {own, parent, meters, NULL, NULL, NULL};
    front.matrix = calloc(eo_estimate_matrix_size(&front), sizeof(double));
    front.gains = calloc(eo_estimate_gains_size(&front), sizeof(double));
    front.moments = calloc(eo_estimate_moments_size(&front), sizeof(double));
    return front;
}

static void drop(eo_estimate *front) {
    free(front->matrix), free(front->gains), free(front->moments);
}

static void add_meter(eo_estimate *front, int meter, double reading, double sigma) {
    eo_estimate_add_known(front, &(eo_estimate_entry){meter, {-reading, 0}}, 1, EO_IN_BALANCE);
    eo_estimate_add_error(front, &(eo_estimate_entry){meter, {sigma, 0}}, 1, 0);
    eo_estimate_add_error(front, &(eo_estimate_entry){meter, {0, sigma}}, 1, 0);
}

/* A source of 1 p.u. behind 1 / g feeds a current of 0.5 +- 0.2 over a line of conductance y. The
 * parent meters the line's current, and the child its own voltage. */
static void test_two_buses(double y) {
    const double g = 20, z = 1 / g + 1 / y, current = uniform(0, 1), vm = 1 - z * uniform(0, 1);
    const eo_complex none = {0, 0};
    eo_estimate child = make(1, 1, 1), parent = make(1, 0, 1), element = make(1, 0, 1);
    for (int k = 0; k < 4; k++)
        eo_estimate_couple(&child, k / 2, k % 2, cx(k % 3 ? -y : y, 0), none);
    eo_estimate_add_known(&child, &(eo_estimate_entry){0, {0.5, 0}}, 1, EO_IN_BALANCE);
    eo_estimate_add_error(&child, &(eo_estimate_entry){0, {0.12, 0}}, 1, EO_IN_CHANGE);
    eo_estimate_add_shared(&child, &(eo_estimate_entry){0, {0.16, 0}}, 1, EO_IN_BIAS, 0);
    eo_estimate_couple(&child, 2, 0, cx(0.5, 0), cx(0.5, 0));
    add_meter(&child, 2, vm, 0.001);
    eo_estimate_couple(&parent, 0, 0, cx(g, 0), none);
    eo_estimate_add_known(&parent, &(eo_estimate_entry){0, {-g, 0}}, 1, EO_IN_BALANCE);
    add_meter(&parent, 1, current, 0.05);

    double up[110], down[46], top[6], turned[6];
    EXPECT(eo_estimate_up_size(1) == 110 && eo_estimate_down_size(1) == 46);
    const int conductor = 0;
    const eo_clamp_on clamp = {1, 0, {1, 0}};
    EXPECT(eo_estimate_eliminate(&child, up));
    eo_estimate_absorb(&element, &conductor, 1, up);
    eo_estimate_add_metered(&parent, &element, &clamp, 1);
    EXPECT(eo_estimate_eliminate(&parent, top) && eo_estimate_turn(top, turned));
    EXPECT(eo_estimate_substitute(&parent, turned));
    EXPECT(eo_estimate_marginal(&parent, &conductor, 1, &clamp, 1, down));
    EXPECT(eo_estimate_substitute(&child, down));

    const double weight = 25 + 400 + 1e6 * z * z;
    const double drawn = (25 * 0.5 + 400 * current + 1e6 * z * (1 - vm)) / weight;
    const double fall = z * (drawn - 0.5);
    const eo_estimate_entry form = {~0, {1, 0}};
    EXPECT(fabs(eo_estimate_mean(&child, EO_ESTIMATE_VOLTAGE, 0).re - (1 - z * drawn)) < 1e-9);
    EXPECT(fabs(eo_estimate_mean(&child, EO_ESTIMATE_CHANGE, 0).re + 0.36 * fall) < 1e-9);
    EXPECT(fabs(eo_estimate_mean(&child, EO_ESTIMATE_BIAS, 0).re + 0.64 * fall) < 1e-9);
    EXPECT(fabs(eo_estimate_inverse(&child, &form, 1, &form, 1) * weight / (z * z) - 1) < 1e-6);
    drop(&child), drop(&parent), drop(&element);
}

static void test_nonsense_is_refused(void) {
    double up[110], down[6];
    eo_estimate empty = make(1, 1, 0), spoilt = make(1, 1, 0);
    EXPECT(!eo_estimate_eliminate(&empty, up));
    eo_estimate_couple(&spoilt, 0, 0, cx(1, 0), cx(0, 0));
    eo_estimate_couple(&spoilt, 1, 0, cx(NAN, 0), cx(0, 0));
    EXPECT(!eo_estimate_eliminate(&spoilt, up));
    EXPECT(!eo_estimate_turn((double[6]){-2, 0, 0, 0, 0, 0}, down));
    drop(&empty), drop(&spoilt);
}

int main(void) {
    for (int trial = 0; trial < 200; trial++) test_two_buses(pow(10, uniform(0, 6)));
    test_nonsense_is_refused();
    return failures > 0;
}
