"""Right ascensions and declinations, as people type them."""

import re
import unicodedata

from gpubeam.io.tables.units import SCALES

HOURS = {"h", "hr", "hrs", "hour", "hours", "hourangle", "hms", "hh"}
_FIELD = r"((?:\d+(?:[.,]\d*)?|\.\d+)(?:e[+-]?\d{1,2})?)"
_ANGLE = re.compile(
    rf"([+-]?)\s*{_FIELD}\s*(h|hr|deg|d|°|:)?\s*(?:(?<=\D){_FIELD}\s*[m'′’:]?\s*"
    rf"(?:(?<=\D){_FIELD}\s*(?:s|\"|''|′′|”)?)?)?"
)


def read_angle(text: str, unit: str | None, *, is_right_ascension: bool) -> float:
    """In degrees. A right ascension in several fields is in hours, unless it says otherwise."""
    plain = unicodedata.normalize("NFKC", text).lower().replace("−", "-").replace("–", "-").strip()
    if (found := _ANGLE.fullmatch(plain.lstrip("'"))) is None:
        raise ValueError("must be degrees, or as 05:34:31.9")
    sign, first, mark, *rest = found.groups()
    fields = [float(field.replace(",", ".")) for field in (first, *rest) if field]
    if max(fields[1:], default=0) >= 60 or any(field % 1 for field in fields[:-1]):
        raise ValueError("has minutes or seconds out of range")
    if mark not in (None, ":"):
        unit = mark
    elif unit is None:
        unit = "h" if is_right_ascension and len(fields) > 1 else "deg"
    scale = (
        15.0
        if unit in HOURS and is_right_ascension
        else {"d": 1, "dms": 1, **SCALES["deg"]}.get(unit)
    )
    if scale is None:
        raise ValueError(f"cannot be in {unit!r}")
    degrees = scale * sum(field / 60**place for place, field in enumerate(fields))
    if degrees > (360 if is_right_ascension else 90):
        raise ValueError("is out of range")
    return -degrees if sign == "-" else degrees
