"""Searches the sky and the band for a source, and says how often noise would give as much."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.special

from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.localization.climbing import climb
from gpubeam.localization.matched_filter import MatchedFilter
from gpubeam.localization.sky_grid import POINTS_PER_BEAM, TILE_POINTS, SkyGrid, local_maxima
from gpubeam.weights.lags import pair_counts, sum_lags

FALSE_ALARM = 1e-3  # the chance that noise alone is called a source
GUESS_REACH = 2.0  # beam widths
MAX_PIECES = 64  # of the band, of which the narrowest window that is searched is one
MAP_LOSS = 0.6  # The grid's nearest point has at least this share of a peak's height.
_NOTHING: FloatArray = np.zeros((), np.float32)


class Peaks(NamedTuple):
    """The highest peaks of a map, in falling order."""

    cosines: FloatArray
    heights: FloatArray  # σ


class SubBand(NamedTuple):
    channels: slice
    share: float  # of the false-alarm chance


class Detection(NamedTuple):
    cosines: FloatArray
    weights: FloatArray  # (channel,) with which it was found
    false_alarm: float
    whole_band: Peaks  # of the map of the whole band


class Searcher:
    def __init__(self, search: MatchedFilter, grid: SkyGrid, guess: FloatArray | None) -> None:
        self._search, self._grid, self._guess = search, grid, guess
        # As many peaks as can be climbed in a few seconds.
        self.most_peaks = int(np.clip(2**30 // search.excess.size, 128, 2**14))

    def detect(self, n_trials: float, *, splits_band: bool) -> Detection:
        """Tries the whole band. If that fails and `splits_band`, it tries ever narrower windows."""
        n_channels = len(self._search.waves)
        edges, windows = _windows(n_channels if splits_band else 1)
        whole = SubBand(slice(0, n_channels), 0.5 if windows else 1.0)
        peaks = self.map_peaks(None)
        found = [self._confirm(peaks, [whole], n_trials)]
        if found[0][2] > FALSE_ALARM and windows:
            found.append(self._confirm(self._window_peaks(edges, windows), windows, n_trials))
        cosines, weights, false_alarm = min(found, key=lambda entry: entry[2])
        return Detection(cosines, weights, min(1.0, false_alarm), peaks)

    def map_peaks(self, weights: FloatArray | None) -> Peaks:
        """The peaks of the sum with these weights; by default, the template over the variance."""
        channels = (
            np.arange(len(self._search.waves)) if weights is None else np.flatnonzero(weights)
        )

        def heights(tile: slice) -> FloatArray:
            total, variance = self._sums(tile, channels, weights)
            return np.asarray(total / np.sqrt(variance))

        return self._find_peaks(heights, TILE_POINTS, weights)

    def hidden_peaks(self, weights: FloatArray, cosines: FloatArray) -> FloatArray:
        """Peaks that may be as high as the one at `cosines`, whatever their noise.

        A map in σ may not show them, if they lie on a steady source. Without one there are none.
        """
        if not self._search.has_steady_source:
            return np.empty((0, len(cosines)))
        plain = self._search.without_background()
        found = plain.evidence(cosines[None])
        height = weights @ found.excess[:, 0] / np.sqrt(weights**2 @ found.drifted_variance[:, 0])
        peaks = Searcher(plain, self._grid, self._guess).map_peaks(weights)
        return np.asarray(peaks.cosines[peaks.heights > MAP_LOSS * height])

    def _window_peaks(self, edges: IntArray, windows: Sequence[SubBand]) -> Peaks:
        """The peaks of a map in which each point has the height of its best window."""
        # A narrow window must be higher to be as unlikely, by about this many σ.
        chances = np.array([self._chance(w.channels, 6.0) / w.share for w in windows])
        handicaps = np.log(chances / chances.min()) / 6.0
        pieces = [np.arange(start, stop) for start, stop in pairwise(edges)]

        def heights(tile: slice) -> FloatArray:
            sums = {0: (_NOTHING, _NOTHING)}
            for start, piece in zip(edges, pieces, strict=False):
                total, variance = self._sums(tile, piece, None)
                sums[piece[-1] + 1] = sums[start][0] + total, sums[start][1] + variance
            best = np.full_like(total, -np.inf)
            for (channels, _), handicap in zip(windows, handicaps.tolist(), strict=True):
                (total, variance) = sums[channels.stop]
                (before, variance_before) = sums[channels.start]
                spread = np.sqrt(np.maximum(variance - variance_before, 1e-5 * variance))
                np.maximum(best, (total - before) / spread - handicap, out=best)
            return best

        return self._find_peaks(heights, 8 * TILE_POINTS // max(8, len(pieces)), None)

    def _sums(
        self, tile: slice, channels: IntArray, weights: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """On a tile, the weighted sum of some channels' excess, and its variance."""
        search, grid = self._search, self._grid
        total = variance = _NOTHING
        # The scale keeps the sums within float32, whatever the numbers of samples.
        given = search.template / (search.template * np.sqrt(search.n_on)).max()
        given = given if weights is None else weights / weights.max()
        for batch in grid.batches(len(channels)):
            some = channels[batch]
            steady = None if search.background is None else grid.maps(search.background[some])
            found = search.weigh(grid.maps(search.excess[some]), steady, some)
            own = given[some].reshape(-1, *[1] * (found.excess.ndim - 1)).astype(np.float32)
            own = own / found.drifted_variance if weights is None else own
            total = total + grid.add_up(tile, own * found.sure_excess, search.waves[some])
            squares = own**2 * found.drifted_variance
            is_even = steady is None
            variance = variance + (
                squares.sum() if is_even else grid.add_up(tile, squares, search.waves[some])
            )
        return total, variance

    def _find_peaks(
        self,
        heights_on: Callable[[slice], FloatArray],
        tile_points: int,
        weights: FloatArray | None,
    ) -> Peaks:
        """The highest peaks of a map. With a guess, those near it or near an alias of it."""
        search, grid = self._search, self._grid
        shares = search.template * (search.template * search.n_on if weights is None else weights)
        anywhere = close = Peaks(np.empty((0, search.frame.n_cosines)), np.empty(0))
        for tile in grid.tiles(tile_points):
            heights = heights_on(tile)
            indices = local_maxima(heights)
            # A tile's outer rows belong to its neighbours.
            rows = indices[:, 0] + tile.start
            is_own = (rows > tile.start) | (rows == 0)
            indices = indices[is_own & ((rows < tile.stop - 1) | (rows == grid.shape[0] - 1))]
            cosines = grid.cosines(tile, indices)
            is_seen = grid.visible(cosines)
            found = Peaks(cosines[is_seen], heights[tuple(indices[is_seen].T)])
            anywhere = self._highest(anywhere, found)
            if self._guess is not None:
                offsets = search.paths(found.cosines) - search.array.basis @ self._guess
                turns = offsets * np.average(search.waves, weights=shares)
                is_close = (np.abs(turns - np.rint(turns)) * search.array.shape <= GUESS_REACH).all(
                    1
                )
                close = self._highest(
                    close, Peaks(found.cosines[is_close], found.heights[is_close])
                )
        if not len(anywhere.heights):
            toward = np.array([0.0, 0.0, 1.0]) if self._guess is None else self._guess
            return Peaks((search.frame.axes @ toward)[None], np.zeros(1))
        if not len(close.heights):
            return anywhere
        # A poor guess finds only a sidelobe of the brightest source, which is then meant.
        apart = search.paths(close.cosines[0]) - search.paths(anywhere.cosines[0])
        pattern = sum_lags(pair_counts(search.array), np.outer(search.waves, apart))
        sidelobe = np.average(pattern, weights=shares) / search.array.n_antennas**2
        return close if close.heights[0] > 2 * anywhere.heights[0] * sidelobe else anywhere

    def _highest(self, first: Peaks, second: Peaks) -> Peaks:
        cosines, heights = (np.concatenate(pair) for pair in zip(first, second, strict=True))
        order = np.argsort(-heights, kind="stable")[: self.most_peaks]
        return Peaks(cosines[order], heights[order])

    def _confirm(
        self, peaks: Peaks, windows: Sequence[SubBand], n_trials: float
    ) -> tuple[FloatArray, FloatArray, float]:
        """Climbs the likeliest peaks. Gives the best, its weights and its false-alarm chance."""
        search = self._search

        def best_window(cosines: FloatArray) -> tuple[FloatArray, float, float]:
            found = search.evidence(cosines[None])
            weights = search.template / found.drifted_variance[:, 0]
            terms, variances = weights * found.sure_excess[:, 0], weights * search.template
            heights = [terms[w].sum() / math.sqrt(variances[w].sum()) for w, _ in windows]
            chances = [
                self._chance(w, z) / share for (w, share), z in zip(windows, heights, strict=True)
            ]
            best = min(range(len(windows)), key=lambda i: (chances[i], -heights[i]))
            chosen = np.zeros_like(weights)
            chosen[windows[best].channels] = weights[windows[best].channels]
            return chosen, heights[best], chances[best] * n_trials

        results: list[tuple[FloatArray, FloatArray, float]] = []
        for start, height in zip(peaks.cosines[:4], peaks.heights, strict=False):
            if results and (
                results[-1][2] < FALSE_ALARM or height < max(3.0, 0.8 * peaks.heights[0])
            ):
                break
            (top,), _ = climb(search, best_window(start)[0], start[None])
            weights, _, chance = best_window(top)
            results.append((top, weights, chance))
        return min(results, key=lambda result: result[2])

    def _chance(self, channels: slice, height: float) -> float:
        """About how many peaks this high noise gives in the sky, in one window of the band."""
        search, n_cosines = self._search, self._search.frame.n_cosines
        n_on, waves = search.n_on[channels], search.waves[channels]
        variances = search.kept_share[channels] * (1 / n_on + 1 / search.n_off[channels])
        weights = search.template[channels] / variances
        weights /= math.sqrt(weights**2 @ variances)
        # A sum of few powers has a long tail: take the gamma distribution of the same skewness.
        shape = min(1e12, float(weights**3 @ n_on**-2.0) ** -2)
        tail = scipy.special.gammaincc(shape, shape + max(height, 0) * math.sqrt(shape))
        # Aliases repeat the same noise, until the band is wide enough to move them by a beam.
        n_shifts = 1 + 2 * np.ptp(waves) * np.ptp(search.antennas.centred, axis=0).max()
        n_distinct = math.prod(search.array.shape) * n_shifts**n_cosines
        n_seen = self._grid.n_points * (math.pi / 4) ** (n_cosines - 1) / POINTS_PER_BEAM**n_cosines
        return float(min(n_seen, n_distinct) * max(height, 1) ** n_cosines * tail)


def _windows(n_channels: int) -> tuple[IntArray, list[SubBand]]:
    """The edges of the band's pieces, and half-overlapping halves, quarters and so on of it.

    The widths share half of the false-alarm chance equally, as do the windows of each width.
    """
    n_pieces = min(n_channels, MAX_PIECES)
    edges = np.arange(n_pieces + 1) * n_channels // n_pieces
    widths = sorted(
        {-(-n_pieces // 2**k) for k in range(1, n_pieces.bit_length() + 1)} - {n_pieces}
    )
    windows = []
    for width in widths:
        starts = sorted({*range(0, n_pieces - width, max(1, width // 2)), n_pieces - width})
        share = 0.5 / len(widths) / len(starts)
        windows += [SubBand(slice(edges[s], edges[s + width]), share) for s in starts]
    return edges, windows
