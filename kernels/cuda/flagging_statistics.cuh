// Finds the windows whose power or spectral kurtosis stands out from the recent ones.
//
// One input has M kept powers P in a window. Its peakedness is M ΣP²/(ΣP)² - 1, and its spectral
// kurtosis is (M + 1)/(M - 1) times that, which is 1 for Gaussian noise (Nita and Gary 2010).
// Its level is the median of its mean power over the block's windows and the remembered ones,
// and its ceiling is a high percentile of the same.
// A window's rise is the mean over the inputs of power / level, less 1.
//
// From here on the mask of `samples` is the flagger's own, without the lost samples.

// The fourth power of a float may not fit one. Integers fit, and 4-bit ones are summed exactly.
#if ENCODING == 0
using PowerSum = double;
#else
using PowerSum = float;
#endif

// powers[channel, window, input] = the mean power, or NaN for an input that is not judged.
extern "C" __global__ void measure_inputs(int total, Samples samples, int n_windows,
                                          const bool* live, int live_stride, float* powers,
                                          float* peakedness) {
    Cell cell;
    if (cell.flat >= total) return;
    const int input = cell.peel(samples.n_pol * samples.n_antennas);
    const int number = cell.peel(n_windows);
    const Window window(cell.rest, number, n_windows, samples);
    const Series series(samples, window.channel, input);
    const bool* keep = samples.keep + window.channel;

    int n_samples = 0;
    PowerSum sum = 0;
    PowerSum sum_of_squares = 0;
#pragma unroll 16
    for (int time = window.first; time < window.end; ++time) {
        const Voltage value = decode(ENCODING, series.packed(time), 1);
        const bool is_kept = keep[time * samples.keep_time_stride];
        const PowerSum power = PowerSum(value.re) * value.re + PowerSum(value.im) * value.im;
        const PowerSum kept_power = is_kept ? power : 0;
        n_samples += is_kept;
        sum += kept_power;
        sum_of_squares += kept_power * kept_power;
    }

    const float power = sum / n_samples;
    const bool is_measurable =
        IS_INTEGER ? WEAKEST_ONE_IN * sum > n_samples : is_finite(power) && power >= 0x1p-126f;
    const bool is_live = live[(long long)window.channel * live_stride + input];
    const bool is_judged = is_live && is_measurable && n_samples >= MIN_SAMPLES;
    powers[cell.flat] = is_judged ? power : not_a_number();
    peakedness[cell.flat] = sum_of_squares / sum / sum * n_samples - 1;
}

// One quantity in the remembered windows, and then in the block's.
struct Recent {
    float* remembered;  // window number w is in slot w % N_REMEMBERED
    int n_remembered, next_slot, slot_stride;
    const float* present;
    int n_windows, window_stride;

    template <class Visit>
    GB_INLINE void for_each(Visit&& visit) const {
#pragma unroll 8
        for (int slot = 0; slot < n_remembered; ++slot) visit(remembered[slot * slot_stride]);
#pragma unroll 4
        for (int window = 0; window < n_windows; ++window) visit(present[window * window_stride]);
    }

    template <class Test>
    GB_INLINE int count(Test&& passes) const {
        int n_passed = 0;
        for_each([&](float value) { n_passed += passes(value); });
        return n_passed;
    }

    GB_INLINE void remember_present() const {
        const int first = n_windows > N_REMEMBERED ? n_windows - N_REMEMBERED : 0;
        for (int window = first; window < n_windows; ++window) {
            const int slot = (next_slot + window) % N_REMEMBERED;
            remembered[slot * slot_stride] = present[window * window_stride];
        }
    }
};

// The float that is at this place when all bit patterns are put in rising order.
GB_INLINE float float_at(unsigned place) {
    constexpr unsigned SIGN = 0x80000000u;
    return __uint_as_float(place & SIGN ? place ^ SIGN : ~place);
}

constexpr int MEDIAN = 50;

// A percentile of those f(value) that are not NaN. Between two values it takes the lower.
// It is the highest float that has few enough of them below it, which is found a bit at a time.
template <class Function>
GB_INLINE float percentile(const Recent& recent, int percent, Function&& f) {
    const int n_known = recent.count([&](float value) { return !is_nan(f(value)); });
    if (n_known == 0) return not_a_number();
    const int most_below = (n_known - 1) * percent / 100;
    unsigned place = 0;
    for (unsigned bit = 0x80000000u; bit; bit >>= 1) {
        const float trial = float_at(place | bit);
        const int n_not_below = recent.count([&](float value) { return f(value) >= trial; });
        if (n_known - n_not_below <= most_below) place |= bit;
    }
    return float_at(place);
}

