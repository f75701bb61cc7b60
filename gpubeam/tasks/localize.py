"""A burst's position, from a recording or from saved FFT beams."""

import importlib.util
import math
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from gpubeam.calibration.gains import read_gains
from gpubeam.dtypes import BoolArray, FloatArray, IntArray
from gpubeam.geometry.array import SPEED_OF_LIGHT, AntennaArray, steering_vectors
from gpubeam.geometry.instant import DAY
from gpubeam.geometry.site import Site
from gpubeam.geometry.sky import require_astropy, sky_directions, to_equatorial
from gpubeam.io.outputs.hdf5.reading import is_beam_file, read_beams, read_in_pieces
from gpubeam.io.outputs.staging import Staging
from gpubeam.io.outputs.stored import OutputRows
from gpubeam.io.recordings.recording import Recording
from gpubeam.localization.antennas import SignalPath, live_inputs
from gpubeam.localization.gate import Gate, Span, Sum, within
from gpubeam.localization.history import BINS_PER_WIDTH, History
from gpubeam.localization.measures import FftBeams, Measure, Pairs, Request, pack_pairs
from gpubeam.localization.patch import Patch
from gpubeam.localization.position import Localization
from gpubeam.localization.timing import count_trials, refine
from gpubeam.names import option
from gpubeam.pipeline.aligning import AlignedStage, needs_aligning
from gpubeam.pipeline.beams import BeamStage
from gpubeam.pipeline.inputs import Input, open_input
from gpubeam.pipeline.progress import Progress, Tally
from gpubeam.pipeline.settings import BeamSettings, LocalizeSettings, input_files, warn_of_given
from gpubeam.pipeline.stage import Stage, warn_of_other_machine
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream
from gpubeam.pipeline.visibilities import CorrelatorStage
from gpubeam.simulation import dispersion_delays
from gpubeam.tasks.burst_view import View, choose_view, reference_time
from gpubeam.tasks.figures import burst_page, picture_format, save_figure
from gpubeam.tasks.options import as_progress, make_settings
from gpubeam.weights.conversions import as_beams

DOUBTED_GAINS = "doubted: the gains cannot be trusted"


@dataclass(frozen=True, eq=False, kw_only=True)
class Finding:
    """A burst's position, and how it was found. Believe it only if `position.converged`."""

    position: Localization
    # (1 + n_aliases, 2) ICRS degrees of the position and then of its aliases, if they are known
    equatorial: FloatArray | None
    site: Site | None
    mjd: float | None  # when the direction holds: within the burst's sweep across the band
    on: Span  # as given, or as refined
    dispersion_measure: float
    n_trials: float  # independent gates that were tried
    n_channels: int  # that were used
    n_channels_given: int
    n_on: int  # samples, over the channels that were used
    n_off: int
    tally: Tally | None  # of a recording
    patch: Patch | None = None  # its `centre` and `degrees`, if not the whole sky was searched
    phase_centre: tuple[float, float] | None = None  # ICRS degrees
    is_centre_from_header: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class _Beams:
    name: str  # of their source, for messages
    measure: Measure
    view: View
    phase_centre: tuple[float, float] | None
    is_centre_from_header: bool
    site: Site | None
    time_step: float
    tally: Tally | None = None
    phase_error: FloatArray | None  # (channel, pol) of the gains
    doubt_of_gains: str | None = None
    start_mjd: float | None
    # Gives rows of what the measure takes. The flagger keeps the sky's pulses in the given span.
    read: Callable[[Span], Iterator[OutputRows]]


def localize_recording(
    recording: str | os.PathLike[str] | Recording,
    *,
    on: Any,
    antennas: Any = None,
    gains: Any = None,
    progress: Progress | None = None,
    **options: Any,
) -> Finding:
    """Finds where a burst came from, as `gpubeam localize` does, on a lattice or off one.

    Parameters
    ----------
    recording
        As for `run`, or a file of FFT beams that `run` wrote.
    on : (start, end)
        When the burst is on at the highest frequency, in seconds from the first sample.
    **options
        The command's other options, such as `dispersion_measure`, `off`, `refine` or `plot`.

    The other parameters are those of `run`.
    """
    given = {"recording": recording, "on": on, "antennas": antennas, "gains": gains}
    settings = make_settings(LocalizeSettings, "localize_recording", given | options)
    source = settings.input.recording
    _check_page(settings)
    if isinstance(source, Path) and is_beam_file(source):
        return _find(_saved(source, settings), settings)
    with ExitStack() as cleanup:
        return _find(_recorded(settings, as_progress(progress), cleanup), settings)


