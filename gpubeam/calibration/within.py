"""Gains within a channel, from each input's delay or from a table that is finer than the channels.

An input that is τ late has the gain g exp(2πi δ τ) at δ Hz from the frequency of its gain g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray

FINER = 0.75  # of a channel's width; a table with shorter steps describes the channel's inside
ROUNDING = 0.01  # of a table's step, within which two frequencies are the same


@dataclass(frozen=True, eq=False)
class DelayedGains:
    """One gain for each channel, which turns across the channel by its input's delay."""

    values: ComplexArray  # (channel, pol, antenna), at the channels' centres
    delays: FloatArray  # (pol, antenna) s late, about their mean; zero where unknown

    def at(self, offsets: FloatArray, channels: slice) -> ComplexArray:
        """(channel, offset, pol, antenna) at these Hz from the centres of some channels."""
        return np.asarray(self.values[channels, None] * _turns(offsets, self.delays), np.complex64)


@dataclass(frozen=True, eq=False)
class FineGains:
    """Several gains for each channel. One that is zero says nothing of its neighbours."""

    table: ComplexArray  # (channel, row, pol, antenna), zero where flagged or missing
    offsets: FloatArray  # (channel, row) Hz from the channel's centre, rising
    step: float  # Hz that each row stands for
    width: float  # Hz, of a channel

    @cached_property
    def _slopes(self) -> FloatArray:
        """(pol, antenna) seconds, from neighbours in one channel; phases may jump between two."""
        are_neighbours = np.abs(np.diff(self.offsets, axis=1) / self.step - 1) < 0.5
        sums = np.zeros(self.table.shape[2:], complex)
        for rows, is_pair in zip(self.table, are_neighbours, strict=True):
            products = (rows[1:] * rows[:-1].conj())[is_pair]
            sums += np.sum(np.exp(1j * np.angle(products)) * (products != 0), axis=0)
        return np.asarray(np.angle(sums) / (2 * np.pi * self.step))

    @property
    def delays(self) -> FloatArray:
        """(pol, antenna) s late, about their mean; zero for an input without gains."""
        known = np.where(self.table.any(axis=(0, 1)), self._slopes, np.nan)
        return centred(unwrapped(known, 1 / self.step))

    @property
    def values(self) -> ComplexArray:
        """(channel, pol, antenna) at the channels' centres, from all the rows that are not zero."""
        return self.at(np.zeros(1), slice(None))[:, 0]

    def at(self, offsets: FloatArray, channels: slice) -> ComplexArray:
        """(channel, offset, pol, antenna) for fine channels at these Hz from the centres.

        Each is the mean of the rows that it overlaps, once those are turned to its own frequency.
        """
        offsets = np.asarray(offsets, float)
        spacings = np.diff(np.unique(offsets))
        fine_width = spacings.min() if spacings.size else self.width
        table = self.table[channels]
        gains = np.empty((len(table), len(offsets), *table.shape[2:]), np.complex64)
        turns = _turns(offsets, self._slopes)
        for channel, (rows, own) in enumerate(zip(table, self.offsets[channels], strict=True)):
            overlaps = self._overlaps(own, offsets, fine_width)
            sums = np.tensordot(overlaps, rows * _turns(-own, self._slopes), 1)
            sizes = np.tensordot(overlaps, np.abs(rows), 1)
            covered = np.tensordot(overlaps, rows != 0, 1)
            gains[channel] = sizes / covered.clip(1e-30) * np.exp(1j * np.angle(sums)) * turns
        return gains

    def _overlaps(self, own: FloatArray, wanted: FloatArray, fine_width: float) -> FloatArray:
        """(wanted, row) Hz that they share. A row at the channel's edge also serves beyond it."""
        reach = self.width / 2 - (1 + ROUNDING) * self.step
        is_first = (own == own.min()) & (own < -reach)
        is_last = (own == own.max()) & (own > reach)
        lows = np.where(is_first, -np.inf, own - self.step / 2)
        highs = np.where(is_last, np.inf, own + self.step / 2)
        starts = np.maximum(lows, wanted[:, None] - fine_width / 2)
        ends = np.minimum(highs, wanted[:, None] + fine_width / 2)
        is_shared = ends - starts > ROUNDING * min(self.step, fine_width)
        return np.where(is_shared, ends - starts, 0)


