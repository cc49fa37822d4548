/* The factorisation of one symmetric indefinite 4x4 block. */
#ifndef EDGEOPF_NEWTON_PIVOT_H
#define EDGEOPF_NEWTON_PIVOT_H

#include <stdbool.h>

/* M A M^T = D, where D has 1x1 and 2x2 blocks up to a permutation. An explicit inverse of A
 * would not always do: beside a binding limit its entries span 16 orders of magnitude. */
typedef struct {
    double m[4][4];
    double inverse[4][4]; /* of D */
    bool transforms;      /* otherwise M is the identity and not set, and D is all of A */
} eo_pivot;

/* Factor the block, of which only the upper triangle is read, with Bunch and Parlett's complete
 * pivoting unless its Jacobian outweighs the rest. Return its number of negative eigenvalues, or -1
 * if it is singular or not finite. */
int eo_pivot_factor(const double block[16], eo_pivot *pivot);

#endif
