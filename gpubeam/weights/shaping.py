"""Everything that turns averaged FFT beams into the beams that were asked for."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import MAX_TABLE_BYTES, as_count, check_limit
from gpubeam.dtypes import ComplexArray, FloatArray, IntArray, Shape
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.geometry.grid import BeamGrid, check_invertible
from gpubeam.names import option
from gpubeam.weights import nufft
from gpubeam.weights.baselines import fft_weights_from_baselines
from gpubeam.weights.exact import regridding_weights
from gpubeam.weights.lags import spread_lags
from gpubeam.weights.nufft import Nufft
from gpubeam.weights.sparse import make_interpolators, worst_error
from gpubeam.weights.steering import Steering, Visibilities
from gpubeam.weights.windows import Aperture, split_by_axis

MAX_TAPS = 64
_REAL, _COMPLEX = np.dtype(np.float32), np.dtype(np.complex64)


@dataclass(frozen=True, eq=False)
class Factors:
    """Exact weights, as a factor for the long axis and one for the other axes together.

    On a product grid two GEMMs give every (short, long) pair, and `Shaping.pick` takes the
    beams from those. Otherwise both factors have a row for each beam: one GEMM, then a dot product.
    """

    long: FloatArray  # (channel, n_long, long length)
    short: FloatArray | None  # (channel, n_short, the other lengths); None for a line
    is_product: bool = False


@dataclass(frozen=True, eq=False)
class Taps:
    beams: IntArray  # (channel, n_beams, n_taps) int32 index into the flat FFT beams
    weights: FloatArray  # the same shape


@dataclass(frozen=True, eq=False)
class Shaping:
    """Three steps in this order, each of which may be absent."""

    beam_shape: Shape  # of the result
    window: FloatArray | None = None  # (*lengths) weight on each baseline, applied by FFT
    regridding: Factors | Nufft | Taps | Steering | Visibilities | None = None
    pick: IntArray | None = None  # int32 place of each result among what the last step gave

    @property
    def route(self) -> str:
        if isinstance(self.regridding, Steering):
            return "correlate" if self.regridding.correlates else "direct"
        names: dict[type, str] = {Factors: "gemm", Nufft: "nufft", Taps: "taps"}
        return names.get(type(self.regridding), "none")

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the result."""
        return _COMPLEX if isinstance(self.regridding, Visibilities) else _REAL

    @property
    def weight_bytes(self) -> int:
        """Of the tables that have a row for each channel."""
        tables = vars(self.regridding) if self.regridding else {}
        return sum(getattr(tables[name], "nbytes", 0) for name in tables.keys() - {"filters"})


