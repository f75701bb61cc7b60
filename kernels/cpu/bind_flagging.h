// The Python function that sums each input's powers for the flagger.
#pragma once

#include "binding.h"

inline void sum_input_powers(nb::handle array, int encoding,
                             Array<const bool, 2, nb::c_contig> keep,
                             Array<double, 4, nb::c_contig> out, const std::string& name) {
    const Kernel& kernel = find_kernel(name);
    const Borrowed input(array, encoding, false);
    const ptrdiff_t* shape = input.samples.shape;
    require(shape[0] <= LONGEST_WINDOW && shape[2] == 1, "samples must be one window");
    require(has_shape(keep, {shape[1], shape[0]}), "keep does not match samples");
    require(has_shape(out, {2, shape[1], shape[3], shape[4]}), "out does not match samples");
    const nb::gil_scoped_release released;
    kernel.sum_input_powers(input.samples, keep.data(), out.data());
}
