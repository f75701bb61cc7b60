"""Tables of text with a delimiter, as people, spreadsheets and observatories really save them."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from gpubeam.io.tables.cells import Cells, ColumnHeading, read_headings
from gpubeam.io.tables.numbers import BadLine, is_number

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 1000
_WORD = re.compile(r"""(?:"([^"]*)"|(\S+(?:\s+[(\[][^)\]]*[)\]])?))""")
# A spreadsheet's error value, such as #DIV/0!, must not hide its row as a comment.
_COMMENT = re.compile(r"\s*(//|```|#(?!(DIV/0!|N/A|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t])))")
_LABEL = re.compile(r"^[^:=,;|\t]{1,60}[:=]\s*")  # as in "Columns: east north up"
_TWO_WORDS = re.compile(r"[^\W\d][\W\d]+[^\W\d]")  # which a header has, and few rows do
_CASA_SYSTEM = re.compile(r"\s*#\s*coordsys\s*=\s*(\w+)", re.I)


def read(path: Path, lines: list[str], choices: Sequence[Sequence[str]]) -> Cells:
    """The rows below the first line that names all the columns of one of `choices`."""
    casa = _casa_header(lines, choices)
    # A header of the first choice comes before any of the others.
    header = casa or _find_header(lines, choices[:1]) or _find_header(lines, choices)
    if header is None:
        wanted = " or ".join(",".join(choice) for choice in choices)
        raise ValueError(f"{path}: no line is a header with the columns {wanted}")
    headings, delimiter = header.headings, header.delimiter
    notes = [*enumerate(lines[: header.header_line - 1], 1), *header.notes]
    wanted_places = [i for i, (name, _) in enumerate(headings) if any(name in c for c in choices)]
    for number, line in enumerate(lines[header.header_line :], header.header_line + 1):
        if _COMMENT.match(line):
            notes.append((number, line))
            readings = (_split(text, delimiter) for text in (line, line.lstrip("#/ ")))
            if any(_is_row(cells, headings, wanted_places) for cells in readings):
                warnings.warn(
                    f"{path}, line {number} is taken for a comment, though it looks like a row; "
                    "to keep it, put its name in quotes",
                    stacklevel=2,
                )
    rows = []
    for number, cells in _rows(lines, header.header_line, delimiter):
        cells, comment = _without_comment(cells, headings, delimiter)
        notes += [(number, comment)] * bool(comment)
        if any(c.strip("-:=") for c in cells) and read_headings(cells) != headings:
            rows.append((number, cells))
    table = Cells(header.header_line, headings, rows, notes, delimiter)
    _check_widths(table, n_needed=max(wanted_places) + 1 if casa else None)
    if _COMMENT.match(lines[header.header_line - 1]) and delimiter == " ":
        _check_no_label(table, min(wanted_places))
    return table


def _split(line: str, delimiter: str) -> list[str]:
    return next((cells for _, cells in _rows([line], 0, delimiter, comments=False)), [])


