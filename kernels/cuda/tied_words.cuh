// How tied.cu holds samples in shared memory. A word has PER_WORD neighbouring antennas: integer
// samples packed into 32 bits, or one complex sample.
//
// Where words do not lie whole and aligned in memory, `gather_word` puts them together.
#include "samples.cuh"

#if IS_INTEGER

using Word = unsigned;
constexpr int SAMPLE_BITS = 2 * part_bits(ENCODING), PER_WORD = 32 / SAMPLE_BITS;

// `n_left` counts the antennas from the word's first to the array's last.
GB_INLINE Word gather_word(const Samples& samples, const char* at, int n_left) {
    Word word = 0;
    unroll<PER_WORD>([&](auto i) {
        if (i.value >= n_left) return;
        const char* sample = at + i.value * samples.antenna_stride;
        word |= fetch(ENCODING, false, sample, samples.part_stride).bits << i.value * SAMPLE_BITS;
    });
    return word;
}

// As in chain_fine.cuh, a field among a word's lowest 24 bits needs only an AND to be a subnormal
// float. One multiply-add then takes off the offset, and leaves the value times UNPACKED_SCALE.
constexpr float UNPACKED_SCALE = 0x1p-24f;

template <int FirstBit>
GB_INLINE float unpack_field(Word word) {
    constexpr int BITS = SAMPLE_BITS / 2;
    constexpr int SHIFT = FirstBit + BITS > 24 ? 16 : 0;  // brings it into the lowest 24 bits
    constexpr int PLACE = FirstBit - SHIFT;
    constexpr Word ONES = (1u << BITS) - 1;
    constexpr Word LOWEST_BITS = ~0u / ONES;  // of every field in the word
    constexpr Word SIGN_BITS = LOWEST_BITS << (BITS - 1);
    // The lowest bit of a subnormal float is worth 2⁻¹⁴⁹.
    constexpr float WEIGHT = UNPACKED_SCALE * 0x1p149 / (1 << PLACE);
    const Word in_offset_binary = sign_flips(ENCODING) ? word : word ^ SIGN_BITS;
    const float field = __uint_as_float((in_offset_binary >> SHIFT) & (ONES << PLACE));
    return multiply_add_subnormal(field, WEIGHT, -UNPACKED_SCALE * (1 << (BITS - 1)));
}

template <int Sample>
GB_INLINE Voltage unpack(Word word) {
    const float low = unpack_field<Sample * SAMPLE_BITS>(word);
    const float high = unpack_field<Sample * SAMPLE_BITS + SAMPLE_BITS / 2>(word);
    return real_is_high(ENCODING) ? Voltage{high, low} : Voltage{low, high};
}

#else

using Word = Voltage;
constexpr int PER_WORD = 1;
constexpr float UNPACKED_SCALE = 1;

GB_INLINE Word gather_word(const Samples& samples, const char* at, int) {
    return fetch(samples.encoding, false, at, samples.part_stride).value;
}

template <int>
GB_INLINE Voltage unpack(Word word) {
    return word;
}

#endif
