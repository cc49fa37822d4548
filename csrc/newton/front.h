/* One tree node's share of a sparse symmetric solve K d = -r with 4x4 blocks, one for each bus.
 *
 * A node sums some parts (its own terms, and a Schur complement from each child) into a dense
 * front, eliminates the front's first `pivot_count` buses, and is left with a part for its parent.
 * A part's matrix is its upper triangle of blocks, row after row, each block in row-major order.
 */
#ifndef EDGEOPF_FRONT_H
#define EDGEOPF_FRONT_H

#include <stddef.h>

#include "newton/pivot.h"

/* Every bus of a part has four vectors of four numbers. */
enum {
    EO_AFFINE,   /* r for a barrier parameter of zero */
    EO_CENTRING, /* what r gains with each unit of that parameter */
    EO_RESIDUAL, /* the residuals of the optimality conditions; only summed */
    EO_ROUNDING, /* how much of them may be rounding error; only summed */
    EO_VECTORS
};

typedef struct {
    int size;
    const int
        *place; /* in the front, for each bus of the part; rising among those not eliminated */
    const int *index; /* in the part, for each bus of the front; or -1 */
    const double *numbers;
} eo_part;

/* An eliminated bus. */
typedef struct {
    eo_pivot pivot;
    double affine[4], centring[4], correction[4]; /* D^-1 M r, for three right-hand sides */
} eo_eliminated;

typedef struct {
    int size, pivot_count, part_count;
    eo_part *parts;
    eo_eliminated *eliminated;
    double *rows;    /* the pivots' rows: eo_blocks(size) - eo_blocks(size - pivot_count) blocks */
    double *vectors; /* scratch: 4 * EO_VECTORS * size numbers */
} eo_front;

static inline size_t eo_blocks(int size) { return (size_t)size * (size_t)(size + 1) / 2; }

/* Where block (row, column), row <= column, starts in a matrix of `size` buses. */
static inline size_t eo_block_at(int size, int row, int column) {
    return 16 * (eo_blocks(size) - eo_blocks(size - row) + (size_t)(column - row));
}

/* Each part's numbers are its vectors, then its matrix. Write the same for the remaining buses to
 * `out`, and leave the pivots' summed vectors in `vectors`. Return the number of negative
 * eigenvalues met, or -1 if a pivot was singular; `out` is then zero. */
int eo_front_factor(eo_front *front, double *out);

/* The same for the parts' vectors alone; nothing is eliminated. */
void eo_front_sum(eo_front *front, double *out);

/* Eliminate a third right-hand side, of which the parts and `out` hold one vector for each bus. */
void eo_front_correct(eo_front *front, double *out);

/* Given d for the remaining buses, leave d for the whole front in `vectors`, four numbers a bus.
 * The right-hand side is affine + mu centring + omega correction. */
void eo_front_solve(eo_front *front, const double *known, double mu, double omega);

#endif
