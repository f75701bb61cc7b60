// From the pieces of a row's sum to its mean, and the carry of a row that a batch leaves open.
#ifndef GB_SUMS_CUH
#define GB_SUMS_CUH

#include "samples.cuh"

// The whole sum of a complete row of one channel, from add_up(row) and from the carry if the row
// began earlier. A last row that is incomplete becomes the new carry. The thread that closes row 0
// does that too, so that only one thread reads and writes the carry.
template <class Sum, class AddUp>
GB_INLINE Sum close_row(const Rows& rows, int row, Sum* carry, AddUp&& add_up) {
    if (row > 0) return add_up(row);
    const Sum sum = add_up(0) + (rows.resumes ? *carry : 0);
    if (rows.n_complete < rows.n_rows) *carry = rows.n_rows > 1 ? add_up(rows.n_rows - 1) : sum;
    return sum;
}

// The threads that call close_row: one for each complete row, and one for row 0 in any case.
GB_INLINE int count_closers(const Rows& rows) { return rows.n_complete ? rows.n_complete : 1; }

// Whether a row's sum is just one piece, and closing it does not touch the carry.
GB_INLINE bool is_one_piece(const Rows& rows, int n_merged, int row) {
    const bool meets_carry = row == 0 && (rows.resumes || rows.n_complete < rows.n_rows);
    return n_merged == 1 && rows.n_pieces == 1 && !meets_carry;
}

// Cell i of a row, summed over its pieces and over `n_merged` channels.
GB_INLINE float merge_pieces(const float* pieces, const Rows& rows, int width, int n_merged,
                             double* carry, long long merged, int row, int i) {
    if (is_one_piece(rows, n_merged, row)) return pieces[(merged * rows.n_rows + row) * width + i];
    double total = 0;
    for (long long channel = merged * n_merged; channel < (merged + 1) * n_merged; ++channel)
        total += close_row(rows, row, carry + channel * width + i, [&](int r) {
            const float* first = pieces + (channel * rows.n_rows + r) * rows.n_pieces * width + i;
            double sum = first[0];
            for (long long piece = 1; piece < rows.n_pieces; ++piece) sum += first[piece * width];
            return sum;
        });
    return float(total);
}

GB_INLINE float mean_of(float sum, float scale, long long count) {
    return count ? sum * (scale / float(count)) : 0;
}

#endif
