"""A burst's position, from a recording or from saved FFT beams."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from gpubeam.dtypes import FloatArray
from gpubeam.geometry.array import AntennaArray
from gpubeam.geometry.site import Site
from gpubeam.io.outputs.hdf5 import is_beam_file, read_beams, read_in_pieces
from gpubeam.io.outputs.stored import Rows
from gpubeam.localization.gate import Gate
from gpubeam.localization.position import Localization, localize
from gpubeam.names import option
from gpubeam.pipeline.beams import BeamStage, warn_of_other_machine
from gpubeam.pipeline.inputs import open_input
from gpubeam.pipeline.progress import Progress
from gpubeam.pipeline.settings import BeamSettings, LocalizeSettings, warn_of_given
from gpubeam.pipeline.stopping import Stop
from gpubeam.pipeline.stream import stream

ROWS_ON_SOURCE = 8  # the resolution in time with which a recording is gated


@dataclass(frozen=True, eq=False)
class Finding:
    position: Localization
    site: Site | None
    mjd: float | None  # of the middle of the on-source time


@dataclass(frozen=True, eq=False)
class _Beams:
    array: AntennaArray
    frequencies: FloatArray
    n_pol: int
    start_mjd: float | None
    rows: Iterator[Rows]  # of FFT beams


def find_burst(settings: LocalizeSettings, progress: Progress | None = None) -> Finding:
    burst, path = settings.burst, settings.input.recording
    site = None if burst.site is None else Site(*burst.site)
    beams = _saved(settings) if is_beam_file(path) else _recorded(settings, progress or Progress())
    if site is not None and beams.start_mjd is None:
        raise ValueError(
            f"{option('site')} needs the time, which {path} does not give; "
            f"give {option('start_mjd')}"
        )
    gate = Gate(beams.frequencies, burst.on, burst.off, burst.dispersion_measure)
    for rows in beams.rows:
        gate.add(*rows)
        if len(rows.times) and rows.times[-1] > gate.last_time:
            break
    (on, n_on), (off, n_off) = gate.means()
    position = localize(
        beams.array,
        beams.frequencies,
        on,
        background=off,
        n_samples=n_on * beams.n_pol,
        background_samples=n_off * beams.n_pol,
        guess=burst.guess,
    )
    mjd = None if beams.start_mjd is None else beams.start_mjd + sum(burst.on) / 2 / 86400
    return Finding(position, site, mjd)


def _saved(settings: LocalizeSettings) -> _Beams:
    given, path = settings.input, settings.input.recording
    reason = f"{path} holds beams that are formed already"
    for group in (given.array, given.corrections, settings.machine):
        warn_of_given(group, reason)
    warn_of_given(given.description, reason, but=("start_mjd",))
    head = read_beams(path, rows=slice(0, 0))
    for name in ("directions", "window", "taper", "baseline_weights"):
        if head.settings.get(name):
            raise ValueError(
                f"{path} was made with {option(name)}; localize needs plain FFT beams or the "
                "recording"
            )
    start = replace(given.description, channel_width=None).checked().start_mjd
    start = head.start_mjd if start is None else start
    return _Beams(head.array, head.frequencies, head.settings["n_pol"], start, _intensities(path))


def _intensities(path: Path) -> Iterator[Rows]:
    for part in read_in_pieces(path):
        power = part.power
        if len(part.products) > 1:
            power = power[:, :, 0] if "I" in part.products else power.mean(axis=2)
        yield Rows(power, part.counts, part.times)


def _recorded(settings: LocalizeSettings, progress: Progress) -> _Beams:
    source, (start, end) = open_input(settings.input), settings.burst.on
    recording = source.recording

    def rows() -> Iterator[Rows]:
        n_on = min((end - start) / recording.sample_time, recording.n_samples or 2**20)
        beams = BeamSettings(time_average=max(1, round(n_on / ROWS_ON_SOURCE)))
        stage = BeamStage(source, beams, settings.machine)
        warn_of_other_machine(settings.machine, stage.engine.backend)
        progress.start(recording.n_samples)
        for result in stream(source, stage, Stop()):
            progress.advance(result.n_samples)
            yield result.rows

    n_pol = recording.layout.n_pol
    return _Beams(source.array, recording.frequencies, n_pol, recording.start_mjd, rows())
