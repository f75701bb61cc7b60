// A stream's time runs through the `held` samples that earlier blocks left, and on into the
// `fresh` ones. Held samples stay packed, with axes (time, channel, pol, antenna).
//
// Before a block's work, its first samples are copied to the end of the held ones. So a spectrum
// that begins among the held samples also ends among them, and no kernel reads across the seam.
#ifndef GB_STRETCH_CUH
#define GB_STRETCH_CUH

#include "samples.cuh"

// One input's samples in one spectrum.
struct Stretch {
    const char* first;
    long long time_stride, part_stride;
    bool is_held, whole;

    GB_INLINE Stretch(const Samples& held, const Samples& fresh, int start, int channel, int pol,
                      int antenna) {
        is_held = start < held.n_times;
        whole = is_held || fresh.whole;
        time_stride = is_held ? held.time_stride : fresh.time_stride;
        part_stride = fresh.part_stride;
        first = is_held ? held.snapshot(start, channel, 0, pol) + antenna * held.antenna_stride
                        : fresh.snapshot(start - held.n_times, channel, 0, pol) +
                              antenna * fresh.antenna_stride;
    }

    // Samples that came as complex128 are held as complex64.
    GB_INLINE int encoding(int of_fresh) const {
        return is_held && of_fresh == COMPLEX128 ? COMPLEX64 : of_fresh;
    }
};

#endif
