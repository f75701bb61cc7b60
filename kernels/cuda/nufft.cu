// Regridding by a non-uniform FFT, with one block for each sum of FFT beams.
//
// Both transforms work in place. The first, by decimation in frequency, leaves its bins with their
// digits reversed. The filters are in that order too, and the second transform runs the same
// passes backwards, which takes that order in and gives the natural one.
#include "../common/nufft.h"
#include "samples.cuh"

// The same as SHARED_VALUES in gpubeam/backends/cuda/nufft.py.
constexpr int SHARED_VALUES = 6144;

// A row of `passes`. Strides count values of the flat grid.
struct Pass {
    int radix, stride;  // between the points of a butterfly
    int axis_stride;    // between neighbours along the axis
    int first_twiddle;  // of this pass's (place along the axis, point)
};

// A row of `axes`, of which there are always three; one that is absent has a single point.
struct Axis {
    int width, n_points;
    // Point j lies j / oversampling strides and j % oversampling odd_offsets into the fine grid.
    int oversampling, stride, odd_offset;

    __device__ int offset(int point) const {
        point -= point < n_points ? 0 : n_points;
        return oversampling == 2 ? point / 2 * stride + point % 2 * odd_offset : point * stride;
    }
};

template <int Radix, bool Backwards>
GB_INLINE void run_pass(Pass pass, const Voltage* twiddles, int n_values, Voltage* values) {
    for (unsigned task = threadIdx.x; task < n_values / Radix; task += blockDim.x) {
        const unsigned place = task % pass.stride;
        Voltage* x = values + (task - place) * Radix + place;
        const Voltage* turns = twiddles + pass.first_twiddle + place / pass.axis_stride * Radix;
        dft<Radix, 0, float>(
            [&](int n) {
                return Backwards && n ? x[n * pass.stride] * turns[n] : x[n * pass.stride];
            },
            [&](int k, Voltage y) { x[k * pass.stride] = !Backwards && k ? y * turns[k] : y; });
    }
}

template <bool Backwards>
GB_INLINE void transform(const Pass* passes, int n_passes, const Voltage* twiddles, int n_values,
                         Voltage* values) {
    for (int i = 0; i < n_passes; ++i) {
        const Pass pass = passes[Backwards ? n_passes - 1 - i : i];
        if (pass.radix == 8) run_pass<8, Backwards>(pass, twiddles, n_values, values);
        if (pass.radix == 6) run_pass<6, Backwards>(pass, twiddles, n_values, values);
        if (pass.radix == 5) run_pass<5, Backwards>(pass, twiddles, n_values, values);
        if (pass.radix == 4) run_pass<4, Backwards>(pass, twiddles, n_values, values);
        if (pass.radix == 3) run_pass<3, Backwards>(pass, twiddles, n_values, values);
        if (pass.radix == 2) run_pass<2, Backwards>(pass, twiddles, n_values, values);
        __syncthreads();
    }
}

// One beam, whose starts and weights are each `n_beams` apart.
GB_INLINE float interpolate(const float* fine, const Axis* axes, const int* starts,
                            const float* weights, long long n_beams) {
    const Axis first = axes[0], middle = axes[1], last = axes[2];
    const float* middle_weights = weights + first.width * n_beams;
    int offsets[NUFFT_WIDTH];
    float last_weights[NUFFT_WIDTH], sum = 0;
    unroll<NUFFT_WIDTH>([&](auto k) {
        offsets[k.value] = last.offset(starts[2 * n_beams] + k.value);
        last_weights[k.value] = middle_weights[(middle.width + k.value) * n_beams];
    });
    for (int i = 0; i < first.width; ++i)
        for (int j = 0; j < middle.width; ++j) {
            const float* line =
                fine + first.offset(starts[0] + i) + middle.offset(starts[n_beams] + j);
            float along = 0;
            unroll<NUFFT_WIDTH>(
                [&](auto k) { along += last_weights[k.value] * line[offsets[k.value]]; });
            sum += weights[i * n_beams] * middle_weights[j * n_beams] * along;
        }
    return sum;
}

// out[channel, row, beam] from sums[channel, row, FFT beam]. `starts` is (channel, axis, beam) and
// `weights` (channel, point, beam). A fine grid too large for shared memory goes in `scratch`.
extern "C" __global__ void __launch_bounds__(256)
    nufft(const float* sums, int n_rows, int n_fft, const int* passes, int n_passes,
          const Voltage* twiddles, const Voltage* filters, int n_phases, const int* axes,
          const int* starts, const float* weights, int n_weights, int n_beams, Voltage* scratch,
          float* out) {
    __shared__ Voltage shared[SHARED_VALUES];
    const long long sum = blockIdx.x, channel = sum / n_rows;
    Voltage* values = scratch ? scratch + sum * n_phases * n_fft : shared;

    for (int i = threadIdx.x; i < n_fft; i += blockDim.x) values[i] = {sums[sum * n_fft + i], 0};
    __syncthreads();
    transform<false>((const Pass*)passes, n_passes, twiddles, n_fft, values);
    for (int i = threadIdx.x; i < n_fft; i += blockDim.x) {
        const Voltage lag = values[i];
        for (int at = i; at < n_phases * n_fft; at += n_fft) values[at] = lag * filters[at];
    }
    __syncthreads();
    transform<true>((const Pass*)passes, n_passes, twiddles, n_phases * n_fft, values);
    for (int beam = threadIdx.x; beam < n_beams; beam += blockDim.x)
        out[sum * n_beams + beam] =
            interpolate(&values->re, (const Axis*)axes, starts + channel * 3 * n_beams + beam,
                        weights + channel * n_weights * n_beams + beam, n_beams);
}
