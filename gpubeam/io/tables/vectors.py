"""Tables of antennas and of directions."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.directions import directions_from_angles, with_up
from gpubeam.io.tables.table import Table

POSITION, COSINES, ANGLES = ("east", "north", "up"), ("east", "north"), ("azimuth", "elevation")


class Named(NamedTuple):
    names: list[str] | None
    vectors: FloatArray  # (n, 3)


def read_antennas(path: Path, encoding: str | None = None) -> Named:
    table = Table(path, [POSITION], encoding)
    return Named(table.names(), table.numbers(POSITION, "m"))


def read_directions(path: Path, encoding: str | None = None) -> Named:
    table = Table(path, [COSINES, ANGLES], encoding)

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
    return Named(table.names(), found[0])


def format_table(prefix: str, columns: tuple[str, ...], values: FloatArray) -> bytes:
    """CSV, with rows named by a prefix and their number."""
    rows = [",".join([f"{prefix}{i}", *(f"{x:.12g}" for x in row)]) for i, row in enumerate(values)]
    return "\n".join([",".join(["name", *columns]), *rows, ""]).encode()
