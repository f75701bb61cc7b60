// Applies the gains to exact sums, and leaves each product as the real matrix P = Re V + Im V that
// gpubeam/backends/pairs.py describes. It works on squares of LANES antennas a by LANES antennas b,
// with a vector for each a.

using Doubles = Lanes<double>::type;

// The first `count` lanes from memory, and zero in any others.
template <class Vector, class T>
GB_INLINE Vector read_some(const T* values, ptrdiff_t count) {
    if (count >= LANES) return read<Vector>(values);
    Vector some = {};
    for (int lane = 0; lane < count; ++lane) some[lane] = values[lane];
    return some;
}

template <class Vector, class T>
GB_INLINE void write_some(Vector values, ptrdiff_t count, T* out) {
    if (count >= LANES) {
        memcpy(out, &values, sizeof values);
        return;
    }
    for (int lane = 0; lane < count; ++lane) out[lane] = values[lane];
}

// `count` complex gains, one for each lane.
template <class Reals>
GB_INLINE Complex<Reals> read_gains(const float* gains, ptrdiff_t count) {
    const Floats first = read_some<Floats>(gains, 2 * count);
    Floats second = {};
    if (2 * count > LANES) second = read_some<Floats>(gains + LANES, 2 * count - LANES);
    return {__builtin_convertvector(shuffle<Unzip<0>>(first, second), Reals),
            __builtin_convertvector(shuffle<Unzip<1>>(first, second), Reals)};
}

// The inputs i from `first_i` and j from `first_j`, of which so many exist.
struct Square {
    ptrdiff_t first_i, first_j, n_i, n_j;
};

// A square of the real or the imaginary part of V. Only j ≤ i is stored, and the rest is its
// mirror image times Sign.
template <int Sign>
GB_INLINE void read_square(const int32_t* part, ptrdiff_t n_inputs, const Square& square,
                           Ints (&rows)[LANES]) {
    const int32_t* stored = part + square.first_i * n_inputs + square.first_j;
    const int32_t* mirrored = part + square.first_j * n_inputs + square.first_i;
    const ptrdiff_t below_diagonal = square.first_i - square.first_j;
    const bool is_whole = square.n_i == LANES && square.n_j == LANES;
    if (is_whole && below_diagonal >= LANES) {
        unroll<LANES>([&](auto i) { rows[i.value] = read<Ints>(stored + i.value * n_inputs); });
    } else if (is_whole && below_diagonal <= -LANES) {
        Ints columns[LANES];
        unroll<LANES>(
            [&](auto j) { columns[j.value] = read<Ints>(mirrored + j.value * n_inputs); });
        transpose(columns);
        unroll<LANES>([&](auto i) { rows[i.value] = Sign * columns[i.value]; });
    } else {
        for (int i = 0; i < square.n_i; ++i) {
            const int n_stored = smaller(square.n_j, larger(0, below_diagonal + i + 1));
            rows[i] = Ints{};
            for (int j = 0; j < n_stored; ++j) rows[i][j] = stored[i * n_inputs + j];
            for (int j = n_stored; j < square.n_j; ++j)
                rows[i][j] = Sign * mirrored[j * n_inputs + i];
        }
    }
}

// Vectors of Floats serve for an average that is made in one part, and of Doubles for others.
template <class Reals, class Real>
void weigh_square(const WeighTask& task, ptrdiff_t channel, ptrdiff_t row, Square antennas) {
    const ptrdiff_t n = task.n_antennas;
    const ptrdiff_t n_b = antennas.n_j;
    const ptrdiff_t n_cells = task.n_inputs * task.n_inputs;
    const ptrdiff_t index = channel * task.n_rows + row;
    const bool is_one_matrix = task.n_matrices == 1;
    const float* gains = task.gains + channel * task.gain_stride;

    Ints real[2][2][LANES], imaginary[2][2][LANES];  // (polarization of a, that of b, a)
    Complex<Reals> gains_of_b[2];
    for (int q = 0; q < task.n_pol; ++q) {
        gains_of_b[q] = read_gains<Reals>(gains + 2 * (q * n + antennas.first_j), n_b);
        for (int p = 0; p < task.n_pol; ++p) {
            if (p != q && !is_one_matrix) continue;
            Square inputs = antennas;
            inputs.first_i += is_one_matrix ? p * n : 0;
            inputs.first_j += is_one_matrix ? q * n : 0;
            const ptrdiff_t matrix = index * task.n_matrices + (is_one_matrix ? 0 : p);
            const int32_t* sums = task.sums + matrix * 2 * n_cells;
            read_square<1>(sums, task.n_inputs, inputs, real[p][q]);
            read_square<-1>(sums + n_cells, task.n_inputs, inputs, imaginary[p][q]);
        }
    }

    const ptrdiff_t earlier_start = index * count_products(task.products) * n * n;
    const ptrdiff_t out_start = channel * task.out_strides[0] + row * task.out_strides[1];
    for (int k = 0; k < antennas.n_i; ++k) {
        const ptrdiff_t a = antennas.first_i + k;
        const auto pair = [&](int p, int q) __attribute__((always_inline)) {
            const float* gain = gains + 2 * (p * n + a);
            const Complex<Reals> gain_of_a = {Real(gain[0]) - Reals{}, Real(gain[1]) - Reals{}};
            const Complex<Reals> sum = {__builtin_convertvector(real[p][q][k], Reals),
                                        __builtin_convertvector(imaginary[p][q][k], Reals)};
            return apply_gains(sum, task.conjugate, gain_of_a, gains_of_b[q]);
        };
        const auto store = [&](int product, Complex<Reals> value) __attribute__((always_inline)) {
            const ptrdiff_t cell = (product * n + a) * n + antennas.first_j;
            Reals sum = value.re + value.im;
            if constexpr (sizeof(Real) == sizeof(double)) {
                if (task.earlier) sum += read_some<Reals>(task.earlier + earlier_start + cell, n_b);
                if (!task.out) return write_some(sum, n_b, task.out_in_double + out_start + cell);
            }
            write_some(__builtin_convertvector(sum, Floats), n_b, task.out + out_start + cell);
        };
        form_products(task.products, task.n_pol, pair, store);
    }
}

void weigh(const WeighTask& task, ptrdiff_t first, ptrdiff_t end) {
    const ptrdiff_t n = task.n_antennas;
    const ptrdiff_t n_bands = (n + LANES - 1) / LANES;
    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t first_a = job % n_bands * LANES;
        const ptrdiff_t row = job / n_bands % task.n_rows;
        const ptrdiff_t channel = job / n_bands / task.n_rows;
        for (ptrdiff_t first_b = 0; first_b < n; first_b += LANES) {
            const Square antennas = {first_a, first_b, smaller(LANES, n - first_a),
                                     smaller(LANES, n - first_b)};
            if (task.out && !task.earlier)
                weigh_square<Floats, float>(task, channel, row, antennas);
            else
                weigh_square<Doubles, double>(task, channel, row, antennas);
        }
    }
}
