// The consumers of chain.cu: from a tile of cells to summed powers.
//
// The grid is padded to twice its size, but the padding is never stored. The even beams of an axis
// are the DFT of its cells, and the odd beams the DFT that is shifted by half a bin.

// Shared memory is quickest with 16 bytes for each thread. PITCH is an odd number of pairs, so the
// threads of a warp, which each take a row, meet no bank twice.
struct alignas(16) Pair {
    Voltage first, second;
};

// A producer's four antennas are often neighbours in a row. With the cells in this order, the
// threads of a warp then store to neighbouring places. The same as in
// gpubeam/backends/cuda/chain.py.
constexpr int place_of_cell(int cell) { return SPAN % 4 ? cell : cell % 4 * (SPAN / 4) + cell / 4; }

// Two threads share each row: one makes its even beams and one its odd ones. Both must have read
// the cells before either overwrites them.
template <int Odd>
GB_INLINE void transform_row(Pair* row, bool exists) {
    constexpr int N_PAIRS = ODD_BEAMS / 2;
    Voltage cells[ODD_BEAMS];
    unroll<N_PAIRS>([&](auto i) {
        const Pair pair = row[i.value];
        cells[2 * i.value] = pair.first;
        cells[2 * i.value + 1] = pair.second;
    });
    wait_at<CELLS_ARE_READ, CONSUMERS>();
    if (!exists) return;

    // Bins half a row apart come out of one butterfly. Stored as a pair as soon as both are
    // ready, they free their registers at once. So pair i holds bins i and i + N_PAIRS.
    // `n_ready` costs nothing, since the DFT is unrolled and every `bin` is a constant.
    Voltage beams[ODD_BEAMS] = {};
    int n_ready[N_PAIRS] = {};
    n_ready[N_PAIRS - 1] = SPAN % 2;  // With an odd SPAN, the last pair has only one bin.
    const auto store = [&](int bin, Voltage beam) {
        const int i = bin % N_PAIRS;
        beams[bin] = beam;
        if (++n_ready[i] == 2) row[Odd * N_PAIRS + i] = {beams[i], beams[i + N_PAIRS]};
    };
    dft<SPAN, Odd, float>([&](int n) { return cells[place_of_cell(n)]; }, store);
}

// The first half of the consumers make the even beams and the others the odd ones, so that a
// whole warp runs the same code.
GB_INLINE void transform_rows(Pair* pairs) {
    constexpr int TEAM = CONSUMERS / 2;
    const unsigned row = threadIdx.x < TEAM ? threadIdx.x : threadIdx.x - TEAM;
    const bool exists = TEAM == PLANES * ROWS || row < PLANES * ROWS;
    pairs += exists ? row * (PITCH / 2) : 0;
    if (threadIdx.x < TEAM)
        transform_row<0>(pairs, exists);
    else
        transform_row<1>(pairs, exists);
    wait_at<ROWS_ARE_DONE, CONSUMERS>();
}

// The column of transformed rows whose powers this thread sums.
struct OwnColumn {
    bool exists;
    unsigned plane, beam, place;  // `place` is that of its first row in the tile

    GB_INLINE OwnColumn() {
        exists = CONSUMERS == 2 * SPAN * PLANES || threadIdx.x < 2 * SPAN * PLANES;
        const unsigned slot = threadIdx.x % SPAN, odd = threadIdx.x / SPAN % 2;
        plane = exists ? threadIdx.x / (2 * SPAN) : 0;
        const unsigned bin = slot / 2 + slot % 2 * (ODD_BEAMS / 2);  // as transform_row pairs them
        beam = 2 * bin + odd;
        place = plane * PLANE + odd * ODD_BEAMS + slot;
    }
};

// A spectrum that is masked is transformed, but not summed.
GB_INLINE void consume(const Work& work, const Samples& keep, const OwnColumn& column, Pair* pairs,
                       float (&sums)[2 * ROWS]) {
    const Voltage* top = &pairs->first + column.place;
    signal_at<TILE_IS_FREE, THREADS>();
#pragma unroll 1
    for (int step = 0; step < work.n_steps; ++step) {
        const bool is_kept = keep.keep[work.spectrum(step) * keep.keep_time_stride + work.channel];
        wait_at<TILE_IS_FULL, THREADS>();
        transform_rows(pairs);
        Voltage values[ROWS];
        unroll<ROWS>([&](auto row) { values[row.value] = top[row.value * PITCH]; });
        signal_at<TILE_IS_FREE, THREADS>();
        if (is_kept) add_powers(values, sums);
    }
}
