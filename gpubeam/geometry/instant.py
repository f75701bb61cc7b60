"""Exact times. A modified Julian date in a float is good only to about 0.6 µs."""

import math
import numbers
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any, overload

import numpy as np

from gpubeam.checks import as_real, as_scalar
from gpubeam.names import option

DAY = 86400  # s
MJD_OF_UNIX_ZERO = 40587
JULIAN_DATE_OF_MJD_ZERO = Fraction("2400000.5")
# Digits beyond these mean nothing, and a Fraction of 1e-999999999 would fill the memory.
MOST_DECIMALS = 40

_UNIX_ZERO = datetime(1970, 1, 1)
_SECOND = timedelta(seconds=1)
_DECIMALS_OF_SECONDS = re.compile(r"(.*\d\d:?\d\d:?\d\d)[.,](\d+)(.*)", re.ASCII)


@dataclass(frozen=True, order=True, repr=False)
class Instant:
    """A time in UTC, held exactly.

    Adding seconds gives another Instant, and the difference of two is a Fraction of seconds. As in
    Unix time, every day has 86,400 seconds. `Time(instant.isoformat())` is astropy's form of it.
    """

    unix: Fraction  # seconds since 1970-01-01

    def __post_init__(self) -> None:
        object.__setattr__(self, "unix", as_exact("unix", self.unix, "s"))

    @classmethod
    def from_mjd(cls, mjd: float | Decimal | Fraction) -> "Instant":
        """From a modified Julian date. A Decimal or a Fraction keeps all its digits."""
        return cls((as_exact("mjd", mjd) - MJD_OF_UNIX_ZERO) * DAY)

    @property
    def exact_mjd(self) -> Fraction:
        """The modified Julian date."""
        return MJD_OF_UNIX_ZERO + self.unix / DAY

    @property
    def mjd(self) -> float:
        """The modified Julian date, rounded to a float."""
        return float(self.exact_mjd)

    def __add__(self, seconds: float | Decimal | Fraction) -> "Instant":
        return Instant(self.unix + as_exact("seconds", seconds, "s"))

    @overload
    def __sub__(self, other: "Instant") -> Fraction: ...

    @overload
    def __sub__(self, other: float | Decimal | Fraction) -> "Instant": ...

    def __sub__(self, other: Any) -> "Fraction | Instant":
        if isinstance(other, Instant):
            return self.unix - other.unix
        return self + -as_exact("seconds", other, "s")

    def isoformat(self, decimals: int = 9) -> str:
        """Such as 2025-01-01T06:00:00.000000000. The year must be from 1 to 9999."""
        date, rest = calendar_time(self, decimals)
        return date.isoformat() + (f".{rest:0{decimals}d}" if decimals else "")

    def __str__(self) -> str:
        return self.isoformat() if has_date(self) else f"MJD {self.mjd}"

    def __repr__(self) -> str:
        return f"<Instant {self}>"


def exact_start(start: Instant | None, mjd: float | None) -> Instant | None:
    """The exact time of an object that holds both an Instant and its rounded `mjd`.

    A program may have changed `mjd`. If the two disagree, that one holds.
    """
    if mjd is None:
        return None
    if start is not None and abs(start.mjd - mjd) <= math.ulp(mjd):
        return start
    return Instant.from_mjd(mjd)


def has_date(instant: Instant) -> bool:
    """Whether it lies in the years that Python's calendar has."""
    earliest = (datetime.min - _UNIX_ZERO) // _SECOND
    latest = (datetime.max - _UNIX_ZERO) // _SECOND
    return earliest <= instant.unix <= latest


def calendar_time(instant: Instant, decimals: int) -> tuple[datetime, int]:
    """The whole second, and the rest in units of the last decimal, rounded to the nearest."""
    if not has_date(instant):
        raise ValueError(f"MJD {instant.mjd} has no date in the years 1 to 9999")
    seconds, rest = divmod(round(instant.unix * 10**decimals), 10**decimals)
    return _UNIX_ZERO + seconds * _SECOND, rest


def as_exact(name: str, value: Any, unit: str = "") -> Fraction:
    """One finite number. A float stands for its shortest decimal, which is what was typed."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, Decimal):
        as_real(name, float(value))  # It refuses what is not finite.
        return Fraction(value) if value.adjusted() >= -MOST_DECIMALS else Fraction(0)
    rounded = as_scalar(name, as_real(name, value, unit))
    if isinstance(value, np.longdouble):
        return Fraction(*value.as_integer_ratio())
    return Fraction(repr(rounded))


def as_instant(name: str, value: Any) -> Instant:
    """From ISO text, a datetime, a datetime64 or an astropy Time. Without a zone it is UTC."""
    if isinstance(value, Instant):
        return value
    if hasattr(value, "isot") and np.ndim(value) == 0:
        value = value.utc.replicate("isot")
        value.precision = 9
        value = value.value
    if isinstance(value, datetime):
        value = value.isoformat()
    if isinstance(value, str | np.datetime64):
        return _from_iso(name, str(value))
    raise TypeError(
        f"{option(name)} must be an Instant, an ISO time, a datetime or an astropy Time, "
        f"got {value!r}"
    )


def _from_iso(name: str, text: str) -> Instant:
    """Python's own parser drops the digits past a microsecond, so they are read apart."""
    whole, rest = text.strip(), Fraction(0)
    if found := _DECIMALS_OF_SECONDS.fullmatch(whole):
        whole = found[1] + found[3]
        rest = Fraction(f"0.{found[2][:MOST_DECIMALS]}")
    try:
        if "." in whole or "," in whole:
            raise ValueError("Python would take decimals of a minute for those of a second")
        date = datetime.fromisoformat(whole)
    except ValueError:
        raise ValueError(
            f"{option(name)} must be a time such as 2025-01-01T06:00:00.5, got {text[:60]!r}"
        ) from None
    since_1970 = date.replace(tzinfo=date.tzinfo or UTC) - _UNIX_ZERO.replace(tzinfo=UTC)
    return Instant(since_1970 // _SECOND + rest)
