/* No two buses repeat each other's work here, so multiply-adds may be fused. */
#ifdef __clang__
#pragma clang fp contract(fast)
#else
/* Rows are too short for memset, and on ARM an early scheduling spills the tile's sums. */
#pragma GCC optimize("fp-contract=fast", "no-tree-loop-distribute-patterns", "no-schedule-insns")
#endif

#include "newton/front.h"

#include <stdbool.h>
#include <string.h>

/* A block's row. The compiler maps it to AVX, SSE2, NEON or plain arithmetic. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* A register's worth of it. Sums that live across a loop must have this type: where a quad takes
 * two registers, GCC keeps it in memory. */
#ifdef __x86_64__
typedef quad span;
#else
typedef double span __attribute__((vector_size(16), aligned(8), may_alias));
#endif
enum { SPANS = sizeof(quad) / sizeof(span) };

#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define WIDEST __attribute__((target_clones("fma", "default")))
#else
#define WIDEST
#endif
#define INLINE static inline __attribute__((always_inline))

/* The rows of `block`, weighted by four numbers that lie `stride` apart, and summed. */
#define MIX(weights, stride, block)                                                                \
    (((weights)[0] * (block)[0] + (weights)[stride] * (block)[1]) +                                \
     ((weights)[2 * (stride)] * (block)[2] + (weights)[3 * (stride)] * (block)[3]))

/* The update of a large front is blocked like a matrix product. A tile of TILE blocks stays in the
 * registers (12 of AVX's 16, and 24 of NEON's 32) while BATCH pivots are applied to it, and those
 * pivots' blocks stay in the first cache for ROWS rows. */
enum { TILE = 3, BATCH = 16, ROWS = 6, SMALL_FRONT = 24 };

enum { VECTORS = sizeof(eo_vectors) / sizeof(eo_vector) };

INLINE quad *pivot_block(const eo_front *front, int row, int column) {
    return (quad *)(front->rows + eo_block_at(front->size, row, column));
}

INLINE void sum_vectors(const eo_front *front, int width) {
    quad *sum = (quad *)front->scratch;
    for (int k = 0; k < width * front->size; k++) sum[k] = (quad){0};
    for (const eo_contribution *contribution = front->contributions;
         contribution < front->contributions + front->contribution_count; contribution++) {
        const quad *terms = (const quad *)contribution->data;
        for (int a = 0; a < contribution->size; a++)
            for (int k = 0; k < width; k++)
                sum[width * contribution->place[a] + k] += terms[width * a + k];
    }
}

INLINE void copy_remaining(const eo_front *front, int width, void *out) {
    const quad *from = (const quad *)front->scratch + width * front->pivot_count;
    for (int k = 0; k < width * (front->size - front->pivot_count); k++) ((quad *)out)[k] = from[k];
}

