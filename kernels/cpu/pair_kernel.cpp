// The kernel that correlates integers, compiled once for each instruction set as kernel.cpp is. It
// is apart from that file because other instructions matter to it.
#include <string.h>

#ifdef __SSE2__
#include <immintrin.h>
#endif

#include "pair_plan.h"

namespace {

#include "../common/butterflies.h"
#include "../common/decoders.h"
#include "../common/exact_sums.h"
#include "simd.h"
#include "pair_multipliers.h"
#include "pair_operands.h"
#include "pairs.h"
#include "pair_gains.h"

}  // namespace

#define GB_STRING(name) #name
#define GB_DEFINE_(name)                                                                        \
    extern const PairKernel name##_pair_kernel = {GB_STRING(name), LANES, pair_workspace_bytes, \
                                                  correlate, weigh};
#define GB_DEFINE(name) GB_DEFINE_(name)
GB_DEFINE(GB_NAME)
