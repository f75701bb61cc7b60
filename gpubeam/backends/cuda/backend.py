"""Streaming on the GPU: [upchannelize] → summation → average, as steps that are replayed.

Where it can, a `Chain` takes the place of the first two. It takes no gains for fine channels.
Only `save`, `restore`, `counts` and a buffer that must grow wait for the device.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from gpubeam.backends.base import Backend, Carry
from gpubeam.backends.cuda.averaging import Averager
from gpubeam.backends.cuda.chain import Chain
from gpubeam.backends.cuda.chain_sizes import specialize_chain
from gpubeam.backends.cuda.counting import CudaCounter
from gpubeam.backends.cuda.feeder import BlockWork, Feeder
from gpubeam.backends.cuda.guest import shared_bytes_per_block
from gpubeam.backends.cuda.held import HeldSamples, Stretches
from gpubeam.backends.cuda.launch import Replay, Steps
from gpubeam.backends.cuda.memory import Buffer
from gpubeam.backends.cuda.regridding import Regridder
from gpubeam.backends.cuda.samples import Addresses, Samples, describe_layout
from gpubeam.backends.cuda.specialization import specialize, specialize_upchannelizer
from gpubeam.backends.cuda.spectra import Upchannelizer
from gpubeam.backends.cuda.summations import FusedSummation, GeneralSummation, Summation
from gpubeam.backends.cuda.tiling import Batch, Tiling, choose_tiling, cut_batches, cut_rows
from gpubeam.backends.cuda.uploads import HostTables, Tables
from gpubeam.backends.plan import Plan, Resources, are_fine
from gpubeam.backends.schedule import Channels, size
from gpubeam.dtypes import ComplexArray
from gpubeam.weights import nufft
from gpubeam.weights.shaping import Shaping

# Longer sums are cut into pieces and added in float64, which keeps rounding under 1e-5.
MAX_PIECE = 128


class CudaBackend(Backend):
    name = "cuda"

    def __init__(self, plan: Plan, resources: Resources) -> None:
        super().__init__(plan)
        self.has_nufft = resources.fused and nufft.suits(plan.grid)
        self._feeder = Feeder(plan.layout, resources)
        self._feeder.outlast(self)
        with self._feeder.ordered():
            self._summation, self._regridder = self._make_summation_and_regridder(resources)
            self._upchannelizer = self._held = self._chain = None
            if plan.n_fine > 1:
                fine_sizes = specialize_upchannelizer(plan) if resources.fused else None
                self._upchannelizer = Upchannelizer(plan, fine_sizes)
                self._held = HeldSamples(plan)
            if resources.fused and resources.chained and self._summation.path == "fused":
                sizes = specialize_chain(plan, shared_bytes_per_block())
                self._chain = None if sizes is None else Chain(plan, sizes)
            self._counter = CudaCounter(plan)
            self._averager = Averager(plan, self._regridder)
            self._gains = Tables(self._arrange_gains, "gains")
            self._pieces = Buffer("partial sums")  # as the summation writes them
            self._count_buffer = Buffer("counts", "pass shorter blocks")  # int64 (row, channel)
            self._counts = self._count_buffer.take((0, plan.n_outputs), np.int64)
        self._n_count_rows = 1  # that the buffer of counts is to hold
        self.path = self._summation.path
        self._replay, self._longest = Replay(), 1
        self._arranged_for: object = None
        self._active_chain: Chain | None = None  # if it takes the present block

    def _make_summation_and_regridder(self, resources: Resources) -> tuple[Summation, Regridder]:
        plan = self.plan
        sizes = specialize(plan) if resources.fused else None
        summation = GeneralSummation(plan) if sizes is None else FusedSummation(plan, sizes)
        return summation, Regridder(plan.grid.lengths, self.has_nufft)

    def process(
        self, voltages: Any, mask: Any, out: Any, stream: Any, gains: ComplexArray, shaping: Shaping
    ) -> Any:
        work = BlockWork(
            output_shape=partial(self.output_shape, shaping=shaping),
            dtype=shaping.dtype,
            samples_per_row=self.plan.time_average * self.plan.n_fine,
            prepare=partial(self._prepare, gains, shaping),
            consume=self._consume,
        )
        return self._feeder.process(voltages, mask, out, stream, work)

    def stage_gains(self, gains: ComplexArray) -> None:
        self._gains.stage(gains)

    def stage_weights(self, shaping: Shaping) -> None:
        self._regridder.weights.stage(shaping)

    def _arrange_gains(self, gains: ComplexArray) -> HostTables:
        """A table for each step that can take these gains."""
        tables: HostTables = {}
        if self._upchannelizer is not None and are_fine(gains):
            gains, tables["upchannelizer"] = self._upchannelizer.split_gains(gains)
        elif self._chain is not None:
            tables["chain"] = gains
        scale = 1.0 if self._upchannelizer is None else self._upchannelizer.scale
        tables["summation"] = self._summation.arrange_gains(gains) / np.float32(scale)
        return tables

    def _prepare(self, gains: ComplexArray, shaping: Shaping, n_rows: int, block: Samples) -> None:
        self._gains.update(gains)
        self._regridder.update(shaping)
        longest = max(self._longest, -(-block.n_times // self.plan.n_fine))
        is_chained = self._chain is not None and self._chain.takes(block) and not are_fine(gains)
        self._active_chain = self._chain if is_chained else None
        needs = longest, self._gains.places, self._regridder.weights.places, is_chained
        if needs != self._arranged_for:
            self._arranged_for = None
            self._arrange_batches(longest)
            self._longest, self._arranged_for = longest, needs
        # It grows with a spare row, since blocks of one length complete n or n + 1 averages.
        n_count_rows = n_rows + 1 if n_rows > self._n_count_rows else self._n_count_rows
        counts = self._count_buffer.take((n_count_rows, self.plan.n_outputs), np.int64)
        self._n_count_rows = n_count_rows
        self._counts, self._counts_address = counts[:n_rows], counts.data.ptr

    def _arrange_batches(self, n_spectra: int) -> None:
        """Chooses the batches for blocks of up to so many spectra, and takes their memory."""
        self._replay.clear()
        self._tiling: Tiling = choose_tiling(
            self.plan, n_spectra, self._feeder.tile_bytes, self._count_bytes
        )
        channels, length = self._tiling.tiles[0], self._tiling.max_spectra
        self._n_pieces = self._count_pieces(size(channels.coarse), length)
        self._grow_buffers(channels, length)

    def _grow_buffers(self, channels: Channels, length: int) -> None:
        """Works out the steps of the largest batch there can be, which takes all their memory."""
        plan, average = self.plan, self.plan.time_average
        largest = Batch(0, 0, cut_rows(average - 1, length, average, self._n_pieces))
        no_samples = describe_layout(plan.layout, (0, 0, 0, 0), (0, 0))
        list(self._steps_of_batch(no_samples, channels, largest))

    def _count_pieces(self, n_channels: int, n_spectra: int) -> int:
        """In each row. With few channels and rows, more than precision needs fill the GPU."""
        plan, summation = self.plan, self._active_chain or self._summation
        length = min(plan.time_average, n_spectra)
        n_sums = n_channels * plan.sums_per_channel * (n_spectra // length)
        filling = min(
            -(-summation.enough_sums // n_sums),
            length * plan.fine_average // summation.min_snapshots,
        )
        return min(length, max(filling, -(-length // max(1, MAX_PIECE // plan.fine_average))))

    def _count_bytes(self, n_channels: int, n_spectra: int) -> int:
        """Of all the work buffers, for a batch of so many coarse channels and spectra."""
        plan, average = self.plan, self.plan.time_average
        rows = cut_rows(average - 1, n_spectra, average, self._count_pieces(n_channels, n_spectra))
        n_sums = n_channels * plan.sums_per_channel
        snapshot_bytes = (self._active_chain or self._summation).snapshot_bytes
        if self._upchannelizer is not None and self._active_chain is None:
            snapshot_bytes += self._upchannelizer.snapshot_bytes
        return (
            n_channels * n_spectra * plan.n_fine * plan.layout.n_pol * snapshot_bytes
            + n_sums * rows.n_rows * rows.n_pieces * 4 * plan.n_products * plan.width
            + n_sums // plan.early_average * rows.n_complete * self._averager.row_bytes()
        )

    def _consume(self, samples: Samples, block: Addresses, first_row: int) -> None:
        n_spectra = self.plan.count_spectra(self.n_held + samples.n_times)
        counts = self._counts_address + 8 * first_row * self.plan.n_outputs
        self._replay.run(
            (samples, self._phase()),
            partial(self._steps_of_block, samples, n_spectra),
            block._replace(counts=counts),
        )
        self.advance(samples.n_times, n_spectra)

    def _phase(self) -> Hashable:
        """All that a block's steps depend on, besides its own shape."""
        return self.n_open, self.n_held

    def _steps_of_block(self, samples: Samples, n_spectra: int) -> Steps:
        average, longest = self.plan.time_average, self._tiling.max_spectra
        if self._held is not None:
            yield from self._held.extend(self.n_held, samples)
        for channels in self._tiling.tiles:
            for batch in cut_batches(self.n_open, n_spectra, average, longest, self._n_pieces):
                yield from self._steps_of_batch(samples, channels, batch)
        if self._held is not None:
            yield from self._held.hold_rest(self.n_held, samples, n_spectra)

    def _steps_of_batch(self, block: Samples, channels: Channels, batch: Batch) -> Steps:
        plan, rows, samples = self.plan, batch.rows, block.channels(channels.coarse)
        means = self._averager.locate(batch, channels)
        shape = size(channels.sums), rows.n_rows, rows.n_pieces, plan.n_products, plan.width
        pieces = self._pieces.take(shape, np.float32)
        if self._held is None or self._upchannelizer is None:
            samples = samples.times(batch.first_spectrum, rows.n_spectra)
            yield from self._counter(samples, rows, channels, means.counts)
        else:
            held = self._held.describe(self.n_held).channels(channels.coarse)
            stretches = Stretches(held, samples, batch.first_spectrum * plan.n_fine, rows.n_spectra)
            keep = yield from self._held.mask_spectra(stretches)
            yield from self._counter(keep, rows, channels, means.counts)
            if (chain := self._active_chain) is not None:
                gains = self._gains_of("chain", channels)
                if self._averager.only_scales(rows):
                    yield chain(stretches, keep, rows, gains, pieces, means)
                    yield self._averager.close_ends(pieces, rows, channels, means)
                else:
                    yield chain(stretches, keep, rows, gains, pieces, means._replace(out=None))
                    yield from self._averager(pieces, rows, channels, means)
                return
            fine_gains = self._gains_of("upchannelizer", channels)
            samples = yield from self._upchannelizer(stretches, keep, fine_gains)
        gains = self._gains_of("summation", channels)
        yield from self._summation(samples, rows, gains, pieces, channels)
        yield from self._averager(pieces, rows, channels, means)

    def _gains_of(self, user: str, channels: Channels) -> Any:
        """None if the present gains have no table for this step."""
        gains = self._gains.arrays.get(user)
        return gains if gains is None or len(gains) == 1 else gains[channels.coarse]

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
        held = np.empty((0, *layout.sizes.values()), layout.item_dtype)
        keep = np.empty((0, layout.n_channels), bool)
        with self._feeder.ordered():
            if self.n_open:
                sums = self._averager.open_sums.get().reshape(-1, plan.n_products, plan.width)
                counts = self._counter.open_counts.get()
            if self._held is not None and self.n_held:
                held = self._held.items[: self.n_held].get()
                keep = self._held.keep[: self.n_held].get()
        return Carry(self.n_open, sums, counts, held, keep)

    def restore(self, carry: Carry) -> None:
        self.n_open, self.n_held = carry.n_open, len(carry.held)
        with self._feeder.ordered() as stream:
            if carry.sums is not None:
                self._averager.open_sums.set(carry.sums.reshape(len(carry.sums), -1))
                self._counter.open_counts.set(carry.counts.astype(np.int64))
            if self._held is not None and self.n_held:
                self._held.items[: self.n_held].set(carry.held)
                self._held.keep[: self.n_held].set(carry.held_keep)
            stream.synchronize()