def _find(beams: _Beams, settings: LocalizeSettings) -> Finding:
    burst, view, site = settings.burst, beams.view, beams.site
    measure = view.at_one_time(beams.measure)
    request = Request(guess=view.guess, toward=view.centre, phase_error=burst.phase_error)
    if settings.input.array.site is None:  # A preset's or a file's own site serves if it can.
        site = site if importlib.util.find_spec("astropy") and beams.start_mjd is not None else None
    elif beams.start_mjd is None:
        raise ValueError(
            f"{option('site')} needs the time, which {beams.name} does not give; "
            f"give {option('start_mjd')}"
        )
    if site is not None:
        require_astropy()
    if not burst.phase_error and beams.phase_error is not None:
        request = replace(request, phase_error=beams.phase_error)
    gate = Gate(measure.frequencies, burst.on, burst.off, burst.dispersion_measure)
    history = History(gate, beams.time_step) if burst.refine or settings.plot else None
    searched = history.span if history is not None and burst.refine else burst.on
    _read(beams.read(searched), gate, history)

    span, dispersion_measure, n_trials, sweep = burst.on, burst.dispersion_measure, 1.0, 0
    on, off = gate.sums()
    if history is not None and burst.refine:
        trial, position = refine(history, measure, request)
        (on, off), (span, dispersion_measure) = history.cut(trial), history.describe(trial)
        n_trials, sweep = count_trials(history), trial.sweep
    else:
        position = measure.locate(on, off, request)
    if beams.doubt_of_gains is not None and (position.converged or position.doubts):
        doubts = [beams.doubt_of_gains, *position.doubts]
        position = replace(position, converged=False, doubts=doubts, message=DOUBTED_GAINS)
    position = view.with_advice(position)
    used = _used_channels(gate, on, measure.level(off.beams) > 0)
    if history is not None and settings.plot is not None:
        page = burst_page(measure, history, sweep, span, (on, off), position)
        save_figure(page, settings.plot, input_files(settings.input), settings.overwrite)
    times = sum(span) / 2 + dispersion_delays(measure.frequencies, dispersion_measure)
    seconds = view.date(position, times, measure)
    mjd = None if beams.start_mjd is None else beams.start_mjd + seconds / DAY
    return Finding(
        position=position,
        equatorial=_on_the_sky(position, site, mjd),
        site=site,
        mjd=mjd,
        on=span,
        dispersion_measure=dispersion_measure,
        n_trials=n_trials,
        n_channels=int(used.sum()),
        n_channels_given=len(used),
        n_on=int(on.counts[used].sum()),
        n_off=int(off.counts[used].sum()),
        tally=beams.tally,
        patch=view.patch,
        phase_centre=beams.phase_centre,
        is_centre_from_header=beams.is_centre_from_header,
    )


def _on_the_sky(position: Localization, site: Site | None, mjd: float | None) -> FloatArray | None:
    # A line of antennas fixes only a cone, which has no one right ascension.
    if site is None or mjd is None or not math.isfinite(position.ellipse[0]):
        return None
    return to_equatorial(site, np.vstack([position.direction, position.aliases]), mjd)


def _check_page(settings: LocalizeSettings) -> None:
    """Refuses a picture that could not be saved, before the work."""
    if settings.plot is None:
        warn_of_given(settings, f"there is no {option('plot')}", "overwrite")
    else:
        picture_format(settings.plot)
        Staging([settings.plot], input_files(settings.input), settings.overwrite)


def _read(rows: Iterator[OutputRows], gate: Gate, history: History | None) -> None:
    last_time = max(gate.last_time, 0 if history is None else history.last_time)
    for power, counts, times, _ in rows:
        counts = gate.add(power, counts, times)
        if history is not None:
            history.add(power, counts, times)
        if gate.end > last_time:
            break
    if gate.n_spoiled:
        message = f"{gate.n_spoiled:,} samples are left out: their averages hold a NaN or infinity"
        warnings.warn(message, stacklevel=2)


