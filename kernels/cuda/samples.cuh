// A block of packed voltages with any strides, its mask, and how its time is cut into sums.
#ifndef GB_SAMPLES_CUH
#define GB_SAMPLES_CUH

#include "../common/butterflies.h"
#include "../common/decoders.h"
#include "machine.cuh"

using Voltage = Complex<float>;

// The same fields as Samples in gpubeam/backends/cuda/samples.py. Strides are in bytes.
struct Samples {
    const char* data;
    const bool* keep;  // (time, channel), or null
    long long time_stride, channel_stride, fine_stride, pol_stride, antenna_stride;
    long long part_stride;  // from the real part to the imaginary
    long long keep_time_stride, keep_channel_stride;
    int n_times, n_channels, n_fine, n_pol, n_antennas, encoding, conjugate;
    int whole;  // each sample is one aligned word of up to 8 bytes, which one load can fetch

    __device__ const char* snapshot(int time, int channel, int fine, int pol) const {
        return data + time * time_stride + channel * channel_stride + fine * fine_stride +
               pol * pol_stride;
    }

    __device__ bool kept(int time, int channel) const {
        return !keep || keep[time * keep_time_stride + channel * keep_channel_stride];
    }

    __device__ float imaginary_sign() const { return conjugate ? -1.0f : 1.0f; }
};

// The same fields as Rows in gpubeam/backends/cuda/samples.py. A row is the part of one average
// that lies in a batch of spectra, and it is summed in `n_pieces` of about equal length.
struct Rows {
    int n_spectra, n_rows, n_complete;  // only the last row can be incomplete
    int first_length, length;           // spectra in the first row, and in each later one
    int resumes;                        // the first row's average began in an earlier batch
    int n_pieces, unused;

    __device__ int start(int row) const {
        const long long spectrum = row ? first_length + (row - 1LL) * length : 0;
        return spectrum < n_spectra ? spectrum : n_spectra;
    }

    __device__ int start(int row, int piece) const {
        return start(row) + (long long)piece * (start(row + 1) - start(row)) / n_pieces;
    }
};

// A sample as it was fetched: two short numbers in `bits`, as they lie in memory, or two floats.
struct Packed {
    unsigned bits;
    Voltage value;
};

GB_INLINE Packed fetch(int encoding, bool whole, const char* at, long long part_stride) {
    const int bits = part_bits(encoding);
    const char* next = at + part_stride;
    if (bits == 4) return {*(const unsigned char*)at, {}};
    if (bits == 8 && whole) return {*(const unsigned short*)at, {}};
    if (bits == 8) return {*(const unsigned char*)at + 0x100u * *(const unsigned char*)next, {}};
    if (bits == 16 && whole) return {*(const unsigned*)at, {}};
    if (bits == 16)
        return {*(const unsigned short*)at + 0x10000u * *(const unsigned short*)next, {}};
    if (bits == 32 && whole) return {0, *(const Voltage*)at};
    if (bits == 32) return {0, {*(const float*)at, *(const float*)next}};
    return {0, {float(*(const double*)at), float(*(const double*)next)}};
}

// sign × the integer in some bits of a word. Put among the low bits of a large power of two, a
// field in offset binary is already a float, and one exact subtraction leaves its value.
GB_INLINE float read_field(int encoding, unsigned word, int first_bit, float sign) {
    const int bits = part_bits(encoding);
    const unsigned mask = ((1u << bits) - 1) << first_bit, top_bit = 1u << (first_bit + bits - 1);
    const unsigned power_of_two = (127u + 23 - first_bit) << 23;
    const unsigned to_offset_binary = sign_flips(encoding) ? 0 : top_bit;
    const float biased = __uint_as_float((word & mask) ^ (power_of_two | to_offset_binary));
    return biased * sign - __uint_as_float(power_of_two | top_bit) * sign;
}

GB_INLINE Voltage decode(int encoding, Packed sample, float imaginary_sign) {
    const int bits = part_bits(encoding);
    if (bits >= 32) return {sample.value.re, sample.value.im * imaginary_sign};
    if (encoding == COMPLEX32)
        return {from_float16(sample.bits), from_float16(sample.bits >> 16) * imaginary_sign};
    const bool swapped = real_is_high(encoding);
    return {read_field(encoding, sample.bits, swapped ? bits : 0, 1),
            bits == 16 ? read_field(encoding, sample.bits >> 16, 0, imaginary_sign)
                       : read_field(encoding, sample.bits, swapped ? 0 : bits, imaginary_sign)};
}

// The value of one sample, conjugated if the block asks for that.
GB_INLINE Voltage read_sample(const Samples& s, const char* snapshot, int antenna) {
    const char* at = snapshot + antenna * s.antenna_stride;
    return decode(s.encoding, fetch(s.encoding, s.whole, at, s.part_stride), s.imaginary_sign());
}

// A kernel that is compiled for complex64 takes complex128 too, since a stream may mix them.
template <int Encoding>
GB_INLINE int encoding_of(const Samples& samples) {
    return Encoding == COMPLEX64 && samples.encoding == COMPLEX128 ? COMPLEX128 : Encoding;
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

// Calls body(round, task) for this thread's share of the tasks, which go to the first `Workers`
// of the block's threads in turn.
template <int Tasks, int Threads, int Workers = Threads, class Body>
GB_INLINE void share(Body&& body) {
    unroll<(Tasks + Workers - 1) / Workers>([&](auto round) {
        constexpr int FIRST = decltype(round)::value * Workers;
        constexpr int COUNT = Tasks - FIRST < Workers ? Tasks - FIRST : Workers;
        if (COUNT == Threads || threadIdx.x < COUNT) body(round.value, FIRST + threadIdx.x);
    });
}

#endif
