"""From pieces of summed power to the block's output, with the averages that stay open."""

from typing import Any

import numpy as np

from gpubeam.backends.cuda.launch import Step, Steps, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate
from gpubeam.backends.cuda.regridding import Regridder
from gpubeam.backends.cuda.samples import Offset
from gpubeam.backends.cuda.tiling import Batch
from gpubeam.backends.plan import Plan
from gpubeam.backends.schedule import Channels, size


class Averager:
    def __init__(self, plan: Plan, regridder: Regridder) -> None:
        self._plan, self._regridder = plan, regridder
        self._width = plan.n_products * plan.width
        n_fine = plan.layout.n_channels * plan.n_fine
        n_sums = n_fine // plan.fine_average if plan.time_average > 1 else 1
        # (channel × sums_per_channel, product × FFT beam). A kernel reads them only after one has
        # written them, so they need no clearing.
        self.open_sums = allocate((n_sums, self._width), np.float64, "open sums", FEWER_CHANNELS)
        self._sums = Buffer("summed beams")  # float32 (channel, row × product, FFT beam)

    def row_bytes(self) -> int:
        """Of work buffers, for one row of one channel as it is regridded."""
        if not self._regridder.has_steps:
            return 0
        return 4 * self._width + self._plan.n_products * self._regridder.sum_bytes

    def find_results(self, batch: Batch, channels: Channels) -> tuple[Offset, Offset]:
        """A batch's places in the counts (row, channel), and in the output (row, channel, ...)."""
        plan = self._plan
        place = batch.first_row * plan.n_outputs + channels.output.start
        n_values = plan.n_products * self._regridder.n_beams
        return Offset("counts", 8 * place), Offset("out", 4 * place * n_values)

    def __call__(self, batch: Batch, channels: Channels, pieces: Any) -> Steps:
        counts, out = self.find_results(batch, channels)
        carry = self.open_sums[channels.sums] if self._plan.time_average > 1 else self.open_sums
        if self._regridder.has_steps:
            yield from self._regrid(batch, channels, pieces, carry, counts, out)
        else:
            yield self._write_fft_beams(batch, channels, pieces, carry, counts, out)

    def _write_fft_beams(
        self, batch: Batch, channels: Channels, pieces: Any, carry: Any, counts: Offset, out: Offset
    ) -> Step:
        plan = self._plan
        return kernel("collect_means")(
            total=size(channels.output) * max(1, batch.rows.n_complete) * self._width,
            pieces=pieces,
            rows=batch.rows,
            pick=self._regridder.pick,
            n_beams=plan.width,
            n_products=plan.n_products,
            n_merged=plan.early_average * plan.late_average,
            carry=carry,
            scale=plan.scale,
            counts=counts,
            row_stride=plan.n_outputs,
            out=out,
        )

    def _regrid(
        self, batch: Batch, channels: Channels, pieces: Any, carry: Any, counts: Offset, out: Offset
    ) -> Steps:
        plan, n_rows = self._plan, batch.rows.n_complete
        shape = (size(channels.regridded), max(1, n_rows) * plan.n_products, plan.width)
        sums = self._sums.take(shape, np.float32)
        yield kernel("collect")(
            total=sums.size,
            pieces=pieces,
            rows=batch.rows,
            width=self._width,
            n_merged=plan.early_average,
            carry=carry,
            sums=sums,
        )
        if n_rows == 0:
            return
        beams = yield from self._regridder(sums, channels.regridded)
        yield kernel("average")(
            total=size(channels.output) * n_rows * plan.n_products * self._regridder.n_beams,
            beams=beams,
            pick=self._regridder.pick,
            n_given=beams.shape[2],
            n_beams=self._regridder.n_beams,
            n_products=plan.n_products,
            n_rows=n_rows,
            n_merged=plan.late_average,
            scale=plan.scale,
            counts=counts,
            row_stride=plan.n_outputs,
            out=out,
        )
