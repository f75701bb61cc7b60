// Steps 1 and 2 of fused.cu: from packed samples to transformed rows in shared memory.

constexpr int OWN_CELLS = (CELLS + THREADS - 1) / THREADS;

// The cells that one thread loads, which are the same in every snapshot. All loads of a batch are
// issued together and well before their use: one at a time, each would cost a trip to memory.
class OwnCells {
public:
    GB_INLINE OwnCells(const Voltage* gain_table, const int* antenna_of_cell, const Voltage* roots)
        : gain_table((const Gains*)gain_table) {
        share<CELLS, THREADS>([&](int own, unsigned cell) {
            antennas[own] = antenna_of_cell[cell];
            if (own < N_TURNS) odd_turns[own] = roots[cell % SPAN];
        });
        if (HOLD_GAINS) fetch_gains();
    }

    GB_INLINE void fetch_gains() {
        share<CELLS, THREADS>([&](int own, unsigned cell) { gains[own] = gain_table[cell]; });
    }

    GB_INLINE void fetch_batch(const Samples& samples, const Snapshot* batch) {
        if (ALWAYS_WHOLE || samples.whole)
            fetch_as(ENCODING, true, samples, batch);
        else
            fetch_as(encoding_of<ENCODING>(samples), false, samples, batch);
    }

    GB_INLINE void store(const Samples& samples, Voltage* tile) const {
        share<CELLS, THREADS>([&](int own, unsigned cell) {
            const unsigned j = cell % SPAN;
            Voltage* out = tile + cell / SPAN * 2 * LINE + j / INNER * PITCH + j % INNER;
            unroll<BATCH>([&](auto b) {
                const Voltage gain = gains[own].of_pol[b.value % POLS];
                Voltage x = decode(ENCODING, packed[own][b.value], samples.imaginary_sign());
                // A zero gain must remove a NaN too.
                if (ENCODING == COMPLEX64 && gain.re == 0 && gain.im == 0) x = {0, 0};
                x = x * gain;
                out[b.value * SNAPSHOT] = x;
                out[b.value * SNAPSHOT + LINE] = x * odd_turns[own % N_TURNS];
            });
        });
    }

private:
    // A thread's cells may all lie in one column, and then share their turn.
    static constexpr int N_TURNS = THREADS % SPAN == 0 ? 1 : OWN_CELLS;

    struct alignas(POLS * sizeof(Voltage)) Gains {
        Voltage of_pol[POLS];
    };

    GB_INLINE void fetch_as(int encoding, bool whole, const Samples& samples,
                            const Snapshot* batch) {
        share<CELLS, THREADS>([&](int own, unsigned) {
            const long long offset = antennas[own] * samples.antenna_stride;
            unroll<BATCH>([&](auto b) {
                packed[own][b.value] =
                    fetch(encoding, whole, batch[b.value].data + offset, samples.part_stride);
            });
        });
    }

    const Gains* gain_table;
    int antennas[OWN_CELLS] = {};
    Voltage odd_turns[N_TURNS] = {};
    Gains gains[OWN_CELLS] = {};
    Packed packed[OWN_CELLS][BATCH] = {};
};

// Leaves bin r + OUTER k of each line at r PITCH + k.
class RowTransform {
public:
    GB_INLINE explicit RowTransform(const Voltage* roots) {
        if constexpr (OUTER > 1)
            unroll<INNER>(
                [&](auto n) { twiddles[n.value] = roots[2 * (threadIdx.x % OUTER) * n.value]; });
    }

    GB_INLINE void operator()(Voltage* tile) const {
        constexpr int LINES = BATCH * ROWS * 2;
        if constexpr (OUTER > 1) {
            share<LINES * INNER, THREADS>([&](int, unsigned task) {
                Voltage* x = tile + task / INNER * LINE + task % INNER;
                dft<OUTER, 0, float>([&](int n) { return x[n * PITCH]; },
                                     [&](int k, Voltage y) { x[k * PITCH] = y; });
            });
            __syncthreads();
        }
        // With a multiple of OUTER workers, each meets only one r, whose twiddles it holds.
        share<LINES * OUTER, THREADS, THREADS / OUTER * OUTER>([&](int, unsigned task) {
            Voltage* x = tile + task * PITCH;
            dft<INNER, 0, float>([&](int n) { return OUTER > 1 && n ? x[n] * twiddles[n] : x[n]; },
                                 [&](int k, Voltage y) { x[k] = y; });
        });
    }

private:
    Voltage twiddles[INNER];
};
