// Lays voltages out for cuFFT.

// out[snapshot, row, j] = Σ gain_a x_a over the antennas a in cell (row, j), and 0 from the
// extent up to the FFT's length. A cell holds every antenna that the cyclic co-add sends to it:
// those of `antennas` from starts[cell] to starts[cell + 1].
// Snapshots are (channel, time, fine, pol). Any that the tile has room for beyond them are zeroed.
extern "C" __global__ void coadd(int total, Samples samples, const Voltage* gains, int gain_stride,
                                 const int* starts, const int* antennas, int n_rows, int extent,
                                 int length, Voltage* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int column = cell.peel(length), row = cell.peel(n_rows), pol = cell.peel(samples.n_pol);
    const int fine = cell.peel(samples.n_fine), time = cell.peel(samples.n_times);
    const int channel = cell.rest;
    Voltage sum = {0, 0};
    if (column < extent && channel < samples.n_channels && samples.kept(time, channel)) {
        const char* snapshot = samples.snapshot(time, channel, fine, pol);
        gains += (long long)channel * gain_stride + pol * samples.n_antennas;
        for (int i = starts[row * extent + column]; i < starts[row * extent + column + 1]; ++i) {
            const Voltage gain = gains[antennas[i]];
            if (gain.re != 0 || gain.im != 0)
                sum = sum + read_sample(samples, snapshot, antennas[i]) * gain;
        }
    }
    out[cell.flat] = sum;
}

// out[batch, column, row] = source[batch, row, column], with zeros from n_rows up to `padded`.
template <class T>
GB_INLINE void transpose_cell(int total, const T* source, int n_rows, int n_columns, int padded,
                              T* out) {
    Cell cell;
    if (cell.flat >= total) return;
    const int row = cell.peel(padded), column = cell.peel(n_columns);
    out[cell.flat] =
        row < n_rows ? source[((long long)cell.rest * n_rows + row) * n_columns + column] : T{};
}

extern "C" __global__ void transpose_voltages(int total, const Voltage* source, int n_rows,
                                              int n_columns, int padded, Voltage* out) {
    transpose_cell(total, source, n_rows, n_columns, padded, out);
}

extern "C" __global__ void transpose_powers(int total, const float* source, int n_rows,
                                            int n_columns, float* out) {
    transpose_cell(total, source, n_rows, n_columns, n_rows, out);
}
