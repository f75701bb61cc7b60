// Exact visibilities of 4-bit and 8-bit samples: V_ij = Σ_t x_i conj(x_j), for j ≤ i.
//
// With x = r + i m, three real sums do the work of four (Gauss's trick):
//     A = Σ r_i r_j,   B = Σ m_i m_j,   C = Σ (r_i + m_i)(r_j - m_j),
//     Re V = A + B,    Im V = Σ (m_i r_j - r_i m_j) = C - A + B.
// Each is a product of matrices of small integers. Time is taken in stretches of STEPS lanes, and
// a matrix in tiles of TILE_ROWS inputs i by one panel of inputs j, whose sums stay in registers.
// The caller keeps the sums so short that they fit in 32 bits.

#if GB_LANES == 16 || defined(__aarch64__)
constexpr int TILE_ROWS = 8;  // These have 32 vector registers,
#else
constexpr int TILE_ROWS = 4;  // and the others 16.
#endif

using Tile = Ints[TILE_ROWS][PANEL_VECTORS];

// One of A, B and C, for the inputs of `rows` from `first_row` on, with those of `columns`.
template <class M>
GB_INLINE void multiply(const Panel& rows, int first_row, const Panel& columns, int factor,
                        int n_steps, Tile& tile) {
    typename M::Partial sums[TILE_ROWS][PANEL_VECTORS];
    const auto for_each_sum = [](auto&& body) __attribute__((always_inline)) {
        unroll<TILE_ROWS * PANEL_VECTORS>([&](auto i) __attribute__((always_inline)) {
            body(i.value / PANEL_VECTORS, i.value % PANEL_VECTORS);
        });
    };
    for_each_sum([&](int row, int vector) { sums[row][vector] = typename M::Partial{}; });
    for (int step = 0; step < n_steps; ++step) {
        const char* left = reinterpret_cast<const char*>(rows.left[factor][step]) + 4 * first_row;
        const Words* right = columns.right[factor][step];
        for_each_sum([&](int row, int vector) {
            sums[row][vector] = M::add(sums[row][vector], left + 4 * row, right[vector]);
        });
    }
    for_each_sum([&](int row, int vector) {
        tile[row][vector] = M::finish(sums[row][vector]) - columns.excess[factor][vector];
    });
}

// Writes a vector, or adds it to what is there. Only `n_left` sums remain in their row.
GB_INLINE void deposit(Ints values, bool adds, ptrdiff_t n_left, int32_t* sums) {
    if (n_left >= LANES) {
        if (adds) values += read<Ints>(sums);
        memcpy(sums, &values, sizeof values);
        return;
    }
    for (int lane = 0; lane < n_left; ++lane) sums[lane] = values[lane] + (adds ? sums[lane] : 0);
}

// The sums of the inputs of panel `row_panel` with those of `column_panel`.
template <class M>
void correlate_panels(const Panel* panels, ptrdiff_t row_panel, ptrdiff_t column_panel, int n_steps,
                      ptrdiff_t n_inputs, bool adds, int32_t* matrix) {
    const ptrdiff_t n_rows = smaller(PANEL, n_inputs - row_panel * PANEL);
    for (int first_row = 0; first_row < n_rows; first_row += TILE_ROWS) {
        Tile tiles[N_FACTORS];
        for (int factor = 0; factor < N_FACTORS; ++factor)
            multiply<M>(panels[row_panel], first_row, panels[column_panel], factor, n_steps,
                        tiles[factor]);
        const auto& [a, b, c] = tiles;
        for (int row = 0; row < smaller(TILE_ROWS, n_rows - first_row); ++row)
            for (int vector = 0; vector < PANEL_VECTORS; ++vector) {
                const ptrdiff_t i = row_panel * PANEL + first_row + row;
                const ptrdiff_t j = column_panel * PANEL + vector * LANES;
                if (j > i) break;
                const Ints real = a[row][vector] + b[row][vector];
                const Ints imaginary = c[row][vector] - a[row][vector] + b[row][vector];
                deposit(real, adds, n_inputs - j, matrix + i * n_inputs + j);
                deposit(imaginary, adds, n_inputs - j, matrix + (n_inputs + i) * n_inputs + j);
            }
    }
}

// A thread's workspace has the panels, and after them the codes of one stretch.
size_t pair_workspace_bytes(ptrdiff_t n_inputs) {
    constexpr size_t MOST_CODE_BYTES = 4;  // of one input in one step
    return count_panels(n_inputs) * (sizeof(Panel) + STEPS * PANEL * MOST_CODE_BYTES);
}

template <class M, class Code>
void correlate_job(const PairTask& task, void* workspace, ptrdiff_t job) {
    const ptrdiff_t share = job % task.n_shares;
    const ptrdiff_t index = job / task.n_shares;  // of the matrix, among all those of the task
    const ptrdiff_t matrix = index % task.n_matrices;
    const ptrdiff_t row = index / task.n_matrices % task.n_rows;
    const ptrdiff_t channel = index / task.n_matrices / task.n_rows;
    const ptrdiff_t length = task.samples.shape[0] / task.n_rows;
    const ptrdiff_t n_panels = count_panels(task.n_inputs);
    Panel* panels = static_cast<Panel*>(workspace);
    Code* codes = reinterpret_cast<Code*>(panels + n_panels);
    int32_t* sums = task.sums + index * 2 * task.n_inputs * task.n_inputs;

    for (ptrdiff_t start = 0; start < length; start += STEPS * M::TIMES) {
        const ptrdiff_t n_times = smaller(STEPS * M::TIMES, length - start);
        const int n_steps = (n_times + M::TIMES - 1) / M::TIMES;
        gather(task, {channel, matrix, row * length + start, n_times}, n_steps * M::TIMES, codes);
        for (ptrdiff_t panel = 0; panel < n_panels; ++panel)
            fill_panel<M>(codes + panel * PANEL, n_panels * PANEL, n_steps, task.samples.encoding,
                          panels[panel]);
        const bool adds = task.adds || start > 0;
        for (ptrdiff_t row_panel = share; row_panel < n_panels; row_panel += task.n_shares)
            for (ptrdiff_t column_panel = 0; column_panel <= row_panel; ++column_panel)
                correlate_panels<M>(panels, row_panel, column_panel, n_steps, task.n_inputs, adds,
                                    sums);
    }
}

void correlate(const PairTask& task, void* workspace, ptrdiff_t first, ptrdiff_t end) {
    for (ptrdiff_t job = first; job < end; ++job) {
        if (task.samples.encoding == INT8)
            correlate_job<ByteMultiplier, uint16_t>(task, workspace, job);
        else
            correlate_job<NibbleMultiplier, uint8_t>(task, workspace, job);
    }
}
