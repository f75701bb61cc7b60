// Tells a bright pulse from the sky from a transmitter on the ground, by its wavefront.
//
// On the n antennas of the core, at offsets p in wavelengths, the pulse has calibrated unit phasors
// u. Its coherence with a plane wave from the direction s is |Σ u exp(-2πi p·s) / n|², which is 1
// for the right direction. The threads share out trial directions on the sky, on the horizon, and
// in the beams.

// One channel and polarization's row of `Cores` in gpubeam/backends/flagging/watch.py.
struct Core {
    const float* offsets;
    const Voltage* gain_phasors;
    const float* curves;
    const float* steps;
    const int* n_trials;
};

struct Direction {
    float east, north, up;
};

GB_INLINE Direction from_cosines(float east, float north) {
    return {east, north, sqrtf(fmaxf(0, 1 - east * east - north * north))};
}

// exp(-2πi p·s) for one antenna of the core.
GB_INLINE Voltage weight(const Core& core, int antenna, Direction toward) {
    const float* offset = core.offsets + 3 * antenna;
    const float turns = offset[0] * toward.east + offset[1] * toward.north + offset[2] * toward.up;
    Voltage result;
    sincospif(-2 * turns, &result.im, &result.re);
    return result;
}

// The coherences of some trial directions.
struct Trials {
    float count;
    float summed_likelihood;
    float best;
    Direction best_direction;

    GB_INLINE Trials operator+(const Trials& other) const {
        Trials sum = other.best > best ? other : *this;
        sum.count = count + other.count;
        sum.summed_likelihood = summed_likelihood + other.summed_likelihood;
        return sum;
    }

    // That of the whole region, in which all the trial directions are equally likely.
    GB_INLINE float likelihood() const { return summed_likelihood / count; }

    // Whether the best is high, and higher than so many trials reach by chance.
    GB_INLINE bool show_a_plane_wave(float n_antennas) const {
        const float by_chance = 1 - powf(float(CHANCE) / count, 1 / (n_antennas - 1));
        return best > fminf(fmaxf(by_chance, LEAST_COHERENCE), MOST_COHERENCE);
    }
};

// `phasors` are u / n.
GB_INLINE Trials try_direction(const Core& core, const Voltage* phasors, Direction toward) {
    Voltage beam = {0, 0};
#pragma unroll 4
    for (int a = 0; a < N_CORE; ++a) beam = beam + phasors[a] * weight(core, a, toward);
    const float coherence = squared(beam);
    return {1, expf(float(SHARPNESS) * coherence), coherence, toward};
}

// A grid about the zenith.
GB_INLINE Trials try_sky(const Core& core, const Voltage* phasors) {
    const int n_east = core.n_trials[0];
    const int n_north = core.n_trials[1];
    const int width = 2 * n_east + 1;
    Trials own = {};
    for (int trial = threadIdx.x; trial < width * (2 * n_north + 1); trial += TEAM) {
        const float east = (trial % width - n_east) * core.steps[0];
        const float north = (trial / width - n_north) * core.steps[1];
        if (east * east + north * north < float(HORIZON * HORIZON))
            own = own + try_direction(core, phasors, from_cosines(east, north));
    }
    return add_over_team(own);
}

// A few rings, from the horizon inwards.
GB_INLINE Trials try_horizon(const Core& core, const Voltage* phasors) {
    const int n_azimuths = core.n_trials[2];
    const int n_rings = core.n_trials[3];
    Trials own = {};
    for (int trial = threadIdx.x; trial < n_azimuths * n_rings; trial += TEAM) {
        const float inset = float(1 - HORIZON) * (trial / n_azimuths) / n_rings;
        float east, north;
        sincospif(2.0f * (trial % n_azimuths) / n_azimuths, &east, &north);
        // From the cosines, rounding would lift the outer ring by a milliradian.
        const float up = sqrtf(inset * (2 - inset));
        own = own + try_direction(core, phasors, {(1 - inset) * east, (1 - inset) * north, up});
    }
    return add_over_team(own);
}

GB_INLINE Trials try_beams(const Core& core, const Voltage* phasors, const float* beams,
                           int n_beams) {
    Trials own = {};
    for (int beam = threadIdx.x; beam < n_beams; beam += TEAM)
        own = own + try_direction(core, phasors, reinterpret_cast<const Direction*>(beams)[beam]);
    return add_over_team(own);
}

// Whether what the best plane wave leaves is mostly a curve, as from a source close by.
// The rows q of `curves` are orthonormal, so a fit to the phases φ leaves Σφ² - Σ_q (q·φ)².
GB_INLINE bool is_curved(const Core& core, Voltage own_phasor, Direction best, float n_antennas) {
    if (n_antennas < FEWEST_FOR_CURVE) return false;
    const bool is_used = squared(own_phasor) > 0;
    const Voltage aligned = is_used ? own_phasor * weight(core, threadIdx.x, best) : Voltage{0, 0};
    const Voltage centred = aligned * conjugated(add_over_team(aligned));
    const float phase = is_used ? atan2f(centred.im, centred.re) : 0;

    float left = add_over_team(phase * phase);
    float about_plane = 0;
#pragma unroll 1
    for (int term = 0; term < CURVE_TERMS; ++term) {
        if (term == PLANE_TERMS) about_plane = left / (n_antennas - PLANE_TERMS);
        const float own = is_used ? core.curves[term * N_CORE + threadIdx.x] * phase : 0;
        const float explained = add_over_team(own);
        left -= explained * explained;
    }
    const float about_curve = left / (n_antennas - CURVE_TERMS);
    return about_plane > float(CURVE_GAIN) * about_curve + float(LEAST_CURVE * LEAST_CURVE);
}

// On a lattice, a direction in the sky may have an alias on the horizon. Then the pulse is kept if
// one of the beams sees it. With a negative `n_beams`, the whole sky is wanted.
// `phasors` is shared memory with room for a value from each thread.
GB_INLINE bool is_from_the_sky(const Wave& wave, const Core& core, const float* beams, int n_beams,
                               Voltage* phasors) {
    const float n = wave.n_antennas;
    if (n < 2) return false;
    const float size = sqrtf(squared(wave.own));
    Voltage own = {0, 0};
    if (size > 0) own = wave.own * core.gain_phasors[threadIdx.x] * (1 / (size * n));
    phasors[threadIdx.x] = own;
    __syncthreads();

    const Trials on_sky = try_sky(core, phasors);
    if (is_curved(core, own, on_sky.best_direction, n)) return false;
    const Trials on_horizon = try_horizon(core, phasors);
    if (n_beams > 0) {
        const Trials in_beams = try_beams(core, phasors, beams, n_beams);
        const bool is_as_good = in_beams.best > on_horizon.best - float(SAME_FIT);
        if (is_as_good && in_beams.show_a_plane_wave(n)) return true;
    }
    const float odds_on_horizon = on_horizon.likelihood() / on_sky.likelihood();
    const float highest_odds = n_beams < 0 ? CLEAR_ODDS : 1 / CLEAR_ODDS;
    return odds_on_horizon < highest_odds && on_sky.show_a_plane_wave(n);
}
