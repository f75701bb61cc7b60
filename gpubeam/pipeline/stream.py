"""Feeds a recording through a stage, and reads and flags the next block meanwhile."""

import contextvars
import queue
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray, IntArray
from gpubeam.engine.flagger import Flagger
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import BLOCK_BYTES, Losses
from gpubeam.io.recordings.timeline import Block
from gpubeam.names import option
from gpubeam.pipeline.progress import Tally
from gpubeam.pipeline.stage import Stage
from gpubeam.pipeline.stopping import Stop
from gpubeam.samples import Layout

MAX_BLOCK_BYTES = 2**28
FLAGGED_TOGETHER = 2048  # the fewest samples that the flagger is given, if there is room

Item = TypeVar("Item")
# From the numbers of some samples to a (time, channel) mask of where a burst is known to be.
KnownBurst = Callable[[IntArray], BoolArray]


class Result(NamedTuple):
    """What one block, or a part of one, gave."""

    rows: OutputRows
    n_samples: int  # in time
    tally: Tally


class _Checked(NamedTuple):
    voltages: AnyArray
    keep: BoolArray | None
    n_flagged: int


def block_length(stage: Stage, n_shares: int = 1) -> int:
    """Samples to process at once: some megabytes in and out, and whole rows if they fit."""
    per_row, layout = stage.samples_per_row, stage.source.recording.layout
    sample_bytes = max(layout.sample_bytes / n_shares, stage.row_bytes / per_row)
    # A regridding GEMM needs several rows, and the kernel several samples, to be efficient.
    wanted = max(
        BLOCK_BYTES / sample_bytes, 8 * per_row, FLAGGED_TOGETHER if stage.source.flags else 64
    )
    length = max(1, int(min(wanted, MAX_BLOCK_BYTES / sample_bytes)))
    return length - length % per_row or length


def stream(
    stage: Stage,
    stop: Stop,
    n_shares: int = 1,
    *,
    n_samples: int | None = None,
    burst: KnownBurst | None = None,
) -> Iterator[Result]:
    """With `n_samples` it ends after that many."""
    recording, n_channels = stage.source.recording, stage.channels.stop - stage.channels.start
    layout, left = recording.layout, np.inf if n_samples is None else n_samples
    losses = Losses()
    for voltages, keep, n_flagged in _read_ahead(_checked_blocks(stage, n_shares, burst), stop):
        start, n_times = 0, voltages.shape[layout.time_axis]
        while start < n_times:
            times = slice(start, int(min(n_times, start + stage.room(), start + left)))
            own, length = None if keep is None else keep[times], times.stop - start
            n_masked = 0 if own is None else own.size - int(np.count_nonzero(own))
            seconds = length * recording.sample_time / n_shares
            told, losses = losses, recording.losses()
            tally = Tally(
                seconds,
                length * n_channels,
                n_masked,
                n_flagged * (start == 0),
                losses.n_dropped - told.n_dropped,
                losses.n_missing - told.n_missing,
            )
            yield Result(stage.process(voltages[layout.times(times)], own), length, tally)
            start, left = times.stop, left - length
            if not left:
                return


def _checked_blocks(stage: Stage, n_shares: int, burst: KnownBurst | None) -> Iterator[_Checked]:
    """The recording's blocks, with the user's mask and the flagger's in their own."""
    source, channels, position = stage.source, stage.channels, 0
    layout, length = source.recording.layout, block_length(stage, n_shares)
    blocks, flagger, gains = source.recording.blocks(length, channels=channels), None, None
    if source.flags:
        flagger = Flagger(layout.n_antennas, channels.stop - channels.start, **layout)
        blocks = _joined(blocks, layout, min(length, FLAGGED_TOGETHER))
    for voltages, keep in blocks:
        n_times, n_flagged = voltages.shape[layout.time_axis], 0
        if source.mask is not None:
            wanted = source.mask[position : position + n_times, channels]
            if len(wanted) < n_times:
                raise ValueError(
                    f"{option('mask')} has {len(source.mask):,} samples, and the recording has more"
                )
            keep = wanted if keep is None else keep & wanted
        if flagger is not None:
            if (latest := stage.source.gains) is not gains and latest is not None:
                flagger.set_gains((gains := latest)[channels])
            spare = None if burst is None else burst(position + np.arange(n_times))[:, channels]
            checked = flagger.process(voltages, mask=keep, spare=spare)
            n_flagged = int(np.count_nonzero(~checked if keep is None else keep & ~checked))
            keep = None if checked.all() else checked
        position += n_times
        yield _Checked(voltages, keep, n_flagged)


def _joined(blocks: Iterator[Block], layout: Layout, shortest: int) -> Iterator[Block]:
    """The same samples in blocks of at least this length, but for the last."""
    axis, held = layout.time_axis, list[Block]()

    def join() -> Block:
        if len(held) == 1:
            return held[0]
        n_channels = (
            held[0][0].shape[layout.axes.index("channel")] if "channel" in layout.axes else 1
        )
        masks = [np.ones((x.shape[axis], n_channels), bool) if m is None else m for x, m in held]
        return np.concatenate([x for x, _ in held], axis), np.concatenate(masks)

    for block in blocks:
        held.append(block)
        if sum(voltages.shape[axis] for voltages, _ in held) >= shortest:
            yield join()
            held = []
    if held:
        yield join()


def _read_ahead(blocks: Iterator[Item], stop: Stop) -> Iterator[Item]:
    ready: queue.Queue[Item | Exception | None] = queue.Queue(1)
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
        while not stop.signal_number:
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
