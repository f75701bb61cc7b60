"""The matched filter for a point source in FFT beams: a map of the sky, and its peaks."""

import math

import numpy as np
import scipy.fft

from gpubeam.checks import check_limit
from gpubeam.dtypes import BoolArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray
from gpubeam.geometry.frame import SkyFrame
from gpubeam.localization.observation import Observation
from gpubeam.weights.baselines import last_axes
from gpubeam.weights.lags import gather_lags, lag_phasors, lag_steps, spread_lags

POINTS_PER_BEAM = 2.5
MAX_STEPS = 40


class MatchedFilter:
    """The signal-to-noise ratio of a source in any direction.

    It is the sum over channels of the pointed beam's excess, weighted by spectrum / variance.
    With the source's power fitted, the log likelihood is half its square.
    """

    def __init__(self, array: AntennaArray, observation: Observation) -> None:
        self.array, self.frame, self.observation = array, SkyFrame(array), observation
        weights = observation.spectrum / observation.variance
        self.weights: FloatArray = weights / np.sqrt((weights * observation.spectrum).sum())
        self.waves = observation.frequencies / SPEED_OF_LIGHT  # turns for each metre
        self.lags = tuple(2 * n - 1 for n in array.shape)
        self.load(observation.excess)

    def load(self, excess: FloatArray) -> None:
        self._tables = np.empty((len(excess), *self.lags), complex)
        for some in self._channel_slices(excess[0].size):
            padded = scipy.fft.ifftn(excess[some], axes=last_axes(self.array))
            self._tables[some] = gather_lags(padded, self.lags)

    def _channel_slices(self, values_each: int) -> list[slice]:
        step = max(1, 2**18 // values_each)
        return [slice(start, start + step) for start in range(0, len(self.waves), step)]

    def paths(self, cosines: FloatArray) -> FloatArray:
        """(..., k) metres by which a source leads from one cell to the next."""
        return self.frame.directions(cosines) @ self.array.basis.T

    def sky_map(self) -> tuple[FloatArray, FloatArray]:
        """Cosines (*grid, n_cosines) that sample every beam, and the ratio at each, to a few %.

        It is -inf more than a step beyond the horizon.
        """
        array, frame = self.array, self.frame
        spread = np.flatnonzero(np.array(array.shape) > 1)
        # A grid along the lattice's own axes is a product, and can be filled an axis at a time.
        is_product = len(spread) == frame.n_cosines == frame.rank
        rulers = array.basis[spread] @ frame.axes.T if is_product else np.eye(frame.n_cosines)
        lengths = np.linalg.norm(rulers, axis=1)
        if is_product:
            apertures = np.array(array.shape)[spread] * lengths
        else:
            apertures = np.ptp(array.positions @ frame.axes.T, axis=0) + np.ptp(
                array.positions[:, 2]
            )
        reach = np.maximum(4, np.ceil(POINTS_PER_BEAM * apertures * self.waves.max())).astype(int)
        check_limit(
            "the number of points in the sky search", math.prod((2 * reach + 1).tolist()), 2**26
        )
        marks = [
            np.linspace(-size, size, 2 * n + 1) for size, n in zip(lengths, reach, strict=True)
        ]
        cosines = np.stack(np.meshgrid(*marks, indexing="ij"), axis=-1) @ np.linalg.inv(rulers).T
        paths = marks if is_product else np.moveaxis(self.paths(cosines)[..., spread], -1, 0)

        total = np.zeros(cosines.shape[:-1], np.float32)
        fine = tuple(scipy.fft.next_fast_len(3 * self.lags[k] + 3, real=True) for k in spread)
        for table, weight, waves in zip(self._tables, self.weights, self.waves, strict=True):
            padded = spread_lags((weight * table.squeeze()).astype(np.complex64), fine)
            beams = scipy.fft.hfftn(padded[..., : fine[-1] // 2 + 1], fine)
            places = [
                np.rint(path * (waves * n)).astype(int) % n
                for path, n in zip(paths, fine, strict=True)
            ]
            if not is_product:
                total += beams[tuple(places)]
                continue
            for axis in reversed(range(len(places))):
                beams = beams.take(places[axis], axis)
            total += beams
        return cosines, np.where(frame.visible(cosines, 1 / reach.max()), total, -np.inf)

    def evaluate(self, cosines: FloatArray) -> tuple[FloatArray, FloatArray]:
        """At (n, n_cosines): each channel's excess (channel, n), and the ratio's gradient."""
        paths, order = self.paths(cosines), np.argsort(self.lags)
        tables = self._tables.transpose(0, *(order + 1))
        *others, longest = order
        excess, slopes = np.empty((len(tables), len(paths))), np.zeros(paths.shape)
        width = len(paths) * max(self.lags[longest], tables[0].size // self.lags[longest])
        for some in self._channel_slices(max(width, tables[0].size)):
            waves, table = self.waves[some], tables[some]
            table = table.reshape(len(waves), -1, self.lags[longest])
            phasors = [
                lag_phasors(np.outer(waves, paths[:, k]), self.lags[k]).swapaxes(1, 2)
                for k in order
            ]
            rates = {k: -2j * np.pi * lag_steps(self.lags[k]) for k in order}
            shape = (len(waves), *tables.shape[1:-1], len(paths))
            # The value, then its derivative along each axis that has been summed so far.
            sums = [(t @ phasors[-1]).reshape(shape) for t in (table, table * rates[longest])]
            for place, k in reversed(list(enumerate(others))):
                factor = phasors[place].reshape(len(waves), *[1] * place, -1, len(paths))
                sums = [
                    (part * factor).sum(axis=-2) for part in (*sums, sums[0] * rates[k][:, None])
                ]
            excess[some] = sums[0].real
            for k, derivative in zip(order[::-1], sums[1:], strict=True):
                slopes[:, k] += (self.weights[some] * waves) @ derivative.real
        return excess, np.einsum(
            "nk,kx,nxc->nc", slopes, self.array.basis, self.frame.slopes(cosines)
        )

    def sharpness(self, cosines: FloatArray) -> FloatArray:
        """(..., n_cosines, n_cosines) curvature of a beam at its peak, for one turn a metre."""
        slopes = self.frame.slopes(cosines)
        return np.asarray(8 * np.pi**2 * slopes.swapaxes(-1, -2) @ self.frame.moments @ slopes)

    def climb(self, cosines: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """The peaks above these points, each channel's excess there, and which were reached.

        Newton's method with the curvature that the peak will have, as in the paper. A step that
        leads down is tried again at half the length.
        """
        cosines = cosines / np.maximum(1, np.linalg.norm(cosines, axis=1, keepdims=True))
        excess, gradient = self.evaluate(cosines)
        reached, damping = np.zeros(len(cosines), bool), np.ones(len(cosines))
        mean_square = np.average(self.waves**2, weights=self.weights * self.observation.spectrum)
        for _ in range(MAX_STEPS):
            i = np.flatnonzero(~reached)
            if not i.size:
                break
            snr = self.weights @ excess[:, i]
            height = np.maximum(
                (self.weights * self.waves**2) @ excess[:, i] / mean_square, 0.5 * np.abs(snr)
            )
            metric = self.sharpness(cosines[i]) * mean_square
            reach = np.linalg.inv(metric) / np.maximum(height, 1e-300)[:, None, None]
            steps = (reach @ gradient[i, :, None])[..., 0]
            steps *= (damping[i] / np.maximum(1, _length(steps, metric)))[:, None]
            trial = _within_horizon(cosines[i] + steps, np.linalg.inv(metric))
            # In these units one standard error is about 1 / snr.
            reached[i] = _length(trial - cosines[i], metric) < 1e-3 / np.maximum(snr, 1)
            new_excess, new_gradient = self.evaluate(trial)
            better = self.weights @ new_excess >= snr
            damping[i[~better]] /= 2
            i = i[better]
            cosines[i], excess[:, i], gradient[i] = (
                trial[better],
                new_excess[:, better],
                new_gradient[better],
            )
        return cosines, excess, reached


def _length(vectors: FloatArray, metric: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(np.einsum("ni,nij,nj->n", vectors, metric, vectors)))


def _within_horizon(cosines: FloatArray, inverse_metric: FloatArray) -> FloatArray:
    """Moves points beyond the horizon onto it, along the way that costs least likelihood."""
    radii = np.maximum(1, np.linalg.norm(cosines, axis=1, keepdims=True))
    inward = (inverse_metric @ cosines[..., None])[..., 0]
    rate = np.maximum((inward * cosines).sum(axis=1, keepdims=True), 1e-300) / radii
    moved = cosines - inward * (radii - 1) / rate
    return np.asarray(moved / np.maximum(1, np.linalg.norm(moved, axis=1, keepdims=True)))
