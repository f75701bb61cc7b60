"""Streaming on the GPU. Nothing here waits for the device, save `save`, `restore` and `counts`."""

import math
from functools import partial
from typing import Any

import numpy as np

from gpubeam.backends.base import Backend, Carry
from gpubeam.backends.cuda.feeder import Feeder, Job
from gpubeam.backends.cuda.launch import kernel
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, Upload, allocate
from gpubeam.backends.cuda.regridding import Regridder
from gpubeam.backends.cuda.samples import Samples
from gpubeam.backends.cuda.specialization import specialize
from gpubeam.backends.cuda.spectra import Upchannelizer
from gpubeam.backends.cuda.stages import FusedStage, GeneralStage
from gpubeam.backends.plan import Plan, Resources
from gpubeam.backends.schedule import Channels, Run, channel_tiles, size
from gpubeam.dtypes import ComplexArray
from gpubeam.weights.shaping import Shaping

# Longer sums are cut into pieces and added in float64, which keeps rounding under 1e-5.
MAX_PIECE = 128


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, plan: Plan, resources: Resources) -> None:
        super().__init__(plan)
        self._feeder, self._budget = Feeder(plan.layout, resources), resources.tile_bytes
        self._feeder.outlast(self)
        defines = specialize(plan) if resources.fused else None
        layout, self._width = plan.layout, plan.n_products * plan.grid.size

        # Bytes for one coarse channel: of a piece, and of one spectrum where it is largest.
        piece_bytes = 4 * plan.sums_per_channel * self._width
        n_values = plan.grid.size if defines is None else layout.n_antennas * (plan.n_fine > 1)
        spectrum_bytes = 8 * plan.n_fine * layout.n_pol * n_values
        room = max(16 * piece_bytes, min(plan.time_average, 64) * spectrum_bytes)
        self._tiles = channel_tiles(plan, self._budget // room)
        n_channels = size(self._tiles[0].coarse)
        self._max_pieces = max(2, self._budget // (n_channels * piece_bytes))
        self._piece_length = max(1, MAX_PIECE // plan.fine_average)
        self._most_rows = self.max_rows = self._max_pieces // 2
        self.max_spectra = self._most_rows * self._piece_length
        if spectrum_bytes:
            fitting = max(1, self._budget // (n_channels * spectrum_bytes))
            self.max_spectra = min(self.max_spectra, fitting)

        with self._feeder.ordered():
            capacity = n_channels * self.max_spectra
            self._stage: FusedStage | GeneralStage
            if defines is None:
                self._stage = GeneralStage(plan, capacity * plan.n_fine * layout.n_pol)
            else:
                self._stage = FusedStage(plan, defines)
            self._upchannelize = Upchannelizer(plan, capacity) if plan.n_fine > 1 else None
            self._allocate()
        self.path = self._stage.path

    def _allocate(self) -> None:
        plan, tile = self.plan, self._tiles[0]
        n_pieces = size(tile.sums) * self._max_pieces
        self._pieces = allocate((n_pieces * self._width,), np.float32, "partial sums")
        n_sums = size(tile.regridded) * self._most_rows
        self._sums = allocate((n_sums * self._width,), np.float32, "summed beams")
        # A kernel reads these only after one has written them, so they need no clearing.
        n_open = self._tiles[-1].sums.stop if plan.time_average > 1 else 1
        self._open_sums = allocate((n_open, self._width), np.float64, "open sums", FEWER_CHANNELS)
        n_fine = plan.layout.n_channels * plan.n_fine
        self._open_counts = allocate((n_fine,), np.int64, "open sums", FEWER_CHANNELS)
        self._count_buffer = Buffer("counts", "pass shorter blocks")
        self._counts = self._count_buffer.take((0, plan.n_outputs), np.int64)
        self._regrid = Regridder(plan.grid.size, n_sums * plan.n_products)
        self._gain_upload = Upload("gains")
        self._host_gains: ComplexArray | None = None
        names = "collect", "count_kept", "average"
        self._collect, self._count_kept, self._average = map(kernel, names)

    def process(
        self, voltages: Any, mask: Any, out: Any, stream: Any, gains: ComplexArray, shaping: Shaping
    ) -> Any:
        plan = self.plan

        def prepare(n_rows: int) -> None:
            if gains is not self._host_gains:
                self._gains, self._host_gains = self._gain_upload.send(gains), gains
            # Many directions make a row wider than its FFT beams, so fewer rows fit in a batch.
            per_row = size(self._tiles[0].regridded) * plan.n_products
            fitting = self._budget // (4 * per_row * self._regrid.width(shaping))
            self.max_rows = max(1, min(self._most_rows, fitting))
            self._regrid.update(shaping, per_row * self.max_rows)
            # One spare row, since blocks of one length complete either n or n + 1 averages.
            self._counts = self._count_buffer.take((n_rows + 1, plan.n_outputs), np.int64)[:n_rows]

        job = Job(
            lambda n_times: self.output_shape(n_times, shaping),
            np.float32,
            plan.time_average * plan.n_fine,
            prepare,
            partial(self._consume, n_beams=math.prod(shaping.beam_shape)),
        )
        return self._feeder.process(voltages, mask, out, stream, job)

    def _consume(self, samples: Samples, out: Any, first_row: int, n_beams: int) -> None:
        plan, upchannelize = self.plan, self._upchannelize
        n_spectra = plan.count_spectra(self.n_held + samples.n_times)
        held = samples if upchannelize is None else upchannelize.held(self.n_held)
        counts, out = self._counts.reshape((self._counts.size,)), out.reshape((out.size,))
        for channels in self._tiles:
            tile = samples.channels(channels.coarse)
            gains = self._gains if len(self._gains) == 1 else self._gains[channels.coarse]
            for rows, runs in self.batches(n_spectra):
                place = rows.start * plan.n_outputs + channels.output.start
                batch_counts = counts[first_row * plan.n_outputs + place :]
                for run in runs:
                    span = run.start, run.n_rows * run.length
                    if upchannelize is None:
                        spectra = tile.times(*span)
                    else:
                        spectra = upchannelize(held.channels(channels.coarse), tile, *span)
                    self._sum(run, size(rows), channels, spectra, gains)
                    self._count(run, channels, spectra, batch_counts[run.row * plan.n_outputs :])
                if size(rows):
                    batch_out = out[place * plan.n_products * n_beams :]
                    self._finish(size(rows), channels, n_beams, batch_counts, batch_out)
        if upchannelize is not None:
            upchannelize.hold(held, samples, n_spectra)
        self.advance(samples.n_times, n_spectra)

    def _sum(self, run: Run, n_rows: int, channels: Channels, samples: Samples, gains: Any) -> None:
        plan, stage = self.plan, self._stage
        # With few channels and rows, more pieces than precision needs are what fills the GPU.
        filling = min(
            -(-stage.enough_sums // (size(channels.sums) * run.n_rows)),
            run.length * plan.fine_average // stage.min_snapshots,
            run.length,
            self._max_pieces // run.n_rows,
        )
        n_pieces = max(filling, -(-run.length // self._piece_length))
        stage(samples, gains, run.n_rows * n_pieces, self._pieces)
        self._collect(
            size(channels.regridded) * run.n_rows * self._width,
            *(self._pieces, self._width, run.n_rows, n_pieces, plan.early_average),
            *(run.resumes, run.completes),
            self._open_sums[channels.sums] if plan.time_average > 1 else None,
            *(run.row, n_rows, self._sums),
        )

    def _count(self, run: Run, channels: Channels, samples: Samples, counts: Any) -> None:
        plan = self.plan
        self._count_kept(
            run.n_rows * size(channels.output),
            *(samples, run.n_rows, plan.channel_average, run.resumes, run.completes),
            self._open_counts[channels.coarse.start * plan.n_fine :],
            *(plan.n_outputs, counts if run.completes else None),
        )

    def _finish(self, n_rows: int, channels: Channels, n_beams: int, counts: Any, out: Any) -> None:
        plan = self.plan
        shape = (size(channels.regridded), n_rows * plan.n_products, plan.grid.size)
        beams = self._regrid(self._sums[: math.prod(shape)].reshape(shape), channels.regridded)
        self._average(
            size(channels.output) * n_rows * plan.n_products * n_beams,
            *(beams, self._regrid.pick, beams.shape[2], n_beams, plan.n_products, n_rows),
            *(plan.late_average, plan.scale, counts, plan.n_outputs, out),
        )

    def counts(self) -> Any:
        if self._feeder.was_on_device:
            return self._counts
        with self._feeder.ordered():
            return self._counts.get()

    def reset(self) -> None:
        super().reset()
        self._counts = self._counts[:0]

    def save(self) -> Carry:
        plan, layout = self.plan, self.plan.layout
        sums, counts = None, np.zeros(layout.n_channels, np.int64)
        held = np.empty((0, *layout.sizes.values()), np.complex64)
        keep = np.empty((0, layout.n_channels), bool)
        with self._feeder.ordered():
            if self.n_open:
                sums = self._open_sums.get().reshape(-1, plan.n_products, plan.grid.size)
                counts = self._open_counts.get()[:: plan.n_fine]
            if self._upchannelize is not None and self.n_held:
                held, keep = (array.get() for array in self._upchannelize.held_arrays(self.n_held))
        return Carry(self.n_open, sums, counts, held, keep)

    def restore(self, carry: Carry) -> None:
        self.n_open, self.n_held = carry.n_open, len(carry.held)
        copies: list[tuple[Any, Any]] = []
        if carry.sums is not None:
            copies.append((self._open_sums, carry.sums.reshape(-1, self._width)))
            copies.append((self._open_counts, carry.counts.repeat(self.plan.n_fine)))
        if self._upchannelize is not None and self.n_held:
            arrays = self._upchannelize.held_arrays(self.n_held)
            copies += zip(arrays, (carry.held, carry.held_keep), strict=True)
        with self._feeder.ordered() as stream:
            for device, host in copies:
                device.set(host)
            stream.synchronize()
