"""Describes voltages in device memory to the kernels."""

from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray
from gpubeam.formats import COMPLEX64, PAIR_FORMATS, Layout

MAX_BLOCK = 2**30


class Samples(NamedTuple):
    """The same fields as Samples in kernels/cuda/samples.cuh. Strides are in bytes."""

    data: int
    keep: int
    time_stride: int
    channel_stride: int
    fine_stride: int
    pol_stride: int
    antenna_stride: int
    part_stride: int
    keep_time_stride: int
    keep_channel_stride: int
    n_times: int
    n_channels: int
    n_fine: int
    n_pol: int
    n_antennas: int
    encoding: int
    conjugate: int
    unused: int = 0

    def as_struct(self) -> AnyArray:
        """CuPy passes a NumPy array of one item by value."""
        return np.array([tuple(self)], _STRUCT)

    def times(self, start: int, count: int) -> "Samples":
        keep = self.keep and self.keep + start * self.keep_time_stride
        return self._replace(data=self.data + start * self.time_stride, keep=keep, n_times=count)

    def channels(self, span: slice) -> "Samples":
        return self._replace(
            data=self.data + span.start * self.channel_stride,
            keep=self.keep and self.keep + span.start * self.keep_channel_stride,
            n_channels=span.stop - span.start,
        )


_STRUCT = np.dtype([(name, "i8" if i < 10 else "i4") for i, name in enumerate(Samples._fields)])


def describe_block(layout: Layout, voltages: Any, mask: Any) -> Samples:
    """Device voltages and their device mask or None. The caller keeps both alive."""
    n_times, encoding = layout.check(voltages.shape, voltages.dtype)
    if n_times > MAX_BLOCK:
        raise ValueError(f"a block on the GPU holds at most {MAX_BLOCK:,} samples, got {n_times:,}")
    part_bytes = voltages.dtype.itemsize // (2 if voltages.dtype.kind == "c" else 1)
    if any(offset % part_bytes for offset in (voltages.data.ptr, *voltages.strides)):
        raise ValueError(f"voltages on the GPU must be aligned to {part_bytes} bytes")
    time, channel, pol, antenna = layout.standard_strides(voltages.strides)
    part = voltages.strides[-1] if layout.sample_format in PAIR_FORMATS else part_bytes
    keep, keep_time, keep_channel = (0, 0, 0) if mask is None else (mask.data.ptr, *mask.strides)
    return Samples(
        *(voltages.data.ptr, keep, time, channel, 0, pol, antenna, part, keep_time, keep_channel),
        *(n_times, layout.n_channels, 1, layout.n_pol, layout.n_antennas),
        *(encoding, layout.conjugate),
    )


def describe_spectra(spectra: Any, keep: Any, descending: bool) -> Samples:
    """Complex64 (channel, spectrum, fine, pol, antenna), with a mask (spectrum, channel)."""
    n_channels, n_spectra, n_fine, n_pol, n_antennas = spectra.shape
    channel, time, fine, pol, antenna = spectra.strides
    start = spectra.data.ptr + (n_fine - 1) * fine * descending
    return Samples(
        *(start, keep.data.ptr, time, channel, -fine if descending else fine, pol, antenna, 4),
        *(*keep.strides, n_spectra, n_channels, n_fine, n_pol, n_antennas, COMPLEX64, False),
    )
