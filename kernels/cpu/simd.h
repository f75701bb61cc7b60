// The compiler's vector types, GB_LANES wide, and the shuffles that the kernel needs.

constexpr int LANES = GB_LANES;

template <class T>
struct Lanes {
    typedef T type __attribute__((vector_size(LANES * sizeof(T))));
};

using Floats = Lanes<float>::type;
using Words = Lanes<uint32_t>::type;
using Ints = Lanes<int32_t>::type;
using Voltage = Complex<Floats>;

// The standard library's would be shared between the instruction sets' builds.
constexpr ptrdiff_t smaller(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }
constexpr ptrdiff_t larger(ptrdiff_t a, ptrdiff_t b) { return a < b ? b : a; }

template <class T>
GB_INLINE T read(const void* address) {
    T value;
    memcpy(&value, address, sizeof value);
    return value;
}

// Lane i of the result is lane Pattern::at(i) of a followed by b.
template <class Pattern, class V, int... I>
GB_INLINE V shuffle(V a, V b, Indices<I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Pattern::at(I)...);
#else
    return __builtin_shuffle(a, b, Ints{Pattern::at(I)...});
#endif
}

template <class Pattern, class V>
GB_INLINE V shuffle(V a, V b) {
    return shuffle<Pattern>(a, b, Range<LANES>{});
}

// Within each group of Group lanes, alternates Run lanes of a and of b, from its lower or upper
// half.
template <int Run, int Group, int Upper>
struct Zip {
    static constexpr int at(int i) {
        const int j = i % Group;
        return i - j + Upper * Group / 2 + j / (2 * Run) * Run + j % Run + j / Run % 2 * LANES;
    }
};

template <int Run, int Group, class V>
GB_INLINE void zip(V& a, V& b) {
    const V lower = shuffle<Zip<Run, Group, 0>>(a, b);
    b = shuffle<Zip<Run, Group, 1>>(a, b);
    a = lower;
}

// The even or the odd lanes of a followed by b.
template <int Odd>
struct Unzip {
    static constexpr int at(int i) { return 2 * i + Odd; }
};

// Lanes 4q to 4q + 3 are the 16 bytes at address(q). Loads place them more cheaply than shuffles.
template <class Address>
GB_INLINE Words read_quads(Address&& address) {
#ifdef __AVX2__
    const auto pair = [&](int q) {
        return _mm256_inserti128_si256(_mm256_castsi128_si256(read<__m128i>(address(q))),
                                       read<__m128i>(address(q + 1)), 1);
    };
#endif
#if GB_LANES == 16 && defined(__AVX512F__)
    // With a full mask, since the plain form draws a false warning from GCC 12.
    return (Words)_mm512_maskz_inserti64x4(0xff, _mm512_castsi256_si512(pair(0)), pair(2), 1);
#elif GB_LANES == 8 && defined(__AVX2__)
    return (Words)pair(0);
#else
    Words quads;
    unroll<LANES / 4>([&](auto q) { memcpy((char*)&quads + 16 * q.value, address(q.value), 16); });
    return quads;
#endif
}

// Transposes each 4 × 4 block of four rows, which needs no move between 128-bit lanes.
template <class V>
GB_INLINE void transpose_quads(V* rows) {
    zip<1, 4>(rows[0], rows[2]);
    zip<1, 4>(rows[1], rows[3]);
    zip<1, 4>(rows[0], rows[1]);
    zip<1, 4>(rows[2], rows[3]);
}

template <class V>
GB_INLINE void transpose(V (&rows)[LANES]) {
    unroll<LANES / 4>([&](auto block) { transpose_quads(rows + 4 * block.value); });
    unroll<LANES>([&](auto row) {
        constexpr int I = decltype(row)::value;
        if constexpr (LANES >= 8 && !(I & 4)) zip<4, 8>(rows[I], rows[I + 4]);
    });
    unroll<LANES>([&](auto row) {
        constexpr int I = decltype(row)::value;
        if constexpr (LANES >= 16 && !(I & 8)) zip<8, 16>(rows[I], rows[I + 8]);
    });
}
