// For the flagger: each input's ΣP and ΣP² over the kept samples of one window, where P = |x|².
//
// The compiler vectorizes these loops, at -O3. They run across the inputs if those lie together in
// memory, and along time otherwise. Like kernel.cpp, this is compiled for each instruction set.
#include <string.h>

#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "plan.h"

namespace {

#include "../common/butterflies.h"
#include "../common/decoders.h"
#include "simd.h"

// The types of a power and of the sums, for samples with so many bits in each part. They are the
// narrowest that hold the square of a power, and up to 8 bits they are exact.
template <int Bits>
struct Widths {
    using Power = std::conditional_t<Bits == 16, float, double>;
    using Square = Power;
    using Sum = Power;
    using SumOfSquares = Power;
};

template <>
struct Widths<4> {
    using Power = uint16_t;
    using Square = uint16_t;
    using Sum = uint16_t;
    using SumOfSquares = uint32_t;
};

template <>
struct Widths<8> {
    using Power = uint16_t;
    using Square = uint32_t;
    using Sum = uint32_t;
    using SumOfSquares = uint64_t;
};

template <int Encoding>
struct Squarer : Widths<part_bits(Encoding)> {
    static constexpr int BITS = part_bits(Encoding);
    static constexpr ptrdiff_t BYTES = BITS / 4;
    using Power = typename Widths<BITS>::Power;
    using Square = typename Widths<BITS>::Square;

    template <class Part>
    static GB_INLINE Power add_squares(const char* at) {
        using Wide = std::conditional_t<BITS == 8, int16_t, Power>;
        const Wide first = read<Part>(at);
        const Wide second = read<Part>(at + sizeof(Part));
        return first * first + second * second;
    }

    static GB_INLINE Power power(const char* at) {
        if constexpr (BITS == 4) {
            constexpr uint8_t TO_OFFSET_BINARY = ~sign_flips(Encoding) & 0x88;
            const uint8_t sample = read<uint8_t>(at) ^ TO_OFFSET_BINARY;
            const int16_t high = (sample >> 4) - 8;
            const int16_t low = (sample & 15) - 8;
            return high * high + low * low;
        }
        if constexpr (BITS == 8) return add_squares<int8_t>(at);
        if constexpr (BITS == 16) return add_squares<int16_t>(at);
        if constexpr (BITS == 32) return add_squares<float>(at);
        return add_squares<double>(at);
    }

    // A product vectorizes better than a choice, but would let a masked NaN through.
    static GB_INLINE Power if_kept(Power power, uint8_t is_kept) {
        if constexpr (BITS <= 16) return power * is_kept;
        return is_kept ? power : 0;
    }

