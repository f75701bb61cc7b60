// What the driver hands to the SIMD kernel. Plain structures only: the kernel is compiled once
// for each instruction set, and shared inline code could be linked from the wrong one.
#pragma once

#include <stddef.h>
#include <stdint.h>

constexpr int MAX_LANES = 16, MAX_PASSES = 12;

// The lengths that have an unrolled transform. The longer ones serve only as a first pass with
// built-in twiddles.
constexpr int MAX_TABLE_RADIX = 16;
#ifdef __SANITIZE_ADDRESS__
// Instrumented, the long ones take many minutes to compile. These reach the same templates.
constexpr int RADICES[] = {1, 2, 3, 4, 5, 6, 8};
#else
constexpr int RADICES[] = {1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16, 20, 24, 32};
#endif
constexpr int N_RADICES = sizeof(RADICES) / sizeof(int);

// A transform of `extent` inputs padded to `length` is done as `phases` transforms of `span`
// points, where phase s gives the bins s, s + phases, ...; so the padding is never touched.
// Each pass splits a block into `radix` blocks, and all butterflies of a block share twiddles.
struct Axis {
    int extent, length, span, phases, n_passes;
    int radix_index[MAX_PASSES];
    const float* twiddles[MAX_PASSES];  // (block, radix, 2)
};

// An antenna that is added onto a cell which already has one.
struct Extra {
    int cell, antenna;
};

struct Lattice {
    int n_axes, n_antennas, n_cells, n_beams, n_extras;
    Axis axes[3];
    const int* antenna_of_cell;  // in C order of the extents; -1 where empty
    const Extra* extras;         // sorted by cell
    const int* slot_of_beam;     // where the passes leave each beam
};

// Voltages with axes (time, channel, fine, pol, antenna). Strides are in bytes.
struct Samples {
    const char* data;
    ptrdiff_t shape[5], strides[5];
    int encoding;
    bool conjugate;
};

struct Inputs {
    Samples samples;
    const bool* keep;  // (time, channel), or null
    ptrdiff_t keep_strides[2];
    const float* gains;     // (channel, pol, antenna, 2)
    ptrdiff_t gain_stride;  // between channels; zero if they share their gains
};

// Sums of beam powers. Time is cut into `n_rows` equal rows and each row into `n_pieces`.
// Each `fine_average` neighbouring fine channels are summed too.
struct PowerTask : Inputs {
    int products, fine_average;
    ptrdiff_t n_rows, n_pieces;
    int lanes_per_sum;  // a power of two; the vector's other lanes work on other sums
    float* out;         // (channel × fine / fine_average, row × piece, product, beam)
    ptrdiff_t out_strides[2];
};

// How coarse channels are split, and how a job lays their fine channels over the lanes.
struct FilterBank {
    int n_fine, n_taps, n_pol;
    const float* window;      // (tap, fine): real, and times the field_scale of the samples
    Axis axis;                // n_fine points padded to twice that
    int phase;                // of the axis: 1 for the half bins of an even n_fine
    const int* slot_of_fine;  // where that phase leaves each fine channel of the output
    int fine_average, lanes_per_sum;
    int pieces_per_job;  // more than one if the sums of one piece would leave lanes idle
    int n_steps;         // spectra of each piece that are staged together
};

// Sums of the powers of fine channels. Time runs through `held`, and on into `powers.samples`.
// Both have one fine channel; `powers.keep` and the rows count spectra.
struct FineTask {
    PowerTask powers;
    Samples held;
    ptrdiff_t first_time, n_spectra;
    const float* fine_gains;  // (channel, fine, pol, antenna, 2), besides `powers.gains`; or null
};

// The fine grid of a non-uniform FFT. There are always three axes; an absent one has one point.
struct FineGrid {
    int n_phases, widths[3], n_points[3];
    int n_axes, n_weights;  // of the axes that are present: the starts and weights of one beam
    const int* offsets[3];  // of each point, in floats, with the first `width` again at the end
};

struct NufftTask {
    const float* sums;  // (channel, row, FFT beam)
    ptrdiff_t n_channels, n_rows, n_beams;
    ptrdiff_t channels_per_job;  // more than one if a channel's rows would leave most lanes idle
    const float* filters;        // (phase, FFT beam, 2)
    const int* starts;           // (channel, beam, axis)
    const float* weights;        // (channel, beam, point)
    float* out;                  // (channel, row, beam)
};

// Vectors of time samples in a job of tied-array beams.
constexpr int TIED_VECTORS = 2;

struct TiedTask : Inputs {
    const float* steering;  // (channel, antenna, beam, 2)
    ptrdiff_t n_beams;
    float* out;  // (time, channel, pol, beam, 2)
};

// For the flagger. `keep` is (channel, time), and `out` is (2, channel, pol, antenna).
using SumInputPowers = void(const Samples&, const bool* keep, double* out);
// The name of one instruction set's copy. It takes two steps to expand GB_NAME first.
#define GB_INPUT_POWERS_(name) name##_sum_input_powers
#define GB_INPUT_POWERS(name) GB_INPUT_POWERS_(name)
constexpr ptrdiff_t LONGEST_WINDOW = 511;  // samples, whose 4-bit powers add up in 16 bits

// Each function does the jobs from `first` to `end` in a workspace of one thread, which must be
// aligned to 64 bytes, and zero when it is first used.
struct Kernel {
    const char* name;
    int lanes;
    // A job is one channel of lanes / lanes_per_sum sums.
    size_t (*power_workspace_bytes)(const Lattice&, int products);
    void (*sum_powers)(const Lattice&, const PowerTask&, void*, ptrdiff_t first, ptrdiff_t end);
    // A job is one coarse channel of pieces_per_job pieces.
    size_t (*fine_workspace_bytes)(const Lattice&, const FilterBank&, int products);
    void (*sum_fine_powers)(const Lattice&, const FilterBank&, const FineTask&, void*,
                            ptrdiff_t first, ptrdiff_t end);
    // A job is up to `lanes` rows of one channel, or all rows of channels_per_job channels.
    size_t (*nufft_workspace_bytes)(const Lattice&, const FineGrid&);
    void (*regrid)(const Lattice&, const FineGrid&, const NufftTask&, void*, ptrdiff_t first,
                   ptrdiff_t end);
    // A job is TIED_VECTORS × lanes time samples of one channel.
    size_t (*tied_workspace_bytes)(ptrdiff_t n_antennas, ptrdiff_t n_beams);
    void (*tie)(const TiedTask&, void*, ptrdiff_t first, ptrdiff_t end);
    // This one does all its work at once, and needs no workspace.
    SumInputPowers* sum_input_powers;
};
