"""Typed values from a header of text keys and values."""

import math
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from gpubeam.geometry.instant import as_exact


class Cards:
    """`path` and the byte `offset` say where the header stands, for messages."""

    def __init__(self, path: Path | str, offset: int, values: dict[str, str]) -> None:
        self.path, self.offset, self.values = path, offset, values

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, header at byte {self.offset}: {cause}")

    def number(self, key: str) -> float | None:
        if not self.values.get(key):
            return None
        try:
            # Fortran writes exponents with a D.
            value = float(self.values[key].upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e30:
            raise self.error(f"{key} must be a number, got {self.values[key][:40]!r}")
        return value

    def exact(self, key: str) -> Decimal | None:
        """With every digit, as a time needs."""
        is_given = self.number(key) is not None
        return Decimal(self.values[key].upper().replace("D", "E")) if is_given else None

    def fraction(self, key: str) -> Fraction:
        """The exact value, or zero if the key is missing."""
        return as_exact(key, self.exact(key) or 0)

    def word(self, key: str) -> str:
        """In capitals and without punctuation, or empty if the key is missing."""
        return "".join(filter(str.isalnum, self.values.get(key, ""))).upper()

    def optional(self, key: str, lowest: int, highest: int) -> int | None:
        value = self.number(key)
        if value is None:
            return None
        if value != int(value) or not lowest <= value <= highest:
            raise self.error(
                f"{key} must be a whole number from {lowest:,} to {highest:,}, "
                f"got {self.values[key][:40]!r}"
            )
        # A float would round a packet count past 2^53.
        return int(self.values[key]) if self.values[key].isdecimal() else int(value)

    def integer(self, key: str, lowest: int, highest: int, default: int | None = None) -> int:
        value = self.optional(key, lowest, highest)
        value = default if value is None else value
        if value is None:
            raise self.error(f"{key} is missing")
        return value
