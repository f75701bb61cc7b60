// Upchannelization. A stream's time runs through the `held` samples that earlier blocks left,
// and on into the `fresh` ones.

GB_INLINE Voltage read_joined(const Samples& held, const Samples& fresh, int time, int channel,
                              int pol, int antenna) {
    if (time < held.n_times)
        return read_sample(held, held.snapshot(time, channel, 0, pol), antenna);
    return read_sample(fresh, fresh.snapshot(time - held.n_times, channel, 0, pol), antenna);
}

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
    const int spectrum = cell.peel(n_spectra), channel = cell.rest;
    Voltage sum = {0, 0};
    if (channel < fresh.n_channels)
        for (int t = u; t < n_taps * n_fine; t += n_fine)
            sum = sum +
                  read_joined(held, fresh, first + spectrum * n_fine + t, channel, pol, antenna) *
                      window[t];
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

// Decodes the samples from `first` on, which later spectra need, to (time, channel, pol, antenna).
extern "C" __global__ void hold(int total, Samples held, Samples fresh, int first, Voltage* out,
                                bool* keep) {
    Cell cell;
    if (cell.flat >= total) return;
    const int antenna = cell.peel(fresh.n_antennas), pol = cell.peel(fresh.n_pol);
    const int place = cell.rest, channel = cell.peel(fresh.n_channels), time = first + cell.rest;
    out[cell.flat] = read_joined(held, fresh, time, channel, pol, antenna);
    if (antenna == 0 && pol == 0) keep[place] = kept_joined(held, fresh, time, channel);
}
