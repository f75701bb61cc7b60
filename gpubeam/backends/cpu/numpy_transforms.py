"""The numpy back end's arithmetic: plain NumPy and scipy.fft, in tiles that stay in cache."""

import itertools
import math

import numpy as np
import scipy.fft
import scipy.sparse

from gpubeam.backends.plan import MEAN, SEPARATE, STOKES_LINEAR, Plan, are_fine
from gpubeam.backends.schedule import Channels
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray
from gpubeam.samples import COMPLEX64, decode_items
from gpubeam.threads import share_work
from gpubeam.weights.apply import apply_shaping
from gpubeam.weights.shaping import Shaping

TILE_VALUES = 2**17
MAX_FLOAT32_TERMS = 128
MAX_MATRIX_LENGTH = 16


def apply_gains(values: ComplexArray, gains: ComplexArray, keep: BoolArray | None) -> None:
    """Multiplies in place. A zero gain or a false `keep` gives zero, even from a NaN."""
    values *= gains
    if not gains.all():
        np.copyto(values, 0, where=gains == 0)
    if keep is not None:
        values[~keep] = 0


def join_samples(held: AnyArray, fresh: AnyArray) -> AnyArray:
    """Still packed. The cast takes signed bytes to unsigned, and complex128 to complex64."""
    joined = np.empty((len(held) + len(fresh), *held.shape[1:]), held.dtype)
    joined[: len(held)], joined[len(held) :] = held, fresh
    return joined


