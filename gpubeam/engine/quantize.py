"""Beams in 8 bits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpubeam.backends.cpu import quantizer as on_host
from gpubeam.backends.cpu.quantizer import Ranged
from gpubeam.checks import as_flag, as_size, is_on_device

# A series cannot reach further from its mean than the root of its length, in its own σ.
MOST_SIGMAS = 1e30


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


def quantize(
    power: Any,
    *,
    sigmas: float | None = None,
    out: Any = None,
    stream: Any = None,
    self_check: bool = True,
) -> QuantizedBeams:
    """Packs beams (time, channel, ...) into bytes, with a scale and offset for each series.

    By default the 256 levels span each series' whole range, so that only values which are not
    finite are clipped. A NaN, or a masked value of a masked array, becomes the series' mean.
    A device array is quantized on its device, in stream order and without a wait.

    Parameters
    ----------
    power
        Real numbers, on the host or on a GPU. They are taken as float32.
    sigmas
        The levels span at most this many standard deviations on either side of the mean.
    out
        A C-contiguous uint8 array of the shape of `power`, where that lives, for the `values`.
    stream
        A CuPy stream, an object with `__cuda_stream__`, or a raw handle. The CPU ignores it.
    self_check
        At the first call on a GPU, check its kernel against NumPy on one small block.
    """
    if sigmas is not None:
        sigmas = min(as_size("sigmas", sigmas), MOST_SIGMAS)
    self_check = as_flag("self_check", self_check)
    if is_on_device(power):
        return QuantizedBeams(*_quantize_on_device(power, sigmas, out, stream, self_check))
    if isinstance(power, np.ma.MaskedArray) and power.dtype.kind in "fiu":
        power = np.where(power.mask, np.nan, power.data)
    power = np.asarray(power)
    _check_power(power)
    if out is not None and not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, as power is; got {type(out).__name__}")
    if out is None:
        out = np.empty(power.shape, np.uint8)
    _check_out(out, power, np.may_share_memory)
    if not out.flags.writeable:
        raise ValueError("out must be writeable")
    with np.errstate(over="ignore"):
        values = power.astype(np.float32, copy=False)
    return QuantizedBeams(*on_host.quantize_by_range(values, sigmas, out))


def _quantize_on_device(
    power: Any, sigmas: float | None, out: Any, stream: Any, self_check: bool
) -> Ranged:
    import cupy

    from gpubeam.backends.cuda import guest, memory, quantizer

    device = guest.device_of(power)
    if out is not None and not is_on_device(out):
        raise TypeError(f"out must be on the GPU, as power is; got {type(out).__name__}")
    if out is not None and guest.device_of(out) != device:
        raise ValueError(f"out is on GPU {guest.device_of(out)}, and power on GPU {device}")
    with guest.on_device(device), guest.on_stream(stream):
        values = guest.as_cupy(power)
        _check_power(values)
        if out is None:
            out = memory.allocate(values.shape, np.uint8, "8-bit values", quantizer.FEWER_ROWS)
        out = guest.as_cupy(out)
        _check_out(out, values, guest.may_overlap)
        if self_check:
            quantizer.check_kernels()
        return quantizer.quantize_by_range(cupy.ascontiguousarray(values, np.float32), sigmas, out)


def _check_power(power: Any) -> None:
    if power.dtype.kind not in "fiu":
        raise TypeError(f"power must be real numbers, got {power.dtype}")
    if power.ndim == 0:
        raise ValueError("power must have a time axis first, got one number")


def _check_out(out: Any, power: Any, may_overlap: Callable[[Any, Any], bool]) -> None:
    if out.dtype != np.uint8:
        raise TypeError(f"out must be uint8, got {out.dtype}")
    if out.shape != power.shape:
        raise ValueError(f"out must have the shape of power, {power.shape}, got {out.shape}")
    if not out.flags.c_contiguous:
        raise ValueError("out must be C-contiguous")
    if may_overlap(out, power):
        raise ValueError("out must not overlap power")
