"""Astropy's ECSV tables, whose header gives each column's unit."""

import importlib.util
import warnings
from collections.abc import Sequence

from gpubeam.io.tables.cells import Cells, ColumnHeading, read_headings
from gpubeam.io.tables.numbers import BadLine


def recognizes(lines: Sequence[str]) -> bool:
    """Without astropy the file is read as plain text, and its header as comments."""
    return lines[0].startswith("# %ECSV") and importlib.util.find_spec("astropy") is not None


def read(lines: Sequence[str], choices: Sequence[Sequence[str]]) -> Cells:
    from astropy.io import ascii

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # An unknown unit is refused if its column is used.
            table = ascii.read(list(lines), format="ecsv", guess=False)
    except Exception as error:  # Astropy lets YAML's errors through.
        raise BadLine(1, f"not an ECSV table ({str(error)[:200]})") from None
    numbers = [i for i, line in enumerate(lines, 1) if line.strip() and line.lstrip()[0] != "#"]
    units = [str(getattr(column, "unit", None) or "") for column in table.itercols()]
    headings = [
        ColumnHeading(name, unit or own_unit)
        for (name, own_unit), unit in zip(read_headings(table.colnames), units, strict=True)
    ]
    if not any({heading.name for heading in headings} >= set(choice) for choice in choices):
        wanted = " or ".join(",".join(choice) for choice in choices)
        raise BadLine(numbers[0], f"the columns must include {wanted}")
    if len(numbers) > len(table) + 1:
        numbers = numbers[:1] * (len(table) + 1)  # Some cells run over several lines.
    columns = [getattr(column, "value", column) for column in table.itercols()]
    rows = [(line, [_text(c[row]) for c in columns]) for row, line in enumerate(numbers[1:])]
    for line in range(numbers[0], len(lines)):
        if lines[line].lstrip().startswith("#"):
            raise BadLine(line + 1, "a row that starts with # would be lost; quote its name")
    notes = [(1, f"{key}: {value}") for key, value in table.meta.items() if key[:2] != "__"]
    return Cells(numbers[0], headings, rows, notes)


def _text(value: object) -> str:
    return "" if type(value).__name__ == "MaskedConstant" else str(value)
