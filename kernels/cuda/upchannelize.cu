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
#include "joined.cuh"

constexpr int FINE = OUTER * INNER, HALF = FINE % 2 == 0;

// Writes spectra[channel, spectrum, fine, pol, antenna] for the spectra from time `first` on.
// `roots` holds exp(-2πi j / 2U).
extern "C" __global__ void __launch_bounds__(THREADS)
    upchannelize(int n_series, Samples held, Samples fresh, int first, int n_spectra,
                 const float* window, const Voltage* roots, Voltage* spectra) {
    const unsigned place = threadIdx.x % SERIES, b = INNER > 1 ? threadIdx.x / SERIES : 0;
    const unsigned series = blockIdx.x * SERIES + place;
    const bool exists = series < n_series;
    Cell cell = {series, exists ? series : 0};
    const int antenna = cell.peel(fresh.n_antennas), pol = cell.peel(fresh.n_pol);
    const long long n_inputs = fresh.n_pol * fresh.n_antennas;
    Voltage* out = spectra + cell.rest * n_inputs * FINE + pol * fresh.n_antennas + antenna;
    const int start = first + cell.peel(n_spectra) * FINE;
    const Joined input(held, fresh, cell.rest, pol, antenna);
    const auto write = [&](unsigned k, Voltage x) {
        if (exists) out[(k + FINE / 2) % FINE * n_inputs] = x;
    };

    Voltage folded[OUTER] = {};
#pragma unroll 1
    for (int tap = 0; tap < TAPS; ++tap)
        unroll<OUTER>([&](auto a) {
            const int t = tap * FINE + INNER * a.value + b;
            const Voltage x = input.read(encoding_of<ENCODING>(fresh), start + t);
            folded[a.value] = folded[a.value] + x * window[t];
        });
#if INNER == 1
    dft<OUTER, HALF, float>([&](int a) { return folded[a]; }, write);
#else
    __shared__ Voltage tile[OUTER][INNER][SERIES];
    dft<OUTER, HALF, float>([&](int a) { return folded[a]; },
                            [&](int r, Voltage x) { tile[r][b][place] = x; });
    __syncthreads();
#pragma unroll 1
    for (unsigned r = b; r < OUTER; r += INNER)
        dft<INNER, 0, float>([&](int n) { return tile[r][n][place] * roots[n * (2 * r + HALF)]; },
                             [&](int q, Voltage x) { write(r + OUTER * q, x); });
#endif
}
