"""The same beam as weights on baselines, or as weights on FFT beams."""

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from gpubeam.checks import as_complex, as_real
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import AntennaArray, as_array
from gpubeam.geometry.grid import as_fft_shape, check_invertible, lag_shape
from gpubeam.names import option
from gpubeam.weights.lags import gather_lags, spread_lags


def last_axes(array: AntennaArray) -> tuple[int, ...]:
    return tuple(range(-len(array.shape), 0))


def as_baseline_weights(array: AntennaArray, weights: ArrayLike) -> ComplexArray:
    table, lags = as_complex("baseline_weights", weights), lag_shape(as_array(array))
    if table.shape[-len(lags) :] != lags:
        raise ValueError(
            f"{option('baseline_weights')} must end in axes of {lags}, got {table.shape}"
        )
    opposite = np.roll(np.flip(table, last_axes(array)), 1, last_axes(array))
    if np.abs(table - opposite.conj()).max(initial=0) > 1e-6 * np.abs(table).max(initial=0):
        raise ValueError(
            f"{option('baseline_weights')} must have w[-d] = conj(w[d]), so that beams are real"
        )
    return table


def fft_weights_from_baselines(
    array: AntennaArray, baseline_weights: ArrayLike, *, fft_shape: Any = None
) -> FloatArray:
    """Weights (..., *fft_shape) on FFT beams that give the beam Σ_d w[d] V[d].

    Parameters
    ----------
    baseline_weights : (..., *(2N - 1))
        On the stacked visibilities V of `visibilities_from_beams`, in the same order.
    """
    table = as_baseline_weights(array, baseline_weights)
    shape = as_fft_shape(array, fft_shape)
    check_invertible(array, shape)
    weights = scipy.fft.ifftn(spread_lags(table, shape), axes=last_axes(array))
    return np.asarray(array.n_antennas * weights.real)


def baseline_weights_from_fft(array: AntennaArray, fft_weights: ArrayLike) -> ComplexArray:
    """Weights (..., *(2N - 1)) on baselines, from real weights (..., *fft_shape) on FFT beams."""
    weights, axes = as_real("fft_weights", fft_weights), last_axes(as_array(array))
    check_invertible(array, weights.shape[-len(axes) :], "the shape of fft_weights")
    return gather_lags(scipy.fft.fftn(weights / array.n_antennas, axes=axes), lag_shape(array))
