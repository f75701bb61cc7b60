"""PSRDADA from a pipe: one header and its samples, or a sequence of files one after another."""

import math
from collections.abc import Iterator
from fractions import Fraction

from gpubeam.checks import check_limit
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.dada.order import (
    IDENTITY,
    MEANING,
    changed_key,
    is_too_long,
    position_of,
)
from gpubeam.io.recordings.dada.storage import make_storage
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.pipe import NAME, Pipe
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.storage import MAX_BLOCK_BYTES, Allocate
from gpubeam.io.recordings.timeline import Block, ByteSpan, equal_blocks, read_in_order

MARK_BYTES = 10  # A later header is known by starting as the first one does.


def read(pipe: Pipe, stated: Description) -> Contents:
    mark, first = pipe.peek(MARK_BYTES), _read_header(pipe)
    is_wide = first.optional("NBIT", -64, 64) == 32  # Only then must the samples be looked at.
    storage, length = make_storage(first, stated, pipe.peek(2**16, 4) if is_wide else b"")
    layout, block_bytes = storage.layout, length * storage.sample_bytes
    check_limit("a block's size in bytes", block_bytes, MAX_BLOCK_BYTES)
    # Blocks are counted from the first byte, unless that lies within a sample.
    offset = position_of(first)
    origin = 0 if offset % storage.sample_bytes else offset
    first_sample = math.ceil(Fraction(offset - origin, block_bytes)) * length

    def spans(most: int) -> Iterator[ByteSpan]:
        n_blocks = most if storage.axes[0] == "time" else 1
        position = reached = offset
        while True:
            rest_of_block = (origin - position) % block_bytes
            if rest_of_block:
                content = pipe.read(rest_of_block)
            else:
                content = pipe.read(n_blocks * block_bytes, block_bytes)
            if not content:
                return
            header_start = pipe.find(mark, content)
            n_bytes = len(content) if header_start < 0 else header_start
            if n_bytes:
                yield ByteSpan(content, 0, n_bytes, position - origin)
            position += n_bytes
            reached = max(reached, position)
            if header_start >= 0:
                pipe.put_back(content[header_start:])
                position = _next_offset(pipe, first, reached, max(block_bytes, reached - offset))

    def read_blocks(channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        segments = equal_blocks(spans(most), storage, length)
        return read_in_order(segments, first_sample, layout, channels, most, empty)

    samples_before = Fraction(origin, storage.sample_bytes) + first_sample
    header = dada_header.make_header(first, layout.n_channels, stated, samples_before)
    return Contents((), layout, header, None, read_blocks)


def _read_header(pipe: Pipe) -> Cards:
    place, start = pipe.position, pipe.read(16)
    while b"\0" not in start and len(start) < dada_header.USUAL_HEADER_BYTES:
        if not (more := pipe.read(dada_header.USUAL_HEADER_BYTES - len(start), 1)):
            break
        start += more
    pipe.put_back(start)
    n_bytes = dada_header.header_size(NAME, start)
    content = pipe.read(n_bytes)
    cards = Cards(NAME, place, dada_header.parse(NAME, content).values)
    if len(content) < n_bytes:
        raise cards.error(f"the header has {n_bytes:,} bytes, and only {len(content):,} came")
    return cards


def _next_offset(pipe: Pipe, first: Cards, reached: int, n_bytes: int) -> int:
    """The OBS_OFFSET of the next header, which must go on with the same recording."""
    cards = _read_header(pipe)
    if key := changed_key(first, cards, IDENTITY + MEANING):
        raise cards.error(f"{key} changes, so another recording begins")
    position = cards.integer("OBS_OFFSET", 0, 2**62)
    if is_too_long(position - reached, n_bytes):
        raise cards.error(f"OBS_OFFSET jumps by {position - reached:,} bytes")
    return position