// levels[channel, input], and ceilings likewise.
// It also moves the block's powers into `history`, (channel, slot, input).
extern "C" __global__ void find_levels(int total, int n_inputs, int n_windows, const float* powers,
                                       float* history, int n_remembered, int next_slot,
                                       float* levels, float* ceilings) {
    Cell cell;
    if (cell.flat >= total) return;
    const int input = cell.peel(n_inputs);
    const long long channel = cell.rest;
    float* remembered = history + channel * N_REMEMBERED * n_inputs + input;
    const float* present = powers + channel * n_windows * n_inputs + input;
    const Recent recent = {remembered, n_remembered, next_slot, n_inputs,
                           present,    n_windows,    n_inputs};
    const auto as_it_is = [](float power) { return power; };
    levels[cell.flat] = percentile(recent, MEDIAN, as_it_is);
    ceilings[cell.flat] = percentile(recent, CEILING_PERCENTILE, as_it_is);
    recent.remember_present();
}

// A window, averaged over its inputs. flagging.py knows its size.
struct Summary {
    // The two trends, whose scatter over the recent windows is measured. NaN if nothing is judged.
    float rise;
    float kurtosis_offset;  // from the middle of the range that noise can have

    float excess;   // of the kurtosis, beyond that range
    float loudest;  // the highest power / ceiling of any input
    float n_samples;
    float n_inputs;
};
constexpr int N_TRENDS = 2;
constexpr int SUMMARY_FLOATS = sizeof(Summary) / sizeof(float);

struct InputTotals {
    float n_samples, n_inputs, ratio, loudest, peakedness, lowest_kurtosis, highest_kurtosis;

    GB_INLINE InputTotals operator+(const InputTotals& other) const {
        return {n_samples + other.n_samples,
                n_inputs + other.n_inputs,
                ratio + other.ratio,
                fmaxf(loudest, other.loudest),
                peakedness + other.peakedness,
                lowest_kurtosis + other.lowest_kurtosis,
                highest_kurtosis + other.highest_kurtosis};
    }
};

// The row of `kurtosis_of_noise` for a power.
GB_INLINE int power_key(float power) {
    const int key = int(__float_as_uint(power) >> POWER_SHIFT) - FIRST_POWER_KEY;
    if (key < 0) return 0;
    return key < N_POWER_KEYS ? key : N_POWER_KEYS - 1;
}

// summaries[channel, window]. A block of threads takes one window.
extern "C" __global__ void __launch_bounds__(TEAM)
    sum_up_windows(Samples samples, int n_windows, const float* powers, const float* peakedness,
                   const float* levels, const float* ceilings, const float* kurtosis_of_noise,
                   float* summaries) {
    const Window window(blockIdx.x / n_windows, blockIdx.x % n_windows, n_windows, samples);
    const int n_inputs = samples.n_pol * samples.n_antennas;
    InputTotals own = {};
    for (int time = window.first + threadIdx.x; time < window.end; time += TEAM)
        own.n_samples += samples.kept(time, window.channel);
#pragma unroll 4
    for (int input = threadIdx.x; input < n_inputs; input += TEAM) {
        const long long cell = (long long)blockIdx.x * n_inputs + input;
        const float power = powers[cell];
        const long long of_input = (long long)window.channel * n_inputs + input;
        const float ratio = power / levels[of_input];
        const float loudness = power / ceilings[of_input];
        const float* range = kurtosis_of_noise + 2 * power_key(power);
        const InputTotals one = {0, 1, ratio, loudness, peakedness[cell], range[0], range[1]};
        if (!is_nan(power)) own = own + one;
    }
    const InputTotals all = add_over_team(own);
    if (threadIdx.x > 0) return;

    const float m = all.n_samples;
    const float kurtosis = all.peakedness / all.n_inputs * (m + 1) / (m - 1);
    const float lowest = all.lowest_kurtosis / all.n_inputs;
    const float highest = all.highest_kurtosis / all.n_inputs;
    Summary summary;
    summary.rise = all.ratio / all.n_inputs - 1;
    summary.kurtosis_offset = kurtosis - (lowest + highest) / 2;
    summary.excess = kurtosis - fminf(fmaxf(kurtosis, lowest), highest);
    summary.loudest = all.loudest;
    summary.n_samples = m;
    summary.n_inputs = all.n_inputs;
    reinterpret_cast<Summary*>(summaries)[blockIdx.x] = summary;
}

