"""GUPPI RAW from a pipe, whose blocks can be put in order only a few at a time."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi import header as guppi_header
from gpubeam.io.recordings.guppi.header import CARD_BYTES, BlockShape, padded, read_cards
from gpubeam.io.recordings.guppi.order import MAX_STRAY, packets_per_block
from gpubeam.io.recordings.pipe import NAME, Pipe
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.timeline import MAX_LOST, Block, lost_blocks, warn_dropped

N_HELD = 4  # blocks that wait for an earlier one, before it counts as lost
START_PATIENCE = 0.2  # s for each of the first blocks, which show where the recording starts


class _Block(NamedTuple):
    packet: int | None  # PKTIDX; None if there is none, or the block is damaged
    content: bytes  # empty if the block is damaged


def read(pipe: Pipe, stated: Description) -> Contents:
    mark = pipe.peek(9)
    cards, header_bytes = read_cards(pipe.read, NAME, 0)
    shape = guppi_header.block_shape(cards)
    blocks = _read_blocks(pipe, mark, cards, header_bytes, shape)
    early, packets, step = list[_Block](), list[int](), None
    for block in blocks:
        early.append(block)
        packets += [] if block.packet is None else [block.packet]
        step = packets_per_block(cards, shape, packets)
        may_go_on = step is not None or not packets
        if len(early) > N_HELD or (may_go_on and not pipe.is_ready(START_PATIENCE)):
            break
    if not any(block.content for block in early):
        raise cards.error(f"BLOCSIZE is {shape.n_bytes:,}, and no whole block came")
    first_packet = None
    if packets and len(set(packets)) >= min(2, len(packets)):
        # A damaged count has no others near it.
        reach = MAX_STRAY * (step or 1)
        groups = [[other for other in packets if abs(other - own) <= reach] for own in packets]
        largest = max(groups, key=len)
        first_packet = min(largest)
    width = guppi_header.channel_width(cards, shape)
    storage = guppi_header.make_storage(cards, shape, width, stated)

    def read_blocks(channels: slice, most: int) -> Iterator[Block]:
        coming = itertools.chain((early.pop(0) for _ in range(len(early))), blocks)
        placed = (
            _unnumbered(coming, shape)
            if first_packet is None
            else _in_order(coming, first_packet, step or 1, shape)
        )
        reached = 0
        for start, content in placed:
            if start > reached:
                warnings.warn(f"{NAME}: lost blocks are masked", stacklevel=2)
            yield from lost_blocks(storage.layout, start - reached, channels, most)
            times = range(max(0, reached - start), shape.n_times, most)
            for voltages in storage.read_bytes(content, shape.n_times, times, channels):
                yield voltages, None
            reached = start + shape.n_times

    header = guppi_header.make_header(cards, width, first_packet, step and shape.stride / step)
    return Contents((), storage.layout, header, None, read_blocks)


def _read_blocks(
    pipe: Pipe, mark: bytes, first: Cards, header_bytes: int, shape: BlockShape
) -> Iterator[_Block]:
    """The first header has been read. After damage, the next is found by starting as it does."""
    cards: Cards | None = first
    while True:
        place = pipe.position
        gap = 0 if cards is None else padded(header_bytes, cards) - header_bytes
        content = b"" if cards is None else pipe.read(gap + shape.n_bytes)
        is_whole = len(content) == gap + shape.n_bytes and pipe.find(mark, content) < 0
        if cards is not None and is_whole:
            yield _Block(cards.optional("PKTIDX", 0, 2**63), content[gap:])
            padding = pipe.read(padded(shape.n_bytes, cards) - shape.n_bytes)
            if (cut := pipe.find(mark, padding)) >= 0:
                pipe.put_back(padding[cut:])
        else:
            pipe.put_back(content)
            pipe.skip_to(mark)
            if not pipe.peek(1):
                return warn_dropped(NAME, pipe.position - place, block_samples=2)
            warnings.warn(f"{NAME}: bytes that are no whole block are dropped", stacklevel=2)
            yield _Block(None, b"")
        if not pipe.peek(1):
            return
        cards, header_bytes = _read_header(pipe, mark, first)


def _read_header(pipe: Pipe, mark: bytes, first: Cards) -> tuple[Cards | None, int]:
    """None if no header stands here. Then only one byte has been taken."""
    taken: list[bytes] = []

    def read_card(n_bytes: int) -> bytes:
        taken.append(pipe.read(n_bytes))
        return taken[-1]

    try:
        cards, n_bytes = read_cards(read_card, NAME, pipe.position)
        cards.optional("PKTIDX", 0, 2**63)
    except ValueError:
        cards = None
    text = b"".join(taken)
    if cards is None or "BLOCSIZE" not in cards.values or text.find(mark) % CARD_BYTES:
        pipe.put_back(text[1:])
        return None, 0
    guppi_header.check_same(first, cards)
    return cards, n_bytes


def _unnumbered(blocks: Iterable[_Block], shape: BlockShape) -> Iterator[tuple[int, bytes]]:
    for index, block in enumerate(blocks):
        if not block.content:
            raise ValueError(f"{NAME} is damaged, and no PKTIDX says how much was lost")
        yield index * shape.stride, block.content


def _in_order(
    blocks: Iterable[_Block], first: int, step: int, shape: BlockShape
) -> Iterator[tuple[int, bytes]]:
    """Each block's first sample and content, as soon as no earlier one is awaited."""
    held: dict[int, bytes] = {}
    due, n_strays = first, 0

    def release(n_kept: int) -> Iterator[tuple[int, bytes]]:
        nonlocal due
        while held and (min(held) <= due or len(held) > n_kept):
            packet = min(held)
            content = held.pop(packet)
            if packet >= due:
                due = packet + step
                yield (packet - first) * shape.stride // step, content
            else:
                _warn_left_out()

    for packet, content in blocks:
        if packet is None:
            if content:
                _warn_left_out()
            continue
        n_strays = 0 if 0 <= packet - due <= MAX_LOST * step else n_strays + 1
        if n_strays > MAX_STRAY:
            raise ValueError(f"{NAME}: PKTIDX jumps from {due:,} to {packet:,}, and goes on there")
        if n_strays or packet in held or (packet - first) * shape.stride % step:
            _warn_left_out()
            continue
        if packet == due:
            for stray in [other for other in held if other > due + MAX_STRAY * step]:
                del held[stray]
                _warn_left_out()
        held[packet] = content
        yield from release(N_HELD)
    yield from release(0)


def _warn_left_out() -> None:
    cause = "repeats, comes too late or does not fit among the others"
    warnings.warn(f"{NAME}: blocks are left out whose PKTIDX {cause}", stacklevel=2)
