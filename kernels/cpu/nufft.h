// Regridding by a non-uniform FFT, with one sum of FFT beams in each lane.

class NufftWorkspace {
public:
    // Beams that are interpolated together, in the order in which they lie on the grid.
    static constexpr int MAX_SORTED = 1 << 14;

    NufftWorkspace(const Lattice& lattice, const FineGrid& grid, Arena& arena)
        : lattice(lattice), grid(grid), fft(lattice, arena),
          fine(arena.take<Voltage>(size_t(grid.n_phases) * lattice.n_beams)),
          beams(arena.take<Floats>(MAX_SORTED)), order(arena.take<int>(MAX_SORTED)),
          n_before(arena.take<int>(grid.n_points[2] + 1)) {}

    // Makes the fine grid from the FFT beams of each lane.
    void refine(const float* const (&sums)[LANES], const float* filters) {
        ptrdiff_t next = 0;
        fft.fill(
            0,
            [&](int count, Voltage* row) {
                load(sums, next, count, row);
                next += count;
            },
            idle);
        // The lags wait in the last phase, which is not written until they have all been read.
        Voltage* lags = fine + (grid.n_phases - 1) * ptrdiff_t(lattice.n_beams);
        fft.finish(0, lags, idle);
        for (ptrdiff_t phase = 0; phase < grid.n_phases; ++phase) {
            const int* slots = lattice.slot_of_beam;
            const auto filter_row = [&](int count, Voltage* row) {
                for (int i = 0; i < count; ++i, filters += 2)
                    row[i] = lags[slots[i]] * Complex<float>{filters[0], filters[1]};
                slots += count;
            };
            fft.fill(0, filter_row, idle);
            fft.finish(0, fine + phase * lattice.n_beams, idle);
        }
    }

    // Writes `count` beams of some of the lanes, to out (lane, stride).
    void interpolate(const int* starts, const float* weights, int count, int first_lane,
                     int n_lanes, float* out, ptrdiff_t stride) {
        sort(starts, count);
        for (int i = 0; i < count; ++i)
            beams[order[i]] =
                form_beam(starts + order[i] * grid.n_axes, weights + order[i] * grid.n_weights);
        for (int beam = 0; beam < count; beam += LANES) {
            Floats rows[LANES];
            memcpy(rows, beams + beam, sizeof rows);
            transpose(rows);
            for (int lane = 0; lane < n_lanes; ++lane)
                if (beam + LANES <= count)
                    memcpy(out + lane * stride + beam, &rows[first_lane + lane], sizeof(Floats));
                else
                    memcpy(out + lane * stride + beam, &rows[first_lane + lane],
                           (count - beam) * sizeof(float));
        }
    }

private:
    __attribute__((flatten)) static void load(const float* const (&sums)[LANES], ptrdiff_t first,
                                              int count, Voltage* row) {
        int i = 0;
        for (; i + LANES <= count; i += LANES) {
            Floats rows[LANES];
            unroll<LANES>([&](auto l) { rows[l.value] = read<Floats>(sums[l.value] + first + i); });
            transpose(rows);
            unroll<LANES>([&](auto l) { row[i + l.value] = {rows[l.value], Floats{}}; });
        }
        for (; i < count; ++i) {
            row[i] = Voltage{};
            for (int l = 0; l < LANES; ++l) row[i].re[l] = sums[l][first + i];
        }
    }

    // By the start on the last axis, so that the few rows of the grid in use stay in the cache.
    void sort(const int* starts, int count) {
        const int n_axes = grid.n_axes, *keys = starts + n_axes - 1;
        memset(n_before, 0, (grid.n_points[2] + 1) * sizeof(int));
        for (int i = 0; i < count; ++i) ++n_before[keys[i * n_axes] + 1];
        for (int point = 1; point < grid.n_points[2]; ++point)
            n_before[point] += n_before[point - 1];
        for (int i = 0; i < count; ++i) order[n_before[keys[i * n_axes]]++] = i;
    }

    GB_INLINE Floats form_beam(const int* starts, const float* weights) const {
        static constexpr float ONE = 1;
        const int* offsets[3];
        const float* factors[3];
        unroll<3>([&](auto k) {
            const bool is_absent = k.value < 3 - grid.n_axes;
            offsets[k.value] = grid.offsets[k.value] + (is_absent ? 0 : *starts++);
            factors[k.value] = is_absent ? &ONE : weights;
            weights += is_absent ? 0 : grid.widths[k.value];
        });
        // A sum for each point of the last axis, so that no multiply-add waits for another.
        const Floats* lines[NUFFT_WIDTH];
        Floats sums[NUFFT_WIDTH] = {}, beam = {};
        unroll<NUFFT_WIDTH>([&](auto k) { lines[k.value] = &fine->re + offsets[2][k.value]; });
        for (int i = 0; i < grid.widths[0]; ++i)
            for (int j = 0; j < grid.widths[1]; ++j) {
                const ptrdiff_t offset = offsets[0][i] + offsets[1][j];
                const float weight = factors[0][i] * factors[1][j];
                unroll<NUFFT_WIDTH>(
                    [&](auto k) { sums[k.value] += lines[k.value][offset] * weight; });
            }
        unroll<NUFFT_WIDTH>([&](auto k) { beam += sums[k.value] * factors[2][k.value]; });
        return beam;
    }

    const Lattice& lattice;
    const FineGrid& grid;
    GridTransform fft;
    Voltage* fine;  // (phase, slot)
    Floats* beams;
    int *order, *n_before;
    Prefetcher idle;
};

size_t nufft_workspace_bytes(const Lattice& lattice, const FineGrid& grid) {
    Arena arena = {nullptr};
    NufftWorkspace(lattice, grid, arena);
    return arena.n_bytes;
}

void regrid(const Lattice& lattice, const FineGrid& grid, const NufftTask& task, void* memory,
            ptrdiff_t first, ptrdiff_t end) {
    Arena arena = {memory};
    NufftWorkspace space(lattice, grid, arena);
    const ptrdiff_t jobs_per_channel = (task.n_rows + LANES - 1) / LANES;
    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t first_channel = job / jobs_per_channel * task.channels_per_job;
        const ptrdiff_t first_row = job % jobs_per_channel * LANES;
        const int n_channels = smaller(task.channels_per_job, task.n_channels - first_channel);
        const int n_rows = smaller(LANES, task.n_rows - first_row);
        const ptrdiff_t first_sum = first_channel * task.n_rows + first_row;
        const float* sums[LANES];
        for (int l = 0; l < LANES; ++l)
            sums[l] =
                task.sums + (first_sum + smaller(l, n_channels * n_rows - 1)) * lattice.n_beams;
        space.refine(sums, task.filters);
        for (int c = 0; c < n_channels; ++c)
            for (ptrdiff_t beam = 0; beam < task.n_beams; beam += space.MAX_SORTED) {
                const ptrdiff_t at = (first_channel + c) * task.n_beams + beam;
                space.interpolate(
                    task.starts + at * grid.n_axes, task.weights + at * grid.n_weights,
                    smaller(space.MAX_SORTED, task.n_beams - beam), c * n_rows, n_rows,
                    task.out + (first_sum + c * n_rows) * task.n_beams + beam, task.n_beams);
            }
    }
}
