// Polarization products.
#ifndef GB_PRODUCTS_H
#define GB_PRODUCTS_H

// The same order as in gpubeam/backends/plan.py.
enum Products { MEAN, SEPARATE, STOKES_LINEAR, STOKES_CIRCULAR };

constexpr int count_products(int products) {
    return products == MEAN ? 1 : products == SEPARATE ? 2 : 4;
}

// Places among I, Q, U and V. The difference of the powers is Q for linear feeds and V for
// circular ones; the cross product's real and imaginary parts are U and V, or Q and U.
constexpr int difference_place(int products) { return products == STOKES_LINEAR ? 1 : 3; }
constexpr int cross_place(int products) { return products == STOKES_LINEAR ? 2 : 1; }

#endif
