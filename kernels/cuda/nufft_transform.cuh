// Step 2 of nufft.cu: two transforms in place, with the filters between them.
//
// An index of the flat grid is a number whose digits have the RADICES, and each pass transforms
// one digit. The first transform, by decimation in frequency, leaves each axis's bins with their
// digits reversed. The filters are in that order too. The second transform runs the same passes
// backwards, which takes that order in and gives the natural one.
//
// Values that differ only in the last digit make a run. Runs lie an odd PITCH apart, so a warp
// meets no bank twice, whether its threads lie along a run or each take one.

constexpr int RADIX_OF[] = {RADICES}, N_DIGITS = sizeof RADIX_OF / sizeof(int);
constexpr int LENGTH_OF[3] = {LENGTHS};  // An axis that is absent comes first, with length 1.
constexpr int N_BEAMS = LENGTH_OF[0] * LENGTH_OF[1] * LENGTH_OF[2];
constexpr int RUN = RADIX_OF[N_DIGITS - 1], PITCH = RUN | 1, N_RUNS = N_BEAMS / RUN;
// A phase is a choice of the even or the odd points on each long axis but the last. Each of the
// PHASES has a plane of its own.
constexpr int PLANE = N_RUNS * PITCH;

GB_INLINE unsigned padded(unsigned index) { return index / RUN * PITCH + index % RUN; }

// The step in the flat index that one unit of a digit makes.
template <int Digit>
constexpr int DIGIT_STEP = RADIX_OF[Digit + 1] * DIGIT_STEP<Digit + 1>;
template <>
constexpr int DIGIT_STEP<N_DIGITS - 1> = 1;

// Each digit has a table of twiddles (bin, place), where a place is a value of the later digits
// of the same axis. The last digit of an axis has one place, and no use for its table.
template <int Digit>
struct Twiddles {
    static constexpr int STEP = DIGIT_STEP<Digit>, TWO_AXES = LENGTH_OF[1] * LENGTH_OF[2];
    static constexpr int AXIS_STEP = STEP >= TWO_AXES       ? TWO_AXES
                                     : STEP >= LENGTH_OF[2] ? LENGTH_OF[2]
                                                            : 1;
    static constexpr int N_PLACES = STEP / AXIS_STEP;
    static constexpr int START = Twiddles<Digit - 1>::END, END = START + RADIX_OF[Digit] * N_PLACES;
};
template <>
struct Twiddles<-1> {
    static constexpr int END = 0;
};

// Any digit but the last. LANES threads lie along a run, of which a few may be idle.
template <int Digit, bool Backwards>
GB_INLINE void run_pass(const Voltage* twiddles, Voltage* values) {
    using Table = Twiddles<Digit>;
    constexpr int RADIX = RADIX_OF[Digit], RUNS_APART = DIGIT_STEP<Digit> / RUN;
    constexpr int STRIDE = RUNS_APART * PITCH;
    constexpr int N_TASKS = (Backwards ? PHASES : 1) * N_RUNS / RADIX * LANES;
    for (unsigned task = threadIdx.x; task < N_TASKS; task += THREADS) {
        const unsigned lane = task % LANES, run = task / LANES % RUNS_APART;
        if (lane >= RUN) continue;
        Voltage* x = values + task / LANES / RUNS_APART * RADIX * STRIDE + run * PITCH + lane;
        const Voltage* turns = twiddles + Table::START + (run * RUN + lane) / Table::AXIS_STEP;
        const auto turned = [&](int bin, Voltage y) {
            return Table::N_PLACES > 1 && bin > 0 ? y * turns[bin * Table::N_PLACES] : y;
        };
        dft<RADIX, 0, float>(
            [&](int n) { return Backwards ? turned(n, x[n * STRIDE]) : x[n * STRIDE]; },
            [&](int k, Voltage y) { x[k * STRIDE] = Backwards ? y : turned(k, y); });
    }
    __syncthreads();
}

// The last digit forwards, the filters (phase, bin, run), and the last digit backwards.
GB_INLINE void filter_runs(const Voltage* filters, Voltage* values) {
#pragma unroll 1
    for (unsigned run = threadIdx.x; run < N_RUNS; run += THREADS) {
        Voltage *x = values + run * PITCH, lags[RUN];
        dft<RUN, 0, float>([&](int n) { return x[n]; }, [&](int k, Voltage y) { lags[k] = y; });
#pragma unroll 1
        for (int phase = 0; phase < PHASES; ++phase) {
            const Voltage* filter = filters + phase * N_BEAMS + run;
            dft<RUN, 0, float>([&](int n) { return lags[n] * filter[n * N_RUNS]; },
                               [&](int k, Voltage y) { x[phase * PLANE + k] = y; });
        }
    }
    __syncthreads();
}

GB_INLINE void refine(const Voltage* twiddles, const Voltage* filters, Voltage* values) {
    unroll<N_DIGITS - 1>([&](auto i) { run_pass<decltype(i)::value, false>(twiddles, values); });
    filter_runs(filters, values);
    unroll<N_DIGITS - 1>(
        [&](auto i) { run_pass<N_DIGITS - 2 - decltype(i)::value, true>(twiddles, values); });
}
