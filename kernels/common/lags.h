// The powers of a short axis's beams, without a transform for each snapshot.
//
// Summed over time, the 2N powers of N voltages are the transform of their N lags. So the lags are
// summed, at 2N² multiply-adds a snapshot, and transformed once for each output.
#ifndef GB_LAGS_H
#define GB_LAGS_H

#include "butterflies.h"

// lags[m] += Σ_j x[j + m] conj(x[j]). Lag 0 is real, so its two parts share its terms. The terms
// are summed apart first, so that a long sum is rounded once for a snapshot, not once for a term.
// Each step visits every lag, since a multiply-add must wait for the last one to the same sum.
template <int N, class T>
GB_INLINE void add_lags(const Complex<T> (&x)[N], Complex<T> (&lags)[N]) {
    Complex<T> terms[N];
    unroll<N>([&](auto m) { terms[m.value] = {-T{}, -T{}}; });  // adding -0 compiles to nothing
    unroll<2 * N>([&](auto step) {
        constexpr int J = decltype(step)::value / 2, IMAGINARY = decltype(step)::value % 2;
        unroll<N - J>([&](auto lag) {
            constexpr int M = decltype(lag)::value;
            if constexpr (!IMAGINARY) {
                terms[M].re += x[J + M].re * x[J].re;
                if constexpr (M > 0) terms[M].im += x[J + M].im * x[J].re;
            } else if constexpr (M > 0) {
                terms[M].re += x[J + M].im * x[J].im;
                terms[M].im -= x[J + M].re * x[J].im;
            } else {
                terms[0].im += x[J].im * x[J].im;
            }
        });
    });
    unroll<N>([&](auto m) { lags[m.value] = lags[m.value] + terms[m.value]; });
}

// store(half, k, the power of beam 2k + half). Rounding could leave a null just under zero.
template <int N, class T, class Store>
GB_INLINE void powers_of_lags(const Complex<T> (&lags)[N], Store&& store) {
    unroll<2>([&](auto half) {
        constexpr int HALF = decltype(half)::value;
        dft<N, HALF, T>(
            [&](int m) { return m ? lags[m] * 2.0f : Complex<T>{lags[0].re + lags[0].im, T{}}; },
            [&](int k, Complex<T> y) { store(HALF, k, y.re < T{} ? T{} : y.re); });
    });
}

#endif
