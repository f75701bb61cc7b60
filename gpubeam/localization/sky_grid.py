"""Points that sample every beam on the sky, and sums over channels at them, a tile at a time."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.fft
import scipy.sparse

from gpubeam.checks import check_limit
from gpubeam.dtypes import BoolArray, ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray
from gpubeam.geometry.frame import SkyFrame
from gpubeam.localization.matched_filter import chunks, lag_tables
from gpubeam.names import option
from gpubeam.weights.lags import spread_lags

POINTS_PER_BEAM = 2.5
TILE_POINTS = 2**21
MAX_POINTS, MAX_WORK = 2**30, 2**38  # the second is points times channels


class SkyGrid:
    """The whole sky, or a square around a direction. `waves` are turns for each metre.

    The square reaches `n_beam_widths`, or else `radius` in direction cosine.
    """

    def __init__(
        self,
        array: AntennaArray,
        waves: FloatArray,
        around: FloatArray | None = None,
        n_beam_widths: float = 0.0,
        radius: float = 0.0,
    ) -> None:
        self._array, self._frame, self._n_channels = array, SkyFrame(array), len(waves)
        frame, extents = self._frame, np.array(array.shape)
        # The axes that the antennas spread along, with the shortest first.
        self._axes = [k for k in np.argsort(extents, kind="stable") if extents[k] > 1]
        self._fine = [scipy.fft.next_fast_len(6 * extents[k], real=True) for k in self._axes]
        # A grid along the lattice's own axes is a product, and can be filled an axis at a time.
        self._is_product = len(self._axes) == frame.n_cosines == frame.rank
        if self._is_product:
            rulers = array.basis[self._axes] @ frame.axes.T
            apertures = extents[self._axes] * np.linalg.norm(rulers, axis=1)
        else:
            rulers = np.eye(frame.n_cosines)
            apertures = np.ptp(array.positions @ frame.axes.T, axis=0)
            apertures += np.ptp(array.positions[:, 2])
        reach = np.maximum(4, np.ceil(POINTS_PER_BEAM * apertures * waves.max())).astype(int)
        self._steps = np.linalg.norm(rulers, axis=1) / reach
        self._to_cosines = np.linalg.inv(rulers)
        self._margin, self._first, last = 1 / reach.max(), -reach, reach
        if around is not None:
            centre = np.rint(rulers @ frame.axes @ around / self._steps).astype(int)
            by_beams = n_beam_widths * POINTS_PER_BEAM * waves.max() / waves.min()
            half = np.ceil(np.maximum(by_beams, radius * reach)).astype(int)
            self._first, last = np.maximum(-reach, centre - half), np.minimum(reach, centre + half)
        self.is_local = around is not None
        self.shape = tuple((last - self._first + 1).tolist())
        self.n_points = math.prod(self.shape)
        self.maps_size = math.prod(self._fine)

    @property
    def is_too_large(self) -> bool:
        return self.n_points > min(MAX_POINTS, MAX_WORK // self._n_channels)

    def check_size(self) -> None:
        limit = min(MAX_POINTS, MAX_WORK // self._n_channels)
        advice = f"give {option('guess')}"
        if self.is_local:
            advice = f"lower {option('search_radius')}"
        check_limit("the number of points in the sky search", self.n_points, limit, advice)

    def tiles(self, n_points: int = TILE_POINTS) -> Iterator[slice]:
        """Ranges of the first axis. Neighbours overlap by two, so that each point has its own."""
        n_points = n_points if self._is_product else min(n_points, 2**19)
        step = max(2, n_points // math.prod(self.shape[1:]))
        for start in range(0, self.shape[0], step):
            yield slice(max(0, start - 1), min(self.shape[0], start + step + 1))

    def _marks(self, tile: slice) -> list[FloatArray]:
        counts = [np.arange(tile.start, tile.stop), *map(np.arange, self.shape[1:])]
        return [(self._first[k] + count) * self._steps[k] for k, count in enumerate(counts)]

    def cosines(self, tile: slice, indices: IntArray | None = None) -> FloatArray:
        """(*tile's shape, n_cosines); or (n, n_cosines) at indices (n, n_cosines) of the tile."""
        marks = self._marks(tile)
        if indices is None:
            points = np.stack(np.meshgrid(*marks, indexing="ij"), axis=-1)
        else:
            points = np.stack([mark[i] for mark, i in zip(marks, indices.T, strict=True)], axis=-1)
        return np.asarray(points @ self._to_cosines.T)

    def visible(self, cosines: FloatArray) -> BoolArray:
        """True up to a step beyond the horizon."""
        return self._frame.visible(cosines, self._margin)

    def maps(self, tables: ComplexArray) -> FloatArray:
        """Each channel's FFT beams in float32, so many that the nearest serves any direction."""
        unused = [k + 1 for k in range(tables.ndim - 1) if k not in self._axes]
        ordered = tables.transpose(0, *(k + 1 for k in self._axes), *unused).astype(np.complex64)
        padded = spread_lags(
            ordered.reshape(ordered.shape[: len(self._axes) + 1]), tuple(self._fine)
        )
        half = padded[..., : self._fine[-1] // 2 + 1]
        return np.asarray(scipy.fft.hfftn(half, self._fine, axes=range(1, padded.ndim)))

    def add_up(self, tile: slice, maps: FloatArray, waves: FloatArray) -> FloatArray:
        """The sum of some channels' `maps` at each point of a tile."""

        def nearest(paths: FloatArray, wave: FloatArray | float, length: int) -> IntArray:
            return np.asarray(np.rint(np.multiply.outer(wave * length, paths)).astype(int) % length)

        if not self._is_product:
            directions = self._frame.directions(self.cosines(tile))
            paths = [directions @ self._array.basis[k] for k in self._axes]
            total = np.zeros(paths[0].shape, np.float32)
            for values, wave in zip(maps, waves, strict=True):
                total += values[tuple(map(nearest, paths, [wave] * len(paths), self._fine))]
            return total
        rows, *columns = map(nearest, self._marks(tile), [waves] * 2, self._fine)
        for places in columns:
            maps = np.stack(
                [values.take(own, axis=1) for values, own in zip(maps, places, strict=True)]
            )
        # One sparse product adds each channel's row for each row of the tile.
        rows = (rows + self._fine[0] * np.arange(len(waves))[:, None]).T.ravel()
        starts = np.arange(0, rows.size + 1, len(waves))
        shape = (len(starts) - 1, len(waves) * self._fine[0])
        adder = scipy.sparse.csr_array((np.ones(rows.size, np.float32), rows, starts), shape)
        return np.asarray(adder @ maps.reshape(shape[1], *maps.shape[2:]))

    def batches(self, n_channels: int) -> Iterator[slice]:
        """As many channels at a time as `maps` and `add_up` can hold in some megabytes."""
        return chunks(n_channels, max(self.maps_size, self._fine[0] * self.shape[-1]) // 8)


def highest_around(
    array: AntennaArray, frequencies: FloatArray, beams: FloatArray, directions: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For a picture whose pixels are wider than a beam: the highest value in each, and its place.

    The values are of FFT beams (channel, *fft_shape), summed over channels. A pixel is all that
    is nearest to one of `directions`, and has -inf if it is too small to hold a point.
    """
    from scipy.spatial import KDTree

    frame, waves = SkyFrame(array), frequencies / SPEED_OF_LIGHT
    grid, tables = SkyGrid(array, waves), lag_tables(array, beams)
    grid.check_size()
    pixels = KDTree(directions @ frame.axes.T)
    highest, places = np.full(len(directions), -np.inf), directions.copy()
    for tile in grid.tiles():
        total: FloatArray = np.zeros((), np.float32)
        for some in grid.batches(len(waves)):
            total = total + grid.add_up(tile, grid.maps(tables[some]), waves[some])
        indices = local_maxima(total)
        cosines = grid.cosines(tile, indices)
        is_seen = frame.visible(cosines)
        cosines, values = cosines[is_seen], total[tuple(indices[is_seen].T)]
        owners = pixels.query(cosines)[1]
        np.maximum.at(highest, owners, values)
        is_highest = values == highest[owners]
        places[owners[is_highest]] = frame.directions(cosines[is_highest])
    return highest, places


def local_maxima(values: FloatArray) -> IntArray:
    """(n, n_axes) indices of the points that no neighbour exceeds; of a plateau, only its edge."""
    highest = values.copy()
    for axis in range(values.ndim):
        view = np.moveaxis(highest, axis, 0)
        pairs = np.maximum(view[:-1], view[1:])
        view[:-1] = pairs
        np.maximum(view[1:], pairs, out=view[1:])
    is_peak = values == highest
    for axis in range(values.ndim):
        along = np.moveaxis(values, axis, 0)
        np.moveaxis(is_peak, axis, 0)[1:] &= along[1:] != along[:-1]
    return np.argwhere(is_peak)
