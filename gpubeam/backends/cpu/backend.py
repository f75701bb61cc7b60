"""Streaming on the CPU. The numpy and native back ends differ only in their transforms."""

from typing import Any

import numpy as np

from gpubeam.backends.base import Backend, Carry, check_host_block, host_output
from gpubeam.backends.cpu.counting import KeptCounter
from gpubeam.backends.cpu.numpy_transforms import NumpyTransforms, join_samples
from gpubeam.backends.plan import TILE_BYTES, Plan, Resources
from gpubeam.backends.schedule import Channels, Run, channel_tiles, schedule, size
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.weights.shaping import Shaping


class HostBackend(Backend):
    def __init__(self, plan: Plan, resources: Resources, transforms: NumpyTransforms) -> None:
        super().__init__(plan)
        self.name, self.path = transforms.name, transforms.path
        self._transforms, self.has_nufft = transforms, transforms.has_nufft
        layout, budget = plan.layout, resources.tile_bytes or TILE_BYTES
        row_bytes = self._row_bytes()
        spectrum_bytes = 8 * plan.n_fine * layout.n_pol * layout.n_antennas
        # Room for sixteen rows, so that a GEMM does enough work for the weights that it reads.
        most = budget // (16 * row_bytes)
        if transforms.stores_spectra:
            most = min(most, budget // (min(plan.time_average, 32) * spectrum_bytes))
        self._tiles = channel_tiles(plan, most)
        width = size(self._tiles[0].coarse)
        self._max_rows = max(1, budget // (width * row_bytes))
        self._max_spectra = max(256, 2**16 // plan.n_fine)
        if transforms.stores_spectra:
            self._max_spectra = max(1, budget // (width * spectrum_bytes))
        self._scratch: dict[str, AnyArray] = {}
        self._counter = KeptCounter(plan)
        self._open_sums: FloatArray | None = None
        self._held: AnyArray = np.empty((0, *layout.sizes.values()), layout.item_dtype)

    def _row_bytes(self) -> int:
        """Of work buffers, for one row of one coarse channel."""
        plan = self.plan
        return 4 * plan.sums_per_channel * plan.n_products * plan.width

    def process(
        self, voltages: Any, mask: Any, out: Any, stream: Any, gains: ComplexArray, shaping: Shaping
    ) -> Any:
        plan, layout = self.plan, self.plan.layout
        voltages, mask, n_times, encoding = check_host_block(layout, voltages, mask)
        out = host_output(out, self.output_shape(n_times, shaping), shaping.dtype, voltages)

        samples = layout.to_standard(voltages)[:, :, None]
        n_spectra = plan.count_spectra(self.n_held + n_times)
        keep, scales = self._counter.take(mask, n_times, n_spectra, self.n_open)
        batches = schedule(
            self.n_open, n_spectra, plan.time_average, self._max_rows, self._max_spectra
        )
        for channels in self._tiles:
            self._transforms.begin_tile(shaping, channels)
            tile = samples[:, channels.coarse]
            tile_keep = None if keep is None else keep[:, channels.coarse]
            tile_gains = gains if len(gains) == 1 else gains[channels.coarse]
            for rows, runs in batches:
                shape = (size(channels.sums), size(rows), plan.n_products, plan.width)
                sums = self._buffer("sums", shape, np.float32)
                for run in runs:
                    self._sum(run, channels, tile, encoding, tile_keep, tile_gains, sums)
                if sums.size:
                    scale = scales[rows, channels.output] if scales.ndim else scales
                    self._finish(sums, shaping, channels, scale, out[rows, channels.output])
        if plan.n_fine > 1:
            self._hold(samples[:, :, 0], n_spectra * plan.n_fine)
        self.advance(n_times, n_spectra)
        return out

    def _buffer(self, name: str, shape: tuple[int, ...], dtype: Any) -> AnyArray:
        """Memory that is kept between calls, since fresh pages cost more than filling them."""
        last = self._scratch.get(name)
        if last is None or last.shape != shape:
            n_items = int(np.prod(shape))
            memory = None if last is None else last.base
            if memory is None or memory.size < n_items:
                memory = np.empty(n_items, dtype)
            last = self._scratch[name] = memory[:n_items].reshape(shape)
        return last

    def _sum(
        self,
        run: Run,
        channels: Channels,
        samples: AnyArray,
        encoding: int,
        keep: BoolArray | None,
        gains: ComplexArray,
        sums: FloatArray,
    ) -> None:
        span = slice(run.start, run.start + run.n_rows * run.length)
        keep = None if keep is None else keep[span]
        rows = sums[:, run.row : run.row + run.n_rows]
        if not run.completes:
            rows = self._buffer("open", (len(sums), 1, *sums.shape[2:]), np.float32)
        if self.plan.n_fine > 1:
            held = self._held[:, channels.coarse, None]
            self._transforms.sum_fine_powers(held, samples, encoding, span, keep, gains, rows)
        else:
            conjugate = self.plan.layout.conjugate
            self._transforms.sum_powers(samples[span], encoding, conjugate, keep, gains, rows)
        if run.completes and not run.resumes:
            return
        if self._open_sums is None:
            self._open_sums = np.zeros((self._tiles[-1].sums.stop, *sums.shape[2:]))
        open_sums = self._open_sums[channels.sums]
        with np.errstate(all="ignore"):
            if run.completes:
                rows[:, 0] += open_sums
            elif run.resumes:
                open_sums += rows[:, 0]
            else:
                open_sums[...] = rows[:, 0]

    def _hold(self, samples: AnyArray, n_used: int) -> None:
        self._held = join_samples(self._held[n_used:], samples[max(0, n_used - self.n_held) :])

    @np.errstate(all="ignore")
    def _finish(
        self, sums: FloatArray, shaping: Shaping, channels: Channels, scale: Any, out: FloatArray
    ) -> None:
        plan = self.plan
        beams = sums if plan.early_average == 1 else _add_channels(sums, plan.early_average)
        beams = self._transforms.regrid(beams, shaping, channels.regridded)
        beams = beams if plan.late_average == 1 else _add_channels(beams, plan.late_average)
        beams = beams.swapaxes(0, 1)
        np.multiply(beams, scale, out.reshape(beams.shape))

    def counts(self) -> IntArray:
        return self._counter.latest()

    def reset(self) -> None:
        super().reset()
        self._counter = KeptCounter(self.plan)
        self._held = self._held[:0]

    def save(self) -> Carry:
        sums = self._open_sums.copy() if self.n_open and self._open_sums is not None else None
        counts, held_keep = self._counter.save(self.n_open, self.n_held)
        return Carry(self.n_open, sums, counts, self._held, held_keep)

    def restore(self, carry: Carry) -> None:
        self.n_open, self.n_held = carry.n_open, len(carry.held)
        self._open_sums, self._held = carry.sums, carry.held
        self._counter.restore(carry.n_open - carry.counts, carry.held_keep)


def _add_channels(beams: FloatArray, n: int) -> FloatArray:
    groups = beams.reshape(-1, n, *beams.shape[1:])
    total: FloatArray = groups.sum(axis=1, dtype=np.float32 if n <= 64 else np.float64)
    return total.astype(np.float32, copy=False)
