"""Beams in 8 bits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.checks import as_size, is_on_device


@dataclass(frozen=True, eq=False)
class QuantizedBeams:
    """Beams as `values * scale + offset`. All but `values` lack the time axis."""

    values: Any  # uint8 (time, ...)
    scale: Any  # float32
    offset: Any  # float32
    n_clipped: Any  # int64: values that were out of range or not finite

    def restore(self) -> Any:
        """The float32 beams, to within half a step wherever nothing was clipped."""
        if not is_on_device(self.values):
            return self.values * self.scale + self.offset
        from gpubeam.backends.cuda.guest import device_of, on_device

        with on_device(device_of(self.values)):
            return self.values * self.scale + self.offset


def quantize(power: Any, *, sigmas: float | None = None) -> QuantizedBeams:
    """Packs beams (time, channel, ...) into bytes, with a scale and offset for each series.

    By default the 256 levels span each series' whole range, so that only values which are not
    finite are clipped. With `sigmas` they span at most that many standard deviations on either
    side of its mean. A NaN, or a masked value of a masked array, becomes the mean. A device array
    is quantized on its device.
    """
    if isinstance(power, np.ma.MaskedArray) and power.dtype.kind in "fiu":
        power = np.where(power.mask, np.nan, power.data)
    if not is_on_device(power):
        return _quantize(np, np.asarray(power), sigmas)
    import cupy

    from gpubeam.backends.cuda.guest import as_cupy, device_of, on_device

    with on_device(device_of(power)):
        return _quantize(cupy, as_cupy(power), sigmas)


def _quantize(xp: Any, power: Any, sigmas: float | None) -> QuantizedBeams:
    """`xp` is NumPy or CuPy."""
    if power.dtype.kind not in "fiu":
        raise TypeError(f"power must be real numbers, got {power.dtype}")
    if power.ndim == 0:
        raise ValueError("power must have a time axis first, got one number")
    finite = xp.isfinite(power)
    n_finite = xp.maximum(finite.sum(axis=0), 1)
    mean = xp.where(finite, power, 0).sum(axis=0, dtype=np.float64) / n_finite
    filled = xp.where(finite, power, mean)
    low, high = (filled.min(axis=0), filled.max(axis=0)) if len(power) else (mean, mean)
    if sigmas is not None:
        reach = as_size("sigmas", sigmas) * xp.sqrt(((filled - mean) ** 2).sum(axis=0) / n_finite)
        low, high = xp.maximum(low, mean - reach), xp.minimum(high, mean + reach)
    offset = xp.asarray(low, np.float32)
    scale = xp.asarray((xp.maximum(high, offset) - offset) / 255, np.float32)
    levels = (xp.where(xp.isnan(power), mean, power) - offset) / xp.where(scale > 0, scale, 1)
    values = xp.clip(xp.rint(levels), 0, 255).astype(np.uint8)
    clipped = ~finite | (filled < low - scale / 2) | (filled > high + scale / 2)
    return QuantizedBeams(values, scale, offset, clipped.sum(axis=0))
