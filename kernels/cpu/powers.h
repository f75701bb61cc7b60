// Summed powers of packed snapshots, one snapshot in each lane.

// The snapshots that are still to be added to one sum.
struct Pending {
    const char* data;
    const bool* keep;
    ptrdiff_t time, end;
    int fine;

    const char* next(const PowerTask& task) {
        while (keep && time < end && !keep[time * task.keep_strides[0]]) ++time;
        if (time == end) return nullptr;
        const char* snapshot =
            data + time * task.samples.strides[0] + fine * task.samples.strides[2];
        if (++fine == task.fine_average) fine = 0, ++time;
        return snapshot;
    }
};

struct PowerWorkspace {
    Spatial spatial;
    Floats* sums;
    Words* words;

    PowerWorkspace(const Lattice& lattice, int products, Arena& arena)
        : spatial(lattice, products, arena), sums(arena.take<Floats>(spatial.count_sums())),
          words(arena.take<Words>(Loader::max_words(lattice.n_antennas))) {}
};

size_t power_workspace_bytes(const Lattice& lattice, int products) {
    Arena arena = {nullptr};
    PowerWorkspace(lattice, products, arena);
    return arena.n_bytes;
}

void sum_powers(const Lattice& lattice, const PowerTask& task, void* memory, ptrdiff_t first,
                ptrdiff_t end) {
    const Samples& samples = task.samples;
    const int n_pol = samples.shape[3], sums_per_job = LANES / task.lanes_per_sum;
    const ptrdiff_t n_groups = samples.shape[2] / task.fine_average;
    const ptrdiff_t n_pieces = task.n_rows * task.n_pieces, n_sums = n_pieces * n_groups;
    const ptrdiff_t jobs_per_channel = (n_sums + sums_per_job - 1) / sums_per_job;
    Arena arena = {memory};
    PowerWorkspace space(lattice, task.products, arena);
    Loader loader(samples, lattice.n_antennas, samples.strides[4], n_pol, samples.strides[3],
                  space.words);

    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t channel = job / jobs_per_channel;
        const ptrdiff_t first_sum = job % jobs_per_channel * sums_per_job;
        if (job == first || first_sum == 0)
            space.spatial.set_gains(loader, n_pol, task.gains + channel * task.gain_stride);

        const int n_outs = n_sums - first_sum < sums_per_job ? n_sums - first_sum : sums_per_job;
        Pending pending[LANES];
        float* outs[LANES];
        for (int o = 0; o < n_outs; ++o) {
            const ptrdiff_t piece = (first_sum + o) / n_groups, group = (first_sum + o) % n_groups;
            pending[o] = {samples.data + channel * samples.strides[1] +
                              group * task.fine_average * samples.strides[2],
                          task.keep ? task.keep + channel * task.keep_strides[1] : nullptr,
                          piece * samples.shape[0] / n_pieces,
                          (piece + 1) * samples.shape[0] / n_pieces, 0};
            outs[o] = task.out + (channel * n_groups + group) * task.out_strides[0] +
                      piece * task.out_strides[1];
        }
        for (;;) {
            const char* snapshots[LANES] = {};
            bool any = false;
            for (int o = 0, lane = 0; o < n_outs; ++o)
                for (int l = 0; l < task.lanes_per_sum; ++l, ++lane)
                    any |= (snapshots[lane] = pending[o].next(task)) != nullptr;
            if (!any) break;
            space.spatial.add(
                loader, n_pol, [&](int pol) { loader.stage(snapshots, pol); }, space.sums);
        }
        space.spatial.write(space.sums, task.lanes_per_sum, outs, n_outs);
    }
}
