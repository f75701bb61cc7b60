"""The steps that make exact sums of 4-bit and 8-bit samples, and that apply gains to them.

kernels/cuda/integer_pairs.cu has the mathematics, and the two matrices S and Z.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gpubeam.backends.cuda.integer_gemm import TENSOR_MULTIPLE, IntegerGemm
from gpubeam.backends.cuda.launch import Step, Steps, kernel
from gpubeam.backends.cuda.memory import Buffer
from gpubeam.backends.cuda.samples import Samples
from gpubeam.backends.cuda.summations import gain_stride
from gpubeam.backends.integer_pairs import matrices_of
from gpubeam.backends.plan import PairPlan
from gpubeam.dtypes import Shape

TIMES_PER_THREAD = 32  # the same as in kernels/cuda/integer_pairs.cu
# S is made in strips of so many rows, each up to the diagonal. Narrower strips would skip more of
# the upper triangle, but lose more than that by reading the samples again.
STRIP_ROWS = 256


class IntegerSizes(NamedTuple):
    """The macros of kernels/cuda/integer_pairs.cu."""

    encoding: int


def _round_up(value: int, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple


class IntegerSums:
    def __init__(self, plan: PairPlan) -> None:
        self._plan = plan
        self._n_matrices, n_inputs = matrices_of(plan)
        self._side = _round_up(n_inputs, TENSOR_MULTIPLE)
        sizes = IntegerSizes(plan.layout.encoding)
        self._spread_parts = kernel("spread_parts", "integer_pairs", sizes)
        self._weigh_sums = kernel("weigh_sums", "integer_pairs", sizes)
        self._planes = Buffer("GEMM operands")

    def shape(self, n_channels: int, n_rows: int) -> Shape:
        """Of the int32 sums: (channel, row, matrix, S or Z, input, input)."""
        return n_channels, n_rows, self._n_matrices, 2, self._side, self._side

    def planes_shape(self, n_channels: int, n_rows: int, length: int) -> Shape:
        """Of the int8 operands: (channel × row × matrix, input, real or imaginary × time)."""
        depth = _round_up(length, TIMES_PER_THREAD)
        return n_channels * n_rows * self._n_matrices, self._side, 2 * depth

    def correlate(self, samples: Samples, sums: Any, adds: bool) -> Steps:
        """Sums equal rows of the samples, as many as `sums` has."""
        n_channels, n_rows = sums.shape[:2]
        length = samples.n_times // n_rows
        planes = self._planes.take(self.planes_shape(n_channels, n_rows, length), np.uint8)
        n_batches, side, depth = len(planes), self._side, planes.shape[2] // 2
        yield self._spread_parts(
            total=n_batches * side * depth // TIMES_PER_THREAD,
            samples=samples,
            n_rows=n_rows,
            length=length,
            depth=depth,
            n_matrices=self._n_matrices,
            side=side,
            planes=planes,
        )
        matrices = sums.reshape(n_batches, 2, side, side)
        for first in range(0, side, STRIP_ROWS):
            end = min(first + STRIP_ROWS, side)
            strip = matrices[:, 0, first:end, :end]
            yield IntegerGemm(planes[:, first:end], planes[:, :end], strip, adds)
        real = planes[:, :, :depth]
        imaginary = planes[:, :, depth:]
        yield IntegerGemm(imaginary, real, matrices[:, 1], adds)

    def weigh(self, sums: Any, gains: Any, earlier: Any, out: Any) -> Step:
        """out = earlier + the products of `sums` after the gains.

        Both are (channel, row, product, pair). `earlier` is float64 or None, and `out` is float32
        or float64.
        """
        plan, layout = self._plan, self._plan.layout
        n_channels, n_rows = sums.shape[:2]
        is_double = out.dtype == np.float64
        return self._weigh_sums(
            total=n_channels * n_rows * plan.width,
            sums=sums,
            n_rows=n_rows,
            n_matrices=self._n_matrices,
            side=self._side,
            n_antennas=layout.n_antennas,
            n_pol=layout.n_pol,
            products=plan.products,
            conjugate=layout.conjugate,
            gains=gains,
            gain_stride=gain_stride(gains),
            earlier=earlier,
            out=None if is_double else out,
            out_in_double=out if is_double else None,
        )
