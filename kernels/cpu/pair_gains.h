// Applies the gains to exact sums, and leaves each product as the real matrix P = Re V + Im V that
// gpubeam/backends/pairs.py describes. It runs once for each average, so it is plain C++.
#pragma once

#include <algorithm>
#include <cstdint>

#include "../common/exact_sums.h"

// Each row of P also gives a column, so P is made in tiles. A band of rows fills those columns'
// cache lines, and a tile is so narrow that the lines stay in the cache until they are full.
constexpr ptrdiff_t BAND = 16, TILE_WIDTH = 4;

// The sums of one channel in one row of time, as PairTask leaves them.
struct ExactSums {
    const int32_t* sums;  // (matrix, real or imaginary, i, j); valid for j ≤ i
    const float* gains;   // (pol, antenna, 2)
    ptrdiff_t n_antennas, n_inputs;
    int n_pol;
    bool conjugate;

    // Polarization p of antenna a with polarization q of b, for b ≤ a.
    GB_INLINE Complex<double> weigh(int p, ptrdiff_t a, int q, ptrdiff_t b) const {
        const ptrdiff_t first = p * n_antennas + a;
        const ptrdiff_t second = q * n_antennas + b;
        const ptrdiff_t n_cells = n_inputs * n_inputs;
        Complex<int> sum;
        if (n_inputs == n_antennas) {
            const int32_t* at = sums + 2 * p * n_cells + a * n_inputs + b;
            sum = {at[0], at[n_cells]};
        } else if (p >= q) {
            const int32_t* at = sums + first * n_inputs + second;
            sum = {at[0], at[n_cells]};
        } else {
            const int32_t* mirrored = sums + second * n_inputs + first;
            sum = {mirrored[0], -mirrored[n_cells]};
        }
        return apply_gains<double>(sum, conjugate, gain(first), gain(second));
    }

    GB_INLINE Complex<float> gain(ptrdiff_t input) const {
        return {gains[2 * input], gains[2 * input + 1]};
    }
};

// out[product, a, b] and out[product, b, a] for a band of antennas a, and all b ≤ a. `earlier` is
// null, or like `out` and to be added. It may be `out` itself.
template <class Real>
void weigh_band(const ExactSums exact, int products, ptrdiff_t band, const double* earlier,
                Real* out) {
    const ptrdiff_t n = exact.n_antennas;
    const auto put = [&](ptrdiff_t cell, double value) {
        out[cell] = Real(earlier ? earlier[cell] + value : value);
    };
    const auto weigh_pair = [&](ptrdiff_t a, ptrdiff_t b) {
        const auto pair = [&](int p, int q) { return exact.weigh(p, a, q, b); };
        form_products(products, exact.n_pol, pair, [&](int product, Complex<double> value) {
            put((product * n + a) * n + b, value.re + value.im);
            if (b < a) put((product * n + b) * n + a, value.re - value.im);
        });
    };
    const ptrdiff_t end = std::min(n, (band + 1) * BAND);
    for (ptrdiff_t first_b = 0; first_b < end; first_b += TILE_WIDTH)
        for (ptrdiff_t a = band * BAND; a < end; ++a)
            for (ptrdiff_t b = first_b; b < std::min(first_b + TILE_WIDTH, a + 1); ++b)
                weigh_pair(a, b);
}
