// The producers of chain.cu: from 4-bit samples to one group's fine channels, on their cells.
//
// As in upchannelize.cu, with U = FINE and y[n] = Σ_tap window[tap U + n] x[tap U + n], bin k is
//   Σ_n y[n] exp(-2πi n (k + h) / U),   where h = ½ if U is even, and otherwise 0.
// Group r has the bins k = r + GROUPS q. With n = b + PLANES a, that is
//   Σ_b exp(-2πi b q / PLANES) exp(-2πi b (r + h) / U) Σ_a exp(-2πi a (r + h) / GROUPS) y[n]:
// a sum over a, a twiddle, and a DFT of only PLANES points.
//
// A producer takes the four antennas that share a 32-bit word. Each group has code of its own, so
// that the window, the twiddles and the offsets of the loads are all constants in it.

constexpr int PER_WORD = 4, HALF_BIN = FINE % 2 == 0;
constexpr double WINDOW_OF[] = {WINDOW};

// A word in which all but one nibble of the lowest 24 bits are cleared is already a float: the
// subnormal one of 2^-149 times its bits. So decoding takes a single AND. To undo that, a weight
// would need a factor of 2^149 / 2^place, which float32 cannot hold. So it has FOLDED_UNIT times
// that, and the gains take FOLDED_UNIT out again.
constexpr double FOLDED_UNIT = 0x1p-29;

// Σ_tap window[tap U + N] × the nibble at `Bit` of each tap's word, times Sign × FOLDED_UNIT.
template <int N, int Bit, int Sign, int... Tap>
GB_INLINE float fold_nibbles(const unsigned (&words)[TAPS], Indices<Tap...>) {
    constexpr int SHIFT = Bit < 24 ? 0 : 8, PLACE = Bit - SHIFT;
    constexpr unsigned TO_OFFSET_BINARY = sign_flips(ENCODING) ? 0 : 0x88888888u;
    constexpr float WEIGHTS[] = {
        float(Sign * WINDOW_OF[Tap * FINE + N] * FOLDED_UNIT * 0x1p149 / (1 << PLACE))...};
    // Offset binary writes zero as 8. The host rounds WINDOW so that this offset cancels exactly.
    constexpr float OF_ZEROS = -8 * Sign * FOLDED_UNIT * (WINDOW_OF[Tap * FINE + N] + ...);
    float sum = OF_ZEROS;
    unroll<TAPS>([&](auto tap) {
        constexpr float WEIGHT = WEIGHTS[decltype(tap)::value];
        const unsigned nibble = ((words[tap.value] >> SHIFT) ^ TO_OFFSET_BINARY) & 15u << PLACE;
        sum = multiply_add_subnormal(__uint_as_float(nibble), WEIGHT, sum);
    });
    return sum;
}

// y[N] of one of the word's antennas, times FOLDED_UNIT.
template <int N, int Antenna>
GB_INLINE Voltage fold(const unsigned (&words)[TAPS]) {
    constexpr int REAL_BIT = 8 * Antenna + 4 * real_is_high(ENCODING);
    return {fold_nibbles<N, REAL_BIT, 1>(words, Range<TAPS>{}),
            fold_nibbles<N, REAL_BIT ^ 4, CONJUGATE ? -1 : 1>(words, Range<TAPS>{})};
}