    static GB_INLINE Square square(Power power) { return Square(power) * power; }
};

// One channel of a task. Its sums are (pol, antenna).
struct WindowOfChannel {
    const char* data;
    ptrdiff_t n_times, time_stride;
    const uint8_t* keep;  // for each time
    double *sums, *sums_of_squares;
};

// A run of samples is too short for the processor to foresee the next.
constexpr ptrdiff_t RUNS_AHEAD = 4;

GB_INLINE void prefetch(const char* first, ptrdiff_t n_bytes) {
    constexpr ptrdiff_t LINE = 64;
    for (ptrdiff_t byte = 0; byte < n_bytes; byte += LINE) __builtin_prefetch(first + byte, 0, 2);
}

// For `n_inputs` samples in a row at each time. The sums of sample i go to the cell place(i).
template <int Encoding, class Place>
void sum_across_inputs(const WindowOfChannel& window, const char* first, ptrdiff_t n_inputs,
                       Place&& place) {
    using S = Squarer<Encoding>;
    constexpr ptrdiff_t AT_ONCE = 2048;  // inputs, whose sums stay in the first cache
    for (ptrdiff_t start = 0; start < n_inputs; start += AT_ONCE) {
        const ptrdiff_t length = smaller(AT_ONCE, n_inputs - start);
        typename S::Sum sums[AT_ONCE];
        typename S::SumOfSquares sums_of_squares[AT_ONCE];
        for (ptrdiff_t i = 0; i < length; ++i) sums[i] = sums_of_squares[i] = 0;
        for (ptrdiff_t time = 0; time < window.n_times; ++time) {
            if (!window.keep[time]) continue;
            const char* row = first + time * window.time_stride + start * S::BYTES;
            if (time + RUNS_AHEAD < window.n_times)
                prefetch(row + RUNS_AHEAD * window.time_stride, length * S::BYTES);
            for (ptrdiff_t i = 0; i < length; ++i) {
                const auto power = S::power(row + i * S::BYTES);
                sums[i] += power;
                sums_of_squares[i] += S::square(power);
            }
        }
        for (ptrdiff_t i = 0; i < length; ++i) {
            window.sums[place(start + i)] = sums[i];
            window.sums_of_squares[place(start + i)] = sums_of_squares[i];
        }
    }
}

// For `Pols` samples in a row at each time. Their sums go to `cell`, and then `cell + n_antennas`.
// `Packed` says that the next time's samples follow at once.
template <int Encoding, int Pols, bool Packed>
void sum_along_time(const WindowOfChannel& window, const char* first, ptrdiff_t cell,
                    ptrdiff_t n_antennas) {
    using S = Squarer<Encoding>;
    const ptrdiff_t stride = Packed ? Pols * S::BYTES : window.time_stride;
    typename S::Sum sums[Pols] = {};
    typename S::SumOfSquares sums_of_squares[Pols] = {};
    for (ptrdiff_t time = 0; time < window.n_times; ++time) {
        for (int pol = 0; pol < Pols; ++pol) {
            const auto power = S::power(first + time * stride + pol * S::BYTES);
            const auto kept_power = S::if_kept(power, window.keep[time]);
            sums[pol] += kept_power;
            sums_of_squares[pol] += S::square(kept_power);
        }
    }
    for (int pol = 0; pol < Pols; ++pol) {
        window.sums[cell + pol * n_antennas] = sums[pol];
        window.sums_of_squares[cell + pol * n_antennas] = sums_of_squares[pol];
    }
}

// The same for every antenna.
template <int Encoding, int Pols, bool Packed>
void sum_antennas(const WindowOfChannel& window, const Samples& samples, ptrdiff_t first_pol) {
    const ptrdiff_t n_antennas = samples.shape[4];
    const ptrdiff_t stride = samples.strides[4];
    for (ptrdiff_t antenna = 0; antenna < n_antennas; ++antenna) {
        const char* first = window.data + first_pol * samples.strides[3] + antenna * stride;
        if (Packed && antenna + RUNS_AHEAD < n_antennas)
            prefetch(first + RUNS_AHEAD * stride, window.n_times * window.time_stride);
        sum_along_time<Encoding, Pols, Packed>(window, first, first_pol * n_antennas + antenna,
                                               n_antennas);
    }
}

template <int Encoding>
void sum_channel(const WindowOfChannel& window, const Samples& samples) {
    constexpr ptrdiff_t BYTES = Squarer<Encoding>::BYTES;
    const ptrdiff_t n_pol = samples.shape[3];
    const ptrdiff_t n_antennas = samples.shape[4];
    const ptrdiff_t pol_stride = samples.strides[3];
    const ptrdiff_t antenna_stride = samples.strides[4];

    const bool pols_alternate = n_pol == 2 && pol_stride == BYTES;
    if (pols_alternate && antenna_stride == 2 * BYTES) {
        const auto place = [&](ptrdiff_t i) { return i % 2 * n_antennas + i / 2; };
        return sum_across_inputs<Encoding>(window, window.data, 2 * n_antennas, place);
    }
    if (pols_alternate && window.time_stride == 2 * BYTES)
        return sum_antennas<Encoding, 2, true>(window, samples, 0);
    for (ptrdiff_t pol = 0; pol < n_pol; ++pol) {
        const auto place = [&](ptrdiff_t antenna) { return pol * n_antennas + antenna; };
        if (antenna_stride == BYTES)
            sum_across_inputs<Encoding>(window, window.data + pol * pol_stride, n_antennas, place);
        else if (window.time_stride == BYTES)
            sum_antennas<Encoding, 1, true>(window, samples, pol);
        else
            sum_antennas<Encoding, 1, false>(window, samples, pol);
    }
}

}  // namespace

void GB_INPUT_POWERS(GB_NAME)(const Samples& samples, const bool* keep, double* out) {
    const ptrdiff_t n_times = samples.shape[0];
    const ptrdiff_t n_channels = samples.shape[1];
    const ptrdiff_t n_inputs = samples.shape[3] * samples.shape[4];
    for (ptrdiff_t channel = 0; channel < n_channels; ++channel) {
        const WindowOfChannel window = {samples.data + channel * samples.strides[1],
                                        n_times,
                                        samples.strides[0],
                                        reinterpret_cast<const uint8_t*>(keep + channel * n_times),
                                        out + channel * n_inputs,
                                        out + (n_channels + channel) * n_inputs};
        unroll<N_ENCODINGS>([&](auto encoding) {
            constexpr int ENCODING = decltype(encoding)::value;
            if (samples.encoding == ENCODING) sum_channel<ENCODING>(window, samples);
        });
    }
}
