"""What a PSRDADA header says of its samples: their type, and the order of their axes."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS
from gpubeam.dtypes import AnyArray
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.dada import header as dada_header
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.storage import Storage, format_of_components
from gpubeam.io.recordings.timeline import block_length
from gpubeam.names import option
from gpubeam.samples import AXES, NIBBLE_FORMATS, Layout

_LETTERS = {"T": "time", "F": "channel", "P": "pol", "A": "antenna", "S": "antenna"}
_KINDS = {"TWOSCOMPLEMENT": "i", "OFFSETBINARY": "u", "FLOAT": "f", "IEEE754": "f"}
_BYTE_ORDERS = {"": "<", "LITTLE": "<", "LITTLEENDIAN": "<", "BIG": ">", "BIGENDIAN": ">"}
_BOARD_AXES = ("time", "antenna", "channel", "antenna", "pol")


def make_storage(cards: Cards, stated: Description, start: bytes) -> tuple[Storage, int]:
    """The storage, and the samples in one of its blocks. `start` is the first bytes of data."""
    _check_holds_voltages(cards)
    n_bits = abs(cards.integer("NBIT", -64, 64))
    axes = stated.axis_names(())
    # CASM's boards each send all channels of a few antennas.
    is_by_board = "UDP_NANT" in cards.values and (
        axes == _BOARD_AXES or not (axes or "ORDER" in cards.values)
    )
    sizes = _sizes(cards, stated, n_bits, is_by_board)
    axes = AXES if is_by_board else axes or _axes(cards, sizes)
    layout = Layout("complex", axes, *sizes, bool(stated.conjugate))
    if n_bits == 4:
        storage = Storage.of(replace(layout, sample_format=_nibble_format(cards, stated)))
    else:
        component = _component_type(cards, n_bits, start)
        if stated.sample_format not in (None, format_of_components(component)):
            cause = f"NBIT = {n_bits} does not fit the sample format {stated.sample_format}"
            raise cards.error(cause)
        storage = Storage.of_components(layout, component)
    if is_by_board:
        storage = _by_board(cards, storage)
    block_samples = stated.block_samples
    if block_samples is None and storage.axes[0] != "time":
        n_samples, left = divmod(cards.integer("RESOLUTION", 0, 2**62, 0), storage.sample_bytes)
        block_samples = cards.optional("INNER_T", 1, 2**40) or (None if left else n_samples or None)
    return storage, block_length(cards.path, storage, block_samples)


def _check_holds_voltages(cards: Cards) -> None:
    if dada_header.is_mwax(cards):
        raise cards.error(f"this is an MWAX subfile; read it with {option('file_format', 'mwax')}")
    if cards.integer("NDIM", 1, 4, 2) != 2:
        raise cards.error("NDIM must be 2: gpubeam takes complex voltages, not real ones or powers")
    if (state := cards.word("STATE")) not in ("", "ANALYTIC"):
        raise cards.error(f"STATE must be Analytic, for complex voltages; got {state[:40]!r}")
    for key, what in (("NBEAM", "beams"), ("NBIN", "bins of pulse phase")):
        if cards.integer(key, 0, 2**40, 1) > 1:
            raise cards.error(f"{key} says that the file holds {what}, and gpubeam takes antennas")


def _sizes(
    cards: Cards, stated: Description, n_bits: int, is_by_board: bool
) -> tuple[int, int, int]:
    """The numbers of channels, polarizations and antennas."""
    n_channels = stated.n_channels or cards.integer("NCHAN", 1, MAX_CHANNELS, 1)
    n_pol = stated.n_pol or cards.optional("NPOL", 1, 2)
    if n_pol is None:
        raise cards.error(f"NPOL is missing; give {option('n_pol')}")
    if is_by_board and n_bits:
        # CASM's NANT is not reliable, and its RESOLUTION is the size of one time sample.
        per_board = cards.integer("UDP_NANT", 1, MAX_ANTENNAS)
        board_bits = 2 * n_bits * n_channels * per_board * n_pol
        n_boards, left = divmod(8 * cards.integer("RESOLUTION", 0, 2**62, 0), board_bits)
        if n_boards and not left and stated.n_antennas in (None, n_boards * per_board):
            return n_channels, n_pol, n_boards * per_board
    if "NANT" not in cards.values and stated.n_antennas is None:
        warnings.warn(
            f"{cards.path} has no NANT, so it is taken for one antenna; "
            f"{option('n_antennas')} overrules",
            stacklevel=2,
        )
    return n_channels, n_pol, cards.integer("NANT", 1, MAX_ANTENNAS, stated.n_antennas or 1)


def _axes(cards: Cards, sizes: tuple[int, int, int]) -> tuple[str, ...]:
    letters = cards.word("ORDER")
    # In an order such as TAFTP the first T counts the blocks, and the second a block's samples.
    letters = letters[1:] if letters.startswith("T") and letters.count("T") == 2 else letters
    order = tuple(_LETTERS.get(letter, "") for letter in letters)
    long_axes = {name for name, size in zip(AXES[1:], sizes, strict=True) if size > 1}
    if "" not in order and len(set(order)) == len(order) and {"time", *long_axes} <= set(order):
        # Axes of length 1 before the time axis would only ask for a block's length.
        order = tuple(name for name in order if name == "time" or name in long_axes)
        return (*order, *(name for name in AXES if name not in order))
    if len(long_axes) <= 1:
        return AXES
    raise cards.error(
        f"no ORDER names all its axes; give {option('axes')}, such as time,antenna,channel,pol"
    )


def _kind(cards: Cards) -> str | None:
    """NumPy's letter for the type of a real or imaginary part, if the header says it."""
    if cards.integer("NBIT", -64, 64) < 0:
        return "f"
    encoding = cards.word("ENCODING")
    if encoding and encoding not in _KINDS:
        raise cards.error(
            f"ENCODING must be TWOSCOMPLEMENT, OFFSETBINARY or FLOAT, got {encoding[:40]!r}"
        )
    return _KINDS.get(encoding)


