"""Tied-array voltage beams on the GPU: decode and weight, one batched GEMM, and reorder."""

from functools import partial
from typing import Any

import numpy as np

from gpubeam.backends.cuda.feeder import BlockWork, Feeder
from gpubeam.backends.cuda.launch import Gemm, Replay, Steps, kernel
from gpubeam.backends.cuda.memory import Buffer
from gpubeam.backends.cuda.samples import Addresses, Offset, Samples
from gpubeam.backends.cuda.summations import Placement
from gpubeam.backends.cuda.uploads import HostTables, Tables
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import ComplexArray
from gpubeam.samples import Layout


class CudaTied:
    name = "cuda"

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._feeder = layout, Feeder(layout, resources)
        self._feeder.outlast(self)
        with self._feeder.ordered():
            n_antennas = layout.n_antennas
            self._place = Placement(np.arange(n_antennas), 1, n_antennas, n_antennas)
            self._scatter = kernel("scatter_voltages")
            self._gains = Tables(self._as_it_is, "gains")
            self._steering = Tables(self._as_it_is, "steering weights", "use fewer directions")
        self._weighted = Buffer("decoded samples")  # complex64 (channel, time × pol, antenna)
        self._beams = Buffer("voltage beams")  # complex64 (channel, time × pol, beam)
        self._replay, self._longest = Replay(), 1
        self._arranged_for: object = None

    def process(
        self,
        voltages: Any,
        mask: Any,
        out: Any,
        stream: Any,
        gains: ComplexArray,
        steering: ComplexArray,
    ) -> Any:
        """`steering` is complex64 (channel, antenna, beam)."""
        row_shape = (self._layout.n_channels, self._layout.n_pol, steering.shape[2])
        work = BlockWork(
            output_shape=lambda n_times: (n_times, *row_shape),
            dtype=np.complex64,
            samples_per_row=1,
            prepare=partial(self._prepare, gains, steering),
            consume=self._consume,
        )
        return self._feeder.process(voltages, mask, out, stream, work)

    def _as_it_is(self, table: ComplexArray) -> HostTables:
        return {"table": table}

    def stage_gains(self, gains: ComplexArray) -> None:
        self._gains.stage(gains)

    def stage_weights(self, steering: ComplexArray) -> None:
        self._steering.stage(steering)

    def _prepare(
        self, gains: ComplexArray, steering: ComplexArray, n_rows: int, block: Samples
    ) -> None:
        self._gains.update(gains)
        self._steering.update(steering)
        longest = max(self._longest, block.n_times)
        needs = longest, self._gains.places, self._steering.places
        if needs == self._arranged_for:
            return
        self._arranged_for = None
        self._replay.clear()
        (n_channels, n_antennas, n_beams), n_pol = steering.shape, self._layout.n_pol
        fitting = self._feeder.tile_bytes // (8 * n_pol * (n_antennas + n_beams))
        self._capacity = max(1, min(fitting, longest * n_channels))  # of channels × times
        self._weighted.take((self._capacity, n_pol, n_antennas), np.complex64)
        self._beams.take((self._capacity, n_pol, n_beams), np.complex64)
        self._longest, self._arranged_for = longest, needs

    def _consume(self, samples: Samples, block: Addresses, first_row: int) -> None:
        self._replay.run(samples, partial(self._steps_of_block, samples), block)

    def _steps_of_block(self, samples: Samples) -> Steps:
        time_step = max(1, min(samples.n_times, self._capacity))
        channel_step = self._capacity // time_step
        for first in range(0, samples.n_channels, channel_step):
            channels = slice(first, min(first + channel_step, samples.n_channels))
            for start in range(0, samples.n_times, time_step):
                tile = samples.times(start, min(time_step, samples.n_times - start))
                yield from self._steps_of_tile(tile.channels(channels), channels, start)

    def _steps_of_tile(self, tile: Samples, channels: slice, first_time: int) -> Steps:
        gains, steering = self._gains.arrays["table"], self._steering.arrays["table"]
        n_channels = self._layout.n_channels
        lead, width = (tile.n_channels, tile.n_times * tile.n_pol), tile.n_pol * steering.shape[2]
        weighted = self._weighted.take((*lead, tile.n_antennas), np.complex64)
        beams = self._beams.take((*lead, steering.shape[2]), np.complex64)
        yield self._place(tile, gains if len(gains) == 1 else gains[channels], weighted)
        yield Gemm(weighted, steering[channels], beams)
        yield self._scatter(
            total=beams.size,
            source=beams,
            n_times=tile.n_times,
            width=width,
            row_stride=n_channels,
            out=Offset("out", 8 * (first_time * n_channels + channels.start) * width),
        )