def _rows(
    lines: Sequence[str], first: int, delimiter: str, *, comments: bool = True
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row from index `first` on that is not a comment."""
    number = first

    def uncommented() -> Iterator[str]:
        nonlocal number
        for line in lines[first:]:
            number += 1
            if not (comments and _COMMENT.match(line)):
                yield line + "\n"

    if delimiter == " ":
        for line in uncommented():
            yield number, [quoted or plain for quoted, plain in _WORD.findall(line)]
    else:
        for cells in csv.reader(uncommented(), delimiter=delimiter, skipinitialspace=True):
            # Without the spaces, visible or not, around each.
            yield number, [cell.strip().strip("\u200b\u200e\u200f").strip() for cell in cells]


def _is_row(cells: list[str], headings: list[ColumnHeading], places: list[int]) -> bool:
    has_numbers = all(i < len(cells) and is_number(cells[i]) for i in places)
    return has_numbers and len(cells) <= len(headings)


def _without_comment(
    cells: list[str], headings: list[ColumnHeading], delimiter: str
) -> tuple[list[str], str]:
    """A # starts a comment after a number or past the last column, and never within a name."""
    for place, cell in enumerate(cells):
        before, sign, after = cell.partition("#")
        if not sign or (place < len(headings) and headings[place].name == "name"):
            continue
        is_past = place >= len(headings) - (delimiter != " " and before[-1:].isspace())
        if is_past or (is_number(before.strip()) and before[-1].isspace()):
            kept = [*cells[:place], *filter(None, [before.strip()])]
            return kept, delimiter.join([after, *cells[place + 1 :]])
    return cells, ""


def _casa_header(lines: list[str], choices: Sequence[Sequence[str]]) -> Cells | None:
    """A CASA .cfg file has fixed columns, which are local if it says `coordsys=LOC`."""
    systems = [(i, _CASA_SYSTEM.match(line)) for i, line in enumerate(lines[:_MAX_TITLE_LINES], 1)]
    for number, system in systems:
        if system is None or not any("up" in choice for choice in choices):
            continue
        axes = {"LOC": ["east", "north", "up"], "XYZ": ["x", "y", "z"]}.get(system[1].upper())
        if _find_header(lines, choices[:1]) is not None and system[1].upper() in ("LOC", "ENU"):
            return None
        if axes is None:
            raise BadLine(number, f"coordsys is {system[1]}, and neither LOC nor XYZ")
        widest = max((len(cells) for _, cells in _rows(lines, number, " ")), default=0)
        headings = read_headings([*axes, "diameter", "name"][: max(3, widest)])
        return Cells(number, headings, [], delimiter=" ")
    return None


def _find_header(lines: list[str], choices: Sequence[Sequence[str]]) -> Cells | None:
    # np.savetxt writes its header as a comment, but a real header comes before one like that.
    for prefix in ("", "#/% "):
        for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
            if _COMMENT.match(text := line.lstrip(prefix)) or not _TWO_WORDS.search(text):
                continue
            text, _, comment = text.partition(" # ")
            label = found[0] if (found := _LABEL.match(text)) else ""
            for header, aside in ((text[len(label) :], label), (text, ""), (line, "")):
                for delimiter in _DELIMITERS:
                    headings = read_headings(_split(header, delimiter))
                    names = {name for name, _ in headings}
                    if not any(names >= set(choice) for choice in choices):
                        continue
                    if delimiter != " " or not _is_title(lines[index + 1 :]):
                        notes = [(index + 1, f"{aside} {comment}")]
                        return Cells(index + 1, headings, [], notes, delimiter)
    return None


def _is_title(later: list[str]) -> bool:
    """Whether words that look like a header stand above something other than numbers."""
    rows = (cells for _, cells in _rows(later[:_MAX_TITLE_LINES], 0, " "))
    filled = (cells for cells in rows if any(cell.strip("-=") for cell in cells))
    cells = next(filled, None)
    if cells is not None and all(len(cell.strip("()[]")) <= 3 for cell in cells[-2:]):
        cells = cells if _has_value(cells) else next(filled, cells)  # after a row of units
    return cells is not None and not _has_value(cells)


def _has_value(cells: list[str]) -> bool:
    return any(is_number(cell) or re.match(r"[+-]?\d+[:hd°]\d", cell) for cell in cells)


def _check_widths(table: Cells, n_needed: int | None) -> None:
    """Where spaces separate, a missing or an extra value would shift the others."""
    width = max(i for i, (name, _) in enumerate(table.headings) if name) + 1
    for number, cells in table.rows:
        is_spaced = table.delimiter == " " and _has_value(cells)
        if any(cells[len(table.headings) :]) or (is_spaced and len(cells) < (n_needed or width)):
            advice = "quote names with spaces" if is_spaced else "check for decimal commas"
            raise BadLine(number, f"{len(cells)} values stand under {width} headings; {advice}")


def _check_no_label(table: Cells, first_wanted: int) -> None:
    """In `# Positions east north up` above four columns, the first word names none of them."""
    labels = {"columns", "cols", "fields", "format", "positions", "coordinates", "offsets", "enu"}
    for name, _ in table.headings[:first_wanted]:
        if name in labels | {"are", "is", "in", "of", "as", "local", "layout", "angles"}:
            raise BadLine(
                table.header_line,
                f"{name!r} may be a label and not a column; name every column, and nothing else",
            )
