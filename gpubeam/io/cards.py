"""Typed values from a header of text keys and values."""

import math
from pathlib import Path


class Cards:
    def __init__(self, path: Path, offset: int, values: dict[str, str]) -> None:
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
