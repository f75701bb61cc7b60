// The general path: the kernels around cuFFT and cuBLAS. Each thread writes one cell of `total`.
#include "../common/products.h"
#include "joined.cuh"
#include "coadd.cuh"
#include "pairs.cuh"
#include "power.cuh"
#include "regrid.cuh"
#include "spectra.cuh"
