"""What each reader of a table's format gives: headings, rows of text, and the text around them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

_HEADING = re.compile(r"([a-z]+)(?:[\s_/]*[(\[]?\s*([a-z°]+)\s*[)\]]?)?")
_SPELLINGS = {"az": "azimuth", "el": "elevation", "alt": "elevation", "altitude": "elevation"}
_RIGHT_ASCENSION = re.compile(
    r"^(ra|r\.a\.?|right[ _]ascension)(j|[ _(]*(j2000|icrs)\)?)?(?![a-z])"
)
_DECLINATION = re.compile(r"^(declination|decl?|de)(j|[ _(]*(j2000|icrs)\)?)?(?![a-z])")
_AXES = {"e": "east", "n": "north", "u": "up"}


class ColumnHeading(NamedTuple):
    name: str  # in lower case
    unit: str | None


@dataclass(frozen=True)
class Cells:
    header_line: int
    headings: list[ColumnHeading]
    rows: list[tuple[int, list[str]]]  # with their line numbers
    notes: list[tuple[int, str]] = field(default_factory=list)  # titles and comments, likewise
    delimiter: str = ","


def read_headings(cells: Sequence[str]) -> list[ColumnHeading]:
    """With the usual other names for a column turned into ours."""
    headings = [_heading(cell) for cell in cells]
    names = {heading.name for heading in headings}
    renamed = dict(_SPELLINGS)
    # A lone N may be a number, and a height beside "up" is that of something else.
    if not names & {"east", "north"} and {"e", "n"} <= names and names & {"u", "up", "height"}:
        renamed |= _AXES
    if not names & {"up", "u"}:
        renamed["height"] = "up"
    return [ColumnHeading(renamed.get(name, name), unit) for name, unit in headings]


def _heading(cell: str) -> ColumnHeading:
    text = unicodedata.normalize("NFKC", cell).lower().strip("'\" ")
    text = _DECLINATION.sub("dec", _RIGHT_ASCENSION.sub("ra", text))
    if (found := _HEADING.fullmatch(text)) is None:
        return ColumnHeading(text, None)
    is_axis = found[1] in ("x", "y", "z") and found[2] in _AXES.values()  # as in "x (east)"
    return ColumnHeading(found[2], None) if is_axis else ColumnHeading(found[1], found[2])
