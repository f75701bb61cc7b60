"""Correlates 4-bit and 8-bit samples as integers, with the SIMD kernel of kernels/cpu/pairs.h.

gpubeam/backends/integer_pairs.py says how the sums are carried.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpubeam.backends.base import Carry
from gpubeam.backends.cpu.backend import HostBackend
from gpubeam.backends.cpu.native_transforms import count_threads, load_extension
from gpubeam.backends.cpu.pairs import PairTransforms
from gpubeam.backends.integer_pairs import OpenAverage, matrices_of, most_exact_terms
from gpubeam.backends.plan import PairPlan, Resources
from gpubeam.backends.schedule import Channels, Run, size
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray

# So many products of two samples take about as long as one beam, the unit of `count_threads`.
PRODUCTS_PER_BEAM = 64


@dataclass
class _OpenTile:
    """The open average of one tile of channels."""

    channels: Channels
    sums: IntArray  # int32 (channel, 1, matrix, real or imaginary, input, input)
    gains: ComplexArray  # that those are to get
    average: OpenAverage


class NativeIntegerPairs(HostBackend):
    def __init__(self, plan: PairPlan, resources: Resources, instruction_set: str) -> None:
        n_matrices, n_inputs = matrices_of(plan)
        self._row_shape = (n_matrices, 2, n_inputs, n_inputs)
        super().__init__(plan, resources, PairTransforms(plan, resources.threads, "native"))
        self._most_terms = self._max_spectra = most_exact_terms(plan)
        self._threads = resources.threads
        self._kernel = load_extension().Pairs(
            n_antennas=plan.layout.n_antennas,
            n_pol=plan.layout.n_pol,
            products=plan.products,
            instruction_set=instruction_set,
        )
        self._open_tiles: dict[int, _OpenTile] = {}  # by their first channel

    def _row_bytes(self) -> int:
        return super()._row_bytes() + 4 * math.prod(self._row_shape)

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
        samples = samples[span]
        keep = None if keep is None else keep[span]
        rows = sums[:, run.row : run.row + run.n_rows]
        if run.completes and not run.resumes:
            exact = self._buffer("exact", (len(sums), run.n_rows, *self._row_shape), np.int32)
            self._correlate(samples, encoding, keep, exact, adds=False)
            self._weigh(exact, gains, None, rows)
            return

        tile = self._open_tile(channels, gains)
        if not run.resumes:
            tile.average = OpenAverage()
        would_overflow = tile.average.n_exact + run.length > self._most_terms
        if would_overflow or not np.array_equal(gains, tile.gains):
            self._settle(tile)
        tile.gains = gains
        self._correlate(samples, encoding, keep, tile.sums, adds=tile.average.n_exact > 0)
        if run.completes:
            earlier = self._settled_sums(channels) if tile.average.n_settled else None
            self._weigh(tile.sums, gains, earlier, rows)
        tile.average = tile.average.after(run)

    def _open_tile(self, channels: Channels, gains: ComplexArray) -> _OpenTile:
        first = channels.coarse.start
        if first not in self._open_tiles:
            sums = np.empty((size(channels.coarse), 1, *self._row_shape), np.int32)
            # Whatever is open by now was restored, and so is settled.
            average = OpenAverage(n_settled=self.n_open)
            self._open_tiles[first] = _OpenTile(channels, sums, gains, average)
        return self._open_tiles[first]

    def _settled_sums(self, channels: Channels) -> FloatArray:
        """Float64 (channel, 1, product, pair)."""
        plan = self.plan
        if self._open_sums is None:
            self._open_sums = np.zeros((plan.layout.n_channels, plan.n_products, plan.width))
        return self._open_sums[channels.sums, None]

    def _settle(self, tile: _OpenTile) -> None:
        if tile.average.n_exact:
            settled = self._settled_sums(tile.channels)
            earlier = settled if tile.average.n_settled else None
            self._weigh(tile.sums, tile.gains, earlier, settled)
            tile.average = tile.average.settled()

    def _correlate(
        self, samples: AnyArray, encoding: int, keep: BoolArray | None, sums: IntArray, adds: bool
    ) -> None:
        n_products = samples.size * sums.shape[-1]
        self._kernel.correlate(
            samples=samples,
            encoding=encoding,
            keep=keep,
            adds=adds,
            sums=sums,
            n_threads=count_threads(self._threads, n_products // PRODUCTS_PER_BEAM),
        )

    def _weigh(
        self, sums: IntArray, gains: ComplexArray, earlier: FloatArray | None, out: FloatArray
    ) -> None:
        self._kernel.weigh(
            sums=sums,
            conjugate=self.plan.layout.conjugate,
            gains=gains,
            earlier=earlier,
            out=out,
            n_threads=count_threads(self._threads, sums.size),
        )

    def save(self) -> Carry:
        if self.n_open:
            for tile in self._open_tiles.values():
                self._settle(tile)
        return super().save()

    def restore(self, carry: Carry) -> None:
        super().restore(carry)
        self._open_tiles.clear()
