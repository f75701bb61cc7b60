"""What a user says about a recording."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from gpubeam.checks import as_choice, as_count, as_flag, as_real, as_scalar, as_size
from gpubeam.names import option, warn_unused
from gpubeam.samples import SAMPLE_FORMATS, as_axes

JULIAN_DATE_OF_MJD_ZERO = 2400000.5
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
    start_mjd: float | None = None
    conjugate: bool | None = None
    block_samples: int | None = None
    header_bytes: int = 0
    dataset: str | None = None
    adc_rate: float | None = None  # ticks of a SPEAD timestamp in a second
    sync_time: float | None = None  # Unix time of timestamp 0
    first_channel: int = 0  # the number that SPEAD heaps give to the first channel

    def checked(self) -> Self:
        """The same with plain numbers, after warnings of values in the wrong unit."""
        if self.sample_format is not None:
            as_choice("sample_format", self.sample_format, SAMPLE_FORMATS)
        if self.conjugate is not None:
            as_flag("conjugate", self.conjugate)
        as_count("header_bytes", self.header_bytes, minimum=0)
        as_count("first_channel", self.first_channel, minimum=0, limit=2**48)
        for name in ("n_channels", "n_pol", "n_antennas", "block_samples"):
            if (count := getattr(self, name)) is not None:
                as_count(name, count, limit=2 if name == "n_pol" else 2**40)
        seconds, rate = self.sample_time, self.adc_rate
        return replace(
            self,
            first_frequency=_number("first_frequency", self.first_frequency, "Hz"),
            channel_width=_checked_width(_number("channel_width", self.channel_width, "Hz")),
            sample_time=None if seconds is None else as_size("sample_time", seconds, "s"),
            adc_rate=None if rate is None else as_size("adc_rate", rate, "Hz"),
            sync_time=_number("sync_time", self.sync_time, "s"),
            start_mjd=_checked_start(_number("start_mjd", self.start_mjd, "")),
        )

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


def _checked_start(start: float | None) -> float | None:
    if start is None or 15020 <= start <= 88069:  # the years 1900 to 2100
        return start
    message = f"{option('start_mjd')} is a modified Julian date, such as 60676.5, and got {start}"
    if 15020 <= start - JULIAN_DATE_OF_MJD_ZERO <= 88069:
        start -= JULIAN_DATE_OF_MJD_ZERO
        message += f"; taking that for a Julian date, which is MJD {start:.8f}"
    warnings.warn(message, stacklevel=2)
    return start
