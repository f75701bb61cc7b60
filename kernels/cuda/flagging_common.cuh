// What the flagger's kernels share: an input's samples, a window, and a sum over a block's threads.
#include "samples.cuh"

constexpr int TEAM = 64;  // threads of a block that works on one result; the same as in flagging.py
constexpr int MOST_SPREAD = 2 * N_SPREAD;
constexpr int NO_ANTENNA = -1;
constexpr bool IS_INTEGER = ENCODING != COMPLEX64;

GB_INLINE bool is_nan(float value) { return value != value; }
GB_INLINE bool is_finite(float value) { return fabsf(value) <= 3.40282347e38f; }
GB_INLINE float not_a_number() { return __uint_as_float(0x7fc00000); }

// The samples of one antenna's polarization in one channel.
struct Series {
    const Samples& samples;
    const char* first;

    GB_INLINE Series(const Samples& samples, int channel, int pol, int antenna)
        : samples(samples),
          first(samples.snapshot(0, channel, 0, pol) + antenna * samples.antenna_stride) {}

    // An input's number is pol × n_antennas + antenna.
    GB_INLINE Series(const Samples& samples, int channel, int input)
        : Series(samples, channel, input / samples.n_antennas, input % samples.n_antennas) {}

    GB_INLINE Packed packed(int time) const {
        return fetch(encoding_of<ENCODING>(samples), samples.whole,
                     first + time * samples.time_stride, samples.part_stride);
    }

    GB_INLINE Voltage operator[](int time) const {
        return decode(ENCODING, packed(time), samples.imaginary_sign());
    }

    // Whether its bytes are zero, whatever value that stands for.
    GB_INLINE bool is_zero(int time) const {
        const Packed sample = packed(time);
        return IS_INTEGER ? sample.bits == 0 : sample.value.re == 0 && sample.value.im == 0;
    }
};

// The samples of one channel that are judged together. The last window takes all that is left.
struct Window {
    int channel, first, end;

    GB_INLINE Window(int channel, int number, int n_windows, const Samples& samples)
        : channel(channel), first(number * WINDOW),
          end(number == n_windows - 1 ? samples.n_times : first + WINDOW) {}
};

constexpr int LARGEST_PART = 32;  // bytes
__shared__ double team_room[TEAM * LARGEST_PART / sizeof(double)];

// The sum of every thread's part. All the block's threads call it, and all get the same bits.
template <class Part>
GB_INLINE Part add_over_team(Part own) {
    static_assert(sizeof(Part) <= LARGEST_PART);
    Part* parts = reinterpret_cast<Part*>(team_room);
    parts[threadIdx.x] = own;
    __syncthreads();
    Part total = parts[0];
#pragma unroll 3
    for (int thread = 1; thread < TEAM; ++thread) total = total + parts[thread];
    __syncthreads();
    return total;
}
