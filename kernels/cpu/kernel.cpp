// The SIMD kernels, compiled once for each instruction set, with GB_LANES and GB_NAME defined.
// All else stays in an anonymous namespace, so that the linker cannot mix the builds.
#include <string.h>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "../common/nufft.h"
#include "plan.h"

namespace {

#include "../common/butterflies.h"
#include "../common/decoders.h"
#include "../common/lags.h"
#include "../common/products.h"
#include "simd.h"
#include "prefetcher.h"
#include "loader.h"
#include "transform.h"
#include "grid.h"
#include "short_axis.h"
#include "spatial.h"
#include "powers.h"
#include "fine_channels.h"
#include "nufft.h"
#include "tied.h"

}  // namespace

SumInputPowers GB_INPUT_POWERS(GB_NAME);

#define GB_STRING(name) #name
#define GB_DEFINE_(name)                                                         \
    extern const Kernel name##_kernel = {GB_STRING(name),       LANES,           \
                                         power_workspace_bytes, sum_powers,      \
                                         fine_workspace_bytes,  sum_fine_powers, \
                                         nufft_workspace_bytes, regrid,          \
                                         tied_workspace_bytes,  tie,             \
                                         GB_INPUT_POWERS(name)};
#define GB_DEFINE(name) GB_DEFINE_(name)
GB_DEFINE(GB_NAME)
