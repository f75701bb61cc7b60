"""Adds up visibilities while the sky turns.

Each short average is turned, antenna by antenna, so that one source stays where it was at the
start. That source then adds up over any length of time. The others drift against it, much more
slowly, and enter the model as a few points along their tracks. Which source to follow is known
only afterwards, so a sum is kept for each.
"""

import math

import numpy as np

from gpubeam.calibration.fitting import SourceModel, sum_of_squares, whiten
from gpubeam.dtypes import ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, steering_vectors

# In radians rms over the antennas: the drift of a source's phases that one point can stand for.
DRIFT_PER_POINT = 0.5
MOST_EXTRA_POINTS = 12  # for all the sources together


class Tracks:
    """The sources' directions (time, source, 3) at some `seconds`, joined by straight lines.

    Where the samples are phased to `centres` (time, 3), it gives the sources' offsets from those.
    """

    def __init__(
        self,
        positions: FloatArray,
        top_frequency: float,
        seconds: FloatArray,
        directions: FloatArray,
        centres: FloatArray | None = None,
    ) -> None:
        self.positions = positions - positions.mean(axis=0)
        self._wave_number = 2 * math.pi * top_frequency / SPEED_OF_LIGHT
        self._seconds = seconds
        self._directions = directions if centres is None else directions - centres[:, None]
        self._centre_height = 0.0 if centres is None else float(centres[0, 2])

    def at(self, seconds: float) -> FloatArray:
        """(source, 3)"""
        place = float(np.interp(seconds, self._seconds, np.arange(len(self._seconds))))
        before = min(int(place), len(self._seconds) - 2)
        start, end = self._directions[before : before + 2]
        return np.asarray(start + (place - before) * (end - start))

    def moves(self, seconds: float) -> FloatArray:
        """(source, 3) how far each has gone since the start."""
        return np.asarray(self.at(seconds) - self._directions[0])

    def worth_following(self) -> list[int]:
        """The sources that need sums of their own, since they drift against the others."""
        moves = self.moves(self._seconds[-1])
        followed: list[int] = []
        for source, move in enumerate(moves):
            if not followed or self._drifts(moves[followed] - move).min() > DRIFT_PER_POINT:
                followed.append(source)
        return followed

    def model(self, followed: int, seconds: float) -> SourceModel:
        """The sources as they stand in a sum of this length that follows one of them."""
        moves = self.moves(seconds)
        extra = np.floor(self._drifts(moves - moves[followed]) / DRIFT_PER_POINT)
        if extra.sum() > MOST_EXTRA_POINTS:
            extra = np.ceil(extra * MOST_EXTRA_POINTS / extra.sum())
        counts: IntArray = 1 + extra.astype(int)
        points = [
            self.at(time)[source] - self.moves(time)[followed]
            for source, count in enumerate(counts)
            for time in seconds * (np.arange(count) + 0.5) / count
        ]
        owners = np.arange(len(counts)).repeat(counts)
        return SourceModel(np.array(points), owners, self._centre_height)

    def _drifts(self, moves: FloatArray) -> FloatArray:
        """The rms over the antennas of the phases that these moves give."""
        return np.asarray(self._wave_number * (moves @ self.positions.T).std(axis=1))


class TurnedSums:
    """Visibilities (channel, pol, n, n), summed once for each source that is followed.

    Without tracks the sky stands still, and there is one plain sum.
    """

    def __init__(
        self, shape: tuple[int, ...], frequencies: FloatArray, tracks: Tracks | None
    ) -> None:
        self._frequencies = frequencies
        self._tracks = tracks
        self._followed = [0] if tracks is None else tracks.worth_following()
        self._sums = np.zeros((len(self._followed), *shape), np.complex64)
        self.counts = np.zeros(shape[0])

    def add(self, visibilities: ComplexArray, counts: IntArray, seconds: float) -> None:
        """Takes one average of `counts` samples in each channel, which is centred on this time."""
        self.counts += counts
        weighted = visibilities * counts[:, None, None, None].astype(np.float32)
        if self._tracks is None:
            self._sums[0] += weighted
            return
        moves = self._tracks.moves(seconds)[self._followed]
        phasors = steering_vectors(self._tracks.positions, self._frequencies, moves)
        for sums, own in zip(self._sums, phasors.astype(np.complex64).swapaxes(0, 1), strict=True):
            sums += weighted * own.conj()[:, None, :, None] * own[:, None, None, :]

    def means(self) -> ComplexArray:
        """(followed source, channel, pol, n, n)"""
        return np.asarray(self._sums / self.counts.clip(1).astype(np.float32)[:, None, None, None])


def votes(means: ComplexArray) -> FloatArray:
    """How well each of some channels' sums has added up. A loud channel has no more say."""
    if len(means) == 1:
        return np.ones(1)
    matrices = means.reshape(len(means), -1, *means.shape[-2:])
    everything = np.ones(matrices.shape[1:3], bool)
    squares = np.array([sum_of_squares(whiten(own, everything)[0]) for own in matrices])
    return np.asarray((squares / squares.sum(axis=0).clip(1e-300)).sum(axis=1))
