"""PSRDADA from a pipe: one header and its samples, or a sequence of files one after another."""

import warnings
from collections.abc import Iterator

from gpubeam.checks import check_limit
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.dada import file as dada_file
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.dada.storage import make_storage
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.pipe import NAME, Pipe
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.storage import MAX_BLOCK_BYTES
from gpubeam.io.recordings.timeline import MAX_LOST, Block, lost_blocks, warn_dropped

MARK_BYTES = 10  # A later header is known by starting as the first one does.


def read(pipe: Pipe, stated: Description) -> Contents:
    mark, first = pipe.peek(MARK_BYTES), _read_header(pipe)
    is_wide = first.optional("NBIT", -64, 64) == 32  # Only then must the samples be looked at.
    storage, length = make_storage(first, stated, pipe.peek(2**16, 4) if is_wide else b"")
    layout, block_bytes = storage.layout, length * storage.sample_bytes
    check_limit("a block's size in bytes", block_bytes, MAX_BLOCK_BYTES)
    offset = first.integer("OBS_OFFSET", 0, 2**62, 0)
    start = offset + (-offset % block_bytes if offset % storage.sample_bytes else 0)

    def read_blocks(channels: slice, most: int) -> Iterator[Block]:
        pipe.skip(start - offset)
        reached, n_blocks = start, most if storage.axes[0] == "time" else 1
        while content := pipe.read(n_blocks * block_bytes, block_bytes):
            end = pipe.find(mark, content)
            whole, left = divmod(len(content) if end < 0 else end, block_bytes)
            times = range(0, whole * length, most)
            for voltages in storage.read_bytes(content, whole * length, times, channels):
                yield voltages, None
            reached += whole * block_bytes
            if end < 0:
                warn_dropped(NAME, left, length)
                continue
            pipe.put_back(content[end:])
            position = _next_offset(pipe, first, reached, max(block_bytes, reached - start))
            if position == reached + left:
                pipe.put_back(content[end - left : end])
                continue
            resumed = max(reached, position + (start - position) % block_bytes)
            pipe.skip(resumed - position)
            fate = "lost bytes are masked" if resumed > reached else "repeated bytes are left out"
            warnings.warn(f"{NAME}: {abs(position - reached - left):,} {fate}", stacklevel=2)
            yield from lost_blocks(
                layout, (resumed - reached) // storage.sample_bytes, channels, most
            )
            reached = resumed

    header = dada_header.make_header(first, layout.n_channels, stated, start / storage.sample_bytes)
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
    for key in (*dada_file.IDENTITY, *dada_file.MEANING):
        if first.values.get(key) != cards.values.get(key):
            raise cards.error(f"{key} changes, so another recording begins")
    position = cards.integer("OBS_OFFSET", 0, 2**62)
    if position - reached > MAX_LOST * n_bytes:
        raise cards.error(f"OBS_OFFSET jumps by {position - reached:,} bytes")
    return position
