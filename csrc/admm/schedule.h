/* The timetable that every bus of an island derives from the tree's height.
 *
 * A sum climbs one level of the tree in each iteration, and a reply descends as fast. So a period
 * is a window in which steps are sampled, and then twice the height for the mixing weights to
 * reach everyone. An epoch is two periods; it begins with new rhos, and no samples. */
#ifndef EDGEOPF_ADMM_SCHEDULE_H
#define EDGEOPF_ADMM_SCHEDULE_H

#include <stdbool.h>

typedef struct {
    int height, limit;
    int check_every, checks_kept;
    int epoch, began, ends; /* the present epoch's number, its first iteration and the next one's */
    int stride, samples;    /* its windows have `samples` steps of `stride` iterations each */
    int window, period;
} eo_schedule;

eo_schedule eo_schedule_make(int height, int limit);
void eo_schedule_next_epoch(eo_schedule *s);

/* The place in its period of an iteration of this epoch. */
static inline int eo_tick_at(const eo_schedule *s, int iteration) {
    return (iteration - s->began) % s->period;
}

/* The number, in this epoch, of the step that an iteration belongs to; or -1. */
static inline int eo_sample_at(const eo_schedule *s, int iteration) {
    const int tick = eo_tick_at(s, iteration);
    if (iteration < s->began || tick >= s->window) return -1;
    return (iteration - s->began) / s->period * s->samples + tick / s->stride;
}

static inline bool eo_opens_sample(const eo_schedule *s, int iteration) {
    return eo_tick_at(s, iteration) % s->stride == 0;
}

/* How many inner products an iteration gives rise to. */
static inline int eo_products_at(const eo_schedule *s, int iteration) {
    return (eo_tick_at(s, iteration) + 1) % s->stride == 0 ? eo_sample_at(s, iteration) + 1 : 0;
}

/* How many mixing weights the root finds from the products up to an iteration. */
static inline int eo_weights_at(const eo_schedule *s, int iteration) {
    return eo_tick_at(s, iteration) == s->window - 1 ? eo_sample_at(s, iteration) + 1 : 0;
}

/* Whether this iteration is tested. Its verdict must reach every bus before the limit. */
static inline bool eo_is_checked(const eo_schedule *s, int iteration) {
    return 0 <= iteration && iteration < s->limit - 2 * s->height - 1 &&
           iteration % s->check_every == 0;
}

/* Where a tested iteration waits for its verdict. The very last has a place of its own. */
static inline int eo_slot_of(const eo_schedule *s, int iteration) {
    return iteration == s->limit - 1 ? s->checks_kept : iteration / s->check_every % s->checks_kept;
}

#endif
