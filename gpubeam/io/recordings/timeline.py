"""Puts the stretches of samples that a recording holds at their times, and masks the gaps.

Files and pipes share this code. A file's stretches are all known beforehand, and a pipe's come one
at a time.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray
from gpubeam.io.recordings import pipe
from gpubeam.io.recordings.storage import Allocate, Storage
from gpubeam.names import option, warn_unused
from gpubeam.samples import Layout, storage_dtype

# Voltages, and their (time, channel) mask if any of them are lost.
Block = tuple[AnyArray, BoolArray | None]
# From a range of channels, the most samples that a block may have, and the source of any memory
# that must be filled, to the blocks.
Reader = Callable[[slice, int, Allocate], Iterator[Block]]

# A gap of more blocks or files than this is taken for a damaged counter.
MAX_LOST = 2**16


class Segment(NamedTuple):
    """Samples without a gap. `read` takes a range of their indices, channels and memory."""

    first: int  # the time of its first sample, in samples
    length: int
    read: Callable[[range, slice, Allocate], Iterator[AnyArray]]


class ByteSpan(NamedTuple):
    """Some consecutive bytes of a recording: in a file, or as they were read from a pipe."""

    source: Path | bytes
    offset: int  # in the source
    n_bytes: int
    position: int = 0  # in the whole recording

    @property
    def name(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else pipe.NAME

    @property
    def end(self) -> int:
        return self.position + self.n_bytes

    def cut(self, start: int, end: int) -> "ByteSpan":
        """The bytes between two positions in the recording."""
        return ByteSpan(self.source, self.offset + start - self.position, end - start, start)

    def content(self) -> memoryview:
        if isinstance(self.source, Path):
            return np.fromfile(self.source, np.uint8, self.n_bytes, offset=self.offset).data
        return memoryview(self.source)[self.offset : self.offset + self.n_bytes]

    def as_segment(self, first: int, storage: Storage) -> Segment:
        """These bytes as one stored block, whose first sample has the time `first`."""
        length = self.n_bytes // storage.sample_bytes
        if isinstance(self.source, Path):
            read = partial(storage.read_file, self.source, self.offset, length)
        else:
            read = partial(storage.read_bytes, self.content(), length)
        return Segment(first, length, read)


def join(segments: Sequence[Segment], layout: Layout) -> tuple[int, Reader]:
    """The number of samples from the first segment to the last, and their reader."""
    ordered = sorted(segments, key=lambda segment: segment.first)
    start = ordered[0].first
    end = max(segment.first + segment.length for segment in ordered)
    return end - start, partial(read_in_order, ordered, start, layout)


def read_in_order(
    segments: Iterable[Segment],
    start: int,
    layout: Layout,
    channels: slice,
    most: int,
    empty: Allocate,
) -> Iterator[Block]:
    """Blocks from the time `start` on. Gaps are masked, and overlaps are read once."""
    reached = start
    for first, length, read in segments:
        yield from lost_blocks(layout, first - reached, channels, most)
        for voltages in read(range(max(0, reached - first), length, most), channels, empty):
            yield voltages, None
        reached = max(reached, first + length)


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


def equal_blocks(spans: Iterable[ByteSpan], storage: Storage, length: int) -> Iterator[Segment]:
    """The whole blocks of `length` samples in some spans of a recording.

    Blocks start at the recording's byte 0, and may run from one span on into the next.
    """
    block_bytes = length * storage.sample_bytes
    unfinished: list[ByteSpan] = []  # the start of a block whose end is still to come
    has_blocks = False
    for span in _without_overlaps(spans):
        first_boundary = span.position + -span.position % block_bytes
        last_boundary = span.end - span.end % block_bytes
        if unfinished and unfinished[-1].end == span.position:
            unfinished.append(span.cut(span.position, min(first_boundary, span.end)))
            if span.end < first_boundary:
                continue
            has_blocks = True
            first = unfinished[0].position // storage.sample_bytes
            yield Segment(first, length, partial(_read_joined, unfinished, storage, length))

        # Where time comes first, all the whole blocks of a span are one large block.
        is_time_first = storage.axes[0] == "time"
        step = max(block_bytes, last_boundary - first_boundary) if is_time_first else block_bytes
        for start in range(first_boundary, last_boundary, step):
            has_blocks = True
            yield span.cut(start, start + step).as_segment(start // storage.sample_bytes, storage)
        has_tail = span.position <= last_boundary < span.end
        unfinished = [span.cut(last_boundary, span.end)] if has_tail else []
    if unfinished and has_blocks:
        warn_dropped(unfinished[-1].name, sum(span.n_bytes for span in unfinished), length)


def blocks_in_files(spans: Sequence[ByteSpan], storage: Storage, length: int) -> list[Segment]:
    """All the `equal_blocks` of some files, which are refused if they have none."""
    segments = list(equal_blocks(spans, storage, length))
    if not segments:
        raise ValueError(
            f"{spans[0].name} has {spans[0].n_bytes:,} bytes of samples from byte "
            f"{spans[0].offset}, less than one block of {length * storage.sample_bytes:,}"
        )
    return segments


def _without_overlaps(spans: Iterable[ByteSpan]) -> Iterator[ByteSpan]:
    """Leaves out the bytes that an earlier span has reached. It warns of those, and of gaps."""
    reached = None
    for span in spans:
        if reached is None:
            reached = span.position
        if span.position > reached:
            message = f"{span.name}: {span.position - reached:,} lost bytes are masked"
            warnings.warn(message, stacklevel=2)
        if span.position < reached:
            warnings.warn(f"{span.name}: repeated bytes are left out", stacklevel=2)
        if span.end > reached:
            yield span.cut(max(reached, span.position), span.end)
            reached = span.end


def _read_joined(
    spans: Sequence[ByteSpan],
    storage: Storage,
    length: int,
    times: range,
    channels: slice,
    empty: Allocate,
) -> Iterator[AnyArray]:
    content = b"".join(span.content() for span in spans)
    return storage.read_bytes(content, length, times, channels, empty)
