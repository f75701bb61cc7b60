// The Python module: chooses an instruction set, checks every shape, and runs the kernel.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <complex>

#include "../common/decoders.h"
#include "../common/products.h"
#include "tables.h"
#include "workers.h"

namespace nb = nanobind;
using namespace nb::literals;

extern const Kernel portable_kernel, neon_kernel, avx2_kernel, avx512_kernel, wide_kernel;

namespace {

template <class T, int N, class... Options>
using Array = nb::ndarray<T, nb::ndim<N>, nb::device::cpu, Options...>;
using Complex64 = std::complex<float>;

// The kernels that this processor can run, fastest first.
std::vector<const Kernel*> usable_kernels() {
    std::vector<const Kernel*> kernels;
#ifdef GB_HAS_AVX512
    if (__builtin_cpu_supports("avx512f")) kernels.push_back(&avx512_kernel);
#endif
#ifdef GB_HAS_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        kernels.push_back(&avx2_kernel);
#endif
#ifdef GB_HAS_NEON
    kernels.push_back(&neon_kernel);
#endif
#ifdef GB_HAS_PORTABLE
    kernels.push_back(&portable_kernel);
#endif
#ifdef GB_HAS_WIDE
    kernels.push_back(&wide_kernel);
#endif
    return kernels;
}

const Kernel& find_kernel(const std::string& name) {
    for (const Kernel* kernel : usable_kernels())
        if (name == kernel->name) return *kernel;
    throw std::invalid_argument("this processor cannot run the instruction set " + name);
}

void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

// Borrows voltages through the buffer protocol, which allows any strides and alignment.
class Borrowed {
public:
    Samples samples{};

    Borrowed(nb::handle array, int encoding, bool conjugate) {
        require(encoding >= 0 && encoding < N_ENCODINGS, "unknown encoding");
        if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_STRIDES)) throw nb::python_error();
        if (view.ndim != 5 || view.itemsize != part_bits(encoding) / 4) {
            PyBuffer_Release(&view);
            throw std::invalid_argument(
                "samples must have five axes, and one item for each sample");
        }
        samples.data = static_cast<const char*>(view.buf);
        std::copy_n(view.shape, 5, samples.shape);
        std::copy_n(view.strides, 5, samples.strides);
        samples.encoding = encoding;
        samples.conjugate = conjugate;
    }

    ~Borrowed() { PyBuffer_Release(&view); }

private:
    Py_buffer view;
};

// One lattice bound to one kernel. It must be used by one thread at a time.
class Transform {
public:
    Transform(const std::vector<int>& extents, const std::vector<int>& lengths,
              Array<const int, 1, nb::c_contig> cells, int products, const std::string& name)
        : kernel(find_kernel(name)), tables(extents, lengths, cells.data(), cells.size()),
          products(products), workers(kernel.workspace_bytes(tables.lattice, products)) {
        require(products >= MEAN && products <= STOKES_CIRCULAR, "unknown products");
        require(cells.size() > 0 && cells.size() < (1 << 26), "too few or too many antennas");
    }

