// A short outer axis, padded to twice its span, sums lags in the place of powers.

// More lags and their voltages would not fit in sixteen registers.
constexpr int MAX_LAGS = 6;

bool sums_lags(const Lattice& lattice, int products) {
    const Axis& axis = lattice.axes[0];
    return lattice.n_axes > 1 && axis.phases == 2 && axis.span <= MAX_LAGS &&
           products < STOKES_LINEAR;
}

// Calls body(Index<span>), for a span up to MAX_LAGS.
template <class Body>
GB_INLINE void with_span(int span, Body&& body) {
    unroll<N_RADICES>([&](auto index) {
        constexpr int N = RADICES[decltype(index)::value];
        if constexpr (N <= MAX_LAGS)
            if (span == N) body(Index<N>{});
    });
}

// Adds the lags of the columns of in (span, stride) to sums (n_columns, span).
__attribute__((flatten)) void correlate(int span, const Voltage* in, ptrdiff_t stride,
                                        ptrdiff_t n_columns, Floats* sums) {
    with_span(span, [&](auto length) {
        constexpr int N = decltype(length)::value;
        for (const Voltage* end = in + n_columns; in < end; ++in, sums += 2 * N) {
            Voltage x[N], lags[N];
            unroll<N>([&](auto n) {
                x[n.value] = in[n.value * stride];
                lags[n.value] = {sums[2 * n.value], sums[2 * n.value + 1]};
            });
            add_lags(x, lags);
            unroll<N>([&](auto n) {
                sums[2 * n.value] = lags[n.value].re;
                sums[2 * n.value + 1] = lags[n.value].im;
            });
        }
    });
}

// Replaces summed lags by the powers that `transform` would have left there.
__attribute__((flatten)) void finish_lags(int span, Floats* sums, ptrdiff_t n_beams) {
    with_span(span, [&](auto length) {
        constexpr int N = decltype(length)::value;
        for (const Floats* end = sums + n_beams; sums < end; sums += 2 * N) {
            Voltage lags[N];
            unroll<N>([&](auto n) { lags[n.value] = {sums[2 * n.value], sums[2 * n.value + 1]}; });
            powers_of_lags(lags,
                           [&](int half, int k, Floats power) { sums[half * N + k] = power; });
        }
    });
}
