"""From a raw recording to a file of gains."""

import os
import tempfile
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.solution import BandProblem, as_sources, make_solver, solve_band
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.sky import sky_directions
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.recordings.timeline import lost_blocks
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, load_directions, open_input
from gpubeam.pipeline.pointing import longest_pointing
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
        CalibrateSettings, "calibrate_recording", given | options, but=["gains"]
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

    with tempfile.TemporaryFile() as file:
        with recording:
            recording.listen(progress.tell)
            if targets is not None and is_on_the_sky:
                targets = _high_enough(targets, source, name)
            solver = make_solver(
                antennas.array, as_sources(_directions(targets, source, 0)), settings.method
            )
            n_samples = _most_samples(source, is_on_the_sky)
            counts, n_read = _correlate(settings, source, n_samples, file, progress)
        seconds = n_read * recording.sample_time
        if n_read == n_samples != recording.n_samples:
            message = f"only the first {seconds:.3g} s are used, since the sky moves"
            warnings.warn(message, stacklevel=2)
        if is_on_the_sky:  # Only now is the middle of a stream known.
            directions = _directions(targets, source, seconds / 2)
            solver = make_solver(antennas.array, as_sources(directions), settings.method)

        progress.start(2 * layout.n_channels, "solving")
        problem = BandProblem(
            solver=solver,
            frequencies=recording.frequencies,
            read=_reader_of(file, layout),
            n_samples=counts,
            inputs=(layout.n_pol, layout.n_antennas),
            threads=settings.machine.threads or usable_cores(),
            advance=progress.advance,
        )
        calibration = solve_band(problem)
    return Calibrated(
        calibration=replace(calibration, antenna_names=antennas.names),
        seconds=seconds,
        masked_share=1 - counts.mean() / max(1, n_read),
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


def _directions(targets: DirectionTable | None, source: Input, seconds: float) -> FloatArray | None:
    """Where the sources are, this long after the first sample."""
    if targets is None or targets.directions is not None:
        return None if targets is None else targets.directions
    site, start_mjd = source.antennas.site, source.recording.start_mjd
    assert site is not None
    return sky_directions(site, targets.sources, start_mjd, seconds)


def _high_enough(targets: DirectionTable, source: Input, name: str) -> DirectionTable:
    """The sources on the sky that can be used. It warns of the others."""
    if source.recording.start_mjd is None:
        raise ValueError(f"{name} names sources on the sky, which needs {option('start_mjd')}")
    directions = _directions(targets, source, 0)
    assert directions is not None and targets.sources is not None
    is_up = directions[:, 2] > LOWEST_SOURCE
    if not is_up.any():
        raise ValueError(f"no source of {name} is over 6 degrees above the horizon")
    if not is_up.all():
        listed = ", ".join(map(targets.name, np.flatnonzero(~is_up)))
        warnings.warn(f"these sources are too low to be used: {listed}", stacklevel=2)
    return replace(targets, sources=targets.sources[is_up], names=None)


def _most_samples(source: Input, is_on_the_sky: bool) -> int:
    """So few that the sky hardly moves. Only a file with fixed sources is always read whole."""
    recording = source.recording
    if recording.n_samples is not None and not is_on_the_sky:
        return recording.n_samples
    longest = max(1, int(longest_pointing(source) / recording.sample_time))
    return min(recording.n_samples or longest, longest)


def _correlate(
    settings: CalibrateSettings,
    source: Input,
    n_samples: int,
    file: IO[bytes],
    progress: Progress,
) -> tuple[FloatArray, int]:
    """Writes the mean visibilities, some channels at a time. Gives the samples kept, and read."""
    recording, layout = source.recording, source.recording.layout
    step = max(1, GROUP_BYTES // (8 * layout.n_pol * layout.n_antennas**2))
    average = n_samples
    if recording.n_samples is None:  # A stream is read once, and may end at any time.
        step, average = layout.n_channels, min(n_samples, STREAM_AVERAGE)
    starts, counts = range(0, layout.n_channels, step), []
    progress.start(recording.n_samples and n_samples * len(starts), "correlating")
    for start in starts:
        stage = CorrelatorStage(source, average, settings.machine, slice(start, start + step))
        warn_of_other_machine(settings.machine, stage.engine.backend)
        sums, kept = np.zeros(stage.row_shape, np.complex64), np.zeros(stage.row_shape[0])
        n_read = 0
        for result in stream(stage, Stop(), n_samples=n_samples):
            _add(result.rows, sums, kept)
            n_read += result.n_samples
            progress.advance(result.n_samples)
        # Masked samples close the last average of a stream.
        for voltages, mask in lost_blocks(layout, -n_read % average, stage.channels, 1024):
            _add(stage.process(voltages, mask), sums, kept)
        file.write((sums / kept.clip(1).astype(np.float32)[:, None, None, None]).data)
        counts.append(kept)
    return np.concatenate(counts), n_read


def _add(rows: OutputRows, sums: ComplexArray, kept: FloatArray) -> None:
    for row, counts in zip(rows.values, rows.counts, strict=True):
        sums += row * counts[:, None, None, None].astype(np.float32)
        kept += counts
