/* The y-update's projection on seeded random problems, with targets from near to very far. */
#include <math.h>

#include "common/arithmetic.h"
#include "harness.h"
#include "paper/estimates.h"

enum { MOST_LINKS = 9, PROBLEMS = 4000 };

static eo_complex driven(const eo_paper *node) {
    eo_complex sum = {0, 0};
    for (const eo_paper_link *link = node->links; link < node->links + node->link_count; link++)
        sum = cx_add(sum, cx_mul(link->admittance, eo_paper_phasor(node, link->estimate)));
    return sum;
}

static double distance(const eo_paper *node) {
    double sum = 0;
    for (const eo_paper_link *link = node->links; link < node->links + node->link_count; link++)
        sum += cx_abs2(cx_sub(link->estimate, link->target));
    return sqrt(sum);
}

/* What the best multiplier leaves of the objective's gradient. */
static double stationarity(const eo_paper *node) {
    const eo_complex w = eo_paper_normal(node);
    double sum = 0;
    for (const eo_paper_link *link = node->links; link < node->links + node->link_count; link++) {
        const eo_pair away = cx_sub(link->target, link->estimate);
        sum += cx_abs2(cx_sub(away, eo_paper_gradient(node, link, w)));
    }
    return sqrt(sum);
}

static bool projects(int number) {
    eo_paper_link links[MOST_LINKS] = {0};
    eo_paper node = {.links = links, .link_count = 1 + number % MOST_LINKS, .polar = number % 2};
    const double reach = pow(10, -2 + 3 * uniform(-1, 1));
    for (eo_paper_link *link = links; link < links + node.link_count; link++) {
        link->admittance = cx_scale(pow(10, 2 + 2 * uniform(-1, 1)), cx(uniform(-1, 1) - 1, 2));
        link->estimate = cx(1 + 0.1 * uniform(-1, 1), 0.3 * uniform(-1, 1));
        link->target = cx_step(link->estimate, reach, cx(uniform(-1, 1), uniform(-1, 1)));
    }
    const eo_complex current = driven(&node);
    const double before = distance(&node), size = sqrt(eo_paper_coupling(&node));
    return eo_paper_project(&node, current) &&
           sqrt(cx_abs2(cx_sub(driven(&node), current))) <= 1e-13 * size &&
           distance(&node) <= before + 1e-12 && stationarity(&node) <= 1e-9;
}

int main(void) {
    for (int number = 0; number < PROBLEMS; number++) EXPECT(projects(number));
    return failures > 0;
}
