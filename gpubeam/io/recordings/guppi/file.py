"""GUPPI RAW recordings of one or several antennas."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from gpubeam.io.containers import first_bytes
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi import header as guppi_header
from gpubeam.io.recordings.guppi import order
from gpubeam.io.recordings.guppi.header import CARD_BYTES, BlockShape, padded, read_cards
from gpubeam.io.recordings.guppi.order import FoundBlock
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.timeline import ByteSpan, join, warn_dropped

SUFFIXES: tuple[str, ...] = (".raw",)
OWN_OPTIONS: tuple[str, ...] = ()
_SEARCH_BYTES = 2**22


def recognizes(path: Path) -> bool:
    return guppi_header.FIRST_CARD.match(first_bytes(path)) is not None


def read(path: Path, stated: Description) -> Contents:
    paths = sequence(path)
    with path.open("rb") as file:
        cards, _ = read_cards(file.read, path, 0)
    shape = guppi_header.block_shape(cards)
    scan = _Scan(cards, shape, paths)
    counted = order.counted_blocks(scan.blocks)
    width = guppi_header.channel_width(cards, shape)
    storage = guppi_header.make_storage(cards, shape, width, stated)
    if counted:
        step = order.packets_per_block(cards, shape, [block.packet for block in counted])
        blocks = order.order_file(counted, step or 1, shape)
        header = guppi_header.make_header(cards, shape, width, blocks[0].packet, step)
        segments = order.by_count(blocks, blocks[0].packet, step or 1, shape, storage)
    else:
        scan.check_unbroken()
        header = guppi_header.make_header(cards, shape, width, None, None)
        segments = order.by_arrival(scan.blocks, shape, storage)
    return Contents(paths, storage.layout, header, *join(list(segments), storage.layout))


def sequence(path: Path) -> tuple[Path, ...]:
    """This file and those numbered after it, even past a missing one."""
    found = re.fullmatch(r"(.*)\.(\d{4})\.raw", path.name)
    if found is None:
        return (path,)
    pattern = re.compile(rf"{re.escape(found[1])}\.\d{{4}}\.raw")
    later = [p for p in path.parent.iterdir() if pattern.fullmatch(p.name) and p.name > path.name]
    return (path, *sorted(later))


class _Extent(NamedTuple):
    """A block, and where in its file its header and its samples end, before any padding."""

    block: FoundBlock
    header_end: int
    samples_end: int
    next_header: int


class _Scan:
    """Reads every header, so that damage is found before any work is done."""

    def __init__(self, first: Cards, shape: BlockShape, paths: tuple[Path, ...]) -> None:
        self._first, self._shape, self._paths = first, shape, paths
        self._first_key = first_bytes(paths[0], 8)
        self._usual_starts = 0  # how often that key stands in the first header
        self.blocks: list[FoundBlock] = []
        self._first_break: tuple[int, Cards] | None = None  # the blocks before it, and its place
        for path in paths:
            with path.open("rb") as file:
                self._scan_file(file, path)
        if not self.blocks:
            size = paths[0].stat().st_size
            raise first.error(
                f"BLOCSIZE is {shape.n_bytes:,}, and the whole file has {size:,} bytes"
            )

    def check_unbroken(self) -> None:
        """Without PKTIDX, nothing says how much time went with a missing or damaged part."""
        if self._first_break is not None and self._first_break[0] < len(self.blocks):
            raise self._first_break[1].error("it is damaged, and no PKTIDX says how much was lost")
        last_path = Path(self.blocks[-1].samples.name)
        if last_path != self._paths[0]:
            first, last = (int(path.name[-8:-4]) for path in (self._paths[0], last_path))
            if last - first != self._paths.index(last_path):
                raise self._first.error(
                    "a file of the sequence is missing, and no PKTIDX says how long it was"
                )

    def _scan_file(self, file: BinaryIO, path: Path) -> None:
        offset, size = 0, path.stat().st_size
        latest: _Extent | None = None
        while offset < size:
            found = self._read_block(file, path, offset)
            if found is not None and found.samples_end <= size:
                latest, offset = found, found.next_header
                self.blocks.append(found.block)
                continue
            # The next header may even lie within the latest block, if that was cut short.
            starts = self._header_starts(
                file, offset if latest is None else latest.header_end, size
            )
            whole = (s for s in starts if s != offset and self._read_block(file, path, s))
            resumed = next(whole, size)
            if latest is not None and self._holds_header(file, latest):
                offset = self.blocks.pop().header
            self._first_break = self._first_break or (len(self.blocks), Cards(path, offset, {}))
            if resumed < size:
                message = f"{path}: bytes {offset:,} to {resumed:,} are no whole block, and dropped"
                warnings.warn(message, stacklevel=2)
            elif self.blocks:
                warn_dropped(path, size - offset, block_samples=2)
            offset, latest = resumed, None

    def _read_block(self, file: BinaryIO, path: Path, offset: int) -> _Extent | None:
        """The block at an offset, or None if no header stands there."""
        file.seek(offset)
        try:
            cards, n_bytes = read_cards(file.read, path, offset)
            packet = cards.integer("PKTIDX", 0, 2**63, order.NO_COUNT)
            data, data_bytes = offset + padded(n_bytes, cards), padded(self._shape.n_bytes, cards)
        except ValueError:
            if offset == 0 and path == self._paths[0]:
                raise
            return None
        if "BLOCSIZE" not in cards.values or not self._is_one_header(file, offset, n_bytes):
            return None
        guppi_header.check_same(self._first, cards)
        block = FoundBlock(packet, offset, ByteSpan(path, data, self._shape.n_bytes))
        return _Extent(block, offset + n_bytes, data + self._shape.n_bytes, data + data_bytes)

    def _is_one_header(self, file: BinaryIO, offset: int, n_bytes: int) -> bool:
        """Not the end of one, where a cut block happens to end; nor a cut one and then another."""
        file.seek(max(0, offset - CARD_BYTES))
        before, header = file.read(min(offset, CARD_BYTES)), file.read(n_bytes)
        if not header.startswith(self._first_key):
            return not (guppi_header.is_card(before) and b"=" in before[:10])
        n_starts = header.count(self._first_key)
        self._usual_starts = self._usual_starts or n_starts
        return n_starts <= self._usual_starts

    def _holds_header(self, file: BinaryIO, extent: _Extent) -> bool:
        starts = self._header_starts(file, extent.header_end, extent.samples_end)
        return next(starts, None) is not None

    def _header_starts(self, file: BinaryIO, start: int, end: int) -> Iterator[int]:
        """The offsets at which the key stands that the first header begins with."""
        for first in range(start, end, _SEARCH_BYTES):
            file.seek(first)
            piece = file.read(min(_SEARCH_BYTES, end - first) + len(self._first_key) - 1)
            yield from (
                first + found.start() for found in re.finditer(re.escape(self._first_key), piece)
            )
