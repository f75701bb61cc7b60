"""The two ways from samples to summed powers. Both write the same pieces.

Pieces are float32 (channel × sums_per_channel, row, piece, product, beam).
"""

import math
from typing import Any, Protocol

import numpy as np

from gpubeam.backends.cuda.guest import count_multiprocessors
from gpubeam.backends.cuda.launch import Step, Steps, kernel
from gpubeam.backends.cuda.memory import Transform, constant
from gpubeam.backends.cuda.samples import Rows, Samples
from gpubeam.backends.cuda.specialization import FusedSizes, find_spans
from gpubeam.backends.plan import Plan
from gpubeam.backends.schedule import Channels
from gpubeam.dtypes import ComplexArray, IntArray


class Summation(Protocol):
    path: str
    snapshot_bytes: int  # of work buffers, for one polarization of one spectrum
    min_snapshots: int  # in a piece, for it to be worth its threads
    enough_sums: int  # to keep the GPU busy

    def arrange_gains(self, gains: ComplexArray) -> ComplexArray: ...

    def __call__(
        self, samples: Samples, rows: Rows, gains: Any, pieces: Any, channels: Channels
    ) -> Steps: ...


def gain_stride(gains: Any) -> int:
    return 0 if len(gains) == 1 else math.prod(gains.shape[1:])


def unit_roots(length: int) -> Any:
    """Complex64 exp(-2πi j / length) on the device."""
    return constant(np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64), "tables")


class Placement:
    """Decodes, applies gains, and adds each antenna onto its cell of zero-padded rows."""

    def __init__(self, cells: IntArray, n_rows: int, extent: int, length: int) -> None:
        order = np.argsort(cells, kind="stable")
        starts = np.searchsorted(cells[order], np.arange(n_rows * extent + 1))
        self._antennas = constant(order.astype(np.int32), "tables")  # sorted by cell
        self._starts = constant(starts.astype(np.int32), "tables")  # of each cell among those
        self._n_rows, self._extent, self._length = n_rows, extent, length
        self._coadd = kernel("coadd")

    def __call__(self, samples: Samples, gains: Any, out: Any) -> Step:
        """`gains` is (channel or 1, pol, antenna), and `out` complex64 (snapshot, row, length)."""
        return self._coadd(
            total=out.size,
            samples=samples,
            gains=gains,
            gain_stride=gain_stride(gains),
            starts=self._starts,
            antennas=self._antennas,
            n_rows=self._n_rows,
            extent=self._extent,
            length=self._length,
            out=out,
        )


class GeneralSummation:
    """Co-add, then cuFFT along one axis at a time, on the occupied rows only; then square."""

    path = "general"
    min_snapshots = 4

    def __init__(self, plan: Plan) -> None:
        self._plan, grid = plan, plan.grid
        n_rows = math.prod(grid.extents[:-1])
        self._place = Placement(grid.cells, n_rows, grid.extents[-1], grid.lengths[-1])
        # Transform k has the axes (snapshot, the cells of the earlier axes, the beams of the later
        # axes in reverse, axis k). The last axis is done first.
        self._transforms = [Transform((length,)) for length in grid.lengths]
        self._n_lines = [
            math.prod(grid.extents[:k] + grid.lengths[k + 1 :]) for k in range(len(grid.lengths))
        ]
        beams = np.arange(grid.size, dtype=np.int32).reshape(grid.lengths)
        self._beam_of_slot = constant(beams.T, "tables")
        self._transpose, self._square = kernel("transpose_voltages"), kernel("square")
        self.snapshot_bytes = Transform.BYTES_PER_VALUE * int(np.dot(self._n_lines, grid.lengths))
        self.enough_sums = -(-2048 * count_multiprocessors() // grid.size)

    def arrange_gains(self, gains: ComplexArray) -> ComplexArray:
        return gains

    def __call__(
        self, samples: Samples, rows: Rows, gains: Any, pieces: Any, channels: Channels
    ) -> Steps:
        plan, grid = self._plan, self._plan.grid
        n_snapshots = samples.n_channels * samples.n_times * samples.n_fine * samples.n_pol
        done = None
        for k, transform in reversed(list(enumerate(self._transforms))):
            values = transform.take(n_snapshots * self._n_lines[k])
            if done is None:
                yield self._place(samples, gains, values)
            else:
                yield self._transpose(
                    total=values.size,
                    source=done,
                    n_rows=grid.extents[k],
                    n_columns=math.prod(grid.lengths[k + 1 :]),
                    padded=grid.lengths[k],
                    out=values,
                )
            yield transform.step(values)
            done = values
        yield self._square(
            total=pieces.size // plan.n_products,
            beams=done,
            beam_of_slot=self._beam_of_slot,
            n_beams=grid.size,
            rows=rows,
            n_fine=samples.n_fine,
            n_pol=samples.n_pol,
            fine_average=plan.fine_average,
            products=plan.products,
            pieces=pieces,
        )


class FusedSummation:
    """All of that in one kernel, with nothing but the pieces in device memory."""

    path = "fused"
    snapshot_bytes = 0

    def __init__(self, plan: Plan, sizes: FusedSizes) -> None:
        self._plan, self._sizes, grid = plan, sizes, plan.grid
        span = sizes.outer * sizes.inner
        places = np.unravel_index(grid.cells, grid.extents)
        self._cell_of_antenna = np.ravel_multi_index(places, find_spans(plan))
        antenna_of_cell = np.zeros(sizes.rows * span, np.int32)
        antenna_of_cell[self._cell_of_antenna] = np.arange(len(grid.cells))
        self._antenna_of_cell = constant(antenna_of_cell, "tables")
        self._roots = unit_roots(2 * span)
        self._fused = kernel("fused", "fused", sizes)
        self.min_snapshots = 2 * sizes.batch // sizes.pols
        self.enough_sums = 4 * count_multiprocessors()

    def arrange_gains(self, gains: ComplexArray) -> ComplexArray:
        """(channel or 1, block's pols, cell, pol in the block), so that one load serves a cell."""
        n_channels, n_pol, _ = gains.shape
        by_block = gains.reshape(n_channels, n_pol // self._sizes.pols, self._sizes.pols, -1)
        shape = (*by_block.shape[:2], self._antenna_of_cell.size, self._sizes.pols)
        arranged = np.zeros(shape, np.complex64)
        arranged[:, :, self._cell_of_antenna] = by_block.swapaxes(2, 3)
        return arranged

    def __call__(
        self, samples: Samples, rows: Rows, gains: Any, pieces: Any, channels: Channels
    ) -> Steps:
        plan = self._plan
        yield self._fused.on_grid(
            pieces.size // (self._sizes.powers * plan.grid.size),
            self._sizes.threads,
            samples=samples,
            rows=rows,
            gains=gains,
            gain_stride=gain_stride(gains),
            antenna_of_cell=self._antenna_of_cell,
            roots=self._roots,
            fine_average=plan.fine_average,
            products=plan.products,
            pieces=pieces,
        )
