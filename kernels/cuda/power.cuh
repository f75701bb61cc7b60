// Squares and downsamples. Sums are made in two steps, each in a fixed order: float32 over a
// short piece of time, and then float64 over the pieces.

// pieces[channel, group, piece, product, beam] = Σ |X|² over the times of a piece and the fine
// channels of a group. X is (channel, time, fine, pol, slot), and slots have the axes reversed.
extern "C" __global__ void square(int total, const Voltage* beams, const int* beam_of_slot,
                                  int n_beams, int n_times, int n_fine, int n_pol, int fine_average,
                                  int n_pieces, int products, float* pieces) {
    Cell cell;
    if (cell.flat >= total) return;
    const int slot = cell.peel(n_beams);
    const long long sum_index = cell.rest, piece = cell.peel(n_pieces);
    const int group = cell.peel(n_fine / fine_average);
    const int end = (piece + 1) * n_times / n_pieces;
    float first = 0, second = 0, real = 0, imaginary = 0;
    for (int time = piece * n_times / n_pieces; time < end; ++time)
        for (int fine = group * fine_average; fine < (group + 1) * fine_average; ++fine) {
            const Voltage* x =
                beams + (((long long)cell.rest * n_times + time) * n_fine + fine) * n_pol * n_beams;
            const Voltage y = n_pol == 2 ? x[n_beams + slot] : Voltage{0, 0};
            if (products >= STOKES_LINEAR) {
                add_stokes(x[slot], y, first, second, real, imaginary);
            } else {
                first = add_power(first, x[slot]);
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

// Adds the pieces of each row, and the carry if the row began earlier. A row that is complete
// goes to sums[channel, first_row + row, :], with `n_merged` channels added; one that is not
// becomes the carry. A run that resumes or does not complete has one row, so no cell is shared.
extern "C" __global__ void collect(int total, const float* pieces, int width, int n_rows,
                                   int n_pieces, int n_merged, int resumes, int completes,
                                   double* carry, int first_row, int batch_rows, float* sums) {
    Cell cell;
    if (cell.flat >= total) return;
    const int i = cell.peel(width), row = cell.peel(n_rows);
    const long long merged = cell.rest;
    double merged_sum = 0;
    for (long long channel = merged * n_merged; channel < (merged + 1) * n_merged; ++channel) {
        double sum = resumes ? carry[channel * width + i] : 0;
        for (int piece = 0; piece < n_pieces; ++piece)
            sum += pieces[((channel * n_rows + row) * n_pieces + piece) * width + i];
        if (!completes) carry[channel * width + i] = sum;
        merged_sum += sum;
    }
    if (completes) sums[(merged * batch_rows + first_row + row) * width + i] = float(merged_sum);
}

// counts[row, output channel] = spectra kept, over a row and `channel_average` fine channels.
// The carry has a count for each fine channel, and follows the same rule as in collect.
extern "C" __global__ void count_kept(int total, Samples samples, int n_rows, int channel_average,
                                      int resumes, int completes, long long* carry, int row_stride,
                                      long long* counts) {
    Cell cell;
    if (cell.flat >= total) return;
    const int output = cell.peel(total / n_rows), row = cell.rest,
              length = samples.n_times / n_rows;
    const int first = output * channel_average;
    long long sum = 0;
    int kept = length;
    for (int fine = first; fine < first + channel_average; ++fine) {
        if (samples.keep && (fine == first || fine % samples.n_fine == 0)) {
            kept = 0;
            for (int time = row * length; time < (row + 1) * length; ++time)
                kept += samples.kept(time, fine / samples.n_fine);
        }
        const long long count = kept + (resumes ? carry[fine] : 0);
        if (!completes) carry[fine] = count;
        sum += count;
    }
    if (completes) counts[(long long)row * row_stride + output] = sum;
}

// out[row, channel, product, b] = scale / count × Σ beams[merged channels, row, product, pick[b]].
// `counts` and `out` begin at this tile's first row and channel; their rows have `row_stride`.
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
    const long long place = (long long)row * row_stride + merged, count = counts[place];
    out[(place * n_products + product) * n_beams + beam] = count ? sum * (scale / float(count)) : 0;
}
