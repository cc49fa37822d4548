#include "newton/wide.h"

#include "newton/front.h"

#include <stdbool.h>
#include <string.h>

/* A register's worth of a quad. Sums that live across a loop must have this type: where a quad
 * takes two registers, GCC keeps it in memory. */
#ifdef __x86_64__
typedef quad span;
#else
typedef double span __attribute__((vector_size(16), aligned(8), may_alias));
#endif
enum { SPANS = sizeof(quad) / sizeof(span) };

/* The rows of `block`, weighted by four numbers that lie `stride` apart, and summed. */
#define MIX(weights, stride, block)                                                                \
    (((weights)[0] * (block)[0] + (weights)[stride] * (block)[1]) +                                \
     ((weights)[2 * (stride)] * (block)[2] + (weights)[3 * (stride)] * (block)[3]))

/* The update of a large front is blocked like a matrix product. A tile of TILE blocks stays in the
 * registers (12 of AVX's 16, and 24 of NEON's 32) while BATCH pivots are applied to it, and those
 * pivots' blocks stay in the first cache for ROWS rows. */
enum { TILE = 3, BATCH = 16, ROWS = 6, SMALL_FRONT = 24 };

enum { AFFINE, CENTRING, CORRECTION, VECTORS = sizeof(eo_vectors) / sizeof(eo_vector) };

EO_INLINE quad *pivot_block(const eo_front *front, int row, int column) {
    return (quad *)(front->rows + eo_block_at(front->size, row, column));
}

EO_INLINE void sum_vectors(const eo_front *front, int width) {
    quad *sum = (quad *)front->scratch;
    for (int a = 0; a < front->size; a++)
        for (int k = 0; k < width; k++) sum[width * a + k] = (quad){0};
    for (const eo_contribution *contribution = front->contributions;
         contribution < front->contributions + front->contribution_count; contribution++) {
        const quad *terms = (const quad *)contribution->data;
        const int size = contribution->size, *place = contribution->place;
        for (int a = 0; a < size; a++, terms += width) {
            quad *to = sum + width * place[a];
            for (int k = 0; k < width; k++) to[k] += terms[k];
        }
    }
}

EO_INLINE void copy_remaining(const eo_front *front, int width, void *out) {
    const quad *from = (const quad *)front->scratch + width * front->pivot_count;
    quad *to = out;
    for (int a = front->size - front->pivot_count; a > 0; a--, to += width, from += width)
        for (int k = 0; k < width; k++) to[k] = from[k];
}

EO_INLINE void add_transposed(quad *to, const quad *from) {
    const double *t = (const double *)from;
    for (int r = 0; r < 4; r++) to[r] += (quad){t[r], t[4 + r], t[8 + r], t[12 + r]};
}

/* Add a contribution's terms to row i of the front, which starts at its diagonal block. */
EO_INLINE void add_contribution(const eo_front *front, const eo_contribution *contribution, int i,
                                quad *row) {
    const int a = contribution->index[i];
    if (a < 0) return;
    const quad *from = (const quad *)eo_block_of(contribution->data, contribution->size, a, a);
    for (int b = a; b < contribution->size; b++, from += 4) {
        if (contribution->place[b] < i) continue;
        quad *to = row + 4 * (contribution->place[b] - i);
        for (int r = 0; r < 4; r++) to[r] += from[r];
    }
    if (i >= front->pivot_count) return;
    for (int b = 0; b < a; b++) { /* a pivot has moved to the front, past these */
        if (contribution->place[b] < i) continue;
        add_transposed(row + 4 * (contribution->place[b] - i),
                       (const quad *)eo_block_of(contribution->data, contribution->size, b, a));
    }
}

/* For a row i: some pivots' rows from column i on, and D^-1 times their blocks in that column. */
typedef struct {
    quad scaled[BATCH][4];
    const quad *rows[BATCH];
    quad *target;
    int count;
} batch;

/* Buses from different children's subtrees are often not coupled yet. */
EO_INLINE bool is_zero(const quad *block) {
    const quad zero = {0};
    const __auto_type any =
        ((block[0] != zero) | (block[1] != zero)) | ((block[2] != zero) | (block[3] != zero));
    return !((any[0] | any[1]) | (any[2] | any[3]));
}

