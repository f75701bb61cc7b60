// What the driver hands to the kernel that correlates integers. Plain structures, as in plan.h.
#pragma once

#include "plan.h"

// Exact sums V_ij = Σ_t x_i conj(x_j) of 4-bit or 8-bit samples, for each of `n_rows` equal rows
// of time. common/exact_sums.h says which inputs a matrix has.
struct PairTask {
    Samples samples;
    const bool* keep;  // (time, channel), or null
    ptrdiff_t keep_strides[2];
    ptrdiff_t n_rows, n_matrices, n_inputs;
    ptrdiff_t n_shares;  // jobs that share one matrix
    bool adds;           // to what `sums` holds, rather than overwriting it
    int32_t* sums;       // (channel, row, matrix, real or imaginary, i, j); valid for j ≤ i
};

// out = earlier + the products of exact sums after the gains. Both are (channel, row, product,
// antenna, antenna). One of `out` and `out_in_double` is null, and the second may be `earlier`.
struct WeighTask {
    const int32_t* sums;  // as in PairTask
    ptrdiff_t n_rows, n_matrices, n_inputs, n_antennas;
    int n_pol, products;
    bool conjugate;
    const float* gains;     // (channel, pol, antenna, 2)
    ptrdiff_t gain_stride;  // between channels; zero if they share their gains
    const double* earlier;  // or null
    float* out;
    double* out_in_double;
    ptrdiff_t out_strides[2];
};

struct PairKernel {
    const char* name;
    int lanes;
    // A job is one share of one matrix. The workspace must be aligned to 64 bytes.
    size_t (*workspace_bytes)(ptrdiff_t n_inputs);
    void (*correlate)(const PairTask&, void*, ptrdiff_t first, ptrdiff_t end);
    // A job is `lanes` antennas with all others, in one row of one channel.
    void (*weigh)(const WeighTask&, ptrdiff_t first, ptrdiff_t end);
};
