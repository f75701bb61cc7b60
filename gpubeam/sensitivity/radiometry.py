"""Janskys, kelvins, and the signal-to-noise ratio of a burst."""

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_count, as_positive, as_real
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray, as_array
from gpubeam.weights.windows import Aperture, Window

BOLTZMANN = 1.380649e-23  # J / K
JANSKY = 1e-26  # W / m² / Hz


def forward_gain(effective_area: ArrayLike) -> FloatArray:
    """Kelvins for each jansky of an unpolarized source, for an effective area in m²."""
    return as_positive("effective_area", effective_area, "m2") * JANSKY / (2 * BOLTZMANN)


def kelvin_from_jansky(flux_density: ArrayLike, effective_area: ArrayLike) -> FloatArray:
    """What an unpolarized source adds to each polarization of an antenna of this area in m²."""
    return as_real("flux_density", flux_density, "Jy") * forward_gain(effective_area)


def jansky_from_kelvin(temperature: ArrayLike, effective_area: ArrayLike) -> FloatArray:
    """The inverse of `kelvin_from_jansky`; of a system temperature, it gives the SEFD."""
    return as_real("temperature", temperature, "K") / forward_gain(effective_area)


def burst_snr(
    array: AntennaArray,
    flux_density: ArrayLike,
    *,
    effective_area: ArrayLike,
    system_temperature: ArrayLike,
    bandwidth: ArrayLike,
    duration: ArrayLike,
    n_pol: int = 2,
    window: Window = None,
    taper: Window = None,
) -> FloatArray:
    """A burst's excess at the centre of a beam, over the standard deviation without it.

    The units are Jy, m² for one antenna, K, Hz and s.
    """
    peak = Aperture(as_array(array), window, taper).response.sum()
    noise = as_positive("system_temperature", system_temperature, "K")
    n_samples = as_positive("bandwidth", bandwidth, "Hz") * as_positive("duration", duration, "s")
    n_samples = n_samples * as_count("n_pol", n_pol, limit=2)
    ratio: FloatArray = peak * kelvin_from_jansky(flux_density, effective_area) / noise
    return np.asarray(ratio * np.sqrt(n_samples))[()]
