// What the classes of the Python module share: the choice of a kernel, and checks of arrays.
#pragma once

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

extern const Kernel portable_kernel, neon_kernel, avx2_kernel, avx512_kernel, wide_kernel;

template <class T, int N, class... Options>
using Array = nb::ndarray<T, nb::ndim<N>, nb::device::cpu, Options...>;
using Complex64 = std::complex<float>;
using Keep = std::optional<Array<const bool, 2>>;
using Gains = Array<const Complex64, 3, nb::c_contig>;

// The kernels that this processor can run, fastest first.
inline std::vector<const Kernel*> usable_kernels() {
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

template <class AnyKernel>
const AnyKernel& find_by_name(const std::vector<const AnyKernel*>& usable,
                              const std::string& name) {
    for (const AnyKernel* kernel : usable)
        if (name == kernel->name) return *kernel;
    throw std::invalid_argument("this processor cannot run the instruction set " + name);
}

inline const Kernel& find_kernel(const std::string& name) {
    return find_by_name(usable_kernels(), name);
}

inline void require(bool condition, const char* message) {
    if (!condition) throw std::invalid_argument(message);
}

inline ptrdiff_t ceil_divide(ptrdiff_t a, ptrdiff_t b) { return (a + b - 1) / b; }

template <class A>
bool has_shape(const A& array, std::initializer_list<ptrdiff_t> shape) {
    return std::equal(shape.begin(), shape.end(), array.shape_ptr());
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

// `keep` has a row for each of `n_times`.
inline Inputs check_inputs(const Samples& samples, const Keep& keep, ptrdiff_t n_times,
                           const Gains& gains) {
    const ptrdiff_t n_channels = samples.shape[1], n_pol = samples.shape[3],
                    n_antennas = samples.shape[4];
    const bool shared_gains = has_shape(gains, {1, n_pol, n_antennas});
    require(shared_gains || has_shape(gains, {n_channels, n_pol, n_antennas}),
            "gains do not match samples");
    require(!keep || has_shape(*keep, {n_times, n_channels}), "keep does not match samples");
    return {samples,
            keep ? keep->data() : nullptr,
            {keep ? keep->stride(0) : 0, keep ? keep->stride(1) : 0},
            reinterpret_cast<const float*>(gains.data()),
            shared_gains ? 0 : 2 * n_pol * n_antennas};
}
