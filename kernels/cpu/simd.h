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

template <class T>
GB_INLINE T read(const void* address) {
    T value;
    memcpy(&value, address, sizeof value);
    return value;
}

// Lane i of the result is lane Pattern::at(i) of a followed by b.
template <class Pattern, class V, int... I>
GB_INLINE V shuffle(V a, V b, std::integer_sequence<int, I...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, Pattern::at(I)...);
#else
    return __builtin_shuffle(a, b, Ints{Pattern::at(I)...});
#endif
}

template <class Pattern, class V>
GB_INLINE V shuffle(V a, V b) {
    return shuffle<Pattern>(a, b, std::make_integer_sequence<int, LANES>{});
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

// Transposes 4 × 4 blocks, which needs no move between 128-bit lanes, and then the blocks.
template <class V>
GB_INLINE void transpose(V (&rows)[LANES]) {
    unroll<LANES / 4>([&](auto block) {
        V* r = rows + 4 * block.value;
        zip<1, 4>(r[0], r[2]);
        zip<1, 4>(r[1], r[3]);
        zip<1, 4>(r[0], r[1]);
        zip<1, 4>(r[2], r[3]);
    });
    unroll<LANES>([&](auto row) {
        constexpr int I = decltype(row)::value;
        if constexpr (LANES >= 8 && !(I & 4)) zip<4, 8>(rows[I], rows[I + 4]);
    });
    unroll<LANES>([&](auto row) {
        constexpr int I = decltype(row)::value;
        if constexpr (LANES >= 16 && !(I & 8)) zip<8, 16>(rows[I], rows[I + 8]);
    });
}
