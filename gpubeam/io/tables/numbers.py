"""Numbers in a table, with either decimal mark."""

import math
import re
import unicodedata

NUMBER = re.compile(r"([+-]?)([\d.,]*\d[\d.,]*)([ed][+-]?\d+)?", re.ASCII)


class BadLine(Exception):
    """Its arguments are a line's number and what is wrong there. The caller adds the file."""


def plain(cell: str) -> str:
    """In ASCII, without the spaces or apostrophes that group thousands."""
    text = (
        unicodedata.normalize("NFKC", cell).lower().replace("−", "-").replace("–", "-").lstrip("'")
    )
    return re.sub(r"(?<=\d)[ '’](?=\d{3}\b)", "", text)


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(plain(cell)) is not None


def decimal_mark(numbers: list[tuple[int, re.Match[str]]], delimiter: str) -> str:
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
        raise BadLine(
            line,
            f"{text} and {other} on line {other_line} mix decimal points and commas",
        )
    if not proofs and "," in doubtful and delimiter != ";":
        line, text = doubtful[","]
        raise BadLine(
            line, f"the comma in {text} may mark decimals or thousands; use a decimal point"
        )
    return next(iter(marks_seen), ".")


def value_of(line: int, number: re.Match[str], mark: str) -> float:
    whole, _, fraction = number[2].partition(mark)
    if re.fullmatch(r"\d*|[1-9]\d{0,2}([.,]\d{3})+", whole) and re.fullmatch(r"\d*", fraction):
        digits = re.sub(r"\D", "", whole)
        value = float(f"{number[1]}0{digits}.{fraction}0{(number[3] or '').replace('d', 'e')}")
        if math.isfinite(value):
            return value
    raise BadLine(line, f"{number[0][:40]!r} is not a number")
