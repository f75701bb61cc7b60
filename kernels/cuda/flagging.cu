// The flagger: from a block of voltages to a mask, with no help from the host in between.
// docs/method.md has the rules, and gpubeam/backends/cpu/flagging the same work in NumPy.
//
// The macros are ENCODING, and the thresholds of gpubeam/backends/flagging/rules.py.
// The kernels run in the order in which they stand in these files.
#include "flagging_common.cuh"
#include "flagging_lost.cuh"
#include "flagging_statistics.cuh"
#include "flagging_waves.cuh"
#include "flagging_sky.cuh"

// Whether a mask is true anywhere in a window.
GB_INLINE bool is_anywhere(const Samples& mask, Window window) {
    for (int time = window.first; time < window.end; ++time)
        if (mask.kept(time, window.channel)) return true;
    return false;
}

// Masks each window that stands out, unless it holds a burst that is faint, known or from the sky.
// A block of threads takes one window, and all its threads take the same branches.
//
// `spare` and `search` have only their masks. `antennas` and the tables after it are the
// fields of `Cores` in gpubeam/backends/flagging/watch.py, and null without a geometry.
// `n_beams` is negative if the whole sky is wanted.
extern "C" __global__ void __launch_bounds__(TEAM)
    judge_windows(Samples samples, Samples spare, Samples search, int n_windows,
                  const float* summaries, const float* scatters, const float* powers,
                  const float* levels, const int* spread, int spread_stride, const int* antennas,
                  const float* offsets, const Voltage* gain_phasors, const float* curves,
                  const float* steps, const int* n_trials, const float* beams, int n_beams,
                  bool* keep, int keep_stride) {
    __shared__ WaveRoom room;
    const Window window(blockIdx.x / n_windows, blockIdx.x % n_windows, n_windows, samples);
    const Summary summary = reinterpret_cast<const Summary*>(summaries)[blockIdx.x];
    const Statistics statistics(summary, scatters + N_TRENDS * window.channel);
    if (!statistics.is_suspect()) return;

    const int n_inputs = samples.n_pol * samples.n_antennas;
    const float* own_powers = powers + (long long)blockIdx.x * n_inputs;
    const float* own_levels = levels + (long long)window.channel * n_inputs;
    const auto find_wave = [&](int pol, const int* antennas, int length, const float* units) {
        const int first = pol * samples.n_antennas;
        return strongest_wave(samples, window, pol, {antennas, length},
                              {own_powers + first, units + first}, summary.n_samples, room);
    };

    const auto is_worth_keeping = [&] {
        if (statistics.has_loud_input() || statistics.is_tone()) return false;
        Wave strongest = {-1};
        int strongest_pol = 0;
        for (int pol = 0; pol < samples.n_pol; ++pol) {
            const int* antennas = spread + window.channel * spread_stride + pol * MOST_SPREAD;
            const Wave wave = find_wave(pol, antennas, MOST_SPREAD, own_levels);
            if (wave.power > strongest.power) {
                strongest = wave;
                strongest_pol = pol;
            }
        }
        if (!could_be_a_burst(strongest, summary.n_samples, summary.rise)) return false;

        const bool is_known = spare.keep && is_anywhere(spare, window);
        if (statistics.is_faint() || is_known) return true;
        if (!antennas || !is_anywhere(search, window)) return false;
        const long long row = window.channel * samples.n_pol + strongest_pol;
        const Wave wave = find_wave(strongest_pol, antennas + row * N_CORE, N_CORE, own_powers);
        const Core core = {offsets + row * N_CORE * 3, gain_phasors + row * N_CORE,
                           curves + row * N_CORE * CURVE_TERMS, steps + row * 2,
                           n_trials + row * 4};
        return is_from_the_sky(wave, core, beams, n_beams, room.vector);
    };

    if (is_worth_keeping()) return;
    for (int time = window.first + threadIdx.x; time < window.end; time += TEAM)
        keep[(long long)time * keep_stride + window.channel] = false;
}
