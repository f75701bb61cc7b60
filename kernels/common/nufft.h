// Regridding by a non-uniform FFT. gpubeam/weights/nufft.py has the method and makes the tables.
#ifndef GB_NUFFT_H
#define GB_NUFFT_H

// Points that a beam uses along a long axis. The last axis is always long.
constexpr int NUFFT_WIDTH = 8;

#endif
