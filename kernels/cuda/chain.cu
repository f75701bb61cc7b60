// The whole chain in one kernel: filter bank, gains, both FFT axes, square and sum. The fine
// channels never reach device memory.
//
// One block cannot hold the sums of all FINE channels of a coarse one. So they are dealt out to
// GROUPS blocks, each of which reads the same samples and makes only its own PLANES channels.
// A block sums one piece of time, in steps of one spectrum of one polarization. It has two kinds
// of threads, which work at the same time and pass a tile of shared memory back and forth:
//   - producers make the next step's fine channels, and put each on its cell (chain_fine.cuh);
//   - consumers transform the tile's rows and columns, and add up the powers (chain_beams.cuh).
//
// The names in capitals that are not defined here are the fields of ChainSizes, in
// gpubeam/backends/cuda/chain_sizes.py.
#include "beams.cuh"
#include "stretch.cuh"
#include "sums.cuh"

constexpr int PLANES = FINE / GROUPS, THREADS = PRODUCERS + CONSUMERS;
// The tile is (plane, row of the grid, PITCH). A row's first SPAN values are its cells. After its
// transform they are its even beams, and its odd beams lie from ODD_BEAMS on. Neither cells nor
// beams are in their natural order; chain_beams.cuh says why.
constexpr int ODD_BEAMS = SPAN + SPAN % 2, PLANE = ROWS * PITCH, BEAMS = 4 * ROWS * SPAN;

enum Barrier { TILE_IS_FREE = 1, TILE_IS_FULL, CELLS_ARE_READ, ROWS_ARE_DONE };

// What one block does.
struct Work {
    int group, first_pol, piece, channel, first_spectrum, n_steps;
    int row;  // of the output: one average in time, as in `Rows`

    GB_INLINE Work(const Rows& rows, int n_pol) {
        // Blocks that read the same samples are neighbours, so the cache serves all but the first.
        Cell block = {blockIdx.x, blockIdx.x};
        group = block.peel(GROUPS);
        first_pol = block.peel(n_pol / POLS);
        piece = block.peel(rows.n_pieces);
        row = block.peel(rows.n_rows);
        channel = block.rest;
        first_spectrum = rows.start(row, piece);
        n_steps = (rows.start(row, piece + 1) - first_spectrum) * POLS;
    }

    GB_INLINE int spectrum(unsigned step) const { return first_spectrum + step / POLS; }
    GB_INLINE int pol(unsigned step) const { return first_pol + step % POLS; }

    // The fine channel of a plane, counted over the batch in the order of the output.
    GB_INLINE long long fine_channel(int plane) const {
        const int rising = (group + GROUPS * plane + FINE / 2) % FINE;
        return (long long)channel * FINE + (DESCENDING ? FINE - 1 - rising : rising);
    }
};

#include "chain_beams.cuh"
#include "chain_fine.cuh"

// The spectra begin at time `first`, and `keep` is their mask (spectrum, channel). `gains` is
// (channel, pol, antenna). `places` has each antenna's place in a plane, and then the empty cells'.
//
// It writes pieces[fine channel, row, piece, product, beam], as `fused` does. But if there is an
// `out`, the complete rows after the first go there as means. Each must be one piece.
// The first and an incomplete last one may share the carry, and are left to `collect_means`.
extern "C" __global__ void __launch_bounds__(THREADS, BLOCKS)
    chain(Samples held, Samples fresh, int first, Samples keep, Rows rows, const Voltage* gains,
          int gain_stride, const int* places, float* pieces, float scale, const long long* counts,
          int row_stride, float* out) {
    LARGE_SHARED(Pair, pairs, PLANES * PLANE / 2);
    const Work work(rows, fresh.n_pol);
    if (threadIdx.x >= CONSUMERS) {
        gains += (long long)work.channel * gain_stride;
        unroll<GROUPS>([&](auto group) {
            constexpr int GROUP = decltype(group)::value;
            if (work.group == GROUP)
                produce<GROUP>(work, held, fresh, first, gains, places, &pairs->first);
        });
        return;
    }

    const OwnColumn column;
    float sums[2 * ROWS] = {};
    consume(work, keep, column, pairs, sums);
    if (!column.exists) return;

    const int n_products = fresh.n_pol / POLS;
    const long long fine = work.fine_channel(column.plane);
    if (out && work.row > 0 && work.row < rows.n_complete) {
        const long long place = (long long)work.row * row_stride + fine;
        const float factor = mean_of(1, scale, counts[place]);
        out += (place * n_products + work.first_pol) * BEAMS;
        // The output has the array's own order of axes, and the pieces have the longer one last.
        out += column.beam * (TRANSPOSED ? 2 * ROWS : 1);
        unroll<2 * ROWS>(
            [&](auto k) { out[k.value * (TRANSPOSED ? 1 : 2 * SPAN)] = sums[k.value] * factor; });
    } else {
        const long long piece = (fine * rows.n_rows + work.row) * rows.n_pieces + work.piece;
        pieces += (piece * n_products + work.first_pol) * BEAMS + column.beam;
        unroll<2 * ROWS>([&](auto k) { pieces[k.value * 2 * SPAN] = sums[k.value]; });
    }
}
