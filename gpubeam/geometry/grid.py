"""The FFT's grid of beams, as the back ends see it."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from gpubeam.checks import MAX_FFT_BEAMS, as_counts, check_limit
from gpubeam.dtypes import AnyArray, IntArray, Shape
from gpubeam.geometry.array import AntennaArray, as_array, cell_offsets
from gpubeam.names import option


def is_smooth(*lengths: int) -> bool:
    """Whether no length has a prime factor above 5."""
    return all(scipy.fft.next_fast_len(length, real=True) == length for length in lengths)


def lag_shape(array: AntennaArray) -> Shape:
    """How many baselines the lattice has along each axis."""
    shape = tuple(2 * extent - 1 for extent in array.shape)
    check_limit("the number of FFT beams", math.prod(shape), MAX_FFT_BEAMS, "use larger cells")
    return shape


def as_fft_shape(array: AntennaArray, fft_shape: Any) -> Shape:
    """By default twice a length with factors 2, 3 and 5, which splits into even and odd beams."""
    if fft_shape is None:
        fft_shape = [
            1 if extent == 1 else 2 * scipy.fft.next_fast_len(extent, real=True)
            for extent in array.shape
        ]
    shape = as_counts("fft_shape", fft_shape, len(array.shape))
    check_limit(
        "the number of FFT beams", math.prod(shape), MAX_FFT_BEAMS, "use larger or fewer cells"
    )
    return shape


def check_invertible(array: AntennaArray, fft_shape: Shape, name: str = "fft_shape") -> None:
    """Refuses FFT beams that are too few to hold every baseline."""
    needed = tuple(2 * extent - 1 for extent in array.shape)
    if len(fft_shape) != len(needed) or any(np.less(fft_shape, needed)):
        raise ValueError(
            f"{option(name)} must be at least {needed}, which is 2N - 1 on each axis, to regrid "
            f"or window beams; got {fft_shape}"
        )


class BeamGrid:
    """An array's FFT beams, with the axes sorted by length and those of length 1 left out.

    The longest axis is then the last: the cheapest to transform first, and contiguous for GEMMs.
    """

    def __init__(self, array: AntennaArray, fft_shape: Any = None) -> None:
        self.array = as_array(array)
        self.fft_shape = as_fft_shape(array, fft_shape)
        self.size = math.prod(self.fft_shape)
        self._order = np.argsort(self.fft_shape, kind="stable").tolist()
        self.axes: list[int] = [k for k in self._order if self.fft_shape[k] > 1] or self._order[-1:]
        self.lengths = tuple(self.fft_shape[k] for k in self.axes)
        self.extents = tuple(min(array.shape[k], self.fft_shape[k]) for k in self.axes)
        self.basis = array.basis[self.axes]

    @cached_property
    def cells(self) -> IntArray:
        """Each antenna's place in C order of `extents`, after the cyclic co-add."""
        wrapped = cell_offsets(self.array)[:, self.axes] % self.lengths
        return np.asarray(np.ravel_multi_index(tuple(wrapped.T), self.extents), np.int32)

    def sort_axes(self, values: AnyArray) -> AnyArray:
        """Puts the last axes, which follow the array's, in this grid's order."""
        lead = values.ndim - len(self._order)
        moved = values.transpose(*range(lead), *(lead + k for k in self._order))
        return moved.reshape(values.shape[:lead] + moved.shape[-len(self.axes) :])

    @cached_property
    def fft_order(self) -> IntArray | None:
        """Where each beam of `fft_shape` lies in `lengths`; None if in the same place."""
        if self.axes == sorted(self.axes):
            return None
        places = np.arange(self.size, dtype=np.int32).reshape(self.fft_shape)
        return np.argsort(self.sort_axes(places).ravel()).astype(np.int32)
