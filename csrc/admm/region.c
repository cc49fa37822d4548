#include "admm/region.h"

#include <math.h>

#include "common/arithmetic.h"

/* The straight limits are numbered: the box's sides, both sides of the power factor, the curve. */
enum { BOX_SIDES = 4, FIRST_OF_CURVE = 6 };

static const double TOUCHING = 1e-13; /* a gap this small, as a share of the power, is rounding */
static const double PARALLEL = 1e-12; /* and so is an angle */

static double length_of(eo_complex z) { return sqrt(cx_abs2(z)); }

bool eo_is_shaped(const eo_generator *g) {
    return g->tied || g->capability_count > 0 || g->s_max < INFINITY;
}

bool eo_is_beyond_circle(const eo_generator *g, double limit) {
    return limit >= g->s_max * (1 - TOUCHING);
}

static int line_count(const eo_generator *g) { return FIRST_OF_CURVE + g->capability_count; }

/* False if the limit is absent, or the circle makes it idle. Where a limit only touches the circle,
 * as p_max = s_max does, rounding would otherwise make corners that are not there. */
static bool get_line(const eo_region *r, int k, eo_half_plane *line) {
    const eo_generator *g = r->generator;
    const double sign = k % 2 ? 1 : -1;
    if (k < BOX_SIDES) {
        line->normal = k / 2 == EO_P ? cx(sign, 0) : cx(0, sign);
        line->bound = k % 2 ? r->high[k / 2] : -r->low[k / 2];
    } else if (k < FIRST_OF_CURVE) {
        if (!g->tied) return false;
        const eo_complex normal = {-g->q_per_p, 1};
        *line = (eo_half_plane){cx_scale(sign / length_of(normal), normal), 0};
    } else {
        *line = g->capability[k - FIRST_OF_CURVE];
    }
    return !eo_is_beyond_circle(g, line->bound);
}

/* Near zero, an output carries the rounding of the larger ones that it came from. */
static double rounding_at(const eo_generator *g, eo_complex power) {
    const double reach = eo_max(eo_max(-g->p_min, g->p_max), eo_max(-g->q_min, g->q_max));
    return TOUCHING * (fabs(power.re) + fabs(power.im) + eo_min(eo_min(reach, g->s_max), 1));
}

/* Zero on the limit. Moves end exactly on the box's sides, so those need no tolerance. */
static double gap_to(const eo_generator *g, const eo_half_plane *line, int k, eo_complex power) {
    const double gap = line->bound - cx_dot(line->normal, power);
    return gap > (k < BOX_SIDES ? 0 : rounding_at(g, power)) ? gap : 0;
}

static bool is_on_circle(const eo_generator *g, eo_complex power) {
    return eo_is_beyond_circle(g, length_of(power));
}

/* Where a line meets the circle: with `turn` 1, where an anticlockwise arc leaves the set. */
static eo_complex crossing(const eo_half_plane *line, double radius, double turn) {
    const double half_chord = sqrt(eo_max(radius * radius - line->bound * line->bound, 0));
    return cx_mul(line->normal, cx(line->bound, -turn * half_chord));
}

/* The search for the nearest point. `excess` is zero once a candidate is within the set. */
typedef struct {
    eo_region region;
    eo_complex wanted, best;
    double excess;
} projection;

static void consider(projection *p, eo_complex point) {
    const eo_generator *g = p->region.generator;
    double excess = length_of(point) - g->s_max;
    eo_half_plane line;
    if (!isfinite(point.re + point.im)) return;
    for (int k = 0; k < line_count(g); k++)
        if (get_line(&p->region, k, &line))
            excess = eo_max(excess, cx_dot(line.normal, point) - line.bound);
    if (excess <= rounding_at(g, point)) excess = 0;
    const bool nearer = cx_abs2(cx_sub(point, p->wanted)) < cx_abs2(cx_sub(p->best, p->wanted));
    if (excess < p->excess || (excess == p->excess && nearer)) p->best = point, p->excess = excess;
}

