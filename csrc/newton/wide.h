/* For a source file whose results no two buses both compute, so that they need not round alike:
 * its multiply-adds may be fused. Include this first. */
#ifndef EDGEOPF_NEWTON_WIDE_H
#define EDGEOPF_NEWTON_WIDE_H

#ifdef __clang__
#pragma clang fp contract(fast)
#else
/* Rows are too short for memset, and on ARM an early scheduling spills a tile's sums. */
#pragma GCC optimize("fp-contract=fast", "no-tree-loop-distribute-patterns", "no-schedule-insns")
#endif

#include "common/arithmetic.h"

/* A block's row. The compiler maps it to AVX, SSE2, NEON or plain arithmetic. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));

/* Builds a static function for AVX too, with all that it takes in by EO_INLINE. */
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define WIDEST __attribute__((target_clones("fma", "default")))
#else
#define WIDEST
#endif

#endif
