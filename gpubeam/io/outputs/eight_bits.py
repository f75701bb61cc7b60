"""Scales beams into bytes, by levels that are measured once, at the start of a file.

The rows that are measured come to the host as floats. Later rows that are on a GPU are quantized
there, and only their bytes come back.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpubeam.backends.cpu.quantizer import ByteScale, Scaled, quantize_by_scale
from gpubeam.checks import is_on_device, to_host
from gpubeam.dtypes import AnyArray, BoolArray, FloatArray
from gpubeam.io.outputs.stored import Heading, OutputRows, Writer

# A power's byte is LEVEL + STEPS for each σ above its median: room for 48 σ, and 0.3% more noise.
LEVEL, STEPS = 64, 4
VOLTAGE_RMS = 16  # of a real or an imaginary part: room for 8 σ
MAX_HELD_BYTES, MAX_HELD_SECONDS = 2**27, 2.0

# From values with NaN where they are masked, to each series' centre and the size of one step.
FindLevels = Callable[[AnyArray], tuple[FloatArray, FloatArray]]


def for_powers(inner: Writer, heading: Heading, most_rows: int = 1024) -> Writer:
    """Gives `inner` unsigned bytes."""
    is_stokes = len(heading.beams.products) == 4

    def measure(power: AnyArray) -> tuple[FloatArray, FloatArray]:
        median = _median(power)
        # The radiometer equation gives σ better than a few rows can.
        noise = np.abs(median[:, :1] if is_stokes else median) / math.sqrt(heading.n_averaged)
        if len(power) >= 256:
            scatter = 1.4826 * _median(np.abs(power - median))
            noise = np.where(scatter > 2 * noise, scatter, noise)
        return median, np.broadcast_to(noise / STEPS, median.shape)

    return _Scaler(inner, measure, _count_held(heading, most_rows), LEVEL, np.uint8)


def for_voltages(inner: Writer, heading: Heading) -> Writer:
    """Gives `inner` signed bytes with a last axis of (real, imaginary). The pols share a scale."""

    def measure(components: AnyArray) -> tuple[FloatArray, FloatArray]:
        # The median power of Gaussian noise is ln 2 of its mean.
        power = _median((components**2).sum(axis=-1, keepdims=True)).mean(axis=1, keepdims=True)
        step = np.broadcast_to(np.sqrt(power / math.log(2) / 2) / VOLTAGE_RMS, components.shape[1:])
        return np.zeros_like(step), step

    return _Scaler(inner, measure, _count_held(heading, 4096), 0, np.int8)


def _count_held(heading: Heading, most: int) -> int:
    empty = heading.beams.power
    by_memory = MAX_HELD_BYTES // (math.prod(empty.shape[1:]) * empty.itemsize)
    return max(1, min(most, by_memory, max(16, int(MAX_HELD_SECONDS / heading.beams.time_step))))


def _median(values: AnyArray) -> FloatArray:
    """Over time, of what is not NaN. It is NaN for a series that is all masked.

    The data wait while it runs, and one sort is several times as fast as `np.nanmedian`.
    """
    n_known = len(values) - np.isnan(values).sum(axis=0, keepdims=True, dtype=np.int32)
    rising = np.sort(values, axis=0)  # NaNs come last.
    lower = np.take_along_axis(rising, np.maximum(n_known - 1, 0) // 2, axis=0)[0]
    upper = np.take_along_axis(rising, n_known // 2, axis=0)[0]
    return np.asarray((lower + upper) / 2)


class _Scaler(Writer):
    """Holds the first rows back until it has measured them. Masked values get the centre's byte."""

    def __init__(
        self,
        inner: Writer,
        measure: FindLevels,
        n_held: int,
        centre: int,
        dtype: type[np.uint8] | type[np.int8],
    ) -> None:
        self._inner = inner
        self._measure = measure
        self._n_held = n_held
        self._held: list[OutputRows] | None = []
        nothing = np.zeros((), np.float32)
        self._measured = ByteScale(nothing, nothing, centre, dtype)
        # `_measured` without the sources that have set, and its copy on a GPU.
        self._in_use: ByteScale | None = None
        self._on_device: Any = None
        self._has_set: BoolArray = np.zeros(0, bool)
        self.n_clipped = 0

    def prepare(self, rows: OutputRows) -> OutputRows:
        """Floats on the host while rows are held, and bytes from then on."""
        if self._held is not None:
            return rows._replace(values=to_host(rows.values))
        scaled = self._quantize(rows)
        if scaled.n_unscaled:  # They were masked, or had set, until now.
            self._measure_unknown(_with_nans(rows._replace(values=to_host(rows.values))))
            scaled = self._quantize(rows)
        self.n_clipped += scaled.n_clipped
        return rows._replace(values=scaled.values)

    def append(self, rows: OutputRows) -> None:
        if self._held is None:
            return self._inner.append(rows)
        self._held.append(rows)
        if sum(len(held.times) for held in self._held) >= self._n_held:
            self._release()

    def close(self, *, complete: bool) -> None:
        self._release()
        self._inner.close(complete=complete)

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            self._measure_unknown(np.concatenate(list(map(_with_nans, held)))[: self._n_held])
            for rows in held:
                self._inner.append(self.prepare(rows))

    def _measure_unknown(self, values: AnyArray) -> None:
        """Gives levels to the series that have none, if these values can."""
        centres, steps = self._measure(values)
        old = self._measured
        is_new = (old.steps == 0) & (steps > 0)
        self._measured = replace(
            old,
            origins=np.where(is_new, centres, old.origins).astype(np.float32),
            steps=np.where(is_new, steps, old.steps).astype(np.float32),
        )
        self._in_use = None

    def _quantize(self, rows: OutputRows) -> Scaled:
        scale = self._scale_for(rows)
        keep = None if rows.counts.all() else rows.counts > 0
        if not is_on_device(rows.values):
            return quantize_by_scale(_as_real(rows.values), keep, scale)
        from gpubeam.backends.cuda.guest import device_of, on_device
        from gpubeam.backends.cuda.quantizer import DeviceScale

        with on_device(device_of(rows.values)):
            if self._on_device is None or self._on_device.scale is not scale:
                self._on_device = DeviceScale(scale)
            scaled: Scaled = self._on_device.quantize(_as_real(rows.values), keep)
        return scaled

    def _scale_for(self, rows: OutputRows) -> ByteScale:
        """The same object until levels are measured, or a source sets or rises."""
        has_set = np.zeros(rows.values.shape[-1], bool)
        if rows.pointings:
            has_set = rows.pointings[-1].directions[:, 2] < 0
        if self._in_use is None or not np.array_equal(has_set, self._has_set):
            is_blank = has_set[:, None] if rows.values.dtype.kind == "c" else has_set
            origins = np.where(is_blank, np.nan, self._measured.origins)
            self._in_use = replace(self._measured, origins=origins)
            self._has_set = has_set
        return self._in_use


def _as_real(values: Any) -> Any:
    """Complex values get a last axis of (real, imaginary). Those on a GPU are contiguous."""
    if values.dtype.kind != "c":
        return values
    dense = values if is_on_device(values) else np.ascontiguousarray(values)
    return dense.view(np.float32).reshape(*values.shape, 2)


def _with_nans(rows: OutputRows) -> AnyArray:
    """Real values on the host, with NaN for those that are masked or not finite."""
    is_kept = rows.is_kept() & np.isfinite(rows.values)
    if rows.values.dtype.kind == "c":
        is_kept = is_kept[..., None]
    return np.where(is_kept, _as_real(rows.values), np.nan)
