"""From a raw recording to a file of gains."""

import math
import tempfile
import threading
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import numpy as np

from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.solution import BandProblem, make_solver, solve_band
from gpubeam.dtypes import ComplexArray, FloatArray
from gpubeam.geometry.sky import sky_directions
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.timeline import lost_blocks
from gpubeam.io.tables.vectors import DirectionTable, read_directions
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, open_input
from gpubeam.pipeline.pointing import longest_pointing
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import CalibrateSettings, input_files
from gpubeam.pipeline.stage import warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.visibilities import CorrelatorStage
from gpubeam.threads import usable_cores

GROUP_BYTES = 2**26  # of visibilities that are made at once
LOWEST_SOURCE = 0.1  # the upward component of a source on the sky, for it to be used
STREAM_AVERAGE = 2**14  # samples that are summed at once if the recording's length is not known


@dataclass(frozen=True, eq=False)
class Calibrated:
    calibration: Calibration
    antenna_names: list[str] | None
    seconds: float  # of data that were used
    masked_share: float
    file: Path | None  # None if no solution was good


def calibrate_recording(
    settings: CalibrateSettings, progress: Progress | None = None
) -> Calibrated:
    progress, is_redundant = progress or Progress(), settings.method == "redundant"
    source = open_input(
        settings.input, has_other_tables=settings.sources is not None, wants_lattice=is_redundant
    )
    antennas, layout, output = source.antennas, source.recording.layout, settings.output
    if antennas.why_no_lattice is not None:
        raise ValueError(f"{antennas.why_no_lattice}. {option('method', 'redundant')} needs one")
    targets = (
        None
        if settings.sources is None
        else read_directions(settings.sources, encoding=source.encoding)
    )
    is_on_the_sky = targets is not None and targets.sources is not None
    if is_on_the_sky and antennas.site is None:
        raise ValueError(
            f"{settings.sources} names sources on the sky, which needs {option('site')}"
        )
    inputs = [*source.recording.paths, *input_files(settings)]
    with (
        Staging([output.output], inputs, output.overwrite) as staging,
        tempfile.TemporaryFile() as file,
    ):
        with source.recording as recording:
            recording.listen(progress.tell)
            if targets is not None and is_on_the_sky:
                targets = _high_enough(targets, source, settings.sources)
            solver = make_solver(antennas.array, _directions(targets, source, 0), settings.method)
            n_samples = _most_samples(source, is_on_the_sky)
            counts, n_read = _correlate(settings, source, n_samples, file, progress)
        seconds = n_read * recording.sample_time
        if n_read == n_samples != recording.n_samples:
            message = f"only the first {seconds:.3g} s are used, since the sky moves"
            warnings.warn(message, stacklevel=2)
        if is_on_the_sky:  # Only now is the middle of a stream known.
            directions = _directions(targets, source, seconds / 2)
            solver = make_solver(antennas.array, directions, settings.method)
        shape, lock = (layout.n_pol, layout.n_antennas, layout.n_antennas), threading.Lock()

        def read(channels: slice) -> ComplexArray:
            start, stop, _ = channels.indices(layout.n_channels)
            with lock:
                file.seek(8 * start * math.prod(shape))
                return np.frombuffer(file.read(8 * (stop - start) * math.prod(shape)), np.complex64)

        progress.start(2 * layout.n_channels, "solving")
        threads = settings.machine.threads or usable_cores()
        problem = BandProblem(
            solver, recording.frequencies, read, counts, shape[:2], threads, progress.advance
        )
        calibration, published = solve_band(problem, has_sources=targets is not None), None
        calibration = replace(calibration, antenna_names=antennas.names)
        if calibration.converged.any():
            published = calibration._publish(staging)
    masked = 1 - counts.mean() / max(1, n_read)
    return Calibrated(calibration, antennas.names, seconds, masked, published)


def _directions(targets: DirectionTable | None, source: Input, seconds: float) -> FloatArray | None:
    """Where the sources are, this long after the first sample."""
    if targets is None or targets.directions is not None:
        return None if targets is None else targets.directions
    site, start_mjd = source.antennas.site, source.recording.start_mjd
    assert site is not None
    return sky_directions(site, targets.sources, start_mjd, seconds)


def _high_enough(targets: DirectionTable, source: Input, path: Path | None) -> DirectionTable:
    """The sources on the sky that can be used. It warns of the others."""
    if source.recording.start_mjd is None:
        raise ValueError(f"{path} names sources on the sky, which needs {option('start_mjd')}")
    directions = _directions(targets, source, 0)
    assert directions is not None and targets.sources is not None
    is_up = directions[:, 2] > LOWEST_SOURCE
    if not is_up.any():
        raise ValueError(f"no source of {path} is over 6 degrees above the horizon")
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
