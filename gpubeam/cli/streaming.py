"""Feeds a recording through an engine, reading the next piece while it computes."""

import math
import queue
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import Progress

from gpubeam.dtypes import AnyArray, FloatArray, IntArray
from gpubeam.engine.beamformer import Beamformer
from gpubeam.formats import storage_dtype
from gpubeam.io.binary import bytes_per_sample
from gpubeam.io.recording import Recording

PIECE_BYTES, MAX_PIECE_BYTES = 2**23, 2**28


@dataclass(frozen=True)
class Result:
    power: FloatArray
    counts: IntArray
    n_samples: int  # that went in
    n_masked: int  # over time and channels


class Stop:
    """Notes Ctrl-C and SIGTERM, so that work can end between two pieces. A second one kills."""

    signal_number = 0

    @contextmanager
    def catching(self) -> Iterator[None]:
        def note(number: int, _: Any) -> None:
            self.signal_number = number
            signal.signal(number, signal.SIG_DFL)

        before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def piece_length(
    recording: Recording, samples_per_row: int, row_bytes: int, n_shares: int = 1
) -> int:
    """Samples to process at once: some megabytes in and out, and whole averages if they fit."""
    layout = recording.layout
    sample_bytes = bytes_per_sample(layout, storage_dtype(layout.sample_format)) / n_shares
    sample_bytes = max(sample_bytes, row_bytes / samples_per_row)
    # A regridding GEMM needs several rows, and the kernel several samples, to be efficient.
    wanted = max(PIECE_BYTES / sample_bytes, 8 * samples_per_row, 64)
    length = max(1, int(min(wanted, MAX_PIECE_BYTES / sample_bytes)))
    return length - length % samples_per_row or length


def _read_ahead(pieces: Iterator[Any], stop: Stop) -> Iterator[Any]:
    """The thread is a daemon, since it may be waiting on a pipe when the program ends."""
    ready: queue.Queue[Any] = queue.Queue(1)
    abandoned = threading.Event()

    def read() -> None:
        try:
            for piece in pieces:
                ready.put(piece)
                if abandoned.is_set():
                    return
            ready.put(None)
        except Exception as error:
            ready.put(error)

    threading.Thread(target=read, daemon=True).start()
    try:
        while not stop.signal_number:
            try:
                piece = ready.get(timeout=0.1)
            except queue.Empty:
                continue
            if isinstance(piece, Exception):
                raise piece
            if piece is None:
                return
            yield piece
    finally:
        abandoned.set()
        if ready.full():
            ready.get()


def stream(
    recording: Recording,
    engine: Beamformer,
    channels: slice,
    length: int,
    mask: AnyArray | None,
    stop: Stop,
) -> Iterator[Result]:
    layout = replace(recording.layout, n_channels=channels.stop - channels.start)
    blank, position = np.zeros((), storage_dtype(layout.sample_format)), 0

    def masked_pieces() -> Iterator[tuple[AnyArray, AnyArray | None]]:
        for piece in recording.read(channels, length):
            if not isinstance(piece, int):
                yield piece, None
                continue
            # Lost samples go through as masked ones, so that later samples keep their times.
            for start in range(0, piece, length):
                n = min(length, piece - start)
                yield (
                    np.broadcast_to(blank, layout.shape(n)),
                    np.zeros((n, layout.n_channels), bool),
                )

    for voltages, keep in _read_ahead(masked_pieces(), stop):
        n_times = voltages.shape[layout.time_axis]
        if keep is None and mask is not None:
            keep = mask[position : position + n_times, channels]
            if len(keep) < n_times:
                raise ValueError(f"--mask has {len(mask):,} samples, and the recording has more")
        power = engine.process(voltages, mask=keep)
        position += n_times
        n_masked = 0 if keep is None else math.prod(keep.shape) - int(np.count_nonzero(keep))
        yield Result(power, engine.counts, n_times, n_masked)


@contextmanager
def progress_bar(total: int | None, *, shown: bool = True) -> Iterator[Any]:
    """Gives a function to call with each number of samples. It draws only on a terminal."""
    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not (shown and console.is_terminal)
    ) as bar:
        task = bar.add_task("beamforming", total=total)
        yield lambda n_samples: bar.advance(task, n_samples)
