// The fused path: decode, gain, both FFT axes, square and sum, without leaving the SM.
//
// A grid of ROWS × (OUTER × INNER) cells is padded to twice that on each axis; a line has one row
// and pads only along it. The padding is never stored. The even beams of an axis are the DFT of
// its cells, and the odd beams that of the cells times exp(-2πi j / length).
//
// One block sums one piece of time of one channel, BATCH snapshots at a time:
//   1. each cell is decoded and weighted, and stored for the even and for the odd beams;
//   2. each row is transformed in place, in two passes if OUTER > 1;
//   3. each thread transforms its columns, and adds their powers in registers; of short columns
//      it adds the lags.
//
// NVRTC defines ROWS, OUTER, INNER, BATCH, GROUPS, THREADS, ENCODING, and POLS: how many
// polarizations go into one sum. gpubeam/backends/cuda/specialization.py chooses them.
#include "../common/lags.h"
#include "samples.cuh"

constexpr int SPAN = OUTER * INNER, COLUMNS = 2 * SPAN;
constexpr int ROW_BEAMS = ROWS > 1 ? 2 * ROWS : 1, BEAMS = ROW_BEAMS * COLUMNS;
// An odd pitch puts the threads of a warp on different banks.
constexpr int PITCH = INNER | 1, LINE = OUTER * PITCH, SNAPSHOT = ROWS * 2 * LINE;
// GROUPS threads share each column, and take the snapshots of a batch in turn.
constexpr int GROUP_SIZE = GROUPS > 1 ? COLUMNS : THREADS;
constexpr int OWN_COLUMNS = (COLUMNS + GROUP_SIZE - 1) / GROUP_SIZE;
// A longer column takes fewer instructions as two transforms and their squares.
constexpr int MAX_LAGS = 8;
// Asking for two blocks on an SM bounds the registers; a thread with many sums needs them all.
constexpr int BLOCKS = THREADS * (OWN_COLUMNS * ROW_BEAMS + 2 * ROWS + 32) > 32768 ? 1 : 2;
static_assert(BATCH % POLS == 0 && BATCH % GROUPS == 0 && GROUPS * GROUP_SIZE <= THREADS, "");

// Calls body(task) for this thread's share of the tasks.
template <int TASKS, class Body>
GB_INLINE void share(Body&& body) {
    unroll<(TASKS + THREADS - 1) / THREADS>([&](auto round) {
        const unsigned task = threadIdx.x + decltype(round)::value * THREADS;
        if (TASKS % THREADS == 0 || task < TASKS) body(task);
    });
}

// A snapshot to load. One that is masked, or past the piece's end, is read with no live bits.
struct Snapshot {
    const char* data;
    unsigned live;
};

GB_INLINE void load_cells(const Samples& samples, const Snapshot* batch, const Voltage* gains,
                          const int* antenna_of_cell, const Voltage* roots, Voltage* tile) {
    // complex64 and complex128 share a kernel, since a stream may mix them.
    const int encoding = ENCODING != COMPLEX64            ? ENCODING
                         : samples.encoding == COMPLEX128 ? COMPLEX128
                                                          : COMPLEX64;
    constexpr float scale = field_scale(part_bits(ENCODING));
    share<ROWS * SPAN>([&](unsigned cell) {
        const unsigned j = cell % SPAN;
        const int antenna = antenna_of_cell[cell], read = antenna < 0 ? 0 : antenna;
        const long long offset = read * samples.antenna_stride;
        const Voltage odd = roots[j];
        Voltage* out = tile + cell / SPAN * 2 * LINE + j / INNER * PITCH + j % INNER;
        unroll<POLS>([&](auto pol) {
            constexpr int POL = decltype(pol)::value;
            // x gain, or conj(x) gain, is x.re by_re + x.im by_im.
            const Voltage by_re =
                gains[POL * samples.n_antennas + read] * (antenna < 0 ? 0 : scale);
            const Voltage by_im = Voltage{-by_re.im, by_re.re} * (samples.conjugate ? -1.0f : 1.0f);
            const bool on = ENCODING != COMPLEX64 || by_re.re != 0 || by_re.im != 0;
            unroll<BATCH / POLS>([&](auto time) {
                constexpr int B = decltype(time)::value * POLS + POL;
                const Voltage x = decode(encoding, batch[B].data + offset, samples.part_stride,
                                         on ? batch[B].live : 0);
                const Voltage y = by_re * x.re + by_im * x.im;
                out[B * SNAPSHOT] = y;
                out[B * SNAPSHOT + LINE] = y * odd;
            });
        });
    });
}

// Leaves bin r + OUTER k of each line at r PITCH + k.
GB_INLINE void transform_rows(const Voltage* roots, Voltage* tile) {
    constexpr int LINES = BATCH * ROWS * 2;
    if constexpr (OUTER > 1) {
        share<LINES * INNER>([&](unsigned task) {
            Voltage* x = tile + task / INNER * LINE + task % INNER;
            dft<OUTER, 0, float>([&](int n) { return x[n * PITCH]; },
                                 [&](int k, Voltage y) { x[k * PITCH] = y; });
        });
        __syncthreads();
    }
    share<LINES * OUTER>([&](unsigned task) {
        Voltage* x = tile + task * PITCH;
        const unsigned step = 2 * (task % OUTER);
        dft<INNER, 0, float>([&](int n) { return OUTER > 1 && n ? x[n] * roots[step * n] : x[n]; },
                             [&](int k, Voltage y) { x[k] = y; });
    });
}