    void sum_powers(nb::handle array, int encoding, bool conjugate,
                    std::optional<Array<const bool, 2>> keep,
                    Array<const Complex64, 3, nb::c_contig> gains, int fine_average,
                    ptrdiff_t n_pieces, Array<float, 4> out, int n_threads) {
        const Borrowed input(array, encoding, conjugate);
        const Lattice& lattice = tables.lattice;
        const auto [n_times, n_channels, n_fine, n_pol, n_antennas] = input.samples.shape;
        const ptrdiff_t n_products = count_products(products);
        const ptrdiff_t n_rows = n_pieces > 0 ? out.shape(1) / n_pieces : 0;
        require(
            n_antennas == lattice.n_antennas && (n_pol == 2 || (n_pol == 1 && products == MEAN)),
            "samples do not match the plan");
        require(fine_average > 0 && n_fine > 0 && n_fine % fine_average == 0, "bad fine_average");
        require(n_rows > 0 && n_times % n_rows == 0, "rows must be of equal length");
        const bool shared_gains = has_shape(gains, {1, n_pol, n_antennas});
        require(shared_gains || has_shape(gains, {n_channels, n_pol, n_antennas}),
                "gains do not match samples");
        require(!keep || has_shape(*keep, {n_times, n_channels}), "keep does not match samples");
        require(has_shape(out, {n_channels * n_fine / fine_average, n_rows * n_pieces, n_products,
                                lattice.n_beams}) &&
                    (lattice.n_beams == 1 || out.stride(3) == 1) &&
                    (n_products == 1 || out.stride(2) == lattice.n_beams),
                "out does not match samples");

        const ptrdiff_t n_sums = n_rows * n_pieces * (n_fine / fine_average);
        const ptrdiff_t length = ceil_divide(n_times, n_rows * n_pieces) * fine_average;
        const int lanes_per_sum = share_lanes(n_sums, length);
        const PowerTask task = {input.samples,
                                keep ? keep->data() : nullptr,
                                {keep ? keep->stride(0) : 0, keep ? keep->stride(1) : 0},
                                reinterpret_cast<const float*>(gains.data()),
                                shared_gains ? 0 : 2 * n_pol * n_antennas,
                                products,
                                fine_average,
                                n_rows,
                                n_pieces,
                                lanes_per_sum,
                                out.data(),
                                {out.stride(0), out.stride(1)}};
        const nb::gil_scoped_release released;
        workers.run(n_channels * ceil_divide(n_sums * lanes_per_sum, kernel.lanes), n_threads,
                    [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                        kernel.sum_powers(lattice, task, memory, first, end);
                    });
    }

    void upchannelize(nb::handle array, int encoding, bool conjugate,
                      Array<const Complex64, 1, nb::c_contig> window, bool descending,
                      Array<Complex64, 5> out, int n_threads) {
        const Borrowed input(array, encoding, conjugate);
        const Lattice& lattice = tables.lattice;
        const auto [n_times, n_channels, n_fine, n_pol, n_antennas] = input.samples.shape;
        const ptrdiff_t n_spectra = out.shape(0);
        require(products == STOKES_LINEAR, "this plan has no room for voltages");
        require(has_shape(window, {lattice.n_antennas}), "window does not match the plan");
        require(n_fine == 1 && n_times >= (n_spectra - 1) * lattice.n_beams + lattice.n_antennas,
                "too few samples");
        require(has_shape(out, {n_spectra, n_channels, lattice.n_beams, n_pol, n_antennas}) &&
                    (n_antennas == 1 || out.stride(4) == 1),
                "out does not match samples");
        const SpectrumTask task = {
            input.samples,
            reinterpret_cast<const float*>(window.data()),
            descending,
            reinterpret_cast<float*>(out.data()),
            {2 * out.stride(0), 2 * out.stride(1), 2 * out.stride(2), 2 * out.stride(3)}};
        const nb::gil_scoped_release released;
        workers.run(n_spectra * n_channels * ceil_divide(n_antennas, kernel.lanes), n_threads,
                    [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                        kernel.upchannelize(lattice, task, memory, first, end);
                    });
    }

private:
    static ptrdiff_t ceil_divide(ptrdiff_t a, ptrdiff_t b) { return (a + b - 1) / b; }

    template <class A>
    static bool has_shape(const A& array, std::initializer_list<ptrdiff_t> shape) {
        return std::equal(shape.begin(), shape.end(), array.shape_ptr());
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

}  // namespace

NB_MODULE(_native, module) {
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const Kernel* kernel : usable_kernels()) names.push_back(kernel->name);
        return names;
    });
    nb::class_<Transform>(module, "Transform")
        .def(nb::init<const std::vector<int>&, const std::vector<int>&,
                      Array<const int, 1, nb::c_contig>, int, const std::string&>())
        .def("sum_powers", &Transform::sum_powers, "samples"_a, "encoding"_a, "conjugate"_a,
             "keep"_a.none(), "gains"_a, "fine_average"_a, "n_pieces"_a, "out"_a.noconvert(),
             "n_threads"_a)
        .def("upchannelize", &Transform::upchannelize, "samples"_a, "encoding"_a, "conjugate"_a,
             "window"_a, "descending"_a, "out"_a.noconvert(), "n_threads"_a);
}
