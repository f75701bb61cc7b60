// Rounds float32 values[time, series] to bytes. Each series has an origin and a step, and
//
//     level = zero_level + rint((value - origin) / step),
//
// clipped to the 256 levels of a byte. One kernel finds the origins and the steps from the values,
// and the other is given them. gpubeam/backends/cpu/quantizer.py does the same on the host.
#include "samples.cuh"

// The same as THREADS in gpubeam/backends/cuda/quantizer.py.
constexpr int THREADS = 256;
constexpr float LARGEST_FLOAT = 0x1.fffffep127f;

GB_INLINE bool is_finite(float value) { return fabsf(value) <= LARGEST_FLOAT; }

// The `n_lanes` threads of one series, which take its times in turn. Neighbouring threads have
// neighbouring series.
struct SeriesTeam {
    int n_times, n_series, n_lanes, n_teams, lane;
    unsigned series;

    GB_INLINE SeriesTeam(int n_times, int n_series, int n_lanes)
        : n_times(n_times), n_series(n_series), n_lanes(n_lanes), n_teams(THREADS / n_lanes) {
        lane = threadIdx.x / n_teams;
        series = blockIdx.x * n_teams + threadIdx.x % n_teams;
    }

    GB_INLINE bool exists() const { return series < n_series; }

    // Calls body(time, index into the values) for this thread's times.
    template <class Body>
    GB_INLINE void for_own_times(Body&& body) const {
        if (!exists()) return;
        for (long long time = lane; time < n_times; time += n_lanes)
            body(time, time * n_series + series);
    }

    // The sum over the lanes, in a fixed order. Every thread of the block must call it, and each
    // call needs its own `room` in shared memory.
    template <class Term>
    GB_INLINE Term add_up(Term own, Term* room) const {
        room[threadIdx.x] = own;
        __syncthreads();
        const int first = threadIdx.x % n_teams;
        Term sum = room[first];
        for (int other = 1; other < n_lanes; ++other) sum = sum + room[first + other * n_teams];
        return sum;
    }
};

// Writes one value's byte, and says whether it was clipped. `lowest` is 0, or -128 for int8.
GB_INLINE bool write_level(float value, float origin, float step, int zero_level, int lowest,
                           char* byte) {
    const float level = rintf((value - origin) / step) + zero_level;
    const float fitted = fminf(fmaxf(level, lowest), lowest + 255);
    *byte = int(fitted);
    return fitted != level;
}

// What is known of some finite values.
struct Spread {
    double sum;
    float low, high;
    int count;

    GB_INLINE Spread operator+(Spread other) const {
        return {sum + other.sum, fminf(low, other.low), fmaxf(high, other.high),
                count + other.count};
    }
};

// With the mean m, the deviation s and the extremes of a series' finite values,
//
//     origin = max(least, m - sigmas s),   step = (min(greatest, m + sigmas s) - origin) / 255.
//
// With `sigmas` of 0 the extremes alone count. A NaN is written as m.
// n_clipped[series] counts the values that are out of range or not finite.
extern "C" __global__ void quantize_by_range(int n_times, int n_series, int n_lanes,
                                             const float* values, float sigmas, float* origins,
                                             float* steps, long long* n_clipped, char* out) {
    __shared__ Spread spreads[THREADS];
    __shared__ double squares[THREADS];
    __shared__ int counts[THREADS];
    const SeriesTeam team(n_times, n_series, n_lanes);

    Spread own = {0, LARGEST_FLOAT, -LARGEST_FLOAT, 0};
    team.for_own_times([&](long long, long long index) {
        const float value = values[index];
        if (is_finite(value)) own = own + Spread{value, value, value, 1};
    });
    const Spread all = team.add_up(own, spreads);
    const int n_finite = all.count ? all.count : 1;
    const double mean = all.sum / n_finite;
    double low = all.count ? all.low : 0;
    double high = all.count ? all.high : 0;

    if (sigmas > 0) {
        double own_squares = 0;
        team.for_own_times([&](long long, long long index) {
            const float value = values[index];
            if (is_finite(value)) own_squares += (value - mean) * (value - mean);
        });
        const double reach = sigmas * sqrt(team.add_up(own_squares, squares) / n_finite);
        if (mean - reach > low) low = mean - reach;
        if (mean + reach < high) high = mean + reach;
    }
    const float origin = low;
    const float step = high > origin ? (high - origin) / 255 : 0;

    const float in_place_of_nan = mean;
    int own_clipped = 0;
    team.for_own_times([&](long long, long long index) {
        const float value = values[index];
        const bool is_nan = value != value;
        const bool is_clipped = write_level(is_nan ? in_place_of_nan : value, origin,
                                            step > 0 ? step : 1, 0, 0, out + index);
        own_clipped += is_clipped || is_nan;
    });
    const int all_clipped = team.add_up(own_clipped, counts);
    if (!team.exists() || team.lane > 0) return;
    origins[team.series] = origin;
    steps[team.series] = step;
    n_clipped[team.series] = all_clipped;
}

struct Misfits {
    long long n_clipped, n_unscaled;
};

// A value is blank, and gets `zero_level`, if keep[time, channel] is false or if it or its origin
// is not finite. So is one whose step is 0, and that is counted as unscaled unless it equals its
// origin. `keep` may be null. misfits[block] has the block's clipped and unscaled values.
extern "C" __global__ void quantize_by_scale(int n_times, int n_series, int n_lanes,
                                             const float* values, const bool* keep, int n_channels,
                                             const float* origins, const float* steps,
                                             int zero_level, int lowest, long long* misfits,
                                             char* out) {
    __shared__ Misfits room[THREADS];
    const SeriesTeam team(n_times, n_series, n_lanes);
    const int channel = team.series / (n_series / n_channels);
    const float origin = team.exists() ? origins[team.series] : 0;
    const float step = team.exists() ? steps[team.series] : 0;

    Misfits own = {0, 0};
    team.for_own_times([&](long long time, long long index) {
        const float value = values[index];
        const bool is_kept = !keep || keep[time * n_channels + channel];
        const bool is_wanted = is_kept && is_finite(value) && is_finite(origin);
        if (is_wanted && step > 0) {
            own.n_clipped += write_level(value, origin, step, zero_level, lowest, out + index);
        } else {
            out[index] = zero_level;
            own.n_unscaled += is_wanted && value != origin;
        }
    });

    room[threadIdx.x] = own;
    __syncthreads();
    if (threadIdx.x > 0) return;
    for (int other = 1; other < THREADS; ++other) {
        own.n_clipped += room[other].n_clipped;
        own.n_unscaled += room[other].n_unscaled;
    }
    misfits[2 * blockIdx.x] = own.n_clipped;
    misfits[2 * blockIdx.x + 1] = own.n_unscaled;
}
