// From the exact sums of integer samples to the polarization products of one pair of antennas.
//
// A gain is the same for every sample of a sum, so it can be applied afterwards:
//     Σ_t (g_i x_i) conj(g_j x_j) = g_i conj(g_j) V_ij,  where V_ij = Σ_t x_i conj(x_j).
// An input i is one polarization of one antenna. Each polarization has a matrix V of its own, but
// for Stokes parameters, which need X with Y: then one matrix has all the inputs, those of X first.
#ifndef GB_EXACT_SUMS_H
#define GB_EXACT_SUMS_H

#include "butterflies.h"
#include "products.h"

// g_i conj(g_j) V_ij. If the samples are to be conjugated, so is their sum.
template <class Real>
GB_INLINE Complex<Real> apply_gains(Complex<Real> sum, bool conjugate, Complex<Real> g_i,
                                    Complex<Real> g_j) {
    const Complex<Real> gain = {g_i.re * g_j.re + g_i.im * g_j.im,
                                g_i.im * g_j.re - g_i.re * g_j.im};
    const Complex<Real> v = {sum.re, conjugate ? -sum.im : sum.im};
    return {gain.re * v.re - gain.im * v.im, gain.re * v.im + gain.im * v.re};
}

// Calls store(product, value) for each product of antennas a and b. pair(p, q) must give the sum
// of polarization p of a with polarization q of b, after the gains.
template <class Pair, class Store>
GB_INLINE void form_products(int products, int n_pol, Pair&& pair, Store&& store) {
    const auto xx = pair(0, 0);
    if (n_pol == 1) return store(0, xx);
    const auto yy = pair(1, 1);
    if (products == SEPARATE) {
        store(0, xx);
        store(1, yy);
        return;
    }
    store(0, xx + yy);
    if (products == MEAN) return;
    const auto xy = pair(0, 1);
    const auto yx = pair(1, 0);
    store(difference_place(products), xx - yy);
    store(cross_place(products), xy + yx);
    store(cross_place(products) + 1, decltype(xy){xy.im - yx.im, yx.re - xy.re});  // -i (XY - YX)
}

#endif
