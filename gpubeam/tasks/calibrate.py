"""From a raw recording to a file of gains."""

import math
import os
import tempfile
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.solution import BandProblem, as_sources, make_solver, solve_band
from gpubeam.calibration.turning import Tracks, TurnedSums, votes
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.sky import sky_directions
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.recordings.timeline import lost_blocks
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, load_directions, open_input
from gpubeam.pipeline.pointing import above_horizon, longest_pointing
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import CalibrateSettings, input_files, name_of, warn_of_given
from gpubeam.pipeline.stage import warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.visibilities import CorrelatorStage
from gpubeam.samples import Layout
from gpubeam.tasks.options import as_progress, make_settings
from gpubeam.threads import usable_cores

GROUP_BYTES = 2**26  # of visibilities that are made at once
LOWEST_SOURCE = 0.1  # the upward component of a source on the sky, for it to be used
LONGEST_STREAM = 120.0  # s that are used of a stream, which may never end
TRACK_STEP = 2.0  # s between the directions that astropy gives; a line strays by 3e-9 from them
STREAM_AVERAGE = 2**14  # samples that are summed at once if the recording's length is not known


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What `calibrate_recording` found, and from how much data."""

    calibration: Calibration
    seconds: float  # of data that were used
    masked_share: float
    file: Path | None  # None if there was no output, or no solution was good


def calibrate_recording(
    recording: str | os.PathLike[str] | Recording,
    output: str | os.PathLike[str] | None = None,
    *,
    antennas: Any = None,
    sources: Any = None,
    method: str = "sources",
    flag: bool = True,
    progress: Progress | None = None,
    **options: Any,
) -> Calibrated:
    """Correlates a recording and solves for its gains, as `gpubeam calibrate` does.

    Parameters
    ----------
    output
        An HDF5 file for the gains. It is written only if some solution is good.
    sources
        The bright sources in view, in any form that `run` takes as `directions`.
    method
        As for `calibrate`.
    flag
        Whether to mask interference.
    **options
        The command's other options, such as `duration`.

    The other parameters are those of `run`.
    """
    given = {
        "recording": recording,
        "output": output,
        "antennas": antennas,
        "sources": sources,
        "method": method,
        "flag": flag,
    }
    settings = make_settings(
        CalibrateSettings, "calibrate_recording", given | options, but=["gains", "weighting"]
    )
    source = open_input(
        settings.input,
        has_other_tables=isinstance(settings.sources, Path),
        wants_lattice=settings.method == "redundant",
    )
    if source.antennas.why_no_lattice is not None:
        raise ValueError(
            f"{source.antennas.why_no_lattice}. {option('method', 'redundant')} needs one"
        )
    if settings.output is None:
        warn_of_given(settings, "there is no output", "overwrite")
        return _calibrate(settings, source, as_progress(progress))
    inputs = [*source.recording.paths, *input_files(settings)]
    with Staging([settings.output], inputs, settings.overwrite) as staging:
        result = _calibrate(settings, source, as_progress(progress))
        if not result.calibration.converged.any():
            return result
        return replace(result, file=result.calibration._publish(staging))


def _calibrate(settings: CalibrateSettings, source: Input, progress: Progress) -> Calibrated:
    """The visibilities go through a temporary file, since they may not fit in memory."""
    antennas, recording, layout = source.antennas, source.recording, source.recording.layout
    name = name_of("sources", settings.sources)
    targets = None
    if settings.sources is not None:
        targets = load_directions(settings.sources, source.encoding)
    is_on_the_sky = targets is not None and targets.sources is not None
    if is_on_the_sky and antennas.site is None:
        raise ValueError(f"{name} names sources on the sky, which needs {option('site')}")

    with ExitStack() as cleanup:
        with recording:
            recording.listen(progress.tell)
            n_samples = _most_samples(source, settings.duration, is_on_the_sky)
            tracks = None
            if targets is not None and is_on_the_sky:
                targets, tracks = _follow(targets, source, n_samples * recording.sample_time, name)
            at_first = None if targets is None else targets.directions
            if tracks is not None:
                at_first = above_horizon(tracks.at(0))
            # It refuses before the work.
            solver = make_solver(antennas.array, as_sources(at_first), settings.method)
            followed = [0] if tracks is None else tracks.worth_following()
            files = [cleanup.enter_context(tempfile.TemporaryFile()) for _ in followed]
            summed = _correlate(settings, source, n_samples, tracks, files, progress)
        seconds = summed.n_read * recording.sample_time
        if summed.n_read == n_samples != recording.n_samples and settings.duration is None:
            message = f"only the first {seconds:.3g} s are used; {option('duration')} can take more"
            warnings.warn(message, stacklevel=2)
        best = int(summed.votes.argmax())
        if tracks is not None:
            model = tracks.model(followed[best], seconds)
            solver = make_solver(antennas.array, model, settings.method)

        progress.start(2 * layout.n_channels, "solving")
        problem = BandProblem(
            solver=solver,
            frequencies=recording.frequencies,
            read=_reader_of(files[best], layout),
            n_samples=summed.counts,
            inputs=(layout.n_pol, layout.n_antennas),
            threads=settings.machine.threads or usable_cores(),
            advance=progress.advance,
            source_names=None if targets is None else targets.names,
        )
        calibration = solve_band(problem)
    mjd = None if recording.start_time is None else (recording.start_time + seconds / 2).mjd
    return Calibrated(
        calibration=replace(calibration, antenna_names=antennas.names, mjd=mjd),
        seconds=seconds,
        masked_share=1 - summed.counts.mean() / max(1, summed.n_read),
        file=None,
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


def _follow(
    targets: DirectionTable, source: Input, seconds: float, name: str
) -> tuple[DirectionTable, Tracks]:
    """The sources that are high enough at some time, and their tracks. It warns of the others."""
    site, recording = source.antennas.site, source.recording
    if recording.start_mjd is None:
        raise ValueError(f"{name} names sources on the sky, which needs {option('start_mjd')}")
    assert site is not None and targets.sources is not None
    times = np.linspace(0, seconds, 1 + math.ceil(seconds / TRACK_STEP))
    directions = sky_directions(site, targets.sources, recording.start_mjd, times)
    is_up = directions[..., 2].max(axis=0) > LOWEST_SOURCE
    if not is_up.any():
        raise ValueError(f"no source of {name} is over 6 degrees above the horizon")
    names = np.array(targets.names or [f"row {row + 1}" for row in range(len(targets))])
    if not is_up.all():
        listed = ", ".join(names[~is_up])
        warnings.warn(f"these sources are too low to be used: {listed}", stacklevel=2)
    return (
        DirectionTable(sources=targets.sources[is_up], names=names[is_up].tolist()),
        Tracks(source.antennas.positions, recording.frequencies.max(), times, directions[:, is_up]),
    )


def _most_samples(source: Input, duration: float | None, is_on_the_sky: bool) -> int:
    """By default all of a file. Fixed directions serve a stream only while the sky hardly moves."""
    recording = source.recording
    if duration is None:
        if recording.n_samples is not None:
            return recording.n_samples
        duration = LONGEST_STREAM if is_on_the_sky else longest_pointing(source)
    wanted = max(1, round(duration / recording.sample_time))
    return min(recording.n_samples or wanted, wanted)


class _Summed(NamedTuple):
    counts: FloatArray  # (channel,) samples that were kept
    n_read: int
    votes: FloatArray  # for each source that was followed


def _correlate(
    settings: CalibrateSettings,
    source: Input,
    n_samples: int,
    tracks: Tracks | None,
    files: Sequence[IO[bytes]],
    progress: Progress,
) -> _Summed:
    """Writes the mean visibilities, some channels at a time, to a file for each followed source."""
    recording, layout = source.recording, source.recording.layout
    step = max(1, GROUP_BYTES // (8 * len(files) * layout.n_pol * layout.n_antennas**2))
    average = n_samples
    if tracks is not None:
        average = min(average, max(1, int(longest_pointing(source) / recording.sample_time)))
    if recording.n_samples is None:  # A stream is read once, and may end at any time.
        step, average = layout.n_channels, min(average, STREAM_AVERAGE)
    starts = range(0, layout.n_channels, step)
    progress.start(n_samples * len(starts) if recording.n_samples else None, "correlating")
    counts, scores = [], np.zeros(len(files))
    for start in starts:
        stage = CorrelatorStage(source, average, settings.machine, slice(start, start + step))
        warn_of_other_machine(settings.machine, stage.engine.backend)
        sums = TurnedSums(stage.row_shape, recording.frequencies[stage.channels], tracks)
        n_read = _add_up(stage, sums, n_samples, progress)
        means = sums.means()
        for file, own in zip(files, means, strict=True):
            file.write(own.data)
        counts.append(sums.counts)
        scores += votes(means)
    return _Summed(np.concatenate(counts), n_read, scores)


def _add_up(stage: CorrelatorStage, sums: TurnedSums, n_samples: int, progress: Progress) -> int:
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