def _used_channels(gate: Gate, on: Sum, has_power: BoolArray) -> BoolArray:
    """It warns of the others, and says why they were left out."""
    used: BoolArray = (on.counts > 0) & has_power
    is_late = ~used & (gate.on_span[0] + gate.delays > gate.end)
    reasons = {
        f"the burst reaches them after the data end, at {gate.end:.6g} s": is_late,
        "they have no kept samples on or off the burst, or no power": ~used & ~is_late,
    }
    for reason, channels in reasons.items():
        if channels.any():
            message = f"{channels.sum():,} of {len(used):,} channels are left out: {reason}"
            warnings.warn(message, stacklevel=2)
    return used


def _saved(path: Path, settings: LocalizeSettings) -> _Beams:
    given = settings.input
    head = read_beams(path, rows=slice(0, 0))
    for name in ("directions", "window", "taper", "baseline_weights"):
        if head.settings.get(name):
            raise ValueError(
                f"{path} was made with {option(name)}; localize needs plain FFT beams or the "
                "recording"
            )
    as_beams(head.array, head.power, f"the beams in {path}")  # It refuses before the reading.
    # Release 1.0 recorded that there were gains, but not which of them were zero.
    lacks_gains = head.live_inputs is None and bool(head.settings.get("gains"))
    gains: Any = head.live_inputs
    reason = f"{path} holds beams that are formed already"
    if lacks_gains and given.corrections.gains is not None:
        stated = given.corrections.gains
        gains = (read_gains(stated) if isinstance(stated, Path) else stated).gains
        if len(gains) != len(head.frequencies):
            gains = gains.any(axis=0)
    elif lacks_gains:
        warnings.warn(
            f"{path} does not say which antennas had zero gain; if any had, the errors are "
            f"wrong unless you give the same {option('gains')}",
            stacklevel=2,
        )
    warn_of_given(given.corrections, reason, but=("gains",) * lacks_gains)
    warn_of_given(given.description, reason, but=("start_mjd", "start_time"))
    warn_of_given(given.array, reason, but=("site",))
    warn_of_given(settings.machine, reason)
    live = live_inputs(gains, len(head.frequencies), head.array.n_antennas, head.input_weights)
    start = replace(given.description, channel_width=None).checked().start_time
    start_mjd = head.start_mjd if start is None else start.mjd
    site = head.site if given.array.site is None else Site(*given.array.site)
    centre = None
    if head.phase_centre is not None:
        if site is None or start_mjd is None:
            raise ValueError(
                f"{path} has a phase centre, which needs {option('site')} and {option('start_mjd')}"
            )
        seconds = reference_time(settings.burst, head.frequencies)
        centre = sky_directions(site, [head.phase_centre], start_mjd, seconds)[0]
    positions = head.array.positions + head.array.residuals
    view = choose_view(settings.burst, positions, head.frequencies, site, centre, is_lattice=True)
    # Channels that were averaged decorrelate as one channel of their whole width does.
    n_averaged = head.settings.get("time_average", 0) * head.settings.get("channel_average", 1)
    signal_path = SignalPath(n_averaged / head.time_step, view.phased_to, view.phased_to)
    n_pol = head.settings["n_pol"]
    return _Beams(
        name=str(path),
        phase_error=head.phase_error,
        measure=FftBeams(head.array, head.frequencies, live, n_pol, signal_path, view.patch),
        view=replace(view, is_restored=False),
        phase_centre=head.phase_centre,
        is_centre_from_header=head.phase_centre is not None,
        site=site,
        time_step=head.time_step,
        start_mjd=start_mjd,
        read=lambda searched: _intensities(path),
    )


def _intensities(path: Path) -> Iterator[OutputRows]:
    for piece in read_in_pieces(path):
        power = piece.power
        if len(piece.products) > 1:
            power = power[:, :, 0] if "I" in piece.products else power.mean(axis=2)
        yield OutputRows(power, piece.counts, piece.times)


def _choose_alignment(source: Input, view: View) -> tuple[FloatArray | None, FloatArray]:
    """The inputs' delays that are worth taking out, and the direction that then has none."""
    toward = view.phased_to if view.expected is None else view.expected
    lateness = -source.antennas.positions[None] @ (toward - view.phased_to) / SPEED_OF_LIGHT
    if source.gains_within is not None:
        lateness = lateness + source.gains_within.delays
    if needs_aligning(lateness, source.recording.sample_time):
        return lateness, toward
    return None, view.phased_to


