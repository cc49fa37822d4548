/* What every C test needs: a check that counts its failures, and seeded random numbers. */
#ifndef EDGEOPF_HARNESS_H
#define EDGEOPF_HARNESS_H

#include <stdint.h>
#include <stdio.h>

static int failures;
#define EXPECT(condition) \
    ((condition) ? (void)0 : (void)(failures++, printf("line %d: %s\n", __LINE__, #condition)))

static inline double uniform(double low, double high) {
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return low + (high - low) * (double)(state >> 11) / 9007199254740992.0;
}

#endif
