// Exact visibilities of 4-bit and 8-bit samples: the kernels before and after cuBLAS's int8 GEMMs.
//
// With x = r + i m, the sum V_ij = Σ_t x_i conj(x_j) is made of two matrices of integers:
//     S_ij = Σ (r_i r_j + m_i m_j),   Z_ij = Σ m_i r_j,
//     Re V_ij = S_ij,                 Im V_ij = Z_ij - Z_ji.
// No sample is negated or added to another, so -128 is a value like any other. S is symmetric, and
// only its cells with j ≤ i are read.
//
// ENCODING is defined before this text.
#include "../common/exact_sums.h"
#include "samples.cuh"

// The same as TIMES_PER_THREAD in gpubeam/backends/cuda/integer_sums.py. So many bytes are one
// sector of memory, which a thread then writes whole.
constexpr int TIMES_PER_THREAD = 32;

// One part of one input, as an int8 for each of a thread's times.
struct alignas(16) Sector {
    unsigned words[TIMES_PER_THREAD / 4];
};

// The real or the imaginary part of a sample's bits, as the byte that an int8 of its value has.
GB_INLINE unsigned part_as_byte(unsigned bits, bool is_real) {
    constexpr int BITS = part_bits(ENCODING);
    constexpr unsigned MIDDLE = 1u << (BITS - 1);
    const bool is_high = is_real == real_is_high(ENCODING);
    const unsigned field = bits >> (is_high ? BITS : 0) & (2 * MIDDLE - 1);
    const unsigned in_offset_binary = sign_flips(ENCODING) ? field : field ^ MIDDLE;
    return (in_offset_binary - MIDDLE) & 0xff;
}

// planes[channel, row, matrix, input, real or imaginary, time], as int8: the tensor cores want
// time to run fastest. Each row has `length` samples. A matrix is padded to `side` inputs and a row
// to `depth` times. The padding is zero, and so are samples that are masked.
extern "C" __global__ void spread_parts(int total, Samples samples, int n_rows, int length,
                                        int depth, int n_matrices, int side, char* planes) {
    Cell cell;
    if (cell.flat >= total) return;
    const int input = cell.peel(side);
    const int first_time = cell.peel(depth / TIMES_PER_THREAD) * TIMES_PER_THREAD;
    const long long batch = cell.rest;
    const int matrix = cell.peel(n_matrices);
    const int row = cell.peel(n_rows);
    const int channel = cell.rest;

    Sector real = {}, imaginary = {};
    if (input < samples.n_pol / n_matrices * samples.n_antennas) {
        const int pol = matrix + input / samples.n_antennas;
        const long long antenna_offset = input % samples.n_antennas * samples.antenna_stride;
        unroll<TIMES_PER_THREAD>([&](auto step) {
            // Past the row's end its last sample is read again, so that no load waits for a test.
            const bool is_in_row = first_time + step.value < length;
            const int time = row * length + (is_in_row ? first_time + step.value : length - 1);
            const char* at = samples.snapshot(time, channel, 0, pol) + antenna_offset;
            const unsigned bits = fetch(ENCODING, false, at, samples.part_stride).bits;
            const unsigned is_kept = samples.kept(time, channel) && is_in_row;
            constexpr int SHIFT = decltype(step)::value % 4 * 8;
            real.words[step.value / 4] += part_as_byte(bits, true) * (is_kept << SHIFT);
            imaginary.words[step.value / 4] += part_as_byte(bits, false) * (is_kept << SHIFT);
        });
    }
    planes += (batch * side + input) * 2 * depth + first_time;
    *reinterpret_cast<Sector*>(planes) = real;
    *reinterpret_cast<Sector*>(planes + depth) = imaginary;
}

// What the GEMMs have left for one channel in one row of time, and that channel's gains.
struct ExactSums {
    const int* sums;       // (matrix, S or Z, i, j)
    const Voltage* gains;  // (pol, antenna)
    int n_antennas, n_matrices, side;
    bool conjugate;

    // Polarization p of antenna a with polarization q of b.
    template <class Real>
    GB_INLINE Complex<Real> weigh(int p, int a, int q, int b) const {
        const int first = p * n_antennas + a;
        const int second = q * n_antennas + b;
        const long long i = n_matrices == 1 ? first : a;
        const long long j = n_matrices == 1 ? second : b;
        const long long n_cells = (long long)side * side;
        const int* s = sums + (n_matrices == 1 ? 0 : 2 * p * n_cells);
        const int* z = s + n_cells;
        const Complex<Real> sum = {Real(j <= i ? s[i * side + j] : s[j * side + i]),
                                   Real(z[i * side + j] - z[j * side + i])};
        const Voltage g_i = gains[first];
        const Voltage g_j = gains[second];
        return apply_gains<Real>(sum, conjugate, {g_i.re, g_i.im}, {g_j.re, g_j.im});
    }
};

// Applies the gains, and gives each product as the real matrix P = Re V + Im V of pairs.cuh:
//     out[channel, row, product, a, b] = P[a, b] + earlier[channel, row, product, a, b].
// `earlier` may be null. One of `out` and `out_in_double` is null, and the second may be `earlier`.
// Most GPUs are slow in float64, so it is used only for an average that is made in several parts.
extern "C" __global__ void weigh_sums(int total, const int* sums, int n_rows, int n_matrices,
                                      int side, int n_antennas, int n_pol, int products,
                                      int conjugate, const Voltage* gains, int gain_stride,
                                      const double* earlier, float* out, double* out_in_double) {
    Cell cell;
    if (cell.flat >= total) return;
    const int b = cell.peel(n_antennas);
    const int a = cell.peel(n_antennas);
    const long long index = cell.rest;  // of the channel and the row
    const ExactSums exact = {sums + index * n_matrices * 2 * side * side,
                             gains + (long long)(cell.rest / n_rows) * gain_stride,
                             n_antennas,
                             n_matrices,
                             side,
                             conjugate != 0};
    const auto place_of = [&](int product) {
        return ((index * count_products(products) + product) * n_antennas + a) * n_antennas + b;
    };
    if (out && !earlier) {
        const auto pair = [&](int p, int q) { return exact.weigh<float>(p, a, q, b); };
        form_products(products, n_pol, pair, [&](int product, Complex<float> value) {
            out[place_of(product)] = value.re + value.im;
        });
        return;
    }
    const auto pair = [&](int p, int q) { return exact.weigh<double>(p, a, q, b); };
    form_products(products, n_pol, pair, [&](int product, Complex<double> value) {
        const long long place = place_of(product);
        const double sum = value.re + value.im + (earlier ? earlier[place] : 0);
        if (out)
            out[place] = float(sum);
        else
            out_in_double[place] = sum;
    });
}
