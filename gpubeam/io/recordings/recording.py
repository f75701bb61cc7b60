"""A recording: what its file says, with what the user says on top."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import Protocol

import numpy as np

from gpubeam.checks import (
    MAX_ANTENNAS,
    MAX_CHANNELS,
    as_count,
    as_frequencies,
    as_size,
    check_limit,
)
from gpubeam.dtypes import FloatArray
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.timeline import Block, Reader
from gpubeam.names import option, warn_unused
from gpubeam.samples import Layout

BLOCK_BYTES = 2**23
MJD_OF_UNIX_ZERO = 40587


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """What a file says of its band and its time. None is what it does not say."""

    frequencies: FloatArray | None = None  # Hz, if the file lists them
    centre: float | None = None  # Hz, of the whole band, if it does not
    channel_width: float | None = None  # Hz from one channel to the next
    sample_time: float | None = None  # s
    oversampling: float = 1.0  # the sample rate over the channel width
    epoch: Decimal | None = None  # MJD, in UTC
    samples_before: Fraction | int = 0  # from the epoch to the first sample


class Losses:
    """Counts what a stream of packets loses, in samples over all channels, for another thread."""

    def __init__(self) -> None:
        self._lock, self._counts = threading.Lock(), (0, 0.0)

    def add(self, n_dropped: int = 0, n_missing: float = 0.0) -> None:
        with self._lock:
            self._counts = self._counts[0] + n_dropped, self._counts[1] + n_missing

    def take(self) -> tuple[int, float]:
        """Since the last call: the samples dropped, and the missing shares of the antennas."""
        with self._lock:
            counts, self._counts = self._counts, (0, 0.0)
        return counts


class Listener(Protocol):
    """A source on the network, whose start is known only once it has begun."""

    def start(self, channels: slice, rank: int, tell: Callable[[str], None]) -> int:
        """Waits for the first samples, and gives their timestamp."""

    def agree(self, firsts: Sequence[int]) -> Decimal | None:
        """Starts where every rank does. It gives that time's MJD, if it is known."""

    def close(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Contents:
    """What a format's module makes of a file."""

    paths: tuple[Path, ...]  # none for a stream
    layout: Layout
    header: Header
    n_samples: int | None
    read: Reader
    losses: Losses = field(default_factory=Losses)
    listener: Listener | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    """Voltages in files or in a stream. `open_recording` gives one."""

    paths: tuple[Path, ...]  # none for standard input or the network
    file_format: str
    layout: Layout  # `**layout` gives an engine its sample_format, axes, n_pol and conjugate
    frequencies: FloatArray  # Hz
    channel_width: float | None  # Hz from one channel to the next
    sample_time: float  # s
    start_mjd: float | None  # UTC, of the first sample
    n_samples: int | None  # lost ones included; None for a stream
    _contents: Contents = field(repr=False)

    def blocks(
        self, n_samples: int | None = None, *, channels: slice = slice(None)
    ) -> Iterator[Block]:
        """Each block's voltages and mask, in order of time, for an engine's `process`.

        A block has at most `n_samples`, by default some megabytes. Lost samples keep their place,
        and are false in the (time, channel) mask. The mask is None where nothing is lost.
        """
        start, stop, step = channels.indices(self.layout.n_channels)
        if step != 1 or stop <= start:
            raise ValueError(f"channels must be one or more channels in a row, got {channels}")
        if n_samples is None:
            n_samples = max(1, BLOCK_BYTES // self.layout.sample_bytes)
        return self._contents.read(slice(start, stop), as_count("n_samples", n_samples))


def first_timestamp(
    recording: Recording, channels: slice, rank: int, tell: Callable[[str], None]
) -> int:
    """Begins to listen, and waits for the first samples. It does nothing for a file or a pipe."""
    listener = recording._contents.listener
    return 0 if listener is None else listener.start(channels, rank, tell)


def starting_at(recording: Recording, firsts: Sequence[int]) -> Recording:
    """The recording with its start, from every rank's `first_timestamp`."""
    listener = recording._contents.listener
    start = None if listener is None else listener.agree(firsts)
    is_news = start is not None and recording.start_mjd is None
    return replace(recording, start_mjd=float(start or 0)) if is_news else recording


def stop_listening(recording: Recording) -> None:
    if recording._contents.listener is not None:
        recording._contents.listener.close()


@contextmanager
def listening(recording: Recording, tell: Callable[[str], None]) -> Iterator[Recording]:
    """The three steps above, for one process that takes all the channels."""
    first = first_timestamp(recording, slice(0, recording.layout.n_channels), 0, tell)
    try:
        yield starting_at(recording, [first])
    finally:
        stop_listening(recording)


def take_losses(recording: Recording) -> tuple[int, float]:
    return recording._contents.losses.take()


def mjd_from_unix(seconds: Decimal) -> Decimal:
    return MJD_OF_UNIX_ZERO + seconds / 86400


def make_recording(
    name: str, file_format: str, contents: Contents, stated: Description
) -> Recording:
    layout, header = contents.layout, contents.header
    _check_sizes(name, layout, stated)
    width = stated.channel_width or header.channel_width
    frequencies = _frequencies(name, header, stated, width, layout.n_channels)
    sample_time = _sample_time(name, header, stated, width)
    start = stated.start_mjd
    if start is None and header.epoch is not None:
        start = float(header.epoch + Decimal(float(header.samples_before) * sample_time) / 86400)
    return Recording(
        paths=contents.paths,
        file_format=file_format,
        layout=layout,
        frequencies=frequencies,
        channel_width=width,
        sample_time=sample_time,
        start_mjd=start,
        n_samples=contents.n_samples,
        _contents=contents,
    )


def _check_sizes(name: str, layout: Layout, stated: Description) -> None:
    if stated.n_antennas not in (None, layout.n_antennas):
        raise ValueError(
            f"{name} has {layout.n_antennas:,} antennas, and the array has {stated.n_antennas:,}"
        )
    check_limit(f"{name}: the number of channels", layout.n_channels, MAX_CHANNELS)
    check_limit(f"{name}: the number of antennas", layout.n_antennas, MAX_ANTENNAS)
    if stated.n_channels not in (None, layout.n_channels):
        warn_unused("n_channels", f"{name} has {layout.n_channels:,}, and all are read")
    if stated.n_pol not in (None, layout.n_pol):
        warn_unused("n_pol", f"{name} has {layout.n_pol}, and all are read")


def _frequencies(
    name: str, header: Header, stated: Description, width: float | None, n_channels: int
) -> FloatArray:
    is_spaced = width is not None or n_channels == 1
    steps = (width or 0) * np.arange(n_channels)
    if stated.first_frequency is not None:
        if not is_spaced:
            raise ValueError(f"{option('first_frequency')} needs {option('channel_width')}, in Hz")
        return as_frequencies(stated.first_frequency + steps, "first_frequency")
    if header.centre is not None and is_spaced:
        return as_frequencies(header.centre + steps - steps.mean(), f"{name}: frequencies")
    if header.frequencies is None:
        raise ValueError(
            f"{name} does not say its frequencies; give {option('first_frequency')} and "
            f"{option('channel_width')} in Hz"
        )
    listed = as_frequencies(header.frequencies, f"{name}: frequencies")
    if len(listed) != n_channels:
        raise ValueError(f"{name} has {n_channels} channels and {len(listed)} frequencies")
    if stated.channel_width is not None and n_channels > 1:
        spacing = np.median(np.abs(np.diff(listed)))
        if not np.isclose(spacing, abs(stated.channel_width), rtol=0.01):
            warnings.warn(
                f"{name} lists frequencies {spacing:g} Hz apart, which {option('channel_width')} "
                f"alone does not move; give {option('first_frequency')} too",
                stacklevel=2,
            )
    return listed


def _sample_time(name: str, header: Header, stated: Description, width: float | None) -> float:
    seconds = header.sample_time if stated.sample_time is None else stated.sample_time
    if seconds is None:
        if not width:
            raise ValueError(
                f"{name} does not say the time between samples; give {option('sample_time')} in s"
            )
        seconds = 1 / abs(width) / header.oversampling
    elif stated.sample_time is not None and width and not 0.01 < abs(width) * seconds < 100:
        warnings.warn(
            f"{option('sample_time')} is in seconds, and got {seconds:g}; channels of "
            f"{abs(width):g} Hz have a sample about every {1 / abs(width):g} s",
            stacklevel=2,
        )
    return as_size(f"{name}: the sample time", seconds)
