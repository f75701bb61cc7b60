// Small DFTs, unrolled at compile time, on floats (CUDA) or vectors of floats (CPU).
// NVRTC has no standard library, so nothing is included here.
#ifndef GB_BUTTERFLIES_H
#define GB_BUTTERFLIES_H

#ifdef __CUDACC__
#define GB_INLINE __device__ __forceinline__
#else
#define GB_INLINE inline __attribute__((always_inline))
#endif

template <class T>
struct alignas(sizeof(T) == 4 ? 8 : sizeof(T)) Complex {
    T re, im;
};

template <class T>
GB_INLINE Complex<T> operator+(Complex<T> a, Complex<T> b) {
    return {a.re + b.re, a.im + b.im};
}

template <class T>
GB_INLINE Complex<T> operator-(Complex<T> a, Complex<T> b) {
    return {a.re - b.re, a.im - b.im};
}

template <class T>
GB_INLINE Complex<T> operator*(Complex<T> a, float b) {
    return {a.re * b, a.im * b};
}

template <class T>
GB_INLINE Complex<T> operator*(Complex<T> a, Complex<float> b) {
    return {a.re * b.re - a.im * b.im, a.im * b.re + a.re * b.im};
}

// sum + |x|², as two fused multiply-adds.
template <class T>
GB_INLINE T add_power(T sum, Complex<T> x) {
    return sum + x.re * x.re + x.im * x.im;
}

// Adds |x|² + |y|², |x|² - |y|², 2 Re(x y*) and 2 Im(x y*): twice I, Q, U and V of linear feeds.
template <class T>
GB_INLINE void add_stokes(Complex<T> x, Complex<T> y, T& i, T& q, T& u, T& v) {
    const T xx = x.re * x.re + x.im * x.im, yy = y.re * y.re + y.im * y.im;
    i += xx + yy;
    q += xx - yy;
    u += (x.re * y.re + x.im * y.im) * 2.0f;
    v += (x.im * y.re - x.re * y.im) * 2.0f;
}

template <int I>
struct Index {
    static constexpr int value = I;
};

// Range<N> is an Indices<0, ..., N - 1>.
template <int... I>
struct Indices {};
template <int N, int... I>
struct Range : Range<N - 1, N - 1, I...> {};
template <int... I>
struct Range<0, I...> : Indices<I...> {};

template <class Body, int... I>
GB_INLINE void for_each(Body&& body, Indices<I...>) {
    (body(Index<I>{}), ...);
}

// Calls body(Index<0>) ... body(Index<N - 1>), so that the index is a constant in each call.
template <int N, class Body>
GB_INLINE void unroll(Body&& body) {
    for_each(body, Range<N>{});
}

// cos(2π numerator / denominator) by its series, for use at compile time.
constexpr double cosine(int numerator, int denominator) {
    const double turns = double(numerator % denominator) / denominator;
    const double angle = 6.283185307179586 * (turns > 0.5 ? turns - 1 : turns);
    double term = 1, sum = 1;
    for (int n = 2; n < 40; n += 2) {
        term *= -angle * angle / (n * (n - 1));
        sum += term;
    }
    return sum;
}

// A GPU's multiply-add has a register of its own for the result, so the fewest operations win.
// x86's overwrites an input, and the copies that this takes outweigh what it saves.
#ifdef __CUDACC__
[[maybe_unused]] constexpr bool FUSE_TWIDDLES = true;
#else
[[maybe_unused]] constexpr bool FUSE_TWIDDLES = false;
#endif

// x exp(-2πi K / N). With the larger of cosine and sine factored out, the compiler can fuse that
// factor into the sums that follow: a radix-2 butterfly is then six multiply-adds.
template <int K, int N, class T>
GB_INLINE Complex<T> turn(Complex<T> x) {
    constexpr double c = cosine(K, N), s = -cosine(4 * K + 3 * N, 4 * N);
    if constexpr (K % N == 0) {
        return x;
    } else if constexpr (4 * K % (4 * N) == N) {
        return {x.im, -x.re};
    } else if constexpr (FUSE_TWIDDLES && 4 * K % (4 * N) == 2 * N) {
        return {-x.re, -x.im};
    } else if constexpr (FUSE_TWIDDLES && 4 * K % (4 * N) == 3 * N) {
        return {-x.im, x.re};
    } else if constexpr (!FUSE_TWIDDLES && 8 * K % N != 0) {
        return x * Complex<float>{float(c), float(s)};
    } else if constexpr (c * c >= s * s) {
        constexpr float t = float(s / c);
        return Complex<T>{x.re - x.im * t, x.im + x.re * t} * float(c);
    } else {
        constexpr float t = float(c / s);
        return Complex<T>{x.re * t - x.im, x.im * t + x.re} * float(s);
    }
}

// a - i b and a + i b.
template <class T>
GB_INLINE void quarter_turns(Complex<T> a, Complex<T> b, Complex<T>& minus, Complex<T>& plus) {
    minus = {a.re + b.im, a.im - b.re};
    plus = {a.re - b.im, a.im + b.re};
}

