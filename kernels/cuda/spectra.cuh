// Upchannelization around cuFFT, and what both upchannelizers carry from block to block.

GB_INLINE bool kept_joined(const Samples& held, const Samples& fresh, int time, int channel) {
    return time < held.n_times ? held.kept(time, channel)
                               : fresh.kept(time - held.n_times, channel);
}

// out[channel, spectrum, pol, antenna, u] = Σ_tap window[tap U + u] x[first + (spectrum + tap) U +
// u]. Whatever the tile has room for beyond that is zeroed.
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
        const Joined input(held, fresh, channel, pol, antenna);
        for (int t = u; t < n_taps * n_fine; t += n_fine)
            sum = sum + input.read(fresh.encoding, start + t) * window[t];
    }
    *out = sum;
}

// keep[spectrum, channel] is true only if every sample that the spectrum reads is kept.
extern "C" __global__ void keep_spectra(int total, Samples held, Samples fresh, int first,
                                        int n_fine, int n_taps, bool* keep) {
    Cell cell;
    if (cell.flat >= total) return;
    const int channel = cell.peel(fresh.n_channels), start = first + cell.rest * n_fine;
    bool all = true;
    for (int t = 0; t < n_taps * n_fine; ++t) all &= kept_joined(held, fresh, start + t, channel);
    keep[cell.flat] = all;
}

// Moves the samples from `first` on, which later spectra need, to the start of the held ones:
// `out` and `keep` are the memory of `held`. They move by a multiple of `n_fine`, so a thread that
// takes every n_fine-th sample of an input, in order, overwrites only what it has read itself.
extern "C" __global__ void hold(int total, Samples held, Samples fresh, int first, int n_fine,
                                char* out, bool* keep) {
    Cell cell;
    if (cell.flat >= total) return;
    const int antenna = cell.peel(fresh.n_antennas), pol = cell.peel(fresh.n_pol);
    const int channel = cell.peel(fresh.n_channels), bits = part_bits(held.encoding);
    const Joined input(held, fresh, channel, pol, antenna);
    out += input.held_start - held.data;
    for (int time = cell.rest; first + time < held.n_times + fresh.n_times; time += n_fine) {
        const Packed sample = input.fetch_at(fresh.encoding, first + time);
        char* at = out + time * held.time_stride;
        if (bits == 4) *(unsigned char*)at = sample.bits;
        if (bits == 8) *(unsigned short*)at = sample.bits;
        if (bits == 16) *(unsigned*)at = sample.bits;
        if (bits == 32) *(Voltage*)at = sample.value;
        if (antenna == 0 && pol == 0)
            keep[time * held.keep_time_stride + channel] =
                kept_joined(held, fresh, first + time, channel);
    }
}
