// How samples are packed, and how an integer field becomes a float.
#ifndef GB_DECODERS_H
#define GB_DECODERS_H

// The same order as ENCODINGS in gpubeam/samples.py.
enum Encoding {
    COMPLEX64,
    COMPLEX128,
    INT8,
    INT16,
    OFFSET4_REAL_HIGH,
    OFFSET4_REAL_LOW,
    INT4_REAL_HIGH,
    INT4_REAL_LOW,
    N_ENCODINGS,
    COMPLEX32 = N_ENCODINGS  // two float16; only the GPU's own fine channels have it
};

// Bits in the real part, and as many in the imaginary.
constexpr int part_bits(int encoding) {
    return encoding == COMPLEX64    ? 32
           : encoding == COMPLEX128 ? 64
           : encoding == INT8       ? 8
           : encoding == INT16      ? 16
           : encoding == COMPLEX32  ? 16
                                    : 4;
}

constexpr bool real_is_high(int encoding) {
    return encoding == OFFSET4_REAL_HIGH || encoding == INT4_REAL_HIGH;
}

// XOR with this turns offset binary into two's complement.
constexpr unsigned sign_flips(int encoding) {
    return encoding == OFFSET4_REAL_HIGH || encoding == OFFSET4_REAL_LOW ? 0x88888888u : 0u;
}

// A field is read by moving it to the top of a 32-bit word, where its sign is the word's, and
// clearing what is below. That multiplies it by 2^(32 - bits), which field_scale undoes; callers
// fold the scale into a gain.
constexpr int field_shift(int first_bit, int bits) { return 32 - bits - first_bit; }
constexpr unsigned field_mask(int bits) { return ~0u << (32 - bits); }
constexpr float field_scale(int bits) { return bits < 32 ? 1.0f / float(1u << (32 - bits)) : 1.0f; }

template <class Word>
inline Word top_field(Word word, int shift, unsigned mask) {
    return (word << shift) & mask;
}

#endif
