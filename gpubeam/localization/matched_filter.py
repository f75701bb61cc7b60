"""The matched filter for a point source in FFT beams, without the zero baseline.

The zero baseline holds the receivers' own noise, which drifts, and says nothing of a direction.
docs/method.md has the mathematics.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.fft

from gpubeam.dtypes import AnyArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray
from gpubeam.geometry.frame import SkyFrame
from gpubeam.geometry.grid import lag_shape
from gpubeam.localization.antennas import LiveAntennas
from gpubeam.localization.observation import Observation
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.lags import gather_lags, lag_phasors, lag_steps

NOTABLE_DELAY = 0.25  # samples across the array, which cost its longest baseline a tenth
# A steady source raises a background beam by this share, and by so many σ beyond that.
NOTABLE_STEADY = 0.1
STEADY_SIGMA = 5.0


class Evidence(NamedTuple):
    """What each channel says of some directions. Each field broadcasts to (channel, ...)."""

    excess: FloatArray  # the pointed beam of on less off
    sure_excess: FloatArray  # the part of it that no drift of gain or of noise can explain
    background: FloatArray  # the background's pointed beam, but at least 1
    variance: FloatArray  # of the excess, if there is no burst
    drifted_variance: FloatArray  # the same, if the noise has risen as the mean beam has

    def snr(self, weights: FloatArray) -> float:
        """The signal-to-noise ratio of a weighted sum of the channels, in the first direction."""
        return float(weights @ self.excess[:, 0] / np.sqrt(weights**2 @ self.variance[:, 0]))


def chunks(length: int, values_each: int) -> Iterator[slice]:
    """Slices of an axis that each take a few megabytes."""
    step = max(1, 2**18 // max(1, values_each))
    return (slice(start, start + step) for start in range(0, length, step))


def lag_tables(array: AntennaArray, beams: FloatArray) -> ComplexArray:
    """(channel, *(2N - 1)) tables whose sum, with each lag's phase, is a pointed beam."""
    tables = np.empty((len(beams), *lag_shape(array)), complex)
    for some in chunks(len(beams), beams[0].size):
        padded = scipy.fft.ifftn(beams[some], axes=last_axes(array))
        tables[some] = gather_lags(padded, lag_shape(array))
    return tables