EO_INLINE void gather(const eo_front *front, int i, int first, int end, batch *pivots) {
    pivots->count = 0;
    for (int e = first; e < end; e++) {
        const quad *block = pivots->rows[pivots->count] = pivot_block(front, e, i);
        if (is_zero(block)) continue;
        for (int k = 0; k < 4; k++)
            pivots->scaled[pivots->count][k] = MIX(front->eliminated[e].pivot.inverse[k], 1, block);
        pivots->count++;
    }
}

/* Meanwhile, fetch one cache line of each pivot's next tile, which lies `ahead` bytes before. */
EO_INLINE void apply_tile(const batch *pivots, int at, const int width, int ahead) {
    span sums[TILE][4][SPANS];
    span(*tile)[4][SPANS] = (void *)(pivots->target + 4 * at);
    for (int w = 0; w < width; w++)
        for (int r = 0; r < 4; r++)
            for (int h = 0; h < SPANS; h++) sums[w][r][h] = tile[w][r][h];
    for (int e = 0; e < pivots->count; e++) {
        const double *weights = (const double *)pivots->scaled[e];
        const span *blocks = (const span *)(pivots->rows[e] + 4 * at);
        __builtin_prefetch((const char *)blocks - ahead);
        for (int k = 0; k < 4; k++)
            for (int h = 0; h < SPANS; h++) {
                span terms[TILE];
                for (int w = 0; w < width; w++) terms[w] = blocks[SPANS * (4 * w + k) + h];
                for (int r = 0; r < 4; r++)
                    for (int w = 0; w < width; w++) sums[w][r][h] -= weights[4 * k + r] * terms[w];
            }
    }
    for (int w = 0; w < width; w++)
        for (int r = 0; r < 4; r++)
            for (int h = 0; h < SPANS; h++) tile[w][r][h] = sums[w][r][h];
}

/* Row i -= U(e, i)^T D(e)^-1 U(e, i...), for `count` rows from `top` on, which begin at `row`, and
 * the pivots e from `first` to `end`. */
EO_INLINE void apply_pivots(const eo_front *front, int top, int count, quad *row, int first,
                            int end) {
    batch pivots[ROWS];
    for (int n = 0; n < count; row += 4 * (front->size - top - n), n++) pivots[n].target = row;
    for (int e = first; e < end; e += BATCH) {
        for (int n = 0; n < count; n++)
            gather(front, top + n, e, e + BATCH < end ? e + BATCH : end, &pivots[n]);
        for (int stop = front->size - top; stop > 0; stop -= TILE)
            for (int n = 0; n < count && n < stop; n++) {
                if (pivots[n].count == 0) continue;
                if (stop - n >= TILE)
                    apply_tile(&pivots[n], stop - n - TILE, TILE, 64 * (n + 1));
                else if (stop - n == 2)
                    apply_tile(&pivots[n], 0, 2, 0);
                else
                    apply_tile(&pivots[n], 0, 1, 0);
            }
    }
}

/* U(e, j) = M A(e, j), for the blocks to the right of the diagonal. */
EO_INLINE void transform_row(const eo_pivot *pivot, quad *blocks, int count) {
    for (quad *block = blocks; block < blocks + 4 * count; block += 4) {
        const quad old[4] = {block[0], block[1], block[2], block[3]};
        for (int r = 0; r < 4; r++) block[r] = MIX(pivot->m[r], 1, old);
    }
}

/* Eliminate pivot e from the first `sides` of each conductor's `width` vectors. */
EO_INLINE void forward(const eo_front *front, int e, int width, int sides, eo_vector *kept) {
    const eo_pivot *pivot = &front->eliminated[e].pivot;
    const quad *block = pivot_block(front, e, e) + 4;
    quad *vectors = (quad *)front->scratch + width * e;
    const int rest = front->size - e - 1;
    for (int k = 0; k < sides; k++) {
        quad reduced = vectors[k];
        for (int r = 0; pivot->transforms && r < 4; r++) {
            const quad terms = *(const quad *)pivot->m[r] * vectors[k];
            reduced[r] = (terms[0] + terms[1]) + (terms[2] + terms[3]);
        }
        *(quad *)kept[k] = MIX(reduced, 1, (const quad *)pivot->inverse);
    }
    for (int j = 1; j <= rest; j++, block += 4)
        for (int k = 0; k < sides; k++) vectors[width * j + k] -= MIX(kept[k], 1, block);
}