def _restore_phases(source: Input, centre: FloatArray, *, is_plain: bool) -> Input:
    """Phased samples, with gains that put the phases of one direction of their centre back.

    Sources then stand nearly still, where they were at that time. On a lattice the phases are
    those of the cells, so that the antennas' distances from them lose nothing.
    """
    antennas, recording = source.antennas, source.recording
    if not is_plain:
        ideal = AntennaArray(antennas.array.cells, antennas.array.basis)
        antennas = replace(antennas, array=ideal)
    phases = steering_vectors(antennas.positions, recording.frequencies, centre[None])
    gains = np.ones((1, recording.layout.n_pol, 1)) if source.gains is None else source.gains
    restored = (gains * phases).astype(np.complex64)
    return replace(source, antennas=antennas, gains=restored, phase_centre=None)


def _recorded(settings: LocalizeSettings, progress: Progress, cleanup: ExitStack) -> _Beams:
    source, (start, end) = open_input(settings.input), settings.burst.on
    recording = source.recording
    n_on = np.nan_to_num((end - start) / recording.sample_time)
    average = max(1, round(np.clip(n_on, 0, recording.n_samples or 2**20) / BINS_PER_WIDTH))
    antennas, band, n_pol = source.antennas, recording.frequencies, recording.layout.n_pol
    live = live_inputs(source.gains, len(band), antennas.array.n_antennas, source.weights)
    tally = Tally()
    is_plain = antennas.use_plain_positions("the burst is found from visibilities")
    phase_centre = source.phase_centre
    centre = None
    if phase_centre is not None:  # A stream learns the time only when it begins.
        cleanup.enter_context(recording).listen(progress.tell)
        centre = phase_centre.directions(reference_time(settings.burst, band))
    view = choose_view(
        settings.burst, antennas.positions, band, antennas.site, centre, is_lattice=not is_plain
    )
    lateness, aligned_to = _choose_alignment(source, view)
    signal_path = SignalPath(1 / recording.sample_time, aligned_to, view.phased_to)
    measure: Measure
    if is_plain:
        measure = Pairs(antennas.positions, band, live, n_pol, signal_path, view.patch)
    else:
        measure = FftBeams(antennas.array, band, live, n_pol, signal_path, view.patch)
    if centre is not None:
        source = _restore_phases(source, centre, is_plain=is_plain)
    stage: Stage
    if lateness is not None:
        centred = lateness - lateness.mean(axis=-1, keepdims=True)
        stage = AlignedStage(
            source, average, settings.machine, slice(None), lambda _: centred, correlates=is_plain
        )
    elif is_plain:
        stage = CorrelatorStage(source, average, settings.machine)
    else:
        plain_beams = BeamSettings(time_average=average, true_delays=False)
        stage = BeamStage(source, plain_beams, settings.machine)
    warn_of_other_machine(settings.machine, stage.engine.backend)
    if phase_centre is None:
        cleanup.enter_context(recording).listen(progress.tell)
    delays = dispersion_delays(band, settings.burst.dispersion_measure)

    def read(searched: Span) -> Iterator[OutputRows]:
        def find_burst(samples: IntArray) -> tuple[BoolArray, BoolArray]:
            seconds = samples[:, None] * recording.sample_time - delays
            return within(seconds, settings.burst.on), within(seconds, searched)

        progress.start(recording.n_samples)
        for rows, n_samples, news in stream(stage, Stop(), burst=find_burst):
            tally.add(news)
            progress.advance(n_samples)
            yield rows._replace(values=pack_pairs(rows.values)) if is_plain else rows

    return _Beams(
        name=recording._name,
        phase_error=source.phase_error,
        doubt_of_gains=source.doubt_of_gains,
        measure=measure,
        view=view,
        phase_centre=None if phase_centre is None else phase_centre.ra_dec,
        is_centre_from_header=phase_centre is not None and phase_centre.is_from_header,
        site=antennas.site,
        time_step=stage.time_step,
        tally=tally,
        start_mjd=recording.start_mjd,
        read=read,
    )
