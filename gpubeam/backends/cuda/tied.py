"""Tied-array voltage beams on the GPU, by the one kernel of kernels/cuda/tied.cu."""

from functools import partial
from typing import Any

import numpy as np

from gpubeam.backends.cuda.feeder import BlockWork, Feeder
from gpubeam.backends.cuda.launch import Replay, Steps, kernel
from gpubeam.backends.cuda.probe import compute_capability
from gpubeam.backends.cuda.samples import Addresses, Offset, Samples
from gpubeam.backends.cuda.summations import gain_stride
from gpubeam.backends.cuda.tied_sizes import specialize_tied
from gpubeam.backends.cuda.uploads import HostTables, Tables
from gpubeam.backends.plan import Resources
from gpubeam.dtypes import ComplexArray
from gpubeam.samples import Layout


class CudaTied:
    name = "cuda"

    def __init__(self, layout: Layout, resources: Resources) -> None:
        self._layout, self._feeder = layout, Feeder(layout, resources)
        self._feeder.outlast(self)
        self.sizes = specialize_tied(layout, compute_capability(self._feeder.device))
        with self._feeder.ordered():
            self._tie = kernel("tie", "tied", self.sizes)
            self._gains = Tables(self._as_it_is, "gains")
            self._steering = Tables(self._as_it_is, "steering weights", "use fewer directions")
        self._replay = Replay()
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
        places = self._gains.places, self._steering.places
        if places != self._arranged_for:
            self._replay.clear()
            self._arranged_for = places

    def _consume(self, samples: Samples, block: Addresses, first_row: int) -> None:
        self._replay.run(samples, partial(self._steps_of_block, samples), block)

    def _steps_of_block(self, samples: Samples) -> Steps:
        gains, steering = self._gains.arrays["table"], self._steering.arrays["table"]
        sizes, n_beams = self.sizes, steering.shape[2]
        n_parts = -(-n_beams // sizes.beams)
        n_spans = -(-samples.n_times // (sizes.threads * sizes.own_times))
        yield self._tie.on_grid(
            samples.n_channels * samples.n_pol * n_spans * n_parts,
            sizes.threads,
            samples=samples,
            in_words=samples.in_words,
            gains=gains,
            gain_stride=gain_stride(gains),
            steering=steering,
            n_beams=n_beams,
            n_parts=n_parts,
            out=Offset("out", 0),
        )
