/* One bus's front in a multifrontal L D L^T solve of K d = -r, where K has a 4x4 block for each
 * pair of conductors. A balanced bus is one conductor.
 *
 * A bus sums some contribution blocks (its own terms, and a Schur complement from each child) into
 * a dense front, eliminates the front's first `pivot_count` conductors, and is left with a
 * contribution block for its parent.
 */
#ifndef EDGEOPF_NEWTON_FRONT_H
#define EDGEOPF_NEWTON_FRONT_H

#include <stddef.h>

#include "newton/pivot.h"

typedef double eo_vector[4], eo_block[4][4];

/* A conductor's rows of the right-hand side. */
typedef struct {
    eo_vector affine;   /* r for a barrier parameter of zero */
    eo_vector centring; /* what r gains with each unit of that parameter */
    union {
        eo_vector residual; /* the residuals of the optimality conditions; only summed */
        eo_vector link;     /* in a border: K's entry with the same unknown of the next period */
    };
    eo_vector rounding; /* how much of them may be rounding error; only summed */
} eo_vectors;

/* A contribution block's data are an eo_vectors for each conductor, and then its matrix: the upper
 * triangle of blocks, row after row. */
typedef struct {
    int size;
    const int
        *place; /* in the front, of each of its conductors; rising among those not eliminated */
    const int *index; /* in the contribution, of each conductor of the front; or -1 */
    const void *data;
} eo_contribution;

/* An eliminated conductor. */
typedef struct {
    eo_vector sides[3]; /* D^-1 M r, for the affine, the centring and the correcting r */
    eo_pivot pivot;
    double bus, padding[2]; /* to a multiple of a vector's size */
} eo_eliminated;

typedef struct {
    int size, pivot_count, contribution_count;
    eo_contribution *contributions;
    eo_eliminated *eliminated;
    eo_block *rows; /* the pivots' rows: eo_blocks(size) - eo_blocks(size - pivot_count) blocks */
    void *scratch;  /* room for an eo_vectors for each conductor */
} eo_front;

static inline size_t eo_blocks(int size) { return (size_t)size * (size_t)(size + 1) / 2; }

/* Which block is (row, column), with row <= column, in a matrix of `size` conductors. */
static inline size_t eo_block_at(int size, int row, int column) {
    return eo_blocks(size) - eo_blocks(size - row) + (size_t)(column - row);
}

static inline size_t eo_contribution_bytes(int size) {
    return (size_t)size * sizeof(eo_vectors) + eo_blocks(size) * sizeof(eo_block);
}

/* Block (row, column) of the contribution whose data begin at `vectors`. */
static inline eo_block *eo_block_of(const eo_vectors *vectors, int size, int row, int column) {
    return (eo_block *)(vectors + size) + eo_block_at(size, row, column);
}

/* Write the remaining conductors' contribution to `out`, and leave the pivots' summed vectors in
 * `scratch`. Return the number of negative eigenvalues met, or -1 if a pivot was singular; `out` is
 * then zero. */
int eo_front_factor(eo_front *front, eo_vectors *out);

/* The same for the contributions' vectors alone; nothing is eliminated. */
void eo_front_sum(eo_front *front, eo_vectors *out);

/* Eliminate a third right-hand side. The contributions and `out` hold an eo_vector for each
 * conductor. */
void eo_front_correct(eo_front *front, eo_vector *out);

/* Given d for the remaining conductors, leave d for the whole front in `scratch`, an eo_vector
 * each. The right-hand side is affine + mu centring + omega correction. */
void eo_front_solve(eo_front *front, const void *known, double mu, double omega);

#endif
