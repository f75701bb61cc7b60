"""Times a telescope's share on the current GPU, against the telescope's own clock."""

import importlib
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from gpubeam.backends.comparison import TOLERANCE
from gpubeam.checks import to_host
from gpubeam.dtypes import AnyArray
from gpubeam.geometry.instruments import instrument
from gpubeam.io.recordings.recording import Recording
from gpubeam.pipeline.job import Summary
from gpubeam.tasks.run import run
from gpubeam.tasks.telescopes import LAYOUT, Share

N_BLOCKS = 16  # that are timed together
N_ROUNDS = 3  # of which the fastest counts


@dataclass(frozen=True)
class RealTime:
    """The two times are over that in which the telescope delivers the data: below 1 keeps up."""

    path: str | None  # of an engine that has several
    error: float  # of the first channel against numpy, as a share of the peak
    tolerance: float  # that the engine promises
    host_time: float  # until the host is free again
    total_time: float  # until the GPU has done it all
    snapshot_seconds: float  # for one sample of both polarizations of one coarse channel


def time_share(share: Share) -> RealTime:
    """Its input and output are on the GPU, unless the share says otherwise."""
    return _time_run(share) if share.task == "run" else _time_engine(share)


def _time_engine(share: Share) -> RealTime:
    cupy = importlib.import_module("cupy")
    place = _pinned if share.is_pinned else cupy.asarray
    block = share.make_block()
    voltages = place(block)[:, : share.n_channels]
    engine = share.make_engine(backend="cuda", self_check=False)
    reference = replace(share, n_channels=1).make_engine(backend="numpy")
    for _ in range(N_BLOCKS):  # until an average is complete
        expected = reference.process(block[:, :1])
        found = engine.process(voltages)
        if len(expected):
            break
    difference = to_host(found)[:, : expected.shape[1]] - expected.astype(complex)

    # From the second block on, a filter bank is full. A long average ends in only some blocks.
    outputs: dict[int, Any] = {}

    def process() -> None:
        shape = engine.output_shape(share.n_samples)
        if shape[0] not in outputs:
            outputs[shape[0]] = place(np.empty(shape, found.dtype))
        engine.process(voltages, out=outputs[shape[0]])

    stream = cupy.cuda.get_current_stream()
    host_seconds = total_seconds = math.inf
    for _ in range(N_ROUNDS):
        stream.synchronize()
        started = time.perf_counter()
        for _ in range(N_BLOCKS):
            process()
        host_seconds = min(host_seconds, time.perf_counter() - started)
        stream.synchronize()
        total_seconds = min(total_seconds, time.perf_counter() - started)
    return _against_real_time(
        share,
        host_seconds,
        total_seconds,
        path=getattr(engine, "path", None),
        error=float(np.abs(difference).max() / np.abs(expected).max()),
        tolerance=engine._plan.tolerance if share.task == "beams" else TOLERANCE,
    )


def _time_run(share: Share) -> RealTime:
    """From a ring in pinned memory to 8-bit filterbanks in a temporary folder."""
    block = _pinned(share.make_block())
    with TemporaryDirectory() as folder:
        output = Path(folder, "cuda.fil")
        rounds = [
            _run_blocks(share, block, output, backend="cuda", self_check=False, overwrite=True)
            for _ in range(N_ROUNDS)
        ]
        summary = min(rounds, key=lambda done: done.wall_seconds)
        first_channel = replace(share, n_channels=1)
        reference = _run_blocks(
            first_channel, block[:, :1], Path(folder, "numpy.fil"), backend="numpy"
        )
        expected = _read_first_beam(reference)
        found = _read_first_beam(summary)[:, : expected.shape[1]]
    return _against_real_time(
        share,
        summary.wall_seconds,
        summary.wall_seconds,
        path=summary.path,
        error=float(np.abs(found - expected).max() / expected.max()),
        tolerance=float(1 / expected.max()),  # one step
    )


def _run_blocks(share: Share, block: AnyArray, output: Path, **options: Any) -> Summary:
    preset = instrument(share.instrument)
    recording = Recording.from_blocks(
        [block] * N_BLOCKS,
        frequencies=share.frequencies,
        sample_time=preset.sample_time,
        channel_width=preset.frequencies[1] - preset.frequencies[0],
        **LAYOUT,
    )
    return run(
        recording, output, antennas=preset.array, flag=True, bits=8, **share.options, **options
    )


def _read_first_beam(summary: Summary) -> AnyArray:
    """(time, channel), which is the end of its filterbank. The channels fall, as CHIME's do."""
    n_rows, n_channels = summary.shape[:2]
    content = np.fromfile(summary.files[0], np.uint8)
    return content[-n_rows * n_channels :].reshape(n_rows, n_channels).astype(int)


def _pinned(values: AnyArray) -> AnyArray:
    pinned: AnyArray = importlib.import_module("cupyx").empty_pinned(values.shape, values.dtype)
    pinned[...] = values
    return pinned


def _against_real_time(
    share: Share, host_seconds: float, total_seconds: float, **facts: Any
) -> RealTime:
    delivered = N_BLOCKS * share.seconds
    return RealTime(
        host_time=host_seconds / delivered,
        total_time=total_seconds / delivered,
        snapshot_seconds=total_seconds / (N_BLOCKS * share.n_samples * share.n_channels),
        **facts,
    )
