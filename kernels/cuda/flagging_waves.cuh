// Finds the strongest wave in one window, and judges whether it could be a burst.
//
// The wave is the eigenvector v with the largest eigenvalue of the covariance C = mean(x xᴴ), where
// each antenna's x is in a unit of its own. The power method finds it: v ← C v / |C v|, again and
// again from a vector of ones. Thread a has row a of C, and element a of v.

constexpr int TILE_TIMES = 16;  // samples that are held in shared memory at once
static_assert(MOST_SPREAD <= TEAM && N_CORE <= TEAM);

struct WaveRoom {
    Voltage tile[TILE_TIMES][TEAM];
    Voltage covariance[TEAM][TEAM];  // [b][a] is C_ab, so that neighbouring threads share no bank
    Voltage vector[TEAM];
};

struct Wave {
    float power;       // the eigenvalue
    Voltage own;       // this thread's element of the unit eigenvector; zero if it is left out
    float n_antennas;  // that are not left out
    float n_sharing;   // 1 / Σ|v|⁴: all of them for a plane wave, and 1 for one loud input
};

// A list that may end in NO_ANTENNA.
struct Antennas {
    const int* numbers;
    int length;
};

// For every antenna of one polarization.
struct Scales {
    const float* powers;  // in the window; NaN leaves the antenna out
    const float* units;   // of power
};

GB_INLINE float squared(Voltage x) { return add_power(0.0f, x); }
GB_INLINE Voltage conjugated(Voltage x) { return {x.re, -x.im}; }

// Adds Σ x xᴴ over the window's kept samples to the room's covariance, with x = scale × series.
GB_INLINE void add_covariance(const Series& series, Window window, float scale, int length,
                              WaveRoom& room) {
    for (int first = window.first; first < window.end; first += TILE_TIMES) {
        Voltage own[TILE_TIMES];
#pragma unroll
        for (int i = 0; i < TILE_TIMES; ++i) {
            const int time = first + i;
            const bool is_used =
                scale > 0 && time < window.end && series.samples.kept(time, window.channel);
            own[i] = is_used ? series[time] * scale : Voltage{0, 0};
            room.tile[i][threadIdx.x] = own[i];
        }
        __syncthreads();
        for (int b = 0; scale > 0 && b < length; ++b) {
            Voltage sum = room.covariance[b][threadIdx.x];
#pragma unroll
            for (int i = 0; i < TILE_TIMES; ++i) sum = sum + own[i] * conjugated(room.tile[i][b]);
            room.covariance[b][threadIdx.x] = sum;
        }
        __syncthreads();
    }
}

// All the block's threads call it, and all get the same wave but for their own element.
GB_INLINE Wave strongest_wave(const Samples& samples, Window window, int pol, Antennas antennas,
                              Scales scales, float n_samples, WaveRoom& room) {
    const int antenna = threadIdx.x < antennas.length ? antennas.numbers[threadIdx.x] : NO_ANTENNA;
    const bool is_used = antenna != NO_ANTENNA && !is_nan(scales.powers[antenna]);
    const float scale = is_used ? 1 / sqrtf(scales.units[antenna]) / sqrtf(n_samples) : 0;
    for (int b = 0; b < TEAM; ++b) room.covariance[b][threadIdx.x] = {0, 0};
    const Series series(samples, window.channel, pol, is_used ? antenna : 0);
    add_covariance(series, window, scale, antennas.length, room);

    // C is divided by its trace, so that no square can overflow.
    const float trace = add_over_team(room.covariance[threadIdx.x][threadIdx.x].re);
    const float n_antennas = add_over_team(float(is_used));
    if (n_antennas == 0) return {};
    Voltage grown = {float(is_used), 0};  // the next v, before it is made a unit vector
    Voltage own = grown;
    for (int iteration = 0; iteration <= N_ITERATIONS; ++iteration) {
        room.vector[threadIdx.x] = grown;
        __syncthreads();
        float norm = 0;
        Voltage product = {0, 0};
        for (int b = 0; b < antennas.length; ++b) {
            norm = add_power(norm, room.vector[b]);
            product = product + room.covariance[b][threadIdx.x] * room.vector[b];
        }
        __syncthreads();
        const float to_unit = norm > 0 ? 1 / sqrtf(norm) : 0;
        own = grown * to_unit;
        grown = product * (to_unit / trace);
    }
    const float power = trace * sqrtf(add_over_team(squared(grown)));
    const float n_sharing = 1 / add_over_team(squared(own) * squared(own));
    return {power, own, n_antennas, n_sharing};
}

// Whether the wave explains the window's rise, and all antennas see it.
// It is false for noise of each input's own, and for a few loud inputs.
GB_INLINE bool could_be_a_burst(const Wave& wave, float n_samples, float rise) {
    const float n = wave.n_antennas;
    const float edge = 1 + sqrtf(n / n_samples);  // Its square is noise's largest eigenvalue.
    const bool is_above_noise = wave.power > float(NOISE_MARGIN) * edge * edge;
    const bool explains_the_rise = wave.power > 1 + float(COHERENT_SHARE) * n * rise;
    const bool is_shared = n == 1 || wave.n_sharing - 1 > float(FEWEST_SHARING) * (n - 1);
    return is_above_noise && explains_the_rise && is_shared;
}
