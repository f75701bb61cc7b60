"""The CPU's arithmetic for antennas off a lattice, and for visibilities: NumPy and BLAS."""

import itertools
from typing import NamedTuple

import numpy as np

from gpubeam.backends.cpu.numpy_transforms import (
    MAX_FLOAT32_TERMS,
    NumpyTransforms,
    apply_gains,
    slices,
)
from gpubeam.backends.pairs import product_terms
from gpubeam.backends.plan import MEAN, PairPlan
from gpubeam.backends.schedule import Channels
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.samples import COMPLEX64, decode_items, split_items
from gpubeam.threads import share_work
from gpubeam.weights.shaping import Shaping
from gpubeam.weights.steering import Steering

TILE_VALUES = 2**18
MAX_GEMM_TERMS = 1024  # that BLAS may add in float32; it adds them in blocks


class Stretch(NamedTuple):
    """Packed samples (channel, row, time, fine, pol, antenna) that one GEMM takes."""

    items: AnyArray
    encoding: int
    conjugate: bool
    gains: ComplexArray | None
    keep: BoolArray | None  # (channel, row, time)

    def values(self) -> ComplexArray:
        values = decode_items(self.items, self.encoding, self.conjugate)
        if self.gains is not None:
            apply_gains(values, self.gains, None)
        if self.keep is not None:
            values[~self.keep] = 0
        return values

    def planes(self) -> FloatArray:
        """Float32 (channel, row, pol, real or imaginary, time, fine, antenna)."""
        n_channels, n_rows, n_times, n_fine, n_pol, n = self.items.shape
        planes = np.empty((n_channels, n_rows, n_pol, 2, n_times, n_fine, n), np.float32)
        real, imaginary = planes.transpose(3, 0, 1, 4, 5, 2, 6)
        if self.gains is None and self.keep is None and not self.conjugate:
            real[...], imaginary[...] = split_items(self.items, self.encoding)
        else:
            real[...], imaginary[...] = split_items(self.values(), COMPLEX64)
        return planes


def _turn(planes: FloatArray, factor: complex, out: FloatArray) -> None:
    """Multiplies planes by (1 - i) times a factor of ±1 or ±i."""
    (real, imaginary), (new_real, new_imaginary) = np.moveaxis(planes, 3, 0), np.moveaxis(out, 3, 0)
    if factor.imag:
        np.subtract(real, imaginary, out=new_real)
        np.add(real, imaginary, out=new_imaginary)
    else:
        np.add(real, imaginary, out=new_real)
        np.subtract(imaginary, real, out=new_imaginary)
    if factor.real + factor.imag < 0:
        np.negative(out, out=out)


