"""Finds the strongest wave in one window, and judges whether it could be a burst."""

from typing import NamedTuple

import numpy as np

from gpubeam.backends.flagging import rules
from gpubeam.dtypes import ComplexArray, FloatArray


class Wave(NamedTuple):
    """The largest eigenvalue of the antennas' covariance, and its unit eigenvector."""

    power: float
    vector: ComplexArray  # zero on the antennas that are left out
    n_antennas: int  # that are not left out


def strongest_wave(values: ComplexArray, units: FloatArray) -> Wave:
    """Of (time, antenna) values, with each antenna's power in its own unit. NaN leaves one out.

    It uses the power method, as the GPU does, so that both also agree on two waves of equal power.
    """
    is_used = ~np.isnan(units)
    vector = np.zeros(len(units), complex)
    if not is_used.any():
        return Wave(0.0, vector, 0)
    scaled = values[:, is_used] / np.sqrt(units[is_used], dtype=float)
    covariance = scaled.T @ scaled.conj() / len(scaled)
    repeated = np.linalg.matrix_power(covariance / covariance.trace(), rules.N_ITERATIONS)
    grown = repeated.sum(axis=1)  # from a vector of ones
    vector[is_used] = grown / (np.linalg.norm(grown) or 1)
    power = np.linalg.norm(covariance @ vector[is_used])
    return Wave(float(power), vector, len(covariance))


def could_be_a_burst(wave: Wave, n_samples: int, rise: float) -> bool:
    """Whether the wave explains the window's rise, and all antennas see it.

    It is false for noise of each input's own, and for a few loud inputs.
    """
    n_antennas = wave.n_antennas
    largest_of_noise = (1 + np.sqrt(n_antennas / n_samples)) ** 2  # Marchenko and Pastur's edge
    is_above_noise = wave.power > rules.NOISE_MARGIN * largest_of_noise
    explains_the_rise = wave.power > 1 + rules.COHERENT_SHARE * n_antennas * rise
    if not (is_above_noise and explains_the_rise):
        return False
    n_sharing = 1 / np.sum(np.abs(wave.vector) ** 4)
    return bool(n_antennas == 1 or n_sharing - 1 > rules.FEWEST_SHARING * (n_antennas - 1))