GainsWithin = DelayedGains | FineGains


@dataclass(frozen=True, eq=False)
class FineRows:
    """Which rows of a finer table lie in each channel."""

    places: IntArray  # (channel, row). A channel with fewer rows repeats its last.
    is_real: BoolArray  # the same shape; false for those repeats
    offsets: FloatArray  # the same shape; Hz from the channel's centre
    step: float
    width: float

    def gather(self, values: np.ndarray) -> np.ndarray:
        """(channel, row, ...) from (table's row, ...), with zero for the repeats."""
        is_real = np.expand_dims(self.is_real, tuple(range(2, values.ndim + 1)))
        return np.asarray(values[self.places] * is_real)

    def gains(self, table: ComplexArray) -> FineGains:
        return FineGains(self.gather(table), self.offsets, self.step, self.width)


def find_fine_rows(own: FloatArray, centres: FloatArray, width: float) -> FineRows | None:
    """None unless a table at the frequencies `own` is finer than the channels, and has them all."""
    order = np.argsort(own)
    rising = own[order]
    steps = np.diff(np.unique(own))
    if not steps.size:
        return None
    step = float(np.sort(steps)[(len(steps) - 1) // 2])
    spacing = np.diff(np.unique(centres)).min(initial=width)
    if step > FINER * spacing:
        return None
    # A row on the border of two channels belongs to the upper, as an FFT's first bin does.
    firsts = np.searchsorted(rising, centres - width / 2 - ROUNDING * step)
    ends = np.searchsorted(rising, centres + width / 2 - ROUNDING * step)
    if (ends == firsts).any():
        return None
    counted = firsts[:, None] + np.arange((ends - firsts).max())
    places = np.minimum(counted, ends[:, None] - 1)
    offsets = rising[places] - centres[:, None]
    return FineRows(order[places], counted == places, offsets, step, width)


def split_rows(gains: ComplexArray, n_channels: int, width: float) -> FineGains:
    """From gains (channel × n_fine, pol, antenna), in the order of a `Beamformer`'s fine channels.

    `width` is the band that a channel's samples span, and negative if those fall in frequency.
    """
    table = gains.reshape(n_channels, -1, *gains.shape[1:])
    n_fine = table.shape[1]
    step = abs(width) / n_fine
    offsets = np.tile((np.arange(n_fine) - (n_fine - 1) / 2) * step, (n_channels, 1))
    return FineGains(table if width > 0 else table[:, ::-1], offsets, step, abs(width))


def unwrapped(delays: FloatArray, period: float) -> FloatArray:
    """Delays (pol, antenna), each moved by whole periods so that they span as little as they can.

    On a circle of one period, the widest gap is taken to lie between the latest and the earliest.
    """
    result = np.array(delays, float)
    for own in result:
        known = own[np.isfinite(own)]
        if not known.size:
            continue
        around = np.sort(known % period)
        gaps = np.diff(around, append=around[0] + period)
        middle_of_gap = around[gaps.argmax()] + gaps.max() / 2
        middle = middle_of_gap + period / 2  # of the delays, across the circle from the gap
        middle -= period * np.rint(middle / period)
        own -= period * np.rint((own - middle) / period)
    return result


def centred(delays: FloatArray) -> FloatArray:
    """Delays (pol, antenna) about the mean of each polarization, with zero in place of NaN."""
    is_known = np.isfinite(delays)
    means = np.nansum(delays, axis=1, keepdims=True) / is_known.sum(axis=1, keepdims=True).clip(1)
    return np.where(is_known, delays - means, 0)


def _turns(offsets: FloatArray, delays: FloatArray) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(offsets, delays)))
