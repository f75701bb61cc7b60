// The Python classes that sum powers, of coarse channels and of fine ones.
#pragma once

#include <numeric>

#include "binding.h"

using Cells = Array<const int, 1, nb::c_contig>;
using FineGains = std::optional<Array<const Complex64, 4, nb::c_contig>>;

// One lattice bound to one kernel. Like the other classes, it is for one thread at a time.
class Transform {
public:
    Transform(const std::vector<int>& extents, const std::vector<int>& lengths, Cells cells,
              int products, const std::string& name)
        : kernel(find_kernel(name)), tables(extents, lengths, cells.data(), cells.size()),
          products(products), workers(kernel.power_workspace_bytes(tables.lattice, products)) {
        require(products >= MEAN && products <= STOKES_CIRCULAR, "unknown products");
        require(cells.size() > 0 && cells.size() < (1 << 26), "too few or too many antennas");
    }

    void sum_powers(nb::handle array, int encoding, bool conjugate, Keep keep, Gains gains,
                    int fine_average, ptrdiff_t n_pieces, Array<float, 4> out, int n_threads) {
        const Borrowed input(array, encoding, conjugate);
        const ptrdiff_t n_times = input.samples.shape[0], n_fine = input.samples.shape[2];
        PowerTask task =
            make_task(input.samples, n_times, n_fine, keep, gains, fine_average, n_pieces, out);
        const ptrdiff_t n_sums = out.shape(1) * (n_fine / fine_average);
        task.lanes_per_sum = share_lanes(n_sums, ceil_divide(n_times, out.shape(1)) * fine_average);
        const nb::gil_scoped_release released;
        workers.run(input.samples.shape[1] * ceil_divide(n_sums * task.lanes_per_sum, kernel.lanes),
                    n_threads, [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                        kernel.sum_powers(tables.lattice, task, memory, first, end);
                    });
    }

private:
    friend class Upchannelizer;

    PowerTask make_task(const Samples& samples, ptrdiff_t n_spectra, ptrdiff_t n_fine,
                        const Keep& keep, const Gains& gains, int fine_average, ptrdiff_t n_pieces,
                        Array<float, 4>& out) const {
        const Lattice& lattice = tables.lattice;
        const ptrdiff_t n_pol = samples.shape[3], n_products = count_products(products);
        const ptrdiff_t n_rows = n_pieces > 0 ? out.shape(1) / n_pieces : 0;
        require(samples.shape[4] == lattice.n_antennas &&
                    (n_pol == 2 || (n_pol == 1 && products == MEAN)),
                "samples do not match the plan");
        require(fine_average > 0 && n_fine > 0 && n_fine % fine_average == 0, "bad fine_average");
        require(n_rows > 0 && n_spectra % n_rows == 0, "rows must be of equal length");
        require(has_shape(out, {samples.shape[1] * n_fine / fine_average, n_rows * n_pieces,
                                n_products, lattice.n_beams}) &&
                    (lattice.n_beams == 1 || out.stride(3) == 1) &&
                    (n_products == 1 || out.stride(2) == lattice.n_beams),
                "out does not match samples");
        return {check_inputs(samples, keep, n_spectra, gains),
                products,
                fine_average,
                n_rows,
                n_pieces,
                1,
                out.data(),
                {out.stride(0), out.stride(1)}};
    }

    // Long sums get every lane; short ones share a vector, so that no lane idles. Writing the
    // sums out is counted as half a transform.
    int share_lanes(ptrdiff_t n_sums, ptrdiff_t length) const {
        const auto cost = [&](int lanes) {
            return ceil_divide(n_sums * lanes, kernel.lanes) * (2 * ceil_divide(length, lanes) + 1);
        };
        int best = kernel.lanes;
        if (length < 8 * kernel.lanes)
            for (int lanes = best / 2; lanes >= 1; lanes /= 2)
                if (cost(lanes) < cost(best)) best = lanes;
        return best;
    }

    const Kernel& kernel;
    Tables tables;
    int products;
    Workers workers;
};

// A filter bank in front of a Transform.
class Upchannelizer {
public:
    Upchannelizer(const Transform& spatial, Array<const float, 2, nb::c_contig> taps, int encoding,
                  bool conjugate, bool descending, int n_pol, int fine_average)
        : spatial(spatial), encoding(encoding), conjugate(conjugate),
          window(taps.data(), taps.data() + taps.size()),
          tables({int(taps.shape(1))}, {2 * int(taps.shape(1))}, nullptr, 0),
          bank(make_bank(taps.shape(0), taps.shape(1), descending != conjugate, n_pol,
                         fine_average)),
          workers(spatial.kernel.fine_workspace_bytes(spatial.tables.lattice, bank,
                                                      spatial.products)) {}

