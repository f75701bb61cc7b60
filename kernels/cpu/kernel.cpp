// The fused kernel: decode, weight, transform, square and accumulate, one snapshot in each lane.
// Compiled once for each instruction set, with GB_LANES and GB_NAME defined. All else stays in an
// anonymous namespace, so that the linker cannot mix the builds.
#include <string.h>

#include <type_traits>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "plan.h"

namespace {

#include "../common/butterflies.h"
#include "../common/decoders.h"
#include "../common/lags.h"
#include "../common/products.h"
#include "simd.h"
#include "prefetcher.h"
#include "loader.h"
#include "transform.h"
#include "short_axis.h"

// One thread's buffers, carved from a block of memory, and the spatial FFT on them.
struct Workspace {
    const Lattice& lattice;
    const bool by_lags;
    size_t n_bytes = 0;
    Words* words;
    Source* sources[2];  // for each pol: the cells, then the extras
    Voltage* inputs[3];  // for each axis, (span, pitch); rows past the extent stay zero
    ptrdiff_t width[3], pitch[3];
    Voltage *work, *spectra;
    Floats* sums;  // (product, slot); zero between jobs

    Workspace(const Lattice& lattice, int products, void* memory)
        : lattice(lattice), by_lags(sums_lags(lattice, products)) {
        const auto take = [&](auto*& pointer, size_t count) {
            const uintptr_t address = uintptr_t(memory) + n_bytes;
            memcpy(&pointer, &address, sizeof address);
            n_bytes += (count * sizeof *pointer + 63) / 64 * 64;
        };
        int longest = 1;
        for (ptrdiff_t k = lattice.n_axes - 1, columns = 1; k >= 0; --k) {
            width[k] = columns;
            pitch[k] = columns | 1;  // odd, to spread a column over the cache's sets
            take(inputs[k], lattice.axes[k].span * pitch[k]);
            columns *= lattice.axes[k].length;
            longest = lattice.axes[k].span > longest ? lattice.axes[k].span : longest;
        }
        take(work, longest);
        take(sums, size_t(count_products(products)) * lattice.n_beams);
        take(spectra, products >= STOKES_LINEAR ? 2 * size_t(lattice.n_beams) : 0);
        for (Source*& table : sources) take(table, lattice.n_cells + lattice.n_extras);
        take(words, Loader::max_words(lattice.n_antennas));
    }

    void set_gains(const Loader& loader, int pol, const float* gains) {
        Source* next = sources[pol];
        for (int cell = 0; cell < lattice.n_cells; ++cell)
            *next++ = loader.source(pol, lattice.antenna_of_cell[cell], gains);
        for (int i = 0; i < lattice.n_extras; ++i)
            *next++ = loader.source(pol, lattice.extras[i].antenna, gains);
    }

    template <class Out>
    void form_beams(Loader& loader, int pol, Out* out) {
        Cursor cursor = {loader, sources[pol], 0, 0};
        form_beams(cursor, 0, out);
    }

private:
    struct Cursor {
        Loader& loader;
        const Source* sources;
        int cell, extra;
    };

    // Transforms axis k and all later ones, of the cells that come next.
    template <class Out>
    void form_beams(Cursor& cursor, int k, Out* out) {
        const Axis& axis = lattice.axes[k];
        if (k == lattice.n_axes - 1)
            load_row(cursor, axis.extent, inputs[k]);
        else
            for (int i = 0; i < axis.extent; ++i)
                form_beams(cursor, k + 1, inputs[k] + i * pitch[k]);
        if constexpr (std::is_same_v<Out, Floats>)
            if (by_lags) return correlate(axis.span, inputs[k], pitch[k], width[k], out);
        transform(axis, inputs[k], pitch[k], width[k], work, out, cursor.loader.prefetcher);
    }

