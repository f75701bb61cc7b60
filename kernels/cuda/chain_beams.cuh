// The consumers of chain.cu: from a tile of cells to summed powers.
//
// The grid is padded to twice its size, but the padding is never stored. The even beams of an axis
// are the DFT of its cells, and the odd beams the DFT that is shifted by half a bin.

// Shared memory is quickest with 16 bytes for each thread. PITCH is an odd number of pairs, so the
// threads of a warp, which each take a row, meet no bank twice.
struct alignas(16) Pair {
    Voltage first, second;
};

// Each row has two threads. Those in the first half of the consumers make the even beams, and the
// others the odd ones, so that a whole warp runs the same code.
GB_INLINE void transform_rows(Pair* pairs) {
    constexpr int TEAM = CONSUMERS / 2, N_PAIRS = ODD_BEAMS / 2;
    const bool makes_odd = threadIdx.x >= TEAM;
    const unsigned row = threadIdx.x - (makes_odd ? TEAM : 0);
    const bool exists = TEAM == PLANES * ROWS || row < PLANES * ROWS;
    pairs += exists ? row * (PITCH / 2) : 0;

    Voltage cells[ODD_BEAMS];
    unroll<N_PAIRS>([&](auto i) {
        const Pair pair = pairs[i.value];
        cells[2 * i.value] = pair.first;
        cells[2 * i.value + 1] = pair.second;
    });
    wait_at<CELLS_ARE_READ, CONSUMERS>();
    unroll<2>([&](auto half) {
        constexpr int HALF = decltype(half)::value;
        if (!exists || makes_odd != HALF) return;
        Voltage beams[ODD_BEAMS] = {};
        dft<SPAN, HALF, float>([&](int n) { return cells[n]; }, [&](int k, Voltage y) { beams[k] = y; });
        // Bins half a row apart come out of one butterfly, so as a pair they leave the registers at once.
        unroll<N_PAIRS>([&](auto i) {
            pairs[HALF * N_PAIRS + i.value] = {beams[i.value], beams[i.value + N_PAIRS]};
        });
    });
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
        const unsigned bin = slot / 2 + slot % 2 * (ODD_BEAMS / 2);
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