class NumpyTransforms:
    name, path, has_nufft = "numpy", "general", False

    def __init__(self, plan: Plan, threads: int) -> None:
        self._plan, self._threads = plan, threads
        self.stores_spectra = plan.n_fine > 1  # if so, they must fit in a tile
        self._spectra = np.empty(0, np.complex64)
        self._unit_gains = np.ones((1, plan.layout.n_pol, plan.layout.n_antennas), np.complex64)
        cells, n_cells = plan.grid.cells, np.prod(plan.grid.extents)
        # Across a few long rows, BLAS with the DFT's matrix is faster than scipy.fft.
        self._matrices = {
            k: scipy.fft.fft(np.eye(plan.grid.extents[k]), length, axis=0).astype(np.complex64)
            for k, length in enumerate(plan.grid.lengths[:-1])
            if length <= MAX_MATRIX_LENGTH
        }
        self._placement = None
        if not np.array_equal(cells, np.arange(n_cells)):
            ones, antennas = np.ones(len(cells), np.float32), np.arange(len(cells))
            self._placement = scipy.sparse.csr_array(
                (ones, (cells, antennas)), (n_cells, len(cells))
            )

    def begin_tile(self, shaping: Shaping, channels: Channels) -> None:
        """The sums that follow are of these channels. An FFT is the same for all."""

    def sum_powers(
        self,
        samples: AnyArray,
        encoding: int,
        conjugate: bool,
        keep: BoolArray | None,
        gains: ComplexArray,
        out: FloatArray,
    ) -> None:
        """Sums the squared FFT beams over each of some equal rows of time.

        samples is (time, channel, fine, pol, antenna), keep (time, channel), gains (channel or 1,
        pol, antenna), and out float32 (channel × sums_per_channel, row, product, beam).
        """
        plan = self._plan
        n_channels, n_rows = out.shape[:2]
        length = len(samples) // n_rows
        # (row, time, channel, fine, pol, antenna), with one channel for each sum.
        samples = samples.reshape(n_rows, length, n_channels, -1, *samples.shape[3:])
        coarse = np.arange(n_channels) // plan.sums_per_channel
        keep = None if keep is None else keep.reshape(n_rows, length, -1)

        room = max(1, TILE_VALUES // (plan.fine_average * plan.layout.n_pol * plan.grid.size))
        time_step = min(length, room, max(1, MAX_FLOAT32_TERMS // plan.fine_average))
        row_step = min(n_rows, room // time_step)
        channel_step = room // (time_step * row_step)

        def sum_tile(tile: tuple[slice, slice]) -> None:
            rows, channels = tile
            tile_gains = gains[coarse[channels] % len(gains), None]
            total = np.zeros(out[channels, rows].shape)
            for times in slices(length, time_step):
                values = decode_items(samples[rows, times, channels], encoding, conjugate)
                kept = None if keep is None else keep[rows, times][..., coarse[channels]]
                apply_gains(values, tile_gains, kept)
                total += self._products(self._form_beams(values))
            out[channels, rows] = total

        tiles = itertools.product(slices(n_rows, row_step), slices(n_channels, channel_step))
        share_work(sum_tile, list(tiles), self._threads)

    def sum_fine_powers(
        self,
        held: AnyArray,
        samples: AnyArray,
        encoding: int,
        span: slice,
        keep: BoolArray | None,
        gains: ComplexArray,
        out: FloatArray,
    ) -> None:
        """The same for a span of the spectra of the `held` samples followed by these.

        Here `gains` may also be (channel, fine, pol, antenna).
        """
        plan = self._plan
        shape = (span.stop - span.start, samples.shape[1], plan.n_fine, *samples.shape[3:])
        if self._spectra.size < math.prod(shape):
            self._spectra = np.empty(math.prod(shape), np.complex64)
        spectra = self._spectra[: math.prod(shape)].reshape(shape)
        start = span.start * plan.n_fine - len(held)
        n_early = min(len(spectra), max(0, -(start // plan.n_fine)))
        if n_early:
            end = start + (n_early - 1) * plan.n_fine + plan.spectrum_length
            joined = join_samples(held[start:], samples[:end])
            self._upchannelize(joined, plan.layout.encoding, spectra[:n_early])
        if n_early < len(spectra):
            rest = samples[start + n_early * plan.n_fine :]
            self._upchannelize(rest, encoding, spectra[n_early:])
        if are_fine(gains):
            with np.errstate(all="ignore"):
                apply_gains(spectra, gains, None)
            gains = self._unit_gains
        self.sum_powers(spectra, COMPLEX64, False, keep, gains, out)

    def regrid(self, beams: FloatArray, shaping: Shaping, channels: slice) -> AnyArray:
        """From (channel, ..., FFT beam) to (channel, ..., beam), with those channels' weights."""
        return apply_shaping(beams, shaping, channels, self._threads)

    def _form_beams(self, values: ComplexArray) -> ComplexArray:
        grid, lead = self._plan.grid, values.shape[:-1]
        if self._placement is not None:
            values = (self._placement @ values.reshape(-1, values.shape[-1]).T).T
        values = values.reshape(-1, *grid.extents)
        # One axis at a time, so that rows of nothing but padding are never transformed.
        for axis in range(len(grid.lengths), 0, -1):
            if (matrix := self._matrices.get(axis - 1)) is None:
                values = scipy.fft.fft(values, grid.lengths[axis - 1], axis, overwrite_x=True)
            else:
                values = matrix @ values.reshape(*values.shape[: axis + 1], -1)
        return np.ascontiguousarray(values).reshape(*lead, -1)

    def _products(self, beams: ComplexArray) -> FloatArray:
        """From (row, time, channel, fine, pol, beam) to sums (channel, row, product, beam)."""
        components = beams.view(np.float32)
        squares = np.einsum("rtcfpb,rtcfpb->crpb", components, components)
        power: FloatArray = squares[..., ::2] + squares[..., 1::2]
        if self._plan.products == MEAN:
            return np.asarray(power.sum(axis=2, keepdims=True))
        if self._plan.products == SEPARATE:
            return power
        cross = 2 * np.einsum("rtcfb,rtcfb->crb", beams[..., 0, :], beams[..., 1, :].conj())
        total, difference = power[:, :, 0] + power[:, :, 1], power[:, :, 0] - power[:, :, 1]
        if self._plan.products == STOKES_LINEAR:
            return np.stack([total, difference, cross.real, cross.imag], axis=2)
        return np.stack([total, cross.real, cross.imag, difference], axis=2)

    def _upchannelize(self, samples: AnyArray, encoding: int, out: ComplexArray) -> None:
        """From (time, channel, 1, pol, antenna) to (spectrum, channel, fine, pol, antenna)."""
        plan, conjugate = self._plan, self._plan.layout.conjugate
        taps = plan.window.reshape(plan.pfb_taps, plan.n_fine, 1, 1, 1)
        room = max(1, TILE_VALUES // out[0, 0].size)
        spectrum_step = min(len(out), room)

        def split_tile(tile: tuple[slice, slice]) -> None:
            spectra, channels = tile
            n_spectra = len(out[spectra])
            first, n_frames = spectra.start * plan.n_fine, n_spectra + plan.pfb_taps - 1
            items = samples[first : first + n_frames * plan.n_fine, channels, 0]
            frames = decode_items(items, encoding, conjugate).reshape(
                n_frames, -1, *items.shape[1:]
            )
            folded = sum(tap * frames[i : i + n_spectra] for i, tap in enumerate(taps))
            fine = scipy.fft.fft(folded, axis=1, overwrite_x=True)
            out[spectra, channels] = fine[:, :: -1 if plan.descending else 1].swapaxes(1, 2)

        spans = slices(len(out), spectrum_step), slices(out.shape[1], room // spectrum_step)
        share_work(split_tile, list(itertools.product(*spans)), self._threads)


def slices(length: int, step: int) -> list[slice]:
    return [slice(start, start + step) for start in range(0, length, step)]
