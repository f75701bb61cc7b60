"""Naive windows, which weight antennas, and optimal ones, which weight baselines."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_choice, as_real
from gpubeam.choices import WINDOW_NAMES
from gpubeam.dtypes import FloatArray, IntArray
from gpubeam.geometry.array import AntennaArray, cell_offsets
from gpubeam.names import option
from gpubeam.weights.lags import autocorrelation, pair_counts, pair_lags

Window = str | ArrayLike | Sequence[str | ArrayLike | None] | None

# Each is a function of x = (cell + ½) / N, so no antenna gets zero weight.
_WINDOWS = {
    "uniform": np.ones_like,
    "half-sine": lambda x: np.sin(np.pi * x),
    "hann": lambda x: np.sin(np.pi * x) ** 2,
    "hamming": lambda x: 0.54 - 0.46 * np.cos(2 * np.pi * x),
    "blackman": lambda x: 0.42 - 0.5 * np.cos(2 * np.pi * x) + 0.08 * np.cos(4 * np.pi * x),
}


def named_window(window: str, cells: IntArray, extent: int, name: str = "window") -> FloatArray:
    shape: Any = _WINDOWS[as_choice(name, window, WINDOW_NAMES)]
    return np.asarray(shape((cells + 0.5) / extent))


def _axis_window(name: str, window: Any, cells: IntArray, extent: int) -> FloatArray:
    if window is None or isinstance(window, str):
        return named_window("uniform" if window is None else window, cells, extent, name)
    values = as_real(name, window)
    if values.shape != (extent,):
        raise ValueError(f"{option(name)} for an axis of {extent} cells has shape {values.shape}")
    return values[cells]


def _is_per_axis(window: Any, array: AntennaArray) -> bool:
    if not isinstance(window, list | tuple) or len(window) != len(array.shape):
        return False
    if any(item is None or isinstance(item, str) for item in window):
        return True
    shapes = [np.shape(item) for item in window]
    # A nested list with the lattice's shape is a table of cells, and a tuple is one for each axis.
    is_table = isinstance(window, list) and len(window) == array.shape[0]
    is_table = is_table and set(shapes) == {array.shape[1:]}
    return all(len(shape) == 1 for shape in shapes) and not is_table


def antenna_window(array: AntennaArray, window: Window, name: str) -> FloatArray:
    """(n_antennas,) values of a window, scaled to a mean square of 1."""
    offsets = cell_offsets(array)
    given: Any = window
    if window is None or isinstance(window, str):
        given = (window,) * len(array.shape)
    if _is_per_axis(given, array):
        values: FloatArray = np.ones(array.n_antennas)
        for item, extent, cells in zip(given, array.shape, offsets.T, strict=True):
            values *= _axis_window(name, item, cells, extent)
    elif isinstance(given, list | tuple) and any(isinstance(item, str) for item in given):
        raise ValueError(f"{option(name)} must have one entry for each of {len(array.shape)} axes")
    else:
        values = as_real(name, given)
        if values.shape == array.shape:
            values = values[tuple(offsets.T)]
        elif values.shape != (array.n_antennas,):
            raise ValueError(
                f"{option(name)} must be a name, an array for the cells {array.shape} or the "
                f"antennas ({array.n_antennas},), or a name or array for each axis; "
                f"got {values.shape}"
            )
    if not values.any():
        raise ValueError(f"{option(name)} is zero at every antenna")
    values = values / np.abs(values).max()
    scaled: FloatArray = values / np.sqrt(np.mean(values**2))
    return scaled


class Aperture:
    """An array with its taper and its optimal window.

    A pair of antennas has the weight `taper[a] taper[b] window[d] / n_antennas` on its baseline
    d, and the squares of those weights sum to 1.
    """

    def __init__(self, array: AntennaArray, window: Window = None, taper: Window = None) -> None:
        self.array = array
        self.taper = antenna_window(array, taper, "taper")
        self.window: FloatArray | None = None
        # Weights on voltages that give the same response; a window with a taper has none.
        self.equivalent: FloatArray | None = self.taper / np.sqrt(array.n_antennas)
        if window is not None:
            pairs, values = pair_counts(array), antenna_window(array, window, "window")
            shape = autocorrelation(array, values)
            weights = np.where(pairs > 0, shape / np.maximum(pairs, 1), 0)
            squares = (weights**2 * autocorrelation(array, self.taper**2)).sum()
            self.window = weights * array.n_antennas / np.sqrt(squares)
            self.equivalent = values / squares**0.25 if taper is None else None

    def pair_weights(self) -> FloatArray:
        """(n, n) weights of a beam toward a source that reaches every antenna in phase."""
        weights = np.outer(self.taper, self.taper) / self.array.n_antennas
        return weights if self.window is None else weights * self.window.flat[pair_lags(self.array)]

    @functools.cached_property
    def overlap(self) -> FloatArray:
        """For each baseline, the summed square of its pairs' weights: what noise sees."""
        summed = autocorrelation(self.array, self.taper**2) / self.array.n_antennas**2
        return summed if self.window is None else summed * self.window**2

    @functools.cached_property
    def response(self) -> FloatArray:
        """For each baseline, the summed weight of its pairs: the beam's Fourier transform."""
        summed = autocorrelation(self.array, self.taper) / self.array.n_antennas
        return summed if self.window is None else summed * self.window


def split_by_axis(table: FloatArray) -> list[FloatArray] | None:
    """Factors whose outer product is the table, if there are such."""
    centre = table.flat[0]
    factors: list[FloatArray] = [
        table[tuple(slice(None) if j == k else 0 for j in range(table.ndim))] / (centre if k else 1)
        for k in range(table.ndim)
    ]
    product = functools.reduce(np.multiply.outer, factors)
    return factors if np.abs(product - table).max() <= 1e-9 * abs(centre) else None
