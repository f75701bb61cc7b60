// The fused path: decode, gain, both FFT axes, square and sum, without leaving the SM.
//
// A grid of ROWS × (OUTER × INNER) cells is padded to twice that on each axis; a line has one row
// and pads only along it. With three axes the rows make LAYERS equal layers, and the two short
// axes are each padded. The padding is never stored. The even beams of an axis are the DFT of
// its cells, and the odd beams that of the cells times exp(-2πi j / length).
//
// One block sums one piece of time of one channel, BATCH snapshots at a time:
//   1. each cell is decoded and weighted, and stored for the even and for the odd beams;
//   2. each row is transformed in place, in two passes if OUTER > 1;
//   3. each thread transforms its columns, and adds their powers in registers.
//
// The names in capitals that are not defined here are the fields of FusedSizes, in
// gpubeam/backends/cuda/specialization.py.
#include "../common/lags.h"
#include "../common/products.h"
#include "beams.cuh"

constexpr int SPAN = OUTER * INNER, COLUMNS = 2 * SPAN, CELLS = ROWS * SPAN;
constexpr int LAYER_ROWS = ROWS / LAYERS, LAYER_BEAMS = ROWS > 1 ? 2 * LAYER_ROWS : 1;
constexpr int ROW_BEAMS = LAYERS > 1 ? 2 * LAYERS * LAYER_BEAMS : LAYER_BEAMS,
              BEAMS = ROW_BEAMS * COLUMNS;
// An odd pitch puts the threads of a warp on different banks.
constexpr int PITCH = INNER | 1, LINE = OUTER * PITCH, SNAPSHOT = ROWS * 2 * LINE;

// A snapshot to load. One that is masked, or past the piece's end, is transformed but not summed.
struct Snapshot {
    const char* data;
    bool is_summed;
};

#include "fused_rows.cuh"
#include "fused_columns.cuh"

// Writes pieces[channel, group, row, piece, product, beam], as `square` does.
// `gains` is (channel, pol / POLS, cell), and zero for an empty cell, which reads any antenna.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    fused(Samples samples, Rows rows, const Voltage* gains, int gain_stride,
          const int* antenna_of_cell, const Voltage* roots, int fine_average, int products,
          float* pieces) {
    __shared__ Voltage tile[BATCH * SNAPSHOT];
    __shared__ Snapshot batches[2][BATCH];  // this batch and the next, in turn

    Cell block = {blockIdx.x, blockIdx.x};
    const int first_pol = block.peel(samples.n_pol / POLS);
    const int piece = block.peel(rows.n_pieces), row = block.peel(rows.n_rows);
    const int first_fine = block.peel(samples.n_fine / fine_average) * fine_average;
    const int channel = block.rest, first_time = rows.start(row, piece);
    const unsigned n_snapshots = (rows.start(row, piece + 1) - first_time) * fine_average * POLS;

    const auto find_batch = [&](unsigned first) {
        if (threadIdx.x >= BATCH) return;
        const unsigned index = first + threadIdx.x;
        const bool exists = index < n_snapshots;
        const int time = exists ? first_time + index / POLS / fine_average : 0;
        const int fine = first_fine + index / POLS % fine_average;
        batches[first / BATCH % 2][threadIdx.x] = {
            samples.snapshot(time, channel, fine, first_pol + index % POLS),
            exists && samples.kept(time, channel)};
    };
    OwnCells cells(gains + (long long)channel * gain_stride + first_pol * CELLS, antenna_of_cell,
                   roots);
    const RowTransform transform_rows(roots);
    OwnColumns columns = {};

    find_batch(0);
    __syncthreads();
    if (FETCH_AHEAD) cells.fetch_batch(samples, batches[0]);
#pragma unroll 1
    for (unsigned first = 0; first < n_snapshots; first += BATCH) {
        const Snapshot *batch = batches[first / BATCH % 2], *next = batches[1 - first / BATCH % 2];
        if (!FETCH_AHEAD) cells.fetch_batch(samples, batch);
        if (!HOLD_GAINS) cells.fetch_gains();
        __syncthreads();
        find_batch(first + BATCH);
        cells.store(samples, tile);
        __syncthreads();
        if (FETCH_AHEAD) cells.fetch_batch(samples, next);
        transform_rows(tile);
        __syncthreads();
        columns.add(batch, tile);
    }
    columns.write(&tile[0].re, products, pieces + (long long)blockIdx.x * POWERS * BEAMS);
}
