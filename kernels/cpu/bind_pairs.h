// The Python class that correlates 4-bit and 8-bit samples as integers.
#pragma once

#include <type_traits>

#include "binding.h"
#include "pair_plan.h"

extern const PairKernel vnni_pair_kernel, avx2_pair_kernel, neon_pair_kernel, portable_pair_kernel,
    wide_pair_kernel;

// The kernels that this processor can run, fastest first.
inline std::vector<const PairKernel*> usable_pair_kernels() {
    std::vector<const PairKernel*> kernels;
#ifdef GB_HAS_VNNI_PAIRS
    if (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vnni"))
        kernels.push_back(&vnni_pair_kernel);
#endif
#ifdef GB_HAS_AVX2_PAIRS
    if (__builtin_cpu_supports("avx2")) kernels.push_back(&avx2_pair_kernel);
#endif
#ifdef GB_HAS_NEON_PAIRS
    kernels.push_back(&neon_pair_kernel);
#endif
#ifdef GB_HAS_PORTABLE_PAIRS
    kernels.push_back(&portable_pair_kernel);
#endif
#ifdef GB_HAS_WIDE_PAIRS
    kernels.push_back(&wide_pair_kernel);
#endif
    return kernels;
}

inline const PairKernel& find_pair_kernel(const std::string& name) {
    return find_by_name(usable_pair_kernels(), name);
}

class Pairs {
public:
    Pairs(int n_antennas, int n_pol, int products, const std::string& name)
        : kernel(find_pair_kernel(name)), n_antennas(n_antennas), n_pol(n_pol), products(products),
          n_matrices(products >= STOKES_LINEAR ? 1 : n_pol),
          n_inputs(products >= STOKES_LINEAR ? 2 * this->n_antennas : n_antennas),
          correlators(kernel.workspace_bytes(n_inputs)), weighers(0) {
        require(n_antennas > 0, "there must be antennas");
        require(products >= MEAN && products <= STOKES_CIRCULAR, "unknown products");
        require(n_pol == 2 || (n_pol == 1 && products == MEAN), "products do not match n_pol");
    }

    // `sums` is as in PairTask. The caller keeps them so short that they cannot overflow.
    void correlate(nb::handle array, int encoding, Keep keep, bool adds,
                   Array<int32_t, 6, nb::c_contig> sums, int n_threads) {
        const Borrowed input(array, encoding, false);
        const ptrdiff_t* shape = input.samples.shape;
        const ptrdiff_t n_times = shape[0];
        const ptrdiff_t n_channels = shape[1];
        const ptrdiff_t n_rows = sums.shape(1);
        require(part_bits(encoding) <= 8, "samples must have 4 or 8 bits");
        require(shape[2] == 1 && shape[3] == n_pol && shape[4] == n_antennas,
                "samples do not match the plan");
        require(has_shape(sums, {n_channels, n_rows, n_matrices, 2, n_inputs, n_inputs}),
                "sums do not match samples");
        require(n_rows > 0 && n_times > 0 && n_times % n_rows == 0, "rows must share the times");
        require(!keep || has_shape(*keep, {n_times, n_channels}), "keep does not match samples");
        const ptrdiff_t n_all = n_channels * n_rows * n_matrices;
        const PairTask task = {input.samples,
                               keep ? keep->data() : nullptr,
                               {keep ? keep->stride(0) : 0, keep ? keep->stride(1) : 0},
                               n_rows,
                               n_matrices,
                               n_inputs,
                               count_shares(n_all, n_threads),
                               adds,
                               sums.data()};
        const nb::gil_scoped_release released;
        correlators.run(n_all * task.n_shares, n_threads,
                        [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                            kernel.correlate(task, memory, first, end);
                        });
    }

    // As in WeighTask, but with one axis for both antennas.
    template <class Real>
    void weigh(Array<const int32_t, 6, nb::c_contig> sums, bool conjugate, Gains gains,
               std::optional<Array<const double, 4, nb::c_contig>> earlier, Array<Real, 4> out,
               int n_threads) {
        const ptrdiff_t n_channels = sums.shape(0);
        const ptrdiff_t n_rows = sums.shape(1);
        const ptrdiff_t n_products = count_products(products);
        const ptrdiff_t n_pairs = n_antennas * n_antennas;
        const bool shared_gains = has_shape(gains, {1, n_pol, n_antennas});
        require(has_shape(sums, {n_channels, n_rows, n_matrices, 2, n_inputs, n_inputs}),
                "sums do not match the plan");
        require(shared_gains || has_shape(gains, {n_channels, n_pol, n_antennas}),
                "gains do not match sums");
        require(has_shape(out, {n_channels, n_rows, n_products, n_pairs}),
                "out does not match sums");
        require(n_pairs == 1 || out.stride(3) == 1, "out's pairs must be contiguous");
        require(n_products == 1 || out.stride(2) == n_pairs, "out's products must be contiguous");
        require(!earlier || has_shape(*earlier, {n_channels, n_rows, n_products, n_pairs}),
                "earlier does not match sums");
        WeighTask task = {sums.data(),
                          n_rows,
                          n_matrices,
                          n_inputs,
                          n_antennas,
                          n_pol,
                          products,
                          conjugate,
                          reinterpret_cast<const float*>(gains.data()),
                          shared_gains ? 0 : 2 * n_pol * n_antennas,
                          earlier ? earlier->data() : nullptr,
                          nullptr,
                          nullptr,
                          {out.stride(0), out.stride(1)}};
        if constexpr (std::is_same_v<Real, float>)
            task.out = out.data();
        else
            task.out_in_double = out.data();
        const ptrdiff_t n_jobs = n_channels * n_rows * ceil_divide(n_antennas, kernel.lanes);
        const nb::gil_scoped_release released;
        weighers.run(n_jobs, n_threads, [&](void*, ptrdiff_t first, ptrdiff_t end) {
            kernel.weigh(task, first, end);
        });
    }

private:
    // Each share of a matrix decodes all its inputs, which pays only if it has so many of its own.
    static constexpr ptrdiff_t MIN_SHARE = 64;

    // Threads share matrices only if there are too few to go round.
    ptrdiff_t count_shares(ptrdiff_t n_all, int n_threads) const {
        const ptrdiff_t wanted = n_threads / std::max<ptrdiff_t>(1, n_all);
        return std::max<ptrdiff_t>(1, std::min(wanted, n_inputs / MIN_SHARE));
    }

    const PairKernel& kernel;
    ptrdiff_t n_antennas;
    int n_pol, products;
    ptrdiff_t n_matrices, n_inputs;
    Workers correlators, weighers;
};
