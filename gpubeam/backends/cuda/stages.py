"""The two ways from samples to summed powers. Both write the same pieces.

Pieces are float32 (channel × sums_per_channel, piece, product, beam).
"""

import math
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.launch import kernel
from gpubeam.backends.cuda.memory import Transform, constant
from gpubeam.backends.cuda.samples import Samples
from gpubeam.backends.cuda.sources import Defines
from gpubeam.backends.plan import Plan
from gpubeam.dtypes import IntArray


def gain_stride(gains: Any) -> int:
    return 0 if len(gains) == 1 else math.prod(gains.shape[1:])


class Placement:
    """Decodes, applies gains, and adds each antenna onto its cell of zero-padded rows."""

    def __init__(self, cells: IntArray, n_rows: int, extent: int, length: int) -> None:
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(n_rows * extent + 1))
        self._tables = [constant(table.astype(np.int32), "tables") for table in (starts, order)]
        self._shape, self._coadd = (n_rows, extent, length), kernel("coadd")

    def __call__(self, samples: Samples, gains: Any, out: Any) -> None:
        self._coadd(out.size, samples, gains, gain_stride(gains), *self._tables, *self._shape, out)


class GeneralStage:
    """Co-add, then cuFFT along one axis at a time, on the occupied rows only; then square."""

    path = "general"
    min_snapshots = 4  # in a piece, for it to be worth a thread

    def __init__(self, plan: Plan, n_snapshots: int) -> None:
        self._plan, grid = plan, plan.grid
        n_rows = math.prod(grid.extents[:-1])
        self._place = Placement(grid.cells, n_rows, grid.extents[-1], grid.lengths[-1])
        # Each transform's axis is its last, and the axes that are done come before it, reversed.
        self._transforms = [
            Transform((n_snapshots * math.prod(grid.extents[:k] + grid.lengths[k + 1 :]), length))
            for k, length in reversed(list(enumerate(grid.lengths)))
        ]
        beams = np.arange(grid.size, dtype=np.int32).reshape(grid.lengths)
        self._beam_of_slot = constant(beams.T, "tables")
        self._transpose, self._square = kernel("transpose_voltages"), kernel("square")
        # Sums that keep the GPU busy.
        self.enough_sums = -(-2048 * _count_multiprocessors() // grid.size)

    def __call__(self, samples: Samples, gains: Any, n_pieces: int, pieces: Any) -> None:
        plan, grid = self._plan, self._plan.grid
        last = self._transforms[0]
        self._place(samples, gains, last.values)
        last.run()
        for k, transform in zip(
            range(len(grid.lengths) - 2, -1, -1), self._transforms[1:], strict=True
        ):
            sizes = grid.extents[k], math.prod(grid.lengths[k + 1 :]), grid.lengths[k]
            self._transpose(transform.values.size, last.values, *sizes, transform.values)
            transform.run()
            last = transform
        self._square(
            samples.n_channels * plan.sums_per_channel * n_pieces * grid.size,
            *(last.values, self._beam_of_slot, grid.size),
            *(samples.n_times, samples.n_fine, samples.n_pol),
            *(plan.fine_average, n_pieces, plan.products, pieces),
        )


class FusedStage:
    path = "fused"

    def __init__(self, plan: Plan, defines: Defines) -> None:
        self._plan, grid, sizes = plan, plan.grid, dict(defines)
        span = grid.lengths[-1] // 2
        antenna_of_cell = np.full((sizes["ROWS"], span), -1, np.int32)
        antenna_of_cell[np.divmod(grid.cells, grid.extents[-1])] = np.arange(len(grid.cells))
        roots = np.exp(-1j * np.pi * np.arange(2 * span) / span).astype(np.complex64)
        self._tables = constant(antenna_of_cell, "tables"), constant(roots, "tables")
        self._kernel, self._threads = kernel("fused", "fused", defines), sizes["THREADS"]
        self.min_snapshots = 2 * sizes["BATCH"] // sizes["POLS"]
        self.enough_sums = 4 * _count_multiprocessors()

    def __call__(self, samples: Samples, gains: Any, n_pieces: int, pieces: Any) -> None:
        plan = self._plan
        self._kernel.launch(
            samples.n_channels * plan.sums_per_channel * n_pieces * plan.n_products,
            self._threads,
            *(samples, gains, gain_stride(gains), *self._tables),
            *(plan.fine_average, n_pieces, pieces),
        )


def _count_multiprocessors() -> int:
    return int(cupy.cuda.Device().attributes["MultiProcessorCount"])
