"""Tables of named columns, as people and spreadsheets really save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from gpubeam.dtypes import FloatArray
from gpubeam.io.text import read_text

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 1000
_HEADING = re.compile(r"([a-z]+)(?:[\s_/]*[(\[]?\s*([a-z°]+)\s*[)\]]?)?")
_WORD = re.compile(r"""(?:"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?))""")
_NUMBER = re.compile(r"([+-]?)([\d.,]*\d[\d.,]*)([ed][+-]?\d+)?", re.ASCII)
# A spreadsheet's error value, such as #DIV/0!, must not hide its row as a comment.
_COMMENT = re.compile(r"\s*(//|```|#(?!(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t])))")
_SPELLINGS = {"az": "azimuth", "el": "elevation", "alt": "elevation", "altitude": "elevation"}
# In metres or degrees.
UNITS: dict[str, dict[str, float]] = {
    "m": {"m": 1, "meters": 1, "metres": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048},
    "deg": {"deg": 1, "degrees": 1, "°": 1, "rad": 180 / math.pi, "radians": 180 / math.pi},
    "cosine": {"cosine": 1, "cos": 1},
}


def _clean(cell: str) -> str:
    """Without the spaces, visible or not, around it."""
    return cell.strip().strip("\u200b\u200e\u200f").strip()


