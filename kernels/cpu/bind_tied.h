// The Python class that forms tied-array voltage beams.
#pragma once

#include "binding.h"

class Tied {
public:
    Tied(int n_antennas, int n_beams, const std::string& name)
        : kernel(find_kernel(name)), n_antennas(n_antennas), n_beams(n_beams),
          workers(kernel.tied_workspace_bytes(n_antennas, n_beams)) {
        require(n_antennas > 0 && n_beams > 0, "there must be antennas and beams");
    }

    void form_beams(nb::handle array, int encoding, bool conjugate, Keep keep, Gains gains,
                    Array<const Complex64, 3, nb::c_contig> steering,
                    Array<Complex64, 4, nb::c_contig> out, int n_threads) {
        const Borrowed input(array, encoding, conjugate);
        const ptrdiff_t* shape = input.samples.shape;
        const ptrdiff_t n_times = shape[0], n_channels = shape[1], n_pol = shape[3];
        require(shape[2] == 1 && (n_pol == 1 || n_pol == 2) && shape[4] == n_antennas,
                "samples do not match the plan");
        require(has_shape(steering, {n_channels, n_antennas, n_beams}),
                "steering does not match samples");
        require(has_shape(out, {n_times, n_channels, n_pol, n_beams}),
                "out does not match samples");
        const TiedTask task = {check_inputs(input.samples, keep, n_times, gains),
                               reinterpret_cast<const float*>(steering.data()), n_beams,
                               reinterpret_cast<float*>(out.data())};
        const nb::gil_scoped_release released;
        workers.run(n_channels * ceil_divide(n_times, TIED_VECTORS * kernel.lanes), n_threads,
                    [&](void* memory, ptrdiff_t first, ptrdiff_t end) {
                        kernel.tie(task, memory, first, end);
                    });
    }

private:
    const Kernel& kernel;
    ptrdiff_t n_antennas, n_beams;
    Workers workers;
};
