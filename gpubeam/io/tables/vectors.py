"""Tables of antennas and of directions."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import as_positions
from gpubeam.geometry.directions import directions_from_angles, with_up
from gpubeam.geometry.site import Site, as_site, is_earth_centred
from gpubeam.io.tables.angles import read_angle
from gpubeam.io.tables.numbers import is_number
from gpubeam.io.tables.table import Table
from gpubeam.io.tables.text import read_text

POSITION, COSINES, ANGLES = ("east", "north", "up"), ("east", "north"), ("azimuth", "elevation")
EARTH_CENTRED, EQUATORIAL = ("x", "y", "z"), ("ra", "dec")


@dataclass(frozen=True, eq=False)
class AntennaTable:
    """Antennas in the order of a recording. It serves wherever plain positions do."""

    positions: FloatArray  # (n, 3) metres east, north and up
    names: list[str] | None = None
    site: Site | None = None
    # Without a column headed "name": the other columns that tell the antennas apart.
    _labels: Sequence[list[str]] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.positions)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        return np.array(self.positions, dtype, copy=copy)


@dataclass(frozen=True, eq=False)
class DirectionTable:
    """Either `directions` that are fixed to the ground, or `sources` on the sky.

    Fixed ones serve wherever plain directions do.
    """

    directions: FloatArray | None = None  # (n, 3) unit vectors east, north and up
    sources: FloatArray | None = None  # (n, 2) ICRS degrees; NaN for the Sun
    names: list[str] | None = None

    def __len__(self) -> int:
        rows = self.sources if self.directions is None else self.directions
        return 0 if rows is None else len(rows)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> FloatArray:
        if self.directions is None:
            raise TypeError(
                "this table holds sources on the sky, whose directions change; "
                "sky_directions(site, table.sources, time) gives them"
            )
        return np.array(self.directions, dtype, copy=copy)

    def name(self, row: int) -> str:
        """A row's own name, or else one from its number."""
        return (self.names and self.names[row]) or f"beam{row}"


def read_antennas(
    path: str | os.PathLike[str], *, site: Any = None, encoding: str | None = None
) -> AntennaTable:
    """Reads a table of east,north,up, or of Earth-centred x,y,z.

    Parameters
    ----------
    site
        A `Site`, or its three numbers. Earth-centred positions need it.
    encoding
        The table's code page, if it is not Unicode.
    """
    site = None if site is None else as_site(site)
    table = Table(Path(path), [POSITION, EARTH_CENTRED], encoding)
    is_local = table.has(*POSITION)
    metres = table.numbers(POSITION if is_local else EARTH_CENTRED, "m")
    if not is_local and not is_earth_centred(metres):
        raise ValueError(
            f"{path}: x, y and z must be Earth-centred, and these are offsets; "
            "if they are local, name the columns east,north,up"
        )
    try:
        positions = as_positions(metres, site)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if table.has("name"):
        return AntennaTable(positions, table.names(), site)
    labels = table.labels(but=POSITION if is_local else EARTH_CENTRED)
    return AntennaTable(positions, labels[0] if labels else None, site, labels)


def read_directions(path: str | os.PathLike[str], *, encoding: str | None = None) -> DirectionTable:
    """Reads a table of east,north cosines, of azimuth,elevation, or of ra,dec.

    `encoding` is the table's code page, if it is not Unicode.
    """
    if read_text(Path(path), encoding).lower().split() in (["sun"], ["name", "sun"]):
        return DirectionTable(sources=np.full((1, 2), np.nan), names=["Sun"])
    table = Table(Path(path), [COSINES, ANGLES, EQUATORIAL], encoding)
    if table.has(*COSINES) or table.has(*ANGLES):
        return DirectionTable(directions=_fixed_directions(table), names=table.names())
    return DirectionTable(sources=_equatorial(table), names=table.names())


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