/* The nearest point is the wanted one, its foot on one limit, or a corner of two. */
static void consider_limits(projection *p) {
    const eo_generator *g = p->region.generator;
    eo_half_plane a, b;
    consider(p, cx_scale(g->s_max / length_of(p->wanted), p->wanted));
    for (int i = 0; i < line_count(g); i++) {
        if (!get_line(&p->region, i, &a)) continue;
        const eo_complex along = cx_times_j(a.normal);
        consider(p, cx_mul(a.normal, cx(a.bound, cx_dot(along, p->wanted))));
        for (int turn = -1; turn <= 1; turn += 2) consider(p, crossing(&a, g->s_max, turn));
        for (int k = 0; k < i; k++) {
            if (!get_line(&p->region, k, &b)) continue;
            const double lack = b.bound - a.bound * cx_dot(a.normal, b.normal);
            consider(p, cx_mul(a.normal, cx(a.bound, lack / cx_dot(along, b.normal))));
        }
    }
}

bool eo_region_project(const eo_generator *g, eo_complex *power) {
    projection p = {{g, {g->p_min, g->q_min}, {g->p_max, g->q_max}}, *power, *power, 0};
    if (eo_is_shaped(g)) {
        p.excess = INFINITY;
        consider(&p, p.wanted);
        if (p.excess > 0) consider_limits(&p);
    }
    *power = cx(eo_clamp(p.best.re, g->p_min, g->p_max), eo_clamp(p.best.im, g->q_min, g->q_max));
    return p.excess == 0;
}

bool eo_region_next_tangent(const eo_region *r, eo_complex power, int *index, eo_complex *tangent) {
    const eo_generator *g = r->generator;
    eo_half_plane line;
    while (*index < line_count(g)) {
        const int k = (*index)++;
        if (!get_line(r, k, &line) || gap_to(g, &line, k, power) > 0) continue;
        *tangent = cx_times_j(line.normal);
        return true;
    }
    if ((*index)++ > line_count(g) || !is_on_circle(g, power)) return false;
    *tangent = cx_scale(1 / length_of(power), cx_times_j(power));
    return true;
}

bool eo_region_is_arc(const eo_region *r, eo_complex power, eo_complex step) {
    return is_on_circle(r->generator, power) &&
           fabs(cx_dot(power, step)) <= PARALLEL * r->generator->s_max * length_of(step);
}

static double room_to_line(const eo_generator *g, const eo_half_plane *line, int k,
                           eo_complex power, eo_complex step) {
    const double closing = cx_dot(line->normal, step);
    return closing > PARALLEL * length_of(step) ? gap_to(g, line, k, power) / closing : INFINITY;
}

/* An arc's points are power + t step, scaled back to the circle, so it spans a quarter at most. */
static double room_on_arc(const eo_generator *g, const eo_half_plane *line, int k,
                          eo_complex power, eo_complex step) {
    const double radius = g->s_max;
    const bool closing = cx_dot(line->normal, step) > 0;
    const bool touches_only = line->bound <= -radius * (1 - TOUCHING);
    const double gap = gap_to(g, line, k, power);
    if (touches_only || (closing && gap == 0)) return 0;
    const eo_complex end = crossing(line, radius, cx_dot(cx_times_j(power), step) > 0 ? 1 : -1);
    const double ahead = cx_dot(end, step), near = cx_dot(end, power);
    if (near <= 0 || (ahead <= 0 && !closing)) return INFINITY;
    return eo_max(ahead / near * radius * radius / cx_abs2(step), gap / length_of(step));
}

static double room_to_circle(const eo_generator *g, eo_complex power, eo_complex step) {
    const double square = cx_abs2(step), outward = cx_dot(power, step);
    const double gap = is_on_circle(g, power) ? 0 : g->s_max * g->s_max - cx_abs2(power);
    return (sqrt(outward * outward + square * gap) - outward) / square;
}

eo_room eo_region_room(const eo_region *r, eo_complex power, eo_complex step, bool arc) {
    const eo_generator *g = r->generator;
    eo_room room = {INFINITY, -1};
    eo_half_plane line;
    if (!arc && g->s_max < INFINITY) room.length = room_to_circle(g, power, step);
    for (int k = 0; k < line_count(g); k++) {
        if (!get_line(r, k, &line)) continue;
        const double length = (arc ? room_on_arc : room_to_line)(g, &line, k, power, step);
        if (length < room.length) room = (eo_room){length, k < BOX_SIDES ? k / 2 : -1};
    }
    return room;
}
