"""The header of one GUPPI RAW block: 80-byte cards up to END."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np

from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS
from gpubeam.geometry.instant import Instant
from gpubeam.io.recordings import observing
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Header
from gpubeam.io.recordings.storage import MAX_BLOCK_BYTES, Storage, format_of_components
from gpubeam.names import option
from gpubeam.samples import NIBBLE_FORMATS, Layout

CARD_BYTES, MAX_CARDS, DIRECT_IO_BYTES = 80, 4096, 512
GUPPI_AXES = ("antenna", "channel", "time", "pol")
SAMPLE_FORMATS = {4: "int4-real-high", 8: "int8", 16: "int16"}
FIRST_CARD = re.compile(rb"[A-Z][A-Z0-9_ -]{7}=[ -~]{71}")
_VALUE = re.compile(r"\s*(?:'([^']*)'|([^/]*))")
# The cards that say what the samples mean, and so must be the same in every block.
_CONSTANT = (
    *("BLOCSIZE", "NANTS", "OBSNCHAN", "NPOL", "NBITS", "OVERLAP"),
    *("OBSFREQ", "OBSBW", "TBIN", "SYNCTIME"),
)


@dataclass(frozen=True)
class BlockShape:
    n_antennas: int
    n_channels: int
    n_times: int
    n_pol: int
    n_bits: int
    overlap: int  # samples at a block's end that the next block repeats
    n_bytes: int

    @property
    def stride(self) -> int:
        """Samples from the start of one block to that of the next."""
        return self.n_times - self.overlap


def read_cards(read: Callable[[int], bytes], path: Path | str, offset: int) -> tuple[Cards, int]:
    """The header that `read` gives next, and its size in bytes up to the end of the END card."""
    cards = Cards(path, offset, {})
    for index in range(MAX_CARDS):
        card = read(CARD_BYTES)
        if len(card) < CARD_BYTES:
            raise cards.error("the file ends before an END card")
        text = card.decode("latin-1")
        if text.rstrip(" \0") == "END":
            return cards, (index + 1) * CARD_BYTES
        if not is_card(card):
            place = offset + index * CARD_BYTES
            raise cards.error(f"no END card comes before byte {place}, which is not text")
        key, equals, value = text.partition("=")
        if equals and (found := _VALUE.match(value.rstrip("\0"))):
            cards.values[key.strip().upper()] = (found[1] or found[2] or "").strip()
    raise cards.error(f"there is no END among its first {MAX_CARDS} cards")


def is_card(card: bytes) -> bool:
    return re.fullmatch(rb"[ -~]+\0*", card) is not None


def format_cards(values: dict[str, str | int | float]) -> bytes:
    texts = {key: f"'{v:<8}'" if isinstance(v, str) else f"{v!r:>20}" for key, v in values.items()}
    cards = [f"{key:<8}= {text}" for key, text in texts.items()] + ["END"]
    return "".join(card.ljust(CARD_BYTES) for card in cards).encode("ascii")


def padded(n_bytes: int, cards: Cards) -> int:
    return n_bytes + -n_bytes % DIRECT_IO_BYTES if cards.number("DIRECTIO") else n_bytes


def check_same(first: Cards, cards: Cards) -> None:
    for key in _CONSTANT:
        if key in cards.values and cards.number(key) != first.number(key):
            raise cards.error(
                f"{key} changes from {first.values.get(key)!r} to {cards.values[key][:40]!r}"
            )


def block_shape(cards: Cards) -> BlockShape:
    n_bytes = cards.integer("BLOCSIZE", 1, MAX_BLOCK_BYTES)
    n_antennas = cards.integer("NANTS", 1, MAX_ANTENNAS, 1)
    n_inputs = cards.integer("OBSNCHAN", 1, 2**30)
    n_pol, n_bits = cards.integer("NPOL", 1, 4, 2), cards.integer("NBITS", 1, 64, 8)
    if n_pol == 3 or n_bits not in ((16, 32, 64) if _is_float(cards) else (4, 8, 16)):
        raise cards.error(
            "NPOL must be 1, 2 or 4 and NBITS 4, 8 or 16, or with DATATYPE = 'FLOAT' 16, 32 or "
            f"64; got {n_pol} and {n_bits}"
        )
    if cards.optional("NBEAMS", -1, 2**30) not in (None, -1, 0, n_antennas):
        raise cards.error("NBEAMS says that the file holds beams, and gpubeam takes antennas")
    if n_inputs % n_antennas:
        raise cards.error(f"OBSNCHAN = {n_inputs} is not a multiple of NANTS = {n_antennas}")
    if n_inputs // n_antennas > MAX_CHANNELS:
        raise cards.error(f"OBSNCHAN gives over {MAX_CHANNELS:,} channels")
    if cards.word("PKTFMT") in ("SIMPLE", "VDIF"):
        raise cards.error(
            f"PKTFMT = {cards.word('PKTFMT')!r} stores samples in a way that gpubeam does not read"
        )
    n_pol = min(n_pol, 2)
    n_times, left = divmod(n_bytes, n_inputs * n_pol * n_bits // 4)
    if left:
        raise cards.error(f"BLOCSIZE = {n_bytes} is not a whole number of time samples")
    overlap = cards.integer("OVERLAP", 0, n_times - 1, 0)
    return BlockShape(n_antennas, n_inputs // n_antennas, n_times, n_pol, n_bits, overlap, n_bytes)


def _is_float(cards: Cards) -> bool:
    kind = cards.word("DATATYPE")
    if kind not in ("", "INTEGER", "INT", "FLOAT"):
        raise cards.error(f"DATATYPE must be 'INTEGER' or 'FLOAT', got {kind[:40]!r}")
    return kind == "FLOAT"


def make_storage(
    cards: Cards, shape: BlockShape, width: float | None, stated: Description
) -> Storage:
    conjugate = (width or 0) < 0 if stated.conjugate is None else stated.conjugate
    if conjugate and stated.conjugate is None:
        warnings.warn(
            f"{cards.path}: OBSBW is negative, so the samples are taken as conjugated; "
            f"{option('conjugate', False)} overrules",
            stacklevel=2,
        )
    component = np.dtype(f"<{'f' if _is_float(cards) else 'i'}{max(1, shape.n_bits // 8)}")
    fitting = NIBBLE_FORMATS if shape.n_bits == 4 else (format_of_components(component),)
    usual = SAMPLE_FORMATS[4] if shape.n_bits == 4 else fitting[0]
    sample_format = stated.sample_format or usual
    if sample_format not in fitting:
        raise cards.error(f"NBITS = {shape.n_bits} does not fit the sample format {sample_format}")
    sizes = shape.n_channels, shape.n_pol, shape.n_antennas
    layout = Layout(sample_format, stated.axis_names(GUPPI_AXES), *sizes, conjugate)
    return Storage.of(layout) if shape.n_bits == 4 else Storage.of_components(layout, component)


def channel_width(cards: Cards, shape: BlockShape) -> float | None:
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


def make_header(
    cards: Cards,
    shape: BlockShape,
    width: float | None,
    first_packet: int | None,
    packets_per_block: int | None,
) -> Header:
    """Packets count from SYNCTIME if there is one. Otherwise STT_* is the time of PKTSTART."""
    epoch, epoch_packet = None, 0
    if first_packet is not None and (synchronized := cards.fraction("SYNCTIME")):
        epoch = Instant(synchronized)
    elif day := cards.fraction("STT_IMJD"):
        epoch = Instant.from_mjd(day) + cards.fraction("STT_SMJD") + cards.fraction("STT_OFFS")
        epoch_packet = cards.integer("PKTSTART", 0, 2**63, 0)
    n_packets = 0 if first_packet is None else first_packet - epoch_packet
    if epoch is not None and n_packets and packets_per_block is None:
        warnings.warn(
            f"{cards.path}: no PIPERBLK says how long a packet is, so the recording may start "
            f"later than its header's time; {option('start_mjd')} states it",
            stacklevel=2,
        )
    centre = cards.number("OBSFREQ")
    return Header(
        centre=None if centre is None else centre * 1e6,
        channel_width=width,
        feeds=observing.read_feeds(cards),
        phase_centre=observing.read_phase_centre(cards),
        hint_of_phasing=observing.read_hint_of_phasing(cards),
        sample_time=cards.fraction("TBIN") or None,
        epoch=epoch,
        samples_before=Fraction(n_packets * shape.stride, packets_per_block)
        if packets_per_block
        else 0,
    )
