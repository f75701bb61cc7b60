"""The 4096 bytes of text that head a PSRDADA file or stream."""

import importlib.util
from datetime import datetime
from decimal import Decimal
from fractions import Fraction

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.instant import Instant, calendar_time
from gpubeam.geometry.site import earth_centred_positions
from gpubeam.io.outputs.angles import sexagesimal
from gpubeam.io.outputs.stored import Heading

HEADER_BYTES = 4096


def format_header(keys: dict[str, object]) -> bytes:
    first = {
        "HEADER": "DADA",
        "HDR_VERSION": "1.0",
        "HDR_SIZE": HEADER_BYTES,
        "DADA_VERSION": "1.0",
    }
    text = "".join(f"{key:<16} {value}\n" for key, value in (first | keys).items())
    return text.encode("ascii").ljust(HEADER_BYTES, b"\0")


def one_word(name: str) -> str:
    """Readers stop at a space or a #, and a newline would start a key."""
    escaped = name.encode("ascii", "backslashreplace").decode()
    return "".join(c if c.isprintable() and c not in " #" else "_" for c in escaped)[:63]


def time_keys(heading: Heading) -> dict[str, object]:
    """Without a known time, the recording is said to start at Unix time 0."""
    start = heading.start or Instant(Fraction(0)) + heading.delay
    date, picoseconds = calendar_time(start, 12)
    midnight = date.replace(hour=0, minute=0, second=0)
    into_day = (date - midnight).seconds + Decimal(picoseconds) / 10**12
    day = (midnight - datetime(1858, 11, 17)).days
    return {
        "UTC_START": date.isoformat("-"),
        "PICOSECONDS": picoseconds,
        "MJD_START": f"{day + into_day / _day_length(date):.18f}",
        "OBS_OFFSET": 0,
    }


def _day_length(date: datetime) -> int:
    """baseband reads MJD_START with astropy, for which a day with a leap second is longer."""
    may_leap = (date.month, date.day) in ((6, 30), (12, 31))
    if not may_leap or importlib.util.find_spec("erfa") is None:
        return 86400
    leaps = importlib.import_module("erfa").leap_seconds.get()
    following = (date.year + date.month // 12, date.month % 12 + 1)
    return 86400 + any(
        (leap["year"], leap["month"]) == following for leap in leaps if leap["year"] > 1971
    )


def array_keys(heading: Heading) -> dict[str, object]:
    """The feeds, the phase centre and the reference point, as far as they are known."""
    beams, point = heading.beams, heading.reference_point
    keys: dict[str, object] = {}
    if heading.feeds is not None:
        keys["BASIS"] = heading.feeds.capitalize()
    if beams.phase_centre is not None:
        keys["PHASE_CENTRE"] = "{:.8f},{:.8f}".format(*beams.phase_centre)
    if point is not None:
        keys["REFERENCE_ENU"] = _in_millimetre_steps(point)
    if point is not None and beams.site is not None:
        keys["REFERENCE_ITRF"] = _in_millimetre_steps(earth_centred_positions(beams.site, point))
    return keys


def _in_millimetre_steps(metres: FloatArray) -> str:
    return ",".join(f"{value:z.3f}" for value in metres)


def source_keys(heading: Heading, beam: int) -> dict[str, object]:
    keys: dict[str, object] = {"SOURCE": one_word(heading.beam_name(beam))}
    if heading.equatorial is not None:
        ra, dec = heading.equatorial[beam]
        _, hours, minutes, seconds = sexagesimal(ra % 360 / 15, 4)
        keys["RA"] = f"{hours % 24:02d}:{minutes:02d}:{seconds:07.4f}"
        keys["DEC"] = "{}{:02d}:{:02d}:{:06.3f}".format(*sexagesimal(dec, 3))
    return keys
