"""The units that a table states, in its headings or in the text around it."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpubeam.io.tables.cells import Cells, read_headings
from gpubeam.io.tables.numbers import BadLine

_PREFIXES = {"": 1.0, "kilo": 1e3, "centi": 1e-2, "milli": 1e-3}
# In metres, in degrees, and as direction cosines.
SCALES: dict[str, dict[str, float]] = {
    "m": {
        **{"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "dm": 0.1},
        **{p + m: s for p, s in _PREFIXES.items() for m in ("meter", "metre", "meters", "metres")},
        **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
        **dict.fromkeys(("inch", "inches"), 0.0254),
        **dict.fromkeys(("yd", "yard", "yards"), 0.9144),
    },
    "deg": {
        **dict.fromkeys(("deg", "degs", "degree", "degrees", "°"), 1),
        **dict.fromkeys(("rad", "rads", "radian", "radians"), 180 / math.pi),
        **dict.fromkeys(("arcmin", "arcminutes"), 1 / 60),
        **dict.fromkeys(("arcsec", "arcseconds"), 1 / 3600),
        "mrad": 0.18 / math.pi,
    },
    "cosine": dict.fromkeys(("cosine", "cosines", "cos"), 1),
}
# Units of each kind that are refused.
_FOREIGN = {
    "m": {"wavelength", "wavelengths", "lambda", "ns", "nanoseconds", "um", "mi", "miles"},
    "deg": {"turns", "grad", "gon", "hours", "hourangle", "mas"},
    "cosine": set(SCALES["deg"]),
}
_ALL = {unit for units in (*SCALES.values(), *_FOREIGN.values()) for unit in units}
# A unit that follows one of these words is not that of our columns.
_OTHER_SUBJECTS = {
    *("diam", "diameter", "diameters", "radius", "size", "cable", "cables", "delay", "delays"),
    *("error", "errors", "accuracy", "accurate", "precision", "tolerance", "uncertainty"),
    *("latitude", "longitude", "lat", "lon", "width", "from", "originally", "nearest", "not"),
}
# Columns with these names are what a table is about, and so do not claim a unit for themselves.
_GENERAL = {"antenna", "ant", "station", "dish", "beam", "source", "tile", "element"}
_TOKEN = re.compile(r"\d[\d.,]*[\s-]*[^\W\d_]*°?|[^\W\d_]+|°")


def is_unit_row(cells: Sequence[str]) -> bool:
    words = [cell.lower().strip("()[]-# ") for cell in cells]
    return any(w in _ALL for w in words) and all(
        w in _ALL or w in ("", "unit", "units") for w in words
    )


def scale_of(unit: str, kind: str, name: str, line: int) -> float:
    if (scale := SCALES[kind].get(unit.lower().strip("()[] ") if unit != "Mm" else "")) is None:
        raise BadLine(line, f"{name} must be in {kind}, not {unit[:40]!r}")
    return scale


def column_scales(path: Path, table: Cells, places: Sequence[int], kind: str) -> list[float]:
    """What turns each of these columns into `kind`: "m", "deg" or "cosine"."""
    names = [table.headings[place].name for place in places]
    own = [table.headings[place].unit for place in places]
    said: list[dict[float, int]] = [{} for _ in names]  # each scale, with a line that gives it
    for line, text in table.notes:
        for name, word in _statements(line, text, table, names, kind):
            said[names.index(name)].setdefault(scale_of(word, kind, name, line), line)

    scales = []
    for name, unit, others in zip(names, own, said, strict=True):
        if unit is None and len(others) > 1:
            first, second, *_ = others.values()
            raise BadLine(second, f"this and line {first} give {name} different units")
        scale = next(iter(others), 1.0)
        scale = scale if unit is None else scale_of(unit, kind, name, table.header_line)
        for other, line in others.items():
            if other != scale or (unit is None and scale != 1):
                how = "which is obeyed" if other == scale else "and its heading overrules that"
                message = f"{path}, line {line} gives {name} a unit of {other:.6g} {kind}, {how}"
                warnings.warn(message, stacklevel=2)
        scales.append(scale)
    if scales[-1] != 1 and own[-1] and not any(own[:-1]) and not any(said[:-1]):
        doubt = f"{own[-1]} may be the unit of {names[-1]} or of all; give each column its own"
        if table.delimiter == " ":
            raise BadLine(table.header_line, doubt)
        warnings.warn(f"{path}: {doubt}. It is taken for {names[-1]} alone", stacklevel=2)
    return scales


def _statements(
    line: int, text: str, table: Cells, names: list[str], kind: str
) -> Iterator[tuple[str, str]]:
    """Each column to which a line of text gives a unit, with that unit."""
    units, text = SCALES[kind].keys() | _FOREIGN[kind], text.lower()
    if kind == "cosine" and any(heading.name == "azimuth" for heading in table.headings):
        units = set(SCALES[kind])
    words = [word for word in _TOKEN.findall(text) if not word[0].isdigit()]  # not "21 cm"
    if is_unit_row(words):
        listed = [word for word in words if word in units]
        if len(set(listed)) > 1 and len(listed) != len(names):
            raise BadLine(line, "it is not plain which column has which of these units")
        in_order = sorted(names, key=[heading.name for heading in table.headings].index)
        yield from zip(in_order, listed * len(names), strict=False)
        return
    declared = re.match(r"\W*units?\s*[:=]\s*['\"]?([a-z]+)\W*$", text)
    if declared and declared[1] not in _ALL | {"si", "none"}:
        raise BadLine(line, f"the unit {declared[1][:40]!r} is not one that gpubeam knows")

    # A unit belongs to the columns named since the last unit, or to all if none was.
    other_columns = {name for name, _ in table.headings} - {*names, "name", "unit", "units"}
    subjects: list[str] = []
    for word in words:
        name = read_headings([word])[0].name
        name = dict(zip("xyz", names, strict=False)).get(name, name)
        name = {"e": "east", "n": "north", "u": "up"}.get(name, name)
        if word in units:
            own = [subject for subject in subjects if subject in names]
            if own or not subjects:
                yield from ((subject, word) for subject in own or names)
            subjects = []
        elif name in names:
            subjects.append(name)
        elif word in _OTHER_SUBJECTS or (
            name in other_columns and len(name) > 2 and name not in _GENERAL
        ):
            subjects = [word]
        elif word in ("positions", "coordinates", "offsets", "angles", "all"):
            subjects = []
