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

// The workspace must be aligned to 64 bytes. A job is one share of one matrix.
struct PairKernel {
    const char* name;
    size_t (*workspace_bytes)(ptrdiff_t n_inputs);
    void (*correlate)(const PairTask&, void*, ptrdiff_t first, ptrdiff_t end);
};
