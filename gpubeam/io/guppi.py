"""GUPPI RAW recordings of one or several antennas."""

import math
import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from gpubeam.checks import MAX_CHANNELS
from gpubeam.dtypes import AnyArray
from gpubeam.formats import Layout, storage_dtype
from gpubeam.io.binary import read_block, warn_dropped
from gpubeam.io.cards import Cards
from gpubeam.io.guppi_header import BlockShape, CutShort, block_shape, padded, read_cards
from gpubeam.io.recording import Description, Header, Recording, band, make_recording

GUPPI_AXES = ("antenna", "channel", "time", "pol")
SAMPLE_FORMATS = {4: "int4-real-high", 8: "int8", 16: "int16"}
MAX_LOST_BLOCKS = 2**16


class _Block(NamedTuple):
    path: Path
    header: int  # byte offsets
    data: int
    packet: int | None


def _sequence(path: Path) -> tuple[Path, ...]:
    """This file and those numbered after it, even past a missing one."""
    found = re.fullmatch(r"(.*)\.(\d{4})\.raw", path.name)
    if found is None:
        return (path,)
    pattern = re.compile(rf"{re.escape(found[1])}\.\d{{4}}\.raw")
    later = [p for p in path.parent.iterdir() if pattern.fullmatch(p.name) and p.name > path.name]
    return (path, *sorted(later))


def _scan(paths: tuple[Path, ...]) -> tuple[Cards, BlockShape, list[_Block]]:
    """Reads every header, so that damage is found before any work is done."""
    blocks: list[_Block] = []
    first: tuple[Cards, BlockShape] | None = None
    for path in paths:
        offset, size = 0, path.stat().st_size
        with path.open("rb") as file:
            while offset < size:
                file.seek(offset)
                try:
                    cards = read_cards(file, path)
                except CutShort:
                    break
                first = first or (cards, block_shape(cards))
                _check_same(first[0], cards)
                data = offset + padded(file.tell() - offset, cards)
                if data + first[1].n_bytes > size:
                    break
                blocks.append(_Block(path, offset, data, cards.optional("PKTIDX", 0, 2**63)))
                offset = data + padded(first[1].n_bytes, cards)
        if first is None:
            raise Cards(path, 0, {}).error("the file ends before an END card")
        if not blocks:
            raise first[0].error(
                f"BLOCSIZE is {first[1].n_bytes:,}, and the whole file has {size:,} bytes"
            )
        warn_dropped(path, max(0, size - offset), "block")
    assert first is not None
    return *first, blocks