/* Return the number of negative eigenvalues, or -1. */
EO_INLINE int eliminate(const eo_front *front, int i, quad *row) {
    eo_eliminated *bus = &front->eliminated[i];
    const int negative = eo_pivot_factor((const double *)row, &bus->pivot);
    if (negative < 0) return -1;
    if (bus->pivot.transforms) transform_row(&bus->pivot, row + 4, front->size - i - 1);
    forward(front, i, VECTORS, CORRECTION, bus->sides);
    *(quad *)bus->sides[CORRECTION] = (quad){0};
    return negative;
}

EO_INLINE int give_up(const eo_front *front, eo_vectors *out) {
    memset(out, 0, eo_contribution_bytes(front->size - front->pivot_count));
    return -1;
}

/* Left-looking, ROWS rows at a time: each is summed and updated once, where it is to stay. */
WIDEST static int factor_large(eo_front *front, eo_vectors *out) {
    const int size = front->size, pivots = front->pivot_count, rest = size - pivots;
    quad *row = (quad *)front->rows;
    int negative = 0;
    sum_vectors(front, VECTORS);
    for (int top = 0, count; top < size; top += count) {
        const int left = (top < pivots ? pivots : size) - top;
        count = left < ROWS ? left : ROWS;
        if (top == pivots) row = (quad *)eo_block_of(out, rest, 0, 0);
        quad *first = row;
        for (int i = top; i < top + count; row += 4 * (size - i), i++) {
            for (int k = 0; k < 4 * (size - i); k++) row[k] = (quad){0};
            for (int p = 0; p < front->contribution_count; p++)
                add_contribution(front, &front->contributions[p], i, row);
        }
        apply_pivots(front, top, count, first, 0, top < pivots ? top : pivots);
        for (int i = top; i < top + count && i < pivots; first += 4 * (size - i), i++) {
            apply_pivots(front, i, 1, first, top, i);
            const int found = eliminate(front, i, first);
            if (found < 0) return give_up(front, out);
            negative += found;
        }
    }
    copy_remaining(front, VECTORS, out);
    return negative;
}

/* Add a whole contribution to a front whose rows begin, at their diagonal blocks, at `rows`. */
EO_INLINE void scatter(const eo_contribution *contribution, quad *const *rows) {
    const int size = contribution->size, *place = contribution->place;
    const quad *from = (const quad *)eo_block_of(contribution->data, size, 0, 0);
    for (int a = 0; a < size; a++) {
        const int i = place[a];
        for (int b = a; b < size; b++, from += 4) {
            const int j = place[b];
            if (j >= i)
                for (int r = 0; r < 4; r++) rows[i][4 * (j - i) + r] += from[r];
            else
                add_transposed(rows[j] + 4 * (i - j), from);
        }
    }
}

/* Right-looking. A small front stays in the first cache, and finding its blocks is the cost. */
EO_INLINE int factor_small(const eo_front *front, eo_vectors *out) {
    const int size = front->size, pivots = front->pivot_count, rest = size - pivots;
    quad *rows[SMALL_FRONT], *row = (quad *)front->rows;
    int negative = 0;
    for (int i = 0; i < size; i++) {
        if (i == pivots) row = (quad *)eo_block_of(out, rest, 0, 0);
        rows[i] = row;
        for (int j = i; j < size; j++, row += 4) row[0] = row[1] = row[2] = row[3] = (quad){0};
    }
    sum_vectors(front, VECTORS);
    for (int p = 0; p < front->contribution_count; p++) scatter(&front->contributions[p], rows);
    for (int e = 0; e < pivots; e++) {
        const int found = eliminate(front, e, rows[e]);
        if (found < 0) return give_up(front, out);
        negative += found;
        for (int i = e + 1; i < size; i++) {
            const quad *block = rows[e] + 4 * (i - e);
            if (size > 2 && is_zero(block)) continue;
            quad scaled[4], *target = rows[i];
            for (int k = 0; k < 4; k++)
                scaled[k] = MIX(front->eliminated[e].pivot.inverse[k], 1, block);
            const double *weights = (const double *)scaled;
            __asm__("" : "+r"(weights) : : "memory"); /* load each weight; a shuffle costs more */
            for (int j = i; j < size; j++, block += 4, target += 4) {
                const quad terms[4] = {block[0], block[1], block[2], block[3]};
                for (int r = 0; r < 4; r++)
                    target[r] = target[r] - weights[r] * terms[0] - weights[4 + r] * terms[1] -
                                weights[8 + r] * terms[2] - weights[12 + r] * terms[3];
            }
        }
    }
    copy_remaining(front, VECTORS, out);
    return negative;
}

