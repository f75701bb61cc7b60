"""Puts GUPPI RAW blocks at their times, by the packet count PKTIDX of each.

`believed_blocks` holds the rules. A file's blocks go through it all at once, and a pipe's a few at
a time.
"""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.guppi.header import BlockShape
from gpubeam.io.recordings.storage import Storage
from gpubeam.io.recordings.timeline import MAX_LOST, ByteSpan, Segment

# A block out of order, and more blocks than this from all others, has a damaged count.
MAX_STRAY = 16
N_HELD = 4  # blocks of a pipe that wait for an earlier one, before it counts as lost
NO_COUNT = -1  # in place of a PKTIDX that a header lacks


class FoundBlock(NamedTuple):
    packet: int  # PKTIDX
    header: int  # the header's byte offset
    samples: ByteSpan

    def error(self, cause: str) -> ValueError:
        return Cards(self.samples.name, self.header, {}).error(cause)


def counted_blocks(blocks: Sequence[FoundBlock]) -> list[FoundBlock]:
    """Those that have a PKTIDX; or none, if most lack it or the recorder never advances it."""
    counted = [block for block in blocks if block.packet != NO_COUNT]
    advances = len({block.packet for block in counted}) >= min(2, len(counted))
    return counted if advances and 2 * len(counted) > len(blocks) else []


def by_count(
    blocks: Iterable[FoundBlock], first_packet: int, step: int, shape: BlockShape, storage: Storage
) -> Iterator[Segment]:
    """Each block at the time of its PKTIDX. `step` is the packets in one block."""
    for block in blocks:
        first_sample = (block.packet - first_packet) * shape.stride // step
        yield block.samples.as_segment(first_sample, storage)


def by_arrival(
    blocks: Iterable[FoundBlock], shape: BlockShape, storage: Storage
) -> Iterator[Segment]:
    """Each block straight after the one before, for a recording without PKTIDX."""
    for index, block in enumerate(blocks):
        yield block.samples.as_segment(index * shape.stride, storage)


def stated_packets_per_block(cards: Cards, shape: BlockShape) -> tuple[int | None, int | None]:
    """By PIPERBLK, and by PKTSIZE."""
    fresh_bytes = shape.n_bytes // shape.n_times * shape.stride
    packet_bytes = cards.optional("PKTSIZE", 0, 2**40)
    implied = (
        fresh_bytes // packet_bytes if packet_bytes and fresh_bytes % packet_bytes == 0 else None
    )
    return cards.optional("PIPERBLK", 0, 2**62) or None, implied


def packets_per_block(cards: Cards, shape: BlockShape, packets: Sequence[int]) -> int | None:
    """What the header says, unless the jumps in PKTIDX contradict it; then what they show."""
    stated, implied = stated_packets_per_block(cards, shape)
    jumps = Counter(later - earlier for earlier, later in pairwise(sorted(set(packets))))
    if not jumps:
        return stated or implied
    ((usual, n_usual),) = jumps.most_common(1)
    is_steady = len(jumps) == 1 and n_usual > 1
    if stated and (any(j % stated == 0 for j in jumps) or (usual > stated and not is_steady)):
        return stated
    # PKTSIZE means other things to some recorders. Equal jumps are then the step itself.
    if implied and not is_steady and usual % implied == 0:
        return implied
    divisor = math.gcd(*jumps)
    return divisor if 2 * jumps[divisor] >= n_usual or n_usual == 1 else usual


def believed_blocks(
    blocks: Sequence[FoundBlock], step: int, shape: BlockShape, origin: int | None = None
) -> list[FoundBlock]:
    """The blocks whose times are certain, in order of time.

    `origin` is a count at which a sample is known to start. By default most blocks start at one.
    """
    ordered = _without_strays(_without_repeats(blocks), step)
    # Of two blocks that claim the same time, the one on the commoner grid is believed.
    grids = Counter(block.packet % step for block in ordered)
    if origin is None:
        ((origin, _),) = grids.most_common(1)
    kept: list[FoundBlock] = []
    for block in ordered:
        if (block.packet - origin) * shape.stride % step:
            continue  # It would start between two samples.
        if not kept or block.packet - kept[-1].packet >= step:
            kept.append(block)
        elif grids[block.packet % step] > grids[kept[-1].packet % step]:
            kept[-1] = block
    return kept


