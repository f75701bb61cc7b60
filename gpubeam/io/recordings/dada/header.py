"""A PSRDADA header, and what its keys say of the band and the time."""

import math
import re
import warnings
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from gpubeam.geometry.instant import DAY, Instant, as_instant
from gpubeam.io.containers import first_bytes
from gpubeam.io.recordings import observing
from gpubeam.io.recordings.cards import Cards
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.recording import Header
from gpubeam.names import option

USUAL_HEADER_BYTES, MAX_HEADER_BYTES = 4096, 2**20
USUAL_KEY = re.compile(rb"^(HDR_SIZE|HDR_VERSION|UTC_START)\s", re.M)
MJD_ROUNDING = 1e-10  # days by which a recorder that works in floats may be off
_OTHER_NAMES = {"NANTS": "NANT", "OFFSET": "OBS_OFFSET"}


def parse(path: Path | str, content: bytes) -> Cards:
    lines = content.partition(b"\0")[0].decode("latin-1").splitlines()
    pairs = [line.partition("#")[0].split(None, 1) for line in lines]
    # In reverse, so that the first of a repeated key holds, as in PSRDADA's own reader.
    values = {pair[0].upper(): pair[1].strip() for pair in reversed(pairs) if len(pair) == 2}
    values = {key: value for key, value in values.items() if value.lower() != "unset"}
    renamed = {name: values[other] for other, name in _OTHER_NAMES.items() if other in values}
    return Cards(path, 0, renamed | values)


def header_size(path: Path | str, start: bytes) -> int:
    usual = parse(path, start[:USUAL_HEADER_BYTES])
    return usual.integer("HDR_SIZE", 16, MAX_HEADER_BYTES, USUAL_HEADER_BYTES)


def read_header(path: Path) -> tuple[Cards, int]:
    """The header, and its size in bytes."""
    n_bytes = header_size(path, first_bytes(path, USUAL_HEADER_BYTES))
    content = first_bytes(path, n_bytes)
    cards = parse(path, content)
    if len(content) < n_bytes:
        raise cards.error(f"the header has {n_bytes:,} bytes, and the whole file {len(content):,}")
    return cards, n_bytes


def is_mwax(cards: Cards) -> bool:
    return {"NINPUTS", "NTIMESAMPLES"} <= cards.values.keys()


def read_epoch(cards: Cards) -> Instant | None:
    """The time at which OBS_OFFSET is zero: UTC_START with PICOSECONDS, or else MJD_START."""
    has_mjd = cards.values.get("MJD_START", "")[:1].isdigit()
    mjd = cards.exact("MJD_START") if has_mjd else None
    start = _read_utc_start(cards)
    if start is None:
        return Instant.from_mjd(mjd) if mjd else None
    epoch = start + cards.fraction("PICOSECONDS") / 10**12
    if mjd:
        _warn_if_apart(cards, mjd, epoch)
    return epoch


def _read_utc_start(cards: Cards) -> Instant | None:
    """Recorders write it as a date, or in Unix seconds."""
    text = cards.values.get("UTC_START", "")
    if not text[:1].isdigit():
        return None
    if re.fullmatch(r"\d{1,12}(\.\d*)?", text, re.ASCII):
        seconds = cards.fraction("UTC_START")
        return Instant(seconds) if seconds else None
    try:
        return as_instant("UTC_START", f"{text[:10]}T{text[11:] or '00'}")
    except ValueError:
        raise cards.error(f"UTC_START must be as 2024-06-27-17:32:27, got {text[:40]!r}") from None


