// Counts what a mask keeps. Each result is a sum, whose terms `n_lanes` threads share.
#include "sums.cuh"

// The same as MOST_THREADS in gpubeam/backends/cuda/counting.py.
constexpr int MOST_THREADS = 256;

// The threads of one result. Neighbouring threads have neighbouring results, which read
// neighbouring channels of the mask.
struct Team {
    unsigned n_lanes, n_teams, lane;
    Cell result;
    bool exists;

    GB_INLINE Team(int total, int n_lanes) : n_lanes(n_lanes), n_teams(blockDim.x / n_lanes) {
        lane = threadIdx.x / n_teams;
        result.flat = result.rest = blockIdx.x * n_teams + threadIdx.x % n_teams;
        exists = result.flat < total;
    }

    GB_INLINE bool is_leader() const { return exists && lane == 0; }

    // The sum of term(i) for i in [first, end), which only the leader gets. Every thread of the
    // block must call it, and each call needs its own `room` in shared memory.
    template <class Term>
    GB_INLINE long long add_up(int first, int end, long long* room, Term&& term) const {
        long long sum = 0;
        for (int i = first + lane; exists && i < end; i += n_lanes) sum += term(i);
        room[threadIdx.x] = sum;
        __syncthreads();
        for (unsigned other = 1; lane == 0 && other < n_lanes; ++other)
            sum += room[threadIdx.x + other * n_teams];
        return sum;
    }
};

// keep[spectrum, channel] is true only if all `length` samples that the spectrum reads are kept.
// stretch.cuh explains `held` and `fresh`.
extern "C" __global__ void keep_spectra(int total, int n_lanes, Samples held, Samples fresh,
                                        int first, int n_fine, int length, bool* keep) {
    __shared__ long long room[MOST_THREADS];
    Team team(total, n_lanes);
    const int channel = team.result.peel(fresh.n_channels);
    const int start = team.exists ? first + team.result.rest * n_fine : 0;
    const long long n_kept = team.add_up(start, start + length, room, [&](int time) {
        return start < held.n_times ? held.kept(time, channel)
                                    : fresh.kept(time - held.n_times, channel);
    });
    if (team.is_leader()) keep[team.result.flat] = n_kept == length;
}

// counts[row, channel] = the spectra that are kept. The carry has a count for each channel.
extern "C" __global__ void count_kept(int total, int n_lanes, Samples samples, Rows rows,
                                      long long* carry, int row_stride, long long* counts) {
    __shared__ long long rooms[2][MOST_THREADS];
    Team team(total, n_lanes);
    const int channel = team.result.peel(samples.n_channels), row = team.result.rest;
    const auto kept = [&](int time) { return samples.kept(time, channel); };
    const long long in_own = team.add_up(rows.start(row), rows.start(row + 1), rooms[0], kept);
    const int open_start = row == 0 ? rows.start(count_closers(rows)) : rows.n_spectra;
    const long long in_open = team.add_up(open_start, rows.n_spectra, rooms[1], kept);
    if (!team.is_leader()) return;
    const long long count =
        close_row(rows, row, carry + channel, [&](int r) { return r == row ? in_own : in_open; });
    if (rows.n_complete) counts[(long long)row * row_stride + channel] = count;
}

// counts[row, output] = Σ coarse[row, fine / n_fine] over the output's fine channels.
extern "C" __global__ void count_outputs(int total, int n_lanes, const long long* coarse,
                                         int n_channels, int n_fine, int channel_average,
                                         int row_stride, long long* counts) {
    __shared__ long long room[MOST_THREADS];
    Team team(total, n_lanes);
    const int output = team.result.peel(n_channels * n_fine / channel_average);
    const long long row = team.result.rest;
    const int first = output * channel_average;
    const long long count = team.add_up(first, first + channel_average, room, [&](int fine) {
        return coarse[row * n_channels + fine / n_fine];
    });
    if (team.is_leader()) counts[row * row_stride + output] = count;
}