EO_INLINE void correct_any(const eo_front *front, eo_vector *out) {
    sum_vectors(front, 1);
    for (int e = 0; e < front->pivot_count; e++)
        forward(front, e, 1, 1, &front->eliminated[e].sides[CORRECTION]);
    copy_remaining(front, 1, out);
}

EO_INLINE void solve_any(const eo_front *front, const void *known, double mu, double omega) {
    quad *step = (quad *)front->scratch;
    for (int j = front->pivot_count; j < front->size; j++)
        step[j] = ((const quad *)known)[j - front->pivot_count];
    for (int e = front->pivot_count - 1; e >= 0; e--) {
        const eo_eliminated *bus = &front->eliminated[e];
        const quad *block = pivot_block(front, e, e) + 4;
        span sums[4 * SPANS] = {{0}};
        for (int j = e + 1; j < front->size; j++, block += 4)
            for (int k = 0; k < 4 * SPANS; k++)
                sums[k] += ((const span *)block)[k] * ((const span *)&step[j])[k % SPANS];
        double coupled[4];
        for (int r = 0; r < 4; r++) {
            const quad sum = ((const quad *)sums)[r];
            coupled[r] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
        }
        const quad *sides = (const quad *)bus->sides;
        const quad reduced = sides[AFFINE] + mu * sides[CENTRING] + omega * sides[CORRECTION] +
                             MIX(coupled, 1, (const quad *)bus->pivot.inverse);
        step[e] = -reduced;
        if (bus->pivot.transforms) step[e] = -MIX(reduced, 1, (const quad *)bus->pivot.m);
    }
}

/* Most fronts are a bus and its parent, balanced or with three phases. With their sizes known, the
 * loops unroll. */
#define BY_SIZE(function, front, ...)                                                              \
    (has_pivots(front, 1)   ? function(with_pivots(front, 1, &(eo_front){0}), __VA_ARGS__)         \
     : has_pivots(front, 3) ? function(with_pivots(front, 3, &(eo_front){0}), __VA_ARGS__)         \
                            : function(front, __VA_ARGS__))

EO_INLINE bool has_pivots(const eo_front *front, int count) {
    return front->size == 2 * count && front->pivot_count == count;
}

EO_INLINE const eo_front *with_pivots(const eo_front *front, int count, eo_front *copy) {
    *copy = *front;
    copy->size = 2 * count, copy->pivot_count = count;
    return copy;
}

WIDEST static int factor(eo_front *front, eo_vectors *out) {
    return BY_SIZE(factor_small, front, out);
}

WIDEST static void correct(eo_front *front, eo_vector *out) { BY_SIZE(correct_any, front, out); }

WIDEST static void solve(eo_front *front, const void *known, double mu, double omega) {
    BY_SIZE(solve_any, front, known, mu, omega);
}

int eo_front_factor(eo_front *front, eo_vectors *out) {
    return front->size > SMALL_FRONT ? factor_large(front, out) : factor(front, out);
}

void eo_front_sum(eo_front *front, eo_vectors *out) {
    sum_vectors(front, VECTORS);
    copy_remaining(front, VECTORS, out);
}

void eo_front_correct(eo_front *front, eo_vector *out) { correct(front, out); }

void eo_front_solve(eo_front *front, const void *known, double mu, double omega) {
    solve(front, known, mu, omega);
}