def order_file(blocks: Sequence[FoundBlock], step: int, shape: BlockShape) -> list[FoundBlock]:
    """The believed blocks of a whole recording. It warns of the others, and of the gaps."""
    name = blocks[0].samples.name
    kept = believed_blocks(blocks, step, shape)
    jumps = [later.packet - earlier.packet for earlier, later in pairwise(kept)]
    for block, jump in zip(kept[1:], jumps, strict=True):
        if jump > MAX_LOST * step:
            raise block.error(f"PKTIDX jumps by {jump:,}, which is over {MAX_LOST:,} blocks")
    if n_dropped := len(blocks) - len(kept):
        cause = "repeats or does not fit among the others"
        warnings.warn(f"{name}: {n_dropped:,} blocks are left out: PKTIDX {cause}", stacklevel=2)
    if n_lost := sum(jumps) / step - len(jumps):
        warnings.warn(f"{name}: {n_lost:,.6g} lost blocks are masked", stacklevel=2)
    return kept


def start_of_stream(blocks: Sequence[FoundBlock], step: int, shape: BlockShape) -> int:
    """The PKTIDX at which a pipe starts, from its first few blocks."""
    packets = [block.packet for block in believed_blocks(blocks, step, shape)]
    have_company = len(packets) > 1 and packets[1] - packets[0] <= MAX_LOST * step
    return packets[0] if have_company else blocks[0].packet


def order_stream(
    blocks: Iterable[FoundBlock], first_packet: int, step: int, shape: BlockShape
) -> Iterator[FoundBlock]:
    """The believed blocks of a pipe, each as soon as no earlier one is awaited."""
    due = first_packet
    latest: list[FoundBlock] = []  # the block that was given last, to judge the next ones by
    waiting: list[FoundBlock] = []
    n_out_of_reach = 0

    def release(n_held: int) -> Iterator[FoundBlock]:
        nonlocal due
        while waiting and (waiting[0].packet == due or len(waiting) > n_held):
            block = waiting.pop(0)
            if block.packet > due:
                warnings.warn(f"{block.samples.name}: lost blocks are masked", stacklevel=2)
            latest[:] = [block]
            due = block.packet + step
            yield block

    for block in blocks:
        n_before = len(waiting)
        if 0 <= block.packet - due <= MAX_LOST * step:
            n_out_of_reach = 0
            believed = believed_blocks([*latest, *waiting, block], step, shape, first_packet)
            waiting[:] = [other for other in believed if other.packet >= due]
        elif block.packet != NO_COUNT:
            n_out_of_reach += 1
        if n_out_of_reach > MAX_STRAY:
            raise block.error(f"PKTIDX jumps from {due:,} to {block.packet:,}, and goes on there")
        if len(waiting) <= n_before:
            cause = "repeats, comes too late or does not fit among the others"
            message = f"{block.samples.name}: blocks are left out whose PKTIDX {cause}"
            warnings.warn(message, stacklevel=2)
        yield from release(N_HELD)
    yield from release(0)


def _without_repeats(blocks: Sequence[FoundBlock]) -> list[FoundBlock]:
    """The first block of each count. Other data under several old counts is another recording."""

    def start_of(block: FoundBlock) -> memoryview:
        return block.samples.cut(0, min(block.samples.n_bytes, 4096)).content()

    firsts: dict[int, FoundBlock] = {}
    n_differing = 0
    for block in blocks:
        first = firsts.setdefault(block.packet, block)
        differs = first is not block and start_of(first) != start_of(block)
        n_differing = n_differing + 1 if differs else 0
        if n_differing > 2:
            raise block.error(
                "PKTIDX has started again, with other samples; split the recordings apart"
            )
    return list(firsts.values())


def _without_strays(blocks: list[FoundBlock], step: int) -> list[FoundBlock]:
    """In order of time, without the lone blocks that a damaged count puts far from the rest."""
    ordered = sorted(blocks, key=lambda block: block.packet)
    for end, neighbour in ((0, 1), (-1, -2)):
        while len(ordered) > 2:
            # The file's own first or last block may lie beyond a long gap.
            reach = MAX_LOST if ordered[end] is blocks[end] else MAX_STRAY
            if abs(ordered[end].packet - ordered[neighbour].packet) <= reach * step:
                break
            blocks = [block for block in blocks if block is not ordered[end]]
            del ordered[end]
    return ordered
