"""What the kernels are told about a block: its voltages, its rows, and where its arrays lie.

A block's launches are worked out once and replayed for every block of that shape. So they hold no
address of a block, only offsets, which are added to each block's `Addresses`.
"""

import struct
from typing import Any, NamedTuple

from gpubeam.dtypes import Shape
from gpubeam.samples import COMPLEX64, ENCODINGS, PAIR_FORMATS, Layout

MAX_BLOCK = 2**30
COMPLEX32 = len(ENCODINGS)  # the same as in kernels/common/decoders.h


class Addresses(NamedTuple):
    """Where the arrays that change from block to block begin; 0 for one that is absent."""

    voltages: int
    mask: int
    out: int
    counts: int = 0


class Offset(NamedTuple):
    """A kernel's pointer into one of the block's arrays."""

    array: str  # a field of Addresses
    n_bytes: int


class Samples(NamedTuple):
    """The fields of Samples in kernels/cuda/samples.cuh, and two more. Strides are in bytes."""

    data: int = 0
    keep: int = 0
    time_stride: int = 0
    channel_stride: int = 0
    fine_stride: int = 0
    pol_stride: int = 0
    antenna_stride: int = 0
    part_stride: int = 0
    keep_time_stride: int = 0
    keep_channel_stride: int = 0
    n_times: int = 0
    n_channels: int = 1
    n_fine: int = 1
    n_pol: int = 1
    n_antennas: int = 1
    encoding: int = COMPLEX64
    conjugate: bool = False
    whole: bool = True
    in_block: bool = False  # `data` and `keep` are offsets into the block's voltages and mask
    in_words: bool = False  # each snapshot's antennas lie together, in whole aligned 32-bit words

    def pack(self, voltages: int = 0, mask: int = 0) -> bytes:
        return struct.pack("10q8i", voltages + self.data, mask + self.keep, *self[2:-2])

    def times(self, start: int, count: int) -> "Samples":
        return self._replace(
            data=self.data + start * self.time_stride,
            keep=self.keep + start * self.keep_time_stride,
            n_times=count,
        )

    def channels(self, span: slice) -> "Samples":
        return self._replace(
            data=self.data + span.start * self.channel_stride,
            keep=self.keep + span.start * self.keep_channel_stride,
            n_channels=span.stop - span.start,
        )


class Rows(NamedTuple):
    """The fields of Rows in kernels/cuda/samples.cuh: how a batch of spectra is cut into sums."""

    n_spectra: int
    n_rows: int
    n_complete: int
    first_length: int
    length: int
    resumes: bool
    n_pieces: int

    def pack(self) -> bytes:
        return struct.pack("8i", *self, 0)


def describe_layout(layout: Layout, strides: Shape, keep_strides: Shape) -> Samples:
    """No samples yet, with strides for (time, channel, pol, antenna) and (time, channel)."""
    return Samples(
        time_stride=strides[0],
        channel_stride=strides[1],
        pol_stride=strides[2],
        antenna_stride=strides[3],
        keep_time_stride=keep_strides[0],
        keep_channel_stride=keep_strides[1],
        n_channels=layout.n_channels,
        n_pol=layout.n_pol,
        n_antennas=layout.n_antennas,
        encoding=layout.encoding,
        conjugate=layout.conjugate,
    )


def lies_in_words(layout: Layout, address: int, strides: Shape) -> bool:
    """`strides` are for (time, channel, pol, antenna)."""
    item_bytes = layout.item_dtype.itemsize
    offsets = (address, *strides[:3], layout.n_antennas * item_bytes)
    return strides[3] == item_bytes and not any(offset % 4 for offset in offsets)


def describe_block(layout: Layout, voltages: Any, mask: Any) -> Samples:
    """Device voltages and their device mask or None, relative to their own addresses."""
    n_times, encoding = layout.check(voltages.shape, voltages.dtype)
    if n_times > MAX_BLOCK:
        raise ValueError(f"a block on the GPU holds at most {MAX_BLOCK:,} samples, got {n_times:,}")
    part_bytes = voltages.dtype.itemsize // (2 if voltages.dtype.kind == "c" else 1)
    if any(offset % part_bytes for offset in (voltages.data.ptr, *voltages.strides)):
        raise ValueError(f"voltages on the GPU must be aligned to {part_bytes} bytes")
    strides = layout.standard_strides(voltages.strides)
    part = voltages.strides[-1] if layout.sample_format in PAIR_FORMATS else part_bytes
    is_aligned = not any(
        offset % layout.item_dtype.itemsize for offset in (voltages.data.ptr, *strides)
    )
    whole = is_aligned and part == part_bytes and ENCODINGS[encoding] != "complex128"
    return describe_layout(layout, strides, (0, 0) if mask is None else mask.strides)._replace(
        part_stride=part,
        n_times=n_times,
        encoding=encoding,
        whole=whole,
        in_words=whole and lies_in_words(layout, voltages.data.ptr, strides),
        in_block=True,
    )


def describe_spectra(spectra: Any, keep: Samples, descending: bool) -> Samples:
    """Complex64, or uint32 for two float16: (channel, spectrum, rising fine, pol, antenna).

    `keep` has their mask.
    """
    _, _, n_fine, n_pol, n_antennas = spectra.shape
    channel_stride, time_stride, fine_stride, pol_stride, antenna_stride = spectra.strides
    return keep._replace(
        data=spectra.data.ptr + (n_fine - 1) * fine_stride * descending,
        time_stride=time_stride,
        channel_stride=channel_stride,
        fine_stride=-fine_stride if descending else fine_stride,
        pol_stride=pol_stride,
        antenna_stride=antenna_stride,
        encoding=COMPLEX64 if spectra.dtype.kind == "c" else COMPLEX32,
        n_fine=n_fine,
        n_pol=n_pol,
        n_antennas=n_antennas,
    )


def describe_mask(keep: Any) -> Samples:
    """No samples, but a device mask (time, channel)."""
    return Samples(
        keep=keep.data.ptr,
        keep_time_stride=keep.strides[0],
        keep_channel_stride=keep.strides[1],
        n_times=keep.shape[0],
        n_channels=keep.shape[1],
    )
