"""The passes over a recording that `calibrate` makes: to sum visibilities, and to find delays."""

import math
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, NamedTuple

import numpy as np

from gpubeam.calibration.fringes import search_delays
from gpubeam.calibration.turning import Tracks, TurnedSums, votes
from gpubeam.calibration.within import centred
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.io.recordings.timeline import lost_blocks
from gpubeam.pipeline.aligning import AlignedStage, FineCorrelatorStage
from gpubeam.pipeline.inputs import Input
from gpubeam.pipeline.pointing import longest_pointing
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import MachineSettings
from gpubeam.pipeline.stage import Stage, warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.visibilities import CorrelatorStage
from gpubeam.samples import Layout
from gpubeam.weights.delays import delay_loss

GROUP_BYTES = 2**26  # of visibilities that are made at once
MOST_SEARCH_BYTES = 2**28  # of one channel's fine visibilities; beyond it no delays are sought
MOST_SEARCHED_CHANNELS = 32
FEWEST_FINE_CHANNELS = 32  # They show cables that differ by up to about ten samples.
FINE_CHANNELS_PER_SAMPLE = 4  # of the delay across the array
HIDING_LOSS = 0.75  # A source that loses more by the aligning is better left out of the model.
STREAM_AVERAGE = 2**14  # samples that are summed at once if the recording's length is not known


class Alignment(NamedTuple):
    """What to take out of the inputs before they are correlated."""

    delays: FloatArray  # (pol, antenna) s late at the start; NaN where unknown
    source: int  # the number of the source with which they change
    is_measured: bool  # or else they are only those of the geometry
    rival: FloatArray | float = 0.0  # as in `Fringes`
    hidden: tuple[int, ...] = ()  # the listed sources that aligning decorrelates


class Summed(NamedTuple):
    read: Callable[[slice], ComplexArray]  # some channels' mean visibilities
    counts: FloatArray  # (channel,) samples that were kept
    n_read: int
    source: int  # the number of the source that the sum has followed