// The DFT of 2, 3, 4 or 5 points, in place.
template <int P, class T>
GB_INLINE void butterfly(Complex<T> (&x)[P]) {
    const Complex<T> first = x[0];
    if constexpr (P == 2) {
        x[0] = first + x[1];
        x[1] = first - x[1];
    } else if constexpr (P == 3) {
        const Complex<T> sum = x[1] + x[2], difference = x[1] - x[2];
        x[0] = first + sum;
        quarter_turns(first - sum * 0.5f, difference * 0.8660254037844386f, x[1], x[2]);
    } else if constexpr (P == 4) {
        const Complex<T> even = first + x[2], odd = x[1] + x[3];
        quarter_turns(first - x[2], x[1] - x[3], x[1], x[3]);
        x[0] = even + odd;
        x[2] = even - odd;
    } else {
        static_assert(P == 5, "lengths must have no prime factor above 5");
        constexpr float c1 = 0.30901699437494745f, c2 = -0.8090169943749475f;
        constexpr float s1 = 0.9510565162951535f, ratio = 0.6180339887498949f;  // sin 144° / s1
        const Complex<T> a = x[1] + x[4], b = x[2] + x[3], c = x[1] - x[4], d = x[2] - x[3];
        x[0] = first + a + b;
        quarter_turns(first + a * c1 + b * c2, (c + d * ratio) * s1, x[1], x[4]);
        quarter_turns(first + a * c2 + b * c1, (c * ratio - d) * s1, x[2], x[3]);
    }
}

// Joins bin K of the DFTs of P interleaved parts into P bins of the whole. This is the innermost
// template, so it expands packs: lambdas here would double the time that NVRTC takes.
template <int K, int Half, int P, int Rest, class T, class Store, int... J>
GB_INLINE void join(const Complex<T> (&parts)[P][Rest], Store&& store, Indices<J...>) {
    Complex<T> x[] = {turn<J * (2 * K + Half), 2 * P * Rest>(parts[J][K])...};
    butterfly<P>(x);
    (store(K + J * Rest, x[J]), ...);
}

template <int Half, int P, int Rest, class T, class Store, int... K>
GB_INLINE void join_all(const Complex<T> (&parts)[P][Rest], Store&& store, Indices<K...>) {
    (join<K, Half>(parts, store, Range<P>{}), ...);
}

// The multiple of `other` that is 1 modulo `modulus`.
constexpr int unit_residue(int modulus, int other) {
    int multiple = other;
    while (multiple % modulus != 1) multiple += other;
    return multiple;
}

// store(k, Σ_n load(n) exp(-2πi n (k + Half / 2) / N)) for k < N, by decimation in time.
// Half = 0 gives the even bins of the input padded to 2N, and Half = 1 the odd ones.
// Every load comes before the first store, so both may address the same memory.
template <int N, int Half, class T, class Load, class Store>
GB_INLINE void dft(Load&& load, Store&& store) {
    if constexpr (N == 1) {
        store(0, load(0));
    } else if constexpr (Half == 1 && N % 2 == 1) {
        // Alternating signs shift by N / 2 bins: the half bin, and a rotation of the output.
        dft<N, 0, T>([&](int n) { return n % 2 ? load(n) * -1.0f : load(n); },
                     [&](int k, Complex<T> x) { store((k + N / 2) % N, x); });
    } else if constexpr (N % 2 == 0 && N != (N & -N)) {
        // Good and Thomas: factors with no common divisor need no twiddles between them. The half
        // bin is done as WHOLE + ½ bins, which changes only signs in the odd factor.
        constexpr int Even = N & -N, Odd = N / Even, WHOLE = Half * (Odd / 2);
        Complex<T> parts[Even][Odd];
        unroll<Even>([&](auto part) {
            constexpr int J = decltype(part)::value;
            dft<Odd, 0, T>(
                [&](int n) {
                    const int index = Odd * J + Even * n;
                    return Half && (n + index / N) % 2 ? load(index % N) * -1.0f : load(index % N);
                },
                [&](int k, Complex<T> x) { parts[J][k] = x; });
        });
        unroll<Odd>([&](auto bin) {
            constexpr int K = decltype(bin)::value;
            constexpr int FROM_ODD = unit_residue(Odd, Even), FROM_EVEN = unit_residue(Even, Odd);
            dft<Even, Half, T>([&](int n) { return parts[n][K]; },
                               [&](int k, Complex<T> x) {
                                   const int whole = k + N - WHOLE;
                                   store((K * FROM_ODD + whole * FROM_EVEN + WHOLE) % N, x);
                               });
        });
    } else {
        constexpr int P = !FUSE_TWIDDLES && N % 4 == 0 ? 4 : N % 2 == 0 ? 2 : N % 3 == 0 ? 3 : 5;
        constexpr int Rest = N / P;
        Complex<T> parts[P][Rest];
        unroll<P>([&](auto part) {
            constexpr int J = decltype(part)::value;
            dft<Rest, Half, T>([&](int n) { return load(n * P + J); },
                               [&](int k, Complex<T> x) { parts[J][k] = x; });
        });
        join_all<Half>(parts, store, Range<Rest>{});
    }
}

#endif
