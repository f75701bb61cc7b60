"""Puts GUPPI RAW blocks at their times, by the packet count PKTIDX of each."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.guppi.header import BlockShape
from gpubeam.io.recordings.timeline import MAX_LOST

# A block out of order, and more blocks than this from all others, has a damaged count.
MAX_STRAY = 16


class FoundBlock(NamedTuple):
    path: Path
    header: int  # byte offsets
    header_end: int  # before any padding
    data: int
    packet: int  # PKTIDX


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


def order_blocks(blocks: Sequence[FoundBlock], step: int, shape: BlockShape) -> list[FoundBlock]:
    """The blocks whose times are certain, in order of time. `step` is the packets in each."""
    name = blocks[0].path
    ordered = _without_strays(_without_repeats(blocks, shape), step)
    # Of two blocks that claim the same time, the one on the commoner grid is believed.
    grids = Counter(block.packet % step for block in ordered)
    ((usual_grid, _),) = grids.most_common(1)
    kept: list[FoundBlock] = []
    for block in ordered:
        if (block.packet - usual_grid) * shape.stride % step:
            continue  # It would start between two samples.
        if not kept or block.packet - kept[-1].packet >= step:
            kept.append(block)
        elif grids[block.packet % step] > grids[kept[-1].packet % step]:
            kept[-1] = block
    jumps = [later.packet - earlier.packet for earlier, later in pairwise(kept)]
    for block, jump in zip(kept[1:], jumps, strict=True):
        if jump > MAX_LOST * step:
            cause = f"PKTIDX jumps by {jump:,}, which is over {MAX_LOST:,} blocks"
            raise Cards(block.path, block.header, {}).error(cause)
    if n_dropped := len(blocks) - len(kept):
        cause = "repeats or does not fit among the others"
        warnings.warn(f"{name}: {n_dropped:,} blocks are left out: PKTIDX {cause}", stacklevel=2)
    if n_lost := sum(jumps) / step - len(jumps):
        warnings.warn(f"{name}: {n_lost:,.6g} lost blocks are masked", stacklevel=2)
    return kept


def _without_repeats(blocks: Sequence[FoundBlock], shape: BlockShape) -> list[FoundBlock]:
    """The first block of each count. Other data under several old counts is another recording."""

    def start_of(block: FoundBlock) -> bytes:
        count = min(shape.n_bytes, 4096)
        return np.fromfile(block.path, np.uint8, count, offset=block.data).tobytes()

    firsts: dict[int, FoundBlock] = {}
    n_differing = 0
    for block in blocks:
        first = firsts.setdefault(block.packet, block)
        differs = first is not block and start_of(first) != start_of(block)
        n_differing = n_differing + 1 if differs else 0
        if n_differing > 2:
            raise Cards(block.path, block.header, {}).error(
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
