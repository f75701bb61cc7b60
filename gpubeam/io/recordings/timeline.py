"""Puts the stretches of samples that a recording holds at their times, and masks the gaps."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray
from gpubeam.io.recordings.storage import Storage
from gpubeam.names import option, warn_unused
from gpubeam.samples import Layout, storage_dtype

# Voltages, and their (time, channel) mask if any of them are lost.
Block = tuple[AnyArray, BoolArray | None]
# From a range of channels, and the most samples that a block may have, to the blocks.
Reader = Callable[[slice, int], Iterator[Block]]

# A gap of more blocks or files than this is taken for a damaged counter.
MAX_LOST = 2**16


class Segment(NamedTuple):
    """Samples without a gap. `read` takes a range of their indices, and some channels."""

    first: int  # the time of its first sample, in samples
    length: int
    read: Callable[[range, slice], Iterator[AnyArray]]


class ByteSpan(NamedTuple):
    """The part of a stream of bytes that one file holds."""

    path: Path
    offset: int  # in the file
    n_bytes: int
    position: int = 0  # in the stream


def join(segments: Sequence[Segment], layout: Layout) -> tuple[int, Reader]:
    """The samples from the first segment to the last, and their reader. Overlaps are read once."""
    ordered = sorted(segments, key=lambda segment: segment.first)
    start = ordered[0].first

    def read(channels: slice, most: int) -> Iterator[Block]:
        reached = start
        for first, length, read_segment in ordered:
            yield from lost_blocks(layout, first - reached, channels, most)
            for voltages in read_segment(range(max(0, reached - first), length, most), channels):
                yield voltages, None
            reached = max(reached, first + length)

    return max(segment.first + segment.length for segment in ordered) - start, read


def lost_blocks(layout: Layout, n_samples: int, channels: slice, most: int) -> Iterator[Block]:
    """Lost samples go through an engine as masked ones, so that later ones keep their times."""
    share = replace(layout, n_channels=channels.stop - channels.start)
    blank = np.zeros((), storage_dtype(layout.sample_format))
    for start in range(0, n_samples, most):
        length = min(most, n_samples - start)
        yield (
            np.broadcast_to(blank, share.shape(length)),
            np.zeros((length, share.n_channels), bool),
        )


def warn_dropped(name: object, n_bytes: int, block_samples: int) -> None:
    if n_bytes:
        what = "block" if block_samples > 1 else "sample"
        message = f"{name} is cut short: its last {n_bytes:,} bytes, part of a {what}, were dropped"
        warnings.warn(message, stacklevel=2)


def block_length(name: object, storage: Storage, block_samples: int | None) -> int:
    """The samples in one block of a stream of equal blocks, which is 1 if time comes first."""
    if storage.axes[0] == "time":
        if block_samples is not None:
            warn_unused("block_samples", f"time is the first axis of {name}")
        return 1
    if block_samples is None:
        raise ValueError(
            f"time is not the first axis of {name}, so give {option('block_samples')}: the length "
            "of that axis in each block"
        )
    return block_samples


def equal_blocks(spans: Sequence[ByteSpan], storage: Storage, length: int) -> list[Segment]:
    """The whole blocks of `length` samples in a stream, of which files hold some spans in order.

    Blocks start at the stream's byte 0, and may run from one file on into the next.
    """
    block_bytes, segments = length * storage.sample_bytes, []
    for index, (path, offset, n_bytes, position) in enumerate(spans):
        first, end = -(-position // block_bytes), (position + n_bytes) // block_bytes
        # Where time comes first, all of a file's samples are one large block.
        step = max(1, end - first) if storage.axes[0] == "time" else 1
        for block in range(first, end, step):
            start = offset + block * block_bytes - position
            read = partial(storage.read_file, path, start, step * length)
            segments.append(Segment(block * length, step * length, read))
        left = (position + n_bytes) % block_bytes if end >= first else 0
        parts = _parts_of(spans[index:], end * block_bytes, block_bytes) if left else None
        if parts:
            read = partial(_read_parts, parts, storage, length)
            segments.append(Segment(end * length, length, read))
        elif segments:
            warn_dropped(path, left, length)
    if not segments:
        raise ValueError(
            f"{spans[0].path} has {spans[0].n_bytes:,} bytes of samples from byte "
            f"{spans[0].offset}, less than one block of {block_bytes:,}"
        )
    return segments


def _parts_of(spans: Sequence[ByteSpan], position: int, n_bytes: int) -> list[ByteSpan] | None:
    """The spans that together hold just these bytes of the stream, if all of them are there."""
    parts, end = [], position + n_bytes
    for span in spans:
        if span.position > position:
            return None
        if (count := min(end, span.position + span.n_bytes) - position) > 0:
            parts.append(ByteSpan(span.path, span.offset + position - span.position, count))
            position += count
        if position == end:
            return parts
    return None


def _read_parts(
    parts: Sequence[ByteSpan], storage: Storage, length: int, times: range, channels: slice
) -> Iterator[AnyArray]:
    content = b"".join(
        np.fromfile(part.path, np.uint8, part.n_bytes, offset=part.offset).data for part in parts
    )
    return storage.read_bytes(content, length, times, channels)
