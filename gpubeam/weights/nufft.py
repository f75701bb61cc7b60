"""Regridding by a non-uniform FFT: n log n work, and a fixed amount for each direction.

The FFT beams are transformed to baselines, filtered, and transformed onto a grid twice as fine.
A beam is then a weighted sum of WIDTH neighbours along each axis, with Kaiser-Bessel weights,
whose own transform the filter has divided out. A short axis stays as it is, with exact weights.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.special
from numpy.polynomial import chebyshev

from gpubeam.dtypes import ComplexArray, FloatArray, IntArray, Shape
from gpubeam.geometry.grid import BeamGrid, is_smooth
from gpubeam.weights.exact import regridding_weights

# The same as NUFFT_WIDTH in kernels/common/nufft.h. It leaves errors under 1e-6 of the peak.
WIDTH = 8
MAX_SHORT_LENGTH = 10
# Each CPU thread holds several grids for each of its lanes.
MAX_BEAMS = 2**20
_DEGREE = 11


@dataclass(frozen=True, eq=False)
class Nufft:
    """FFT(FFT(beams) × filters[phase]) holds every other point of the fine grid on each long axis.

    On the last axis its real parts are the even points, and its imaginary parts the odd ones. On
    each other long axis the phase chooses even or odd, in C order.
    """

    filters: ComplexArray  # (phase, *lengths)
    starts: IntArray  # (channel, beam, axis) int32: the first point that a beam uses
    weights: FloatArray  # (channel, beam, point): those of each axis in turn


def is_short(length: int) -> bool:
    return length <= MAX_SHORT_LENGTH


def widths(lengths: Shape) -> Shape:
    """How many points a beam uses on each axis."""
    return tuple(length if is_short(length) else WIDTH for length in lengths)


def oversampling(lengths: Shape) -> Shape:
    return tuple(1 if is_short(length) else 2 for length in lengths)


def suits(grid: BeamGrid) -> bool:
    return is_smooth(*grid.lengths) and not is_short(grid.lengths[-1]) and grid.size <= MAX_BEAMS


def cost(grid: BeamGrid, n_beams: int) -> float:
    """For one output, in the time of a GEMM's multiply-adds. The factors are measured on a CPU."""
    n_transforms = 1 + math.prod(oversampling(grid.lengths)[:-1])
    transforms = 3 * n_transforms * grid.size * math.log2(grid.size)
    return transforms + 2 * n_beams * (math.prod(widths(grid.lengths)) + 16)


class NufftAxis:
    def __init__(self, extent: int, length: int) -> None:
        self._extent, self._length = extent, length
        if is_short(length):
            return
        self._beta = np.pi * np.sqrt(WIDTH**2 * (1 - (2 * extent - 1) / (4 * length)) ** 2 - 0.8)
        # A polynomial in the beam's offset is much cheaper than Bessel functions, and as good.
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        distances = np.add.outer((nodes + 1) / 2, np.arange(WIDTH) - WIDTH / 2)
        kernel = scipy.special.i0(self._beta * np.sqrt(1 - (2 * distances / WIDTH) ** 2))
        self._polynomial = chebyshev.chebfit(nodes, kernel / scipy.special.i0(self._beta), _DEGREE)

    def filters(self) -> list[ComplexArray]:
        """For the even points and for the odd ones, or just one for a short axis."""
        lags = np.rint(scipy.fft.fftfreq(self._length) * self._length)
        plain = (np.abs(lags) < self._extent) / complex(self._length)
        if is_short(self._length):
            return [plain]
        z = np.sqrt(self._beta**2 - (np.pi * WIDTH * lags / (2 * self._length)) ** 2)
        even = plain * z * scipy.special.i0(self._beta) / (WIDTH * np.sinh(z))
        return [even, even * np.exp(-1j * np.pi * lags / self._length)]

    def __call__(self, phase_steps: FloatArray) -> tuple[IntArray | int, FloatArray]:
        """For (n,) phase steps in turns: each beam's first point, and its weights (n, width)."""
        # Two forward transforms reverse the axis.
        if is_short(self._length):
            return 0, regridding_weights(-phase_steps, self._extent, self._length)
        n_points = 2 * self._length
        edge = -n_points * phase_steps - WIDTH / 2
        first = np.ceil(edge)
        terms = chebyshev.chebvander(2 * (first - edge) - 1, _DEGREE)
        return first.astype(np.int64) % n_points, terms @ self._polynomial


def make_filters(axes: list[NufftAxis], window: FloatArray | None) -> ComplexArray:
    """`window` is a weight for each baseline, spread over the FFT's lengths."""
    even, odd = axes[-1].filters()
    phases = itertools.product(*(axis.filters() for axis in axes[:-1]), [even + 1j * odd])
    filters = np.array([functools.reduce(np.multiply.outer, factors) for factors in phases])
    return np.asarray(filters if window is None else filters * window, np.complex64)
