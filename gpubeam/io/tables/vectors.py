"""Tables of antennas and of directions."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import directions_from_angles, with_up
from gpubeam.geometry.site import is_earth_centred
from gpubeam.io.tables.angles import read_angle
from gpubeam.io.tables.numbers import is_number
from gpubeam.io.tables.table import Table
from gpubeam.io.tables.text import read_text

POSITION, COSINES, ANGLES = ("east", "north", "up"), ("east", "north"), ("azimuth", "elevation")
EARTH_CENTRED, EQUATORIAL = ("x", "y", "z"), ("ra", "dec")


class Named(NamedTuple):
    names: list[str] | None
    vectors: FloatArray  # (n, 3)


@dataclass(frozen=True, eq=False)
class Targets:
    """Directions that are fixed to the ground, or else sources on the sky."""

    names: list[str] | None
    vectors: FloatArray | None  # (n, 3)
    equatorial: FloatArray | None  # (n, 2) ICRS degrees; NaN for the Sun

    def __len__(self) -> int:
        return len(next(table for table in (self.vectors, self.equatorial) if table is not None))

    def name(self, row: int) -> str:
        return (self.names and self.names[row]) or f"beam{row}"


def read_antennas(path: Path, encoding: str | None = None) -> Named:
    """Local positions, or Earth-centred ones."""
    table = Table(path, [POSITION, EARTH_CENTRED], encoding)
    if table.has(*POSITION):
        return Named(table.names(), table.numbers(POSITION, "m"))
    positions = table.numbers(EARTH_CENTRED, "m")
    if not is_earth_centred(positions):
        raise ValueError(
            f"{path}: x, y and z must be Earth-centred, and these are offsets; "
            "if they are local, name the columns east,north,up"
        )
    return Named(table.names(), positions)


def read_targets(path: Path, encoding: str | None = None) -> Targets:
    if read_text(path, encoding).lower().split() in (["sun"], ["name", "sun"]):
        return Targets(["Sun"], None, np.full((1, 2), np.nan))
    table = Table(path, [COSINES, ANGLES, EQUATORIAL], encoding)
    if table.has(*COSINES) or table.has(*ANGLES):
        return Targets(table.names(), _fixed_directions(table), None)
    return Targets(table.names(), None, _equatorial(table))


def _equatorial(table: Table) -> FloatArray:
    """A row that is named Sun, and has no coordinates, is NaN."""
    (ra_unit, ras), (dec_unit, decs) = map(table.texts, EQUATORIAL)
    names, found = table.names() or [""] * len(ras), np.full((len(ras), 2), np.nan)
    for row, (line, name, ra, dec) in enumerate(zip(table.lines, names, ras, decs, strict=True)):
        if "sun" in (name.lower(), ra.lower()) and not re.search(r"\d", ra + dec):
            continue
        for column, (text, unit) in enumerate(((ra, ra_unit), (dec, dec_unit))):
            try:
                found[row, column] = read_angle(text, unit, is_right_ascension=column == 0)
            except ValueError as error:
                raise table.error(
                    line, f"{EQUATORIAL[column]} {error}, got {text[:40]!r}"
                ) from None
    bare = [degrees for degrees, text in zip(found[:, 0], ras, strict=True) if is_number(text)]
    if ra_unit is None and bare and max(bare) <= 24:
        warnings.warn(
            f"{table.path}: ra is taken as degrees; if it is hours, head the column ra (hours), "
            "and otherwise ra (deg)",
            stacklevel=2,
        )
    return found


def _fixed_directions(table: Table) -> FloatArray:
    def refuse(wrong: np.ndarray[tuple[int, ...], np.dtype[np.bool_]], cause: str) -> None:
        if wrong.any():
            raise table.error(table.lines[wrong.argmax()], cause)

    found = []
    if table.has(*COSINES):
        cosines = table.numbers(COSINES, "cosine")
        lengths = np.linalg.norm(cosines, axis=1)
        # A table's few digits can put the horizon just past 1.
        refuse(
            lengths > 1.001,
            "east and north must be direction cosines within the horizon; "
            "for degrees name the columns azimuth and elevation",
        )
        found.append(with_up(cosines / np.maximum(1, lengths)[:, None]))
    if table.has(*ANGLES):
        azimuth, elevation = table.numbers(ANGLES, "deg").T
        refuse((elevation < 0) | (elevation > 90), "elevation must be from 0 to 90 degrees")
        found.append(directions_from_angles(azimuth, elevation))
    apart = np.linalg.norm((found[0] - found[-1])[:, :2], axis=1)
    refuse(apart > 2e-3, "east and north disagree with azimuth and elevation; keep one pair")
    return found[0]


def format_table(prefix: str, columns: tuple[str, ...], values: FloatArray) -> bytes:
    """CSV, with rows named by a prefix and their number."""
    rows = [",".join([f"{prefix}{i}", *(f"{x:.12g}" for x in row)]) for i, row in enumerate(values)]
    return "\n".join([",".join(["name", *columns]), *rows, ""]).encode()
