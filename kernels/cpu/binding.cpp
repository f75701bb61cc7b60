// The Python module. Its classes check every shape, and run the kernel of one instruction set.
#include "bind_flagging.h"
#include "bind_nufft.h"
#include "bind_pairs.h"
#include "bind_powers.h"
#include "bind_tied.h"

using namespace nb::literals;
using Sizes = const std::vector<int>&;

NB_MODULE(_native, module) {
    // A thread that still waits on a pipe at exit holds its engine, which is no leak.
    nb::set_leak_warnings(false);
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const Kernel* kernel : usable_kernels()) names.push_back(kernel->name);
        return names;
    });
    module.def("pair_instruction_sets", [] {
        std::vector<std::string> names;
        for (const PairKernel* kernel : usable_pair_kernels()) names.push_back(kernel->name);
        return names;
    });
    module.def("sum_input_powers", sum_input_powers, "samples"_a, "encoding"_a, "keep"_a,
               "out"_a.noconvert(), "instruction_set"_a);
    nb::class_<Transform>(module, "Transform")
        .def(nb::init<Sizes, Sizes, Cells, int, const std::string&>())
        .def("sum_powers", &Transform::sum_powers, "samples"_a, "encoding"_a, "conjugate"_a,
             "keep"_a.none(), "gains"_a, "fine_average"_a, "n_pieces"_a, "out"_a.noconvert(),
             "n_threads"_a);
    nb::class_<Upchannelizer>(module, "Upchannelizer")
        .def(nb::init<const Transform&, Array<const float, 2, nb::c_contig>, int, bool, bool, int,
                      int>(),
             "spatial"_a, "window"_a, "encoding"_a, "conjugate"_a, "descending"_a, "n_pol"_a,
             "fine_average"_a, nb::keep_alive<1, 2>())
        .def_prop_ro("pieces_per_job", &Upchannelizer::pieces_per_job)
        .def("sum_powers", &Upchannelizer::sum_powers, "held"_a, "samples"_a, "encoding"_a,
             "first_spectrum"_a, "n_spectra"_a, "keep"_a.none(), "gains"_a, "fine_gains"_a.none(),
             "n_pieces"_a, "out"_a.noconvert(), "n_threads"_a);
    nb::class_<Regridder>(module, "Regridder")
        .def(nb::init<Sizes, Sizes, const std::string&>())
        .def("regrid", &Regridder::regrid, "sums"_a, "filters"_a, "starts"_a, "weights"_a,
             "out"_a.noconvert(), "n_threads"_a);
    nb::class_<Tied>(module, "Tied")
        .def(nb::init<int, int, const std::string&>())
        .def("form_beams", &Tied::form_beams, "samples"_a, "encoding"_a, "conjugate"_a,
             "keep"_a.none(), "gains"_a, "steering"_a, "out"_a.noconvert(), "n_threads"_a);
    nb::class_<Pairs>(module, "Pairs")
        .def(nb::init<int, int, int, const std::string&>(), "n_antennas"_a, "n_pol"_a,
             "products"_a, "instruction_set"_a)
        .def("correlate", &Pairs::correlate, "samples"_a, "encoding"_a, "keep"_a.none(), "adds"_a,
             "sums"_a.noconvert(), "n_threads"_a)
        .def("weigh", &Pairs::weigh<float>, "sums"_a, "conjugate"_a, "gains"_a, "earlier"_a.none(),
             "out"_a.noconvert(), "n_threads"_a)
        .def("weigh", &Pairs::weigh<double>, "sums"_a, "conjugate"_a, "gains"_a, "earlier"_a.none(),
             "out"_a.noconvert(), "n_threads"_a);
}
