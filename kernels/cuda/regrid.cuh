// The steps of regridding and windowing that are neither a GEMM nor an FFT.

// out[channel, row, b] = Σ_s partial[channel, row, s, b] weights[channel, s, b]: the short axes.
extern "C" __global__ void contract(int total, const float* partial, const float* weights,
                                    int n_rows, int length, int n_beams, float* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int beam = cell.peel(n_beams);
    partial += (long long)cell.rest * length * n_beams + beam;
    weights += (long long)(cell.rest / n_rows) * length * n_beams + beam;
    float sum = 0;
    for (long long s = 0; s < length; ++s) sum += partial[s * n_beams] * weights[s * n_beams];
    out[cell.flat] = sum;
}

// out[channel, row, b] = Σ_t weights[channel, t, b] sums[channel, row, places[channel, t, b]].
extern "C" __global__ void gather_taps(int total, const float* sums, const int* places,
                                       const float* weights, int n_rows, int n_fft, int n_taps,
                                       int n_beams, float* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int beam = cell.peel(n_beams);
    sums += (long long)cell.rest * n_fft;
    long long i = (long long)(cell.rest / n_rows) * n_taps * n_beams + beam;
    float sum = 0;
    for (int tap = 0; tap < n_taps; ++tap, i += n_beams) sum += weights[i] * sums[places[i]];
    out[cell.flat] = sum;
}

// A window that does not factor by axis is applied as to_complex, FFT, weigh_lags, inverse FFT
// and to_real. to_complex zeroes the tile beyond the `count` values that it is given.
extern "C" __global__ void to_complex(int total, const float* source, int count, Voltage* out) {
    const Cell cell;
    if (cell.flat < total) out[cell.flat] = {cell.flat < count ? source[cell.flat] : 0, 0};
}

extern "C" __global__ void weigh_lags(int total, const float* window, int n_fft, Voltage* lags) {
    const Cell cell;
    if (cell.flat < total) lags[cell.flat] = lags[cell.flat] * (window[cell.flat % n_fft] / n_fft);
}

extern "C" __global__ void to_real(int total, const Voltage* source, float* out) {
    const Cell cell;
    if (cell.flat < total) out[cell.flat] = source[cell.flat].re;
}
