"""From pieces of summed power to the block's output, with the averages that stay open."""

from typing import Any, NamedTuple

import numpy as np

from gpubeam.backends.cuda.launch import Step, Steps, StepsTo, kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate
from gpubeam.backends.cuda.regridding import Regridder
from gpubeam.backends.cuda.samples import Offset, Rows
from gpubeam.backends.cuda.tiling import Batch
from gpubeam.backends.plan import Plan
from gpubeam.backends.schedule import Channels, size


class Means(NamedTuple):
    """Where a batch's means go: the arguments of every kernel that writes them."""

    out: Any  # in the block's float32 (row, channel, product, beam)
    counts: Offset | None  # in its int64 (row, channel)
    row_stride: int  # channels in a row of both
    scale: float


class _Sums(NamedTuple):
    """Where a batch's sums are: the arguments of every kernel that closes rows."""

    pieces: Any
    rows: Rows
    carry: Any


class Averager:
    def __init__(self, plan: Plan, regridder: Regridder) -> None:
        self._plan, self._regridder = plan, regridder
        self._width = plan.n_products * plan.width
        n_sums = plan.layout.n_channels * plan.sums_per_channel if plan.time_average > 1 else 1
        # (channel × sums_per_channel, product × FFT beam). A kernel reads them only after one has
        # written them, so they need no clearing.
        self.open_sums = allocate((n_sums, self._width), np.float64, "open sums", FEWER_CHANNELS)
        self._sums = Buffer("summed beams")  # float32 (channel, row × product, FFT beam)

    def row_bytes(self) -> int:
        """Of work buffers, for one row of one channel as it is regridded."""
        if not self._regridder.has_steps:
            return 0
        collected = 0 if self._regridder.reads_pieces else 4 * self._width
        return collected + self._plan.n_products * self._regridder.sum_bytes

    def locate(self, batch: Batch, channels: Channels) -> Means:
        plan = self._plan
        place = batch.first_row * plan.n_outputs + channels.output.start
        out = Offset("out", 4 * place * plan.n_products * self._regridder.n_beams)
        return Means(out, Offset("counts", 8 * place), plan.n_outputs, plan.scale)

    def only_scales(self, rows: Rows) -> bool:
        """Whether each piece is a whole row of the output, but for the carry."""
        return not self._regridder.has_steps and rows.n_pieces == self._plan.channel_average == 1

    def close_ends(self, pieces: Any, rows: Rows, channels: Channels, means: Means) -> Step:
        """The first row and the carry, for a kernel that has written the other means itself."""
        return self._write_fft_beams(self._find_sums(pieces, rows, channels), 1, channels, means)

    def _find_sums(self, pieces: Any, rows: Rows, channels: Channels) -> _Sums:
        has_carry = self._plan.time_average > 1
        return _Sums(pieces, rows, self.open_sums[channels.sums] if has_carry else self.open_sums)

    def __call__(self, pieces: Any, rows: Rows, channels: Channels, means: Means) -> Steps:
        sums = self._find_sums(pieces, rows, channels)
        if not self._regridder.has_steps:
            yield self._write_fft_beams(sums, max(1, rows.n_complete), channels, means)
        elif rows.n_complete == 0:
            yield self._collect(sums, channels, None)
        elif self._regridder.reads_pieces and self._plan.late_average == 1:
            yield self._apply_nufft(sums, channels, means._asdict())
        else:
            beams = yield from self._regrid(sums, channels, means)
            yield self._average(beams, rows, channels, means)

    def finish(self, pieces: Any, rows: Rows, channels: Channels, means: Means) -> Steps:
        """For complete rows of one piece each, which owe nothing to the carry."""
        if self._plan.early_average > 1:
            yield from self(pieces, rows, channels, means)
            return
        sums = pieces.reshape(len(pieces), -1, self._plan.width)
        beams = yield from self._regridder(sums, channels.regridded)
        yield self._average(beams, rows, channels, means)

    def _write_fft_beams(self, sums: _Sums, n_rows: int, channels: Channels, means: Means) -> Step:
        plan = self._plan
        return kernel("collect_means")(
            total=size(channels.output) * n_rows * self._width,
            n_rows=n_rows,
            pick=self._regridder.pick,
            n_beams=plan.width,
            n_products=plan.n_products,
            n_merged=plan.early_average * plan.late_average,
            **sums._asdict(),
            **means._asdict(),
        )

    def _collect(self, sums: _Sums, channels: Channels, out: Any) -> Step:
        return kernel("collect")(
            total=size(channels.regridded) * max(1, sums.rows.n_complete) * self._width,
            width=self._width,
            n_merged=self._plan.early_average,
            sums=out,
            **sums._asdict(),
        )

    def _apply_nufft(self, sums: _Sums, channels: Channels, results: dict[str, Any]) -> Step:
        plan = self._plan
        return self._regridder.from_pieces(
            size(channels.regridded) * sums.rows.n_complete * plan.n_products,
            channels.regridded,
            n_products=plan.n_products,
            n_merged=plan.early_average,
            **sums._asdict(),
            **results,
        )

    def _regrid(self, sums: _Sums, channels: Channels, means: Means) -> StepsTo[Any]:
        shape = size(channels.regridded), sums.rows.n_complete * self._plan.n_products
        if self._regridder.reads_pieces:
            beams = self._regridder.take_beams(*shape)
            yield self._apply_nufft(
                sums, channels, means._replace(out=beams, counts=None)._asdict()
            )
            return beams
        collected = self._sums.take((*shape, self._plan.width), np.float32)
        yield self._collect(sums, channels, collected)
        return (yield from self._regridder(collected, channels.regridded))

    def _average(self, beams: Any, rows: Rows, channels: Channels, means: Means) -> Step:
        plan, n_beams = self._plan, self._regridder.n_beams
        return kernel("average")(
            total=size(channels.output) * rows.n_complete * plan.n_products * n_beams,
            beams=beams,
            pick=self._regridder.pick,
            n_given=beams.shape[2],
            n_beams=n_beams,
            n_products=plan.n_products,
            n_rows=rows.n_complete,
            n_merged=plan.late_average,
            **means._asdict(),
        )
