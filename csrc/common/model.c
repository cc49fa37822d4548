#include "common/model.h"

#include <math.h>

#include "common/arithmetic.h"

static double piecewise_at(const eo_cost *cost, double power, double *slope) {
    const double *from = cost->data, *last = cost->data + 2 * (cost->count - 2);
    while (from < last && power > from[2]) from += 2;
    *slope = (from[3] - from[1]) / (from[2] - from[0]);
    return from[1] + *slope * (power - from[0]);
}

double eo_cost_at(const eo_cost *cost, double power, double *slope, double *curvature) {
    *curvature = 0;
    if (cost->piecewise) return piecewise_at(cost, power, slope);
    double value = 0, first = 0, second = 0;
    for (int k = cost->count - 1; k >= 0; k--) {
        second = second * power + 2 * first;
        first = first * power + value;
        value = value * power + cost->data[k];
    }
    *slope = first;
    *curvature = second;
    return value;
}

bool eo_narrow_to_capability(const eo_generator *generator, eo_complex origin, eo_complex direction,
                             double range[2]) {
    const double square = cx_abs2(direction), nearest = -cx_dot(origin, direction) / square;
    const double room =
        generator->s_max * generator->s_max - cx_abs2(cx_step(origin, nearest, direction));
    const double half = sqrt(eo_max(room, 0) / square);
    double low = nearest - half, high = nearest + half;
    bool possible = room >= 0;
    for (int k = 0; k < generator->capability_count; k++) {
        const eo_half_plane *plane = &generator->capability[k];
        const double slope = cx_dot(plane->normal, direction);
        const double slack = plane->bound - cx_dot(plane->normal, origin);
        if (slope > 0) high = eo_min(high, slack / slope);
        if (slope < 0) low = eo_max(low, slack / slope);
        possible &= slope != 0 || slack >= 0;
    }
    possible &= eo_max(low, range[0]) <= eo_min(high, range[1]);
    range[0] = eo_clamp(low, range[0], range[1]);
    range[1] = eo_clamp(high, range[0], range[1]);
    return possible;
}

void eo_line_currents(const eo_line *line, const eo_complex voltage[2], eo_complex current[2]) {
    const eo_complex ratio = {cos(line->shift) / line->tap, -sin(line->shift) / line->tap};
    const eo_complex u = cx_mul(voltage[0], ratio);
    const eo_complex through = cx_mul(line->series, cx_sub(u, voltage[1]));
    current[0] = cx_mul(cx_conj(ratio), cx_add(cx_mul(line->shunt[0], u), through));
    current[1] = cx_sub(cx_mul(line->shunt[1], voltage[1]), through);
}