class MatchedFilter:
    def __init__(self, antennas: LiveAntennas, seen: Observation) -> None:
        self.antennas, self.seen = antennas, seen
        self.array, self.frame = antennas.array, SkyFrame(antennas.array)
        self.waves = seen.frequencies / SPEED_OF_LIGHT  # turns for each metre
        self.n_on = seen.n_samples * antennas.sample_share
        self.n_off = seen.n_background * antennas.sample_share
        self.kept_share = 1 - antennas.zero_share  # of the pairs of antennas
        # The excess that a source of unit power is expected to give.
        self.template = antennas.gain * self.kept_share * seen.spectrum

        zero: Any = (slice(None), *[0] * len(self.array.shape))
        self.excess = lag_tables(self.array, seen.excess)
        self.drift = self.excess[zero].real.copy()  # of the mean beam, from off to on
        self.excess[zero] = 0
        self.background = None
        if seen.background is not None:
            self.background = lag_tables(self.array, seen.background)
            self.background[zero] = 0

    @property
    def may_decorrelate(self) -> bool:
        """Whether a wave can take so long to cross the array that its long baselines lose it."""
        seconds = np.linalg.norm(np.ptp(self.array.positions, axis=0)) / SPEED_OF_LIGHT
        return bool(seconds * self.antennas.signal_path.channel_width > NOTABLE_DELAY)

    @property
    def has_steady_source(self) -> bool:
        """Whether some directions are notably noisier than others."""
        if self.seen.background is None:
            return False
        highest = self.seen.background.reshape(len(self.waves), -1).max(axis=1)
        return bool((highest > 1 + NOTABLE_STEADY + STEADY_SIGMA / np.sqrt(self.n_off)).any())

    def without_background(self) -> Self:
        """The same excess, with the same noise in every direction."""
        plain = copy.copy(self)
        plain.background = None
        return plain

    def weigh(
        self,
        excess: FloatArray,
        steady: FloatArray | None,
        channels: slice | IntArray = slice(None),
    ) -> Evidence:
        """The evidence in pointed beams (channel, ...) of the excess and of the background."""

        def column(values: FloatArray) -> FloatArray:
            return values[channels].reshape(-1, *[1] * (excess.ndim - 1)).astype(excess.dtype)

        quiet = self.kept_share * (1 / self.n_on + 1 / self.n_off)
        drifted = self.kept_share * ((1 + self.drift.clip(0)) ** 2 / self.n_on + 1 / self.n_off)
        if steady is None:
            return Evidence(
                excess, excess, column(np.ones_like(quiet)), column(quiet), column(drifted)
            )
        # A drift of gain scales steady sources with it, and one of the receivers' noise does not.
        sure = excess - np.maximum(0, column(self.drift) * steady)
        background = np.maximum(1, 1 + steady)
        squared = background**2
        return Evidence(
            excess, sure, background, column(quiet) * squared, column(drifted) * squared
        )

    def evidence(self, cosines: FloatArray) -> Evidence:
        """(channel, n) at cosines (n, n_cosines)."""
        everything = np.arange(len(self.waves))
        excess, _ = self.point(self.excess, everything, cosines)
        steady = None
        if self.background is not None:
            steady, _ = self.point(self.background, everything, cosines)
        return Evidence(*np.broadcast_arrays(*self.weigh(excess, steady)))

    def paths(self, cosines: FloatArray) -> FloatArray:
        """(..., k) metres by which a source leads from one cell to the next."""
        return self.frame.directions(cosines) @ self.array.basis.T

    def point(
        self,
        tables: ComplexArray,
        channels: IntArray,
        cosines: FloatArray,
        weights: FloatArray | None = None,
    ) -> tuple[FloatArray, FloatArray]:
        """Some channels' pointed beams (channel, n), and the gradient of their weighted sum."""
        lags = tables.shape[1:]
        paths, order = self.paths(cosines), np.argsort(lags)
        *others, longest = order
        rates = [-2j * np.pi * lag_steps(length) for length in lags]
        beams, slopes = np.empty((len(channels), len(paths))), np.zeros(paths.shape)
        width = max(lags[longest], tables[0].size // lags[longest])
        for points in chunks(len(paths), width):
            n_points = len(paths[points])
            for some in chunks(len(channels), max(n_points * width, tables[0].size)):
                waves = self.waves[channels[some]]
                table = tables[channels[some]].transpose(0, *(order + 1))
                shape = (*table.shape[:-1], n_points)
                table = table.reshape(len(waves), -1, lags[longest])
                phasors = [
                    lag_phasors(np.outer(waves, paths[points, k]), lags[k]).swapaxes(1, 2)
                    for k in order
                ]
                # The value, and then its derivative along each axis that has been summed so far.
                terms = [table] if weights is None else [table, table * rates[longest]]
                sums: list[AnyArray] = [(term @ phasors[-1]).reshape(shape) for term in terms]
                for place, k in reversed(list(enumerate(others))):
                    factor = phasors[place].reshape(len(waves), *[1] * place, -1, n_points)
                    sums += [] if weights is None else [sums[0] * rates[k][:, None]]
                    sums = [(part * factor).sum(axis=-2) for part in sums]
                beams[some, points] = sums[0].real
                if weights is not None:
                    for k, derivative in zip(order[::-1], sums[1:], strict=True):
                        slopes[points, k] += (weights[some] * waves) @ derivative.real
        to_cosines = self.array.basis @ self.frame.slopes(cosines)
        return beams, np.einsum("nk,nkc->nc", slopes, to_cosines)
