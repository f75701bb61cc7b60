"""From a raw recording to a file of gains."""

import math
import os
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpubeam.calibration.delays import alias_period
from gpubeam.calibration.fitting import SourceModel
from gpubeam.calibration.gains import Calibration
from gpubeam.calibration.solution import BandProblem, Solver, as_sources, make_solver, solve_band
from gpubeam.calibration.turning import Tracks
from gpubeam.calibration.within import centred, unwrapped
from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import SPEED_OF_LIGHT
from gpubeam.geometry.sky import sky_directions
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.recordings.recording import Recording
from gpubeam.io.tables.vectors import DirectionTable
from gpubeam.names import option
from gpubeam.pipeline.inputs import Input, load_directions, open_input
from gpubeam.pipeline.pointing import above_horizon, longest_pointing
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import CalibrateSettings, input_files, name_of, warn_of_given
from gpubeam.tasks.correlate import Alignment, Passes
from gpubeam.tasks.options import as_progress, make_settings
from gpubeam.threads import usable_cores
from gpubeam.weights.delays import MOST_SILENT_LOSS, delay_loss

LOWEST_SOURCE = 0.1  # the upward component of a source on the sky, for it to be used
LONGEST_STREAM = 120.0  # s that are used of a stream, which may never end
TRACK_STEP = 2.0  # s between the directions that astropy gives; a line strays by 3e-9 from them
# The share of a source that delays within a channel may take, before the inputs are aligned. Up to
# this they leave the phases right, and the verdicts as they are.
HARMLESS_LOSS = 0.03
# With cables that lose this much, an input that seems dead may only have a far longer one.
TELLING_LOSS = 0.003
DOUBTFUL_LOSS = 0.12  # that of cables which spread evenly over 0.7 of a sample


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What `calibrate_recording` found, and from how much data."""

    calibration: Calibration
    seconds: float  # of data that were used
    masked_share: float
    file: Path | None  # None if there was no output, or no solution was good
    phase_centre: str | None = None  # in words, with where it came from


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
        The bright sources in view, in any form that `run` takes as `directions`. If the samples
        are phased, the default is one source at the phase centre.
    method
        As for `calibrate`.
    flag
        Whether to mask interference.
    **options
        The command's other options, such as `duration` and `phase_centre`.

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
    recording = source.recording
    targets, name = _choose_targets(settings, source)
    is_on_the_sky = targets is not None and targets.sources is not None
    if is_on_the_sky and source.antennas.site is None:
        raise ValueError(f"{name} names sources on the sky, which needs {option('site')}")

    with recording:
        recording.listen(progress.tell)
        n_samples = _most_samples(source, settings.duration, is_on_the_sky)
        sky = _lay_out(targets, source, n_samples * recording.sample_time, name)
        solver = make_solver(source.antennas.array, sky.at_first, settings.method)
        passes = Passes(source, settings.machine, n_samples, sky.tracks, progress)
        result = _solve_with_delays(_Attempts(settings, sky, solver, passes))
    is_cut_short = round(result.seconds / recording.sample_time) == n_samples != recording.n_samples
    if is_cut_short and settings.duration is None:
        warnings.warn(
            f"only the first {result.seconds:.3g} s are used; {option('duration')} can take more",
            stacklevel=2,
        )
    return result


def _choose_targets(
    settings: CalibrateSettings, source: Input
) -> tuple[DirectionTable | None, str]:
    """The sources, and what to call them in a message."""
    if settings.sources is not None:
        name = name_of("sources", settings.sources)
        return load_directions(settings.sources, source.encoding), name
    if source.phase_centre is None:
        return None, ""
    centre = np.array([source.phase_centre.ra_dec])
    return DirectionTable(sources=centre, names=["the phase centre"]), option("phase_centre")


class _Calibrators(NamedTuple):
    at_first: SourceModel | None = None
    tracks: Tracks | None = None  # if the sources move, or the phase centre does
    names: list[str] | None = None


def _lay_out(
    targets: DirectionTable | None, source: Input, seconds: float, name: str
) -> _Calibrators:
    if targets is None:
        return _Calibrators()
    if targets.directions is not None and source.phase_centre is None:
        return _Calibrators(as_sources(targets.directions), None, targets.names)
    times = np.linspace(0, seconds, 1 + math.ceil(seconds / TRACK_STEP))
    centres = None if source.phase_centre is None else source.phase_centre.directions(times)
    if centres is not None and centres[0, 2] < 0:
        raise ValueError(
            f"the phase centre is below the horizon; check {option('phase_centre')}, "
            f"{option('site')} and {option('start_mjd')}"
        )
    if targets.directions is None:
        directions, names = _follow(targets, source, times, name)
    else:
        directions = np.tile(targets.directions, (len(times), 1, 1))
        names = targets.names
    top_frequency = source.recording.frequencies.max()
    tracks = Tracks(source.antennas.positions, top_frequency, times, directions, centres)
    at_first = as_sources(above_horizon(directions[0]), None if centres is None else centres[0])
    return _Calibrators(at_first, tracks, names)


def _follow(
    targets: DirectionTable, source: Input, times: FloatArray, name: str
) -> tuple[FloatArray, list[str] | None]:
    """The directions and names of the sources that are ever high enough. It warns of the others."""
    site, recording = source.antennas.site, source.recording
    if recording.start_mjd is None:
        raise ValueError(f"{name} names sources on the sky, which needs {option('start_mjd')}")
    assert site is not None and targets.sources is not None
    directions = sky_directions(site, targets.sources, recording.start_mjd, times)
    is_up = directions[..., 2].max(axis=0) > LOWEST_SOURCE
    if not is_up.any():
        raise ValueError(f"no source of {name} is over 6 degrees above the horizon")
    names = np.array(targets.names or [f"row {row + 1}" for row in range(len(targets))])
    if not is_up.all():
        listed = ", ".join(names[~is_up])
        warnings.warn(f"these sources are too low to be used: {listed}", stacklevel=2)
    return directions[:, is_up], names[is_up].tolist()


def _most_samples(source: Input, duration: float | None, is_on_the_sky: bool) -> int:
    """By default all of a file. Fixed directions serve a stream only while the sky hardly moves."""
    recording = source.recording
    if duration is None:
        if recording.n_samples is not None:
            return recording.n_samples
        duration = LONGEST_STREAM if is_on_the_sky else longest_pointing(source)
    wanted = max(1, round(duration / recording.sample_time))
    return min(recording.n_samples or wanted, wanted)


@dataclass(frozen=True, eq=False)
class _Attempts:
    settings: CalibrateSettings
    sky: _Calibrators
    solver: Solver  # for the sources as they stand at first
    passes: Passes

    def solve(self, alignment: Alignment | None) -> Calibrated:
        """Correlates the recording, and solves the whole band."""
        source, progress, tracks = self.passes.source, self.passes.progress, self.sky.tracks
        recording, layout, centre = source.recording, source.recording.layout, source.phase_centre
        with ExitStack() as cleanup:
            summed = self.passes.correlate(alignment, cleanup)
            seconds = summed.n_read * recording.sample_time
            solver = self.solver
            model = self.sky.at_first if tracks is None else tracks.model(summed.source, seconds)
            if model is not None and alignment is not None:
                model = model.without(alignment.hidden)
            if model is not self.sky.at_first:
                solver = make_solver(source.antennas.array, model, self.settings.method)
            progress.start(2 * layout.n_channels, "solving")
            problem = BandProblem(
                solver=solver,
                frequencies=recording.frequencies,
                read=summed.read,
                n_samples=summed.counts,
                inputs=(layout.n_pol, layout.n_antennas),
                threads=self.settings.machine.threads or usable_cores(),
                advance=progress.advance,
                source_names=self.sky.names,
                found_delays=alignment.delays if alignment and alignment.is_measured else None,
                sample_time=recording.sample_time,
                hidden_rival=0.0 if alignment is None else alignment.rival,
            )
            calibration = solve_band(problem)
        start = recording.start_time
        return Calibrated(
            calibration=replace(
                calibration,
                antenna_names=source.antennas.names,
                mjd=None if start is None else (start + seconds / 2).mjd,
                phase_centre=None if centre is None else centre.ra_dec,
            ),
            seconds=seconds,
            masked_share=1 - summed.counts.mean() / max(1, summed.n_read),
            file=None,
            phase_centre=None if centre is None else centre.describe(),
        )


def _solve_with_delays(attempts: _Attempts) -> Calibrated:
    """Aligns the inputs first if their delays, from the geometry or from cables, call for that.

    Cables show only in a solution. So a file may be read three times: for that solution, to find
    the delays, and for a better one. A stream is aligned by its geometry alone.
    """
    source = attempts.passes.source
    recording = source.recording
    sources = attempts.sky.at_first
    points = np.zeros((1, 3)) if sources is None else sources.points
    geometric = -points @ source.antennas.positions.T / SPEED_OF_LIGHT
    is_wide = _loss(geometric, recording) > HARMLESS_LOSS
    are_sources_close = _loss(geometric - geometric[0], recording) <= HARMLESS_LOSS
    by_geometry = None
    if is_wide and are_sources_close:
        delays = np.tile(geometric[0], (recording.layout.n_pol, 1))
        by_geometry = Alignment(delays, 0, is_measured=False)
    if not recording.paths or recording.n_samples is None:
        return _doubt_stream(attempts.solve(by_geometry), recording)

    plain = None
    if not is_wide:
        plain = attempts.solve(None)
        if not _may_have_long_cables(plain.calibration, recording):
            return plain
    found = attempts.passes.find_delays(geometric)
    if found is None:
        return plain or attempts.solve(by_geometry)
    if plain is None:
        return attempts.solve(found)
    if _loss(found.delays, recording) <= MOST_SILENT_LOSS:
        return plain
    aligned = attempts.solve(found)
    return aligned if aligned.calibration.converged.any() else plain


def _loss(delays: FloatArray, recording: Recording) -> float:
    """The most that a channel loses by any row of these seconds, in which NaN is unknown."""
    return max(delay_loss(row) for row in centred(delays) / recording.sample_time)


def _cable_loss(calibration: Calibration, recording: Recording) -> float | None:
    """By the delays that were fitted across the band, if any were."""
    if np.isnan(calibration.delays).all():
        return None
    return _loss(unwrapped(calibration.delays, alias_period(recording.frequencies)), recording)


def _may_have_long_cables(calibration: Calibration, recording: Recording) -> bool:
    if calibration.converged.mean() < 0.5:
        return True
    loss = _cable_loss(calibration, recording)
    if loss is None:
        return calibration.rival is not None and bool(calibration.rival.any())
    return loss > (TELLING_LOSS if calibration.dead.any() else HARMLESS_LOSS)


def _doubt_stream(result: Calibrated, recording: Recording) -> Calibrated:
    """Cables that spread over most of a sample may be taken for others, a whole sample away."""
    calibration = result.calibration
    if (_cable_loss(calibration, recording) or 0) <= DOUBTFUL_LOSS:
        return result
    doubt = (
        "The cables seem to differ by most of a sample or more. Such delays can be measured only "
        "in a file, which is read more than once. Record the stream, and calibrate on that."
    )
    return replace(result, calibration=replace(calibration, doubts=[*calibration.doubts, doubt]))
