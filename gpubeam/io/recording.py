"""What every reader of voltages gives, and what a user may say about a file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpubeam.checks import MAX_ANTENNAS, MAX_CHANNELS, as_frequencies, as_size, check_limit
from gpubeam.dtypes import AnyArray, FloatArray
from gpubeam.formats import Layout


@dataclass(frozen=True)
class Description:
    """What the user states. It overrules the file's own header."""

    file_format: str | None = None
    sample_format: str | None = None
    axes: tuple[str, ...] | None = None
    n_channels: int | None = None
    n_pol: int | None = None
    n_antennas: int = 1
    first_frequency: float | None = None  # Hz
    channel_width: float | None = None  # Hz, negative for a falling band
    sample_time: float | None = None  # s
    start_mjd: float | None = None
    conjugate: bool | None = None
    block_samples: int | None = None
    header_bytes: int = 0
    dataset: str | None = None


class Header(NamedTuple):
    """What a file says of itself."""

    frequencies: FloatArray | None = None
    channel_width: float | None = None
    sample_time: float | None = None
    start_mjd: float | None = None


# From a range of channels and a most number of samples, to voltages or a number of lost samples.
Reader = Callable[[slice, int], Iterator[AnyArray | int]]


@dataclass(frozen=True, eq=False)
class Recording:
    paths: tuple[Path, ...]  # none for standard input
    layout: Layout
    frequencies: FloatArray
    channel_width: float | None
    sample_time: float
    start_mjd: float | None  # UTC
    n_samples: int | None  # lost ones included; None if not known beforehand
    read: Reader


def choose(name: str, flag: str, stated: int | None, found: int | None) -> int:
    """A size that the user states, or else the file's."""
    size = found if stated is None else stated
    if size is None:
        raise ValueError(f"{name} does not say its shape; give {flag}")
    return size


def make_recording(
    name: str,
    paths: tuple[Path, ...],
    layout: Layout,
    header: Header,
    stated: Description,
    n_samples: int | None,
    read: Reader,
) -> Recording:
    if layout.n_antennas != stated.n_antennas:
        raise ValueError(
            f"{name} has {layout.n_antennas:,} antennas, and the array has {stated.n_antennas:,}"
        )
    check_limit(f"{name}: the number of channels", layout.n_channels, MAX_CHANNELS)
    check_limit(f"{name}: the number of antennas", layout.n_antennas, MAX_ANTENNAS)
    frequencies, width = header.frequencies, stated.channel_width or header.channel_width
    if stated.first_frequency is not None:
        if width is None and layout.n_channels > 1:
            raise ValueError("--first-frequency needs --channel-width, in Hz")
        frequencies = stated.first_frequency + (width or 0) * np.arange(layout.n_channels)
    if frequencies is None:
        raise ValueError(
            f"{name} does not say its frequencies; give --first-frequency and --channel-width in Hz"
        )
    frequencies = as_frequencies(frequencies, f"{name}: frequencies")
    if len(frequencies) != layout.n_channels:
        raise ValueError(
            f"{name} has {layout.n_channels} channels and {len(frequencies)} frequencies"
        )
    seconds = stated.sample_time if stated.sample_time is not None else header.sample_time
    if seconds is None and not width:
        raise ValueError(f"{name} does not say the time between samples; give --sample-time in s")
    seconds = as_size(
        f"{name}: the sample time", 1 / abs(width or 1) if seconds is None else seconds
    )
    start = header.start_mjd if stated.start_mjd is None else stated.start_mjd
    return Recording(paths, layout, frequencies, width, seconds, start, n_samples, read)


def band(centre: float, width: float, n_channels: int) -> FloatArray:
    """The centres of channels of a signed width around the band's centre."""
    return centre + width * (np.arange(n_channels) - (n_channels - 1) / 2)


def select(layout: Layout, times: slice, channels: slice) -> tuple[slice, ...]:
    """The index of some times and channels in a block."""
    return tuple(
        {"time": times, "channel": channels}.get(name, slice(None)) for name in layout.axes
    )
