"""Tied-array voltage beams on the GPU: decode and weight, one batched GEMM, and reorder."""

import math
from typing import Any

import cupy
import numpy as np

from gpubeam.backends.cuda.feeder import Feeder, Job
from gpubeam.backends.cuda.launch import kernel
from gpubeam.backends.cuda.memory import Buffer, Upload
from gpubeam.backends.cuda.samples import Samples
from gpubeam.backends.cuda.stages import Placement
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import ComplexArray
from gpubeam.formats import Layout


class CudaTied:
    name = "cuda"

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._budget = layout, resources.tile_bytes
        self._feeder = Feeder(layout, resources)
        self._feeder.outlast(self)
        with self._feeder.ordered():
            n = layout.n_antennas
            self._place, self._scatter = (
                Placement(np.arange(n), 1, n, n),
                kernel("scatter_voltages"),
            )
            self._uploads = Upload("gains"), Upload("steering weights", "use fewer directions")
        self._weighted, self._beams = Buffer("decoded samples"), Buffer("voltage beams")
        self._host: list[Any] = [None, None]
        self._device: list[Any] = [None, None]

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
        layout, n_beams = self._layout, steering.shape[2]
        capacity = max(1, self._budget // (8 * layout.n_pol * max(steering.shape[1:])))

        def prepare(n_rows: int) -> None:
            for i, table in enumerate((gains, steering)):
                if table is not self._host[i]:
                    self._device[i], self._host[i] = self._uploads[i].send(table), table
            n_snapshots = min(capacity, n_rows * layout.n_channels) * layout.n_pol
            self._weighted.take((n_snapshots, layout.n_antennas), np.complex64)
            self._beams.take((n_snapshots, n_beams), np.complex64)

        job = Job(
            lambda n_times: (n_times, layout.n_channels, layout.n_pol, n_beams),
            np.complex64,
            1,
            prepare,
            lambda samples, result, _: self._consume(samples, result, capacity),
        )
        return self._feeder.process(voltages, mask, out, stream, job)

    def _consume(self, samples: Samples, out: Any, capacity: int) -> None:
        (gains, steering), n_channels = self._device, samples.n_channels
        time_step = max(1, min(samples.n_times, capacity))
        channel_step = capacity // time_step
        for first in range(0, n_channels, channel_step):
            channels = slice(first, min(first + channel_step, n_channels))
            for start in range(0, samples.n_times, time_step):
                tile = samples.channels(channels).times(
                    start, min(time_step, samples.n_times - start)
                )
                lead = (tile.n_channels, tile.n_times * tile.n_pol)
                weighted = self._weighted.take((*lead, tile.n_antennas), np.complex64)
                beams = self._beams.take((*lead, out.shape[3]), np.complex64)
                self._place(tile, gains if len(gains) == 1 else gains[channels], weighted)
                cupy.matmul(weighted, steering[channels], out=beams)
                width = math.prod(out.shape[2:])
                self._scatter(
                    beams.size, beams, tile.n_times, width, first, n_channels, out[start:]
                )
