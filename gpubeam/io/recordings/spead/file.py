"""The SPEAD heaps of F-engines like MeerKAT's, in a capture file. `stream` has them live."""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from gpubeam.checks import check_limit
from gpubeam.geometry.instant import Instant, as_exact
from gpubeam.io.containers import first_bytes
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import BLOCK_BYTES, Contents, Header, LossCounter
from gpubeam.io.recordings.spead import pcap
from gpubeam.io.recordings.spead.heaps import HeapReader, import_spead2
from gpubeam.io.recordings.spead.order import HeapBatch, Sorter, StreamShape
from gpubeam.io.recordings.storage import Allocate
from gpubeam.io.recordings.timeline import Block, lost_blocks
from gpubeam.names import option
from gpubeam.samples import Layout

SUFFIXES: tuple[str, ...] = (".pcap", ".pcapng")
OWN_OPTIONS: tuple[str, ...] = ("block_samples", "adc_rate", "sync_time", "first_channel")
AXES = ("antenna", "channel", "time", "pol")
USUAL_SPECTRA = 256
BLOCK_SECONDS = 0.02  # the most that the heaps of one block last
MAX_BATCH_BYTES = 2**30


def recognizes(path: Path) -> bool:
    return pcap.is_capture(first_bytes(path, 12))


def read(path: Path, stated: Description) -> Contents:
    layout, shape = describe(str(path), stated)
    with closing(_captured(path, shape)) as batches:
        if (first := next(batches, None)) is None:
            raise ValueError(f"{path} holds no heaps of an F-engine that fit this description")
    start, losses = first.timestamp, LossCounter()

    def read_blocks(channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        return make_blocks(
            _captured(path, shape), start, layout, shape, channels, most, empty, losses
        )

    header = Header(epoch=epoch(stated, shape, start))
    return Contents((path,), layout, header, None, read_blocks, losses)


def describe(name: str, stated: Description) -> tuple[Layout, StreamShape]:
    """Heaps say nothing of the band or of the array."""
    import_spead2()
    n_antennas, n_channels, width = stated.n_antennas, stated.n_channels, stated.channel_width
    if n_antennas is None or n_channels is None or width is None or stated.first_frequency is None:
        needed = ["n_antennas"] * (n_antennas is None) + ["n_channels", "first_frequency"]
        listed = ", ".join(map(option, needed))
        raise ValueError(f"{name} is SPEAD, which needs {listed} and {option('channel_width')}")
    if stated.sample_format not in (None, "int8") or stated.axis_names(AXES) != AXES:
        raise ValueError(f"{name} is SPEAD, whose heaps hold int8 of (channel, time, pol)")
    n_spectra, n_pol = stated.block_samples or USUAL_SPECTRA, stated.n_pol or 2
    seconds = n_spectra * (stated.sample_time or 1 / abs(width))
    step = seconds * (stated.adc_rate or 2 * n_channels * abs(width))
    if step < 0.5 or not math.isclose(step, round(step), rel_tol=1e-5):
        raise ValueError(
            f"a heap lasts {step:.9g} ticks of {option('adc_rate')}, which is not whole"
        )
    shape = StreamShape(
        n_antennas, n_channels, n_pol, stated.first_channel, n_spectra, round(step), seconds
    )
    check_limit("the size in bytes of the heaps of one time", shape.batch_bytes, MAX_BATCH_BYTES)
    return Layout("int8", AXES, n_channels, n_pol, n_antennas, bool(stated.conjugate)), shape


def epoch(stated: Description, shape: StreamShape, timestamp: int) -> Instant | None:
    """The time of a timestamp, if the user has said when the count began."""
    if stated.sync_time is None:
        return None
    if stated.adc_rate is not None:
        rate = as_exact("adc_rate", stated.adc_rate)
    else:
        rate = 2 * shape.n_channels * abs(as_exact("channel_width", stated.channel_width))
    return Instant(as_exact("sync_time", stated.sync_time) + timestamp / rate)


def open_reader(name: str, shape: StreamShape) -> HeapReader:
    return HeapReader(name, shape.n_channels * shape.channel_bytes, shape.n_antennas)


def _captured(path: Path, shape: StreamShape) -> Generator[HeapBatch]:
    sorter = Sorter(str(path), shape, slice(0, shape.n_channels))
    with closing(open_reader(str(path), shape)) as reader:
        yield from sorter.sort(reader.read(pcap.udp_payloads(path)))
    yield from sorter.finish()


def make_blocks(
    batches: Iterable[HeapBatch],
    start: int,
    layout: Layout,
    shape: StreamShape,
    channels: slice,
    most: int,
    empty: Allocate,
    losses: LossCounter,
) -> Iterator[Block]:
    """Blocks whose lengths do not depend on what was lost, so that ranks keep in step."""
    fitting = min(BLOCK_SECONDS / shape.seconds, BLOCK_BYTES / shape.batch_bytes)
    n_batches = max(1, min(int(fitting), most // shape.n_spectra))
    span, held = n_batches * shape.step, list[HeapBatch]()

    def give(length: int) -> Iterator[Block]:
        n_times = length * shape.n_spectra
        if not held:
            yield from lost_blocks(layout, n_times, channels, most)
            return
        voltages, mask = _fill(held, start, length, shape, channels, empty, losses)
        held.clear()
        for first in range(0, n_times, most):
            times = slice(first, first + most)
            yield voltages[:, :, times], None if mask is None else mask[times]

    for batch in batches:
        while batch.timestamp >= start + span:
            yield from give(n_batches)
            start += span
        held.append(batch)
        if batch.timestamp == start + span - shape.step:
            yield from give(n_batches)
            start += span
    if held:
        yield from give((held[-1].timestamp - start) // shape.step + 1)


def _fill(
    batches: list[HeapBatch],
    start: int,
    length: int,
    shape: StreamShape,
    channels: slice,
    empty: Allocate,
    losses: LossCounter,
) -> Block:
    """A missing antenna's samples are zero. Those that every antenna lacks are masked."""
    n_channels, origin = channels.stop - channels.start, shape.first_channel + channels.start
    voltages = empty((shape.n_antennas, n_channels, length, shape.channel_bytes), np.int8)
    has_come = np.zeros(voltages.shape[:3], bool)
    for timestamp, heaps in batches:
        place = (timestamp - start) // shape.step
        for _, antenna, channel, samples in heaps:
            rows = samples.reshape(-1, shape.channel_bytes)[max(0, origin - channel) :]
            first = max(0, channel - origin)
            own = antenna, slice(first, first + len(rows)), place
            voltages[own], has_come[own] = rows[: max(0, n_channels - first)], True
    mask = None
    if not has_come.all():
        voltages[~has_come] = 0
        is_kept = has_come.any(axis=0)
        losses.add(n_missing=shape.n_spectra * float((1 - has_come.mean(axis=0))[is_kept].sum()))
        mask = None if is_kept.all() else is_kept.T.repeat(shape.n_spectra, axis=0)
    return voltages.reshape(shape.n_antennas, n_channels, -1, shape.n_pol, 2), mask
