// The fused upchannelizer: decode, filter bank and transform, for U = OUTER × INNER fine channels.
//
// With y[n] = Σ_tap window[tap U + n] x[tap U + n] and a real window, rising fine channel u is
//   Σ_n y[n] exp(-2πi n (k + h) / U),   where u = (k + U / 2) mod U, and h = ½ if U is even.
// With n = INNER a + b and k = r + OUTER q, that is a DFT over a, the twiddle
// exp(-2πi b (r + h) / U), and a DFT over b. If INNER is 1, a thread needs no other.
//
// A series is one input in one spectrum. Neighbouring threads take neighbouring inputs, so the
// loads and the stores of a warp are both contiguous.
//
// The names in capitals that are not defined here are the fields of UpchannelizerSizes, in
// gpubeam/backends/cuda/specialization.py.
#include "stretch.cuh"

constexpr int FINE = OUTER * INNER, HALF_BIN = FINE % 2 == 0;

// y[INNER a + b] for every a. `encoding` and `whole` must be constants, or each load would branch.
GB_INLINE void fold(const Stretch& input, int encoding, bool whole, float imaginary_sign,
                    const float* window, unsigned b, Voltage (&folded)[OUTER]) {
    const char* at = input.first + b * input.time_stride;
    const long long step = INNER * input.time_stride;
    window += b;
#pragma unroll 1
    for (int tap = 0; tap < TAPS; ++tap, window += FINE)
        unroll<OUTER>([&](auto a) {
            const Packed sample = fetch(encoding, whole, at, input.part_stride);
            const Voltage x = decode(encoding, sample, imaginary_sign);
            folded[a.value] = folded[a.value] + x * window[INNER * a.value];
            at += step;
        });
}

// Writes spectra[channel, spectrum, fine, pol, antenna] for the spectra from time `first` on, as
// complex64, or with IN_16_BITS as pairs of float16. `roots` holds exp(-2πi j / 2U).
// With HAS_GAINS they are multiplied by gains[channel, fine, pol, antenna].
extern "C" __global__ void __launch_bounds__(THREADS)
    upchannelize(int n_series, Samples held, Samples fresh, int first, int n_spectra,
                 const float* window, const Voltage* roots, const Voltage* gains, char* spectra) {
    const unsigned place = threadIdx.x % SERIES, b = INNER > 1 ? threadIdx.x / SERIES : 0;
    const unsigned series = blockIdx.x * SERIES + place;
    const bool exists = series < n_series;
    Cell cell = {series, exists ? series : 0};
    const int antenna = cell.peel(fresh.n_antennas), pol = cell.peel(fresh.n_pol);
    constexpr int VALUE_BYTES = IN_16_BITS ? 4 : 8;
    const unsigned n_inputs = fresh.n_pol * fresh.n_antennas, fine_stride = n_inputs * VALUE_BYTES;
    spectra += (long long)cell.rest * FINE * fine_stride;
    spectra += (pol * fresh.n_antennas + antenna) * VALUE_BYTES;
    const auto write = [&](unsigned k, Voltage x) {
        const unsigned long long fine = (k + FINE / 2) % FINE;
        char* at = spectra + fine * fine_stride;
        if (HAS_GAINS) {
            const Voltage gain = gains[fine * n_inputs];
            // A zero gain must remove a NaN too.
            if (ENCODING == COMPLEX64 && gain.re == 0 && gain.im == 0) x = {0, 0};
            x = x * gain;
        }
        if (exists && IN_16_BITS) *(unsigned*)at = to_float16(x.re) + 0x10000u * to_float16(x.im);
        if (exists && !IN_16_BITS) *(Voltage*)at = x;
    };

    const int start = first + cell.peel(n_spectra) * FINE;
    const Stretch input(held, fresh, start, cell.rest, pol, antenna);
    if (HAS_GAINS)
        gains += (long long)cell.rest * FINE * n_inputs + pol * fresh.n_antennas + antenna;
    const float sign = fresh.imaginary_sign();
    Voltage folded[OUTER] = {};
    if (part_bits(ENCODING) == 4 || input.whole)
        fold(input, ENCODING, true, sign, window, b, folded);
    else if (encoding_of<ENCODING>(fresh) == COMPLEX128)
        fold(input, COMPLEX128, false, sign, window, b, folded);
    else
        fold(input, ENCODING, false, sign, window, b, folded);
#if INNER == 1
    dft<OUTER, HALF_BIN, float>([&](int a) { return folded[a]; }, write);
#else
    __shared__ Voltage tile[OUTER][INNER][SERIES];
    dft<OUTER, HALF_BIN, float>([&](int a) { return folded[a]; },
                                [&](int r, Voltage x) { tile[r][b][place] = x; });
    __syncthreads();
#pragma unroll 1
    for (unsigned r = b; r < OUTER; r += INNER)
        dft<INNER, 0, float>(
            [&](int n) {
                return n ? tile[r][n][place] * roots[n * (2 * r + HALF_BIN)] : tile[r][0][place];
            },
            [&](int q, Voltage x) { write(r + OUTER * q, x); });
#endif
}