@dataclass(frozen=True, eq=False)
class Passes:
    source: Input
    machine: MachineSettings
    n_samples: int  # the most to read
    tracks: Tracks | None
    progress: Progress

    @property
    def _followed(self) -> list[int]:
        return [0] if self.tracks is None else self.tracks.worth_following()

    @property
    def _channel_bytes(self) -> int:
        layout = self.source.recording.layout
        return 8 * len(self._followed) * layout.n_pol * layout.n_antennas**2

    @property
    def _average(self) -> int:
        """Samples that are summed before they are turned."""
        recording = self.source.recording
        average = self.n_samples
        if self.tracks is not None:
            longest = int(longest_pointing(self.source) / recording.sample_time)
            average = min(average, max(1, longest))
        if recording.n_samples is None:  # A stream may end at any time.
            average = min(average, STREAM_AVERAGE)
        return average

    def correlate(self, alignment: Alignment | None, cleanup: ExitStack) -> Summed:
        """The visibilities go through temporary files, since they may not fit in memory."""
        recording, layout = self.source.recording, self.source.recording.layout
        followed = self._followed
        files = [cleanup.enter_context(tempfile.TemporaryFile()) for _ in followed]  # noqa: SIM115
        step = max(1, GROUP_BYTES // self._channel_bytes)
        if recording.n_samples is None:  # A stream is read once.
            step = layout.n_channels
        starts = range(0, layout.n_channels, step)
        total = self.n_samples * len(starts) if recording.n_samples else None
        self.progress.start(total, "correlating")
        counts, scores = [], np.zeros(len(files))
        for start in starts:
            stage = self._stage(slice(start, start + step), alignment)
            warn_of_other_machine(self.machine, stage.engine.backend)
            sums = TurnedSums(stage.row_shape, recording.frequencies[stage.channels], self.tracks)
            n_read = _add_up(stage, sums, self.n_samples, self.progress)
            means = sums.means()
            for file, own in zip(files, means, strict=True):
                file.write(own.data)
            counts.append(sums.counts)
            scores += votes(means)
        best = int(scores.argmax())
        read = _reader_of(files[best], layout)
        return Summed(read, np.concatenate(counts), n_read, followed[best])

    def _stage(self, channels: slice, alignment: Alignment | None) -> Stage:
        if alignment is None:
            return CorrelatorStage(self.source, self._average, self.machine, channels)
        at_start = centred(alignment.delays)

        def delays_at(seconds: float) -> FloatArray:
            if self.tracks is None:
                return at_start
            move = self.tracks.moves(seconds)[alignment.source]
            return np.asarray(at_start - self.tracks.positions @ move / SPEED_OF_LIGHT)

        return AlignedStage(self.source, self._average, self.machine, channels, delays_at)

    def find_delays(self, geometric: FloatArray) -> Alignment | None:
        """Searches the middle of the band. It gives None if no source shows there.

        `geometric` (source, antenna) are the seconds that the sources alone would give.
        """
        recording, layout = self.source.recording, self.source.recording.layout
        geometric = geometric / recording.sample_time
        wanted = FINE_CHANNELS_PER_SAMPLE * np.ptp(geometric, axis=1).max()
        n_fine = 2 ** math.ceil(math.log2(max(wanted, FEWEST_FINE_CHANNELS)))
        channel_bytes = n_fine * self._channel_bytes
        if channel_bytes > MOST_SEARCH_BYTES:
            return None
        most = min(MOST_SEARCHED_CHANNELS, max(1, GROUP_BYTES // channel_bytes))
        n_channels = min(layout.n_channels, most)
        first = (layout.n_channels - n_channels) // 2
        channels = slice(first, first + n_channels)

        self.progress.start(self.n_samples, "finding delays")
        stage = FineCorrelatorStage(self.source, self._average, self.machine, channels, n_fine)
        sums = TurnedSums(stage.row_shape, stage.frequencies, self.tracks)
        _add_up(stage, sums, self.n_samples, self.progress)
        means = sums.means()
        best = int(votes(means).argmax())
        source = self._followed[best]
        visibilities = means[best].reshape(n_channels, n_fine, *stage.row_shape[1:])
        counts = sums.counts.reshape(n_channels, n_fine).sum(axis=1)
        delays, rival, brightest = search_delays(visibilities, counts, geometric, source)
        if np.isnan(delays).all():
            return None
        hidden: tuple[int, ...] = ()
        if brightest[0] is not None and len(set(brightest)) == 1:
            losses = np.array([delay_loss(own - geometric[brightest[0]]) for own in geometric])
            hidden = tuple(np.flatnonzero(losses > HIDING_LOSS).tolist())
        return Alignment(
            delays=delays * recording.sample_time,
            source=source,
            is_measured=True,
            rival=rival,
            hidden=hidden,
        )


def _reader_of(file: IO[bytes], layout: Layout) -> Callable[[slice], ComplexArray]:
    """A function that gives some channels' visibilities from a file, on any thread."""
    channel_bytes = 8 * layout.n_pol * layout.n_antennas**2
    lock = threading.Lock()

    def read(channels: slice) -> ComplexArray:
        start, stop, _ = channels.indices(layout.n_channels)
        with lock:
            file.seek(start * channel_bytes)
            return np.frombuffer(file.read((stop - start) * channel_bytes), np.complex64)

    return read


def _add_up(stage: Stage, sums: TurnedSums, n_samples: int, progress: Progress) -> int:
    """Gives the number of samples that were read."""
    n_read = 0
    for rows, length, _ in stream(stage, Stop(), n_samples=n_samples):
        for row in zip(rows.values, rows.counts, rows.times, strict=True):
            sums.add(*row)
        n_read += length
        progress.advance(length)
    # Masked samples close the last average.
    n_open = n_read % stage.samples_per_row
    middle = (n_read - n_open / 2) * stage.source.recording.sample_time
    layout = stage.source.recording.layout
    for block in lost_blocks(layout, -n_read % stage.samples_per_row, stage.channels, 1024):
        rows = stage.process(*block)
        for values, counts in zip(rows.values, rows.counts, strict=True):
            sums.add(values, counts, middle)
    return n_read
