"""Streams 4-bit and 8-bit samples through int8 GEMMs, which add to the open average in place.

gpubeam/backends/integer_pairs.py says how the sums are carried. A block is cut into runs as on the
CPU: the rest of the open average, whole averages, and the start of the next. Once an average is
complete and has its gains, it takes the same steps as that of any other format.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from gpubeam.backends.base import Carry
from gpubeam.backends.cuda.integer_sums import IntegerSums
from gpubeam.backends.cuda.launch import Step, Steps
from gpubeam.backends.cuda.memory import FEWER_CHANNELS, Buffer, allocate
from gpubeam.backends.cuda.pairs import CudaPairs
from gpubeam.backends.cuda.samples import Addresses, Samples, describe_layout
from gpubeam.backends.cuda.tiling import Batch, cut_rows
from gpubeam.backends.integer_pairs import OpenAverage, most_exact_terms
from gpubeam.backends.plan import PairPlan, Resources
from gpubeam.backends.schedule import Channels, Run, channel_tiles, schedule, size
from gpubeam.dtypes import ComplexArray
from gpubeam.weights.shaping import Shaping

# A kernel counts its threads in 32 bits, and settling has a thread for each pair.
MOST_SETTLED_PAIRS = 2**30
_NO_BLOCK = Addresses(voltages=0, mask=0, out=0)


class CudaIntegerPairs(CudaPairs):
    def __init__(self, plan: PairPlan, resources: Resources) -> None:
        super().__init__(plan, resources)
        self._most_terms = most_exact_terms(plan)
        self._average = OpenAverage()
        self._open_gains: ComplexArray | None = None  # that the exact sums are to get
        with self._feeder.ordered():
            self._sums = IntegerSums(plan)
            n_carried = plan.layout.n_channels if plan.time_average > 1 else 1
            # Like the settled sums, these are written before they are read.
            shape = self._sums.shape(n_carried, 1)
            self._open_exact = allocate(shape, np.int32, "open sums", FEWER_CHANNELS)
            self._whole_exact = Buffer("exact sums")  # of averages that lie within one block

    def _prepare(self, gains: ComplexArray, shaping: Shaping, n_rows: int, block: Samples) -> None:
        if gains is not self._open_gains:
            if self._open_gains is not None and not np.array_equal(gains, self._open_gains):
                self._settle_now()  # while the old gains are still on the device
            self._open_gains = gains
        super()._prepare(gains, shaping, n_rows, block)

    def _arrange_batches(self, n_spectra: int) -> None:
        super()._arrange_batches(min(n_spectra, self._most_terms))

    def _largest_runs(self, n_spectra: int) -> list[Run]:
        """Of up to so many samples: one that ends an open average, and one of whole averages."""
        average = self.plan.time_average
        runs = []
        if average > 1:
            length = min(n_spectra, average - 1)
            runs.append(Run(0, 1, length, row=0, resumes=True, completes=True))
        if n_spectra >= average:
            runs.append(Run(0, n_spectra // average, average, row=0, resumes=False, completes=True))
        return runs

    def _count_bytes(self, n_channels: int, n_spectra: int) -> int:
        plan = self.plan
        run = self._largest_runs(n_spectra)[-1]
        planes = math.prod(self._sums.planes_shape(n_channels, run.n_rows, run.length))
        exact = 0 if run.resumes else 4 * math.prod(self._sums.shape(n_channels, run.n_rows))
        weighed = 4 * n_channels * run.n_rows * plan.n_products * plan.width
        regridded = n_channels // plan.early_average * run.n_rows * self._averager.row_bytes()
        return planes + exact + weighed + regridded

    def _grow_buffers(self, channels: Channels, length: int) -> None:
        no_samples = describe_layout(self.plan.layout, (0, 0, 0, 0), (0, 0))
        for run in reversed(self._largest_runs(length)):
            n_open = self.plan.time_average - run.length
            list(self._steps_of_run(no_samples, channels, run, OpenAverage(n_exact=n_open)))

    def _phase(self) -> Hashable:
        return self._average

    def _consume(self, samples: Samples, block: Addresses, first_row: int) -> None:
        runs = list(self._runs(samples.n_times))
        super()._consume(samples, block, first_row)
        for run in runs:
            self._average = self._with_room_for(run, self._average).after(run)

    def _runs(self, n_spectra: int) -> Iterator[Run]:
        # With no limit on a group's rows, each run's row is its row of the block.
        average, longest = self.plan.time_average, self._tiling.max_spectra
        for group in schedule(self.n_open, n_spectra, average, n_spectra + 1, longest):
            yield from group.runs

    def _with_room_for(self, run: Run, average: OpenAverage) -> OpenAverage:
        would_overflow = average.n_exact + run.length > self._most_terms
        return average.settled() if would_overflow else average

    def _steps_of_block(self, samples: Samples, n_spectra: int) -> Steps:
        for channels in self._tiling.tiles:
            average = self._average
            for run in self._runs(n_spectra):
                with_room = self._with_room_for(run, average)
                if with_room != average:
                    yield self._settle(channels, average)
                yield from self._steps_of_run(samples, channels, run, with_room)
                average = with_room.after(run)

    def _steps_of_run(
        self, block: Samples, channels: Channels, run: Run, average: OpenAverage
    ) -> Steps:
        plan, n_channels = self.plan, size(channels.coarse)
        samples = block.channels(channels.coarse).times(run.start, run.n_rows * run.length)
        n_open = average.n_settled + average.n_exact
        rows = cut_rows(n_open, samples.n_times, plan.time_average, n_pieces=1)
        means = self._averager.locate(Batch(run.start, run.row, rows), channels)
        yield from self._counter(samples, rows, channels, means.counts)

        if run.completes and not run.resumes:
            exact = self._whole_exact.take(self._sums.shape(n_channels, run.n_rows), np.int32)
        else:
            exact = self._open_exact[channels.coarse]
        yield from self._sums.correlate(samples, exact, adds=average.n_exact > 0)
        if not run.completes:
            return
        weighed = self._pieces.take(
            (n_channels, run.n_rows, plan.n_products, plan.width), np.float32
        )
        earlier = self._settled_sums(channels) if average.n_settled else None
        yield self._sums.weigh(exact, self._gains_of("summation", channels), earlier, weighed)
        yield from self._averager.finish(weighed, rows._replace(resumes=False), channels, means)

    def _settled_sums(self, channels: Channels) -> Any:
        return self._averager.open_sums[channels.sums]

    def _settle(self, channels: Channels, average: OpenAverage) -> Step:
        settled = self._settled_sums(channels)
        return self._sums.weigh(
            self._open_exact[channels.coarse],
            self._gains_of("summation", channels),
            earlier=settled if average.n_settled else None,
            out=settled,
        )

    def _settle_now(self) -> None:
        if self._average.n_exact:
            for channels in channel_tiles(self.plan, MOST_SETTLED_PAIRS // self.plan.width):
                self._settle(channels, self._average)(_NO_BLOCK)
            self._average = self._average.settled()

    def reset(self) -> None:
        super().reset()
        self._average = OpenAverage()

    def save(self) -> Carry:
        with self._feeder.ordered():
            self._settle_now()
        return super().save()

    def restore(self, carry: Carry) -> None:
        super().restore(carry)
        self._average = OpenAverage(n_settled=carry.n_open)
