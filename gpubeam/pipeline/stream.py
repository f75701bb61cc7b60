"""Feeds a recording through its steps and a stage, and prepares the next block meanwhile."""

import contextvars
import math
import queue
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import BLOCK_BYTES, Losses
from gpubeam.pipeline.progress import Tally
from gpubeam.pipeline.stage import Stage
from gpubeam.pipeline.steps import (
    FLAGGED_TOGETHER,
    Blocks,
    KnownBurst,
    PlacedBlock,
    choose_steps,
    place,
)
from gpubeam.pipeline.stopping import Stop

MAX_BLOCK_BYTES = 2**28
# A regridding GEMM needs several rows, and the kernel several samples, to be efficient.
FEWEST_ROWS, FEWEST_SAMPLES = 8, 64


class Result(NamedTuple):
    """What one block, or a part of one, gave."""

    rows: OutputRows
    n_samples: int  # in time
    tally: Tally


def block_length(stage: Stage, n_shares: int = 1) -> int:
    """Samples to process at once: some megabytes in and out, and whole rows if they fit."""
    per_row, layout = stage.samples_per_row, stage.source.recording.layout
    sample_bytes = max(layout.sample_bytes / n_shares, stage.row_bytes / per_row)
    fewest = FLAGGED_TOGETHER if stage.source.flags else FEWEST_SAMPLES
    wanted = max(BLOCK_BYTES / sample_bytes, FEWEST_ROWS * per_row, fewest)
    length = max(1, int(min(wanted, MAX_BLOCK_BYTES / sample_bytes)))
    return length if length < per_row else length - length % per_row


def stream(
    stage: Stage,
    stop: Stop,
    n_shares: int = 1,
    *,
    n_samples: int | None = None,
    burst: KnownBurst | None = None,
) -> Iterator[Result]:
    """Gives what the stage makes of each block. With `n_samples` it ends after that many.

    `n_shares` is the number of ranks that share the channels.
    """
    recording, layout = stage.source.recording, stage.layout
    end = math.inf if n_samples is None else n_samples
    losses = Losses()
    for block in _prepared_blocks(stage, stop, n_shares, burst):
        first = block.times.start
        while first < block.times.stop:
            last = int(min(block.times.stop, first + stage.room(), end))
            piece = slice(first - block.times.start, last - block.times.start)
            keep = None if block.keep is None else block.keep[piece]
            earlier = losses
            losses = recording.losses()
            tally = Tally(
                seconds=(last - first) * recording.sample_time / n_shares,
                n_samples=(last - first) * layout.n_channels,
                n_masked=0 if keep is None else keep.size - int(np.count_nonzero(keep)),
                n_flagged=block.n_flagged if piece.start == 0 else 0,
                n_dropped=losses.n_dropped - earlier.n_dropped,
                n_missing=losses.n_missing - earlier.n_missing,
            )
            rows = stage.process(block.voltages[layout.times(piece)], keep)
            yield Result(rows, last - first, tally)
            if last == end:
                return
            first = last


def _prepared_blocks(stage: Stage, stop: Stop, n_shares: int, burst: KnownBurst | None) -> Blocks:
    """The recording's blocks after all their steps, until it ends or the work is stopped."""
    recording = stage.source.recording
    longest = block_length(stage, n_shares)
    blocks = place(recording.blocks(longest, channels=stage.channels), stage.layout)
    if recording._is_lent:
        blocks = _until_stopped(blocks, stop)
    for step in choose_steps(stage, longest, burst):
        blocks = step(blocks)
    # To ask for the next block would let its owner rewrite the one that is in use.
    return blocks if recording._is_lent else _read_ahead(blocks, stop)


def _until_stopped(blocks: Blocks, stop: Stop) -> Blocks:
    while not stop.ends_work() and (block := next(blocks, None)) is not None:
        yield block


def _read_ahead(blocks: Blocks, stop: Stop) -> Blocks:
    """Takes the blocks from a thread that stays one block ahead."""
    ready: queue.Queue[PlacedBlock | Exception | None] = queue.Queue(1)
    abandoned = threading.Event()

    def read() -> None:
        try:
            for block in blocks:
                ready.put(block)
                if abandoned.is_set():
                    return
            ready.put(None)
        except Exception as error:
            ready.put(error)

    # A daemon, since it may be waiting on a pipe when the program ends. It takes this thread's
    # context, so that its messages spell options in the same way.
    threading.Thread(target=contextvars.copy_context().run, args=(read,), daemon=True).start()
    try:
        while not stop.ends_work():
            try:
                block = ready.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(block, Exception):
                raise block
            if block is None:
                return
            yield block
    finally:
        abandoned.set()
        if ready.full():
            ready.get()
