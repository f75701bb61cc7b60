// Antennas off a lattice, and visibilities. The products are batched GEMMs; these kernels feed
// them.
//
// A Hermitian matrix V is held as the real matrix P = Re V + Im V, whose symmetric part is Re V and
// whose antisymmetric part is Im V. For V = Σ x yᴴ, P[a, b] = Σ Re((1 - i) x_a conj(y_b)), which is
// one real GEMM over the real and imaginary parts of the samples.

// out[channel, group, time, fine in the group, pol, antenna] = gain × sample, or 0 if it is masked.
extern "C" __global__ void decode_groups(int total, Samples samples, const Voltage* gains,
                                         int gain_stride, int fine_average, Voltage* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int antenna = cell.peel(samples.n_antennas), pol = cell.peel(samples.n_pol);
    const int within = cell.peel(fine_average), time = cell.peel(samples.n_times);
    const int fine = cell.peel(samples.n_fine / fine_average) * fine_average + within;
    const int channel = cell.rest;
    const Voltage gain =
        gains[(long long)channel * gain_stride + pol * samples.n_antennas + antenna];
    Voltage value = {0, 0};
    if (samples.kept(time, channel) && (gain.re != 0 || gain.im != 0))
        value = read_sample(samples, samples.snapshot(time, channel, fine, pol), antenna) * gain;
    out[cell.flat] = value;
}

// The operands of P for each (group, row, piece, product): left[batch, antenna, k] and
// right[batch, k, antenna], where k is (time, fine, term, real or imaginary). A product is a sum of
// terms c x_l x_rᴴ; `pols` is (product, term, l and r), and `factors` holds (1 - i) c. Times
// beyond a piece's end are zero, so that all pieces are `longest` long.
extern "C" __global__ void pair_operands(int total, const Voltage* decoded, Rows rows, int longest,
                                         int fine_average, int n_pol, int n_antennas,
                                         int n_products, int n_terms, const int* pols,
                                         const Voltage* factors, float* left, float* right) {
    Cell cell;
    if (cell.flat >= total) return;
    const int antenna = cell.peel(n_antennas);
    const long long depth = (long long)longest * fine_average * n_terms;
    const long long batch = cell.rest / depth, k = cell.rest % depth;
    const int term = cell.peel(n_terms), fine = cell.peel(fine_average), step = cell.peel(longest);
    const int product = cell.peel(n_products), piece = cell.peel(rows.n_pieces);
    const int row = cell.peel(rows.n_rows), time = rows.start(row, piece) + step;
    Voltage first = {0, 0}, second = {0, 0};
    if (time < rows.start(row, piece + 1)) {
        const long long snapshot =
            ((long long)cell.rest * rows.n_spectra + time) * fine_average + fine;
        const Voltage* x = decoded + snapshot * n_pol * n_antennas + antenna;
        const int which = product * n_terms + term;
        first = x[pols[2 * which] * n_antennas] * factors[which];
        second = x[pols[2 * which + 1] * n_antennas];
    }
    left += 2 * ((batch * n_antennas + antenna) * depth + k);
    right += 2 * (batch * depth + k) * n_antennas + antenna;
    left[0] = first.re, left[1] = first.im;
    right[0] = second.re, right[n_antennas] = second.im;
}

// beams[channel, sum, beam] = Re Σ_a conj((1 + i) w_a) (P w)_a, which is Σ_ab w_a conj(w_b) V_ab.
// `applied` is P w as (channel, sum, antenna, beam), and `steering` is w as (channel, antenna,
// beam).
extern "C" __global__ void close_beams(int total, const Voltage* applied, const Voltage* steering,
                                       int n_sums, int n_antennas, int n_beams, float* beams) {
    Cell cell;
    if (cell.flat >= total) return;
    const int beam = cell.peel(n_beams);
    applied += (long long)cell.rest * n_antennas * n_beams + beam;
    steering += (long long)(cell.rest / n_sums) * n_antennas * n_beams + beam;
    double sum = 0;
    for (long long at = 0; at < (long long)n_antennas * n_beams; at += n_beams) {
        const Voltage w = steering[at], t = applied[at];
        sum += (w.re - w.im) * t.re + (w.re + w.im) * t.im;
    }
    beams[cell.flat] = float(sum);
}

// out[matrix, a, b] = scale × V[a, b], from P.
extern "C" __global__ void unpack_pairs(int total, const float* packed, int n_antennas, float scale,
                                        Voltage* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int b = cell.peel(n_antennas), a = cell.peel(n_antennas);
    const float own = packed[cell.flat];
    const float mirrored = packed[((long long)cell.rest * n_antennas + b) * n_antennas + a];
    out[cell.flat] = {(own + mirrored) * (scale / 2), (own - mirrored) * (scale / 2)};
}
