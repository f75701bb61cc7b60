// A stream's time runs through the `held` samples that earlier blocks left, and on into the
// `fresh` ones. Held samples stay packed, with axes (time, channel, pol, antenna).
#ifndef GB_JOINED_CUH
#define GB_JOINED_CUH

#include "samples.cuh"

// One input's samples, as one series.
struct Joined {
    const Samples &held, &fresh;
    const char *held_start, *fresh_start;

    GB_INLINE Joined(const Samples& held, const Samples& fresh, int channel, int pol, int antenna)
        : held(held), fresh(fresh),
          held_start(held.snapshot(0, channel, 0, pol) + antenna * held.antenna_stride),
          fresh_start(fresh.snapshot(0, channel, 0, pol) + antenna * fresh.antenna_stride) {}

    // `encoding` is that of the fresh samples. Where that is complex128, the held are complex64.
    GB_INLINE Packed fetch_at(int encoding, int time) const {
        const bool is_held = time < held.n_times;
        const char* at = is_held ? held_start + time * held.time_stride
                                 : fresh_start + (time - held.n_times) * fresh.time_stride;
        return fetch(is_held && encoding == COMPLEX128 ? COMPLEX64 : encoding,
                     is_held || fresh.whole, at, fresh.part_stride);
    }

    GB_INLINE Voltage read(int encoding, int time) const {
        return decode(encoding, fetch_at(encoding, time), fresh.imaginary_sign());
    }
};

#endif
