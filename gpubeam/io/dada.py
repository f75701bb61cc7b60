"""PSRDADA recordings."""

import warnings
from datetime import datetime
from pathlib import Path

from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS
from gpubeam.formats import AXES, Layout, storage_dtype
from gpubeam.io.binary import body_reader, bytes_per_sample
from gpubeam.io.cards import Cards
from gpubeam.io.recording import Description, Header, Recording, band, choose, make_recording

USUAL_HEADER_BYTES, MAX_HEADER_BYTES = 4096, 2**20
_SAMPLE_FORMATS = {8: "int8", 16: "int16", 32: "complex"}
_LETTERS = {"T": "time", "F": "channel", "P": "pol", "A": "antenna", "S": "antenna"}


def _parse(path: Path, content: bytes) -> Cards:
    lines = content.partition(b"\0")[0].decode("latin-1").splitlines()
    pairs = [line.partition("#")[0].split(None, 1) for line in lines]
    # In reverse, so that the first of a repeated key holds, as in PSRDADA's own reader.
    return Cards(path, 0, {p[0].upper(): p[1].strip() for p in reversed(pairs) if len(p) == 2})


def read_header(path: Path) -> tuple[Cards, int]:
    with path.open("rb") as file:
        content = file.read(MAX_HEADER_BYTES)
    usual = _parse(path, content[:USUAL_HEADER_BYTES])
    n_bytes = usual.integer("HDR_SIZE", 16, MAX_HEADER_BYTES, USUAL_HEADER_BYTES)
    if len(content) < n_bytes:
        raise usual.error(f"the header has {n_bytes:,} bytes, and the whole file {len(content):,}")
    return _parse(path, content[:n_bytes]), n_bytes


def _axes(cards: Cards, sizes: tuple[int, int, int]) -> tuple[str, ...]:
    if sum(size > 1 for size in sizes) <= 1:
        return AXES
    order = tuple(_LETTERS.get(letter, "") for letter in cards.values.get("ORDER", "").upper())
    needed = {"time", *(name for name, size in zip(AXES[1:], sizes, strict=True) if size > 1)}
    if "" in order or len(set(order)) < len(order) or not needed <= set(order):
        raise cards.error(
            "no ORDER names all its axes; give --axes, such as time,antenna,channel,pol"
        )
    return (*order, *(name for name in AXES if name not in order))


def _start_mjd(cards: Cards) -> float | None:
    text = cards.values.get("UTC_START", "")
    if not text[:1].isdigit():
        return None
    try:
        start = datetime.fromisoformat(f"{text[:10]}T{text[11:]}").replace(tzinfo=None)
    except ValueError:
        raise cards.error(f"UTC_START must be as 2024-06-27-17:32:27, got {text[:40]!r}") from None
    seconds = (start - datetime(1858, 11, 17)).total_seconds()
    return (seconds + (cards.number("PICOSECONDS") or 0) * 1e-12) / 86400


def open_dada(path: Path, stated: Description) -> Recording:
    cards, offset = read_header(path)
    n_bits = cards.integer("NBIT", 1, 64)
    if cards.integer("NDIM", 1, 4, 2) != 2:
        raise cards.error("NDIM must be 2: gpubeam takes complex voltages, not real ones or powers")
    sample_format = stated.sample_format or _SAMPLE_FORMATS.get(n_bits)
    if sample_format is None:
        cause = (
            "does not say how nibbles are packed; give --sample-format"
            if n_bits == 4
            else "is not 4, 8, 16 or 32"
        )
        raise cards.error(f"NBIT = {n_bits} {cause}")
    sizes = (
        choose(
            str(path), "--channels", stated.n_channels, cards.integer("NCHAN", 1, MAX_CHANNELS, 1)
        ),
        choose(str(path), "--n-pol", stated.n_pol, cards.optional("NPOL", 1, 2)),
        cards.integer("NANT", 1, MAX_ANTENNAS, stated.n_antennas),
    )
    layout = Layout(
        sample_format, stated.axes or _axes(cards, sizes), *sizes, bool(stated.conjugate)
    )
    dtype = storage_dtype(sample_format)
    sample_bytes = bytes_per_sample(layout, dtype)
    if 4 * sample_bytes != n_bits * sizes[0] * sizes[1] * sizes[2]:
        raise cards.error(f"NBIT = {n_bits} does not fit the sample format {sample_format}")

    centre, whole, microseconds = (cards.number(key) for key in ("FREQ", "BW", "TSAMP"))
    width = whole * 1e6 / sizes[0] if whole else None
    frequencies = None
    if centre is not None and (width or sizes[0] == 1):
        frequencies = band(centre * 1e6, width or 0, sizes[0])
    if width is not None and width < 0 and stated.conjugate is None:
        message = (
            f"{path}: BW is negative, and the samples are taken as they are; --conjugate overrules"
        )
        warnings.warn(message, stacklevel=2)
    seconds, start = microseconds and microseconds * 1e-6, _start_mjd(cards)
    if start is not None:
        earlier = cards.integer("OBS_OFFSET", 0, 2**62, 0) / sample_bytes
        start += earlier * (seconds or (1 / abs(width) if width else 0)) / 86400

    n_bytes, promised = path.stat().st_size - offset, cards.integer("FILE_SIZE", 0, 2**62, 0)
    if promised > n_bytes:
        warnings.warn(
            f"{path} holds {n_bytes:,} of the {promised:,} bytes in its FILE_SIZE", stacklevel=2
        )
    elif 0 < promised < n_bytes:
        with path.open("rb") as file:
            file.seek(offset + promised)
            if b"HDR_SIZE" in file.read(USUAL_HEADER_BYTES):
                raise cards.error(
                    f"a second header follows at byte {offset + promised}; split the file there"
                )
    body = body_reader(path, offset, n_bytes, layout, dtype, stated.block_samples)
    return make_recording(
        str(path), (path,), layout, Header(frequencies, width, seconds, start), stated, *body
    )