/* Add a contribution's terms to row i of the front, which starts at its diagonal block. */
INLINE void add_contribution(const eo_front *front, const eo_contribution *contribution, int i,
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
        const double *t = (const double *)eo_block_of(contribution->data, contribution->size, b, a);
        quad *to = row + 4 * (contribution->place[b] - i);
        for (int r = 0; r < 4; r++) to[r] += (quad){t[r], t[4 + r], t[8 + r], t[12 + r]};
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
INLINE bool is_zero(const quad *block) {
    const quad zero = {0};
    const __auto_type any =
        ((block[0] != zero) | (block[1] != zero)) | ((block[2] != zero) | (block[3] != zero));
    return !((any[0] | any[1]) | (any[2] | any[3]));
}

INLINE void gather(const eo_front *front, int i, int first, int end, batch *pivots) {
    pivots->count = 0;
    for (int e = first; e < end; e++) {
        const quad *block = pivots->rows[pivots->count] = pivot_block(front, e, i);
        if (front->size > 2 && is_zero(block)) continue;
        for (int k = 0; k < 4; k++)
            pivots->scaled[pivots->count][k] = MIX(front->eliminated[e].pivot.inverse[k], 1, block);
        pivots->count++;
    }
}

/* Meanwhile, fetch one cache line of each pivot's next tile, which lies `ahead` bytes before. */
INLINE void apply_tile(const batch *pivots, int at, const int width, int ahead) {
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
INLINE void apply_pivots(const eo_front *front, int top, int count, quad *row, int first, int end) {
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
INLINE void transform_row(const eo_pivot *pivot, quad *blocks, int count) {
    for (quad *block = blocks; block < blocks + 4 * count; block += 4) {
        const quad old[4] = {block[0], block[1], block[2], block[3]};
        for (int r = 0; r < 4; r++) block[r] = MIX(pivot->m[r], 1, old);
    }
}

/* Eliminate pivot e from one right-hand side, whose vectors lie `width` apart. */
INLINE void forward(const eo_front *front, int e, quad *vectors, int width, double kept[4]) {
    const eo_pivot *pivot = &front->eliminated[e].pivot;
    quad reduced = vectors[width * e];
    for (int r = 0; pivot->transforms && r < 4; r++)
        reduced[r] = MIX(pivot->m[r], 1, vectors[width * e]);
    *(quad *)kept = MIX(reduced, 1, (const quad *)pivot->inverse);
    const quad *block = pivot_block(front, e, e) + 4;
    for (int j = e + 1; j < front->size; j++, block += 4) vectors[width * j] -= MIX(kept, 1, block);
}

/* Return the number of negative eigenvalues, or -1. */
INLINE int eliminate(const eo_front *front, int i, quad *row) {
    eo_vectors *vectors = front->scratch;
    eo_eliminated *bus = &front->eliminated[i];
    const int negative = eo_pivot_factor((const double *)row, &bus->pivot);
    if (negative < 0) return -1;
    if (bus->pivot.transforms) transform_row(&bus->pivot, row + 4, front->size - i - 1);
    forward(front, i, (quad *)vectors->affine, VECTORS, bus->affine);
    forward(front, i, (quad *)vectors->centring, VECTORS, bus->centring);
    *(quad *)bus->correction = (quad){0};
    return negative;
}

/* Left-looking, `rows` rows at a time: each is summed and updated once, where it is to stay. */
INLINE int factor_any(const eo_front *front, eo_vectors *out, const int rows) {
    const int size = front->size, pivots = front->pivot_count, rest = size - pivots;
    quad *row = (quad *)front->rows;
    int negative = 0;
    sum_vectors(front, VECTORS);
    for (int top = 0, count = 1; top < size; top += count) {
        const int left = (top < pivots ? pivots : size) - top;
        if (rows > 1) count = left < rows ? left : rows;
        if (top == pivots) row = (quad *)eo_block_of(out, rest, 0, 0);
        quad *first = row;
        for (int i = top; i < top + count; row += 4 * (size - i), i++) {
            for (int k = 0; k < 4 * (size - i); k++) row[k] = (quad){0};
            for (int p = 0; p < front->contribution_count; p++)
                add_contribution(front, &front->contributions[p], i, row);
        }
        apply_pivots(front, top, count, first, 0, top < pivots ? top : pivots);
        for (int i = top; i < top + count && i < pivots; first += 4 * (size - i), i++) {
            if (rows > 1) apply_pivots(front, i, 1, first, top, i);
            const int found = eliminate(front, i, first);
            if (found < 0) {
                memset(out, 0, eo_contribution_bytes(rest));
                return -1;
            }
            negative += found;
        }
    }
    copy_remaining(front, VECTORS, out);
    return negative;
}

INLINE void correct_any(const eo_front *front, eo_vector *out) {
    sum_vectors(front, 1);
    for (int e = 0; e < front->pivot_count; e++)
        forward(front, e, (quad *)front->scratch, 1, front->eliminated[e].correction);
    copy_remaining(front, 1, out);
}

INLINE void solve_any(const eo_front *front, const void *known, double mu, double omega) {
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
        const quad reduced = *(const quad *)bus->affine + mu * *(const quad *)bus->centring +
                             omega * *(const quad *)bus->correction +
                             MIX(coupled, 1, (const quad *)bus->pivot.inverse);
        step[e] = -reduced;
        if (bus->pivot.transforms) step[e] = -MIX(reduced, 1, (const quad *)bus->pivot.m);
    }
}

/* Most fronts are a balanced bus and its parent. With those sizes known, the loops unroll. */
INLINE bool is_pair(const eo_front *front) { return front->size == 2 && front->pivot_count == 1; }

INLINE eo_front as_pair(const eo_front *front) {
    eo_front pair = *front;
    pair.size = 2, pair.pivot_count = 1;
    return pair;
}

WIDEST static int factor(eo_front *front, eo_vectors *out) {
    const eo_front pair = as_pair(front);
    return is_pair(front) ? factor_any(&pair, out, 1) : factor_any(front, out, 1);
}

WIDEST static int factor_large(eo_front *front, eo_vectors *out) {
    return factor_any(front, out, ROWS);
}

WIDEST static void correct(eo_front *front, eo_vector *out) {
    const eo_front pair = as_pair(front);
    is_pair(front) ? correct_any(&pair, out) : correct_any(front, out);
}

WIDEST static void solve(eo_front *front, const void *known, double mu, double omega) {
    const eo_front pair = as_pair(front);
    is_pair(front) ? solve_any(&pair, known, mu, omega) : solve_any(front, known, mu, omega);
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
