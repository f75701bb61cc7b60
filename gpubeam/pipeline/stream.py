"""Feeds a recording through its steps and a stage.

A GPU computes a file's next block while the caller writes the rows of the last. A stream's rows
are given before its next block is begun, so that they come at once, and a change of gains or of
directions holds from the next block on every rank.
"""

import math
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import numpy as np

from gpubeam.dtypes import BoolArray
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import BLOCK_BYTES, Losses
from gpubeam.pipeline.progress import Tally
from gpubeam.pipeline.reading import prepared_blocks
from gpubeam.pipeline.stage import FormedRows, Stage
from gpubeam.pipeline.steps import FLAGGED_TOGETHER, Blocks, KnownBurst, PlacedBlock
from gpubeam.pipeline.stopping import Stop

MAX_BLOCK_BYTES = 2**28
# A regridding GEMM needs several rows, and the kernel several samples, to be efficient.
FEWEST_ROWS, FEWEST_SAMPLES = 8, 64


class Result(NamedTuple):
    """What one block, or a part of one, gave."""

    rows: OutputRows
    n_samples: int  # in time
    tally: Tally


class _Begun(NamedTuple):
    """A block, or a part of one, that the engine has been given. Read it only after `wait`."""

    wait: Callable[[], None]
    rows: FormedRows
    block: PlacedBlock  # with its masks on the host
    new_losses: Losses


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
    leaves_on_device: bool = False,
) -> Generator[Result]:
    """Gives what the stage makes of each block. With `n_samples` it ends after that many.

    `n_shares` is the number of ranks that share the channels. With `leaves_on_device`, the rows'
    values may be finished arrays on a GPU, in which sources that have set are not yet zero.
    """
    with ExitStack() as cleanup:
        cleanup.callback(stage.rest)
        blocks = prepared_blocks(stage, stop, block_length(stage, n_shares), burst)
        cleanup.enter_context(closing(blocks))
        parts = _begin_all(blocks, stage, math.inf if n_samples is None else n_samples)
        if stage.conveyor.device is not None and stage.source.recording.paths:
            parts = _one_behind(parts)
        for part in parts:
            part.wait()
            rows = stage.finish(part.rows, leaves_on_device=leaves_on_device)
            yield Result(rows, len(part.block.times), _count(part, stage, n_shares))
        if (last_rows := stage.drain()) is not None:
            yield Result(last_rows, 0, Tally())


def _begin_all(blocks: Blocks, stage: Stage, end: float) -> Generator[_Begun]:
    """Gives the engine the samples before `end`, in parts that each have one pointing."""
    conveyor = stage.conveyor
    losses = Losses()
    for block in blocks:
        first = block.times.start
        while first < block.times.stop:
            last = int(min(block.times.stop, first + stage.room(), end))
            part = _cut(block, range(first, last), stage)
            rows = stage.start(part.voltages, part.mask)
            part = part._replace(
                keep=conveyor.fetch(part.keep), unflagged=conveyor.fetch(part.unflagged)
            )
            earlier = losses
            losses = stage.source.recording.losses()
            new_losses = Losses(
                n_dropped=losses.n_dropped - earlier.n_dropped,
                n_missing=losses.n_missing - earlier.n_missing,
            )
            yield _Begun(conveyor.mark(), rows, part, new_losses)
            if last == end:
                return
            first = last


def _cut(block: PlacedBlock, times: range, stage: Stage) -> PlacedBlock:
    own = slice(times.start - block.times.start, times.stop - block.times.start)

    def of_mask(mask: Any) -> Any:
        return None if mask is None else mask[own]

    voltages = block.voltages[stage.layout.times(own)]
    return PlacedBlock(voltages, of_mask(block.keep), times, of_mask(block.unflagged))


def _one_behind(parts: Generator[_Begun]) -> Generator[_Begun]:
    """Gives each part only when the next has been begun, or has failed."""
    last = None
    try:
        for part in parts:
            ready = last
            last = part
            if ready is not None:
                yield ready
    except (Exception, KeyboardInterrupt):
        if last is not None:
            yield last
        raise
    if last is not None:
        yield last


def _count(part: _Begun, stage: Stage, n_shares: int) -> Tally:
    block = part.block
    n_masked = _count_masked(block.mask)
    return Tally(
        seconds=len(block.times) * stage.source.recording.sample_time / n_shares,
        n_samples=len(block.times) * stage.layout.n_channels,
        n_masked=n_masked,
        n_flagged=n_masked - _count_masked(block.keep),
        n_dropped=part.new_losses.n_dropped,
        n_missing=part.new_losses.n_missing,
    )


def _count_masked(keep: BoolArray | None) -> int:
    return 0 if keep is None else keep.size - int(np.count_nonzero(keep))
