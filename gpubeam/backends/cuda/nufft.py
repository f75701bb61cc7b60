"""Regridding by a non-uniform FFT in one kernel, and that kernel's tables."""

import math
from typing import Any

import numpy as np

from gpubeam.backends.cuda.guest import shared_bytes_per_block
from gpubeam.backends.cuda.launch import Step, kernel
from gpubeam.backends.cuda.memory import Buffer, constant
from gpubeam.backends.cuda.nufft_sizes import specialize_nufft, split_axes
from gpubeam.dtypes import AnyArray, IntArray, Shape
from gpubeam.weights.nufft import Nufft, widths


class NufftKernel:
    def __init__(self, lengths: Shape) -> None:
        self._lengths = lengths
        sizes = self._sizes = specialize_nufft(lengths, shared_bytes_per_block())
        twiddles, bins = [], []
        for length, radices in zip(lengths, split_axes(lengths), strict=True):
            bins.append(np.arange(length).reshape(radices[::-1]).T.ravel())
            for digit, radix in enumerate(radices):
                rest = math.prod(radices[digit:])
                turns = np.outer(np.arange(radix), np.arange(rest // radix)) / rest
                twiddles.append(np.exp(-2j * np.pi * turns).ravel())
        self._bin_of_place = np.ix_(np.arange(sizes.phases), *bins)
        self._twiddles = constant(np.concatenate(twiddles).astype(np.complex64), "tables")
        self._scratch = Buffer("finer beams")  # complex64 (sum, room)
        self.scratch_bytes = 0 if sizes.in_shared else 8 * sizes.room  # for one sum

    def arrange(self, nufft: Nufft) -> dict[str, AnyArray]:
        """The tables that change with the directions."""
        sizes = self._sizes
        filters = nufft.filters[self._bin_of_place].reshape(sizes.phases, -1, sizes.radices[-1])
        weights = np.empty_like(nufft.weights.swapaxes(1, 2), order="C")
        first = 0
        for axis, width in enumerate(widths(self._lengths)):
            first_visits = self._first_visits(axis, nufft.starts[..., axis])
            for visit in range(width):
                points = first + (visit + first_visits[..., None]) % width
                weights[:, first + visit] = np.take_along_axis(nufft.weights, points, 2)[..., 0]
            first += width
        return {
            "filters": filters.swapaxes(1, 2),
            "starts": nufft.starts.swapaxes(1, 2),
            "weights": weights,
        }

    def _first_visits(self, axis: int, starts: IntArray) -> IntArray:
        """(channel, beam) which of its points each beam visits first; see nufft_points.cuh."""
        sizes, beams = self._sizes, np.arange(starts.shape[1], dtype=np.int32)
        if sizes.tiled_axis >= 0 and axis == sizes.n_axes - 1:
            return (beams - starts) % 8
        if axis + 3 - sizes.n_axes == sizes.tiled_axis:
            return (beams // 8 - starts) % 4
        return np.zeros_like(starts)

    def __call__(self, n_sums: int, **arguments: Any) -> Step:
        """The arguments are those of the kernel, but for its own tables and room."""
        sizes = self._sizes
        shape = (n_sums, sizes.room)
        return kernel("nufft", "nufft", sizes, 8 * sizes.room * sizes.in_shared).on_grid(
            n_sums,
            sizes.threads,
            twiddles=self._twiddles,
            scratch=None if sizes.in_shared else self._scratch.take(shape, np.complex64),
            **arguments,
        )
