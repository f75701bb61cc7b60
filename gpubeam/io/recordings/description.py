"""What a user says about a recording."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

from gpubeam.checks import as_choice, as_count, as_flag, as_real, as_scalar, as_size
from gpubeam.geometry.instant import JULIAN_DATE_OF_MJD_ZERO, Instant, as_exact, as_instant
from gpubeam.names import option, warn_unused
from gpubeam.samples import SAMPLE_FORMATS, as_axes

MJD_OF_1900, MJD_OF_2100 = 15020, 88069
NARROWEST_CHANNEL = 100  # Hz; a smaller number is taken for a width in MHz


@dataclass(frozen=True, kw_only=True)
class Description:
    """Whatever is stated here overrules the file's own header. See `open_recording`."""

    file_format: str | None = None
    sample_format: str | None = None
    axes: Sequence[str] | None = None
    n_channels: int | None = None
    n_pol: int | None = None
    n_antennas: int | None = None
    first_frequency: float | None = None  # Hz
    channel_width: float | None = None  # Hz, negative for a falling band
    sample_time: float | None = None  # s
    start_mjd: float | Decimal | Fraction | None = None
    start_time: Instant | None = None
    conjugate: bool | None = None
    block_samples: int | None = None
    header_bytes: int = 0
    dataset: str | None = None
    adc_rate: float | None = None  # ticks of a SPEAD timestamp in a second
    sync_time: float | Decimal | Fraction | None = None  # Unix time of timestamp 0
    first_channel: int = 0  # the number that SPEAD heaps give to the first channel

    def checked(self) -> Self:
        """The same with plain numbers, after warnings of values in the wrong unit.

        A start that was given in either way is then in `start_time`.
        """
        if self.sample_format is not None:
            as_choice("sample_format", self.sample_format, SAMPLE_FORMATS)
        if self.conjugate is not None:
            as_flag("conjugate", self.conjugate)
        as_count("header_bytes", self.header_bytes, minimum=0)
        as_count("first_channel", self.first_channel, minimum=0, limit=2**48)
        for name in ("n_channels", "n_pol", "n_antennas", "block_samples"):
            if (count := getattr(self, name)) is not None:
                as_count(name, count, limit=2 if name == "n_pol" else 2**40)
        seconds = self.sample_time
        rate = self.adc_rate
        synchronized = self.sync_time
        return replace(
            self,
            first_frequency=_number("first_frequency", self.first_frequency, "Hz"),
            channel_width=_checked_width(_number("channel_width", self.channel_width, "Hz")),
            sample_time=None if seconds is None else as_size("sample_time", seconds, "s"),
            adc_rate=None if rate is None else as_size("adc_rate", rate, "Hz"),
            sync_time=None if synchronized is None else as_exact("sync_time", synchronized, "s"),
            start_mjd=None,
            start_time=self._checked_start(),
        )

    def _checked_start(self) -> Instant | None:
        if self.start_mjd is None:
            return None if self.start_time is None else as_instant("start_time", self.start_time)
        if self.start_time is not None:
            raise ValueError(f"give {option('start_time')} or {option('start_mjd')}, not both")
        if isinstance(self.start_mjd, Instant):
            return self.start_mjd
        return Instant.from_mjd(_checked_mjd(as_exact("start_mjd", self.start_mjd)))

    def axis_names(self, default: tuple[str, ...]) -> tuple[str, ...]:
        return default if self.axes is None else as_axes(self.axes)


def _number(name: str, value: Any, unit: str) -> float | None:
    return None if value is None else as_scalar(name, as_real(name, value, unit))


def _checked_width(width: float | None) -> float | None:
    if width == 0:
        warn_unused("channel_width", "it is zero")
    elif width is not None and abs(width) < NARROWEST_CHANNEL:
        message = f"{option('channel_width')} is in Hz, and got {width:g}; multiply MHz by 1e6"
        warnings.warn(message, stacklevel=2)
    return width or None


def _checked_mjd(mjd: Fraction) -> Fraction:
    """It warns of a date outside these two centuries, and converts one that is a Julian date."""
    if MJD_OF_1900 <= mjd <= MJD_OF_2100:
        return mjd
    message = (
        f"{option('start_mjd')} is a modified Julian date, such as 60676.5, and got {float(mjd)}"
    )
    if MJD_OF_1900 <= mjd - JULIAN_DATE_OF_MJD_ZERO <= MJD_OF_2100:
        mjd -= JULIAN_DATE_OF_MJD_ZERO
        message += f"; taking that for a Julian date, which is MJD {float(mjd):.8f}"
    warnings.warn(message, stacklevel=2)
    return mjd
