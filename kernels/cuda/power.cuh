// Squares and downsamples. Sums are made in two steps, each in a fixed order: float32 over a
// short piece of time, and then float64 over the pieces.

// pieces[channel, group, row, piece, product, beam] = Σ |X|² over the times of a piece and the
// fine channels of a group. X is (channel, time, fine, pol, slot); slots have the axes reversed.
extern "C" __global__ void square(int total, const Voltage* beams, const int* beam_of_slot,
                                  int n_beams, Rows rows, int n_fine, int n_pol, int fine_average,
                                  int products, float* pieces) {
    Cell cell;
    if (cell.flat >= total) return;
    const int slot = cell.peel(n_beams);
    const long long sum_index = cell.rest;
    const int piece = cell.peel(rows.n_pieces), row = cell.peel(rows.n_rows);
    const int group = cell.peel(n_fine / fine_average), end = rows.start(row, piece + 1);
    beams += (long long)cell.rest * rows.n_spectra * n_fine * n_pol * n_beams + slot;
    float first = 0, second = 0, real = 0, imaginary = 0;
    for (long long time = rows.start(row, piece); time < end; ++time)
        for (int fine = group * fine_average; fine < (group + 1) * fine_average; ++fine) {
            const Voltage* x = beams + (time * n_fine + fine) * n_pol * n_beams;
            const Voltage y = n_pol == 2 ? x[n_beams] : Voltage{0, 0};
            if (products >= STOKES_LINEAR) {
                add_stokes(*x, y, first, second, real, imaginary);
            } else {
                first = add_power(first, *x);
                second = add_power(second, y);
            }
        }
    float* out = pieces + sum_index * count_products(products) * n_beams + beam_of_slot[slot];
    out[0] = products == MEAN ? first + second : first;
    if (products == SEPARATE) out[n_beams] = second;
    if (products >= STOKES_LINEAR) {
        out[difference_place(products) * n_beams] = second;
        out[cross_place(products) * n_beams] = real;
        out[(cross_place(products) + 1) * n_beams] = imaginary;
    }
}

// sums[channel, row, product, beam] for the complete rows, which are to be regridded.
extern "C" __global__ void collect(int total, const float* pieces, Rows rows, int width,
                                   int n_merged, double* carry, float* sums) {
    Cell cell;
    if (cell.flat >= total) return;
    const int i = cell.peel(width), row = cell.peel(count_closers(rows));
    const float sum = merge_pieces(pieces, rows, width, n_merged, carry, cell.rest, row, i);
    if (rows.n_complete) sums[cell.flat] = sum;
}

// `collect` and `average` in one pass, for the first `n_rows` of FFT beams that need nothing in
// between.
extern "C" __global__ void collect_means(int total, const float* pieces, Rows rows, int n_rows,
                                         const int* pick, int n_beams, int n_products, int n_merged,
                                         double* carry, float scale, const long long* counts,
                                         int row_stride, float* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int beam = cell.peel(n_beams), product = cell.peel(n_products);
    const int row = cell.peel(n_rows);
    const float sum = merge_pieces(pieces, rows, n_products * n_beams, n_merged, carry, cell.rest,
                                   row, product * n_beams + (pick ? pick[beam] : beam));
    if (!rows.n_complete) return;
    const long long place = (long long)row * row_stride + cell.rest;
    out[(place * n_products + product) * n_beams + beam] = mean_of(sum, scale, counts[place]);
}

// out[row, channel, product, b] = scale / count × Σ beams[merged channels, row, product, pick[b]].
// `counts` and `out` begin at this batch's first row and channel; their rows have `row_stride`.
extern "C" __global__ void average(int total, const float* beams, const int* pick, int n_given,
                                   int n_beams, int n_products, int n_rows, int n_merged,
                                   float scale, const long long* counts, int row_stride,
                                   float* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int beam = cell.peel(n_beams), product = cell.peel(n_products), row = cell.peel(n_rows);
    const long long merged = cell.rest, channel_stride = (long long)n_rows * n_products * n_given;
    beams += merged * n_merged * channel_stride +
             ((long long)row * n_products + product) * n_given + (pick ? pick[beam] : beam);
    // Compensated summation: thousands of channels may be merged, and most GPUs are slow in
    // float64.
    float sum = beams[0], lost = 0;
    for (int channel = 1; channel < n_merged; ++channel) {
        const float term = beams[channel * channel_stride] - lost, next = sum + term;
        lost = (next - sum) - term;
        sum = next;
    }
    const long long place = (long long)row * row_stride + merged;
    out[(place * n_products + product) * n_beams + beam] = mean_of(sum, scale, counts[place]);
}
