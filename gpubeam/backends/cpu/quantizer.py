"""Rounds float32 (time, ...) to bytes, with an origin and a step for each series in time.

    level = zero_level + rint((value - origin) / step), clipped to the 256 levels of a byte

kernels/cuda/quantize.cu does the same on a GPU.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray, FloatArray


class Ranged(NamedTuple):
    """Bytes whose levels span each series' own range. The others lack their time axis."""

    values: Any  # uint8
    steps: Any  # float32
    origins: Any  # float32
    n_clipped: Any  # int64: values that were out of range or not finite


@dataclass(frozen=True, eq=False)
class ByteScale:
    """Levels that are fixed beforehand. The arrays are float32, with the shape of one row."""

    origins: FloatArray  # NaN for a series that is to be left blank
    steps: FloatArray  # 0 for a series whose step is not known, and which is left blank too
    zero_level: int  # of a value at its origin, and of a blank
    dtype: type[np.uint8] | type[np.int8]


class Scaled(NamedTuple):
    """Bytes on the host, by a `ByteScale`."""

    values: AnyArray
    n_clipped: int
    n_unscaled: int  # values that are blank only for want of a step, and not at their origin


def quantize_by_range(values: FloatArray, sigmas: float | None, out: AnyArray) -> Ranged:
    """Writes into `out`. With `sigmas`, the levels reach at most so far from a series' mean."""
    is_finite = np.isfinite(values)
    n_finite = is_finite.sum(axis=0)
    mean = values.sum(axis=0, dtype=float, where=is_finite) / np.maximum(n_finite, 1)
    low = np.where(n_finite, values.min(axis=0, initial=np.inf, where=is_finite), mean)
    high = np.where(n_finite, values.max(axis=0, initial=-np.inf, where=is_finite), mean)
    if sigmas is not None:
        squares = np.square(values - np.asarray(mean)[None]).sum(axis=0, where=is_finite)
        reach = sigmas * np.sqrt(squares / np.maximum(n_finite, 1))
        low = np.maximum(low, mean - reach)
        high = np.minimum(high, mean + reach)
    origins = np.asarray(low, np.float32)
    steps = np.asarray(np.maximum(high - origins, 0) / 255, np.float32)

    is_nan = np.isnan(values)
    filled = np.where(is_nan, np.asarray(mean, np.float32), values)
    is_clipped = _write_levels(filled, origins, steps, 0, out)
    return Ranged(out, steps, origins, (is_clipped | is_nan).sum(axis=0))


def quantize_by_scale(values: FloatArray, keep: BoolArray | None, scale: ByteScale) -> Scaled:
    """Values that are not finite, or are false in the (time, channel) `keep`, are left blank."""
    is_wanted = np.isfinite(values) & np.isfinite(scale.origins)
    if keep is not None:
        is_wanted[~keep] = False
    has_step = scale.steps > 0
    n_unscaled = 0
    if not has_step.all():
        n_unscaled = int(np.count_nonzero(is_wanted & ~has_step & (values != scale.origins)))

    origins = np.nan_to_num(scale.origins)
    filled = np.where(is_wanted & has_step, values, origins)
    out = np.empty(values.shape, scale.dtype)
    is_clipped = _write_levels(filled, origins, scale.steps, scale.zero_level, out)
    return Scaled(out, int(np.count_nonzero(is_clipped)), n_unscaled)


def _write_levels(
    values: FloatArray, origins: FloatArray, steps: FloatArray, zero_level: int, out: AnyArray
) -> BoolArray:
    """Gives where it clipped. It overwrites `values`."""
    levels = values
    with np.errstate(over="ignore"):
        levels -= origins
        levels /= np.where(steps > 0, steps, 1)
    np.rint(levels, out=levels)
    levels += zero_level
    limits = np.iinfo(out.dtype)
    fitted = levels.clip(limits.min, limits.max)
    out[...] = fitted
    return np.asarray(fitted != levels)
