from datetime import datetime, timedelta, timezone
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from astropy.time import Time

import gpubeam as gb
from gpubeam.geometry.instant import as_instant

# 2023-02-25T03:25:45, which is second 12,345 of MJD 60000.
SECOND = 1677295545


@pytest.mark.parametrize(
    ("given", "nanoseconds"),
    [
        ("2023-02-25T03:25:45.123456789", 123456789),
        ("2023-02-25 04:25:45,000000001+01:00", 1),
        ("2023-02-25T03:25:45Z", 0),
        (datetime(2023, 2, 25, 3, 25, 45, 7), 7000),
        (datetime(2023, 2, 24, 22, 25, 45, tzinfo=timezone(timedelta(hours=-5))), 0),
        (np.datetime64("2023-02-25T03:25:45.000000003"), 3),
        (Time("2023-02-25T03:25:45.987654321"), 987654321),
        (Time("2023-02-25T03:26:22.5", scale="tai"), 500000000),
    ],
)
def test_times_keep_their_nanoseconds(given, nanoseconds):
    assert as_instant("start", given).unix == SECOND + Fraction(nanoseconds, 10**9)


def test_arithmetic_is_exact():
    start = gb.Instant.from_mjd(60000) + 12345
    assert start == gb.Instant(SECOND) and start.mjd == 60000 + 12345 / 86400
    assert (start + 1e-9) - start == Fraction(1, 10**9) and start < start + 1e-12
    assert str(start + Fraction(2, 3)) == "2023-02-25T03:25:45.666666667"
    assert (start + 0.9999999999).isoformat() == "2023-02-25T03:25:46.000000000"
    assert gb.Instant.from_mjd(Decimal("60000.000000000000001")).unix % 1 == Fraction(864, 10**13)
    assert gb.Instant.from_mjd(Decimal("1e-999999999")).mjd == 0


def test_what_is_no_time_is_refused():
    with pytest.raises(ValueError, match="start must be a time such as"):
        as_instant("start", "yesterday")
    with pytest.raises(TypeError, match="start must be an Instant"):
        as_instant("start", 60000.5)
    with pytest.raises(ValueError, match="mjd must be finite"):
        gb.Instant.from_mjd(Decimal("1e999999999"))
    assert str(gb.Instant.from_mjd(1e9)) == "MJD 1000000000.0"


def test_seconds_can_be_taken_away_and_decimals_of_a_minute_are_refused():
    assert (gb.Instant.from_mjd(60676) - 0.25).isoformat(2) == "2024-12-31T23:59:59.75"
    with pytest.raises(ValueError, match="must be a time such as"):
        as_instant("start_time", "2025-01-01T12:30.5")