def _nibble_format(cards: Cards, stated: Description) -> str:
    prefix = {"i": "int4", "u": "offset4"}.get(_kind(cards) or "", "")
    fitting = [name for name in NIBBLE_FORMATS if name.startswith(prefix)]
    if stated.sample_format is None:
        raise cards.error(
            f"NBIT = 4 does not say how nibbles are packed; give {option('sample_format')} "
            + " or ".join(fitting)
        )
    if stated.sample_format not in NIBBLE_FORMATS:
        raise cards.error(f"NBIT = 4 does not fit the sample format {stated.sample_format}")
    if stated.sample_format not in fitting:
        warnings.warn(
            f"{cards.path}: {option('sample_format', stated.sample_format)} overrules "
            f"ENCODING {cards.word('ENCODING')}",
            stacklevel=2,
        )
    return stated.sample_format


def _component_type(cards: Cards, n_bits: int, start: bytes) -> np.dtype[Any]:
    byte_order = _BYTE_ORDERS.get(cards.word("ENDIAN"))
    if byte_order is None:
        raise cards.error(f"ENDIAN must be LITTLE or BIG, got {cards.word('ENDIAN')[:40]!r}")
    kind = _kind(cards) or ("f" if n_bits >= 32 else "i")
    if n_bits not in ((16, 32, 64) if kind == "f" else (8, 16, 32)):
        raise cards.error(f"NBIT = {n_bits} is not 4, 8, 16 or 32, or 16, 32 or 64 for floats")
    if n_bits == 32 and kind == "i":
        # A header's template often leaves TWOSCOMPLEMENT above floats. Small integers, read as
        # floats, have exponents of all zeros or all ones.
        words = np.frombuffer(start, f"{byte_order}u4", len(start) // 4)
        exponents = words[words << 1 != 0] >> 23 & 0xFF
        if exponents.size and ((exponents > 64) & (exponents < 191)).all():
            message = f"{cards.path}: ENCODING says integers, but the samples are read as floats"
            warnings.warn(f"{message}, which is what they look like", stacklevel=2)
            kind = "f"
    return np.dtype(f"{byte_order}{kind}{n_bits // 8}")


def _by_board(cards: Cards, plain: Storage) -> Storage:
    """(time, board, channel, antenna, pol), given out with the boards' antennas in one row."""
    layout, per_board = plain.layout, cards.integer("UDP_NANT", 1, MAX_ANTENNAS)
    n_boards, left = divmod(layout.n_antennas, per_board)
    if left:
        raise cards.error(f"UDP_NANT = {per_board} does not divide {layout.n_antennas} antennas")

    def convert(stored: AnyArray) -> AnyArray:
        by_channel = plain.convert(stored).swapaxes(1, 2)
        return by_channel.reshape(*by_channel.shape[:2], -1, *by_channel.shape[4:])

    return Storage(
        replace(layout, axes=("time", "channel", "antenna", "pol")),
        plain.dtype,
        ("time", "board", "channel", "antenna", "pol"),
        (1, n_boards, layout.n_channels, per_board, layout.n_pol, *plain.sizes[4:]),
        convert,
    )
