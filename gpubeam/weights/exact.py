"""Exact regridding along one axis."""

from functools import lru_cache

import numpy as np
import scipy.fft

from gpubeam.dtypes import FloatArray
from gpubeam.weights.lags import lag_phasors


def regridding_weights(
    phase_steps: FloatArray, extent: int, fft_length: int, window: FloatArray | None = None
) -> FloatArray:
    """Weights (..., n_beams, fft_length) that turn one axis of FFT beams into pointed beams.

    Parameters
    ----------
    phase_steps : (..., n_beams)
        Phase between neighbouring cells for each beam, in turns.
    window : (2 extent - 1,)
        A real, even weight for each baseline.
    """
    n_lags = 2 * extent - 1
    if window is not None:
        spectrum = lag_phasors(phase_steps, n_lags)[..., :extent] * window[:extent]
        return np.asarray(scipy.fft.irfft(spectrum, fft_length))
    # The weight is sin(n_lags π y) / (M sin(π y)) with y = step - beam / M. Each sine of a
    # difference is a product of rank two, so only the rows and columns need sines of their own.
    steps = phase_steps.reshape(-1) % 1
    weights = _sine_of_difference(steps, n_lags, fft_length, 1 / fft_length)
    below = _sine_of_difference(steps, 1, fft_length, 1)
    # That loses precision only at the nearest beam, where y may be zero; do that one directly.
    nearest = np.rint(steps * fft_length)
    y = steps - nearest / fft_length
    at_nearest = np.arange(len(steps)), nearest.astype(int) % fft_length
    weights[at_nearest] = n_lags / fft_length * np.sinc(n_lags * y)
    below[at_nearest] = np.sinc(y)
    weights /= below
    return weights.reshape(*phase_steps.shape, fft_length)


def _sine_of_difference(steps: FloatArray, factor: int, length: int, scale: float) -> FloatArray:
    """scale sin(π factor (step - beam / length)), for each step and FFT beam."""
    angles = np.pi * factor * steps
    rows = scale * np.array([np.sin(angles), -np.cos(angles)])
    # einsum is several times faster than BLAS at a product of so low a rank.
    product: FloatArray = np.einsum("ks,kb->sb", rows, _columns(factor, length))
    return product


@lru_cache(maxsize=8)
def _columns(factor: int, length: int) -> FloatArray:
    angles = np.pi * factor / length * np.arange(length)
    return np.array([np.cos(angles), np.sin(angles)])
