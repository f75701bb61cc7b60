// The Python class that regrids by a non-uniform FFT.
#pragma once

#include "../common/nufft.h"
#include "binding.h"

class Regridder {
public:
    // `oversampling` is 2 on a long axis, and 1 on a short one, all of whose beams are used.
    Regridder(const std::vector<int>& lengths, const std::vector<int>& oversampling,
              const std::string& name)
        : kernel(find_kernel(name)), tables(lengths, lengths, nullptr, 0),
          grid(make_grid(lengths, oversampling)),
          workers(kernel.nufft_workspace_bytes(tables.lattice, grid)) {}

    void regrid(Array<const float, 3, nb::c_contig> sums,
                Array<const Complex64, 2, nb::c_contig> filters,
                Array<const int, 3, nb::c_contig> starts,
                Array<const float, 3, nb::c_contig> weights, Array<float, 3, nb::c_contig> out,
                int n_threads) {
        const ptrdiff_t n_channels = out.shape(0), n_rows = out.shape(1), n_beams = out.shape(2);
        const ptrdiff_t n_fft = tables.lattice.n_beams;
        require(n_rows > 0 && has_shape(sums, {n_channels, n_rows, n_fft}),
                "sums do not match out");
        require(has_shape(filters, {grid.n_phases, n_fft}) &&
                    has_shape(starts, {n_channels, n_beams, grid.n_axes}) &&
                    has_shape(weights, {n_channels, n_beams, grid.n_weights}),
                "the tables do not match the plan");
        for (int k = 0; k < grid.n_axes; ++k) {
            unsigned largest = 0;
            for (size_t i = k; i < starts.size(); i += grid.n_axes)
                largest = std::max(largest, unsigned(starts.data()[i]));
            require(largest < unsigned(grid.n_points[3 - grid.n_axes + k]),
                    "a beam starts outside the grid");
        }
        const NufftTask task = {sums.data(),
                                n_channels,
                                n_rows,
                                n_beams,
                                std::max<ptrdiff_t>(1, kernel.lanes / n_rows),
                                reinterpret_cast<const float*>(filters.data()),
                                starts.data(),
                                weights.data(),
                                out.data()};
        const nb::gil_scoped_release released;
        workers.run(
            ceil_divide(n_channels, task.channels_per_job) * ceil_divide(n_rows, kernel.lanes),
            n_threads, [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                kernel.regrid(tables.lattice, grid, task, memory, first, end);
            });
    }

private:
    // A slot is a sum of one term for each axis, and so is the offset of a point.
    FineGrid make_grid(const std::vector<int>& lengths, const std::vector<int>& oversampling) {
        require(oversampling.size() == lengths.size() && oversampling.back() == 2,
                "the last axis must be long");
        static constexpr int ZERO = 0;
        FineGrid made = {1, {1, 1, 1}, {1, 1, 1}, int(lengths.size()), 0, {&ZERO, &ZERO, &ZERO}};
        for (int k = made.n_axes - 1, axis = 2, stride = 1; k >= 0;
             stride *= lengths[k--], --axis) {
            const int factor = oversampling[k];
            require(factor == 1 || factor == 2, "oversampling must be 1 or 2");
            const int n_points = made.n_points[axis] = factor * lengths[k];
            const int width = made.widths[axis] = factor == 2 ? NUFFT_WIDTH : lengths[k];
            // Odd points are the imaginary parts on the last axis, and another phase on the others.
            const int odd_offset = axis == 2 ? 1 : 2 * made.n_phases * tables.lattice.n_beams;
            for (int j = 0; j < n_points + width; ++j)
                offsets[axis].push_back(
                    2 * tables.lattice.slot_of_beam[j % n_points / factor * stride] +
                    j % factor * odd_offset);
            made.offsets[axis] = offsets[axis].data();
            made.n_phases *= axis == 2 ? 1 : factor;
            made.n_weights += width;
        }
        return made;
    }

    const Kernel& kernel;
    Tables tables;
    std::vector<int> offsets[3];
    FineGrid grid;
    Workers workers;
};
