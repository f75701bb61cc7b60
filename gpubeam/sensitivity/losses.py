"""What departures from an ideal array cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import as_complex, as_frequency, as_positive, as_size, check_limit
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray, as_array, path_turns
from gpubeam.geometry.directions import as_directions
from gpubeam.sensitivity.noise import as_covariance, solve_covariance
from gpubeam.weights.lags import pair_counts, pair_lags, sum_lags


def gains_for_noise(noise: ArrayLike) -> FloatArray:
    """The best gains for antennas of equal response and unequal noise (..., antenna).

    They go as 1 / noise, in any unit, and are scaled so that the noise in a beam is 1.
    """
    inverse = 1 / np.atleast_1d(as_positive("noise", noise, "K"))
    return np.asarray(inverse / np.sqrt(inverse.mean(axis=-1, keepdims=True)))


def crosstalk_sensitivity(
    array: AntennaArray,
    frequency: float,
    directions: ArrayLike,
    correlations: Mapping[Any, complex],
) -> FloatArray:
    """(n_directions,) signal-to-noise ratio of pointed beams under cross-talk, relative to none.

    `correlations` maps a baseline in cells, such as 1 or (0, 1), to the correlation coefficient
    of the noise on it. The opposite baseline has the conjugate. The variance goes as 1 / result².
    """
    pairs = pair_counts(as_array(array))
    kernel = np.zeros(pairs.shape, complex)
    kernel.flat[0] = 1
    for baseline, value in correlations.items():
        steps = np.atleast_1d(baseline)
        fits = steps.shape == (pairs.ndim,) and steps.dtype.kind in "iu"
        if not fits or not steps.any() or (np.abs(steps) >= array.shape).any():
            raise ValueError(
                f"correlations must be on baselines within {array.shape}, got {baseline}"
            )
        kernel[tuple(steps)] = as_complex("correlations", value)
        kernel[tuple(-steps)] = np.conj(value)
    steps = path_turns(array.basis, as_frequency(frequency), as_directions(directions))
    level = sum_lags(kernel * pairs, steps) / array.n_antennas
    if level.min() <= 0:
        raise ValueError("correlations this strong would make a beam's noise power negative")
    return 1 / level


def calibration_loss(*, amplitude_rms: float = 0.0, phase_rms: float = 0.0) -> tuple[float, float]:
    """The shares of (signal, signal-to-noise ratio) that random gain errors lose, on a large array.

    `amplitude_rms` is fractional and `phase_rms` in radians. Amplitude errors add signal, so the
    first may be negative. The second is for errors that scale the noise too; for those that do
    not, such as unlike antenna patterns, the first holds for both.
    """
    amplitude = as_size("amplitude_rms", amplitude_rms, or_zero=True) ** 2
    phase = as_size("phase_rms", phase_rms, "rad", or_zero=True) ** 2
    return float(-np.expm1(amplitude - phase)), float(-np.expm1(-amplitude - phase))


def stacking_penalty(array: AntennaArray, noise: ArrayLike) -> FloatArray:
    """How many times larger the error of each stacked visibility is than the best estimate's.

    `noise` is the antennas' covariance, sky included. The result is indexed as in
    `visibilities_from_beams`: 1 for simple noise, and NaN on baselines without a pair.
    """
    pairs = pair_counts(as_array(array))
    check_limit("the number of antennas for stacking_penalty", array.n_antennas, 256)
    check_limit("the number of baselines for stacking_penalty", int((pairs > 0).sum()), 4096)
    covariance = as_covariance(noise, array.n_antennas)
    used, group = np.unique(pair_lags(array), return_inverse=True)
    group = group.reshape(covariance.shape)

    def stacked_products(matrix: Any) -> Any:
        """[d, d'] = Σ matrix[a, c] conj(matrix[b, d]), over (a, b) on d and (c, d) on d'."""
        table = np.zeros((len(used), len(used)), complex)
        for baseline in range(len(used)):
            a, b = np.nonzero(group == baseline)
            np.add.at(table[baseline], group, matrix[a].T @ matrix[b].conj())
        return table

    stacked = stacked_products(covariance).diagonal().real / pairs.flat[used] ** 2
    information = stacked_products(solve_covariance(covariance, np.eye(len(covariance))))
    penalty = np.full(pairs.shape, np.nan)
    penalty.flat[used] = np.sqrt(stacked / np.linalg.inv(information).diagonal().real)
    return penalty