def _check_same(first: Cards, cards: Cards) -> None:
    for key in ("BLOCSIZE", "NANTS", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP", "OBSFREQ", "OBSBW"):
        if key in cards.values and cards.number(key) != first.number(key):
            raise cards.error(
                f"{key} changes from {first.values.get(key)!r} to {cards.values[key][:40]!r}"
            )


def _packets_per_block(cards: Cards, shape: BlockShape, jumps: list[int]) -> int | None:
    """What the header says, if the jumps in PKTIDX bear it out; otherwise what they show."""
    stated = cards.optional("PIPERBLK", 0, 2**62)
    if stated and all(jump % stated == 0 for jump in jumps):
        return stated
    fresh_bytes = shape.n_bytes // shape.n_times * (shape.n_times - shape.overlap)
    packet_bytes = cards.optional("PKTSIZE", 0, 2**40)
    if packet_bytes and fresh_bytes % packet_bytes == 0:
        implied = fresh_bytes // packet_bytes
        # Several equal jumps are the step itself, not the same loss each time.
        is_steady = len(jumps) > 1 and len(set(jumps)) == 1
        if not is_steady and all(jump % implied == 0 for jump in jumps):
            return implied
    return math.gcd(*jumps) or None


def _count_lost(cards: Cards, shape: BlockShape, blocks: list[_Block]) -> tuple[list[int], float]:
    """The blocks lost after each block, and how many came before the first."""
    packets = [block.packet for block in blocks if block.packet is not None]
    if len(packets) < len(blocks) or (len(packets) > 1 and len(set(packets)) == 1):
        numbers = [
            int(p.name[-8:-4]) for p in dict.fromkeys(b.path for b in blocks) if p != blocks[0].path
        ]
        if numbers and numbers[-1] - int(blocks[0].path.name[-8:-4]) != len(numbers):
            raise cards.error(
                "a file of the sequence is missing, and no PKTIDX says how long it was"
            )
        return [0] * len(blocks), 0
    jumps = [later - earlier for earlier, later in pairwise(packets)]
    step = _packets_per_block(cards, shape, [jump for jump in jumps if jump > 0])
    for block, jump in zip(blocks[1:], jumps, strict=True):
        if not 0 < jump <= (step or 1) * MAX_LOST_BLOCKS:
            cause = (
                f"PKTIDX jumps by {jump:,}, which is backward or over {MAX_LOST_BLOCKS:,} blocks"
            )
            raise Cards(block.path, block.header, {}).error(cause)
    if step is None:
        return [0], 0
    earlier = (packets[0] - cards.integer("PKTSTART", 0, 2**63, 0)) / step
    return [jump // step - 1 for jump in jumps] + [0], earlier


def _channel_width(cards: Cards, shape: BlockShape) -> float | None:
    whole, single, seconds = (cards.number(key) for key in ("OBSBW", "CHAN_BW", "TBIN"))
    widths = {"OBSBW": (whole or 0) * 1e6 / shape.n_channels, "CHAN_BW": (single or 0) * 1e6}
    if whole and single and not math.isclose(*widths.values(), rel_tol=1e-4):
        fitting = [
            k for k, w in widths.items() if math.isclose(abs(w) * (seconds or 0), 1, rel_tol=1e-3)
        ]
        key = (*fitting, "OBSBW")[0]
        choice = f"using {key}, for channels of {widths[key]:g} Hz"
        warnings.warn(f"{cards.path}: OBSBW and CHAN_BW disagree; {choice}", stacklevel=2)
        return widths[key]
    return widths["OBSBW"] or widths["CHAN_BW"] or None


def open_guppi(path: Path, stated: Description) -> Recording:
    paths = _sequence(path)
    cards, shape, blocks = _scan(paths)
    if shape.n_channels > MAX_CHANNELS:
        raise cards.error(f"OBSNCHAN gives {shape.n_channels:,} channels, over {MAX_CHANNELS:,}")
    lost, earlier = _count_lost(cards, shape, blocks)
    if any(lost):
        warnings.warn(f"{path}: {sum(lost):,} lost blocks are masked", stacklevel=2)
    stride, width = shape.n_times - shape.overlap, _channel_width(cards, shape)

    conjugate = (width or 0) < 0 if stated.conjugate is None else stated.conjugate
    if conjugate and stated.conjugate is None:
        choice = "so the samples are taken as conjugated; --no-conjugate overrules"
        warnings.warn(f"{path}: OBSBW is negative, {choice}", stacklevel=2)
    sample_format = stated.sample_format or SAMPLE_FORMATS[shape.n_bits]
    if not re.match(rf"(int|offset){shape.n_bits}\b", sample_format):
        raise cards.error(f"NBITS = {shape.n_bits} does not fit the sample format {sample_format}")
    sizes = shape.n_channels, shape.n_pol, shape.n_antennas
    layout, dtype = (
        Layout(sample_format, stated.axes or GUPPI_AXES, *sizes, conjugate),
        storage_dtype(sample_format),
    )

    centre, day = cards.number("OBSFREQ"), cards.number("STT_IMJD")
    seconds = cards.number("TBIN") or (1 / abs(width) if width else None)
    start = None
    if day is not None:
        into_day = sum(cards.number(key) or 0 for key in ("STT_SMJD", "STT_OFFS"))
        start = day + (into_day + earlier * stride * (seconds or 0)) / 86400
    frequencies = None
    if centre is not None and (width or shape.n_channels == 1):
        frequencies = band(centre * 1e6, width or 0, shape.n_channels)

    def read(channels: slice, most: int) -> Iterator[AnyArray | int]:
        repeated = 0  # samples at a block's start that came earlier; negative after a gap
        for block, n_lost in zip(blocks, lost, strict=True):
            if repeated < 0:
                yield -repeated
            times = range(max(0, repeated), shape.n_times, most)
            yield from read_block(
                block.path, block.data, layout, dtype, shape.n_times, times, channels
            )
            repeated = shape.overlap - n_lost * stride

    n_samples = (len(blocks) + sum(lost)) * stride + shape.overlap
    header = Header(frequencies, width, seconds, start)
    return make_recording(str(path), paths, layout, header, stated, n_samples, read)
