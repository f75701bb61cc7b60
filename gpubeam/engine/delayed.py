"""Tied-array voltage beams in which each antenna has its true delay, and not only a phase.

Each antenna's samples go through a short filter of its own for each beam. Its response is the
weight that every frequency within the channel needs, and it reaches `lookahead` samples to either
side, so it does not move the beam in time. The filters are applied by FFT, by overlap and save.
The result therefore does not depend on how the samples are cut into blocks.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from gpubeam.checks import MAX_TABLE_BYTES, check_limit
from gpubeam.dtypes import AnyArray, BoolArray, ComplexArray, FloatArray
from gpubeam.geometry.array import steering_vectors
from gpubeam.samples import Layout, decode_items
from gpubeam.threads import share_work

# Samples of a sinc that are kept on either side of its peak. A delay of half a sample then loses
# 2 / (π² × this) of a wave that fills the channel.
SINC_REACH = 48
SEGMENT_PER_REACH = 8  # so that under a quarter of each FFT is overlap
CACHED_VALUES = 2**18  # that are transformed together

# From offsets in Hz from a channel's centre, to gains (channel, offset or 1, pol, antenna).
GainsAt = Callable[[FloatArray], ComplexArray]


class DelayedBeamformer:
    """The pipeline's stand-in for `TiedArrayBeamformer` on a wide array. It runs on the CPU.

    Its output is `lookahead` samples behind its input, and `drain` gives the last of them.
    """

    backend = "numpy"

    def __init__(
        self,
        positions: FloatArray,
        frequencies: FloatArray,
        layout: Layout,
        *,
        sample_time: float,
        longest_delay: float,
        offsets: FloatArray,
        gains: GainsAt | None,
        threads: int,
    ) -> None:
        """`offsets` are the first directions, less any phase centre. Times are in seconds."""
        self._positions = positions
        self._frequencies = frequencies
        self._layout = layout
        self._threads = threads
        self.lookahead = SINC_REACH + math.ceil(longest_delay / sample_time)
        self._length = scipy.fft.next_fast_len(SEGMENT_PER_REACH * self.lookahead)
        self._within = scipy.fft.fftfreq(self._length, sample_time)  # Hz from a channel's centre
        shape = layout.n_channels, layout.n_pol, self._length, layout.n_antennas, len(offsets)
        way_out = "use fewer directions, or share the channels among ranks"
        check_limit("the filters' size in bytes", 8 * math.prod(shape), MAX_TABLE_BYTES, way_out)

        # The samples before the first count as masked.
        held_shape = self.lookahead, *layout.sizes.values()
        self._held: ComplexArray = np.zeros(held_shape, np.complex64)
        self._held_keep: BoolArray = np.zeros(held_shape[:2], bool)
        self._offsets = offsets
        self.set_gains(gains)

    def set_gains(self, gains: GainsAt | None) -> None:
        """Call it on the thread that gives the blocks."""
        layout = self._layout
        shape = layout.n_channels, 1, 1, layout.n_antennas
        self._gains = np.ones(shape, np.complex64) if gains is None else gains(self._within)
        self._filters = self._make_filters(self._offsets, self._gains)

    def _prepare_directions(
        self, directions: FloatArray, phase_centre: FloatArray | None
    ) -> Callable[[], None]:
        """Makes the filters on any thread, and gives a function that puts them to use."""
        offsets = directions if phase_centre is None else directions - phase_centre
        gains = self._gains
        filters = self._make_filters(offsets, gains)

        def take_up() -> None:
            self._offsets = offsets
            is_current = gains is self._gains
            self._filters = filters if is_current else self._make_filters(offsets, self._gains)

        return take_up

    def _make_filters(self, offsets: FloatArray, gains: ComplexArray) -> list[ComplexArray]:
        """For each channel, their spectra (pol or 1, frequency, antenna, beam)."""
        scale = self._layout.n_antennas**-0.5
        at_centres = steering_vectors(self._positions, self._frequencies, offsets).conj() * scale
        slopes = steering_vectors(self._positions, self._within, offsets).conj().swapaxes(1, 2)
        slopes = slopes.astype(np.complex64)
        filters: list[ComplexArray] = []
        for at_centre, own_gains in zip(at_centres.astype(np.complex64), gains, strict=True):
            wanted = own_gains.swapaxes(0, 1)[..., None] * (slopes * at_centre.T)
            taps = scipy.fft.ifft(wanted.astype(np.complex64, copy=False), axis=1, overwrite_x=True)
            taps[:, self.lookahead + 1 : -self.lookahead] = 0
            filters.append(scipy.fft.fft(taps, axis=1, overwrite_x=True))
        return filters

    def process(self, voltages: AnyArray, mask: BoolArray | None) -> tuple[ComplexArray, BoolArray]:
        """Beams (time, channel, pol, beam), and their own mask. They are zero where it is false."""
        layout = self._layout
        n_times, encoding = layout.check(voltages.shape, voltages.dtype)
        values = decode_items(layout.to_standard(voltages), encoding, layout.conjugate)
        keep = np.ones((n_times, layout.n_channels), bool) if mask is None else mask
        if voltages.dtype.kind == "c":
            # A zero gain removes an input, NaNs and all. Any other NaN would spoil a whole segment.
            values[:, ~np.broadcast_to(self._gains.any(axis=1), values.shape[1:])] = 0
            keep = keep & np.isfinite(values).all(axis=(2, 3))
        values[~keep] = 0
        return self._filter(values, keep)

    def drain(self) -> tuple[ComplexArray, BoolArray]:
        """The last beams, as if masked samples followed."""
        shape = self.lookahead, *self._held.shape[1:]
        return self._filter(np.zeros(shape, np.complex64), np.zeros(shape[:2], bool))

    def _filter(self, values: ComplexArray, keep: BoolArray) -> tuple[ComplexArray, BoolArray]:
        reach = self.lookahead
        keep = np.concatenate([self._held_keep, keep])
        n_out = max(0, len(keep) - 2 * reach)
        shape = n_out, *values.shape[1:3], len(self._offsets)
        beams = np.empty(shape, np.complex64)
        step = self._length - 2 * reach
        at_once = step * max(1, CACHED_VALUES // (self._length * math.prod(values.shape[2:])))
        tiles = list(itertools.product(range(shape[1]), range(0, n_out, at_once)))
        share_work(partial(self._filter_tile, values, beams, at_once), tiles, self._threads)

        own_keep = keep[reach : reach + n_out]
        beams[~own_keep] = 0
        self._held = np.concatenate([self._held, values[-2 * reach :]])[-2 * reach :]
        self._held_keep = keep[-2 * reach :].copy()
        return beams, own_keep

    def _filter_tile(
        self, values: ComplexArray, beams: ComplexArray, at_once: int, tile: tuple[int, int]
    ) -> None:
        """Forms some of one channel's beams. Their samples are counted from the first held one."""
        channel, first = tile
        reach = self.lookahead
        step = self._length - 2 * reach
        out = beams[first : first + at_once, channel]
        n_segments = -(-len(out) // step)

        series = np.zeros((n_segments * step + 2 * reach, *values.shape[2:]), np.complex64)
        held = self._held[first : first + len(series), channel]
        first_fresh = max(0, first - len(self._held))
        n_fresh = len(series) - len(held)
        fresh = values[first_fresh : first_fresh + n_fresh, channel]
        series[: len(held)] = held
        series[len(held) : len(held) + len(fresh)] = fresh

        segments = sliding_window_view(series, self._length, axis=0)[::step]
        by_pol = segments.transpose(1, 3, 0, 2)  # (pol, time, segment, antenna)
        spectra = scipy.fft.fft(by_pol, axis=1) @ self._filters[channel]
        filtered = scipy.fft.ifft(spectra, axis=1, overwrite_x=True)[:, reach:-reach]
        out[...] = filtered.transpose(2, 1, 0, 3).reshape(-1, *out.shape[1:])[: len(out)]
