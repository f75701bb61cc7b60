"""A recording that comes through standard input."""

import os
import select
import sys
import time
from collections.abc import Iterator

from gpubeam.checks import check_limit
from gpubeam.io.recordings import binary
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import MAX_BLOCK_BYTES, Storage
from gpubeam.io.recordings.timeline import Block, block_length, warn_dropped

NAME = "standard input"
# Samples that have come wait no longer than this, in seconds, for others to fill their block.
PATIENCE = 0.05


class Pipe:
    """Reads the descriptor itself: a thread that waits in `sys.stdin` holds its lock at exit."""

    def __init__(self) -> None:
        if sys.stdin is None:
            raise ValueError(f"{NAME} is closed; give a file, or pipe a recording in")
        self._descriptor = sys.stdin.fileno()

    def read(self, most: int, unit: int | None = None) -> bytes:
        """`most` bytes, or what is left. With `unit`, fewer whole units if they come slowly."""
        parts, count, deadline = [], 0, None
        while count < most:
            if unit is not None and count >= unit:
                deadline = deadline or time.monotonic() + PATIENCE
                wait = deadline - time.monotonic()
                if wait <= 0 or not select.select([self._descriptor], [], [], wait)[0]:
                    most, unit = count + -count % unit, None
                    continue
            if not (part := os.read(self._descriptor, min(most - count, 2**23))):
                break
            parts.append(part)
            count += len(part)
        return b"".join(parts)


def read(stated: Description) -> tuple[str, Contents]:
    """The name of the stream's format, and its contents."""
    if stated.file_format not in (None, "binary"):
        raise ValueError(f"{NAME} must be headerless binary, not {stated.file_format}")
    pipe, storage = Pipe(), binary.described_storage(NAME, stated)
    length = block_length(NAME, storage, stated.block_samples)
    check_limit("a block's size in bytes", length * storage.sample_bytes, MAX_BLOCK_BYTES)

    def read_blocks(channels: slice, most: int) -> Iterator[Block]:
        pipe.read(stated.header_bytes)
        return _equal_blocks(pipe, storage, length, channels, most)

    return "binary", Contents((), storage.layout, Header(), None, read_blocks)


def _equal_blocks(
    pipe: Pipe, storage: Storage, length: int, channels: slice, most: int
) -> Iterator[Block]:
    block_bytes = length * storage.sample_bytes
    n_blocks = most if storage.axes[0] == "time" else 1
    while content := pipe.read(n_blocks * block_bytes, block_bytes):
        warn_dropped(NAME, len(content) % block_bytes, length)
        n_times = len(content) // block_bytes * length
        for voltages in storage.read_bytes(content, n_times, range(0, n_times, most), channels):
            yield voltages, None
