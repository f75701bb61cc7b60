// Upchannelization around cuFFT, and what every upchannelizer carries from block to block.

// out[channel, spectrum, pol, antenna, u]
//   = Σ_tap window[tap U + u] x[first + (spectrum + tap) U + u].
// Whatever the tile has room for beyond that is zeroed.
extern "C" __global__ void fold(int total, Samples held, Samples fresh, int first, int n_spectra,
                                const Voltage* window, int n_fine, int n_taps, Voltage* out) {
    Cell cell;
    if (cell.flat >= total) return;
    // Antennas are the fastest index here, since they are the one that is contiguous in the input.
    const int antenna = cell.peel(fresh.n_antennas), pol = cell.peel(fresh.n_pol);
    const int u = cell.peel(n_fine);
    out += (((long long)cell.rest * fresh.n_pol + pol) * fresh.n_antennas + antenna) * n_fine + u;
    const int start = first + cell.peel(n_spectra) * n_fine, channel = cell.rest;
    Voltage sum = {0, 0};
    if (channel < fresh.n_channels) {
        const Stretch input(held, fresh, start, channel, pol, antenna);
        const int encoding = input.encoding(fresh.encoding);
        for (int t = u; t < n_taps * n_fine; t += n_fine) {
            const char* at = input.first + t * input.time_stride;
            const Packed sample = fetch(encoding, input.whole, at, input.part_stride);
            sum = sum + decode(encoding, sample, fresh.imaginary_sign()) * window[t];
        }
    }
    *out = sum;
}

// spectra[channel, spectrum, value] *= gains[channel, value]. A zero gain removes a NaN too.
extern "C" __global__ void weigh_spectra(int total, const Voltage* gains, int n_spectra,
                                         int n_values, Voltage* spectra) {
    Cell cell;
    if (cell.flat >= total) return;
    const int value = cell.peel(n_values), channel = cell.rest / n_spectra;
    const Voltage gain = gains[(long long)channel * n_values + value];
    spectra[cell.flat] = gain.re == 0 && gain.im == 0 ? gain : spectra[cell.flat] * gain;
}

// Copies samples and their mask to contiguous (time, channel, pol, antenna) and (time, channel).
// The source may lie a multiple of `step` times later in the same memory: a thread takes every
// step-th sample of an input, in order, and so overwrites only what it has read itself.
extern "C" __global__ void hold(int total, Samples source, int step, char* out, bool* keep) {
    Cell cell;
    if (cell.flat >= total) return;
    const int antenna = cell.peel(source.n_antennas), pol = cell.peel(source.n_pol);
    const int channel = cell.peel(source.n_channels), bits = part_bits(source.encoding);
    const long long n_inputs = (long long)source.n_channels * source.n_pol * source.n_antennas;
    long long place = cell.flat;
    for (long long time = cell.rest; time < source.n_times; time += step) {
        const char* at = source.snapshot(time, channel, 0, pol) + antenna * source.antenna_stride;
        const Packed sample = fetch(source.encoding, source.whole, at, source.part_stride);
        if (bits == 4) ((unsigned char*)out)[place] = sample.bits;
        if (bits == 8) ((unsigned short*)out)[place] = sample.bits;
        if (bits == 16) ((unsigned*)out)[place] = sample.bits;
        if (bits >= 32) ((Voltage*)out)[place] = sample.value;
        if (antenna == 0 && pol == 0)
            keep[time * source.n_channels + channel] = source.kept(time, channel);
        place += step * n_inputs;
    }
}
