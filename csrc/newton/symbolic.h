/* Symbolic factorisation: which conductors a front holds, and which of them it eliminates.
 *
 * A contribution's pattern lists its conductors by rising bus id and index. Each bus counts its
 * neighbours as open, and whoever assembles the lines between two buses takes one from each. A sum
 * of zero over a bus's entries therefore says that all its terms lie in this subtree, with no
 * knowledge of the rest. Its conductors are then eliminated in their order.
 */
#ifndef EDGEOPF_NEWTON_SYMBOLIC_H
#define EDGEOPF_NEWTON_SYMBOLIC_H

#include <stdbool.h>

#include "newton/front.h"

/* In conductors. A contribution of the first size nearly fills the largest message. */
enum { EO_MAX_BOUNDARY = 1000, EO_MAX_FRONT = 3000 };

/* Above any id: it stands for the bus in the entries of a plan's border, which stay open. */
#define EO_BORDER 1e17

typedef struct {
    double bus, conductor, open; /* doubles, as on the wire */
} eo_entry;

bool eo_is_pattern(const eo_entry *entries, int size);

/* Each contribution's data are its pattern. Write their union to `merged`, which has room for them
 * all, and set the front's size and pivot count. */
void eo_front_analyse(eo_front *front, eo_entry *merged);

/* A front's map is all that it needs of the patterns, in doubles, so that an answer can keep it for
 * the next solve: the size and the pivot count, each pivot's bus, and then for each contribution
 * its size and its places. `places` is scratch, and is left with the place of each entry. */
int eo_map_length(const eo_front *front);
void eo_front_map(const eo_front *front, const eo_entry *merged, double own, int *places,
                  double *map);

/* Take the sizes from a map of any origin; false if it does not fit the contribution count. */
bool eo_front_measure(eo_front *front, const double *map, int length);

/* Lay out a measured or analysed front in `eo_front_bytes` of memory. */
size_t eo_front_bytes(const eo_front *front);
void eo_front_init(eo_front *front, const double *map, void *memory);

/* Fold numbers into a fingerprint, which is a whole number of 52 bits. */
double eo_fingerprint(double fingerprint, const void *numbers, size_t bytes);

#endif
