// How each instruction set multiplies small integers and adds up the products, exactly.
//
// A 32-bit lane holds one input's values at as many neighbouring times as an `Item` leaves room
// for. `add` multiplies each lane of `right`, item by item, by the one lane at `left`, and adds the
// products to that lane's partial sum. After at most STEPS calls, `finish` turns the partial sums
// into 32-bit integers.
//
// NibbleMultiplier is for sums and differences of two 4-bit numbers, from -16 to 15.
// ByteMultiplier is for those of two 8-bit numbers, from -256 to 255.

constexpr int STEPS = 32;

GB_INLINE Words repeat(const void* lane) { return Words{} + read<uint32_t>(lane); }

// x86 multiplies bytes only as unsigned times signed, so OFFSET is added to the left ones.
template <class ItemType, class PartialType, int Offset = 0>
struct Multiplier {
    using Item = ItemType;
    using Partial = PartialType;
    static constexpr int OFFSET = Offset;
    static constexpr int TIMES = 4 / sizeof(Item);  // in a lane
    static constexpr bool IN_FLOATS = false;

    static GB_INLINE Ints finish(Partial sums) { return (Ints)sums; }
};

#if GB_LANES == 16 && defined(__AVX512VNNI__)

struct NibbleMultiplier : Multiplier<int8_t, Ints, 16> {
    static GB_INLINE Ints add(Ints sums, const void* left, Words right) {
        return (Ints)_mm512_dpbusd_epi32((__m512i)sums, (__m512i)repeat(left), (__m512i)right);
    }
};

struct ByteMultiplier : Multiplier<int16_t, Ints> {
    static GB_INLINE Ints add(Ints sums, const void* left, Words right) {
        return (Ints)_mm512_dpwssd_epi32((__m512i)sums, (__m512i)repeat(left), (__m512i)right);
    }
};

#elif GB_LANES == 8 && defined(__AVX2__)

typedef int16_t Shorts __attribute__((vector_size(sizeof(Words))));

// Each half of a lane has a 16-bit sum, to which a step adds two products of at most 30 × 15.
struct NibbleMultiplier : Multiplier<int8_t, Shorts, 16> {
    static_assert(STEPS * 2 * 30 * 15 <= INT16_MAX);

    static GB_INLINE Shorts add(Shorts sums, const void* left, Words right) {
        return sums + (Shorts)_mm256_maddubs_epi16((__m256i)repeat(left), (__m256i)right);
    }

    static GB_INLINE Ints finish(Shorts sums) {
        return (Ints)_mm256_madd_epi16((__m256i)sums, _mm256_set1_epi16(1));
    }
};

struct ByteMultiplier : Multiplier<int16_t, Ints> {
    static GB_INLINE Ints add(Ints sums, const void* left, Words right) {
        return sums + (Ints)_mm256_madd_epi16((__m256i)repeat(left), (__m256i)right);
    }
};

#elif GB_LANES == 4 && defined(__SSE2__)

struct ByteMultiplier : Multiplier<int16_t, Ints> {
    static GB_INLINE Ints add(Ints sums, const void* left, Words right) {
        return sums + (Ints)_mm_madd_epi16((__m128i)repeat(left), (__m128i)right);
    }
};

using NibbleMultiplier = ByteMultiplier;

#else

// Every processor multiplies floats fast, and they hold integers exactly up to 2^24.
struct ByteMultiplier : Multiplier<int32_t, Floats> {
    static_assert(STEPS * 256 * 256 <= 1 << 24);
    static constexpr bool IN_FLOATS = true;

    static GB_INLINE Floats add(Floats sums, const void* left, Words right) {
        return sums + read<float>(left) * (Floats)right;
    }

    static GB_INLINE Ints finish(Floats sums) { return __builtin_convertvector(sums, Ints); }
};

using NibbleMultiplier = ByteMultiplier;

#endif