    void load_row(Cursor& at, int extent, Voltage* row) {
        at.loader.decode(at.sources + at.cell, extent, row);
        for (; at.extra < lattice.n_extras; ++at.extra) {
            const int column = lattice.extras[at.extra].cell - at.cell;
            if (column >= extent) break;
            Voltage extra;
            at.loader.decode(at.sources + lattice.n_cells + at.extra, 1, &extra);
            row[column] = row[column] + extra;
        }
        at.cell += extent;
    }
};

size_t workspace_bytes(const Lattice& lattice, int products) {
    return Workspace(lattice, products, nullptr).n_bytes;
}

// Adds the powers of one snapshot in each lane.
void add_snapshots(Workspace& space, Loader& loader, const PowerTask& task,
                   const char* const (&snapshots)[LANES]) {
    const ptrdiff_t n = space.lattice.n_beams;
    for (int pol = 0; pol < task.samples.shape[3]; ++pol) {
        loader.stage(snapshots, pol);
        if (task.products >= STOKES_LINEAR)
            space.form_beams(loader, pol, space.spectra + pol * n);
        else
            space.form_beams(loader, pol, space.sums + (task.products == SEPARATE ? pol * n : 0));
    }
    if (task.products < STOKES_LINEAR) return;
    Floats *sum = space.sums, *difference = sum + difference_place(task.products) * n;
    Floats *real = sum + cross_place(task.products) * n, *imaginary = real + n;
    for (ptrdiff_t i = 0; i < n; ++i)
        add_stokes(space.spectra[i], space.spectra[n + i], sum[i], difference[i], real[i],
                   imaginary[i]);
}

// Adds up the lanes of each sum, writes it in FFT order, and clears the accumulators.
__attribute__((flatten)) void flush(const Lattice& lattice, Floats* sums, int lanes_per_sum,
                                    float* const* outs, int n_outs, ptrdiff_t offset) {
    for (int beam = 0; beam < lattice.n_beams; beam += LANES) {
        const int count = lattice.n_beams - beam < LANES ? lattice.n_beams - beam : LANES;
        Floats rows[LANES];
        unroll<LANES>([&](auto i) {
            rows[i.value] = sums[lattice.slot_of_beam[beam + (i.value < count ? i.value : 0)]];
        });
        transpose(rows);
        for (int o = 0; o < n_outs; ++o) {
            Floats total = rows[o * lanes_per_sum];
            for (int l = 1; l < lanes_per_sum; ++l) total += rows[o * lanes_per_sum + l];
            if (count == LANES)
                memcpy(outs[o] + offset + beam, &total, sizeof total);
            else
                for (int i = 0; i < count; ++i) outs[o][offset + beam + i] = total[i];
        }
    }
    memset(sums, 0, lattice.n_beams * sizeof(Floats));
}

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

void sum_powers(const Lattice& lattice, const PowerTask& task, void* memory, ptrdiff_t first,
                ptrdiff_t end) {
    const Samples& samples = task.samples;
    const int n_pol = samples.shape[3], sums_per_job = LANES / task.lanes_per_sum;
    const ptrdiff_t n_groups = samples.shape[2] / task.fine_average;
    const ptrdiff_t n_pieces = task.n_rows * task.n_pieces, n_sums = n_pieces * n_groups;
    const ptrdiff_t jobs_per_channel = (n_sums + sums_per_job - 1) / sums_per_job;
    Workspace space(lattice, task.products, memory);
    Loader loader(samples, lattice.n_antennas, samples.strides[4], n_pol, samples.strides[3],
                  space.words);

    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t channel = job / jobs_per_channel;
        const ptrdiff_t first_sum = job % jobs_per_channel * sums_per_job;
        if (job == first || first_sum == 0)
            for (int pol = 0; pol < n_pol; ++pol)
                space.set_gains(
                    loader, pol,
                    task.gains + channel * task.gain_stride + 2 * pol * lattice.n_antennas);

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
            add_snapshots(space, loader, task, snapshots);
        }
        for (ptrdiff_t product = 0; product < count_products(task.products); ++product) {
            Floats* sums = space.sums + product * lattice.n_beams;
            if (space.by_lags) finish_lags(lattice.axes[0].span, sums, lattice.n_beams);
            flush(lattice, sums, task.lanes_per_sum, outs, n_outs, product * lattice.n_beams);
        }
    }
}

// The same machinery with time and antenna exchanged: each lane is an antenna, the window is the
// gain, and the filter bank's fold is the cyclic co-add.
void upchannelize(const Lattice& lattice, const SpectrumTask& task, void* memory, ptrdiff_t first,
                  ptrdiff_t end) {
    const Samples& samples = task.samples;
    const ptrdiff_t n_fine = lattice.n_beams, n_antennas = samples.shape[4];
    const ptrdiff_t n_blocks = (n_antennas + LANES - 1) / LANES;
    Workspace space(lattice, STOKES_LINEAR, memory);
    Loader loader(samples, lattice.n_antennas, samples.strides[0], 1, 0, space.words);
    space.set_gains(loader, 0, task.window);

    for (ptrdiff_t job = first; job < end; ++job) {
        const ptrdiff_t antenna = job % n_blocks * LANES;
        const ptrdiff_t channel = job / n_blocks % samples.shape[1];
        const ptrdiff_t spectrum = job / n_blocks / samples.shape[1];
        const int count = n_antennas - antenna < LANES ? n_antennas - antenna : LANES;
        for (int pol = 0; pol < samples.shape[3]; ++pol) {
            const char* series[LANES] = {};
            for (int l = 0; l < count; ++l)
                series[l] = samples.data + spectrum * n_fine * samples.strides[0] +
                            channel * samples.strides[1] + pol * samples.strides[3] +
                            (antenna + l) * samples.strides[4];
            loader.stage(series, 0);
            space.form_beams(loader, 0, space.spectra);
            float* out = task.out + spectrum * task.out_strides[0] + channel * task.out_strides[1] +
                         pol * task.out_strides[3] + 2 * antenna;
            for (ptrdiff_t fine = 0; fine < n_fine; ++fine, out += task.out_strides[2]) {
                const ptrdiff_t bin = task.descending ? n_fine - 1 - fine : fine;
                Voltage x = space.spectra[lattice.slot_of_beam[bin]];
                zip<1, LANES>(x.re, x.im);
                if (count == LANES)
                    memcpy(out, &x, sizeof x);
                else
                    memcpy(out, &x, count * 2 * sizeof(float));
            }
        }
    }
}

}  // namespace

#define GB_STRING(name) #name
#define GB_DEFINE_(name)                                                                      \
    extern const Kernel name##_kernel = {GB_STRING(name), LANES, workspace_bytes, sum_powers, \
                                         upchannelize};
#define GB_DEFINE(name) GB_DEFINE_(name)
GB_DEFINE(GB_NAME)
