// The powers of the beams along one axis.
#ifndef GB_BEAMS_CUH
#define GB_BEAMS_CUH

#include "samples.cuh"

// sums[b] += |Σ_n x[n] exp(-2πi n b / 2N)|² for b < 2N.
template <int N>
GB_INLINE void add_powers(const Voltage (&x)[N], float* sums) {
    unroll<2>([&](auto half) {
        constexpr int HALF = decltype(half)::value;
        dft<N, HALF, float>(
            [&](int n) { return x[n]; },
            [&](int k, Voltage y) { sums[2 * k + HALF] = add_power(sums[2 * k + HALF], y); });
    });
}

#endif
