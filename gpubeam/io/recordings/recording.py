"""A recording: what its file says, with what the user says on top."""

import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from gpubeam.checks import (
    MAX_ANTENNAS,
    MAX_CHANNELS,
    as_count,
    as_frequencies,
    as_size,
    check_limit,
    to_host,
)
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.instant import Instant, as_exact, exact_start
from gpubeam.io.recordings import lent
from gpubeam.io.recordings.description import Description
from gpubeam.io.recordings.observing import HintOfPhasing
from gpubeam.io.recordings.storage import Allocate
from gpubeam.io.recordings.timeline import Block, Reader
from gpubeam.names import option, warn_unused
from gpubeam.samples import AXES, Layout, as_axes

BLOCK_BYTES = 2**23


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """What a file says of its band and its time. None is what it does not say."""

    frequencies: FloatArray | None = None  # Hz, if the file lists them
    centre: float | None = None  # Hz, of the whole band, if it does not
    channel_width: float | None = None  # Hz from one channel to the next
    sample_time: Fraction | None = None  # s
    oversampling: Fraction = Fraction(1)  # the sample rate over the channel width
    epoch: Instant | None = None
    samples_before: Fraction | int = 0  # from the epoch to the first sample
    feeds: str | None = None  # "linear" or "circular"
    phase_centre: tuple[float, float] | None = None  # ICRS degrees, to which samples are phased
    hint_of_phasing: HintOfPhasing | None = None  # why they may be, though no centre is stated


class Losses(NamedTuple):
    """What a recording lacks. Samples are counted over all channels, but not over inputs."""

    n_masked: int = 0  # false in the blocks' masks, the dropped ones included
    n_dropped: int = 0  # because the reader fell behind a live stream
    n_missing: float = 0.0  # the shares of the antennas that did not arrive, summed over samples


class LossCounter:
    """Adds up losses on any thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.total = Losses()

    def add(self, n_masked: int = 0, n_dropped: int = 0, n_missing: float = 0.0) -> None:
        with self._lock:
            self.total = Losses(
                self.total.n_masked + n_masked,
                self.total.n_dropped + n_dropped,
                self.total.n_missing + n_missing,
            )


class Listener(Protocol):
    """A source on the network, whose start is known only once it has begun."""

    def start(self, channels: slice, rank: int, tell: Callable[[str], None]) -> int:
        """Waits for the first samples, and gives their timestamp."""

    def agree(self, firsts: Sequence[int]) -> Instant | None:
        """Starts where every rank does. It gives that time, if it is known."""

    def close(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Contents:
    """What a format's module makes of a file."""

    paths: tuple[Path, ...]  # none for a stream
    layout: Layout
    header: Header
    n_samples: int | None
    read: Reader
    losses: LossCounter = field(default_factory=LossCounter)
    listener: Listener | None = None


