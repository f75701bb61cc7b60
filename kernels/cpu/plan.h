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

// Sums of beam powers. Time is cut into `n_rows` equal rows and each row into `n_pieces`.
// Each `fine_average` neighbouring fine channels are summed too.
struct PowerTask {
    Samples samples;
    const bool* keep;  // (time, channel), or null
    ptrdiff_t keep_strides[2];
    const float* gains;     // (channel, pol, antenna, 2)
    ptrdiff_t gain_stride;  // between channels; zero if they share their gains
    int products, fine_average;
    ptrdiff_t n_rows, n_pieces;
    int lanes_per_sum;  // a power of two; the vector's other lanes work on other sums
    float* out;         // (channel × fine / fine_average, row × piece, product, beam)
    ptrdiff_t out_strides[2];
};

// Fine channels. The lattice's "antennas" are the time samples of one spectrum.
struct SpectrumTask {
    Samples samples;
    const float* window;  // (taps × fine, 2)
    bool descending;
    float* out;  // (spectrum, channel, fine, pol, antenna, 2)
    ptrdiff_t out_strides[4];
};

struct Kernel {
    const char* name;
    int lanes;
    // The workspace must be aligned to 64 bytes, and zero when it is first used.
    size_t (*workspace_bytes)(const Lattice&, int products);
    // A job is one channel of lanes / lanes_per_sum sums.
    void (*sum_powers)(const Lattice&, const PowerTask&, void*, ptrdiff_t first, ptrdiff_t end);
    // A job is `lanes` antennas of one spectrum of one channel.
    void (*upchannelize)(const Lattice&, const SpectrumTask&, void*, ptrdiff_t first,
                         ptrdiff_t end);
};
