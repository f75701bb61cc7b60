"""The phase gradient across a lattice, which redundancy leaves free and the sources must fix.

A gradient k, in radians for each cell, turns the visibility of baseline d by exp(-i k·d). That
moves the whole sky.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from gpubeam.calibration.fitting import SourceModel, fit_fluxes
from gpubeam.dtypes import ComplexArray, FloatArray, IntArray
from gpubeam.geometry.array import path_turns

NEWTON_STEPS = 4


class Pointed(NamedTuple):
    """A gradient, and how well the sources then fit the sky. The names are those of `GainFit`."""

    gradient: FloatArray
    residual: Any
    fluxes: FloatArray
    rival: Any


class LatticeSky:
    """One channel's visibilities on the baselines `lags`, in cells, with their weights."""

    def __init__(
        self,
        values: ComplexArray,
        weights: FloatArray,
        lags: IntArray,
        basis: FloatArray,
        frequency: float,
        sources: SourceModel,
    ) -> None:
        self._values = values
        self._weights = weights
        self._lags = lags
        self._candidates = sources.candidates
        self._steps = 2 * np.pi * path_turns(basis, frequency, sources.points)  # (point, axis)
        self._templates = np.exp(1j * self._steps @ lags.T)
        self._normal = (self._templates.conj() * weights @ self._templates.T).real

    def point_each_way(self) -> list[Pointed]:
        """With the brightest peak on each source in turn; and with the best match to them all."""
        weighted = self._values * self._weights
        peak = _highest(weighted, self._lags)[0]
        starts = [peak - self._steps[source] for source in self._candidates]
        if len(self._templates) > 1:
            starts.append(_highest(weighted * self._templates.sum(axis=0).conj(), self._lags)[0])
        return [self._refine(start) for start in starts]

    def point_again(self) -> Pointed:
        """For a sky that is nearly in its place."""
        return self._refine(np.zeros(self._lags.shape[1]))

    def _sharp_ratio(self, left: ComplexArray, sky: ComplexArray, brightest: Any) -> float:
        """The highest peak of what is left, over the sky at the brightest source.

        Short baselines count less, since this method is meant for skies with a bright Galaxy.
        """
        reach = np.linalg.norm(self._lags / np.abs(self._lags).max(axis=0).clip(1), axis=1)
        weights = self._weights * np.minimum(1, 2 * reach) ** 2
        source = (self._templates[brightest].conj() @ (sky * weights)).real
        return _highest(left * weights, self._lags)[1] / max(float(source), 1e-30)

    def _refine(self, gradient: FloatArray) -> Pointed:
        """Fits the fluxes and the gradient in turn."""
        for step in range(NEWTON_STEPS + 1):
            turned = self._values * np.exp(-1j * self._lags @ gradient)
            matched = (self._templates.conj() @ (turned * self._weights)).real
            (fluxes,) = fit_fluxes(self._normal[None], matched[None])
            model = fluxes @ self._templates
            if step < NEWTON_STEPS:
                gradient = gradient + _newton_step(
                    turned * self._weights * model.conj(), self._lags
                )
        left = turned - model
        rival = fluxes.max() * self._sharp_ratio(left, turned, fluxes.argmax())
        return Pointed(gradient, self._weights @ np.abs(left) ** 2 / 2, fluxes, rival)


def least_gradient(responses: ComplexArray, cells: IntArray) -> FloatArray:
    """The gradient that makes the antennas' responses most alike."""
    gradient = _highest(responses, cells, is_real=False)[0]
    centred = cells - cells.mean(axis=0)
    for _ in range(NEWTON_STEPS + 1):
        terms = responses * np.exp(-1j * centred @ gradient)
        gradient = gradient + _newton_step(terms * np.exp(-1j * np.angle(terms.sum())), centred)
    return -gradient


def _highest(
    values: ComplexArray, places: IntArray, *, is_real: bool = True
) -> tuple[FloatArray, float]:
    """About where Σ values exp(-i k·place) is highest, in its real part or size, and how high."""
    extents = np.ptp(places, axis=0) + 1
    padding = 3 if math.prod(extents) * 3 ** len(extents) < 2**22 else 2
    shape = [1 if n == 1 else scipy.fft.next_fast_len(padding * int(n)) for n in extents]
    grid = np.zeros(shape, np.complex64)
    np.add.at(grid, tuple((places % shape).T), values)
    spectrum = scipy.fft.fftn(grid)
    heights = spectrum.real if is_real else np.abs(spectrum)
    peak = np.unravel_index(heights.argmax(), shape)
    return 2 * np.pi * np.array(peak) / shape, float(heights[peak])


def _newton_step(terms: ComplexArray, places: Any) -> FloatArray:
    """Toward the k that maximizes Re Σ terms exp(-i k·place), but not beyond that peak's side."""
    step = np.linalg.lstsq(places.T * terms.real @ places, terms.imag @ places)[0]
    longest = 1 / (np.ptp(places, axis=0) + 1)
    return np.asarray(step.clip(-longest, longest))