class Shaper:
    """Builds the `Shaping` for any directions, from the choices that stay fixed."""

    def __init__(
        self,
        grid: BeamGrid,
        frequencies: FloatArray,
        aperture: Aperture,
        taps: int | None = None,
        dtype: Any = np.float32,
    ) -> None:
        self.grid, self.frequencies, self.aperture, self.dtype = grid, frequencies, aperture, dtype
        self._window = self._window_factors = self._interpolators = None
        if aperture.window is not None or taps is not None:
            check_invertible(grid.array, grid.fft_shape)
        if aperture.window is not None:
            window = grid.sort_axes(aperture.window)
            self._window = spread_lags(window, grid.lengths).astype(dtype)
            self._window_factors = split_by_axis(window)
        if taps is not None:
            taps = as_count("taps", taps, limit=MAX_TAPS)
            response = grid.sort_axes(aperture.response)
            self._interpolators = make_interpolators(response, grid.lengths, taps)

    def worst_error(self) -> float:
        if self._interpolators is None:
            return 0.0
        return worst_error(self.grid.sort_axes(self.aperture.response), self._interpolators)

    def head(self, n_channels: int) -> "Shaper":
        """The same for the first few channels."""
        first = copy.copy(self)
        first.frequencies = self.frequencies[:n_channels]
        return first

    def for_directions(self, directions: FloatArray | None, has_nufft: bool = False) -> Shaping:
        """By the cheapest route, among those that the back end has."""
        grid = self.grid
        if directions is None:
            return Shaping(grid.fft_shape, self._window, pick=grid.fft_order)
        check_invertible(grid.array, grid.fft_shape)
        shape, delays = (len(directions),), self._delays(directions)
        if self._interpolators is not None:
            return Shaping(shape, self._window, self._taps(delays))
        # A window that factors by axis is folded into the GEMMs, and then costs nothing.
        window = self._window if self._window_factors is None else None
        last, short_length = len(grid.lengths) - 1, grid.size // grid.lengths[-1]
        short_axes = list(range(last))
        long_rows, long_index = self._distinct(delays[:, last:])
        short_rows, short_index = self._distinct(delays[:, :last])

        # Costs count multiply-adds for one output.
        separate_cost = len(delays) * grid.size
        product_cost = len(long_rows) * (grid.size + len(short_rows) * (short_length + 16))
        gemm_cost = min(separate_cost, product_cost) + (window is not None) * nufft.cost(grid, 0)
        if has_nufft and nufft.suits(grid) and nufft.cost(grid, len(delays)) < gemm_cost:
            return self.by_nufft(directions)
        if last == 0:
            return Shaping(shape, window, Factors(self._factor(delays, [0]), None))
        if separate_cost <= product_cost:
            factors = Factors(self._factor(delays, [last]), self._factor(delays, short_axes))
            return Shaping(shape, window, factors)
        long = self._factor(delays[long_rows], [last])
        factors = Factors(long, self._factor(delays[short_rows], short_axes), is_product=True)
        pick = (short_index * len(long_rows) + long_index).astype(np.int32)
        return Shaping(shape, window, factors, pick)

    def by_nufft(self, directions: FloatArray) -> Shaping:
        """Whatever it costs. The window is a part of its filters."""
        axes, delays = self._nufft_axes, self._delays(directions)
        widths = nufft.widths(self.grid.lengths)
        starts = self._allocate(len(delays), len(axes), np.int32)
        weights = self._allocate(len(delays), sum(widths), np.float32)
        columns = np.split(weights.reshape(-1, sum(widths)), np.cumsum(widths)[:-1], axis=1)
        for piece, steps in self._pieces(delays, 2 * sum(widths)):
            for k, axis in enumerate(axes):
                starts.reshape(-1, len(axes))[piece, k], columns[k][piece] = axis(steps[:, k])
        return Shaping((len(delays),), None, Nufft(self._nufft_filters, starts, weights))

    def for_baselines(self, baseline_weights: ArrayLike) -> Shaping:
        grid, n_channels = self.grid, len(self.frequencies)
        weights = fft_weights_from_baselines(grid.array, baseline_weights, fft_shape=grid.fft_shape)
        lead = weights.shape[: -len(grid.fft_shape)]
        if not lead or lead[:-1] not in ((), (n_channels,)) or 0 in lead:
            raise ValueError(
                f"{option('baseline_weights')} must start with axes (beam,) or "
                f"(channel={n_channels}, beam), got {lead}"
            )
        matrices = self._allocate(lead[-1], grid.size, self.dtype)
        matrices[...] = grid.sort_axes(weights).reshape(-1, lead[-1], grid.size)
        return Shaping(lead[-1:], self._window, Factors(matrices, None))

    @cached_property
    def _nufft_axes(self) -> list[nufft.NufftAxis]:
        return list(map(nufft.NufftAxis, self.grid.extents, self.grid.lengths))

    @cached_property
    def _nufft_filters(self) -> ComplexArray:
        return nufft.make_filters(self._nufft_axes, self._window)

    def _delays(self, directions: FloatArray) -> FloatArray:
        """(n_beams, n_axes) seconds from one cell to the next."""
        return directions @ self.grid.basis.T / SPEED_OF_LIGHT

    def _distinct(self, delays: FloatArray) -> tuple[IntArray, IntArray]:
        """A row for each distinct delay, and each row's place among those."""
        # Directions closer than 1e-9 turns across the whole array count as the same.
        keys = np.rint(delays * (self.frequencies.max() * self.grid.lengths[-1] * 1e9)) + 0.0
        _, rows, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return rows, index.ravel()

    def _allocate(self, n_beams: int, n_weights: int, dtype: Any) -> Any:
        shape = (len(self.frequencies), n_beams, n_weights)
        way_out = "use fewer directions or channels in one engine, or taps"
        check_limit("the weights' size in bytes", 4 * math.prod(shape), MAX_TABLE_BYTES, way_out)
        return np.empty(shape, dtype)

    def _pieces(self, delays: FloatArray, n_weights: int) -> Iterator[tuple[slice, FloatArray]]:
        """Slices of (channel × beam) whose weights stay in cache, with their phase steps."""
        total, step = len(self.frequencies) * len(delays), max(1, 2**17 // n_weights)
        for start in range(0, total, step):
            channels, beams = np.divmod(np.arange(start, min(start + step, total)), len(delays))
            yield slice(start, start + step), self.frequencies[channels, None] * delays[beams]

    def _factor(self, delays: FloatArray, axes: list[int]) -> FloatArray:
        grid, n_weights = self.grid, math.prod(self.grid.lengths[k] for k in axes)
        factor: FloatArray = self._allocate(len(delays), n_weights, self.dtype)
        windows = dict(enumerate(self._window_factors or ()))
        for piece, steps in self._pieces(delays, n_weights):
            factors = [
                regridding_weights(steps[:, k], grid.extents[k], grid.lengths[k], windows.get(k))
                for k in axes
            ]
            factor.reshape(-1, n_weights)[piece] = _outer(np.multiply, factors)
        return factor

    def _taps(self, delays: FloatArray) -> Taps:
        interpolators, lengths = self._interpolators or [], self.grid.lengths
        n_taps = math.prod(interpolator.taps for interpolator in interpolators)
        taps = Taps(*(self._allocate(len(delays), n_taps, kind) for kind in (np.int32, self.dtype)))
        for piece, steps in self._pieces(delays, n_taps):
            factors = [interpolator(steps[:, k]) for k, interpolator in enumerate(interpolators)]
            places = [beams * math.prod(lengths[k + 1 :]) for k, (beams, _) in enumerate(factors)]
            taps.beams.reshape(-1, n_taps)[piece] = _outer(np.add, places)
            taps.weights.reshape(-1, n_taps)[piece] = _outer(np.multiply, [w for _, w in factors])
        return taps


def _outer(combine: np.ufunc, factors: list[Any]) -> Any:
    """(n, a × b × ...) from factors of shape (n, a), (n, b), ..."""
    result = factors[0]
    for along_axis in factors[1:]:
        result = combine(result[:, :, None], along_axis[:, None, :]).reshape(len(along_axis), -1)
    return result
