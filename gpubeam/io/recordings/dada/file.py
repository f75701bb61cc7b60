"""PSRDADA recordings, in one file or in a sequence that OBS_OFFSET chains."""

import re
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpubeam.io.containers import first_bytes
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.dada.order import (
    IDENTITY,
    MEANING,
    changed_key,
    is_too_long,
    position_of,
)
from gpubeam.io.recordings.dada.storage import make_storage
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.timeline import MAX_LOST, ByteSpan, blocks_in_files, join

SUFFIXES: tuple[str, ...] = (".dada",)
OWN_OPTIONS: tuple[str, ...] = ("block_samples",)


def recognizes(path: Path) -> bool:
    start = first_bytes(path)
    is_dada = dada_header.USUAL_KEY.search(start) is not None
    return is_dada and not dada_header.is_mwax(dada_header.parse(path, start))


def read(path: Path, stated: Description) -> Contents:
    cards, offset = dada_header.read_header(path)
    start = np.fromfile(path, np.uint8, 2**16, offset=offset).tobytes()
    storage, length = make_storage(cards, stated, start)
    block_bytes = length * storage.sample_bytes
    spans = _chain(path, cards, offset, block_bytes)

    # Blocks are counted from OBS_OFFSET 0 only if files are plainly cut without regard to them.
    position = spans[0].position
    is_cut_anywhere = any(span.n_bytes % block_bytes for span in spans[: max(1, len(spans) - 1)])
    is_aligned = len(spans) == 1 and position % storage.sample_bytes == 0
    origin = 0 if is_cut_anywhere and not is_aligned else position
    spans = [span._replace(position=span.position - origin) for span in spans]
    segments = blocks_in_files(spans, storage, length)
    samples_before = Fraction(origin, storage.sample_bytes) + segments[0].first
    layout = storage.layout
    header = dada_header.make_header(cards, layout.n_channels, stated, samples_before)
    paths = tuple(Path(span.name) for span in spans)
    return Contents(paths, layout, header, *join(segments, layout))


def _chain(path: Path, first: Cards, offset: int, block_bytes: int) -> list[ByteSpan]:
    """This file's samples and those of the files that go on from it, in order."""
    files = {position_of(first): (path, first, offset)}
    start = min(files)
    for other in _alike_in_name(path):
        try:
            cards, other_offset = dada_header.read_header(other)
            position = position_of(cards)
        except ValueError as error:
            if other.name > path.name:
                warnings.warn(f"{error}; so that file is not read", stacklevel=2)
            continue
        if position < start or changed_key(first, cards, IDENTITY):
            continue
        changed = changed_key(first, cards, MEANING)
        if changed or position in files:
            cause = f"its {changed} differs" if changed else "its OBS_OFFSET is another file's"
            if position > start or "UTC_START" in first.values:
                warnings.warn(f"{other} is not read with {path.name}: {cause}", stacklevel=2)
        else:
            files[position] = other, cards, other_offset

    spans: list[ByteSpan] = []
    for position, (file, cards, data_offset) in sorted(files.items()):
        gap = position - spans[-1].end if spans else 0
        if spans and is_too_long(gap, max(block_bytes, *(span.n_bytes for span in spans[-2:]))):
            message = f"{file} is not read: its OBS_OFFSET is over {MAX_LOST:,} files later"
            warnings.warn(message, stacklevel=2)
            continue
        is_followed = position + cards.integer("FILE_SIZE", 0, 2**62, 0) in files.keys() - {
            position
        }
        n_bytes = _data_bytes(file, cards, data_offset, block_bytes, is_followed)
        spans.append(ByteSpan(file, data_offset, n_bytes, position))
    return spans


def _alike_in_name(path: Path) -> list[Path]:
    """Files whose names differ only in their last number, or as PSRDADA's do in the last two."""
    found = re.fullmatch(r"(.*?)\d+(\.\d+)?(\.\D[^.]*)", path.name)
    if found is None:
        return []
    pattern = re.compile(rf"{re.escape(found[1])}\d+(\.\d+)?{re.escape(found[3])}")
    alike = (other for other in path.parent.iterdir() if pattern.fullmatch(other.name))
    return sorted(other for other in alike if other.name != path.name and other.is_file())


def _data_bytes(path: Path, cards: Cards, offset: int, block_bytes: int, is_followed: bool) -> int:
    """The file's samples. Recorders often leave FILE_SIZE wrong, so it alone cuts nothing off."""
    n_bytes, promised = path.stat().st_size - offset, cards.integer("FILE_SIZE", 0, 2**62, 0)
    if promised in (0, n_bytes, n_bytes + offset):
        return n_bytes
    if promised > n_bytes:
        message = f"{path} holds {n_bytes:,} of the {promised:,} bytes in its FILE_SIZE"
        warnings.warn(message, stacklevel=2)
        return n_bytes
    following = np.fromfile(path, np.uint8, 4096, offset=offset + promised).tobytes()
    if b"HDR_SIZE" in following:
        raise cards.error(
            f"a second header follows at byte {offset + promised}; split the file there"
        )
    extra = n_bytes - promised
    is_junk = is_followed or (promised % block_bytes == 0 and extra % block_bytes > 0)
    fate = "dropped" if is_junk else "read as samples"
    warnings.warn(f"{path} has {extra:,} bytes past its FILE_SIZE, which are {fate}", stacklevel=2)
    return promised if is_junk else n_bytes
