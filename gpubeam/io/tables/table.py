"""A table's columns as names and numbers, whatever its format."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.io.tables import delimited, ecsv
from gpubeam.io.tables.angles import HOURS
from gpubeam.io.tables.cells import Cells, ColumnHeading
from gpubeam.io.tables.numbers import NUMBER, BadLine, decimal_mark, is_number, plain, value_of
from gpubeam.io.tables.text import read_text
from gpubeam.io.tables.units import SCALES, column_scales, is_unit_row, scale_of


class Table:
    """A table that has all the columns of one of `choices`."""

    def __init__(self, path: Path, choices: Sequence[Sequence[str]], encoding: str | None) -> None:
        self.path = path
        lines = read_text(path, encoding).split("\n")
        with self._naming_the_file():
            is_ecsv = ecsv.recognizes(lines)
            cells = ecsv.read(lines, choices) if is_ecsv else delimited.read(path, lines, choices)
            self._cells = cells = _with_unit_row(cells)
            if not cells.rows:
                raise BadLine(cells.header_line, "no rows follow the header")
        self.lines = [line for line, _ in cells.rows]

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except BadLine as error:
            raise self.error(*error.args) from None
        except csv.Error as error:
            raise ValueError(f"{self.path}: not a table ({error})") from None

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def has(self, *names: str) -> bool:
        return {name for name, _ in self._cells.headings} >= set(names)

    def _place(self, name: str, units: Sequence[str] = ()) -> int:
        alike = [(i, unit) for i, (found, unit) in enumerate(self._cells.headings) if found == name]
        # Beside "east", a column such as "east_error" is just another column.
        alike = [(i, unit) for i, unit in alike if unit is None or unit in units] or alike
        if len(alike) > 1:
            raise self.error(self._cells.header_line, f"{len(alike)} columns are named {name}")
        return alike[0][0]

    def _column(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self._cells.rows]

    def names(self) -> list[str] | None:
        return self._column(self._place("name")) if self.has("name") else None

    def labels(self, but: Sequence[str]) -> list[list[str]]:
        """The columns, apart from these, whose cells all differ: any may hold the rows' names.

        Those of words come before those of whole numbers.
        """
        places = [i for i, (name, _) in enumerate(self._cells.headings) if name not in but]
        columns = [cells for cells in map(self._column, places) if all(cells)]
        distinct = [cells for cells in columns if len(set(cells)) == len(cells)]
        words = [cells for cells in distinct if not any(map(is_number, cells))]
        return words + [cells for cells in distinct if all(map(str.isdecimal, cells))]

    def texts(self, name: str) -> tuple[str | None, list[str]]:
        """A column's unit, from its heading or from a comment that names it, and its cells."""
        place = self._place(name, (*HOURS, *SCALES["deg"]))
        unit = self._cells.headings[place].unit
        pattern = rf"\b{name}\b\W+(?:is\W+)?(?:in\W+)?(?:decimal\W+)?([a-z]+)"
        for _, note in self._cells.notes:
            words = re.findall(pattern, note.lower()) + re.findall(
                r"^\W*units?\W+([a-z]+)\W*$", note.lower()
            )
            unit = unit or next((word for word in words if word in (*HOURS, *SCALES["deg"])), None)
        return unit, self._column(place)

    def numbers(self, names: Sequence[str], kind: str) -> FloatArray:
        """(row, column) values in "m", "deg" or "cosine"."""
        places = [self._place(name, tuple(SCALES[kind])) for name in names]
        with self._naming_the_file():
            scales = column_scales(self.path, self._cells, places, kind)
            found = []
            rows = zip(*map(self._column, places), strict=True)
            for line, row in zip(self.lines, rows, strict=True):
                for name, cell, scale in zip(names, row, scales, strict=True):
                    suffix = {"m": "m", "deg": "°"}.get(kind, "") if scale == 1 else ""
                    if (
                        number := NUMBER.fullmatch(plain(cell).removesuffix(suffix).strip())
                    ) is None:
                        raise BadLine(line, f"{name} must be a number, got {cell[:40]!r}")
                    found.append((line, number))
            mark = decimal_mark(found, self._cells.delimiter)
            values = np.reshape([value_of(*number, mark) for number in found], (-1, len(names)))
            by_row = [self._row_scales(*column, kind) for column in zip(names, scales, strict=True)]
        line, last = self._cells.rows[-1]
        if any(re.fullmatch(r"(grand )?(total|sum|mean|average):?", cell, re.I) for cell in last):
            raise self.error(line, "this looks like a row of totals; remove or rename it")
        return np.asarray(values * np.transpose(by_row))

    def _row_scales(self, name: str, scale: float, kind: str) -> list[float]:
        """Each row's scale, from a column such as "unit" or "east_unit" if there is one."""
        for place, heading in enumerate(self._cells.headings):
            is_meant = heading in [(name, "unit"), (name, "units"), ("unit", None), ("units", None)]
            if is_meant and any(is_unit_row([cell]) for cell in self._column(place)):
                pairs = zip(self._column(place), self.lines, strict=True)
                scales = [scale_of(cell, kind, name, line) for cell, line in pairs]
                if scale != 1 and set(scales) != {scale}:
                    raise BadLine(self._cells.header_line, f"{name} is given different units")
                return scales
        return [scale] * len(self.lines)


def _with_unit_row(table: Cells) -> Cells:
    """A row of units below the header becomes a part of it, or a note if it does not line up."""
    if not table.rows or not is_unit_row(table.rows[0][1]):
        return table
    (line, cells), *rows = table.rows
    if len(cells) != len(table.headings):
        return replace(table, rows=rows, notes=[*table.notes, (line, " ".join(cells))])
    headings = []
    for (name, unit), cell in zip(table.headings, cells, strict=True):
        below = cell.lower().strip("()[]- ") or None
        if unit and below and unit != below:
            raise BadLine(line, f"{name} is given different units")
        headings.append(ColumnHeading(name, unit or below))
    return replace(table, headings=headings, rows=rows)
