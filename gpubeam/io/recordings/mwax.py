"""MWAX subfiles of the Murchison Widefield Array: 8 seconds of one coarse channel in each."""

import re
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpubeam.checks import MAX_ANTENNAS
from gpubeam.io.containers import first_bytes
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents, Header
from gpubeam.io.recordings.storage import Storage
from gpubeam.io.recordings.timeline import MAX_LOST, ByteSpan, Segment, blocks_in_files, join
from gpubeam.names import option
from gpubeam.samples import Layout

SUFFIXES: tuple[str, ...] = (".sub",)
OWN_OPTIONS: tuple[str, ...] = ("block_samples",)
CHANNEL_WIDTH = 1.28e6  # Hz. A coarse channel's centre is its number times this.
_CONSTANT = ("UTC_START", "COARSE_CHANNEL", "NINPUTS", "NTIMESAMPLES", "SAMPLE_RATE", "NBIT")


def recognizes(path: Path) -> bool:
    return dada_header.is_mwax(dada_header.parse(path, first_bytes(path)))


def read(path: Path, stated: Description) -> Contents:
    first, _ = dada_header.read_header(path)
    if first.integer("NBIT", 1, 64, 8) != 8 or stated.sample_format not in (None, "int8"):
        raise first.error(f"an MWAX subfile has NBIT 8, and {option('sample_format', 'int8')}")
    n_pol, n_inputs = first.integer("NPOL", 1, 2, 2), first.integer("NINPUTS", 1, MAX_ANTENNAS)
    if n_inputs % n_pol:
        raise first.error(f"NINPUTS = {n_inputs} is not a multiple of NPOL = {n_pol}")
    axes = stated.axis_names(("antenna", "pol", "time"))
    layout = Layout("int8", axes, 1, n_pol, n_inputs // n_pol, bool(stated.conjugate))
    storage = Storage.of_components(layout, np.dtype(np.int8))
    length = stated.block_samples or first.integer("NTIMESAMPLES", 1, 2**30)
    rate = first.integer("SAMPLE_RATE", 1, 2**40, int(CHANNEL_WIDTH))

    files = _sequence(path, first)
    segments: list[Segment] = []
    for file, cards, offset in files:
        # OBS_OFFSET is in seconds here, and the first block holds delays, not samples.
        start = cards.integer("OBS_OFFSET", 0, 8 * MAX_LOST, 0) * rate
        offset += length * storage.sample_bytes
        n_bytes = max(0, file.stat().st_size - offset)
        if cards.integer("POPULATED", 0, 1, 1) == 0 or n_bytes < length * storage.sample_bytes:
            warnings.warn(f"{file} was never filled with samples", stacklevel=2)
            continue
        if segments and (gap := start - segments[-1].first - segments[-1].length) > 0:
            warnings.warn(f"{gap / rate:g} lost seconds before {file} are masked", stacklevel=2)
        blocks = blocks_in_files([ByteSpan(file, offset, n_bytes)], storage, length)
        segments += [block._replace(first=start + block.first) for block in blocks]
    if not segments:
        raise first.error("this MWAX subfile holds no samples")

    channel = first.optional("COARSE_CHANNEL", 0, 255)
    header = Header(
        centre=None if channel is None else channel * CHANNEL_WIDTH,
        channel_width=CHANNEL_WIDTH,
        sample_time=Fraction(1, rate),
        epoch=dada_header.read_epoch(first) if stated.start_time is None else None,
        samples_before=min(segment.first for segment in segments),
        feeds="linear",
    )
    return Contents(tuple(file for file, _, _ in files), layout, header, *join(segments, layout))


def _sequence(path: Path, first: Cards) -> list[tuple[Path, Cards, int]]:
    """This file, named OBSERVATION_TIME_CHANNEL.sub, and the later ones, with their headers."""
    paths = [path]
    if found := re.fullmatch(r"(\d+)_\d+_(\d+)\.sub", path.name):
        alike = path.parent.glob(f"{found[1]}_*_{found[2]}.sub")
        paths += sorted(other for other in alike if other.name > path.name)
    files = [(file, *dada_header.read_header(file)) for file in paths]
    for _, cards, _ in files:
        for key in _CONSTANT:
            if cards.values.get(key) != first.values.get(key):
                raise cards.error(f"{key} differs from that of {path.name}")
    return files
