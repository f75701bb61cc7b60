"""Regridding by a non-uniform FFT in one kernel, and that kernel's tables."""

import math
from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import THREADS, Step, kernel
from gpubeam.backends.cuda.memory import Buffer, constant
from gpubeam.dtypes import AnyArray, Shape
from gpubeam.weights.nufft import Nufft, oversampling, widths

SHARED_VALUES = 6144  # the same as in kernels/cuda/nufft.cu
RADICES = (8, 6, 5, 4, 3, 2)


def _factorize(length: int) -> list[int]:
    if length == 1:
        return []
    radix = next(radix for radix in RADICES if length % radix == 0)
    return [radix, *_factorize(length // radix)]


class NufftKernel:
    def __init__(self, lengths: Shape) -> None:
        self._lengths, self._n_fft = lengths, math.prod(lengths)
        self._n_phases = math.prod(oversampling(lengths)[:-1])
        passes, twiddles, bins = [], np.empty(0, complex), []
        for k, length in enumerate(lengths):
            axis_stride, radices, rest = math.prod(lengths[k + 1 :]), _factorize(length), length
            bins.append(np.arange(length).reshape(radices[::-1]).T.ravel())
            for radix in radices:
                turns = np.outer(np.arange(rest // radix), np.arange(radix)) / rest
                rest //= radix
                passes.append((radix, rest * axis_stride, axis_stride, len(twiddles)))
                twiddles = np.append(twiddles, np.exp(-2j * np.pi * turns))
        self._bin_of_place = np.ix_(np.arange(self._n_phases), *bins)
        self._passes = constant(np.array(passes, np.int32), "tables")  # rows of Pass
        self._twiddles = constant(twiddles.astype(np.complex64), "tables")
        self._axes = constant(np.array(self._describe_axes(), np.int32), "tables")  # rows of Axis
        self._scratch = Buffer("finer beams")  # complex64 (sum, phase, FFT beam)
        n_values = self._n_phases * self._n_fft
        self.scratch_bytes = 8 * n_values if n_values > SHARED_VALUES else 0  # for one sum
        self._nufft = kernel("nufft", "nufft")

    def _describe_axes(self) -> list[Shape]:
        """Offsets count floats. Odd points are the imaginary parts, or another phase."""
        lengths, factors = self._lengths, oversampling(self._lengths)
        axes: list[Shape] = [(1, 1, 1, 0, 0)] * (3 - len(lengths))
        for k, (length, width) in enumerate(zip(lengths, widths(lengths), strict=True)):
            is_last = k == len(lengths) - 1
            odd_offset = 1 if is_last else 2 * self._n_fft * math.prod(factors[k + 1 : -1])
            stride = 2 * math.prod(lengths[k + 1 :])
            axes.append((width, factors[k] * length, factors[k], stride, odd_offset))
        return axes

    def arrange(self, nufft: Nufft) -> dict[str, AnyArray]:
        """The tables that change with the directions. An absent axis has one weight, of 1."""
        absent = (0, 0), (3 - len(self._lengths), 0), (0, 0)
        return {
            "filters": nufft.filters[self._bin_of_place],
            "starts": np.pad(nufft.starts.swapaxes(1, 2), absent),
            "weights": np.pad(nufft.weights.swapaxes(1, 2), absent, constant_values=1),
        }

    def __call__(self, sums: Any, filters: Any, starts: Any, weights: Any, out: Any) -> Step:
        n_channels, n_rows, n_beams = out.shape
        n_bytes = n_channels * n_rows * self.scratch_bytes
        return self._nufft.on_grid(
            n_channels * n_rows,
            THREADS,
            sums=sums,
            n_rows=n_rows,
            n_fft=self._n_fft,
            passes=self._passes,
            n_passes=len(self._passes),
            twiddles=self._twiddles,
            filters=filters,
            n_phases=self._n_phases,
            axes=self._axes,
            starts=starts,
            weights=weights,
            n_weights=weights.shape[1],
            n_beams=n_beams,
            scratch=self._scratch.take((n_bytes // 8,), np.complex64) if n_bytes else None,
            out=out,
        )
