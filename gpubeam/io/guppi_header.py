"""The header of one GUPPI RAW block: 80-byte cards up to END."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from gpubeam.checks import MAX_ANTENNAS
from gpubeam.io.binary import MAX_BLOCK_BYTES
from gpubeam.io.cards import Cards

CARD_BYTES, MAX_CARDS, DIRECT_IO_BYTES = 80, 4096, 512
_VALUE = re.compile(r"\s*(?:'([^']*)'|([^/]*))")


class CutShort(Exception):
    """The file ends inside a header."""


@dataclass(frozen=True)
class BlockShape:
    n_antennas: int
    n_channels: int
    n_times: int
    n_pol: int
    n_bits: int
    overlap: int
    n_bytes: int


def read_cards(file: BinaryIO, path: Path) -> Cards:
    """Reads a header, and leaves the file at the end of its END card."""
    cards = Cards(path, file.tell(), {})
    for index in range(MAX_CARDS):
        card = file.read(CARD_BYTES)
        if len(card) < CARD_BYTES or (index == 0 and not any(card) and _is_zero_to_end(file)):
            raise CutShort
        text = card.decode("latin-1")
        if text.rstrip(" \0") == "END":
            return cards
        key, equals, value = text.partition("=")
        if not (text.isascii() and text.rstrip("\0").isprintable() and text.strip("\0")):
            place = cards.offset + index * CARD_BYTES
            raise cards.error(f"no END card comes before byte {place}, which is not text")
        if equals and (found := _VALUE.match(value.rstrip("\0"))):
            cards.values[key.strip().upper()] = (found[1] or found[2] or "").strip()
    raise cards.error(f"there is no END among its first {MAX_CARDS} cards")


def _is_zero_to_end(file: BinaryIO) -> bool:
    """A recorder that stops early can leave the space that it reserved."""
    while data := file.read(2**20):
        if data.count(0) < len(data):
            return False
    return True


def padded(n_bytes: int, cards: Cards) -> int:
    return n_bytes + -n_bytes % DIRECT_IO_BYTES if cards.number("DIRECTIO") else n_bytes


def block_shape(cards: Cards) -> BlockShape:
    n_bytes = cards.integer("BLOCSIZE", 1, MAX_BLOCK_BYTES)
    n_antennas, n_inputs = (
        cards.integer("NANTS", 1, MAX_ANTENNAS, 1),
        cards.integer("OBSNCHAN", 1, 2**30),
    )
    n_pol, n_bits = cards.integer("NPOL", 1, 4, 2), cards.integer("NBITS", 1, 64, 8)
    if n_pol == 3 or n_bits not in (4, 8, 16):
        raise cards.error(f"NPOL must be 1, 2 or 4 and NBITS 4, 8 or 16, got {n_pol} and {n_bits}")
    if n_inputs % n_antennas:
        raise cards.error(f"OBSNCHAN = {n_inputs} is not a multiple of NANTS = {n_antennas}")
    if cards.values.get("PKTFMT", "").upper() == "SIMPLE":
        raise cards.error("PKTFMT = 'SIMPLE' stores time first, which gpubeam does not read")
    n_pol = min(n_pol, 2)
    n_times, left = divmod(n_bytes, n_inputs * n_pol * n_bits // 4)
    if left:
        raise cards.error(f"BLOCSIZE = {n_bytes} is not a whole number of time samples")
    overlap = cards.integer("OVERLAP", 0, n_times - 1, 0)
    return BlockShape(n_antennas, n_inputs // n_antennas, n_times, n_pol, n_bits, overlap, n_bytes)


def format_cards(values: dict[str, str | int | float]) -> bytes:
    texts = {key: f"'{v:<8}'" if isinstance(v, str) else f"{v!r:>20}" for key, v in values.items()}
    cards = [f"{key:<8}= {text}" for key, text in texts.items()] + ["END"]
    return "".join(card.ljust(CARD_BYTES) for card in cards).encode("ascii")
