"""From coarse samples to summed powers in one kernel, whose fine channels are never stored."""

from typing import Any

import numpy as np

from gpubeam.backends.cuda.averaging import Means
from gpubeam.backends.cuda.chain_sizes import ChainSizes
from gpubeam.backends.cuda.guest import count_multiprocessors
from gpubeam.backends.cuda.held import Stretches
from gpubeam.backends.cuda.launch import Step, kernel
from gpubeam.backends.cuda.memory import constant
from gpubeam.backends.cuda.samples import Rows, Samples
from gpubeam.backends.cuda.summations import gain_stride
from gpubeam.backends.plan import Plan


class Chain:
    """It writes the same pieces as a `Summation`.

    `snapshot_bytes`, `min_snapshots` and `enough_sums` mean what they do there.
    """

    snapshot_bytes = 0
    min_snapshots = 4

    def __init__(self, plan: Plan, sizes: ChainSizes) -> None:
        self._sizes, grid = sizes, plan.grid
        row, column = np.unravel_index(grid.cells, grid.extents)
        if sizes.span % 4 == 0:  # the same as place_of_cell in kernels/cuda/chain_beams.cuh
            column = column % 4 * (sizes.span // 4) + column // 4
        filled = row * sizes.pitch + column
        all_cells = np.add.outer(np.arange(sizes.rows) * sizes.pitch, np.arange(sizes.span))
        places = np.concatenate([filled, np.setdiff1d(all_cells, filled)])
        self._places = constant(places.astype(np.int32), "tables")
        self._chain = kernel("chain", "chain", sizes, sizes.shared_bytes)
        self.enough_sums = 2 * count_multiprocessors() * sizes.blocks * sizes.planes

    def takes(self, block: Samples) -> bool:
        """The kernel is compiled for the step in time of a contiguous block."""
        is_contiguous = block.in_words and block.time_stride == self._sizes.time_stride
        return is_contiguous or block.n_times == 0

    def __call__(
        self, stretches: Stretches, keep: Samples, rows: Rows, gains: Any, pieces: Any, means: Means
    ) -> Step:
        """`gains` is (channel or 1, pol, antenna). `means.out` may be None."""
        sizes, fresh = self._sizes, stretches.fresh
        per_piece = sizes.groups * fresh.n_pol // sizes.pols
        return self._chain.on_grid(
            fresh.n_channels * rows.n_rows * rows.n_pieces * per_piece,
            sizes.producers + sizes.consumers,
            held=stretches.held,
            fresh=fresh,
            first=stretches.first,
            keep=keep,
            rows=rows,
            gains=gains,
            gain_stride=gain_stride(gains),
            places=self._places,
            pieces=pieces,
            **means._asdict(),
        )
