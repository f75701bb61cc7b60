"""Regridding from the nearest few FFT beams."""

import functools
import itertools

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from gpubeam.dtypes import FloatArray, IntArray, Shape
from gpubeam.weights.exact import regridding_weights
from gpubeam.weights.lags import lag_steps, spread_lags

_DEGREE = 12


class Interpolator:
    """Weights for one axis that fit the beam's response by least squares and sum to 1.

    The sum keeps the level of noise the same wherever a beam falls between the FFT beams. An
    axis of at most twice `taps` beams would save little, and is regridded exactly.
    """

    def __init__(self, response: FloatArray, axis: int, fft_length: int, taps: int) -> None:
        self.fft_length = fft_length
        self.extent = (response.shape[axis] + 1) // 2
        self.is_exact = fft_length <= 2 * taps
        self.taps = fft_length if self.is_exact else taps
        if self.is_exact:
            return
        others = tuple(k for k in range(response.ndim) if k != axis)
        importance = np.sqrt((response**2).sum(axis=others))[:, None]
        turns = lag_steps(response.shape[axis])[:, None] / fft_length

        def spectrum(offsets: FloatArray) -> FloatArray:
            phasors = importance * np.exp(2j * np.pi * turns * offsets)
            return np.vstack([phasors.real, phasors.imag])

        # The weights vary smoothly with the beam's offset, so a polynomial through a few holds all.
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        beams, wanted = spectrum(np.arange(taps) - (taps - 1) / 2), spectrum(nodes / 2)
        free = np.linalg.lstsq(beams[:, 1:] - beams[:, :1], wanted - beams[:, :1], rcond=1e-6)[0]
        weights = np.vstack([1 - free.sum(axis=0), free])
        self._polynomial = chebyshev.chebfit(nodes, weights.T, _DEGREE)

    def __call__(self, phase_steps: FloatArray) -> tuple[IntArray, FloatArray]:
        """The FFT beams to use and their weights, each (..., taps)."""
        if self.is_exact:
            weights = regridding_weights(phase_steps, self.extent, self.fft_length)
            return np.broadcast_to(np.arange(self.taps), weights.shape), weights
        start = phase_steps * self.fft_length - (self.taps - 1) / 2
        first = np.rint(start)
        weights = chebyshev.chebvander(2 * (start - first), _DEGREE) @ self._polynomial
        return (first.astype(int)[..., None] + np.arange(self.taps)) % self.fft_length, weights


def make_interpolators(response: FloatArray, lengths: Shape, taps: int) -> list[Interpolator]:
    return [Interpolator(response, k, length, taps) for k, length in enumerate(lengths)]


def worst_error(response: FloatArray, interpolators: list[Interpolator]) -> float:
    """The largest error of a beam's response, as a share of its peak, over a grid of pointings."""
    n_sparse = sum(not interpolator.is_exact for interpolator in interpolators)
    if n_sparse == 0:
        return 0.0
    n_offsets, oversampling = (21, 8) if n_sparse == 1 else (5, 4)
    transfers = []
    for interpolator, n_lags in zip(interpolators, response.shape, strict=True):
        offsets = np.zeros(1) if interpolator.is_exact else np.linspace(0, 1, n_offsets)
        steps = offsets / interpolator.fft_length
        beams, weights = interpolator(steps)
        turns = (beams / interpolator.fft_length - steps[:, None])[..., None] * lag_steps(n_lags)
        transfers.append((weights[..., None] * np.exp(-2j * np.pi * turns)).sum(axis=1))
    lengths = tuple(scipy.fft.next_fast_len(oversampling * n) for n in response.shape)
    worst = 0.0
    for factors in itertools.product(*transfers):
        error = response * (functools.reduce(np.multiply.outer, factors) - 1)
        worst = max(worst, np.abs(scipy.fft.fftn(spread_lags(error, lengths))).max())
    return float(worst / np.abs(scipy.fft.fftn(spread_lags(response, lengths))).max())