@dataclass(eq=False)
class Recording:
    """Voltages in files or in a stream. `open_recording` gives one, and so does `from_blocks`.

    As a context manager it stops listening to a live stream at the end.
    """

    paths: tuple[Path, ...]  # none for a stream of any kind
    file_format: str
    layout: Layout  # `**layout` gives an engine its sample_format, axes, n_pol and conjugate
    frequencies: FloatArray  # Hz
    channel_width: float | None  # Hz from one channel to the next
    sample_time: float  # s
    start_mjd: float | None  # `start_time`, rounded to a modified Julian date in a float
    n_samples: int | None  # lost ones included; None for a stream
    _contents: Contents = field(repr=False)
    _name: str = field(repr=False, default="the recording")
    _start: Instant | None = field(repr=False, default=None)
    _is_listening: bool = field(repr=False, default=False)

    @staticmethod
    def from_blocks(
        blocks: Iterable[Any],
        *,
        frequencies: ArrayLike,
        sample_time: float,
        n_pol: int = 1,
        sample_format: str = "complex",
        axes: Sequence[str] = AXES,
        conjugate: bool = False,
        n_antennas: int | None = None,
        channel_width: float | None = None,
        start_time: Any = None,
        start_mjd: Any = None,
    ) -> "Recording":
        """Takes blocks from a program's own memory, such as a ring buffer, without a copy.

        Parameters
        ----------
        blocks
            Yields (voltages, mask or None), on the host or on a GPU, with any number of samples.
            The mask is (time, channel), and true to keep. Lost samples must keep their place, and
            be masked. A block may be rewritten as soon as the next one is asked for.
        frequencies : (channel,) Hz
        sample_time
            Seconds from one sample to the next.
        n_pol, sample_format, axes, conjugate
            As for `Beamformer`.
        n_antennas
            Without it the first block is taken at once, to count them.
        channel_width
            Hz from one channel to the next. By default `frequencies` and `sample_time` tell.
        start_time, start_mjd
            The time of the first sample, as for `open_recording`.
        """
        band = as_frequencies(frequencies)
        stated = Description(
            sample_time=as_size("sample_time", float(as_exact("sample_time", sample_time, "s"))),
            n_pol=n_pol,
            conjugate=conjugate,
            n_antennas=n_antennas,
            channel_width=channel_width,
            start_time=start_time,
            start_mjd=start_mjd,
        ).checked()
        layout = Layout(sample_format, as_axes(axes), len(band), n_pol, n_antennas or 1, conjugate)
        source = lent.LentBlocks(blocks, layout, finds_antennas=n_antennas is None)
        contents = Contents((), source.layout, Header(frequencies=band), None, source.read)
        return make_recording(lent.NAME, "blocks", contents, stated)

    @property
    def start_time(self) -> Instant | None:
        """The exact time of the first sample, if it is known. For a live stream see `listen`."""
        return exact_start(self._start, self.start_mjd)

    @property
    def feeds(self) -> str | None:
        """What the header says of the two polarizations: "linear", "circular" or nothing."""
        return self._contents.header.feeds

    @property
    def phase_centre(self) -> tuple[float, float] | None:
        """The ICRS degrees (ra, dec) to which the header says that the samples are phased."""
        return self._contents.header.phase_centre

    def listen(self, tell: Callable[[str], None] | None = None) -> None:
        """Waits for a live stream's first samples, which give it its `start_time`.

        `tell` is called with a line of text, which names the port, once that is open. `blocks`
        listens by itself if it must. For any other recording this does nothing.
        """
        self._listen_alone(slice(0, self.layout.n_channels), tell)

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
        blocks = self._read(slice(start, stop), as_count("n_samples", n_samples), np.empty)
        return _with_host_masks(blocks)

    def losses(self) -> Losses:
        """What has been lost so far. For a file, the count starts again with each reading."""
        return self._contents.losses.total

    def close(self) -> None:
        """Stops listening to a live stream. Files are open only while they are read."""
        if self._contents.listener is not None:
            self._contents.listener.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _is_lent(self) -> bool:
        """Whether a block holds only until the next is asked for."""
        return self.file_format == "blocks"

    def _read(self, channels: slice, most: int, empty: Allocate) -> Generator[Block]:
        """As `blocks`, into memory from `empty`. A mask that is lent on a GPU stays there."""
        losses = self._contents.losses
        if self.paths or self._is_lent:
            losses.total = Losses()
        self._listen_alone(channels, None)
        with closing(self):
            for voltages, mask in self._contents.read(channels, most, empty):
                if mask is not None:
                    losses.add(n_masked=mask.size - int(np.count_nonzero(to_host(mask))))
                yield voltages, mask

    def _listen_alone(self, channels: slice, tell: Callable[[str], None] | None) -> None:
        self._start_at([self._first_timestamp(channels, 0, tell or (lambda news: None))])

    def _first_timestamp(self, channels: slice, rank: int, tell: Callable[[str], None]) -> int:
        """The first half of `listen`, for one rank: it waits for the first samples."""
        listener = self._contents.listener
        if listener is None or self._is_listening:
            return 0
        return listener.start(channels, rank, tell)

    def _start_at(self, firsts: Sequence[int]) -> None:
        """The second half of `listen`, given every rank's first timestamp."""
        listener = self._contents.listener
        if listener is None or self._is_listening:
            return
        self._is_listening = True
        start = listener.agree(firsts)
        if start is not None and self.start_mjd is None:
            self._start = start
            self.start_mjd = start.mjd


def _with_host_masks(blocks: Generator[Block]) -> Iterator[Block]:
    with closing(blocks):
        for voltages, mask in blocks:
            yield voltages, to_host(mask)


def make_recording(
    name: str, file_format: str, contents: Contents, stated: Description
) -> Recording:
    layout, header = contents.layout, contents.header
    _check_sizes(name, layout, stated)
    width = stated.channel_width or header.channel_width
    frequencies = _frequencies(name, header, stated, width, layout.n_channels)
    sample_time = _sample_time(name, header, stated, width)
    start = stated.start_time
    if start is None and header.epoch is not None:
        start = header.epoch + header.samples_before * sample_time
    return Recording(
        paths=contents.paths,
        file_format=file_format,
        layout=layout,
        frequencies=frequencies,
        channel_width=width,
        sample_time=float(sample_time),
        start_mjd=None if start is None else start.mjd,
        n_samples=contents.n_samples,
        _contents=contents,
        _name=name,
        _start=start,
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


def _warn_if_too_slow(sample_time: float, frequencies: FloatArray) -> None:
    """Channels may be picked from far apart, so only a time of over a second or so is odd."""
    spacing = np.abs(np.diff(frequencies)).min()
    if sample_time >= 1 and spacing * sample_time > 100:
        message = f"{option('sample_time')} is in seconds, and got {sample_time:g}"
        warnings.warn(message, stacklevel=2)


def _sample_time(name: str, header: Header, stated: Description, width: float | None) -> Fraction:
    """It is exact, since a start may lie 10¹³ samples after its header's epoch."""
    seconds = header.sample_time
    if stated.sample_time is not None:
        seconds = as_exact("sample_time", stated.sample_time)
        if width is None and header.frequencies is not None and len(header.frequencies) > 1:
            _warn_if_too_slow(stated.sample_time, header.frequencies)
        if width and not 0.01 < abs(width) * seconds < 100:
            warnings.warn(
                f"{option('sample_time')} is in seconds, and got {stated.sample_time:g}; channels "
                f"of {abs(width):g} Hz have a sample about every {1 / abs(width):g} s",
                stacklevel=2,
            )
    if seconds is None:
        if not width:
            raise ValueError(
                f"{name} does not say the time between samples; give {option('sample_time')} in s"
            )
        as_size(f"{name}: the sample time", 1 / abs(width))
        seconds = 1 / abs(as_exact("channel_width", width)) / header.oversampling
    as_size(f"{name}: the sample time", float(seconds))
    return seconds
