// Regridding by a non-uniform FFT, with one block for each sum of FFT beams. The method is in
// gpubeam/weights/nufft.py:
//   1. add up the sum's pieces;
//   2. transform them to baselines, filter those, and transform onto a grid twice as fine;
//   3. weight the points of that grid around each beam, and write its mean.
//
// The names in capitals that are not defined here are the fields of NufftSizes, in
// gpubeam/backends/cuda/nufft_sizes.py.
#include "../common/nufft.h"
#include "sums.cuh"

#include "nufft_transform.cuh"
#include "nufft_points.cuh"

// Step 1. A row that needs only copying has a loop of its own, whose loads all go out together.
GB_INLINE void load_sum(const float* pieces, const Rows& rows, int n_products, int n_merged,
                        double* carry, long long channel, int row, int product, Voltage* values) {
    const int width = n_products * N_BEAMS, first = product * N_BEAMS;
    if (is_one_piece(rows, n_merged, row)) {
        pieces += (channel * rows.n_rows + row) * width + first;
#pragma unroll 8
        for (unsigned i = threadIdx.x; i < N_BEAMS; i += THREADS)
            values[padded(i)] = {pieces[i], 0};
        return;
    }
#pragma unroll 1
    for (unsigned i = threadIdx.x; i < N_BEAMS; i += THREADS)
        values[padded(i)] = {
            merge_pieces(pieces, rows, width, n_merged, carry, channel, row, first + i), 0};
}

// `starts` is (channel, axis, beam) and `weights` (channel, point, beam). With `counts` it writes
// the means out[row, channel, product, beam], whose rows have `row_stride` channels. Without them
// it writes the sums out[channel, row, product, beam].
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    nufft(const float* pieces, Rows rows, int n_products, int n_merged, double* carry,
          const Voltage* twiddles, const Voltage* filters, const int* starts, const float* weights,
          int n_beams, Voltage* scratch, float scale, const long long* counts, int row_stride,
          float* out) {
#if IN_SHARED
    LARGE_SHARED(Voltage, values, ROOM);
#else
    Voltage* values = scratch + (long long)blockIdx.x * ROOM;
#endif
    Cell block = {blockIdx.x, blockIdx.x};
    const int product = block.peel(n_products), row = block.peel(rows.n_complete);
    const long long channel = block.rest;

    load_sum(pieces, rows, n_products, n_merged, carry, channel, row, product, values);
    __syncthreads();
    refine(twiddles, filters, values);
    if constexpr (TILED_AXIS >= 0) lay_out_in_tiles(values);

    const long long place =
        counts ? (long long)row * row_stride + channel : channel * rows.n_complete + row;
    const long long count = counts ? counts[place] : 0;
    out += (place * n_products + product) * n_beams;
    starts += channel * N_AXES * n_beams;
    weights += channel * N_WEIGHTS * n_beams;
#pragma unroll 1
    for (unsigned beam = threadIdx.x; beam < n_beams; beam += THREADS) {
        const float sum = interpolate(&values->re, starts + beam, weights + beam, n_beams);
        out[beam] = counts ? mean_of(sum, scale, count) : sum;
    }
}
