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

typedef struct {
    double bus, conductor, open; /* doubles, as on the wire */
} eo_entry;

bool eo_is_pattern(const eo_entry *entries, int size);

/* Each contribution's data are its pattern. Write their union to `merged`, which has room for them
 * all, and set the front's size and pivot count. */
void eo_front_analyse(eo_front *front, eo_entry *merged);

/* Lay out an analysed front in `eo_front_bytes` of memory. `places` is scratch, one an entry.
 */
size_t eo_front_bytes(const eo_front *front);
void eo_front_init(eo_front *front, const eo_entry *merged, double own, int *places, void *memory);

#endif