// fine[antenna, q] from the spectrum whose first word is at `samples`.
template <int Group>
GB_INLINE void make_fine_channels(const char* samples, const Voltage* gains,
                                  Voltage (&fine)[PER_WORD][PLANES]) {
    constexpr int HALF_BINS = 2 * Group + HALF_BIN;
    unroll<FINE>([&](auto i) {
        constexpr int B = decltype(i)::value / GROUPS, A = decltype(i)::value % GROUPS;
        constexpr int N = B + PLANES * A;
        unsigned words[TAPS];
        unroll<TAPS>([&](auto tap) {
            words[tap.value] =
                *(const unsigned*)(samples + (tap.value * FINE + N) * (long long)TIME_STRIDE);
        });
        unroll<PER_WORD>([&](auto antenna) {
            const Voltage y = fold<N, decltype(antenna)::value>(words);
            Voltage& sum = fine[antenna.value][B];
            sum = A == 0 ? y : sum + turn<A * HALF_BINS, 2 * GROUPS>(y);
        });
    });
    unroll<PER_WORD>([&](auto antenna) {
        Voltage(&x)[PLANES] = fine[antenna.value];
        unroll<PLANES>([&](auto b) {
            x[b.value] = turn<decltype(b)::value * HALF_BINS, 2 * FINE>(x[b.value]);
        });
        const Voltage gain = gains[antenna.value] * float(1 / FOLDED_UNIT);
        dft<PLANES, 0, float>([&](int b) { return x[b]; },
                              [&](int q, Voltage y) { x[q] = y * gain; });
    });
}

// The places in the tile that one producer writes in every step.
class OwnCells {
public:
    GB_INLINE OwnCells(const int* places, unsigned producer, unsigned first_antenna)
        : producer(producer) {
        unroll<PER_WORD>([&](auto i) { filled[i.value] = places[first_antenna + i.value]; });
        for_own_empty([&](int own, unsigned cell) { empty[own] = places[ANTENNAS + cell]; });
    }

    GB_INLINE void fill(const Voltage (&fine)[PER_WORD][PLANES], Voltage* tile) const {
        unroll<PER_WORD * PLANES>([&](auto i) {
            const int antenna = i.value / PLANES, plane = i.value % PLANES;
            tile[filled[antenna] + plane * PLANE] = fine[antenna][plane];
        });
    }

    // The last step's beams have overwritten the zeros.
    GB_INLINE void clear_empty(Voltage* tile) const {
        for_own_empty([&](int own, unsigned) {
            unroll<PLANES>([&](auto plane) { tile[empty[own] + plane.value * PLANE] = {0, 0}; });
        });
    }

private:
    static constexpr int N_EMPTY = ROWS * SPAN - ANTENNAS;
    static constexpr int OWN_EMPTY = (N_EMPTY + PRODUCERS - 1) / PRODUCERS;

    template <class Body>
    GB_INLINE void for_own_empty(Body&& body) const {
        unroll<OWN_EMPTY>([&](auto own) {
            const unsigned cell = own.value * PRODUCERS + producer;
            if (cell < N_EMPTY) body(own.value, cell);
        });
    }

    unsigned producer;
    int filled[PER_WORD], empty[OWN_EMPTY + 1] = {};
};

template <int Group>
GB_INLINE void produce(const Work& work, const Samples& held, const Samples& fresh, int first,
                       const Voltage* gains, const int* places, Voltage* tile) {
    const unsigned producer = threadIdx.x - CONSUMERS;
    const bool has_antennas = PRODUCERS * PER_WORD == ANTENNAS || producer * PER_WORD < ANTENNAS;
    const unsigned first_antenna = has_antennas ? producer * PER_WORD : 0;
    const OwnCells cells(places, producer, first_antenna);
#pragma unroll 1
    for (int step = 0; step < work.n_steps; ++step) {
        const int start = first + work.spectrum(step) * FINE, pol = work.pol(step);
        const Stretch input(held, fresh, start, work.channel, pol, 0);
        Voltage fine[PER_WORD][PLANES];
        make_fine_channels<Group>(input.first + first_antenna,
                                  gains + pol * ANTENNAS + first_antenna, fine);
        wait_at<TILE_IS_FREE, THREADS>();
        if (has_antennas) cells.fill(fine, tile);
        cells.clear_empty(tile);
        signal_at<TILE_IS_FULL, THREADS>();
    }
    wait_at<TILE_IS_FREE, THREADS>();  // The consumers' last signal needs its answer too.
}
