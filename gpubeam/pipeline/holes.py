"""Keeps a masked sample from costing its neighbours, in fine channels that nobody asked for.

An engine drops every spectrum that reads a masked sample, and scattered ones would leave it
nothing. But these fine channels are only added up again, and by Parseval's theorem their sum is
that of the samples. So masked samples are set to zero instead, and each row is scaled by its count.
"""

from typing import Any

import numpy as np

from gpubeam.checks import to_host
from gpubeam.dtypes import BoolArray, IntArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.samples import Layout, encode_samples


class HoleFiller:
    """Stands between a stage and an engine that has no filter bank.

    `n_fine` and `channel_average` are those that the user asked for.
    """

    def __init__(
        self,
        engine: Beamformer,
        layout: Layout,
        *,
        samples_per_row: int,
        n_fine: int,
        channel_average: int,
    ) -> None:
        self._engine = engine
        self._layout = layout
        self._samples_per_row = samples_per_row
        self._n_fine = n_fine
        self._channel_average = channel_average
        self._n_open = 0  # samples in the row that is not yet complete
        self._open_masked: IntArray = np.zeros(layout.n_channels, int)

    def process(self, voltages: Any, mask: Any) -> tuple[Any, Any]:
        """The rows and their counts. Only a block that has holes leaves a GPU."""
        keep = to_host(mask)
        n_masked = self._count_masked(keep, voltages.shape[self._layout.time_axis])
        if keep is not None and not keep.all():
            voltages = self._fill(to_host(voltages), keep)
        power = self._engine.process(voltages)
        if not n_masked.any():
            return power, self._engine.counts

        by_fine_channel = (self._samples_per_row - n_masked).repeat(self._n_fine, axis=1)
        n_kept = by_fine_channel.reshape(len(n_masked), -1, self._channel_average).sum(axis=2)
        scales = self._samples_per_row * self._channel_average / n_kept.clip(1)
        scaled = (to_host(power).T * scales.T.astype(np.float32)).T
        return scaled, -(-n_kept // self._n_fine)

    def _count_masked(self, keep: BoolArray | None, n_times: int) -> IntArray:
        """(row, coarse channel), for the rows that these samples complete."""
        per_row = self._samples_per_row
        ends = np.arange(per_row - self._n_open, n_times + 1, per_row)
        so_far = np.tile(self._open_masked, (len(ends) + 1, 1))  # by each end, and by the block's
        if keep is not None and n_times:
            so_far += np.cumsum(~keep, axis=0)[[*(ends - 1), -1]]
        counts = np.diff(so_far, axis=0, prepend=0)
        self._open_masked = counts[-1]
        self._n_open = (self._n_open + n_times) % per_row
        return np.asarray(counts[:-1])

    def _fill(self, voltages: Any, keep: BoolArray) -> Any:
        """A copy in which the masked samples stand for zero."""
        layout = self._layout
        filled = np.array(voltages, voltages.dtype.newbyteorder("="), order="C")
        zero = encode_samples([0], layout.sample_format).ravel()[0]
        layout.to_standard(filled)[~keep] = np.array(zero).astype(filled.dtype)
        return filled