def _warn_if_apart(cards: Cards, mjd: Decimal, epoch: Instant) -> None:
    """Warns if MJD_START differs from UTC_START by more than its digits explain."""
    last_digit = 10.0 ** min(0, int(mjd.as_tuple().exponent))
    allowed = (last_digit + MJD_ROUNDING) * DAY
    # On a day that may end in a leap second, astropy's MJD is up to a second behind.
    if cards.values["UTC_START"][5:10] in ("06-30", "12-31"):
        allowed += 1
    apart = float(Instant.from_mjd(mjd) - epoch)
    if abs(apart) > allowed:
        warnings.warn(
            f"{cards.path}: MJD_START is {apart:.6g} s from UTC_START; "
            f"using UTC_START, and {option('start_mjd')} overrules",
            stacklevel=2,
        )


def make_header(
    cards: Cards, n_channels: int, stated: Description, samples_before: Fraction
) -> Header:
    oversampling = _oversampling(cards)
    centre, width = _band(cards, n_channels)
    seconds = cards.fraction("TSAMP") / 10**6 or None
    if seconds and width and math.isclose(abs(width) * seconds * oversampling, 1e-6, rel_tol=0.01):
        seconds *= 10**6
        warnings.warn(f"{cards.path}: TSAMP is taken as seconds, to fit BW", stacklevel=2)
    is_stated = stated.channel_width is not None or stated.sample_time is not None
    if seconds and width and not is_stated and abs(width) * seconds > 1.01:
        warnings.warn(
            f"{cards.path}: BW gives channels of {abs(width):g} Hz, which TSAMP is too long to "
            f"sample; {option('channel_width')} and {option('sample_time')} overrule",
            stacklevel=2,
        )
    if width is not None and width < 0 and stated.conjugate is None:
        warnings.warn(
            f"{cards.path}: BW is negative, and the samples are taken as they are; "
            f"{option('conjugate', True)} overrules",
            stacklevel=2,
        )
    return Header(
        centre=centre,
        channel_width=width,
        feeds=observing.read_feeds(cards),
        phase_centre=observing.read_phase_centre(cards),
        hint_of_phasing=observing.read_hint_of_phasing(cards),
        sample_time=seconds,
        oversampling=oversampling,
        epoch=read_epoch(cards) if stated.start_time is None else None,
        samples_before=samples_before,
    )


def _oversampling(cards: Cards) -> Fraction:
    text = cards.values.get("OS_FACTOR", "1")
    found = re.fullmatch(r"(\d{1,9}(?:\.\d*)?)\s*(?:/\s*([1-9]\d{0,8}))?", text, re.ASCII)
    if found is None or not float(found[1]):
        raise cards.error(f"OS_FACTOR must be a ratio such as 32/27, got {text[:40]!r}")
    return Fraction(found[1][:40]) / int(found[2] or 1)


def _band(cards: Cards, n_channels: int) -> tuple[float | None, float | None]:
    """The band's centre and the channels' width, in Hz."""
    first = cards.optional("CHAN0_IDX", 0, 2**30)
    is_share = first is not None and {"OBS_FREQ", "OBS_BW", "OBS_NCHAN"} <= cards.values.keys()
    centre, whole = (cards.number("OBS_" * is_share + key) for key in ("FREQ", "BW"))
    # The format says MHz, and MeerKAT writes Hz. No band is at a million MHz, or nearly as wide.
    is_in_hertz = abs(centre or 0) >= 1e6
    centre = centre and centre * (1 if is_in_hertz else 1e6)
    if not whole:
        return centre, None
    whole *= 1 if abs(whole) >= (1e4 if is_in_hertz else 1e5) else 1e6
    n_all = cards.integer("OBS_NCHAN", 1, 2**30) if is_share else n_channels
    if first is not None and not is_share:
        n_all = round(abs(whole) * (cards.number("TSAMP") or 0) * 1e-6)
        is_share = n_all >= first + n_channels > n_channels or n_all > n_channels
    if not is_share or first is None or centre is None:
        return centre, whole / n_channels
    # These are some channels of MeerKAT's whole band, whose channel 0 is centred on its edge.
    width = whole / n_all
    return centre - whole / 2 + (first + (n_channels - 1) / 2) * width, width