def _rows(lines: Sequence[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row from index `first` on that is not a comment."""
    number = first

    def uncommented() -> Iterator[str]:
        nonlocal number
        for line in lines[first:]:
            number += 1
            if not _COMMENT.match(line):
                yield re.sub(r"(?<=[\d\"])\s+#[^\"]*$", "", line) + "\n"

    if delimiter == " ":
        for line in uncommented():
            yield number, [quoted or plain for quoted, plain in _WORD.findall(line)]
    else:
        for cells in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            yield number, [_clean(cell) for cell in cells]


def _heading(cell: str) -> tuple[str, str | None]:
    """A column's name in lower case, and its unit if it has one."""
    text = unicodedata.normalize("NFKC", cell).lower().strip("'\" ")
    found = _HEADING.fullmatch(text)
    return (_SPELLINGS.get(found[1], found[1]), found[2]) if found else (text, None)


class Table:
    """The rows below the first line that names all the columns of one of `choices`."""

    def __init__(self, path: Path, choices: Sequence[Sequence[str]], encoding: str | None) -> None:
        self.path = path
        lines = read_text(path, encoding).split("\n")
        try:
            self._find_header(lines, choices)
            self.rows = [
                (number, cells)
                for number, cells in _rows(lines, self.header_line, self._delimiter)
                if any(c.strip("-:=") for c in cells)
                and [_heading(c) for c in cells] != self._headings
            ]
        except csv.Error as error:
            raise ValueError(f"{path}: not a table ({error})") from None
        if not self.rows:
            raise self.error(self.header_line, "no rows follow the header")
        width = max(i for i, (name, _) in enumerate(self._headings) if name) + 1
        for number, cells in self.rows:
            if any(cells[len(self._headings) :]) or (self._delimiter == " " and len(cells) < width):
                advice = (
                    "quote names with spaces"
                    if self._delimiter == " "
                    else "check for decimal commas"
                )
                raise self.error(
                    number, f"{len(cells)} values stand under {width} headings; {advice}"
                )

    def _find_header(self, lines: list[str], choices: Sequence[Sequence[str]]) -> None:
        # np.savetxt writes its header as a comment, but a real header comes before one like that.
        for prefix in ("", "#/% "):
            for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
                for delimiter in _DELIMITERS:
                    for _, cells in _rows([line.lstrip(prefix)], 0, delimiter):
                        headings = [_heading(cell) for cell in cells]
                        names = {name for name, _ in headings}
                        is_prose = delimiter == " " and self._is_title(
                            lines[index + 1 :], len(cells)
                        )
                        if any(names >= set(choice) for choice in choices) and not is_prose:
                            self.header_line, self._delimiter, self._headings = (
                                index + 1,
                                delimiter,
                                headings,
                            )
                            return
        wanted = " or ".join(",".join(choice) for choice in choices)
        raise ValueError(f"{self.path}: no line is a header with the columns {wanted}")

    @staticmethod
    def _is_title(later: list[str], n_cells: int) -> bool:
        """Whether words that look like a header stand above something other than numbers."""
        rows = (
            cells
            for _, cells in _rows(later[:_MAX_TITLE_LINES], 0, " ")
            if any(c.strip("-=") for c in cells)
        )
        cells = next(rows, None)
        return (
            cells is not None
            and n_cells > 0
            and not any(_NUMBER.fullmatch(_plain(c)) for c in cells)
        )

    def error(self, line: int, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {line}: {cause}")

    def has(self, *names: str) -> bool:
        return {name for name, _ in self._headings} >= set(names)

    def _column(self, name: str, units: Sequence[str] = ()) -> tuple[str | None, list[str]]:
        alike = [(i, unit) for i, (found, unit) in enumerate(self._headings) if found == name]
        # Beside "east", a column such as "east_error" is just another column.
        alike = [(i, unit) for i, unit in alike if unit is None or unit in units] or alike
        if len(alike) > 1:
            raise self.error(self.header_line, f"{len(alike)} columns are named {name}")
        place, unit = alike[0]
        return unit, [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def names(self) -> list[str] | None:
        return self._column("name")[1] if self.has("name") else None

    def numbers(self, names: Sequence[str], unit: str) -> FloatArray:
        """(row, column) values in "m", "deg" or "cosine"."""
        columns, scales = [], []
        for name in names:
            stated, cells = self._column(name, tuple(UNITS[unit]))
            if stated is not None and stated not in UNITS[unit]:
                raise self.error(self.header_line, f"{name} must be in {unit}, not {stated!r}")
            scales.append(UNITS[unit][stated or unit])
            columns.append(cells)
        found = []
        for (line, _), row in zip(self.rows, zip(*columns, strict=True), strict=True):
            for name, cell, scale in zip(names, row, scales, strict=True):
                text = _plain(cell).removesuffix(
                    {"m": "m", "deg": "°"}.get(unit, "") if scale == 1 else ""
                )
                if (number := _NUMBER.fullmatch(text.strip())) is None:
                    raise self.error(line, f"{name} must be a number, got {cell[:40]!r}")
                found.append((line, number))
        mark = self._decimal_mark(found)
        values = np.reshape([self._value(*number, mark) for number in found], (-1, len(names)))
        line, last = self.rows[-1]
        if any(re.fullmatch(r"(grand )?(total|sum|mean|average):?", cell, re.I) for cell in last):
            raise self.error(line, "this looks like a row of totals; remove or rename it")
        return np.asarray(values * scales)

    def _decimal_mark(self, numbers: list[tuple[int, re.Match[str]]]) -> str:
        """The mark that the file's own numbers prove; one such as 1,234 proves nothing."""
        proofs: dict[str, tuple[int, str]] = {}
        doubtful: dict[str, tuple[int, str]] = {}
        for line, number in numbers:
            if marks := re.findall(r"[.,]", number[2]):
                is_grouped = re.fullmatch(r"[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*", number[2])
                (doubtful if is_grouped and not number[3] else proofs).setdefault(
                    marks[-1], (line, number[0])
                )
        # Unproven, a point is a decimal mark, and so is a comma between semicolons.
        marks_seen = proofs | doubtful
        if len(marks_seen) == 2 and (len(proofs) != 1 or "," in proofs):
            (line, text), (other_line, other) = sorted(marks_seen.values(), reverse=True)
            raise self.error(
                line,
                f"{text} and {other} on line {other_line} mix decimal points and commas",
            )
        if not proofs and "," in doubtful and self._delimiter != ";":
            line, text = doubtful[","]
            raise self.error(
                line, f"the comma in {text} may mark decimals or thousands; use a decimal point"
            )
        return next(iter(marks_seen), ".")

    def _value(self, line: int, number: re.Match[str], mark: str) -> float:
        whole, _, fraction = number[2].partition(mark)
        if re.fullmatch(r"\d*|[1-9]\d{0,2}([.,]\d{3})+", whole) and re.fullmatch(r"\d*", fraction):
            digits = re.sub(r"\D", "", whole)
            value = float(f"{number[1]}0{digits}.{fraction}0{(number[3] or '').replace('d', 'e')}")
            if math.isfinite(value):
                return value
        raise self.error(line, f"{number[0][:40]!r} is not a number")


def _plain(cell: str) -> str:
    """In ASCII, without the spaces or apostrophes that group thousands."""
    text = (
        unicodedata.normalize("NFKC", cell).lower().replace("−", "-").replace("–", "-").lstrip("'")
    )
    return re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", text)