class PairTransforms(NumpyTransforms):
    def __init__(self, plan: PairPlan, threads: int, name: str) -> None:
        super().__init__(plan, threads)
        self.name, self._correlates = name, plan.n_direct_beams is None
        self._terms = product_terms(plan.products, plan.layout.n_pol)

    def begin_tile(self, shaping: Shaping, channels: Channels) -> None:
        if isinstance(shaping.regridding, Steering):
            self._steering = shaping.regridding.table[channels.regridded]

    def sum_powers(
        self,
        samples: AnyArray,
        encoding: int,
        conjugate: bool,
        keep: BoolArray | None,
        gains: ComplexArray,
        out: FloatArray,
    ) -> None:
        plan, (n_channels, n_rows) = self._plan, out.shape[:2]
        length = len(samples) // n_rows
        # (channel, row, time, fine, pol, antenna), with one channel for each sum.
        samples = np.moveaxis(
            samples.reshape(n_rows, length, n_channels, -1, *samples.shape[3:]), 2, 0
        )
        coarse = np.arange(n_channels) // plan.sums_per_channel
        keep = None if keep is None else keep.T.reshape(-1, n_rows, length)
        has_gains = not (gains == 1).all()

        snapshot = plan.fine_average * plan.layout.n_pol * plan.layout.n_antennas
        if self._correlates:
            time_step = -(-length // -(-length * plan.fine_average // MAX_GEMM_TERMS))
            room = max(1, TILE_VALUES // max(time_step * snapshot, out[0, 0].size))
        else:
            most = max(16, 4 * TILE_VALUES // max(snapshot, plan.fine_average * out[0, 0].size))
            time_step = min(length, max(1, MAX_FLOAT32_TERMS // plan.fine_average), most)
            room = max(1, min(most, 256) // time_step)

        def sum_tile(tile: tuple[slice, slice]) -> None:
            own = coarse[tile[0]]
            own_gains = gains[own % len(gains), None, None, None] if has_gains else None
            kept = None if keep is None else keep[own, tile[1]]
            stretches = [
                Stretch(
                    samples[tile][:, :, times],
                    encoding,
                    conjugate,
                    own_gains,
                    None if kept is None else kept[..., times],
                )
                for times in slices(length, time_step)
            ]
            if self._correlates:
                self._correlate(stretches, out[tile])
            else:
                self._steer(
                    stretches, np.arange(n_channels)[tile[0]] // plan.early_average, out[tile]
                )

        row_step = min(n_rows, room)
        tiles = itertools.product(slices(n_channels, room // row_step), slices(n_rows, row_step))
        share_work(sum_tile, list(tiles), self._threads)

    def _steer(self, stretches: list[Stretch], channels: IntArray, out: FloatArray) -> None:
        """`channels` are those of the steering weights, one for each sum."""
        is_one = channels[0] == channels[-1]
        steering = self._steering[channels[0]][None] if is_one else self._steering[channels]
        total = np.zeros(out.shape)
        for stretch in stretches:
            values = stretch.values()
            beams = values.reshape(len(values), -1, values.shape[-1]) @ steering
            total += self._products(np.moveaxis(beams.reshape(*values.shape[:-1], -1), 0, 2))
        out[...] = total

    def _correlate(self, stretches: list[Stretch], out: FloatArray) -> None:
        n, is_mean = self._plan.layout.n_antennas, self._plan.products == MEAN
        result = out.reshape(*out.shape[:3], n, n)
        is_at_once = len(stretches) == 1 and self._plan.n_products < 4
        total = result if is_at_once else np.zeros(result.shape)
        for stretch in stretches:
            planes = stretch.planes()
            turned = np.empty_like(planes[:, :, : planes.shape[2] if is_mean else 1])
            for product, terms in enumerate(self._terms):
                # The mean takes all polarizations in one GEMM.
                for first, second, factor in terms[:1] if is_mean else terms:
                    left, right = (
                        planes if is_mean else planes[:, :, p : p + 1] for p in (first, second)
                    )
                    _turn(left, factor, turned)
                    left, right = (x.reshape(*x.shape[:2], -1, n) for x in (turned, right))
                    if is_at_once:
                        np.matmul(left.swapaxes(2, 3), right, out=total[:, :, product])
                    else:
                        total[:, :, product] += left.swapaxes(2, 3) @ right
        if not is_at_once:
            result[...] = total

    def regrid(self, beams: FloatArray, shaping: Shaping, channels: slice) -> AnyArray:
        """From sums (channel, row, product, ...) to beams, or to complex visibilities."""
        if not self._correlates:
            return beams
        n, steering = self._plan.layout.n_antennas, shaping.regridding
        packed = beams.reshape(len(beams), -1, n, n)
        if isinstance(steering, Steering):
            pointed = _close_beams(packed, steering.table[channels], self._threads)
            return pointed.reshape(*beams.shape[:3], -1)
        return _unpack(packed, self._threads).reshape(beams.shape)


def _close_beams(packed: FloatArray, table: ComplexArray, threads: int) -> FloatArray:
    """(channel, sum, beam): Re Σ_a conj((1 + i) w_a) (P w)_a."""
    n_channels, n_sums, n, _ = packed.shape
    beams = np.empty((n_channels, n_sums, table.shape[2]), np.float32)

    def close(piece: tuple[int, slice]) -> None:
        channel, some = piece
        weights = np.ascontiguousarray(table[channel, :, some])
        turned = (weights * np.complex64(1 + 1j)).view(np.float32)
        for sums in slices(n_sums, max(1, TILE_VALUES // weights.size)):
            applied = packed[channel, sums].reshape(-1, n) @ weights.view(np.float32)
            terms = np.einsum("sab,ab->sb", applied.reshape(-1, *turned.shape), turned)
            beams[channel, sums, some] = terms[:, ::2] + terms[:, 1::2]

    pieces = itertools.product(range(n_channels), slices(table.shape[2], max(256, 2**17 // n)))
    share_work(close, list(pieces), threads)
    return beams


def _unpack(packed: FloatArray, threads: int) -> ComplexArray:
    """n times the visibilities, since a back end goes on to divide by n, as it does for a beam."""
    matrices = packed.reshape(-1, *packed.shape[2:])
    visibilities = np.empty(matrices.shape, np.complex64)

    def unpack(some: slice) -> None:
        halves = matrices[some] * np.float32(packed.shape[2] / 2)
        mirrored = np.empty_like(halves)
        for rows in slices(halves.shape[1], 16):  # A few at a time stay in the cache.
            mirrored[:, :, rows] = halves[:, rows].swapaxes(1, 2)
        np.add(halves, mirrored, out=visibilities[some].real)
        np.subtract(halves, mirrored, out=visibilities[some].imag)

    share_work(unpack, slices(len(matrices), max(1, 2**16 // matrices[0].size)), threads)
    return visibilities