    int pieces_per_job() const { return bank.pieces_per_job; }

    void sum_powers(nb::handle held_array, nb::handle array, int fresh_encoding,
                    ptrdiff_t first_spectrum, ptrdiff_t n_spectra, Keep keep, Gains gains,
                    FineGains fine_gains, ptrdiff_t n_pieces, Array<float, 4> out, int n_threads) {
        const Borrowed held(held_array, encoding, conjugate),
            fresh(array, fresh_encoding, conjugate);
        const ptrdiff_t* shape = fresh.samples.shape;
        require(
            fresh_encoding == encoding || (encoding == COMPLEX64 && fresh_encoding == COMPLEX128),
            "samples have another encoding");
        require(shape[2] == 1 && shape[3] == bank.n_pol &&
                    std::equal(shape + 1, shape + 5, held.samples.shape + 1),
                "samples do not match the plan");
        require(first_spectrum >= 0 && n_spectra > 0 &&
                    (first_spectrum + n_spectra + bank.n_taps - 1) * bank.n_fine <=
                        held.samples.shape[0] + shape[0],
                "too few samples");
        require(!fine_gains || has_shape(*fine_gains, {shape[1], bank.n_fine, shape[3], shape[4]}),
                "fine gains do not match samples");
        const FineTask task = {spatial.make_task(fresh.samples, n_spectra, bank.n_fine, keep, gains,
                                                 bank.fine_average, n_pieces, out),
                               held.samples, first_spectrum * bank.n_fine, n_spectra,
                               fine_gains ? (const float*)fine_gains->data() : nullptr};
        const nb::gil_scoped_release released;
        workers.run(shape[1] * ceil_divide(out.shape(1), bank.pieces_per_job), n_threads,
                    [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                        spatial.kernel.sum_fine_powers(spatial.tables.lattice, bank, task, memory,
                                                       first, end);
                    });
    }

private:
    // Staged fine channels should stay in the last cache, and one vector's bins in the first.
    static constexpr ptrdiff_t STAGED_BYTES = 3 << 19, MAX_BINS = 256;

    FilterBank make_bank(int n_taps, int n_fine, bool reversed, int n_pol, int fine_average) {
        require(encoding >= 0 && encoding < N_ENCODINGS && encoding != COMPLEX128,
                "unknown encoding");
        require(n_taps > 0 && n_taps * n_fine <= (1 << 14) && (n_pol == 1 || n_pol == 2),
                "bad filter bank");
        require(fine_average > 0 && n_fine % fine_average == 0, "bad fine_average");
        for (float& weight : window) weight *= field_scale(part_bits(encoding));
        const int phase = n_fine % 2 == 0;
        for (int fine = 0; fine < n_fine; ++fine) {
            const int rising = reversed ? n_fine - 1 - fine : fine;
            const int bin = (rising + n_fine - n_fine / 2) % n_fine;
            slot_of_fine.push_back(tables.lattice.slot_of_beam[2 * bin + phase] - phase * n_fine);
        }
        // Lanes are filled with groups, then with the fine channels of a group, and then with
        // pieces.
        const int lanes = spatial.kernel.lanes, n_groups = n_fine / fine_average;
        const int lanes_per_sum = std::gcd(fine_average, lanes / std::gcd(n_groups, lanes));
        const int n_lanes = n_groups * lanes_per_sum;
        const int n_pieces = n_lanes < 4 * lanes ? lanes / std::gcd(n_lanes, lanes) : 1;
        const ptrdiff_t n_bins = n_pieces * n_fine,
                        bin_bytes = 8 * n_pol * ptrdiff_t(spatial.tables.lattice.n_antennas);
        const int n_steps =
            std::max<ptrdiff_t>(1, std::min(MAX_BINS, STAGED_BYTES / bin_bytes) / n_bins);
        return {n_fine,
                n_taps,
                n_pol,
                window.data(),
                tables.lattice.axes[0],
                phase,
                slot_of_fine.data(),
                fine_average,
                lanes_per_sum,
                n_pieces,
                n_steps};
    }

    const Transform& spatial;
    int encoding;
    bool conjugate;
    std::vector<float> window;
    std::vector<int> slot_of_fine;
    Tables tables;
    FilterBank bank;
    Workers workers;
};
