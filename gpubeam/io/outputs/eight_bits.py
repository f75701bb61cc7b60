"""Scales beams into bytes, by levels that are measured once, at the start of a file."""

import math
import warnings
from collections.abc import Callable

import numpy as np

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
    if not np.isnan(values).any():
        return np.asarray(np.median(values, axis=0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of series that are all masked
        return np.asarray(np.nanmedian(values, axis=0))


class _Scaler:
    """Holds the first rows back until it has measured them. Masked values get the centre's byte."""

    def __init__(
        self, inner: Writer, measure: FindLevels, n_held: int, centre: int, dtype: type
    ) -> None:
        self._inner, self._measure, self._n_held = inner, measure, n_held
        self._centre, self._limits = centre, np.iinfo(dtype)
        self._held: list[OutputRows] | None = []
        self.n_clipped = 0

    def append(self, rows: OutputRows) -> None:
        if self._held is None:
            return self._write(rows)
        self._held.append(rows)
        if sum(len(held.times) for held in self._held) >= self._n_held:
            self._release()

    def close(self, *, complete: bool) -> None:
        self._release()
        self._inner.close(complete=complete)

    def _release(self) -> None:
        held, self._held = self._held, None
        if held:
            first = [np.where(kept, values, np.nan) for values, kept in map(_as_real, held)]
            self._centres, self._steps = self._measure(np.concatenate(first)[: self._n_held])
            for rows in held:
                self._write(rows)

    def _write(self, rows: OutputRows) -> None:
        values, is_kept = _as_real(rows)
        is_known = self._steps > 0
        if (is_kept.any(axis=0) & ~is_known).any():  # They were masked, or had set, until now.
            centres, steps = self._measure(np.where(is_kept, values, np.nan))
            self._centres = np.where(is_known, self._centres, centres)
            self._steps = np.where(is_known, self._steps, steps)
            is_known = self._steps > 0
        levels = (
            np.rint((values - self._centres) / np.where(is_known, self._steps, 1)) + self._centre
        )
        levels = np.where(is_kept & is_known, levels, self._centre)
        clipped = levels.clip(self._limits.min, self._limits.max)
        self.n_clipped += int(np.count_nonzero(clipped != levels))
        self._inner.append(rows._replace(values=clipped.astype(self._limits.dtype)))


def _as_real(rows: OutputRows) -> tuple[AnyArray, BoolArray]:
    values, is_kept = rows.values, rows.is_kept() & np.isfinite(rows.values)
    if values.dtype.kind != "c":
        return values, is_kept
    return np.ascontiguousarray(values)[..., None].view(np.float32), is_kept[..., None]