// What a thread has summed of one column: the power of each beam, or of a short column its lags.
template <bool ByLags>
struct Column {
    float sums[ROW_BEAMS];

    GB_INLINE void add(const Voltage* x) {
        unroll<(ROWS > 1 ? 2 : 1)>([&](auto half) {
            constexpr int HALF = decltype(half)::value;
            dft<ROWS, HALF, float>(
                [&](int row) { return x[row * 2 * LINE]; },
                [&](int k, Voltage y) { sums[2 * k + HALF] = add_power(sums[2 * k + HALF], y); });
        });
    }

    GB_INLINE void write(float* out) const {
        unroll<ROW_BEAMS>([&](auto row) { out[row.value * COLUMNS] = sums[row.value]; });
    }
};

template <>
struct Column<true> {
    Voltage sums[ROWS];

    GB_INLINE void add(const Voltage* x) {
        Voltage column[ROWS];
        unroll<ROWS>([&](auto row) { column[row.value] = x[row.value * 2 * LINE]; });
        add_lags(column, sums);
    }

    GB_INLINE void write(float* out) const {
        powers_of_lags(
            sums, [&](int half, int k, float power) { out[(2 * k + half) * COLUMNS] = power; });
    }
};

// pieces[channel, group, piece, product, beam], as `square` writes it. One block writes each
// (beam,) row, and the products are the polarizations that are kept apart.
// The tables are not __restrict__: the compiler would hold them in registers, and then spill.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    fused(Samples samples, const Voltage* gains, int gain_stride, const int* antenna_of_cell,
          const Voltage* roots, int fine_average, int n_pieces, float* pieces) {
    __shared__ Voltage tile[BATCH * SNAPSHOT];
    __shared__ Snapshot batch[BATCH];

    Cell block = {blockIdx.x, blockIdx.x};
    const int first_pol = block.peel(samples.n_pol / POLS);
    const long long piece = block.peel(n_pieces);
    const int first_fine = block.peel(samples.n_fine / fine_average) * fine_average;
    const int channel = block.rest, first_time = piece * samples.n_times / n_pieces;
    const int n_times = (piece + 1) * samples.n_times / n_pieces - first_time;
    const unsigned n_snapshots = n_times * fine_average * POLS;
    gains += (long long)channel * gain_stride + first_pol * samples.n_antennas;

    const auto find_batch = [&](unsigned first) {
        if (threadIdx.x >= BATCH) return;
        const bool exists = first + threadIdx.x < n_snapshots;
        const unsigned index = exists ? first + threadIdx.x : 0;
        const int time = first_time + index / POLS / fine_average;
        const int fine = first_fine + index / POLS % fine_average;
        batch[threadIdx.x] = {samples.snapshot(time, channel, fine, first_pol + index % POLS),
                              exists && samples.kept(time, channel) ? ~0u : 0u};
    };
    // Calls body(own, column), where a column is (odd, r, k) in the order of transform_rows.
    const unsigned group = threadIdx.x / GROUP_SIZE;
    const auto for_own_columns = [&](auto&& body) {
        unroll<OWN_COLUMNS>([&](auto own) {
            const unsigned column = threadIdx.x % GROUP_SIZE + decltype(own)::value * GROUP_SIZE;
            if ((GROUPS * GROUP_SIZE == THREADS || group < GROUPS) &&
                (COLUMNS % GROUP_SIZE == 0 || column < COLUMNS))
                body(decltype(own)::value, column);
        });
    };

    Column<(ROWS > 1 && ROWS <= MAX_LAGS)> sums[OWN_COLUMNS] = {};
    find_batch(0);
    __syncthreads();
#pragma unroll 1
    for (unsigned first = 0; first < n_snapshots; first += BATCH) {
        load_cells(samples, batch, gains, antenna_of_cell, roots, tile);
        __syncthreads();
        find_batch(first + BATCH);
        transform_rows(roots, tile);
        __syncthreads();
        for_own_columns([&](int own, unsigned column) {
            const Voltage* x = tile + group * SNAPSHOT + column / INNER * PITCH + column % INNER;
            unroll<BATCH / GROUPS>(
                [&](auto turn) { sums[own].add(x + decltype(turn)::value * GROUPS * SNAPSHOT); });
        });
        __syncthreads();
    }

    // The groups' sums pass through the tile, to be added in a fixed order and written in FFT
    // order.
    float* powers = &tile[0].re;
    for_own_columns([&](int own, unsigned column) {
        const unsigned bin = column % SPAN / INNER + OUTER * (column % INNER);
        sums[own].write(powers + group * BEAMS + 2 * bin + column / SPAN);
    });
    __syncthreads();
    for (unsigned beam = threadIdx.x; beam < BEAMS; beam += THREADS) {
        float sum = 0;
        for (int g = 0; g < GROUPS; ++g) sum += powers[g * BEAMS + beam];
        pieces[(long long)blockIdx.x * BEAMS + beam] = sum;
    }
}
