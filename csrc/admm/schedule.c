#include "admm/schedule.h"

#include "admm/anderson.h"
#include "common/arithmetic.h"

enum { PERIODS_PER_EPOCH = 2 };
enum { CHECK_SPACING = 6 }; /* one more iteration between checks for this many levels of the tree */

/* Fitted. Windows grow with the epochs, since what is still left late in a solve moves slowly. */
static const double LEAST_WINDOW = 10.5, WINDOW_PER_LEVEL = 0.4;
static const double WINDOW_PER_EPOCH = 0.7, LONGEST_GROWTH = 90;

eo_schedule eo_schedule_make(int height, int limit) {
    eo_schedule s = {height, limit, .check_every = 1 + height / CHECK_SPACING, .epoch = -1};
    s.checks_kept = 2 * height / s.check_every + 2;
    eo_schedule_next_epoch(&s);
    return s;
}

void eo_schedule_next_epoch(eo_schedule *s) {
    const double growth = eo_min(WINDOW_PER_EPOCH * ++s->epoch, LONGEST_GROWTH);
    const int wanted = (int)(LEAST_WINDOW + WINDOW_PER_LEVEL * s->height + growth);
    const int most = EO_ANDERSON_SAMPLES / PERIODS_PER_EPOCH;
    s->stride = (wanted + most - 1) / most;
    s->samples = (wanted + s->stride - 1) / s->stride;
    s->window = s->stride * s->samples;
    s->period = s->window + 2 * s->height;
    s->began = s->ends;
    s->ends += PERIODS_PER_EPOCH * s->period;
}