// scatters[channel, trend] = a standard deviation that outliers do not raise, or 0 if there are
// too few windows. It also moves the block's trends into `history`, (channel, slot, trend).
extern "C" __global__ void find_scatters(int total, int n_windows, const float* summaries,
                                         float* history, int n_remembered, int next_slot,
                                         float* scatters) {
    Cell cell;
    if (cell.flat >= total) return;
    const int trend = cell.peel(N_TRENDS);
    const long long channel = cell.rest;
    float* remembered = history + channel * N_REMEMBERED * N_TRENDS + trend;
    const float* present = summaries + channel * n_windows * SUMMARY_FLOATS + trend;
    const Recent recent = {remembered, n_remembered, next_slot,     N_TRENDS,
                           present,    n_windows,    SUMMARY_FLOATS};
    const float middle = percentile(recent, MEDIAN, [](float value) { return value; });
    const float deviation =
        percentile(recent, MEDIAN, [&](float value) { return fabsf(value - middle); });
    const int n_known = recent.count([](float value) { return !is_nan(value); });
    const bool is_enough = n_known >= FEWEST_FOR_SCATTER;
    scatters[cell.flat] = is_enough ? float(SIGMA_PER_DEVIATION) * deviation : 0;
    recent.remember_present();
}

// What a window's summary says, given how much noise would move it.
struct Statistics {
    Summary summary;
    float n_values;  // independent ones, over time and inputs
    float variance;  // of one input's kurtosis
    float rise_error, kurtosis_error;

    // A bright source that all inputs share makes them vary together, which `scatters` shows.
    GB_INLINE Statistics(const Summary& summary, const float* scatters) : summary(summary) {
        const float m = summary.n_samples;
        const float n_independent = fminf(summary.n_inputs, MOST_INDEPENDENT);
        n_values = m * n_independent;
        variance = 4 * m * m / ((m - 1) * (m + 2) * (m + 3));
        rise_error = fmaxf(1 / sqrtf(n_values), scatters[0]);
        kurtosis_error = fmaxf(sqrtf(variance / n_independent), scatters[1]);
    }

    // In a bright burst most inputs may clip, so that a weak one rises far more than the rest.
    GB_INLINE bool has_loud_input() const {
        const bool is_loud = summary.loudest > float(LOUD_INPUT) * (1 + fmaxf(summary.rise, 0));
        return is_loud && summary.rise < float(BURST_RISE);
    }

    GB_INLINE bool is_suspect() const {
        constexpr float SIGMAS = THRESHOLD;
        if (summary.n_inputs == 0) return false;
        const bool is_loud = summary.rise > fmaxf(SIGMAS * rise_error, SMALLEST_RISE);
        // The kurtosis of few samples has a long upper tail. This is its Cornish-Fisher expansion.
        const float skewness = float(KURTOSIS_SKEWNESS) / sqrtf(n_values);
        const float upper_threshold = SIGMAS + skewness * (SIGMAS * SIGMAS - 1) / 6;
        const bool is_spiky = summary.excess > upper_threshold * kurtosis_error;
        const bool is_flat = summary.excess < -SIGMAS * kurtosis_error;
        return is_loud || is_spiky || is_flat || has_loud_input();
    }

    // How far noise may move the kurtosis. Inputs that share a source share its kurtosis.
    GB_INLINE float kurtosis_margin() const {
        const float share_of_source = 1 - 1 / (1 + fmaxf(summary.rise, 0));
        const float shared = share_of_source * share_of_source * sqrtf(variance);
        return float(THRESHOLD) * sqrtf(kurtosis_error * kurtosis_error + shared * shared);
    }

    // Whether the power is steadier than that of any burst.
    GB_INLINE bool is_tone() const { return summary.excess < -kurtosis_margin(); }

    // Whether a burst that is no brighter than the noise could explain the window.
    GB_INLINE bool is_faint() const {
        const float highest_excess = float(BURST_KURTOSIS) + kurtosis_margin();
        return summary.rise < float(BURST_RISE) && summary.excess < highest_excess;
    }
};
