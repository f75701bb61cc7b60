// A block of packed voltages with any strides, and its mask.
#ifndef GB_SAMPLES_CUH
#define GB_SAMPLES_CUH

#include "../common/butterflies.h"
#include "../common/decoders.h"

using Voltage = Complex<float>;

// The same fields as Samples in gpubeam/backends/cuda/samples.py. Strides are in bytes.
struct Samples {
    const char* data;
    const bool* keep;  // (time, channel), or null
    long long time_stride, channel_stride, fine_stride, pol_stride, antenna_stride;
    long long part_stride;  // from the real part to the imaginary
    long long keep_time_stride, keep_channel_stride;
    int n_times, n_channels, n_fine, n_pol, n_antennas, encoding, conjugate, unused;

    __device__ const char* snapshot(int time, int channel, int fine, int pol) const {
        return data + time * time_stride + channel * channel_stride + fine * fine_stride +
               pol * pol_stride;
    }

    __device__ bool kept(int time, int channel) const {
        return !keep || keep[time * keep_time_stride + channel * keep_channel_stride];
    }
};

// One sample divided by field_scale, or zero, even from a NaN, if `live` is 0 and not all ones.
GB_INLINE Voltage decode(int encoding, const char* at, long long part_stride, unsigned live) {
    const int bits = part_bits(encoding);
    if (bits >= 32) {
        const bool single = bits == 32;
        const float re = single ? *(const float*)at : float(*(const double*)at);
        const float im =
            single ? *(const float*)(at + part_stride) : float(*(const double*)(at + part_stride));
        return {live ? re : 0.0f, live ? im : 0.0f};
    }
    const unsigned mask = field_mask(bits) & live;
    const auto field = [&](unsigned word, int first_bit) {
        return float(
            int(top_field(word ^ sign_flips(encoding), field_shift(first_bit, bits), mask)));
    };
    if (bits == 4) {
        const unsigned byte = *(const unsigned char*)at;
        const int real_bit = real_is_high(encoding) ? 4 : 0;
        return {field(byte, real_bit), field(byte, 4 - real_bit)};
    }
    if (bits == 8)
        return {field(*(const unsigned char*)at, 0),
                field(*(const unsigned char*)(at + part_stride), 0)};
    return {field(*(const unsigned short*)at, 0),
            field(*(const unsigned short*)(at + part_stride), 0)};
}

// The value of one sample, conjugated if the block asks for that.
GB_INLINE Voltage read_sample(const Samples& s, const char* snapshot, int antenna) {
    const Voltage x =
        decode(s.encoding, snapshot + antenna * s.antenna_stride, s.part_stride, ~0u) *
        field_scale(part_bits(s.encoding));
    return {x.re, s.conjugate ? -x.im : x.im};
}

// This thread's cell of the output, peeled into indices from the fastest axis to the slowest.
// The launch wrapper keeps every count below 2^31.
struct Cell {
    unsigned flat = blockIdx.x * blockDim.x + threadIdx.x, rest = flat;

    __device__ int peel(unsigned length) {
        const unsigned index = rest % length;
        rest /= length;
        return index;
    }
};

#endif
