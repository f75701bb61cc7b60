// The general path: the kernels around cuFFT and cuBLAS. Each thread writes one cell of `total`.
#include "../common/products.h"
#include "stretch.cuh"
#include "sums.cuh"
#include "coadd.cuh"
#include "pairs.cuh"
#include "power.cuh"
#include "regrid.cuh"
#include "spectra.cuh"
