// Finds the samples that a recorder has filled in: NaNs, and zero bytes for a lost packet.
//
// `live` is (channel, input), and `keep` is the flagger's result, (time, channel).

// Whether some probe finds only zeros, in an input that is not zero from start to end.
GB_INLINE bool may_have_gaps(const Series& series, int n_times) {
    if (n_times < SHORTEST_RUN) return false;
    const auto is_empty_from = [&](int start) {
        for (int time = start; time < start + PROBE_LENGTH; ++time)
            if (!series.is_zero(time)) return false;
        return true;
    };
    bool is_dead = is_empty_from(n_times - PROBE_LENGTH);
    bool has_empty_probe = false;
    for (int start = 0; start + PROBE_LENGTH <= n_times; start += PROBE_STEP) {
        is_dead &= series.is_zero(start);
        has_empty_probe |= is_empty_from(start);
    }
    return has_empty_probe && !is_dead;
}

// The shortest run of zeros that this input's noise does not explain, or 0 if it explains all.
//
// Say that z of the samples that follow a non-zero one are zero, and n are not. Averaged over all
// the rates of zeros that this allows, a run of L has the chance Π_{k<L} (z + 1 + k)/(z + n + 2 +
// k).
GB_INLINE int find_shortest_run(const Series& series, int n_times) {
    int n_zero = 1;
    int n_followers = 2;
    bool was_zero = true;
#pragma unroll 8
    for (int time = 0; time < n_times; ++time) {
        const bool is_zero = series.is_zero(time);
        n_zero += is_zero && !was_zero;
        n_followers += !was_zero;
        was_zero = is_zero;
    }
    float chance = 1;
    for (int length = 1; length <= n_times; ++length) {
        chance *= (n_zero + length - 1.0f) / (n_followers + length - 1.0f);
        if (chance < float(MAX_CHANCE)) return length < SHORTEST_RUN ? SHORTEST_RUN : length;
    }
    return 0;
}

// shortest_runs[channel, input] = the zeros in a row that count as lost, or 0 if none do.
extern "C" __global__ void find_gaps(int total, Samples samples, const bool* live, int live_stride,
                                     int* shortest_runs) {
    Cell cell;
    if (cell.flat >= total) return;
    const int input = cell.peel(samples.n_pol * samples.n_antennas);
    const int channel = cell.rest;
    const Series series(samples, channel, input);
    const bool is_live = live[(long long)channel * live_stride + input];
    const bool is_doubted = is_live && may_have_gaps(series, samples.n_times);
    shortest_runs[cell.flat] = is_doubted ? find_shortest_run(series, samples.n_times) : 0;
}

// Whether a time lies in a run of at least `length` zeros.
GB_INLINE bool is_in_run(const Series& series, int time, int length, int n_times) {
    int end = time;
    while (end < n_times && end - time < length && series.is_zero(end)) ++end;
    if (end == time) return false;
    int first = time;
    while (first > 0 && end - first < length && series.is_zero(first - 1)) --first;
    return end - first >= length;
}

// keep[time, channel] = the mask of `samples`, but false where a live input is NaN or in a gap.
extern "C" __global__ void keep_found(int total, Samples samples, const bool* live, int live_stride,
                                      const int* shortest_runs, bool* keep, int keep_stride) {
    Cell cell;
    if (cell.flat >= total) return;
    const int time = cell.peel(samples.n_times);
    const int channel = cell.rest;
    const int n_inputs = samples.n_pol * samples.n_antennas;
    const int* runs = shortest_runs + (long long)channel * n_inputs;

    // Gaps are rare, and this loop has no branch that would hold up its loads.
    int any_run = 0;
#pragma unroll 16
    for (int input = 0; input < n_inputs; ++input) any_run |= runs[input];

    bool is_kept = samples.kept(time, channel);
    for (int input = 0; (any_run || !IS_INTEGER) && is_kept && input < n_inputs; ++input) {
        const Series series(samples, channel, input);
        if (!IS_INTEGER && live[(long long)channel * live_stride + input])
            is_kept = is_finite(series[time].re) && is_finite(series[time].im);
        if (runs[input] && is_in_run(series, time, runs[input], samples.n_times)) is_kept = false;
    }
    keep[(long long)time * keep_stride + channel] = is_kept;
}

// Masks the times at which all the inputs of the spread are zero, unless that may be chance: if a
// share p of their samples is zero, noise makes all n of them zero with the chance pⁿ.
// A block of threads takes one channel.
extern "C" __global__ void __launch_bounds__(TEAM)
    mask_silence(Samples samples, const int* spread, int spread_stride, bool* keep,
                 int keep_stride) {
    const int channel = blockIdx.x;
    const int* antennas = spread + channel * spread_stride;
    const int n_places = samples.n_pol * MOST_SPREAD;
    const auto has_signal = [&](int place, int time) {
        if (antennas[place] == NO_ANTENNA) return false;
        return !Series(samples, channel, place / MOST_SPREAD, antennas[place]).is_zero(time);
    };
    const auto is_silent = [&](int time) {
        for (int place = 0; place < n_places; ++place)
            if (has_signal(place, time)) return false;
        return true;
    };

    long long n_silent = 0;
    for (int time = threadIdx.x; time < samples.n_times; time += TEAM) n_silent += is_silent(time);
    if (add_over_team(n_silent) == 0) return;

    int n_inputs = 0;
    long long n_signals = 0;
    for (int place = 0; place < n_places; ++place) {
        n_inputs += antennas[place] != NO_ANTENNA;
#pragma unroll 4
        for (int time = threadIdx.x; time < samples.n_times; time += TEAM)
            n_signals += has_signal(place, time);
    }
    n_signals = add_over_team(n_signals);
    if (n_inputs == 0) return;
    const float share_of_zeros = 1 - float(n_signals) / (float(n_inputs) * samples.n_times);
    if (n_signals > 0 && powf(share_of_zeros, n_inputs) >= float(MAX_CHANCE)) return;
    for (int time = threadIdx.x; time < samples.n_times; time += TEAM)
        if (is_silent(time)) keep[(long long)time * keep_stride + channel] = false;
}
