"""Samples stored as they lie in memory: the body of most formats, and all of a headerless file."""

import math
import mmap
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpubeam.checks import check_limit
from gpubeam.dtypes import AnyArray
from gpubeam.formats import AXES, Layout, storage_dtype
from gpubeam.io.recording import (
    Description,
    Header,
    Reader,
    Recording,
    choose,
    make_recording,
    select,
)

MAX_BLOCK_BYTES = 2**35


def read_block(
    path: Path,
    offset: int,
    layout: Layout,
    dtype: np.dtype[Any],
    length: int,
    times: range,
    channels: slice,
    order: Any = "C",
) -> Iterator[AnyArray]:
    """Pieces of `times.step` samples from a block of `length` at a byte offset.

    The file is mapped for one piece at a time. So only the pages that hold these channels are
    read, and memory does not grow with the file.
    """
    shape, skipped = layout.shape(length), offset % mmap.ALLOCATIONGRANULARITY
    n_bytes = skipped + math.prod(shape) * dtype.itemsize
    for start in times:
        index = select(layout, slice(start, min(start + times.step, times.stop)), channels)
        with path.open("rb") as file:
            try:
                pages = mmap.mmap(
                    file.fileno(), n_bytes, access=mmap.ACCESS_READ, offset=offset - skipped
                )
            except ValueError:
                raise ValueError(f"{path} became shorter while it was being read") from None
        with pages:
            piece: AnyArray = np.ndarray(shape, dtype, pages, skipped, order=order)[index].copy("K")
        yield piece


def warn_dropped(name: object, n_bytes: int, what: str) -> None:
    if n_bytes:
        message = f"{name} is cut short: its last {n_bytes:,} bytes, part of a {what}, were dropped"
        warnings.warn(message, stacklevel=2)


def bytes_per_sample(layout: Layout, dtype: np.dtype[Any]) -> int:
    return math.prod(layout.shape(1)) * dtype.itemsize


def _block_length(name: object, layout: Layout, block_samples: int | None) -> int:
    if layout.time_axis > 0 and block_samples is None:
        raise ValueError(
            f"time is not the first axis of {name}, so give --block-samples: the length of that "
            "axis in each block"
        )
    return 1 if layout.time_axis == 0 or block_samples is None else block_samples


def body_reader(
    path: Path,
    offset: int,
    n_bytes: int,
    layout: Layout,
    dtype: np.dtype[Any],
    block_samples: int | None,
) -> tuple[int, Reader]:
    """The number of samples in `n_bytes` of equal blocks, and their reader."""
    length = _block_length(path, layout, block_samples)
    block_bytes = length * bytes_per_sample(layout, dtype)
    n_blocks, left = divmod(n_bytes, block_bytes)
    if n_blocks == 0:
        raise ValueError(
            f"{path} has {n_bytes:,} bytes of samples from byte {offset}, less than one block of "
            f"{block_bytes:,}"
        )
    warn_dropped(path, left, "block" if length > 1 else "sample")
    n_samples = n_blocks * length
    if layout.time_axis == 0:
        n_blocks, length = 1, n_samples

    def read(channels: slice, most: int) -> Iterator[AnyArray]:
        for block in range(n_blocks):
            start = offset + block * block_bytes
            yield from read_block(
                path, start, layout, dtype, length, range(0, length, most), channels
            )

    return n_samples, read


def _stream_reader(stream: BinaryIO, layout: Layout, stated: Description) -> Reader:
    dtype = storage_dtype(layout.sample_format)
    length = _block_length("standard input", layout, stated.block_samples)
    sample_bytes = bytes_per_sample(layout, dtype)
    check_limit("a block's size in bytes", length * sample_bytes, MAX_BLOCK_BYTES)

    def read(channels: slice, most: int) -> Iterator[AnyArray]:
        stream.read(stated.header_bytes)
        wanted = most if layout.time_axis == 0 else length
        while data := stream.read(wanted * sample_bytes):
            n_blocks, left = divmod(len(data), length * sample_bytes)
            warn_dropped("standard input", left, "block" if length > 1 else "sample")
            n_times = n_blocks * length
            block = np.ndarray(layout.shape(n_times), dtype, data)
            for start in range(0, n_times, most):
                yield block[select(layout, slice(start, start + most), channels)]

    return read


def open_binary(path: Path | None, stated: Description) -> Recording:
    """A headerless file, or standard input if `path` is None."""
    name = "standard input" if path is None else str(path)
    if stated.sample_format is None:
        raise ValueError(
            f"{name} has no header that gpubeam knows; describe it with --sample-format, "
            "--channels, --n-pol, --axes, --first-frequency and --channel-width"
        )
    n_channels = choose(name, "--channels", stated.n_channels, None)
    n_pol = choose(name, "--n-pol", stated.n_pol, None)
    sizes = n_channels, n_pol, stated.n_antennas
    layout = Layout(stated.sample_format, stated.axes or AXES, *sizes, bool(stated.conjugate))
    if path is None:
        # Not sys.stdin itself, whose lock a blocked reading thread would hold at exit.
        stream = open(sys.stdin.fileno(), "rb", closefd=False)  # noqa: SIM115
        return make_recording(
            name, (), layout, Header(), stated, None, _stream_reader(stream, layout, stated)
        )
    n_bytes, dtype = (
        max(0, path.stat().st_size - stated.header_bytes),
        storage_dtype(layout.sample_format),
    )
    body = body_reader(path, stated.header_bytes, n_bytes, layout, dtype, stated.block_samples)
    return make_recording(name, (path,), layout, Header(), stated, *body)
