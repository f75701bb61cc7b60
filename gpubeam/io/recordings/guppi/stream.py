"""GUPPI RAW from a pipe, whose blocks can be put in order only a few at a time."""

import itertools
import warnings
from collections.abc import Iterable, Iterator

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.guppi import header as guppi_header
from gpubeam.io.recordings.guppi import order
from gpubeam.io.recordings.guppi.header import CARD_BYTES, BlockShape, padded, read_cards
from gpubeam.io.recordings.guppi.order import NO_COUNT, FoundBlock
from gpubeam.io.recordings.pipe import NAME, Pipe
from gpubeam.io.recordings.recording import Contents
from gpubeam.io.recordings.storage import Allocate
from gpubeam.io.recordings.timeline import Block, ByteSpan, read_in_order, warn_dropped

START_PATIENCE = 0.2  # s for each of the first blocks, which show where the recording starts


def read(pipe: Pipe, stated: Description) -> Contents:
    mark = pipe.peek(9)
    cards, header_bytes = read_cards(pipe.read, NAME, 0)
    shape = guppi_header.block_shape(cards)
    blocks = _read_blocks(pipe, mark, cards, header_bytes, shape)
    early, step = _first_blocks(blocks, pipe, cards, shape)
    whole = [block for block in early if block is not None]
    if not whole:
        raise cards.error(f"BLOCSIZE is {shape.n_bytes:,}, and no whole block came")
    first_packet = None
    if counted := order.counted_blocks(whole):
        first_packet = order.start_of_stream(counted, step or 1, shape)
    width = guppi_header.channel_width(cards, shape)
    storage = guppi_header.make_storage(cards, shape, width, stated)

    def read_blocks(channels: slice, most: int, empty: Allocate) -> Iterator[Block]:
        coming = itertools.chain((early.pop(0) for _ in range(len(early))), blocks)
        if first_packet is None:
            segments = order.by_arrival(_undamaged(coming), shape, storage)
        else:
            ordered = order.order_stream(filter(None, coming), first_packet, step or 1, shape)
            segments = order.by_count(ordered, first_packet, step or 1, shape, storage)
        return read_in_order(segments, 0, storage.layout, channels, most, empty)

    header = guppi_header.make_header(cards, shape, width, first_packet, step)
    return Contents((), storage.layout, header, None, read_blocks)


def _first_blocks(
    blocks: Iterator[FoundBlock | None], pipe: Pipe, cards: Cards, shape: BlockShape
) -> tuple[list[FoundBlock | None], int | None]:
    """Enough blocks to show where the recording starts, and the packets in each, if known."""
    early: list[FoundBlock | None] = []
    packets: list[int] = []
    step = None
    for block in blocks:
        early.append(block)
        if block is not None and block.packet != NO_COUNT:
            packets.append(block.packet)
        step = order.packets_per_block(cards, shape, packets)
        may_go_on = step is not None or not packets
        if len(early) > order.N_HELD or (may_go_on and not pipe.is_ready(START_PATIENCE)):
            break
    return early, step


def _read_blocks(
    pipe: Pipe, mark: bytes, first: Cards, header_bytes: int, shape: BlockShape
) -> Iterator[FoundBlock | None]:
    """Each block as it comes, or None for a damaged one. The first header has been read.

    After damage, the next header is found by starting as the first one does.
    """
    cards: Cards | None = first
    while True:
        place = pipe.position
        gap = 0 if cards is None else padded(header_bytes, cards) - header_bytes
        content = b"" if cards is None else pipe.read(gap + shape.n_bytes)
        is_whole = len(content) == gap + shape.n_bytes and pipe.find(mark, content) < 0
        if cards is not None and is_whole:
            packet = cards.integer("PKTIDX", 0, 2**63, NO_COUNT)
            yield FoundBlock(packet, cards.offset, ByteSpan(content, gap, shape.n_bytes))
            padding = pipe.read(padded(shape.n_bytes, cards) - shape.n_bytes)
            if (cut := pipe.find(mark, padding)) >= 0:
                pipe.put_back(padding[cut:])
        else:
            pipe.put_back(content)
            pipe.skip_to(mark)
            if not pipe.peek(1):
                return warn_dropped(NAME, pipe.position - place, block_samples=2)
            warnings.warn(f"{NAME}: bytes that are no whole block are dropped", stacklevel=2)
            yield None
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


def _undamaged(blocks: Iterable[FoundBlock | None]) -> Iterator[FoundBlock]:
    for block in blocks:
        if block is None:
            raise ValueError(f"{NAME} is damaged, and no PKTIDX says how much was lost")
        yield block
