// A short outer axis, padded to twice its span, sums lags in the place of powers.

// More lags and their voltages would not fit in sixteen registers.
constexpr int MAX_LAGS = 6;

bool sums_lags(const Lattice& lattice) {
    const Axis& axis = lattice.axes[0];
    return lattice.n_axes > 1 && axis.phases == 2 && axis.span <= MAX_LAGS;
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

// Adds the lags between two pols, Σ_j x[j + m] conj(y[j]), to sums (part, n_columns, 2 span), whose
// parts are the real and the imaginary. Lag m is at m mod 2 span.
__attribute__((flatten)) void cross_correlate(int span, const Voltage* x, const Voltage* y,
                                              ptrdiff_t stride, ptrdiff_t n_columns, Floats* sums) {
    with_span(span, [&](auto length) {
        constexpr int N = decltype(length)::value;
        Floats* imaginary = sums + n_columns * 2 * N;
        for (const Voltage* end = x + n_columns; x < end;
             ++x, ++y, sums += 2 * N, imaginary += 2 * N) {
            Voltage second[N];
            unroll<N>([&](auto n) { second[n.value] = y[n.value * stride]; });
            unroll<2 * N - 1>([&](auto lag) {
                constexpr int M = decltype(lag)::value - (N - 1), PLACE = M < 0 ? 2 * N + M : M;
                Voltage terms = {-Floats{}, -Floats{}};  // adding -0 compiles to nothing
                unroll<(M < 0 ? N + M : N - M)>([&](auto term) {
                    // References, since GCC would copy through the stack, which stalls.
                    const Voltage& a = x[(term.value + larger(M, 0)) * stride];
                    const Voltage& b = second[term.value - smaller(M, 0)];
                    terms = {terms.re + a.re * b.re + a.im * b.im,
                             terms.im + a.im * b.re - a.re * b.im};
                });
                sums[PLACE] += terms.re;
                imaginary[PLACE] += terms.im;
            });
        }
    });
}

// Replaces the powers of two pols, followed by the lags between them, by twice I, Q, U and V.
__attribute__((flatten)) void finish_stokes(int span, int products, Floats* sums,
                                            ptrdiff_t n_beams) {
    with_span(span, [&](auto length) {
        constexpr int N = decltype(length)::value;
        for (const Floats* end = sums + n_beams; sums < end; sums += 2 * N) {
            const auto lag = [&](int m) {
                return Voltage{sums[2 * n_beams + m], sums[3 * n_beams + m]};
            };
            Voltage cross[2 * N];
            dft<N, 0, Floats>([&](int m) { return lag(m) + lag(N + m); },
                              [&](int k, Voltage z) { cross[k] = z; });
            dft<N, 1, Floats>([&](int m) { return lag(m) - lag(N + m); },
                              [&](int k, Voltage z) { cross[N + k] = z; });
            for (int slot = 0; slot < 2 * N; ++slot) {
                const Floats xx = sums[slot], yy = sums[n_beams + slot];
                sums[slot] = xx + yy;
                sums[difference_place(products) * n_beams + slot] = xx - yy;
                sums[cross_place(products) * n_beams + slot] = cross[slot].re * 2.0f;
                sums[(cross_place(products) + 1) * n_beams + slot] = cross[slot].im * 2.0f;
            }
        }
    });
}
