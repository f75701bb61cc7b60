"""The spectral kurtosis of Gaussian noise, which is 1 until the samples are rounded and clipped."""

from functools import cache

import numpy as np
import scipy.special

from gpubeam.dtypes import FloatArray
from gpubeam.samples import NIBBLE_FORMATS


def expected_kurtosis(power: FloatArray, sample_format: str) -> tuple[FloatArray, FloatArray]:
    """The lowest and the highest that noise of this measured power can have.

    Some samplers use the most negative level and some do not, and either may have been at work.
    """
    if sample_format == "complex":
        return np.ones_like(power), np.ones_like(power)
    top = 7 if sample_format in NIBBLE_FORMATS else 127
    is_clipped = sample_format != "int16"
    logs = np.log(power if is_clipped else np.minimum(power, 100))
    symmetric, full = (np.interp(logs, *_table(lowest, top)) for lowest in (-top, -top - 1))
    # The estimate from a few hundred rounded samples is itself a little biased.
    slack = 0.02 * np.abs(full - 1)
    return np.minimum(symmetric, full) - slack, np.maximum(symmetric, full) + slack


@cache
def _table(lowest: int, highest: int) -> tuple[FloatArray, FloatArray]:
    """The logarithm of the power after rounding to these levels, and the kurtosis there."""
    levels, rms = np.arange(lowest, highest + 1.0), np.geomspace(0.15, 10 * highest, 600)
    edges = np.concatenate([[-np.inf], levels[1:] - 0.5, [np.inf]])
    chances = np.diff(scipy.special.ndtr(edges / rms[:, None]), axis=1)
    second, fourth = chances @ levels**2, chances @ levels**4
    return np.log(2 * second), (fourth + second**2) / (2 * second**2) - 1
