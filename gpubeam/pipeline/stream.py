"""Feeds a recording through a stage, and reads the next block while this one is computed."""

import contextvars
import math
import queue
import threading
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from gpubeam.dtypes import AnyArray, BoolArray
from gpubeam.io.outputs.stored import Rows
from gpubeam.io.recordings.recording import BLOCK_BYTES
from gpubeam.io.recordings.timeline import Block
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.stopping import Stop

MAX_BLOCK_BYTES = 2**28


class Stage(Protocol):
    """An engine, as the pipeline drives it."""

    channels: slice  # those of the recording that this process takes
    samples_per_row: int
    row_bytes: int  # of one row of output, over all processes

    def process(self, voltages: AnyArray, mask: BoolArray | None) -> Rows: ...


class Result(NamedTuple):
    """What one block gave."""

    rows: Rows
    n_samples: int  # that went in
    n_masked: int  # over time and channels


def block_length(source: Input, stage: Stage, n_shares: int = 1) -> int:
    """Samples to process at once: some megabytes in and out, and whole rows if they fit."""
    per_row = stage.samples_per_row
    sample_bytes = max(source.recording.layout.sample_bytes / n_shares, stage.row_bytes / per_row)
    # A regridding GEMM needs several rows, and the kernel several samples, to be efficient.
    wanted = max(BLOCK_BYTES / sample_bytes, 8 * per_row, 64)
    length = max(1, int(min(wanted, MAX_BLOCK_BYTES / sample_bytes)))
    return length - length % per_row or length


def stream(source: Input, stage: Stage, stop: Stop, n_shares: int = 1) -> Iterator[Result]:
    recording, position = source.recording, 0
    blocks = recording.blocks(block_length(source, stage, n_shares), channels=stage.channels)
    for voltages, keep in _read_ahead(blocks, stop):
        n_times = voltages.shape[recording.layout.time_axis]
        if source.mask is not None:
            wanted = source.mask[position : position + n_times, stage.channels]
            if len(wanted) < n_times:
                raise ValueError(
                    f"{option('mask')} has {len(source.mask):,} samples, and the recording has more"
                )
            keep = wanted if keep is None else keep & wanted
        position += n_times
        n_masked = 0 if keep is None else math.prod(keep.shape) - int(np.count_nonzero(keep))
        yield Result(stage.process(voltages, keep), n_times, n_masked)


def _read_ahead(blocks: Iterator[Block], stop: Stop) -> Iterator[Block]:
    ready: queue.Queue[Block | Exception | None] = queue.Queue(1)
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
