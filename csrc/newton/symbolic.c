#include "newton/symbolic.h"

#include <stdint.h>
#include <string.h>

static bool precedes(const eo_entry *a, const eo_entry *b) {
    return a->bus < b->bus || (a->bus == b->bus && a->conductor < b->conductor);
}

bool eo_is_pattern(const eo_entry *entries, int size) {
    for (int k = 1; k < size; k++)
        if (!precedes(&entries[k - 1], &entries[k])) return false;
    return true;
}

/* Merge `entries` into the first `count` of `merged`, and return the new count. */
static int merge(eo_entry *merged, int count, const eo_entry *entries, int size) {
    const int end = count + size;
    int i = count - 1, at = end;
    for (int j = size - 1; j >= 0;) {
        if (i >= 0 && !precedes(&merged[i], &entries[j])) {
            merged[--at] = merged[i--];
            if (!precedes(&entries[j], &merged[at])) merged[at].open += entries[j--].open;
        } else {
            merged[--at] = entries[j--];
        }
    }
    memmove(merged + i + 1, merged + at, (size_t)(end - at) * sizeof *merged);
    return i + 1 + end - at;
}

void eo_front_analyse(eo_front *front, eo_entry *merged) {
    const eo_contribution *c = front->contributions;
    for (int k = 0; k < front->contribution_count; k++)
        front->size = merge(merged, front->size, c[k].data, c[k].size);
    for (int first = 0, k = 1; k <= front->size; k++) { /* a bus's first entry takes its sum */
        if (k < front->size && merged[k].bus == merged[first].bus) {
            merged[first].open += merged[k].open;
            merged[k].open = 0;
            continue;
        }
        if (merged[first].open == 0) front->pivot_count += k - first;
        first = k;
    }
}

int eo_map_length(const eo_front *front) {
    int length = 2 + front->pivot_count;
    for (int n = 0; n < front->contribution_count; n++) length += 1 + front->contributions[n].size;
    return length;
}

void eo_front_map(const eo_front *front, const eo_entry *merged, double own, int *places,
                  double *map) {
    /* The front's own bus is the last pivot: at the root it holds the angle, which would leave its
     * block nearly singular until the others have been eliminated into it. */
    int own_count = 0;
    for (int k = 0; k < front->size; k++) own_count += merged[k].bus == own;
    int next[] = {0, front->pivot_count - own_count, front->pivot_count}, group = 0;
    *map++ = front->size, *map++ = front->pivot_count;
    for (int k = 0; k < front->size; k++) {
        if (k == 0 || merged[k].bus != merged[k - 1].bus)
            group = merged[k].open != 0 ? 2 : merged[k].bus == own;
        places[k] = next[group]++;
        if (group < 2) map[places[k]] = merged[k].bus;
    }
    map += front->pivot_count;
    for (int n = 0; n < front->contribution_count; n++) {
        const eo_contribution *c = &front->contributions[n];
        const eo_entry *entries = c->data;
        *map++ = c->size;
        for (int k = 0, a = 0; a < c->size; k++)
            if (!precedes(&merged[k], &entries[a])) *map++ = places[k], a++;
    }
}

static bool is_up_to(double number, int most) { return 0 <= number && number <= most; }

bool eo_front_measure(eo_front *front, const double *map, int length) {
    if (length < 2 || !is_up_to(map[0], EO_MAX_FRONT) || !is_up_to(map[1], (int)map[0]))
        return false;
    front->size = (int)map[0], front->pivot_count = (int)map[1];
    int at = 2 + front->pivot_count;
    for (int n = 0; n < front->contribution_count; n++) {
        if (at >= length || !is_up_to(map[at], length - at - 1) || map[at] > front->size)
            return false;
        const int size = front->contributions[n].size = (int)map[at++];
        for (const int end = at + size; at < end; at++)
            if (!is_up_to(map[at], front->size - 1)) return false;
    }
    return at == length;
}

static size_t pivot_blocks(const eo_front *front) {
    return eo_blocks(front->size) - eo_blocks(front->size - front->pivot_count);
}

size_t eo_front_bytes(const eo_front *front) {
    size_t maps = 0;
    for (int k = 0; k < front->contribution_count; k++)
        maps += (size_t)(front->contributions[k].size + front->size);
    return (size_t)front->pivot_count * sizeof(eo_eliminated) +
           pivot_blocks(front) * sizeof(eo_block) + maps * sizeof(int);
}

void eo_front_init(eo_front *front, const double *map, void *memory) {
    front->eliminated = memory;
    map += 2;
    for (int e = 0; e < front->pivot_count; e++) front->eliminated[e].bus = *map++;
    front->rows = (eo_block *)(front->eliminated + front->pivot_count);
    int *place = (int *)(front->rows + pivot_blocks(front));
    for (int n = 0; n < front->contribution_count; n++) {
        eo_contribution *c = &front->contributions[n];
        int *index = place + c->size;
        for (int k = 0; k < front->size; k++) index[k] = -1;
        for (int a = 0; a < c->size; a++) index[place[a] = (int)map[1 + a]] = a;
        c->place = place, c->index = index;
        place = index + front->size;
        map += 1 + c->size;
    }
}

double eo_fingerprint(double fingerprint, const void *numbers, size_t bytes) {
    uint64_t hash, word;
    memcpy(&hash, &fingerprint, sizeof hash);
    for (size_t at = 0; at < bytes; at += sizeof word) {
        memcpy(&word, (const char *)numbers + at, sizeof word);
        hash = (hash ^ (hash >> 32) ^ word ^ (word >> 40)) * UINT64_C(0x9E3779B97F4A7C15);
    }
    return (double)(int64_t)(hash >> 12);
}
